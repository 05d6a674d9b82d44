import numpy as np
import pytest

import assim
from model_files import (
    MEMBERS,
    assert_equivalents,
    copy_members,
    dataset,
    each_member,
    in_column,
    in_log,
    middles,
    noise,
    observe,
    stored,
    table,
    write_members,
)
from triangle_mesh import BAY, COUNT, FACES, LAT, LATC, LON, LONC, POTENTIAL, face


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


@pytest.mark.slow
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


@pytest.mark.slow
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
