"""Time, as numbers, datetime64 or cftime dates: the analysis times, their windows and their CF encoding."""

import datetime
from collections.abc import Sequence
from typing import TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.state import calendars

Time: TypeAlias = float | np.datetime64 | cftime.datetime
TimeLike: TypeAlias = Time | str | datetime.date  # as users give them
TimesLike: TypeAlias = Sequence[TimeLike] | np.ndarray | pd.Index | xr.DataArray

# A sum of steps such as 0.1 + 0.2 must not push an observation into the next window.
_EDGE_TOLERANCE = 1e-6  # of a window
_UNITS = {"seconds": 10**6, "milliseconds": 10**3, "microseconds": 1}
_EARLIEST, _LATEST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")  # in nanoseconds


def _dates(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind != "M":
        try:
            array = pd.to_datetime(array, utc=True, format="ISO8601").tz_localize(None).to_numpy()
        except (ValueError, TypeError, OverflowError) as error:
            reason = str(error).split(". ")[0].splitlines()[0]
            raise InputError(
                f"{name} must hold numbers or dates such as 2020-01-31T06:00 ({reason})"
            ) from None
    unchecked = array.dtype != "M8[ns]" and array.size
    if unchecked and (np.fmin.reduce(array) < _EARLIEST or np.fmax.reduce(array) > _LATEST):
        if np.isnat(array).any():
            raise InputError(f"{name} holds a missing date")
        return calendars.in_calendar(array, "proleptic_gregorian", name)
    return array.astype("M8[ns]", copy=False)


def as_times(values: TimeLike | TimesLike, name: str, calendar: str | None = None) -> np.ndarray:
    """A 1-D array of int64, float64, datetime64[ns] in UTC, or cftime dates.

    Dates are cftime's if they were, if a `calendar` is named, or if datetime64[ns] cannot hold them.
    """
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}")
    if array.dtype.kind == "O" and all(isinstance(value, int | float | np.number) for value in array):
        array = np.array(array.tolist())
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        # The decimal that was meant: float32's 0.1 is otherwise after the window that ends at 0.1.
        distinct, codes = np.unique(array, return_inverse=True)
        return distinct.astype(str).astype(np.float64)[codes]
    if array.dtype.kind in "iuf":
        return array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
    if calendar is not None:
        calendar = calendars.check_calendar(calendar)
    if array.dtype.kind == "O" and all(isinstance(value, cftime.datetime) for value in array):
        if len(used := {value.calendar for value in array}) > 1:
            raise InputError(f"{name} mixes the calendars {' and '.join(sorted(used))}")
        return array if calendar in (None, *used) else calendars.in_calendar(array, str(calendar), name)
    if calendar is None:
        return _dates(array, name)
    parsed = None if array.dtype.kind == "M" else calendars.parse_iso(array, calendar, name)
    return calendars.in_calendar(_dates(array, name), calendar, name) if parsed is None else parsed


def _kind(times: np.ndarray) -> str:
    return "dates" if times.dtype.kind in "MO" else "numbers"


def _calendar(times: np.ndarray) -> str | None:
    return times[0].calendar if times.dtype.kind == "O" and len(times) else None


def _start(start: TimeLike | None, times: np.ndarray) -> np.ndarray:
    """The run has the calendar of `start`, if that names one, and otherwise that of the times."""
    own = any(isinstance(value, cftime.datetime) for value in np.ravel(np.asarray(start, object)))
    first = as_times(0 if start is None else start, "start", None if own else _calendar(times))
    if len(first) != 1:
        raise InputError(f"start must be a single time, not {start!r}")
    return first


def time_before(times: np.ndarray, position: int = 0) -> Time:
    """Where the window that ends at times[position] begins: the first is as long as the second."""
    if position:
        return times[position - 1]
    if len(times) > 1:
        return times[0] - (times[1] - times[0])
    return times[0] - {"M": np.timedelta64(1, "D"), "O": datetime.timedelta(1)}.get(times.dtype.kind, 1)


class Clock:
    """Cycle k, counted from 0, has the window (edge k, edge k + 1]; edge 0 is the start."""

    def __init__(self, start: TimeLike | None, times: TimesLike) -> None:
        times = as_times(times, "times")
        if len(times) == 0:
            raise InputError("there are no analysis times: give times, or observations later than start")
        if start is None and _kind(times) != "numbers":
            raise InputError(
                f"the times are dates from {times[0]}, so start must be given: the initial state's date"
            )
        first = _start(start, times)
        if _kind(first) != _kind(times):
            raise InputError(
                f"start is one of the {_kind(first)} ({start!r}), but the times are {_kind(times)}"
            )
        self.edges = np.concatenate([first, as_times(times, "times", _calendar(first))])
        absent = pd.isna(self.edges) | (np.isinf(self.edges) if times.dtype.kind == "f" else False)
        if absent.any():
            raise InputError(f"start and times must be finite, but hold {self.edges[absent][0]}")
        self._offsets = self.offsets_of(self.edges)
        if (backward := np.diff(self._offsets) <= 0).any():
            k = int(backward.argmax())
            raise InputError(
                f"times must increase from start, but {self.edges[k + 1]} follows {self.edges[k]}"
            )

    @classmethod
    def at_observations(cls, start: TimeLike | None, observed: np.ndarray) -> "Clock":
        """Analyse at each distinct observation time after the start."""
        times = np.unique(observed[~pd.isna(observed)])
        first = _start(start, times)
        if len(times) and _kind(first) == _kind(times) == "dates":
            offsets, exists = calendars.offsets_from(first[0], times)
            times, offsets = times[exists & (offsets > 0)], offsets[exists & (offsets > 0)]
            times = times[np.unique(offsets, return_index=True)[1]]
        elif _kind(first) == _kind(times):
            times = times[times > first[0]]
        return cls(start, times)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def window(self, cycle: int) -> tuple[Time, Time]:
        pair = self.edges[cycle : cycle + 2]
        start, end = pair.tolist() if pair.dtype.kind in "if" else pair
        return start, end

    def describe(self, cycle: int) -> str:
        end = self.window(cycle)[1]
        shown = pd.Timestamp(end) if self.edges.dtype.kind == "M" else end
        text = f"{shown:.10g}" if isinstance(shown, float) else str(shown)
        return f"cycle {cycle + 1} (time {text})"

    def cycles_of(self, times: np.ndarray) -> np.ndarray:
        """The cycle whose window holds each time: −1 up to the start, len(self) past the end."""
        return np.searchsorted(self._offsets + self._slack(times), self.offsets_of(times)) - 1

    def is_analysis_time(self, times: np.ndarray) -> np.ndarray:
        ends = np.clip(self.cycles_of(times) + 1, 1, len(self))
        near = np.abs(self._offsets[ends] - self.offsets_of(times)) <= self._slack(times)[ends]
        return near & self.has(times)

    def has(self, times: np.ndarray) -> np.ndarray:
        """Whether the run's calendar has each date."""
        if self.edges.dtype.kind == times.dtype.kind == "M" or "numbers" in (_kind(times), _kind(self.edges)):
            return np.ones(len(times), bool)
        return calendars.offsets_from(self.edges[0], times)[1]

    def _slack(self, times: np.ndarray) -> np.ndarray:
        if "f" not in (self.edges.dtype.kind, times.dtype.kind):
            return np.zeros(len(self.edges), np.int64)
        lengths = np.diff(self._offsets)
        return _EDGE_TOLERANCE * np.minimum(np.r_[lengths[0], lengths], np.r_[lengths, lengths[-1]])

    def offsets_of(self, times: np.ndarray) -> np.ndarray:
        """Numbers as they are; dates as microseconds since the start."""
        if len(times) == 0:
            return np.zeros(0, np.int64)
        if _kind(times) != _kind(self.edges):
            hint = "; time_format, or units for time, turns numbers into dates" * (_kind(times) == "numbers")
            raise InputError(
                f"the observation times are {_kind(times)}, but the run's are {_kind(self.edges)}{hint}"
            )
        if self.edges.dtype.kind == times.dtype.kind == "M":
            return calendars.microseconds(times) - calendars.microseconds(self.edges[:1])
        return times if _kind(times) == "numbers" else calendars.offsets_from(self.edges[0], times)[0]

    def encode(self, times: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
        """Numbers that hold `times` exactly, and the CF attributes that turn them back."""
        offsets, origin = self.offsets_of(times), self.edges[0]
        if self.edges.dtype.kind in "if":
            return offsets, {}
        unit = next(unit for unit, size in _UNITS.items() if not (offsets % size).any())
        since = (pd.Timestamp(origin) if self.edges.dtype.kind == "M" else origin).isoformat()
        calendar = _calendar(self.edges) or "proleptic_gregorian"
        return offsets // _UNITS[unit], {"units": f"{unit} since {since}", "calendar": calendar}
