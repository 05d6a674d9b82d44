import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.state.calendars import CALENDARS
from assim.state.clock import Clock, as_times
from observation_cases import table


class Still(assim.Simulation):
    def __init__(self):
        self.windows = []

    def initial(self, member):
        return xr.Dataset({"t": member.rng.normal()})

    def advance(self, state, start, end, member):
        self.windows.append((start, end))
        return state


def statuses(observations, **options):
    found = assim.run(Still(), observations, assim.ETKF(members=3), workers=1, **options)["observations"]
    return found["status"].values[np.argsort(found["row"].values)].tolist()


@pytest.mark.parametrize(
    ("start", "times", "edges"),
    [
        (0, [1, 2, 3], [0, 1, 2, 3]),
        (0, [1, 2, 3], [0.0, 1 + 1e-15, 2 - 1e-15, 3 + 1e-15]),
        (0.0, np.cumsum([0.1] * 3), [0, 0.1, 0.2, 0.3]),
        (100.0, [100.1, 100.2, 100.3], np.float32([100, 100.1, 100.2, 100.3])),
        (
            "2020-01-01",
            pd.date_range("2020-01-02", periods=3),
            [f"2020-01-0{k}T09:00+09:00" for k in range(1, 5)],
        ),
        (
            cftime.Datetime360Day(1, 2, 28),
            ["0001-02-29", "0001-02-30", "0001-03-01"],
            xr.date_range("0001-02-28", periods=4, calendar="360_day"),
        ),
    ],
)
def test_an_observation_on_an_edge_is_used_exactly_once(start, times, edges):
    if isinstance(start, cftime.datetime):
        times = as_times(times, "times", "360_day")
    result = assim.run(
        Still(), table(time=np.asarray(edges)), assim.ETKF(members=3), start=start, times=times, workers=1
    )
    assert result["observations"]["status"].values.tolist() == ["outside_window", "used", "used", "used"]
    assert result["diagnostics"]["observations_used"].values.tolist() == [1, 1, 1]


@pytest.mark.parametrize("times", [None, ["2020-02-28T12:00", "2020-03-01T12:00"]])
def test_29_february_against_a_no_leap_model(times):
    observations = table(time=["2020-02-28T12:00", "2020-02-29T12:00", "2020-03-01T12:00"])
    assert statuses(observations, start=cftime.DatetimeNoLeap(2020, 2, 27), times=times) == [
        "used",
        "no_such_date",
        "used",
    ]


def test_dates_that_only_one_calendar_has():
    start = cftime.Datetime360Day(2021, 1, 1)
    assert statuses(table(time=["2021-01-30", "2021-01-31", "2021-02-01"]), start=start) == [
        "used",
        "no_such_date",
        "used",
    ]
    thirtieth = assim.read_observations(table(time=["2021-02-28", "2021-02-30"]), calendar="360_day")
    assert statuses(thirtieth, start="2021-02-01", times=["2021-03-01"]) == ["used", "no_such_date"]
    assert statuses(thirtieth, start="2021-02-01") == ["used", "used"]


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("year", [1, 1999, 2500])
def test_every_calendar_steps_and_encodes_as_cftime_does(calendar, year):
    dates = xr.date_range(
        f"{year:04}-02-26", periods=9, freq="150D", calendar=calendar, use_cftime=True
    ).values
    clock = Clock(dates[0], dates[1:])
    assert clock.window(2) == (dates[2], dates[3])
    assert clock.cycles_of(dates + datetime.timedelta(seconds=1)).tolist() == list(range(9))
    numbers, attrs = clock.encode(dates)
    assert (cftime.num2date(numbers, **attrs) == dates).all()
    parsed = as_times([date.isoformat() for date in dates], "times", calendar)
    assert (parsed == dates).all() and type(parsed[0]) is type(dates[0])


def test_a_run_keeps_its_calendar():
    model = Still()
    result = assim.run(
        model,
        table(time=["2020-03-01"]),
        assim.ETKF(members=2),
        start=cftime.DatetimeNoLeap(2020, 2, 28),
        workers=1,
    )
    start, end = model.windows[0]
    assert end - start == datetime.timedelta(days=1)
    assert result["time"].values[0] == cftime.DatetimeNoLeap(2020, 3, 1)


def test_centuries_do_not_overflow():
    clock = Clock("1700-01-01", ["2200-01-01"])
    assert clock.cycles_of(as_times(["1690-01-01", "2100-01-01", "2250-01-01"], "t")).tolist() == [-1, 0, 1]
    assert Clock("0850-01-01", ["2000-01-01"]).cycles_of(as_times(["1999-01-01"], "t")).tolist() == [0]


@pytest.mark.parametrize(
    ("start", "times", "message"),
    [
        (0, [], "no analysis times"),
        (0, [1, 1], "must increase"),
        (2, [1], "must increase"),
        (0, [1, np.nan], "finite"),
        (None, ["2020-01-01"], "start must be given"),
        (0, ["2020-01-01"], "start is one of the numbers"),
        ([0, 1], [2], "single time"),
        (0, ["soon"], "numbers or dates"),
        (cftime.DatetimeNoLeap(2020, 1, 1), ["2020-02-29"], "noleap calendar lacks"),
        (0, [cftime.DatetimeNoLeap(1, 1, 1), cftime.Datetime360Day(1, 1, 2)], "mixes the calendars"),
    ],
)
def test_bad_times(start, times, message):
    with pytest.raises(assim.InputError, match=message):
        Clock(start, times)
