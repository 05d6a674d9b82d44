import numpy as np
import pytest
import xarray as xr

import assim
from model_files import (
    MEMBERS,
    assert_cycled_alike,
    assert_equivalents,
    changed,
    copy_members,
    dataset,
    in_column,
    in_situ,
    middles,
    noise,
    observe,
    restart,
    stored,
    table,
    turned_grid,
    write,
    write_members,
)

S = (np.arange(6) - 5.5) / 6
CURVE, HC, TURN, FLOW = -(S**2), 20.0, 40.0, 0.3 + 0.2j
H = 50.0 + 100 * np.arange(6) + 10 * np.arange(5)[:, None]
WET = np.ones((5, 6))
WET[:2, :2] = 0
LON, LAT = turned_grid(np.arange(5), np.arange(6), TURN)
RHO = "eta_rho xi_rho"


def heights(zeta, transform, h=H, s=S, curve=CURVE, hc=HC):
    s, curve = s[:, None, None], curve[:, None, None]
    if transform == 1:
        rest = hc * s + (h - hc) * curve
        return rest + zeta * (1 + rest / h)
    return zeta + (zeta + h) * (hc * s + h * curve) / (hc + h)


def grid():
    return dataset(
        {"type": "ROMS GRID file"},
        h=(RHO, H),
        mask_rho=(RHO, WET),
        angle=(RHO, np.full(H.shape, np.radians(TURN))),
        lon_rho=(RHO, LON),
        lat_rho=(RHO, LAT),
    )


def fields(member, u="eta_u xi_u", v="eta_v xi_v"):
    along = (FLOW + 0.1 * member) * np.exp(-1j * np.radians(TURN))
    eastward = {"standard_name": "eastward_sea_water_velocity"}  # as servers mislabel it
    return dataset(
        zeta=(f"ocean_time {RHO}", WET * (0.5 * member + noise(member, (1, 5, 6), 0.1))),
        temp=(f"ocean_time s_rho {RHO}", WET * (20 + 10 * S[:, None, None] + noise(member, (1, 6, 5, 6)))),
        salt=(f"ocean_time s_rho {RHO}", WET * (35 + noise(member + 5, (1, 6, 5, 6), 0.1))),
        u=(f"ocean_time s_rho {u}", np.full((1, 6, 5, 5), along.real) * WET[:, 1:] * WET[:, :-1], eastward),
        v=(f"ocean_time s_rho {v}", np.full((1, 6, 4, 6), along.imag) * WET[1:] * WET[:-1]),
    )


def roms(member, transform=2):
    levels = dataset(s_rho=("s_rho", S), Cs_r=("s_rho", CURVE), hc=("", HC), Vtransform=("", transform))
    return fields(member).merge(levels).assign_attrs(type="ROMS/TOMS restart file")


def croco(member, **attrs):
    state = fields(member, "eta_rho xi_u", "eta_v xi_rho").rename(ocean_time="time")
    return state.assign_attrs(type="CROCO restart file", sc_r=S, Cs_r=CURVE, hc=HC, **attrs)


def perfect_restart(member):
    state = roms(member).assign(nrhs=("ocean_time", [2]), kstp=("ocean_time", [3]))
    for name in ("zeta", "temp", "salt", "u", "v"):
        dim, factors = ("three", [0.8, 0.9, 1.0]) if name == "zeta" else ("two", [0.9, 1.0])
        state[name] = (state[name] * xr.DataArray(factors, dims=dim)).transpose("ocean_time", dim, ...)
    return state


FILES = {
    "transform 1": (lambda member: roms(member, 1), 1),
    "transform 2": (roms, 2),
    "with its grid": (lambda member: roms(member).merge(grid()), 2),
    "perfect restart": (perfect_restart, 2),
    "CROCO": (lambda member: croco(member, VertCoordType="NEW"), 2),
    "CROCO, old levels": (croco, 1),
    "CROCO, transform as text": (lambda member: croco(member, Vtransform="2"), 2),
}


def at(j, i):
    lon, lat = turned_grid([j], [i], TURN)
    return {"lon": lon.item(), "lat": lat.item()}


def profile(member, transform, name, j, i, depth):
    own = fields(member)
    return in_column(-depth, heights(own["zeta"].values[0], transform)[:, j, i], own[name].values[0, :, j, i])


@pytest.mark.parametrize("kind", FILES)
def test_at_the_coast_and_near_the_floor(kind, tmp_path):
    (make, transform), floor = FILES[kind], H[3, 4]
    found = observe(
        write_members(tmp_path, make),
        table("sea_water_potential_temperature", **at(3, 4), depth=[0.0, 100.0, floor - 1]),
        table("temp", **at(1, 1.7), depth=60.0),
        table("sea_water_temperature", **at(3, 4), depth=300.0),
        table(["eastward_sea_water_velocity", "northward_sea_water_velocity"], **at(2.2, 2.3), depth=40.0),
        table(["sea_surface_temperature", "sea_surface_height_above_geoid"], **at(3, 4)),
        table("temp", **at(3, 4), depth=floor + 1),
        table("temp", **at(0.5, 0.5), depth=10.0),
        grid=None if kind == "with its grid" else write(tmp_path / "grid.nc", grid()),
    )
    expected = []
    for member in MEMBERS:
        own, flow = fields(member), FLOW + 0.1 * member
        column = [profile(member, transform, "temp", 3, 4, depth) for depth in (0, 100, floor - 1)]
        deep = in_situ(
            *(profile(member, transform, name, 3, 4, 300) for name in ("temp", "salt")), 300, **at(3, 4)
        )
        top = [own["temp"].values[0, -1, 3, 4], own["zeta"].values[0, 3, 4]]
        expected.append(
            [*column, profile(member, transform, "temp", 1, 2, 60), deep, flow.real, flow.imag, *top]
        )
    assert_equivalents(found[:-2], expected)
    assert found["status"][-2:].tolist() == ["outside_domain", "masked"]


def test_files_that_do_not_tell_their_transform_ask_for_it(tmp_path):
    pattern = write_members(tmp_path, lambda member: roms(member).drop_vars("Vtransform"))
    rows = table("temp", **at(3, 4), depth=100.0)
    with pytest.raises(assim.InputError, match="--conventions roms:vtransform1 or roms:vtransform2"):
        observe(pattern, rows, grid=grid())
    found = observe(pattern, rows, grid=grid(), conventions="roms:vtransform2")
    assert_equivalents(found, [profile(member, 2, "temp", 3, 4, 100) for member in MEMBERS])


def test_without_the_grid_or_with_one_a_row_short(tmp_path):
    pattern, rows = write_members(tmp_path, roms), table("temp", **at(3, 4), depth=100.0)
    with pytest.raises(assim.InputError, match="give the model's grid file as --grid"):
        observe(pattern, rows)
    with pytest.raises(assim.InputError, match="does not fit the members"):
        observe(pattern, rows, grid=grid().isel(eta_rho=slice(1, None)))


def test_a_restart_keeps_its_land_its_grid_and_the_cells_that_are_dry_in_it(tmp_path):
    def make(member):
        wet = WET.copy()
        wet[4, 0] = member != 1
        return roms(member).merge(grid()).assign(wetdry_mask_rho=(["ocean_time", *RHO.split()], wet[None]))

    pattern = write_members(tmp_path, make, format="NETCDF3_64BIT")
    assert observe(pattern, table("temp", **at(4, 0), depth=10.0))["status"].tolist() == ["masked"]
    restart(pattern, table("temp", **at(3, 1), depth=10.0, value=22.0))
    assert changed(tmp_path / "mem2" / "restart.nc") == {"zeta", "temp", "salt", "u", "v"}
    before, after = (stored(tmp_path / "mem2" / name) for name in ("restart.nc", "restart_analysis.nc"))
    moved = (before["temp"] != after["temp"]).any(axis=(0, 1))
    assert not moved[WET == 0].any() and not moved[4, 0] and moved[3].all()


def test_packed_output_without_its_sea_level_or_its_stretching(tmp_path):
    def make(member):
        state = roms(member).drop_vars("zeta")
        state["temp"] = state["temp"].where(WET == 1)
        state["temp"].encoding = {
            "dtype": "i2",
            "scale_factor": 1e-3,
            "add_offset": 10.0,
            "_FillValue": 32767,
        }
        return state

    rows, at_rest = table("temp", **at(1, 1.7), depth=60.0), heights(0.0, 2)[:, 1, 2]
    with pytest.warns(assim.AssimWarning, match="those of a sea at rest"):
        found = observe(write_members(tmp_path, make), rows, grid=grid())
    assert_equivalents(
        found, [in_column(-60, at_rest, fields(k)["temp"].values[0, :, 1, 2]) for k in MEMBERS], 1e-3
    )
    with pytest.raises(assim.InputError, match=r"are only nominal.*need Cs_r"):
        observe(
            write_members(tmp_path / "bare", lambda member: roms(member).drop_vars("Cs_r")), rows, grid=grid()
        )


def test_of_two_records_in_turn_the_later_is_analysed(tmp_path):
    def make(member):
        state = xr.concat([roms(member), roms(member + 3)], "ocean_time", data_vars="minimal")
        return state.assign_coords(
            ocean_time=("ocean_time", [7200.0, 3600], {"units": "seconds since 2020-01-01"})
        )

    pattern = write_members(tmp_path, make, unlimited_dims=["ocean_time"])
    with pytest.warns(assim.AssimWarning, match="that of 2020-01-01 02:00"):
        restart(pattern, table("temp", **at(3, 4), depth=10.0, value=22.0), grid=grid())
    before, after = (
        stored(tmp_path / "mem1" / name)["temp"] for name in ("restart.nc", "restart_analysis.nc")
    )
    assert (before != after).any(axis=(1, 2, 3)).tolist() == [True, False]


def test_the_depths_are_those_that_roms_wrote(shared_data, tmp_path):
    """Fields that hold the model's own z must give back the depth of any observation."""

    def add_fields(file, member):
        for name, own, point in (("temp", "z_rho", "rho"), ("u", "z_u", "u")):
            field = file.createVariable(name, "f8", ("ocean_time", *file[own].dimensions))
            field[0], field.coordinates = file[own][:] + member, f"lon_{point} lat_{point} s_rho ocean_time"

    source = shared_data / "models" / "roms_wc13_depths.nc"
    pattern, own, rng = copy_members(tmp_path, [source], add_fields), stored(source), np.random.default_rng(0)
    for name, point in (("temp", "rho"), ("u", "u")):
        k, j, i = rng.integers(1, [29, 54, 54], (200, 3)).T
        depth = -middles(own[f"z_{point}"])[k, j, i]
        rows = table(name, lon=own[f"lon_{point}"][j, i], lat=own[f"lat_{point}"][j, i], depth=depth)
        assert_equivalents(observe(pattern, rows), [member - depth for member in MEMBERS])


@pytest.mark.slow
def test_a_program_is_cycled_on_perfect_restarts(tmp_path):
    write_members(tmp_path, perfect_restart)
    rows = table(["sea_water_temperature", "eastward_sea_water_velocity"], **at(2.2, 2.3), depth=10.0)
    assert_cycled_alike(tmp_path, ["temp"], rows, write(tmp_path / "grid.nc", grid()))
