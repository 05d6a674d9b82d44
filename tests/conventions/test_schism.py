import numpy as np
import pytest

import assim
from model_files import (
    MEMBERS,
    assert_equivalents,
    changed,
    copy_members,
    dataset,
    each_member,
    in_column,
    noise,
    observe,
    restart,
    table,
    write_members,
)
from triangle_mesh import BAY, COUNT, FACES, LAT, LON, POTENTIAL, X, node

FLOOR = 10 + 5 * X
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


@pytest.mark.slow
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
