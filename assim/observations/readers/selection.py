"""Which part of the files is read: the user's `region` and `period`, and a run's own."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.region import Region
from assim.observations.table import require_column, row_namer, source_of
from assim.state import calendars
from assim.state.clock import Clock, TimeLike, as_times

LARGE = 250_000  # rows of a table, or cells of a grid; up to so many are read whole
LeftOut: TypeAlias = Counter[str]  # by the keys of `_REASONS`
Period: TypeAlias = tuple[TimeLike | None, TimeLike | None]

_REASONS = {
    "region": "outside the region",
    "period": "outside the period",
    "cells": "grid cells (empty or not) outside the region or the period",
}


def left_out_attrs(left_out: Mapping[str, int]) -> dict[str, int]:
    return {f"left_out_{key}": int(left_out[key]) for key in _REASONS if left_out.get(key)}


def left_out_of(attrs: Mapping[Any, Any]) -> LeftOut:
    """From the attributes of a table or a result."""
    return +Counter({key: int(attrs.get(f"left_out_{key}", 0)) for key in _REASONS})


def describe_left_out(left_out: Mapping[str, int]) -> str:
    counts = (f"{left_out[key]} {words}" for key, words in _REASONS.items() if left_out.get(key))
    return f"left out while reading: {', '.join(counts)}"


def parse_period(given: object) -> Period:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"period must be [first, last], such as ['2020-01-01', '2020-02-01'], not {given!r}")
    first, last = (None if isinstance(end, str) and not end else end for end in given)
    return first, last


def _after(end: TimeLike, times: np.ndarray, source: str) -> np.ndarray:
    """Positive for the times that are later than `end`, and negative for the earlier ones."""
    own = as_times([end], "period", times[0].calendar if times.dtype.kind == "O" else None)
    if pd.isna(own).any() or (own.dtype.kind in "MO") != (times.dtype.kind in "MO"):
        kind = "dates" if times.dtype.kind in "MO" else "numbers"
        raise InputError(f"{source}: the times are {kind}, so period cannot end at {end!r}")
    return calendars.offsets_from(own[0], times)[0] if times.dtype.kind in "MO" else times - own[0]


@dataclass(frozen=True)
class Selection:
    region: Region | None = None
    period: Period | None = None
    domain: Region | None = None  # around a model's grid
    clock: Clock | None = None
    sample: bool = False  # of a large grid, one value will do, which tells its names and columns
    piece: int | None = None  # of a large grid's records, only this batch

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Selection":
        region, period = options.get("region"), options.get("period")
        return cls(
            None if region is None else Region.parse(region), None if period is None else parse_period(period)
        )

    @property
    def regions(self) -> list[Region]:
        return [region for region in (self.region, self.domain) if region]

    def untimely(self, times: np.ndarray, source: str) -> np.ndarray:
        outside = np.zeros(len(times), bool)
        first, last = self.period if self.period and len(times) else (None, None)
        if first is not None:
            outside |= _after(first, times, source) < 0
        if last is not None:
            outside |= _after(last, times, source) > 0
        if first is not None and last is not None:
            calendar = times[0].calendar if times.dtype.kind == "O" else None
            if _after(first, as_times([last], "period", calendar), source)[0] < 0:
                raise InputError(f"period must be [first, last], but {last!r} is before {first!r}")
        if self.clock is not None:
            cycles = self.clock.cycles_of(times)
            outside |= (cycles < 0) | (cycles >= len(self.clock))
        return outside

    def rows(self, table: pd.DataFrame, left_out: LeftOut) -> np.ndarray:
        """Which of a standardised table's stay. The others are counted in `left_out`."""
        late, outside = np.zeros((2, len(table)), bool)
        if len(table) and (self.period or self.clock):
            require_column(table, "time", ", by which period selects" * bool(self.period))
            late = self.untimely(table["time"].to_numpy(), source_of(table))
        for region in self.regions if len(table) else ():
            outside |= region.rows_outside(table, row_namer(table), strict=region is self.region)
        left_out += Counter(period=int(late.sum()), region=int((outside & ~late).sum()))
        return ~late & ~outside
