"""The rows of an operator that are no fixed weights: a formula, on levels that are each member's own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from assim.kernels.levels import MASKED, find_ranges, sample_columns
from assim.state.layout import Fields
from assim.state.profiles import Change, FlatFields, Profiles, Read, together


def runs(first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """first[0], first[0] + 1, ... for lengths[0] steps, then the same from first[1], and so on."""
    return np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def entries_of(own: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where these rows are among the ascending `own`, and for each such place, which of the rows it is."""
    first = np.searchsorted(own, rows)
    lengths = np.searchsorted(own, rows, "right") - first
    return runs(first, lengths), np.repeat(np.arange(len(rows)), lengths)


def _filled(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return np.require(
        values if values.shape == shape else np.broadcast_to(values, shape), np.float64, ["C", "W"]
    )


@dataclass(frozen=True, eq=False)
class Sampled:
    rows: np.ndarray  # ascending
    field: Profiles
    levels: Profiles
    ends: tuple[Profiles, ...]
    width: int  # how many columns those are on
    starts: np.ndarray  # each row's columns and their weights, as compressed sparse rows
    columns: np.ndarray
    weights: np.ndarray
    spans: np.ndarray  # (rows, 2): its level twice, or the two ends of its layer
    guesses: np.ndarray  # near which level that lies
    flags: int
    tolerance: float
    tells_masked: bool = False  # gives 1 where a member is masked and else 0, in the place of its value

    def sample(self, fields: FlatFields) -> tuple[np.ndarray, np.ndarray]:
        """One member's values, and for those that are NaN, why."""
        levels, *ends = together((self.levels, *self.ends), fields)
        levels = _filled(levels, (len(levels), levels.shape[1]))
        index, ranges = np.empty((self.width, 2), np.intp), np.empty((self.width, 2))
        limits = np.hstack([np.empty((self.width, 0)), *(_filled(end, (self.width, 1)) for end in ends)])
        find_ranges(levels, limits, self.flags, index, ranges)
        result, faults = np.empty(len(self.rows)), np.empty(len(self.rows), np.int8)
        stencils = self.starts, self.columns, self.weights, self.guesses, self._order
        sample_columns(
            (levels, *self._values(fields, levels.shape[1]), index),
            ranges,
            stencils,
            self.spans,
            self.flags,
            self.tolerance,
            result,
            faults,
        )
        return result, faults

    @cached_property
    def _order(self) -> np.ndarray:
        """Level by level and column by column, as a member lies in memory."""
        return np.lexsort((self.columns[self.starts[:-1]], self.guesses))

    def _values(self, fields: FlatFields, levels: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Flat, with the start of each column and the stride. Few are needed, so a variable is not copied."""
        if (
            isinstance(field := self.field, Read)
            and field.first.shape == (self.width, 1)
            and len(field.steps) == levels
        ):
            return fields[field.name], field.first[:, 0], int(field.steps[1]) if levels > 1 else 1
        return _filled(field(fields), (self.width, levels)).reshape(-1), np.arange(self.width) * levels, 1

    def fill(self, fields: Fields, result: np.ndarray) -> None:
        names = {read.name for read in self.reads()}
        for member, own in enumerate(result):
            values, faults = self.sample({name: fields[name][member].reshape(-1) for name in names})
            own[self.rows] = faults == MASKED if self.tells_masked else values

    def take(self, rows: np.ndarray) -> "Sampled":
        kept, new_rows = entries_of(self.rows, rows)
        lengths = self.starts[kept + 1] - self.starts[kept]
        entries = runs(self.starts[kept], lengths)
        needed, columns = np.unique(self.columns[entries], return_inverse=True)
        return replace(
            self,
            rows=new_rows,
            field=self.field.take(needed),
            levels=self.levels.take(needed),
            ends=tuple(end.take(needed) for end in self.ends),
            width=len(needed),
            starts=np.r_[0, np.cumsum(lengths)],
            columns=columns,
            weights=self.weights[entries],
            spans=self.spans[kept],
            guesses=self.guesses[kept],
        )

    def reads(self) -> Iterator[Read]:
        return (read for own in (self.field, self.levels, *self.ends) for read in own.reads())

    def mapped(self, change: Change) -> "Sampled":
        ends = tuple(end.mapped(change) for end in self.ends)
        return replace(self, field=self.field.mapped(change), levels=self.levels.mapped(change), ends=ends)
