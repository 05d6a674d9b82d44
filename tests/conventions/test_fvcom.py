import numpy as np
import pytest

from model_files import (
    MEMBERS,
    assert_cycled_alike,
    assert_equivalents,
    changed,
    copy_members,
    dataset,
    each_member,
    in_column,
    noise,
    observe,
    restart,
    stored,
    table,
    write,
    write_members,
)
from triangle_mesh import BAY, COUNT, FACES, LAT, LATC, LON, LONC, X, Y, adding, face, node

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_program_is_cycled_whose_sea_level_rides_along(tmp_path):
    write_members(tmp_path, fvcom)
    assert_cycled_alike(
        tmp_path, ["salinity"], table(["salinity", "eastward_sea_water_velocity"], **node(7), depth=10.0)
    )
