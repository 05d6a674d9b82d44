import numpy as np
import pytest

import assim
from model_files import (
    MEMBERS,
    angles,
    assert_cycled_alike,
    assert_equivalents,
    changed,
    copy_members,
    cubed_sphere,
    dataset,
    each_member,
    in_log,
    middles,
    noise,
    observe,
    restart,
    stored,
    table,
    write_members,
)

A, B = np.array([0.05, 0.2, 0.1, 0.0]), np.array([0.0, 0.2, 0.6, 0.98])
LON, LAT = np.arange(0.0, 360, 45), np.linspace(-90, 90, 5)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
STATED = {
    "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
    "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
}


def cam(member, lev=STATED):
    ground = 1e5 + noise(member, (1, 5, 8), 1000)
    ground[0, 3, 7] -= 3e4  # a mountain
    return dataset(
        {"source": "CAM"},
        lev=("lev", 1000 * (A + B), {"units": "hPa", "positive": "down"} | lev),
        lon=("lon", LON, EAST),
        lat=("lat", LAT, NORTH),
        slon=("slon", LON - 22.5, EAST),
        slat=("slat", middles(LAT), NORTH),
        hyam=("lev", A),
        hybm=("lev", B),
        P0=("", 1e5),
        PS=("time lat lon", ground, {"units": "Pa"}),
        PHIS=("time lat lon", noise(0, (1, 5, 8))),
        T=("time lev lat lon", 250 + noise(member, (1, 4, 5, 8), 5)),
        US=("time lev slat lon", noise(member, (1, 4, 4, 8), 5)),
        VS=("time lev lat slon", noise(member + 5, (1, 4, 5, 8), 5)),
    )


@pytest.mark.parametrize("lev", [STATED, {}], ids=["formula_terms", "no attributes"])
def test_over_a_mountain_and_at_staggered_points(lev, tmp_path):
    found = observe(
        write_members(tmp_path, lambda member: cam(member, lev)),
        table(
            ["air_temperature", "eastward_wind", "northward_wind", "air_temperature"],
            lon=[315.0, 315, -22.5, 315],
            lat=[45.0, 22.5, 45, 45],
            pressure=[500.0, 500, 500, 850],
            pressure_units="hPa",
        ),
    )
    expected = []
    for own in each_member(tmp_path):
        grounds = own["PS"][0, 3, 7], own["PS"][0, 2:4, 7].mean(), own["PS"][0, 3, [7, 0]].mean()
        columns = own["T"][0, :, 3, 7], own["US"][0, :, 2, 7], own["VS"][0, :, 3, 0]
        expected.append(
            [in_log(5e4, 1e5 * A + B * ps, field) for ps, field in zip(grounds, columns, strict=True)]
        )
    assert_equivalents(found[:3], expected)
    assert found["status"][3] == "outside_domain"


def test_without_the_surface_pressure_the_nominal_levels_are_not_used(tmp_path):
    pattern = write_members(tmp_path, lambda member: cam(member).drop_vars("PS"))
    with pytest.raises(assim.InputError, match="need PS, which the files lack"):
        observe(pattern, table("T", lon=315.0, lat=45.0, pressure=500.0, pressure_units="hPa"))


def test_spectral_elements(tmp_path):
    lon, lat = (own.ravel() for own in angles(cubed_sphere(3)[:, 1::2, 1::2]))

    def make(member):
        columns = dataset(
            lon=("ncol", lon, EAST),
            lat=("ncol", lat, NORTH),
            PS=("time ncol", 9e4 + noise(member, (1, 54), 3000)),
            T=("time lev ncol", 250 + noise(member, (1, 4, 54), 5)),
        )
        return cam(member)[["hyam", "hybm"]].merge(columns)

    pattern, rows = (
        write_members(tmp_path, make),
        table("air_temperature", lon=lon[7], lat=lat[7], pressure=5e4),
    )
    expected = [
        in_log(5e4, 1e5 * A + B * own["PS"][0, 7], own["T"][0, :, 7]) for own in each_member(tmp_path)
    ]
    assert_equivalents(observe(pattern, rows), expected)
    restart(pattern, rows.assign(value=250.0))
    assert changed(tmp_path / "mem1" / "restart.nc") == {"T", "PS"}


@pytest.mark.slow
def test_real_ccm_over_tibet(shared_data, tmp_path):
    def perturb(file, member):
        file["T"][:] += member
        file["PS"][:] += 800 * member

    pattern = copy_members(tmp_path, [shared_data / "models" / "ccm_hybrid_levels.nc"], perturb)
    members = each_member(tmp_path)
    j, i = np.unravel_index(members[0]["PS"][0].argmin(), (64, 128))
    rows = table("air_temperature", lon=members[0]["lon"][i], lat=members[0]["lat"][j], pressure=4e4)
    expected = np.array(
        [
            [
                in_log(4e4, 1e5 * own["hyam"] + own["hybm"] * own["PS"][k, j, i], own["T"][k, :, j, i])
                for k in (0, 1)
            ]
            for own in members
        ]
    )
    assert_equivalents(observe(pattern, rows, time="0049-12-17"), expected[:, 0], 1e-3)
    assert_equivalents(observe(pattern, rows.assign(time="0049-12-17 12:00")), expected.mean(axis=1), 1e-3)


@pytest.mark.slow
def test_real_spectral_elements(shared_data, tmp_path):
    def perturb(file, member):
        file["T850"][:] += member

    source = shared_data / "models" / "camse_T850.nc"
    own = {name: values[::97] for name, values in stored(source).items()}
    found = observe(copy_members(tmp_path, [source], perturb), table("T850", lon=own["lon"], lat=own["lat"]))
    assert_equivalents(found, [own["T850"] + member for member in MEMBERS], 1e-4)


@pytest.mark.slow
def test_a_program_is_cycled_whose_winds_ride_along(tmp_path):
    write_members(tmp_path, cam)
    assert_cycled_alike(
        tmp_path, ["T"], table(["air_temperature", "eastward_wind"], lon=300.0, lat=30.0, pressure=5e4)
    )
