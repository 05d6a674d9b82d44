"""The interval over which an observation is a mean: the columns `time_start` and `time_end`."""

import datetime
import re
from collections.abc import Sequence
from typing import TypeAlias

import cftime
import numpy as np
import pandas as pd

from assim.errors import InputError, is_finite_number
from assim.observations.table import INTERVAL, Place, reject, source_of

_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "year": 12, "yr": 12}

Duration: TypeAlias = float | datetime.timedelta | pd.DateOffset


def parse_duration(name: str, given: object) -> Duration:
    """A number for times that are numbers, and for dates a length of time or whole months."""
    if isinstance(given, datetime.timedelta | np.timedelta64) and pd.Timedelta(given) > pd.Timedelta(0):
        return pd.Timedelta(given).to_pytimedelta()
    if is_finite_number(given) and float(given) > 0:  # type: ignore[arg-type]
        return float(given)  # type: ignore[arg-type]
    parts = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([a-z]+?)s?", str(given).strip().lower())
    if parts and (count := float(parts[1])) > 0:
        if parts[2] in _SECONDS:
            return datetime.timedelta(seconds=count * _SECONDS[parts[2]])
        if parts[2] in _MONTHS and (count * _MONTHS[parts[2]]).is_integer():
            return pd.DateOffset(months=int(count * _MONTHS[parts[2]]))
    raise InputError(
        f"{name} must be a length of time such as '6 hours', '1 day' or '1 month', or a positive number if "
        f"the times are numbers, not {given!r}"
    )


def _months_before(date: cftime.datetime, months: int) -> cftime.datetime:
    year, month = divmod(12 * date.year + date.month - 1 - months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(date.day, first.daysinmonth))


def _before(times: np.ndarray, given: object, source: str) -> np.ndarray:
    length, numeric = parse_duration("time_mean", given), times.dtype.kind in "iuf"
    if numeric != isinstance(length, float):
        advice = "numbers, so give a number" if numeric else "dates, so give it a unit, as in '1 day'"
        raise InputError(f"{source}: time_mean is {given!r}, but the times are {advice}")
    if times.dtype.kind == "M":
        return (pd.DatetimeIndex(times) - length).to_numpy("M8[ns]")
    if isinstance(length, pd.DateOffset):
        return np.array([_months_before(date, length.kwds["months"]) for date in times], object)
    return times - length


def with_gaps(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The times at the `rows` that are true, and NaT, NaN or None at the others."""
    gap = {"M": np.datetime64("NaT", "ns"), "O": None}.get(times.dtype.kind, np.nan)
    filled = np.full(len(rows), gap)
    filled[rows] = times
    return filled


def set_time_means(table: pd.DataFrame, codes: np.ndarray, lengths: Sequence[object]) -> None:
    """End an interval at each row's time. `lengths` has one, or None, for each of the variables' `codes`."""
    for code, given in enumerate(lengths):
        if given is None or not (rows := codes == code).any():
            continue
        if "time" not in table:
            raise InputError(f"{source_of(table)} has no times, which time_mean needs")
        ends = table["time"].to_numpy()[rows]
        for name, times in zip(INTERVAL, (_before(ends, given, source_of(table)), ends), strict=True):
            own = with_gaps(times, rows)
            table[name] = np.where(rows, own, table[name].to_numpy()) if name in table else own


def check_intervals(table: pd.DataFrame, place: Place, spare: np.ndarray) -> None:
    """An interval that has only a start ends at the row's time."""
    kinds = {name: table[name].dtype.kind for name in ("time", *INTERVAL) if name in table}
    if len({"f" if kind in "iuf" else kind for kind in kinds.values()}) > 1 and not spare.all():
        raise InputError(f"{source_of(table)}: {', '.join(kinds)} must be all numbers, or all dates alike")
    if "time_start" not in table or spare.all():
        return
    if "time" not in table:
        raise InputError(f"{source_of(table)} has time_start, but neither time_end nor time")
    begun = table["time_start"].notna().to_numpy()
    ends = with_gaps(table["time"].to_numpy()[begun], begun)
    if "time_end" in table:
        ended = table["time_end"].notna().to_numpy()
        reject(ended & ~begun & ~spare, place, "time_end is given, but time_start is empty")
        ends = np.where(ended, table["time_end"].to_numpy(), ends)
    table["time_end"], starts = ends, table["time_start"].to_numpy()
    backward = np.zeros(len(table), bool)
    backward[begun] = starts[begun] > ends[begun]
    reject(backward & ~spare, place, lambda row: f"time_start {starts[row]} is after the end, {ends[row]}")
