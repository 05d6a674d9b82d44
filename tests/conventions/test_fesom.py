import numpy as np
import pytest

import assim
from model_files import (
    assert_equivalents,
    copy_members,
    dataset,
    each_member,
    noise,
    observe,
    stored,
    table,
    write,
    write_members,
)
from triangle_mesh import BAY, COUNT, FACES, LAT, LON, POTENTIAL, X, adding, face, node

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


@pytest.mark.slow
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
