"""Fixed-lag and fixed-interval smoothing, from the particles' ancestors.

Each step stores its states once, as "state s", and a "link s" from each particle to its parent. No
history is copied, and a migrant's link points to its old island. A fixed lag L would cost L look-ups a
step; instead, every L steps the links are composed backward from that step, and a "front" map leads
from the present to it. That is four look-ups a step for any lag.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from assim.methods.particle.cloud import Cloud
from assim.methods.particle.estimates import Source, Summary, describe
from assim.methods.particle.team import Team
from assim.methods.particle.transport import fetch


class Smoothed(NamedTuple):
    step: int
    lag: int
    summary: Summary
    distinct: int  # particles behind the estimate


class Ancestry:
    """lag: None keeps every step. window: states this recent may still be moved, so the particles
    carry them, and they are stored only as they leave."""

    def __init__(
        self, team: Team, lag: int | None, window: int, dimension: int, reported: int, levels: Sequence[float]
    ) -> None:
        self._team, self._lag, self._window, self._levels = team, lag, window, levels
        self._dimension, self._reported = dimension, reported
        self._depth = None if lag is None else lag - window
        self.maps: set[str] = set()  # those that are held; one that is absent leads each particle to itself

    def record(self, t: int, reordered: bool) -> Smoothed | None:
        """Take in step t, and give the estimate that it completes."""
        entry, depth = t - self._window, self._depth
        if self._lag is not None and self._lag <= self._window:
            return self._carried(t, self._lag) if t > self._lag else None
        if entry < 1:
            return None
        self._team.later(_store, entry, self._rows(self._window), reordered)
        if reordered:
            self.maps.add(f"link {entry}")
        if depth is None:
            return None
        if entry % depth:
            self._compose("front", "front", f"link {entry}")
        else:
            self._drop("front")
            for earlier in range(entry - 1, max(entry - depth, 1), -1):
                self._compose(f"link {earlier}", f"link {earlier}", f"link {earlier + 1}")
        if entry <= depth:
            return None
        self._compose("index", f"link {entry - depth + 1}", "front")
        found = self._stored(t, entry - depth)
        self._drop(f"state {entry - depth}", f"link {entry - depth + 1}", "index")
        return found

    def unfinished(self, t: int) -> Iterator[Smoothed]:
        """The estimates that later observations would still change, newest first. The run can go on."""
        count = t if self._lag is None else min(t, self._lag)
        for lag in range(min(count, self._window)):
            yield self._carried(t, lag)
        newest = t - self._window
        composed = 0 if self._depth is None or self._depth < 1 else newest // self._depth * self._depth
        for entry in range(newest, t - count, -1):
            if entry < newest:
                self._compose("index", f"link {entry + 1}", "index" if entry >= composed else "front")
            yield self._stored(t, entry)
        self._drop("index")

    def _rows(self, lag: int) -> slice:
        return slice(lag * self._dimension, lag * self._dimension + self._reported)

    def _compose(self, target: str, source: str, index: str) -> None:
        held = [name for name in (source, index) if name in self.maps]
        if len(held) == 2:
            fetch(self._team, target, source, index)
        elif held:
            self._team.later(_alias, target, held[0])
        else:
            return self._drop(target)
        self.maps.add(target)
        return None

    def _drop(self, *names: str) -> None:
        self.maps -= set(names)
        self._team.later(_forget, names)

    def _carried(self, t: int, lag: int) -> Smoothed:
        rows = self._rows(lag)
        return Smoothed(t - lag, lag, describe(self._team, rows, self._levels), self._distinct_values(rows))

    def _stored(self, t: int, entry: int) -> Smoothed:
        source, distinct = f"state {entry}", self._team.partition.particles
        if "index" in self.maps:
            source, distinct = "values", fetch(self._team, "values", source, "index", count=True)
        summary = describe(self._team, source, self._levels)
        distinct = self._distinct_values(source) if self._window else distinct
        self._drop("values")
        return Smoothed(entry, t - entry, summary, distinct)

    def _distinct_values(self, source: Source) -> int:
        """A move makes a new particle without a new ancestor, so these are told apart by value."""
        return len(np.unique(np.concatenate(self._team.call(_unique, source))))


def _store(cloud: Cloud, entry: int, rows: slice, reordered: bool) -> None:
    cloud.history[f"state {entry}"] = cloud.x[rows].copy()
    if reordered:
        cloud.history[f"link {entry}"] = cloud.x[-1:].astype(np.int32)


def _alias(cloud: Cloud, target: str, source: str) -> None:
    cloud.history[target] = cloud.history[source]


def _forget(cloud: Cloud, names: Sequence[str]) -> None:
    for name in names:
        cloud.history.pop(name, None)


def _unique(cloud: Cloud, source: Source) -> np.ndarray:
    values = cloud.history[source] if isinstance(source, str) else cloud.x[source]
    return np.unique(np.bitwise_xor.reduce(values.view(np.uint64), axis=0))
