"""Times that are not in UTC. New York's clocks went back at 06:00 UTC on 7 November 2021."""

import numpy as np
import pandas as pd
import pytest

import assim
from product_files import clock, statuses

NEW_YORK = {"timezone": "America/New_York"}


@pytest.fixture
def read(tmp_path):
    def read(heading, *rows, **options):
        (tmp_path / "a.csv").write_text(f"{heading},level\n" + "".join(f"{row},1\n" for row in rows))
        return assim.read_observations(tmp_path / "a.csv", variables="level", error_std=1, **options)

    return read


@pytest.mark.parametrize(
    ("heading", "row", "columns", "hour"),
    [
        ("Date,Time (LST/LDT)", "2021/07/01,06:00", None, "10"),
        ("Date (local),Time", "2021/07/01,06:00", None, "10"),
        ("Date,Local Time", "2021/07/01,06:00", None, "10"),
        ("time (Eastern Time)", "2021-07-01 06:00", None, "10"),
        ("time_local", "2021-07-01 06:00", {"time": "time_local"}, "10"),
        ("localTime", "2021-07-01 06:00", {"time": "localTime"}, "10"),
        ("Date/Time (LST)", "2021-07-01 06:00", {"time": "Date/Time (LST)"}, "11"),
        ("year,month,day,hour (local standard time)", "2021,7,1,6", None, "11"),
        ("time,tz", "2021-07-01 06:00,EDT", None, "10"),
        ("date,time,tz_cd", "2021-07-01,06:00,EST", None, "11"),
    ],
)
def test_a_local_time_needs_a_zone_and_is_right_with_it(read, heading, row, columns, hour):
    with pytest.raises(assim.InputError, match=r"line 2: .*set timezone"):
        read(heading, row, columns=columns)
    assert clock(read(heading, row, columns=columns, **NEW_YORK), "%H") == [hour]


@pytest.mark.parametrize(
    ("heading", "row", "options"),
    [
        ("Date,Time GMT", "2021-07-01,00:00", {}),
        ("time_jst", "2021-07-01 09:00", {"columns": {"time": "time_jst"}}),
        ("time (local)", "2021-07-01T09:00+09:00", {}),
        ("date,time,timezone", "2021-07-01,09:00,Asia/Tokyo", {}),
        ("year,month,day,hour,tz", "2021,7,1,9,9", {}),
        ("when,zone", "2021-07-01 05:30,+05:30", {"columns": {"time": "when", "timezone": "zone"}}),
        ("when,tz", "2021-07-01 09:00,JST", {"columns": {"time": ["when", "tz"]}}),
        ("time,tz", "2021-07-01 09:00,JST", NEW_YORK),
        ("time,tz", "2021-07-01T00:00Z,Asia/Tokyo", {}),
        ("time (UTC),tz", "2021-07-01 00:00,Asia/Tokyo", {}),
        ("time", "44378.375", {"units": {"time": "days since 1899-12-30"}, "timezone": "Asia/Tokyo"}),
    ],
)
def test_a_zone_that_is_stated_applies_once(read, heading, row, options):
    found = read(heading, row, **options)
    assert clock(found) == clock(assim.read_observations(found)) == ["2021-07-01 00:00:00"]


def test_a_column_of_zones_beside_dates_in_memory():
    table = pd.DataFrame({"time": pd.Timestamp("2021-07-01 09:00"), "tz": ["Asia/Tokyo", "UTC", None]})
    found = assim.read_observations(table.assign(variable="t", value=1.0, error_std=1.0))
    assert clock(found, "%H") == ["00", "09", "09"]


def test_zones_that_disagree(read):
    with pytest.warns(assim.AssimWarning, match="heading puts the times in GMT"):
        read("time (GMT)", "2021-07-01 06:00", **NEW_YORK)
    with pytest.raises(assim.InputError, match=r"line 3: .*'CST'.*write the zones as offsets"):
        read("time,tz", "2021-01-01 06:00,EST", "2021-01-01 06:00,CST", **NEW_YORK)


def autumn(*times):
    return [f"2021-11-07 {time}" for time in times]


@pytest.mark.parametrize("order", [1, -1])
def test_the_rows_order_settles_the_hour_that_comes_twice(read, order):
    rows = autumn("00:30", "01:00", "01:30", "01:00", "01:30", "02:00")[::order]
    expected = ["04:30", "05:00", "05:30", "06:00", "06:30", "07:00"][::order]
    assert clock(read("time", *rows, **NEW_YORK), "%R") == expected


@pytest.mark.parametrize("column", ["station", "depth"])
def test_each_series_has_its_own_order(read, column):
    rows = [f"{time},{k}" for time in autumn("00:00", "01:00", "01:00", "02:00") for k in (1, 2)]
    assert clock(read(f"time,{column}", *rows, **NEW_YORK), "%H") == list(
        np.repeat(["04", "05", "06", "07"], 2)
    )


@pytest.mark.parametrize(
    "times",
    [
        ("00:00", "01:00", "02:00"),
        ("00:30", "01:00", "01:00", "01:30", "01:30", "02:00"),  # sorted by the clock
        ("00:00", "00:00", "01:00", "01:00", "02:00", "02:00"),  # two sensors, which no column names
    ],
)
def test_an_hour_that_nothing_settles_costs_its_rows_alone(read, times):
    with pytest.warns(assim.AssimWarning, match="comes twice"):
        found = read("time", *autumn(*times), **NEW_YORK)
    assert statuses(found) == ["missing" if time[:2] == "01" else "used" for time in times]
    assert clock(found, "%R")[-1] == "07:00"
    followed = read("time", *autumn("00:00", "01:00-04:00", "02:00"), **NEW_YORK)
    assert clock(followed, "%H") == ["04", "05", "07"]


def test_an_hour_that_never_comes(read):
    with pytest.raises(assim.InputError, match=r"line 2: .*never comes.*set timezone = '-05:00'"):
        read("time", "2021-03-14 02:30", **NEW_YORK)
    assert clock(read("time", "2021-03-14 02:30", timezone="-05:00"), "%R") == ["07:30"]


def test_a_time_series_through_the_autumn(tmp_path):
    rows = autumn("00:00", "01:00", "01:00", "02:00")
    (tmp_path / "a.csv").write_text("Local Time,y\n" + "".join(f"{row},1\n" for row in rows))
    with pytest.raises(assim.InputError, match="set timezone"):
        assim.read_series(tmp_path / "a.csv")
    assert assim.read_series(tmp_path / "a.csv", **NEW_YORK).index.hour.tolist() == [4, 5, 6, 7]
