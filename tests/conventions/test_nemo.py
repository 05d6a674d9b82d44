import gsw
import numpy as np
import pytest

import assim
from model_files import (
    MEMBERS,
    assert_cycled_alike,
    assert_equivalents,
    changed,
    copy_members,
    dataset,
    each_member,
    in_column,
    in_situ,
    noise,
    observe,
    restart,
    stored,
    table,
    turned_grid,
    write,
    write_members,
)

DEPTHS, TURN, FLOW = np.array([5.0, 20.0, 60.0, 150.0, 400.0]), 45.0, 0.3 - 0.1j
BOTTOM = np.full((6, 8), 4)
BOTTOM[:, :2], BOTTOM[4:, 5:] = 0, 2
WET = {"t": np.arange(1, 6)[:, None, None] <= BOTTOM}
WET["u"] = WET["t"] & np.concatenate([WET["t"][..., 1:], WET["t"][..., -1:]], axis=2)
WET["v"] = WET["t"] & np.concatenate([WET["t"][:, 1:], WET["t"][:, -1:]], axis=1)
DEEP, FLAT = "time_counter nav_lev y x", "time_counter y x"
LON, LAT = turned_grid(np.arange(6), np.arange(8), TURN)


def at(j, i):
    lon, lat = turned_grid([j], [i], TURN)
    return {"lon": lon.item(), "lat": lat.item()}


def positions():
    found = {}
    for point, (j, i) in {"t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}.items():
        lon, lat = turned_grid(np.arange(6) + j, np.arange(8) + i, TURN)
        found |= {f"glam{point}": (FLAT, lon[None]), f"gphi{point}": (FLAT, lat[None])}
    return found


def spread_out(profile):
    return DEEP, np.broadcast_to(profile[:, None, None], (1, 5, 6, 8))


def mesh_mask():
    masks = {f"{point}mask": (DEEP, wet[None].astype("i1")) for point, wet in WET.items()}
    return dataset(
        **positions(), **masks, gdept_0=spread_out(DEPTHS), gdept_1d=("time_counter nav_lev", [DEPTHS])
    )


GRIDS = {
    "mesh_mask": mesh_mask,
    "mesh_mask of 3.4": lambda: (
        mesh_mask().drop_vars("gdept_0").rename(gdept_1d="gdept_0", nav_lev="z", time_counter="t")
    ),
    "tmask alone": lambda: mesh_mask()[["tmask"]],
    "domain_cfg": lambda: dataset(
        **positions(),
        bottom_level=(FLAT, BOTTOM[None]),
        top_level=(FLAT, np.sign(BOTTOM)[None]),
        e3t_0=spread_out(np.gradient(DEPTHS)),
        e3w_0=spread_out(np.diff(DEPTHS, prepend=-DEPTHS[0])),
    ).rename(nav_lev="z", time_counter="t"),
}


def nemo(member):
    along, shape = (FLOW + 0.1 * member) * np.exp(-1j * np.radians(TURN)), (1, 5, 6, 8)
    state = dataset(
        nav_lon=("y x", LON),
        nav_lat=("y x", LAT),
        nav_lev=("nav_lev", DEPTHS),
        time_counter=("time_counter", [0.0]),
        kt=("", 96.0 + member),
        tn=(DEEP, WET["t"] * (25 - DEPTHS[:, None, None] / 20 + noise(member, shape))),
        sn=(DEEP, WET["t"] * (35 + noise(member + 5, shape, 0.1))),
        un=(DEEP, WET["u"][None] * along.real),
        vn=(DEEP, WET["v"][None] * along.imag),
        sshn=(FLAT, WET["t"][:1] * noise(member, (1, 6, 8), 0.1)),
        rhop=(DEEP, WET["t"] * (1025 + noise(member, shape))),
    )
    return state.assign(tb=0.99 * state["tn"])


def profile(member, name, j, i, depth):
    return in_column(depth, DEPTHS[: BOTTOM[j, i]], nemo(member)[name].values[0, : BOTTOM[j, i], j, i])


@pytest.mark.parametrize("kind", GRIDS)
def test_at_the_coast_and_near_the_floor(kind, tmp_path):
    found = observe(
        write_members(tmp_path, nemo),
        table("sea_water_potential_temperature", **at(2, 1.7), depth=[0.0, 30.0, 200.0]),
        table(["eastward_sea_water_velocity", "northward_sea_water_velocity"], **at(2.2, 2.3), depth=40.0),
        table("sea_surface_height_above_geoid", **at(2, 1.7)),
        table("tn", **at(2, 1.2), depth=30.0),
        table("tn", **at(5, 6), depth=100.0),
        grid=write(tmp_path / "grid.nc", GRIDS[kind]()),
        conventions="nemo:eos80",
    )
    expected = [
        [
            *(profile(member, "tn", 2, 2, depth) for depth in (0, 30, 200)),
            FLOW.real + 0.1 * member,
            FLOW.imag,
            nemo(member)["sshn"].values[0, 2, 2],
        ]
        for member in MEMBERS
    ]
    assert_equivalents(found[:-2], expected, 1e-5)
    assert found["status"][-2:].tolist() == ["masked", "masked"]


def test_the_equation_of_state_is_asked_for_and_then_followed(tmp_path):
    pattern, place = write_members(tmp_path, nemo), at(2, 3)
    rows = table(
        ["sea_water_temperature", "sea_water_practical_salinity"],
        **place,
        pressure=100.0,
        pressure_units="dbar",
    )
    depth = -gsw.z_from_p(100, place["lat"])
    t, s = np.array([[profile(member, name, 2, 3, depth) for member in MEMBERS] for name in ("tn", "sn")])
    with pytest.warns(assim.AssimWarning, match="nemo:eos80 if that is so, and else nemo:teos10"):
        assert_equivalents(observe(pattern, rows, grid=mesh_mask()), np.c_[in_situ(t, s, depth, **place), s])
    expected = np.c_[gsw.t_from_CT(s, t, 100), gsw.SP_from_SA(s, 100, *place.values())]
    assert_equivalents(observe(pattern, rows, grid=mesh_mask(), conventions="nemo:teos10"), expected)
    told = write_members(tmp_path / "told", lambda member: nemo(member).assign(neos=-1.0))
    assert_equivalents(observe(told, rows, grid=mesh_mask()), expected)


def test_output_of_some_levels_has_the_masks_of_those(tmp_path):
    def make(member):
        state = nemo(member)[["tn", "nav_lon", "nav_lat"]].isel(nav_lev=[2, 3])
        return state.rename(tn="thetao", nav_lev="deptht")

    found = observe(
        write_members(tmp_path, make),
        table("thetao", **at(3.3, 6), depth=100.0),
        table("thetao", **at(5, 6), depth=100.0),
        grid=mesh_mask(),
    )
    assert_equivalents(found[:1], [profile(member, "tn", 3, 6, 100) for member in MEMBERS])
    assert found["status"][1] == "masked"


def test_one_file_of_output_on_three_grids(tmp_path):
    def make(member):
        state, places = dataset(), positions()
        for point, old, new in (("t", "tn", "thetao"), ("u", "un", "uo"), ("v", "vn", "vo")):
            y, x, lon, lat = (f"{word}_grid_{point.upper()}" for word in ("y", "x", "nav_lon", "nav_lat"))
            state[lon], state[lat] = (((y, x), places[word + point][1][0]) for word in ("glam", "gphi"))
            state[new] = (
                ("time_counter", f"depth{point}", y, x),
                nemo(member)[old].values,
                {"coordinates": f"{lon} {lat}"},
            )
        return state

    rows = table(["thetao", "northward_sea_water_velocity"], **at(2, 3), depth=30.0)
    found = observe(write_members(tmp_path, make), rows, grid=GRIDS["domain_cfg"]())
    assert_equivalents(found, [[profile(member, "tn", 2, 3, 30), FLOW.imag] for member in MEMBERS], 1e-5)


def test_conservative_temperature_without_a_salinity_draws_a_warning(tmp_path):
    pattern = write_members(tmp_path, lambda member: nemo(member).drop_vars("sn").assign(neos=-1.0))
    with pytest.warns(assim.AssimWarning, match="35 stands in"):
        found = observe(pattern, table("sea_surface_temperature", **at(2, 3)), grid=mesh_mask())
    assert_equivalents(found, [gsw.pt_from_CT(35.165, profile(k, "tn", 2, 3, 0)) for k in MEMBERS], 1e-4)


def test_moving_thicknesses_still_add_up_to_the_sea_level(tmp_path):
    def make(member):
        return nemo(member).assign(
            e3t_n=lambda own: 0 * own["tn"] + 50 + own["sshn"] / 4, e3t_0=lambda own: 0 * own["tn"] + 50
        )

    restart(
        write_members(tmp_path, make), table("sshn", **at(2, 3), value=0.1, error_std=0.1), grid=mesh_mask()
    )
    assert changed(tmp_path / "mem1" / "restart.nc") & {"e3t_0", "e3t_n", "sshn"} == {"e3t_n", "sshn"}
    after = stored(tmp_path / "mem1" / "restart_analysis.nc")
    np.testing.assert_allclose(after["e3t_n"][0, :4, 2, 2:].sum(axis=0), 200 + after["sshn"][0, 2, 2:])


@pytest.mark.parametrize("names", [{}, {"x": "i", "y": "j"}])
def test_a_grid_without_its_halo_is_refused(names, tmp_path):
    grid = mesh_mask().isel(y=slice(1, None)).rename(names)
    with pytest.raises(assim.InputError, match="does not fit the members"):
        observe(write_members(tmp_path, nemo), table("tn", **at(2, 3), depth=30.0), grid=grid)


@pytest.mark.parametrize(
    "make",
    [
        lambda member: nemo(member).isel(nav_lev=slice(4)),
        lambda member: nemo(member).rename(nav_lev="deptht").assign_coords(deptht=DEPTHS + 3),
    ],
    ids=["a restart of fewer", "output on others"],
)
def test_a_grid_of_other_levels_is_refused(make, tmp_path):
    with pytest.raises(assim.InputError, match="the grid's 5 levels are not those of the members'"):
        observe(write_members(tmp_path, make), table("tn", **at(2, 3), depth=30.0), grid=mesh_mask())


def by_process(member, total=2):
    """With halos of one point. The process that would hold only land wrote no file."""
    files = {}
    for number, (start, stop, before, after) in enumerate([(1, 6, 1, 1), (4, 8, 1, 0)]):
        domain = {
            "number_total": total,
            "size_global": [8, 6],
            "position_first": [start + 1, 1],
            "halo_size_start": [before, 0],
            "halo_size_end": [after, 0],
        }
        own = nemo(member).isel(x=slice(start, stop))
        files[f"restart_{number:04}.nc"] = own.assign_attrs(
            {f"DOMAIN_{key}": own for key, own in domain.items()}
        )
    return files


def test_the_files_of_each_process_get_the_analysis_of_the_whole(tmp_path, cli):
    table("sea_water_temperature", **at(2, 4.5), depth=30.0, value=25.0).to_csv(
        tmp_path / "o.csv", index=False
    )
    options = ["--grid", write(tmp_path / "mesh_mask.nc", mesh_mask()), "--observations", tmp_path / "o.csv"]
    options += ["--radius", "300 km", "--beside", "_analysis", "--conventions", "nemo:eos80"]
    for name, make in (("whole", nemo), ("parts", by_process)):
        code, out, err = cli("analyse", write_members(tmp_path / name, make), *options)
        assert (code, err) == (0, "")
        assert "conventions: NEMO\nanalysed: tn, sn, un, vn, sshn, tb\n" in out
    whole = stored(tmp_path / "whole" / "mem1" / "restart_analysis.nc")
    assert not whole["tn"][0][~WET["t"]].any() and not whole["un"][0][~WET["u"]].any()
    for number, columns in enumerate([slice(1, 6), slice(4, 8)]):
        path = tmp_path / "parts" / "mem1" / f"restart_{number:04}.nc"
        assert changed(path) == {
            "tn",
            "sn",
            "un",
            "vn",
            "sshn",
            "tb",
        }
        part = stored(path.with_stem(path.stem + "_analysis"))
        np.testing.assert_allclose(part["tn"], whole["tn"][..., columns], atol=1e-10)


def test_the_files_of_processes_are_not_taken_for_members_nor_may_one_be_missing(tmp_path):
    pattern, rows = write_members(tmp_path, by_process), table("tn", **at(2, 3), depth=30.0)
    with pytest.raises(assim.InputError, match=r"different parts of one grid.*\$\{member\}"):
        observe(str(tmp_path / "mem1" / "*"), rows)
    with pytest.raises(assim.InputError, match="does not fit the members"):
        observe(pattern + "0.nc", rows, grid=mesh_mask())
    with pytest.raises(assim.InputError, match="one of 3 files, and only 2 of them are given"):
        observe(write_members(tmp_path / "three", lambda member: by_process(member, 3)), rows)


def warm(file, member):
    for name in {"toce", "soce", "uoce"} & {*file.variables}:
        file[name][:] *= 1 + 0.01 * member


def test_gyre_at_its_coast(shared_data, tmp_path):
    folder = shared_data / "models"
    pattern, grid = (
        copy_members(tmp_path, [folder / "nemo42_grid_T.nc"], warm),
        folder / "nemo42_mesh_mask.nc",
    )
    mesh = stored(grid)
    lon, lat = (0.7 * mesh[name][0, 1, 10] + 0.3 * mesh[name][0, 0, 10] for name in ("glamt", "gphit"))
    rows = table("toce", lon=lon, lat=lat, depth=10.0)
    expected = [in_column(10, mesh["gdept_1d"][0], own["toce"][0, :, 1, 10]) for own in each_member(tmp_path)]
    with pytest.warns(assim.AssimWarning, match="exactly 0 at 1,016 points.*mask=toce.*mesh_mask.nc"):
        observe(pattern, rows)
    assert_equivalents(observe(pattern, rows, grid=grid), expected, 1e-4)
    assert_equivalents(observe(pattern, rows, coordinates={"mask": "toce"}), expected, 1e-4)


@pytest.mark.slow
def test_gyre_is_turned_by_45_degrees(shared_data, tmp_path):
    folder = shared_data / "models"
    pattern = copy_members(tmp_path, [folder / "nemo42_grid_T.nc", folder / "nemo42_grid_U.nc"], warm)
    grid, mesh = folder / "nemo42_mesh_mask.nc", stored(folder / "nemo42_mesh_mask.nc")
    lon, lat = mesh["glamu"][0, 3, 3], mesh["gphiu"][0, 3, 3]
    rows = table(["eastward_sea_water_velocity", "northward_sea_water_velocity"], lon=lon, lat=lat, depth=0.0)
    with pytest.raises(assim.InputError, match="needs both 'uoce' and 'voce'"):
        observe(pattern, rows, grid=grid)
    for member in MEMBERS:
        currents = dataset(
            voce=("time_counter depthv y x", 0.1 * mesh["vmask"]), depthv=("depthv", mesh["nav_lev"])
        )
        write(tmp_path / f"mem{member + 1}" / "nemo42_grid_V.nc", currents)
    # GYRE's x points north-east, and its metrics are those of a plane.
    u = np.array([own["uoce"][0, 0, 3, 3] for own in each_member(tmp_path)])
    assert_equivalents(observe(pattern, rows, grid=grid), np.c_[u - 0.1, u + 0.1] / np.sqrt(2), 4e-3)


@pytest.mark.slow
def test_a_program_is_cycled_on_the_files_of_its_processes(tmp_path):
    write_members(tmp_path, by_process)
    rows = table(["sea_water_temperature", "eastward_sea_water_velocity"], **at(2, 3.7), depth=10.0)
    assert_cycled_alike(tmp_path, ["tn"], rows, write(tmp_path / "grid.nc", mesh_mask()), "nemo:teos10")
