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

X, Y, TRIANGLES = notched_mesh()
EDGES = np.unique(np.sort(TRIANGLES[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
NORMALS = np.angle(np.diff((X + 1j * Y)[EDGES])[:, 0])
DEEP, FLOW = "Time nCells nVertLevels", 8.0 - 3.0j


def mesh():
    """Its cells' centres are a tenth of a degree apart."""
    own = [np.flatnonzero((cell == EDGES).any(axis=1)) + 1 for cell in range(25)]
    return dataset(
        {"on_a_sphere": "YES"},
        lonCell=("nCells", np.radians(X / 10)),
        latCell=("nCells", np.radians(Y / 10)),
        lonEdge=("nEdges", np.radians(X[EDGES].mean(axis=1) / 10)),
        latEdge=("nEdges", np.radians(Y[EDGES].mean(axis=1) / 10)),
        angleEdge=("nEdges", NORMALS),
        cellsOnVertex=("nVertices vertexDegree", np.vstack([TRIANGLES + 1, [1, 2, 0]])),
        cellsOnEdge=("nEdges TWO", EDGES + 1),
        nEdgesOnCell=("nCells", [len(edges) for edges in own]),
        edgesOnCell=(
            "nCells maxEdges",
            [np.pad(edges, (0, 6 - len(edges)), constant_values=1) for edges in own],
        ),
    )


def normal_flow(member):
    along = ((FLOW + member) * np.exp(-1j * NORMALS)).real
    return "Time nEdges nVertLevels", np.broadcast_to(along[:, None], (1, len(EDGES), 4))


def air(member):
    interfaces = 300 * X[:, None] + np.linspace(0, 1, 5) * (9000 - 300 * X[:, None])
    return dataset(
        xtime=("Time", np.array([b"2020-01-01_00:00:00".ljust(64)])),
        zgrid=("nCells nVertLevelsP1", interfaces),
        rho=(DEEP, (1.2 + 0.01 * member) * np.exp(-middles(interfaces, 1)[None] / 9000)),
        theta=(DEEP, 290 + 0.004 * middles(interfaces, 1) + noise(member, (1, 25, 4))),
        qv=(DEEP, 0.005 + noise(member + 5, (1, 25, 4), 1e-3)),
        rainnc=("Time nCells", 3 + noise(member, (1, 25))),
        u=normal_flow(member),
    )


def pressure_of(own):
    return 1e5 * (287 * own["rho"] * own["theta"] * (1 + 461.6 / 287 * own["qv"]) / 1e5) ** (1004.5 / 717.5)


@pytest.mark.parametrize("kind", ["input", "restart", "history"])
def test_the_air(kind, tmp_path):
    def make(member):
        state = air(member)
        if kind == "history":
            return state.assign(pressure=pressure_of(state)).drop_vars("rho")
        if kind == "restart":
            state = state.assign(
                pressure_base=pressure_of(air(0)), pressure_p=pressure_of(state) - pressure_of(air(0))
            )
        return state.merge(mesh())

    pattern, place, expected = write_members(tmp_path, make), {"lon": 0.3, "lat": 0.1}, []
    grid = mesh() if kind == "history" else None
    found = observe(
        pattern,
        table("air_temperature", **place, pressure=6e4),
        table(["air_potential_temperature", "eastward_wind", "northward_wind"], **place, height=4000.0),
        table("air_temperature", lon=0.21, lat=0.35, pressure=6e4),
        grid=grid,
    )
    for member in MEMBERS:
        own = air(member).isel(Time=0, nCells=8)
        pressure, theta = pressure_of(own).values, own["theta"].values
        kelvins = in_log(6e4, pressure, theta * (pressure / 1e5) ** (2 / 7))
        expected.append(
            [kelvins, in_column(4000, middles(own["zgrid"].values), theta), FLOW.real + member, FLOW.imag]
        )
    assert_equivalents(found[:-1], expected)
    assert found["status"].iloc[-1] == "outside_domain"
    restart(pattern, table("air_potential_temperature", **place, height=4000.0, value=307.0), grid=grid)
    assert changed(tmp_path / "mem1" / "restart.nc") - {"rho"} == {"theta", "qv", "u"}


def test_the_sea(tmp_path):
    count = np.where(X < 2, 2, 4)
    wet = np.arange(4) < count[:, None]

    def make(member):
        return mesh().merge(
            dataset(
                maxLevelCell=("nCells", count),
                bottomDepth=("nCells", 50.0 * count),
                layerThickness=(DEEP, np.where(wet, 50 + noise(member, (1, 25, 4)), -1e34)),
                temperature=(DEEP, np.where(wet, 10 + noise(member + 5, (1, 25, 4)), -1e34)),
                normalVelocity=normal_flow(member),
            )
        )

    pattern, expected = write_members(tmp_path, make), []
    found = observe(
        pattern,
        table("sea_water_potential_temperature", lon=[0.1, 0.3], lat=0.1, depth=[90.0, 150.0]),
        table(
            ["sea_surface_height_above_geoid", "northward_sea_water_velocity"], lon=0.3, lat=0.1, depth=20.0
        ),
        table("temperature", lon=0.1, lat=0.1, depth=150.0),
    )
    for own in each_member(tmp_path):
        h, celsius = own["layerThickness"][0], own["temperature"][0]
        deep = in_column(150, h[8].cumsum() - h[8] / 2, celsius[8])
        expected.append([celsius[6, 1], deep, h[8].sum() - 200, FLOW.imag])
    assert_equivalents(found[:-1], expected)
    assert found["status"].iloc[-1] == "outside_domain"
    restart(pattern, table("temperature", lon=0.3, lat=0.1, depth=20.0, value=11.0))
    assert changed(tmp_path / "mem1" / "restart.nc") == {"temperature", "layerThickness", "normalVelocity"}
    assert (stored(tmp_path / "mem1" / "restart_analysis.nc")["layerThickness"][0, ~wet] == -1e34).all()


def test_without_its_mesh_or_with_another(tmp_path):
    pattern, rows = write_members(tmp_path, air), table("theta", lon=0.3, lat=0.1, height=4000.0)
    with pytest.raises(assim.InputError, match="give MPAS's init or static file as --grid"):
        observe(pattern, rows)
    with pytest.raises(assim.InputError, match="does not fit the members"):
        observe(pattern, rows, grid=mesh().isel(nCells=slice(24)))


@pytest.mark.slow
def test_real_positions_in_radians_without_attributes(shared_data, tmp_path):
    def perturb(file, member):
        file["surface_pressure"][:] += 100 * member

    source = shared_data / "models" / "mpas_surface_pressure.nc"
    own = {name: values.ravel()[::50] for name, values in stored(source).items()}
    rows = table("surface_air_pressure", lon=np.degrees(own["lonCell"]), lat=np.degrees(own["latCell"]))
    found = observe(copy_members(tmp_path, [source], perturb), rows)
    assert_equivalents(found, [own["surface_pressure"] + 100 * member for member in MEMBERS], 1e-4)


@pytest.mark.slow
def test_a_program_is_cycled_with_the_mesh_apart(tmp_path):
    write_members(tmp_path, air)
    rows = table(["air_temperature", "eastward_wind"], lon=0.3, lat=0.1, pressure=6e4)
    assert_cycled_alike(tmp_path, ["theta"], rows, write(tmp_path / "grid.nc", mesh()))
