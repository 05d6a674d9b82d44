"""The columns of time means, kernels and biases, as files and settings give them."""

import cftime
import numpy as np
import pandas as pd
import pytest

import assim
from assim.observations.bias_groups import bias_groups


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return assim.read_observations(tmp_path / "a.csv", error_std=1, **options)

    return read


def shown(column):
    return [str(time)[:16] for time in column]


def rows(**columns):
    return pd.DataFrame({"variable": "q", "value": 1.0, "error_std": 1.0} | columns)


def test_an_intervals_end_is_the_time_and_both_ends_have_the_zone(read):
    found = read("variable,value,Time Start,time_end,tz\nq,1,2020/1/1 9:00,2020/1/2 9:00,JST\n")
    for table in found, assim.read_observations(found):
        assert shown(table.loc[0, ["time_start", "time_end", "time"]]) == [
            "2020-01-01 00:00",
            *["2020-01-02 00:00"] * 2,
        ]


def test_means_and_moments_share_a_table(read):
    text = "variable,value,time,time_start,time_end\n"
    text += "q,1,,01.02.20,03.02.20\nq,2,05.02.20,,\nq,3,07.02.20,06.02.20,\n"
    found = read(text, time_format="%d.%m.%y", timezone="+01:00")
    assert shown(found.time) == ["2020-02-02 23:00", "2020-02-04 23:00", "2020-02-06 23:00"]
    assert shown(found.time_start) == ["2020-01-31 23:00", "NaT", "2020-02-05 23:00"]
    assert shown(found.time_end) == ["2020-02-02 23:00", "NaT", "2020-02-06 23:00"]
    joined = assim.read_observations([found, rows(time=["2020-03-01"])])
    assert shown(joined.time_start)[2:] == ["2020-02-05 23:00", "NaT"]


@pytest.mark.parametrize(
    ("time", "length", "start"),
    [
        ("2020-03-01", "1 day", pd.Timestamp("2020-02-29")),
        ("2020-03-01", "1.5 hours", pd.Timestamp("2020-02-29 22:30")),
        ("2020-03-01", "1 month", pd.Timestamp("2020-02-01")),
        (cftime.Datetime360Day(900, 1, 1), "1 year", cftime.Datetime360Day(899, 1, 1)),
        (cftime.Datetime360Day(900, 3, 1), "1 day", cftime.Datetime360Day(900, 2, 30)),
        (10, 2.5, 7.5),
    ],
)
def test_time_mean_by_variable(time, length, start):
    found = assim.read_observations(rows(time=[time] * 2, variable=["q", "h"]), time_mean={"q": length})
    for table in found, assim.read_observations(found):
        assert table.time_start[0] == start and table.time_end[0] == table.time[0]
        assert table.loc[1, ["time_start", "time_end"]].isna().all()


def test_daily_means_of_products_get_their_day(read):
    text = (
        "agency_cd\tsite_no\tdatetime\t1_00060_00001\t2_00060_00003\n5s\t15s\t20d\t14n\t14n\n"
        "USGS\t01000001\t2021-11-07\t9\t5\n"
    )
    found = read(text, variables=["00060", "00060_00001"], timezone="America/New_York")
    assert shown(found.time) == ["2021-11-08 05:00"] * 2  # a day of 25 hours
    assert shown(found.time_start) == ["2021-11-07 04:00", "NaT"]  # a maximum is no mean
    head = "ダウンロードした時刻：2024/03/02 17:50:04\n\n,東京\n{},平均気温(℃)\n"
    daily = read(head.format("年月日") + "2024/1/2,5\n2024/1/3,6\n")
    assert shown(daily.loc[0, ["time_start", "time"]]) == ["2024-01-01 15:00", "2024-01-02 15:00"]
    monthly = read(head.format("年月") + "2024/2,5\n2024/3,6\n")
    assert shown(monthly.loc[0, ["time_start", "time"]]) == ["2024-01-31 15:00", "2024-02-29 15:00"]


def test_kernels_and_groups_stay_as_they_are_written(read):
    found = read("variable,value,kernel,kernel_levels (hPa),bias_group,bias_std\nq,1,1,850,007,2\n")
    assert found.loc[0, ["kernel", "kernel_levels", "kernel_levels_units"]].tolist() == ["1", "850", "hPa"]
    assert bias_groups(found) == {"007": 2}
    arrays = assim.read_observations([rows(kernel=[np.array([0.25, -999])])] * 2, fill_values=-999)
    assert arrays.kernel[1].tolist() == [0.25, -999]


def test_each_variable_has_its_own_bias_groups():
    table = rows(variable=["T", "T", "S", "h", "u"], platform=[9, 7, 7, 7, np.nan])
    settings = {"bias": {"T": "platform", "S": "platform", "h": True}, "rename": {"T": "sst"}}
    found = assim.read_observations(table, bias_std={"sst": 0.5, "S": 0.1, "h": 2}, **settings)
    assert found.bias_group.tolist()[:4] == ["sst:9", "sst:7", "S:7", "h"] and pd.isna(found.bias_group[4])
    assert list(bias_groups(found).items()) == [("S:7", 0.1), ("h", 2), ("sst:7", 0.5), ("sst:9", 0.5)]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": [1]}, {"time_mean": "1 day"}, "give a number"),
        ({"time": ["2020-01-01"]}, {"time_mean": 1}, "give it a unit"),
        ({"time": [1]}, {"time_mean": "daily"}, "must be a length of time"),
        ({"time_start": [3], "time_end": [2]}, {}, "row 0 .*is after the end"),
        ({"time_start": [1, None], "time_end": [2, 3]}, {}, "row 1 .*time_start is empty"),
        ({"time_start": [1], "time": ["2020-01-01"]}, {}, "all numbers, or all dates"),
        ({"x": [1]}, {"bias": True}, "no setting bias_std"),
        ({"x": [1]}, {"bias_std": 1}, "no setting bias"),
        ({"x": [1]}, {"bias": "platform", "bias_std": 1}, "no column 'platform'"),
        ({"ship": ["a", None]}, {"bias": "ship", "bias_std": 1}, "row 1 .*ship is empty"),
        ({"bias_group": ["a", "a"], "bias_std": [1, 2]}, {}, "row 1 .*earlier in the group 'a'"),
    ],
)
def test_faults_are_named(columns, options, message):
    with pytest.raises(assim.InputError, match=message):
        assim.read_observations(rows(**columns), **options)
