"""ICON, FESOM, FVCOM and SCHISM, on a mesh with a bay that a triangulation of its points would span."""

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
    in_log,
    middles,
    noise,
    notched_mesh,
    observe,
    restart,
    stored,
    table,
    write,
    write_members,
)

X, Y, FACES = notched_mesh()
LON, LAT = 10 + X / 10, 50 + Y / 10
LONC, LATC = LON[FACES].mean(axis=1), LAT[FACES].mean(axis=1)
BAY, COUNT = {"lon": 10.21, "lat": 50.35}, len(FACES)
POTENTIAL = "sea_water_potential_temperature"


def node(k):
    return {"lon": LON[k], "lat": LAT[k]}


def face(k):
    return {"lon": LONC[k], "lat": LATC[k]}


def adding(*names):
    def change(file, member):
        for name in {*names} & {*file.variables}:
            file[name][:] += member * (file[name][:] != 0)

    return change


def icon_grid():
    radians = {"units": "radian"}
    return dataset(
        clon=("cell", np.radians(LONC), radians),
        clat=("cell", np.radians(LATC), radians),
        vlon=("vertex", np.radians(LON), radians),
        vlat=("vertex", np.radians(LAT), radians),
        vertex_of_cell=("nv cell", FACES.T + 1),
    )


def icon_air(member):
    interfaces = 50 * np.arange(COUNT) + np.linspace(8000, 0, 5)[:, None]
    deep, shape = "time height ncells", (1, 4, COUNT)
    return dataset(
        {"number_of_grid_used": 26},
        time=("time", [20200101.25], {"units": "day as %Y%m%d.%f"}),
        height=("height", [1.0, 2, 3, 4], {"standard_name": "height", "axis": "Z"}),
        depth=("depth", [5.0, 20], {"units": "mm", "positive": "down"}),
        z_ifc=("height_2 ncells", interfaces),
        pres=(deep, (1e5 + 900 * member) * np.exp(-middles(interfaces)[None] / 8000)),
        temp=(deep, 260 + noise(member, shape, 5)),
        qv=(deep, 0.005 + noise(member + 5, shape, 1e-3)),
        t_so=("time depth ncells", 280 + noise(member, (1, 2, COUNT))),
    )


def icon_restart(member):
    state = icon_air(member)
    exner = (state["pres"] / 1e5) ** (2 / 7)
    stepped = {
        "exner": exner,
        "theta_v": state["temp"] * (1 + 0.608 * state["qv"]) / exner,
        "qv": state["qv"],
    }
    return state[["z_ifc"]].assign({f"{name}.TL1": own for name, own in stepped.items()})


@pytest.mark.parametrize("make", [icon_air, icon_restart])
def test_icon_air(make, tmp_path):
    pattern, rows = write_members(tmp_path, make), table("air_temperature", **face(9), height=3000.0)
    found = observe(
        pattern, rows, table("air_temperature", **face(9), pressure=6e4), rows.assign(**BAY), grid=icon_grid()
    )
    columns = [icon_air(member).isel(time=0, ncells=9) for member in MEMBERS]
    expected = [
        [in_column(3000, middles(own["z_ifc"].values), own["temp"]), in_log(6e4, own["pres"], own["temp"])]
        for own in columns
    ]
    assert_equivalents(found[:2], expected)
    assert found["status"][2] == "outside_domain"
    with pytest.raises(assim.InputError, match="give the grid file that ICON ran on"):
        observe(pattern, rows)


def test_icon_level_numbers_are_no_metres(tmp_path):
    pattern = write_members(tmp_path, lambda member: icon_air(member).drop_vars("z_ifc"))
    with pytest.raises(
        assim.InputError, match="gives its height, but the levels of 'temp' are known by their pressure"
    ):
        observe(pattern, table("temp", **face(9), height=2.0), grid=icon_grid())


@pytest.mark.parametrize("mask", ["wet_c", "lsm_c"])
def test_icon_sea(mask, tmp_path):
    wet = np.arange(3)[:, None] < np.arange(COUNT) % 4

    def make(member):
        return dataset(
            {"number_of_grid_used": 36},
            depth=("depth", [10.0, 30, 50], {"units": "m", "positive": "down"}),
            to=("time depth ncells", wet * (10 + noise(member, (1, 3, COUNT)))),
            zos=("time ncells", wet[0] * noise(member, (1, COUNT))),
        )

    grid = icon_grid().assign(
        {mask: (("depth", "cell"), wet * 1.0 if mask == "wet_c" else np.where(wet, -2, 2))}
    )
    rows = [table(POTENTIAL, **face(10), depth=[20.0, 50.0]), table("zos", **face(8))]
    found = observe(write_members(tmp_path, make), *rows, grid=grid)
    assert_equivalents(found[:1], [own["to"][0, :2, 10].mean() for own in each_member(tmp_path)])
    assert found["status"][1:].tolist() == ["masked", "masked"]


def test_real_icon_air(shared_data, tmp_path):
    def perturb(file, member):
        file["pfull"][:] *= 1 + 0.01 * member
        file["ta"][:] += member

    pattern = copy_members(tmp_path, [shared_data / "models" / "icon_atm_3d.nc"], perturb)
    members = each_member(tmp_path)
    lon, lat = (np.degrees(members[0][name][2]) for name in ("clon", "clat"))
    found = observe(pattern, table("air_temperature", lon=lon, lat=lat, pressure=500.0, pressure_units="hPa"))
    assert_equivalents(
        found, [in_log(5e4, own["pfull"][0, :, 2], own["ta"][0, :, 2]) for own in members], 1e-3
    )


def test_real_icon_sea_never_mixes_in_its_land(shared_data, tmp_path):
    def constant(file, member):
        file["S"][0] = (35 + member) * file["wet_c"][:]

    source = shared_data / "models" / "icon_ocean.nc"
    own = stored(source)
    lon, lat, wet = np.degrees(own["clon"][::7]), np.degrees(own["clat"][::7]), own["wet_c"][0, ::7] == 1
    rows = table("sea_water_practical_salinity", lon=lon + 0.2 * wet, lat=lat - 0.1 * wet, depth=10.0)
    found = observe(copy_members(tmp_path, [source], constant), rows)
    assert_equivalents(found[wet], [np.full(wet.sum(), 35 + member) for member in MEMBERS], 1e-4)
    assert {*found["status"][~wet]} == {"masked"}


INTERFACES = np.where(X < 2, 3, 5)
FESOM_MESHES = {
    "2.5": lambda: dataset(
        lon=("nod2", LON),
        lat=("nod2", LAT),
        face_nodes=("n3 elem", FACES.T + 1),
        nz1=("nz1", [5.0, 20, 50, 100]),
    ),
    "2.1": lambda: dataset(
        nodes=("n2 nod2", [LON, LAT]), elements=("n3 elem", FACES.T + 1), nz1=("nz1", [-5.0, -20, -50, -100])
    ),
    "2.0": lambda: dataset(
        nodes=("n2 nod_n", np.radians([LON, LAT])),
        elem=("n3 elem_n", FACES.T + 1),
        Z=("nl1", [-5.0, -20, -50, -100]),
    ),
}


def fesom(member):
    wet, shape = np.arange(4)[:, None] < INTERFACES - 1, (1, 4, 25)
    return {
        "temp.nc": dataset(temp=("time nz_1 node", wet * (10 + noise(member, shape)))),
        "u.nc": dataset(u=("time nz_1 elem", noise(member, (1, 4, COUNT)))),
    }


def fesom_mesh(version="2.5"):
    mesh = FESOM_MESHES[version]()
    nodes = "nod_n" if version == "2.0" else "nod2"
    return mesh.assign(nlevels_nod2D=(nodes, INTERFACES))


@pytest.mark.parametrize("version", FESOM_MESHES)
def test_fesom_restarts(version, tmp_path):
    pattern, grid = write_members(tmp_path, fesom), write(tmp_path / "mesh.nc", fesom_mesh(version))
    found = observe(
        pattern,
        table(POTENTIAL, **face(2), depth=20.0),
        table(POTENTIAL, lon=10.17, lat=50.1, depth=75.0),
        table("eastward_sea_water_velocity", **face(9), depth=5.0),
        table(POTENTIAL, **node(6), depth=75.0),
        table([POTENTIAL, "u"], **BAY, depth=5.0),
        grid=grid,
        conventions="fesom:unrotated",
    )
    expected = [
        [own["temp"][0, 1, FACES[2]].mean(), own["temp"][0, 2:, 7].mean(), own["u"][0, 0, 9]]
        for own in each_member(tmp_path)
    ]
    assert_equivalents(found[:3], expected, 1e-3)  # a face's centre is taken on the sphere
    assert found["status"][3:].tolist() == ["masked", "outside_domain", "outside_domain"]


def test_fesom_currents_on_a_rotated_grid_are_not_taken_for_eastward(tmp_path):
    def make(member):
        return {name: own.assign_attrs(FESOM_force_rotation=0) for name, own in fesom(member).items()}

    with pytest.raises(assim.InputError, match="fesom:unrotated"):
        observe(
            write_members(tmp_path, make),
            table("eastward_sea_water_velocity", **face(9), depth=5.0),
            grid=fesom_mesh(),
        )


def test_real_fesom_at_its_floor_and_on_land(shared_data, tmp_path):
    folder = shared_data / "models"
    pattern, grid = (
        copy_members(tmp_path, [folder / "fesom_temp.nc"], adding("temp")),
        folder / "fesom_mesh_diag.nc",
    )
    mesh, nodes = stored(grid), np.arange(0, 3140, 20)
    last = mesh["nlevels_nod2D"][nodes] - 2
    rows = table(POTENTIAL, lon=mesh["lon"][nodes], lat=mesh["lat"][nodes], depth=mesh["nz1"][last] + 1)
    found = observe(
        pattern, rows, table(POTENTIAL, lon=[20.0, 90.0], lat=[10.0, 45.0], depth=10.0), grid=grid
    )
    assert_equivalents(found[:-2], [own["temp"][0, last, nodes] for own in each_member(tmp_path)])
    assert found["status"][-2:].tolist() == ["outside_domain"] * 2  # Africa and Asia


SIGMA, FLOOR = -(np.arange(4) + 0.5) / 4, 10 + 5 * X


def fvcom(member):
    wet = np.ones((1, 25), "i4")
    wet[0, 0] = member != 2
    terms = {"positive": "up", "formula_terms": "sigma: siglay eta: zeta depth: h"}
    return dataset(
        lon=("node", LON),
        lat=("node", LAT),
        lonc=("nele", LONC),
        latc=("nele", LATC),
        x=("node", 1000 * X),
        y=("node", 1000 * Y),
        nv=("three nele", FACES.T + 1),
        h=("node", FLOOR),
        siglay=("siglay node", np.repeat(SIGMA[:, None], 25, axis=1), terms),
        zeta=("time node", member + noise(member, (1, 25), 0.1)),
        wet_nodes=("time node", wet),
        salinity=("time siglay node", 30 + noise(member, (1, 4, 25))),
        u=("time siglay nele", noise(member, (1, 4, COUNT))),
    )


def fvcom_profiles(own, depth, k, element, record=0):
    heights = own["zeta"][record] + own["siglay"] * (own["h"] + own["zeta"][record])
    at_centre = heights[:, own["nv"][:, element] - 1].mean(axis=1)
    return (
        in_column(-depth, heights[:, k], own["salinity"][record, :, k]),
        in_column(-depth, at_centre, own["u"][record, :, element]),
    )


@pytest.mark.parametrize("apart", [False, True], ids=["with its grid", "grid apart"])
def test_fvcom(apart, tmp_path):
    state = ["zeta", "wet_nodes", "salinity", "u"]
    pattern = write_members(
        tmp_path, lambda member: fvcom(member)[state].drop_vars("siglay") if apart else fvcom(member)
    )
    grid = write(tmp_path / "grid.nc", fvcom(0)) if apart else None
    rows = table("sea_water_practical_salinity", **node(7), depth=9.0, value=30.0)
    found = observe(
        pattern,
        rows,
        table("eastward_sea_water_velocity", **face(9), depth=9.0),
        table(["salinity", "u"], **BAY, depth=5.0),
        table("salinity", **node(0), depth=5.0),
        grid=grid,
    )
    members = [{name: own.values for name, own in fvcom(member).variables.items()} for member in MEMBERS]
    assert_equivalents(found[:2], [fvcom_profiles(own, 9, 7, 9) for own in members])
    assert found["status"][2:].tolist() == ["outside_domain", "outside_domain", "masked"]
    restart(pattern, rows, grid=grid)
    assert changed(tmp_path / "mem3" / "restart.nc") == {"zeta", "salinity", "u"}
    assert stored(tmp_path / "mem3" / "restart_analysis.nc")["zeta"][0, 0] == members[2]["zeta"][0, 0]


def test_fvcom_on_a_plane(tmp_path):
    pattern = write_members(
        tmp_path,
        lambda member: (
            fvcom(member).assign(lon=("node", 0 * X), lat=("node", 0 * X)).drop_vars(["u", "lonc", "latc"])
        ),
    )
    found = observe(pattern, table("zeta", x=1500.0, y=1000.0))
    assert_equivalents(found, [own["zeta"][0, 6:8].mean() for own in each_member(tmp_path)])


def test_real_fvcom(shared_data, tmp_path):
    pattern = copy_members(tmp_path, [shared_data / "models" / "fvcom_sfbofs.nc"], adding("zeta", "salinity"))
    members = each_member(tmp_path)
    first = members[0]
    element = first["h"][first["nv"] - 1].min(axis=0).argmax()
    k = first["nv"][0, element] - 1
    rows = table(
        ["sea_water_practical_salinity", "eastward_sea_water_velocity"],
        lon=np.array([first["lon"][k], first["lonc"][element]]) - 360,
        lat=[first["lat"][k], first["latc"][element]],
        depth=12.0,
        time="2024-05-23 01:00",
    )
    assert_equivalents(
        observe(pattern, rows), [fvcom_profiles(own, 12, k, element, 1) for own in members], 1e-5
    )


NODES, LAYERS = "nSCHISM_hgrid_node", "nSCHISM_vgrid_layers"


def schism(member):
    """With a level less where it is shallow, and one node that is dry in the last member."""
    surface = 0.3 * member + noise(member, (1, 25, 1), 0.1)
    heights = surface + np.linspace(-1, 0, 4) * (FLOOR[:, None] + surface)
    celsius = 10 + noise(member, (1, 25, 4))
    heights[:, X < 2, 0] = celsius[:, X < 2, 0] = 9.96921e36
    missing, deep = {"missing_value": 9.96921e36}, f"time {NODES} {LAYERS}"
    return {
        "out2d_1.nc": dataset(
            SCHISM_hgrid_node_x=(NODES, LON, {"units": "degree_E"}),
            SCHISM_hgrid_node_y=(NODES, LAT, {"units": "degree_N"}),
            SCHISM_hgrid_face_nodes=("nSCHISM_hgrid_face four", np.c_[FACES + 1, np.full(COUNT, -1)]),
            elevation=(f"time {NODES}", surface[..., 0]),
            dryFlagNode=(f"time {NODES}", 1.0 * (np.arange(25)[None] == 0) * (member == 2)),
        ),
        "temperature_1.nc": dataset(temperature=(deep, celsius, missing)),
        "zCoordinates_1.nc": dataset(zCoordinates=(deep, heights, missing)),
    }


def test_schism(tmp_path):
    pattern, rows = write_members(tmp_path, schism), table(POTENTIAL, **node(6), depth=7.0)
    found = observe(
        pattern,
        rows,
        table("sea_surface_temperature", **node(6)),
        rows.assign(**BAY),
        rows.assign(**node(0), depth=2.0),
    )
    columns = [
        [own[name][0, 6, 1:] for name in ("zCoordinates", "temperature")] for own in each_member(tmp_path)
    ]
    assert_equivalents(found[:2], [[in_column(-7, heights, own), own[-1]] for heights, own in columns])
    assert found["status"][2:].tolist() == ["outside_domain", "masked"]
    with pytest.raises(assim.InputError, match="levels are in zCoordinates"):
        observe([pattern + "out2d*", pattern + "temp*"], rows)
    restart(pattern, rows.assign(value=10.0))
    assert [changed(tmp_path / "mem1" / name) for name in schism(0)] == [
        {"elevation"},
        {"temperature"},
        set(),
    ]


def test_a_schism_hot_start_takes_sea_levels(tmp_path):
    def make(member):
        return dataset(
            eta2=("node", noise(member, 25)),
            idry=("node", np.zeros(25, "i4")),
            tr_nd=("node nVert ntracers", noise(member, (25, 4, 2))),
            tr_el=("elem nVert ntracers", noise(member, (COUNT, 4, 2))),
            su2=("side nVert", noise(member, (48, 4))),
        )

    ends = np.unique(np.sort(FACES[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
    sides = {
        f"SCHISM_hgrid_edge_{axis}": ("nSCHISM_hgrid_edge", own[ends].mean(axis=1))
        for axis, own in (("x", LON), ("y", LAT))
    }
    pattern, grid = write_members(tmp_path, make), schism(0)["out2d_1.nc"].assign(sides)
    rows = table("sea_surface_height_above_geoid", **node(6))
    assert_equivalents(observe(pattern, rows, grid=grid), [noise(member, 25)[6] for member in MEMBERS])
    restart(pattern, rows, grid=grid)
    assert changed(tmp_path / "mem1" / "restart.nc") == {"eta2", "tr_nd", "tr_el", "su2"}


def test_real_schism(shared_data, tmp_path):
    def fill(file, member):  # its own salinity is 0 throughout
        if "salinity" in file.variables:
            file["salinity"][:] = 30 + noise(member, file["salinity"].shape)

    pattern = copy_members(tmp_path, sorted((shared_data / "models").glob("schism_*")), fill)
    members = each_member(tmp_path)
    x, y = (members[0][f"SCHISM_hgrid_node_{axis}"][60] for axis in "xy")
    rows = table("sea_water_practical_salinity", x=[x, 1e4], y=[y, 1e4], depth=2.0, time="2000-02-01 06:00")
    found = observe(pattern, rows)
    assert_equivalents(
        found[:1],
        [in_column(-2, own["zCoordinates"][5, 60], own["salinity"][5, 60]) for own in members],
        1e-5,
    )
    assert found["status"][1] == "outside_domain"  # within the quarter ring


@pytest.mark.slow
def test_a_program_is_cycled_whose_sea_level_rides_along(tmp_path):
    write_members(tmp_path, fvcom)
    assert_cycled_alike(
        tmp_path, ["salinity"], table(["salinity", "eastward_sea_water_velocity"], **node(7), depth=10.0)
    )
