"""Other people's files. The expected values are read off the files themselves, as text or with ncdump."""

import datetime

import netCDF4
import numpy as np
import pandas as pd
import pytest

import assim
from assim.observations.series import as_series
from assim.observations.table import given_status
from observation_cases import on_grid, place


@pytest.fixture
def samples(shared_data):
    return shared_data / "observations"


@pytest.mark.parametrize(
    ("name", "count", "variable", "radians", "pressure", "seconds", "days", "variance"),
    [
        (
            "obs_seq.final.ascii.small",
            10,
            "ACARS_TEMPERATURE",
            (5.149192532281311, 0.3200061183531603),
            100560,
            75607,
            153005,
            2.25,
        ),
        ("obs_seq.final.qc2_2obs", 2, "ACARS_V_WIND_COMPONENT", (4.894, 0.457), 47510, 75610, 148402, 6.25),
    ],
)
def test_the_last_record_of_dart_files(
    samples, name, count, variable, radians, pressure, seconds, days, variance
):
    found = assim.read_observations(samples / name)
    last = found.iloc[-1]
    assert (len(found), last.variable, last.pressure, last.error_std**2) == (
        count,
        variable,
        pressure,
        variance,
    )
    assert np.radians([last.longitude, last.latitude]) == pytest.approx(radians)
    assert last.time == datetime.datetime(1601, 1, 1) + datetime.timedelta(days, seconds)
    assert found.value[0] == (230.16 if count == 10 else 1.5)


def test_dart_with_extra_lines(samples):
    found = assim.read_observations(samples / "obs_seq.out.GSI.small")
    assert (len(found), found.value[0], found.pressure[0]) == (3, 100679.998779297, 100680)
    assert found.error_std[2] ** 2 == pytest.approx(22548.4609603882)
    assert found.time[2] == datetime.datetime(1601, 1, 1) + datetime.timedelta(153221, 21600)
    assert not given_status(found).any()


def test_dart_in_one_dimension(samples):
    found = assim.read_observations(samples / "obs_seq.1d.final")
    assert (len(found), found.x[39], found.time[39], found.error_std[39]) == (
        40,
        0.968176043018708,
        1 / 24,
        1,
    )
    lines = (samples / "obs_seq.1d.final").read_text().splitlines()
    assert found.value.tolist() == [
        float(lines[k + 1]) for k, line in enumerate(lines) if line.startswith(" OBS")
    ]


def test_binary_dart_equals_the_same_sequence_in_ascii(samples):
    binary, text = (
        assim.read_observations(samples / f"obs_seq.final.{form}.small") for form in ("binary", "ascii")
    )
    pd.testing.assert_frame_equal(binary, text, rtol=1e-12)


def test_ioda(samples):
    found = assim.read_observations(samples / "ioda_avhrr_sst.nc", rename={"seaSurfaceTemperature": "t"})
    assert (len(found), found.time[0]) == (201, pd.Timestamp("2018-04-15 00:39:47"))
    assert found.loc[0, ["value", "error_std", "latitude", "longitude"]].tolist() == pytest.approx(
        [5.803994, 0.29, 58.91, -146.77], abs=1e-4
    )
    state = on_grid(np.add, lat=np.arange(-90, 91, 10), lon=np.arange(0, 360, 10))
    state.t.attrs["units"] = "K"
    located = place(state, found)
    assert located.value[0] == pytest.approx(278.953994) and not located.status.any()


def test_cf_time_series(samples):
    found = assim.read_observations(samples / "example_huc_eta.nc", error_std=5)
    with netCDF4.Dataset(samples / "example_huc_eta.nc") as file:
        np.testing.assert_array_equal(found.value, file["et"][:].ravel())
        np.testing.assert_array_equal(found.longitude, file["lon"][:].repeat(25))
        np.testing.assert_array_equal(
            found.time, np.tile(file["time"][:].astype(int).data.astype("M8[D]"), 2)
        )
    assert ({*found.units}, found.station.nunique()) == ({"mm"}, 2)


def test_csv_with_its_own_names(samples):
    columns = {"variable": "variable_name", "value": "ObsValue", "error_std": "ObsError", "flag": "PreQC"}
    with pytest.raises(assim.InputError, match=r"line 5: error_std is 0.*error_floor"):
        assim.read_observations(samples / "owp_snow_obs.csv", columns=columns, good_flags=0)
    found = assim.read_observations(
        samples / "owp_snow_obs.csv", columns=columns, good_flags=0, error_floor=0.01
    )
    plain = pd.read_csv(samples / "owp_snow_obs.csv")
    np.testing.assert_allclose(
        found[["value", "error_std", "latitude"]].T,
        [plain.ObsValue, plain.ObsError.clip(0.01), plain.latitude],
    )
    assert found.time[0] == pd.Timestamp("2021-01-01T12")


def test_every_published_series(shared_data):
    for path in (shared_data / "series").glob("*.csv"):
        np.testing.assert_allclose(as_series(path).values, pd.read_csv(path), rtol=1e-15)
