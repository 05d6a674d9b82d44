import sys

import gsw
import numpy as np
import pytest
import xarray as xr

import assim
from assim_adapters.executable import Executable
from model_files import (
    MEMBERS,
    assert_equivalents,
    changed,
    checksum_of,
    checksums,
    dataset,
    in_column,
    noise,
    observe,
    restart,
    stored,
    table,
    turned_grid,
    write,
    write_members,
)

TURN, FLOW = 25.0, 0.3 - 0.1j
WET = np.ones((5, 6))
WET[:, 0] = 0
CELLS = "Time Layer lath lonh"


def at(j, i):
    lon, lat = turned_grid([j], [i], TURN)
    return {"lon": lon.item(), "lat": lat.item()}


def geometry():
    lon, lat = turned_grid(np.arange(5), np.arange(6), TURN)
    return dataset(geolon=("lath lonh", lon), geolat=("lath lonh", lat), wet=("lath lonh", WET))


def supergrid():
    lon, lat = turned_grid(np.arange(11) / 2 - 0.5, np.arange(13) / 2 - 0.5, TURN)
    return dataset(x=("nyp nxp", lon), y=("nyp nxp", lat))


GRIDS = {
    "geometry": geometry,
    "static": lambda: geometry().rename(lath="yh", lonh="xh"),
    "supergrid": supergrid,
}


def mom6(member, symmetric=False):
    """Its axes are nominal, and its last layer has vanished in the north."""
    shape, more = (1, 4, 5, 6), int(symmetric)
    h = np.array([10.0, 30, 60, 100])[:, None, None] * (1 + 0.1 * member + noise(member, shape, 0.02))
    h[:, 3, 3:] = 1e-10
    along = (FLOW + 0.1 * member) * np.exp(-1j * np.radians(TURN))
    u, v = np.full((1, 4, 5, 6 + more), along.real), np.full((1, 4, 5 + more, 6), along.imag) * WET[0]
    u[..., : 1 + more] = 0
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}
    state = dataset(
        Temp=(CELLS, WET * (np.array([20.0, 15, 10, 5])[:, None, None] + noise(member, shape))),
        Salt=(CELLS, WET * (35 + noise(member + 5, shape, 0.1))),
        h=(CELLS, np.where(WET, h, 1e-10), {"units": "m"}),
        u=("Time Layer lath lonq", u),
        v=("Time Layer latq lonh", v),
        u2=("Time Layer lath lonq", 0.9 * u),
        lonh=("lonh", 10 + 0.1 * np.arange(6), east),
        lonq=("lonq", 10.05 + 0.1 * np.arange(-more, 6), east),
        lath=("lath", 0.1 * np.arange(5), north),
        latq=("latq", 0.05 + 0.1 * np.arange(-more, 5), north),
        Layer=(
            "Layer",
            [1025.0, 1026, 1027, 1028],
            {"units": "kg m-3", "cartesian_axis": "Z", "positive": "up"},
        ),
        Time=("Time", [1.0], {"units": "days"}),
    )
    for field in state.values():
        field.attrs["checksum"] = checksum_of(field.values)
    return state


def profile(member, name, j, i, depth):
    own, layers = mom6(member).isel(Time=0, lath=j, lonh=i), slice(3 if j >= 3 else 4)
    h = own["h"].values[layers]
    return in_column(depth, h.cumsum() - h / 2, own[name].values[layers])


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("kind", GRIDS)
def test_true_positions_and_each_members_own_layers(kind, symmetric, tmp_path):
    found = observe(
        write_members(tmp_path, lambda member: mom6(member, symmetric)),
        table("sea_water_potential_temperature", **at(1, 0.7), depth=[1.0, 50.0, 190.0]),
        table("Temp", **at(4, 3), depth=95.0),
        table(["eastward_sea_water_velocity", "northward_sea_water_velocity"], **at(2.2, 1.2), depth=40.0),
        table("Temp", **at(1, 0.2), depth=50.0),
        table("Temp", **at(4, 3), depth=150.0),
        grid=write(tmp_path / "grid.nc", GRIDS[kind]()),
    )
    expected = [
        [
            *(profile(member, "Temp", 1, 1, depth) for depth in (1, 50, 190)),
            profile(member, "Temp", 4, 3, 95),
            FLOW.real + 0.1 * member,
            FLOW.imag,
        ]
        for member in MEMBERS
    ]
    assert_equivalents(found[:-2], expected, 1e-5)
    assert found["status"][-2:].tolist() == ["masked", "outside_domain"]


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.slow
def test_currents_lie_on_the_sides_of_their_cells(kind, symmetric, tmp_path):
    def make(member):
        state = mom6(member, symmetric)
        return state.assign(
            u=0 * state["u"] + state["lonq"] + member, v=0 * state["v"] + state["latq"] + member
        )

    found = observe(
        write_members(tmp_path, make), table(["u", "v"], **at(2, 3), depth=20.0), grid=GRIDS[kind]()
    )
    assert_equivalents(found, [[10.3 + member, 0.2 + member] for member in MEMBERS])


def test_history_that_holds_mass_and_conservative_temperature(tmp_path):
    def make(member):
        state = mom6(member).assign(h=lambda own: (1035 * own["h"]).assign_attrs(units="kg m-2"))
        return state.rename(lonh="xh", lath="yh", lonq="xq", latq="yq", Layer="zl", Temp="thetao", Salt="so")

    pattern, rows = write_members(tmp_path, make), table("sea_water_temperature", **at(1, 2), depth=50.0)
    t, s = ([profile(member, name, 1, 2, 50) for member in MEMBERS] for name in ("Temp", "Salt"))
    found = observe(pattern, rows, grid=GRIDS["static"](), conventions="mom6:teos10")
    assert_equivalents(found, gsw.t_from_CT(s, t, gsw.p_from_z(-50, at(1, 2)["lat"])))


def test_nominal_axes_of_a_global_grid_draw_a_warning(tmp_path):
    def make(member):
        state = mom6(member)
        for dim, values in (("lonh", np.linspace(-295, 55, 6)), ("lath", np.linspace(-70, 85, 5))):
            state[dim] = state[dim].copy(data=values)
        return state

    with pytest.warns(assim.AssimWarning, match="only nominal where its grid is tripolar"):
        observe(write_members(tmp_path, make), table("Temp", lon=0.0, lat=0.0, depth=20.0))


def test_a_grid_a_column_short_is_refused(tmp_path):
    grid = GRIDS["static"]().isel(xh=slice(1, None))
    with pytest.raises(assim.InputError, match="does not fit the members"):
        observe(write_members(tmp_path, mom6), table("Temp", **at(1, 2), depth=20.0), grid=grid)


def two_files(member):
    state = mom6(member)
    return {"MOM.res.nc": state[["Temp", "Salt", "h"]], "MOM.res_1.nc": state[["u", "v", "u2"]]}


def test_restarts_have_the_right_checksums_and_no_layer_thinner_than_nothing(tmp_path):
    rows = table("Temp", **at(1, 2), depth=50.0, value=-300.0, error_std=0.1)
    with pytest.warns(assim.AssimWarning, match="Temp"):  # of so absurd a value
        restart(write_members(tmp_path, two_files), rows, grid=geometry())
    folder = tmp_path / "mem1"
    assert changed(folder / "MOM.res.nc") == {"Temp", "Salt", "h"}
    assert changed(folder / "MOM.res_1.nc") == {"u", "v"}
    for name, own in two_files(0).items():
        for variable in own:
            stated, true = checksums([folder / name.replace(".nc", "_analysis.nc")], variable)
            assert stated == {true}
    assert stored(folder / "MOM.res_analysis.nc")["h"].min() == 1e-10


def test_a_checksum_that_was_wrong_is_removed(tmp_path):
    def make(member):
        return mom6(member).assign(Temp=lambda own: own["Temp"].assign_attrs(checksum="ABC"))

    restart(write_members(tmp_path, make), table("Temp", **at(1, 2), depth=50.0, value=12.0), grid=geometry())
    with xr.open_dataset(tmp_path / "mem1" / "restart_analysis.nc", decode_timedelta=False) as file:
        assert "checksum" not in file["Temp"].attrs and "checksum" in file["Salt"].attrs


@pytest.mark.slow
def test_the_files_of_each_process(tmp_path):
    def make(member):
        files = {}
        for number, (first, last) in enumerate([(1, 3), (4, 6)]):
            own = mom6(member).isel(lonh=slice(first - 1, last), lonq=slice(first - 1, last))
            for dim in ("lonh", "lonq"):
                own[dim].attrs["domain_decomposition"] = [1, 6, first, last]
            files[f"MOM.res.nc.{number:04}"] = own.assign_attrs(NumFilesInSet=2)
        return files

    rows = table("Temp", **at(1, 2.5), depth=50.0, value=12.0)
    whole = restart(write_members(tmp_path / "whole", mom6), rows, grid=geometry())
    restart(write_members(tmp_path, make, engine="netcdf4"), rows, grid=geometry())
    parts = sorted((tmp_path / "mem1").glob("*_analysis*"))
    np.testing.assert_array_equal(np.concatenate([stored(own)["Temp"] for own in parts], 3), whole["Temp"][0])
    stated, true = checksums(parts, "Temp")
    assert stated == {true}


PROGRAM = """
import sys, netCDF4, numpy as np

for path in ("MOM.res.nc", "MOM.res_1.nc"):
    with netCDF4.Dataset(path, "r+") as file:
        file.set_auto_mask(False)
        for name, field in file.variables.items():
            if "checksum" in vars(field) and field.checksum != f"{field[:].view('u8').sum():16X}":
                sys.exit(f"the checksum of {name} is wrong")
        file.history = "stepped"
"""


@pytest.mark.slow
def test_a_program_that_checks_its_checksums_is_cycled(tmp_path):
    write_members(tmp_path, two_files)
    write(tmp_path / "ocean_geometry.nc", geometry())
    model = Executable(
        tmp_path,
        [sys.executable, "-c", PROGRAM],
        ["MOM.res.nc", "MOM.res_1.nc"],
        ["Temp", "Salt", "u"],
        initial_restart=["mem${number}/MOM.res.nc", "mem${number}/MOM.res_1.nc"],
        grid="ocean_geometry.nc",
    )
    rows = table("sea_water_potential_temperature", **at(1, 0.7), depth=50.0, value=12.0, time=[1.0, 2.0])
    result = assim.run(
        model,
        rows,
        assim.LETKF(members=3, radius="300 km"),
        start=0.0,
        times=[1.0, 2.0],
        output=tmp_path / "run.zarr",
    )
    found = result["observations"].to_dataset(inherit=False).to_dataframe()
    assert_equivalents(found[:1], [profile(member, "Temp", 1, 1, 50) for member in MEMBERS])
    # The program changes nothing, so its second forecast is the first analysis, which its files still hold.
    files = [stored(path) for path in sorted(tmp_path.glob("run.zarr.members/0*/MOM.res.nc"))]
    columns = [[own[name][0, :, 1, 1] for name in ("h", "Temp")] for own in files]
    assert_equivalents(found[1:], [in_column(50, h.cumsum() - h / 2, celsius) for h, celsius in columns])
    for member, own in enumerate(files):
        np.testing.assert_array_equal(own["h"], mom6(member)["h"])
        assert not own["Temp"][..., 0].any() and (own["Temp"] != mom6(member)["Temp"])[..., 1:].all()
