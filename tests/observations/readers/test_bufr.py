"""BUFR that ecCodes encodes here from WMO's templates."""

import sys

import eccodes
import numpy as np
import pytest

import assim
from product_files import clock, statuses, usable

NOON = {"year": 2020, "month": 1, "day": 2, "hour": 12, "minute": 0}
PLACE = [301001, 301011, 301012, 301021]


def message(category, descriptors, values, subsets=1, compressed=0, repeats=()):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    head = {"dataCategory": category, "numberOfSubsets": subsets, "compressedData": compressed}
    for key, value in (head | {"masterTablesVersionNumber": 30}).items():
        eccodes.codes_set(handle, key, value)
    if repeats:
        eccodes.codes_set_array(handle, "inputExtendedDelayedDescriptorReplicationFactor", repeats[:1])
        eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", repeats[1:])
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for key, value in values.items():
        (eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def two_stations(compressed):
    values = {key: [value] * 2 for key, value in NOON.items()}
    values |= {
        "blockNumber": [3, 3],
        "stationNumber": [5, 772],
        "latitude": [60.0, 51.5],
        "longitude": [-1.0, 0.5],
    }
    values |= {"windDirection": [270, 0], "windSpeed": [4.0, 2.0]}
    values["heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"] = [1.5, 1.25]
    if compressed:
        values |= {"#1#airTemperature": [280.0, 281.0], "#2#airTemperature": [250.0, 250.0]}
    else:
        values["airTemperature"] = [280.0, 250.0, 281.0, 250.0]
    return message(0, [*PLACE, 11001, 11002, 7032, 12101, 12101], values, 2, compressed)


def old_station():
    return message(
        0, [*PLACE, 12004], NOON | {"latitude": 1.0, "longitude": 2.0, "airTemperatureAt2M": 300.0}
    )


@pytest.fixture
def read(tmp_path):
    def read(content, variables):
        (tmp_path / "reports").write_bytes(content)
        return assim.read_observations(tmp_path / "reports", variables=variables, error_std=1)

    return read


@pytest.mark.parametrize("compressed", [0, 1])
def test_surface_reports_old_and_new_in_a_bulletin(read, compressed):
    content = (
        b"\x01\r\r\n001\r\r\nISMD01 EGRR 021200\r\r\n"
        + two_stations(compressed)
        + b"\r\r\n\x03"
        + old_station()
    )
    for name in ("airTemperature", "airTemperatureAt2M", "air_temperature"):
        found = read(content, name)
        np.testing.assert_allclose(
            found[["value", "latitude", "sensor_height"]], [[280, 60, 1.5], [281, 51.5, 1.25], [300, 1, 2]]
        )
    assert found.platform[:2].tolist() == ["03005", "03772"] and {*found.units} == {"K"}
    assert {*clock(found)} == {"2020-01-02 12:00:00"}
    np.testing.assert_allclose(read(content, "eastward_wind").value, [4, np.nan])  # the second varies


def test_a_sounding_drifts(read):
    values = NOON | {"second": 30, "latitude": 50.0, "longitude": 10.0, "blockNumber": 10, "stationNumber": 1}
    values |= {  # three levels, and then one of wind shear
        "timePeriod": [0, 600, 900, 7],
        "pressure": [100000.0, 50000.0, eccodes.CODES_MISSING_DOUBLE, 20000.0],
        "latitudeDisplacement": [0.0, 0.25, 0.5, 9.0],
        "longitudeDisplacement": [0.0, -0.5, -1.0, 9.0],
        "airTemperature": [285.0, 255.0, 240.0],
    }
    found = read(message(2, [309052], values, repeats=[3, 1]), "airTemperature")
    assert statuses(found) == ["used", "used", "missing"]
    np.testing.assert_allclose(
        usable(found)[["value", "pressure", "latitude", "longitude"]],
        [[285, 1e5, 50, 10], [255, 5e4, 50.25, 9.5]],
    )
    assert clock(found, "%T") == ["12:00:30", "12:10:30", "12:15:30"]


def test_what_cannot_be_read_is_named(read):
    aircraft = message(4, [*PLACE, 12101], NOON)
    with pytest.warns(assim.AssimWarning, match=r"message 2 \(1 in all\) is of category 4"):
        assert read(old_station() + aircraft, "airTemperature").value.tolist() == [300]
    for content, variables, words in [
        (aircraft, "airTemperature", "no report that can be read"),
        (old_station() + old_station()[:-9], "airTemperature", "message 2: it is cut short"),
        (message(0, PLACE, NOON), "airTemperature", "'airTemperature', which is not in"),
    ]:
        with pytest.raises(assim.InputError, match=words):
            read(content, variables)


def test_without_eccodes_the_message_says_what_to_install(read, monkeypatch):
    content = old_station()
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(assim.InputError, match=r"pip install 'assim\[bufr\]'"):
        read(content, "airTemperature")
