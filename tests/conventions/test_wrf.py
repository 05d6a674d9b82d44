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
    observe,
    restart,
    stored,
    table,
    turned_grid,
    write,
    write_members,
)

MASS, FLAT = "Time bottom_top south_north west_east", "Time south_north west_east"
TURN, WIND = 30.0, 10.0 - 4.0j  # from east to the grid's x; and east + i north


def wrfout(member, version=3):
    """Over a mountain of 2 km, on a turned grid."""
    j, i = np.arange(5.0), np.arange(6.0)
    ground = 2000 * np.exp(-((j[:, None] - 2) ** 2 + (i - 3) ** 2) / 4)
    base = ground + np.linspace(0, 1, 8)[:, None, None] * (12000 - ground)
    height, shape = middles(base), (1, 7, 5, 6)
    along = (WIND + member) * np.exp(-1j * np.radians(TURN))
    staggered = MASS.replace("top", "top_stag")
    state = dataset(
        {"TITLE": f" OUTPUT FROM WRF V{version}.1 MODEL", "USE_THETA_M": 1},
        Times=("Time", np.array([b"2020-01-01_00:00:00"])),
        T=(MASS, 0.004 * height + noise(member, shape), {"units": "K"}),
        P=(MASS, 300 * member + noise(member, shape, 20)),
        PB=(MASS, 1e5 * np.exp(-height[None] / 8000)),
        PH=(staggered, 9.81 * 0.01 * member * (base - ground)[None]),
        PHB=(staggered, 9.81 * base[None]),
        W=(staggered, noise(member, (1, 8, 5, 6))),
        QVAPOR=(MASS, (0.008 + 0.001 * member) * np.exp(-height[None] / 2500)),
        U=(MASS + "_stag", np.full((1, 7, 5, 7), along.real)),
        V=(MASS.replace("north", "north_stag"), np.full((1, 7, 6, 6), along.imag)),
        T2=(FLAT, 280 + noise(member, (1, 5, 6))),
        HGT=(FLAT, ground[None]),
        RAINNC=(FLAT, 5 + noise(member, (1, 5, 6))),
        COSALPHA=(FLAT, np.full((1, 5, 6), np.cos(np.radians(TURN)))),
        SINALPHA=(FLAT, np.full((1, 5, 6), np.sin(np.radians(TURN)))),
    )
    lon, lat = turned_grid(j, i, TURN)
    state = state.merge(dataset(XLONG=(FLAT, lon[None]), XLAT=(FLAT, lat[None])))
    if version == 4:
        state["THM"] = (state["T"] + 300) * (1 + 461.6 / 287 * state["QVAPOR"]) - 300
    return state


def as_restart(state):
    """The older of its two time levels must not be observed."""
    stepped = ["U", "V", "W", "PH", "THM" if "THM" in state else "T"]
    older = {f"{name}_1": state[name] * 0.9 for name in stepped}
    return state.rename({name: f"{name}_2" for name in stepped}).assign(older)


def temperature(own, record=0):
    pressure = (own["P"] + own["PB"])[record]
    return pressure, (own["T"][record] + 300) * (pressure / 1e5) ** (2 / 7)


SUMMIT = dict(zip(("lon", "lat"), (own.item() for own in turned_grid([2], [3], TURN)), strict=True))
FILES = {
    "history": wrfout,
    "restart": lambda member: as_restart(wrfout(member)),
    "restart of version 4": lambda member: as_restart(wrfout(member, 4)),
    "moist theta alone": lambda member: wrfout(member, 4).drop_vars("T"),
    "no angles": lambda member: wrfout(member).drop_vars(["COSALPHA", "SINALPHA"]),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_sounding_over_a_mountain(kind, tmp_path):
    found = observe(
        write_members(tmp_path, FILES[kind]),
        table("air_temperature", **SUMMIT, pressure=600.0, pressure_units="hPa"),
        table("air_temperature", **SUMMIT, height=5000.0),
        table(["eastward_wind", "northward_wind", "wind_speed"], **SUMMIT, height=5000.0),
        table("air_temperature", **SUMMIT),
        table("air_temperature", **SUMMIT, pressure=900.0, pressure_units="hPa"),
    )
    expected = []
    for member in MEMBERS:
        own = {name: field.values for name, field in wrfout(member).items()}
        pressure, kelvins = (field[:, 2, 3] for field in temperature(own))
        height, wind = middles(own["PH"][0] + own["PHB"][0])[:, 2, 3] / 9.81, WIND + member
        aloft = [in_log(6e4, pressure, kelvins), in_column(5000, height, kelvins)]
        expected.append([*aloft, wind.real, wind.imag, abs(wind), own["T2"][0, 2, 3]])
    assert_equivalents(found[:-1], expected, 1e-3 if kind == "no angles" else 1e-6)
    assert found["status"].iloc[-1] == "outside_domain"  # under the ground


def test_the_state_in_a_grid_file_does_not_stand_in_for_the_members(tmp_path):
    rows = table("air_potential_temperature", **SUMMIT, height=5000.0)
    whole = observe(write_members(tmp_path / "whole", wrfout), rows)
    pattern = write_members(tmp_path, lambda member: wrfout(member, 4)[["THM", "QVAPOR", "PH"]])
    found = observe(pattern, rows, grid=write(tmp_path / "wrfinput.nc", wrfout(7, 4)))
    for column in ("forecast", "forecast_spread"):
        assert found[column][0] == pytest.approx(whole[column][0], rel=1e-9)


def test_an_idealised_case_lies_on_a_plane(tmp_path):
    def make(member):
        state = wrfout(member).drop_vars(["COSALPHA", "SINALPHA"]).assign_attrs(DX=2000.0, DY=1000.0)
        return state.assign(
            XLAT=0 * state["XLAT"], XLONG=0 * state["XLAT"], U=0 * state["U"] + np.arange(7) + member
        )

    rows = table("eastward_wind", x=5000.0, y=2500.0, height=5000.0)
    assert_equivalents(observe(write_members(tmp_path, make), rows), [2.5, 3.5, 4.5])


@pytest.mark.slow
def test_a_file_for_each_time(tmp_path):
    def make(member):
        times = {hour: np.array([f"2020-01-01_{hour:02}:00:00".encode()]) for hour in (9, 10)}
        return {
            f"wrfout_{hour}.nc": wrfout(member + hour).assign(Times=("Time", own))
            for hour, own in times.items()
        }

    pattern, rows = write_members(tmp_path, make), table("eastward_wind", **SUMMIT, height=5000.0, value=20.0)
    assert_equivalents(observe(pattern, rows.assign(time="2020-01-01 09:15")), [19.25, 20.25, 21.25])
    restart(pattern, rows, time="2020-01-01 10:00")
    assert ["U" in changed(tmp_path / "mem1" / name) for name in make(0)] == [False, True]


def test_the_lowest_interface_lies_under_the_lowest_layer(tmp_path):
    pattern, expected = write_members(tmp_path, wrfout), []
    for own in each_member(tmp_path):
        p = temperature(own)[0][:, 2, 3]
        expected.append(in_log(7.4e4, [1.5 * p[0] - 0.5 * p[1], p[:2].mean()], own["W"][0, :2, 2, 3]))
    assert_equivalents(observe(pattern, table("upward_air_velocity", **SUMMIT, pressure=7.4e4)), expected)


def test_a_restart_changes_in_both_time_levels_and_keeps_its_terrain_and_rain(tmp_path):
    pattern = write_members(tmp_path, FILES["restart of version 4"], unlimited_dims=["Time"])
    restart(pattern, table("air_temperature", **SUMMIT, height=5000.0, value=268.0))
    stepped = {f"{name}_{level}" for name in ("U", "V", "W", "PH", "THM") for level in (1, 2)}
    assert changed(tmp_path / "mem1" / "restart.nc") == stepped | {"T", "P", "QVAPOR"}


def test_temperatures_that_are_called_t_are_refused(tmp_path):
    with pytest.raises(assim.InputError, match="call them 'air_temperature'"):
        observe(write_members(tmp_path, wrfout), table("T", **SUMMIT, height=5000.0, value=268.0))


def test_a_sounding_is_not_compared_with_two_metres_in_silence(tmp_path):
    pattern = write_members(tmp_path, lambda member: wrfout(member).drop_vars("PB"))
    with pytest.warns(assim.AssimWarning, match="only near the surface.*needs P and PB"):
        observe(pattern, table("air_temperature", **SUMMIT, height=5000.0))


def perturb(file, member):
    for name, scale in {"T": 1.0, "P": 30.0, "PH": 20.0, "U": 1.0, "V": 1.0, "RAINNC": 0.1}.items():
        file[name][:] += noise(member, file[name].shape, scale)
    file["P"][:] += 400 * member


@pytest.mark.slow
def test_katrina(shared_data, tmp_path):
    pattern = copy_members(tmp_path, [shared_data / "models" / "wrf_katrina_1time.nc"], perturb)
    members, cell = each_member(tmp_path), (slice(20, 22), slice(30, 32))
    first, expected = members[0], []
    centre = {"lon": first["XLONG"][0][cell].mean(), "lat": first["XLAT"][0][cell].mean()}
    side = {"lon": first["XLONG_U"][0, 9, 12], "lat": first["XLAT_U"][0, 9, 12]}
    names = ["air_temperature", "specific_humidity", "relative_humidity"]
    found = observe(
        pattern,
        table(names, **centre, pressure=850.0, pressure_units="hPa", units=["degC", "g/kg", "%"]),
        table("eastward_wind", **side, pressure=700.0, pressure_units="hPa"),
    )
    for own in members:
        pressure, kelvins = temperature(own)
        ratio = own["QVAPOR"][0]
        saturation = 611.2 * np.exp(17.67 * (kelvins - 273.15) / (kelvins - 29.65))
        fields = kelvins, ratio / (1 + ratio), pressure * ratio / (0.622 + ratio) / saturation
        columns = [(slice(None), j, i) for j in (20, 21) for i in (30, 31)]
        expected.append(
            [np.mean([in_log(8.5e4, pressure[c], field[c]) for c in columns]) for field in fields]
        )
        expected[-1].append(in_log(7e4, pressure[:, 9, 11:13].mean(axis=1), own["U"][0, :, 9, 12]))
    assert_equivalents(found, expected, 2e-4)
    assert found["value"][:3].tolist() == pytest.approx([274.15, 1e-3, 1e-2], rel=1e-6)

    restart(pattern, table("air_temperature", **centre, pressure=8.5e4, value=292.0), "100 km")
    assert changed(tmp_path / "mem2" / "wrf_katrina_1time.nc") == {"T", "P", "PH", "U", "V"}


@pytest.mark.slow
def test_each_record_of_a_moving_nest_has_its_own_grid(shared_data, tmp_path):
    source = shared_data / "models" / "wrf_katrina_2times_moving_nest.nc"
    pattern, members = copy_members(tmp_path, [source], perturb), each_member(tmp_path)
    lon, lat = (members[0][name][:, 20, 20] for name in ("XLONG", "XLAT"))
    expected = np.array(
        [[in_log(7e4, *(f[:, 20, 20] for f in temperature(own, k))) for k in (0, 1)] for own in members]
    )
    rows = table("air_temperature", lon=lon, lat=lat, pressure=7e4)
    times = np.array(["2005-08-28T18", "2005-08-28T21"], "M8[ns]")
    assert_equivalents(observe(pattern, rows.assign(time=times)), expected, 1e-3)
    assert_equivalents(observe(pattern, rows[:1], time="2005-08-28 18:00"), expected[:, 0], 1e-3)
    with pytest.warns(assim.AssimWarning, match="only the latest is analysed, that of 2005-08-28 21:00"):
        assert_equivalents(observe(pattern, rows[1:]), expected[:, 1], 1e-3)

    restart(pattern, rows[:1].assign(value=284.0), "100 km", time="2005-08-28 18:00")
    after = stored(tmp_path / "mem1" / f"{source.stem}_analysis.nc")["T"]
    assert [(after[k] != members[0]["T"][k]).any() for k in (0, 1)] == [True, False]


@pytest.mark.slow
def test_a_program_is_cycled_on_restarts(tmp_path):
    write_members(tmp_path, FILES["restart of version 4"])
    assert_cycled_alike(
        tmp_path, ["THM_2", "T"], table(["air_temperature", "eastward_wind"], **SUMMIT, height=5e3)
    )
