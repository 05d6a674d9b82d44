"""Time, as numbers, datetime64 or cftime dates: the analysis times, their windows and their CF encoding."""

import datetime
from typing import Any

import cftime
import numpy as np
import pandas as pd

from assim.errors import InputError

# A sum of steps such as 0.1 + 0.2 must not push an observation into the next window.
_EDGE_TOLERANCE = 1e-6  # of a window
_UNITS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}


def as_times(values: Any, name: str) -> np.ndarray:
    """A 1-D array of int64, float64, datetime64[ns] in UTC, or cftime dates."""
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}")
    if array.dtype.kind == "O" and all(isinstance(value, cftime.datetime) for value in array):
        return array
    if array.dtype.kind == "O" and all(isinstance(value, int | float) for value in array):
        array = np.array(array.tolist())
    if array.dtype.kind in "iuf":
        return array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
    try:
        dates = pd.to_datetime(array, utc=True, format=None if array.dtype.kind == "M" else "ISO8601")
        return dates.tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, TypeError) as error:
        reason = str(error).split(". ")[0].splitlines()[0]
        raise InputError(f"{name} must hold numbers or dates such as 2020-01-31T06:00 ({reason})") from None


def _kind(times: np.ndarray) -> str:
    if times.dtype.kind == "O":
        return f"dates of the {times[0].calendar} calendar"
    return "dates" if times.dtype.kind == "M" else "numbers"


class Clock:
    """Cycle k, counted from 0, has the window (edge k, edge k + 1]; edge 0 is the start."""

    def __init__(self, start: Any, times: Any) -> None:
        times = as_times(times, "times")
        if len(times) == 0:
            raise InputError("there are no analysis times: give times, or observations later than start")
        if start is None and _kind(times) != "numbers":
            raise InputError(
                f"the times are dates from {times[0]}, so start must be given: the initial state's date"
            )
        first = as_times(0 if start is None else start, "start")
        if len(first) != 1:
            raise InputError(f"start must be a single time, not {start!r}")
        if _kind(first) != _kind(times):
            raise InputError(
                f"start is one of the {_kind(first)} ({start!r}), but the times are {_kind(times)}"
            )
        self.edges = np.concatenate([first, times])
        if (
            absent := pd.isna(self.edges) | (np.isinf(self.edges) if times.dtype.kind == "f" else False)
        ).any():
            raise InputError(f"start and times must be finite, but hold {self.edges[absent][0]}")
        self._offsets = self._offsets_of(self.edges)
        if (backward := np.diff(self._offsets) <= 0).any():
            k = int(backward.argmax())
            raise InputError(
                f"times must increase from start, but {self.edges[k + 1]} follows {self.edges[k]}"
            )

    @classmethod
    def at_observations(cls, start: Any, observed: np.ndarray) -> "Clock":
        """Analyse at each distinct observation time after the start."""
        times = np.unique(observed[~pd.isna(observed)])
        first = as_times(0 if start is None else start, "start")
        if len(times) and _kind(first) == _kind(times):
            times = times[times > first[0]]
        return cls(start, times)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def window(self, cycle: int) -> tuple[Any, Any]:
        start, end = self.edges[cycle : cycle + 2]
        return (start.item(), end.item()) if self.edges.dtype.kind in "if" else (start, end)

    def describe(self, cycle: int) -> str:
        end = self.window(cycle)[1]
        text = (
            f"{end:.10g}"
            if isinstance(end, float)
            else str(pd.Timestamp(end) if self.edges.dtype.kind == "M" else end)
        )
        return f"cycle {cycle + 1} (time {text})"

    def cycles_of(self, times: np.ndarray) -> np.ndarray:
        """The cycle whose window holds each time: −1 up to the start, len(self) past the end."""
        return np.searchsorted(self._offsets + self._slack(), self._offsets_of(times)) - 1

    def is_analysis_time(self, times: np.ndarray) -> np.ndarray:
        ends = np.clip(self.cycles_of(times) + 1, 1, len(self))
        return np.abs(self._offsets[ends] - self._offsets_of(times)) <= self._slack()[ends]

    def _slack(self) -> np.ndarray:
        if self.edges.dtype.kind != "f":
            return np.zeros(len(self.edges), np.int64)
        lengths = np.diff(self._offsets)
        return _EDGE_TOLERANCE * np.minimum(np.r_[lengths[0], lengths], np.r_[lengths, lengths[-1]])

    def _offsets_of(self, times: np.ndarray) -> np.ndarray:
        """Numbers as they are; dates as nanoseconds, or for cftime microseconds, since the start."""
        if len(times) == 0:
            return np.zeros(0, np.int64)
        if _kind(times) != _kind(self.edges):
            raise InputError(
                f"the observation times are {_kind(times)}, but the run's are {_kind(self.edges)}"
            )
        if times.dtype.kind == "O":
            codes, distinct = pd.factorize(times)
            microsecond = datetime.timedelta(microseconds=1)
            return np.array([(time - self.edges[0]) // microsecond for time in distinct], np.int64)[codes]
        return (times - self.edges[0]).astype(np.int64) if times.dtype.kind == "M" else times

    def encode(self, times: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
        """Numbers that hold `times` exactly, and the CF attributes that turn them back."""
        offsets, origin = self._offsets_of(times), self.edges[0]
        if self.edges.dtype.kind in "if":
            return offsets, {}
        tick = 1 if self.edges.dtype.kind == "M" else 1000
        unit = next(unit for unit, size in _UNITS.items() if not (offsets % (size // tick)).any())
        calendar = "proleptic_gregorian" if tick == 1 else origin.calendar
        since = (pd.Timestamp(origin) if tick == 1 else origin).isoformat()
        return offsets // (_UNITS[unit] // tick), {"units": f"{unit} since {since}", "calendar": calendar}
