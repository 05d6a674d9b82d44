"""A table with many values for each observation, such as its equivalents, which no one process holds."""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from assim.ensemble.patches import Patch
from assim.parallel.interface import Backend, Station, T
from assim.state.boxes import Cut, indices_of, places_in, shape_of
from assim.state.tiles import even_slices

RowJob: TypeAlias = tuple[int, Cut, Callable[[Station, np.ndarray], T]]  # a station, its rows, and its work
BLOCK = 8192  # observations; sums and random draws go by blocks, so this is part of a result's identity


def blocks(count: int) -> list[slice]:
    return [slice(first, min(first + BLOCK, count)) for first in range(0, max(count, 1), BLOCK)]


@dataclass
class RowTable:
    """An array (width, count) that stations keep under `key`, each as a list of patches."""

    backend: Backend
    key: str
    width: int
    count: int
    spans: Sequence[tuple[int, slice]]  # which station has a patch of which rows

    @classmethod
    def by_station(cls, backend: Backend, key: str, width: int, count: int) -> Self:
        """For a table of which each station will keep all values of an equal run of the rows."""
        return cls(backend, key, width, count, list(enumerate(even_slices(count, backend.stations))))

    def run(self, jobs: Sequence[RowJob[T]]) -> list[T]:
        """Bring each job's rows to its station, which calls work(station, values (width, rows))."""
        if (here := self.backend.here) is not None:
            values = here.kept[self.key][0].values
            return [work(here, _take(values, rows)) for _, rows, work in jobs]
        hands: list[dict[int, RowJob[T]]] = [{} for _ in range(self.backend.stations)]
        for number, job in enumerate(jobs):
            hands[job[0]][number] = job
        self.backend.step(_ask, self.spans, own=hands)
        self.backend.step(_answer, self.key)
        results = ChainMap(*self.backend.step(_work, self.width))
        return [results[number] for number in range(len(jobs))]

    def by_block(self, jobs: Sequence[tuple[Cut, Callable[[Station, np.ndarray], T]]]) -> list[T]:
        """`run`, on whichever stations are next."""
        stations = [0] * len(jobs) if self.backend.stations == 1 else self.backend.deal(len(jobs)).tolist()
        return self.run([(station, *job) for station, job in zip(stations, jobs, strict=True)])

    def describe(self, work: Callable[[Station, np.ndarray], np.ndarray]) -> np.ndarray:
        """The work's results on each block of rows, joined along their last axis."""
        if (here := self.backend.here) is not None and self.count <= BLOCK:
            return work(here, here.kept[self.key][0].values)
        return joined(self.by_block([(rows, work) for rows in blocks(self.count)]))

    def gather(self) -> np.ndarray:
        """For a table of small width."""
        return self.describe(_as_they_are)

    def kept_as(self, key: str) -> "RowTable":
        """Under a key of its own, so that the next such table does not replace it."""
        self.backend.step(_rename, self.key, key)
        return replace(self, key=key)

    def clear(self) -> None:
        """Make a table `by_station`, of NaN."""
        self.backend.step(_blank, self.key, self.width, own=[rows for _, rows in self.spans])

    def put(self, rows: np.ndarray, source: "RowTable", shares: np.ndarray | None, begun: np.ndarray) -> None:
        """In a table `by_station`: these ascending rows become those of `source`. With `shares`, they become
        that share of those, which is added to the rows that have `begun`."""
        jobs: list[RowJob[None]] = []
        for station, span in self.spans:
            own = slice(*np.searchsorted(rows, (span.start, span.stop)).tolist())
            parts = None if shares is None else (shares[own], begun[own])
            jobs.append((station, own, partial(_put, self.key, rows[own] - span.start, parts)))
        source.run(jobs)

    def copy_members(self, donors: Mapping[int, int]) -> None:
        """In a table `by_station`."""
        self.backend.step(_copy_members, self.key, donors)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _take(values: np.ndarray, rows: Cut) -> np.ndarray:
    """In the memory order that the values have."""
    return (
        values.take(rows, 1)
        if isinstance(rows, np.ndarray) and values.flags.c_contiguous
        else values[:, rows]
    )


def _as_they_are(station: Station, values: np.ndarray) -> np.ndarray:
    return values


def _rename(station: Station, _: None, old: str, new: str) -> tuple[None, dict]:
    station.kept[new] = station.kept.pop(old)
    return None, {}


def _blank(station: Station, rows: slice, key: str, width: int) -> tuple[None, dict]:
    selection = slice(0, width), rows
    station.kept[key] = [Patch(selection, np.full(shape_of(selection), np.nan))]
    return None, {}


def _put(
    key: str,
    places: np.ndarray,
    parts: tuple[np.ndarray, np.ndarray] | None,
    station: Station,
    values: np.ndarray,
) -> None:
    table = station.kept[key][0].values
    table[:, places] = (
        values if parts is None else parts[0] * values + np.where(parts[1], table[:, places], 0.0)
    )


def _copy_members(station: Station, _: None, key: str, donors: Mapping[int, int]) -> tuple[None, dict]:
    values = station.kept[key][0].values
    values[list(donors)] = values[list(donors.values())]
    return None, {}


def _ask(station: Station, jobs: dict[int, RowJob], spans: Sequence[tuple[int, slice]]) -> tuple[None, dict]:
    mail, found = defaultdict(list), {}
    for number, (_, rows, _) in jobs.items():
        for to, span in spans:
            if (
                number,
                span.start,
                span.stop,
            ) not in found:  # the holders of whole members all have every row
                places = places_in(span, indices_of(rows))
                found[number, span.start, span.stop] = (
                    np.flatnonzero(places >= 0),
                    places[places >= 0].astype(np.int32),
                )
            if len(own := found[number, span.start, span.stop][1]):
                mail[to].append((number, own))
    station.kept["row jobs"] = jobs, found
    return None, dict(mail)


def _answer(station: Station, _: None, key: str) -> tuple[None, dict]:
    return None, {
        to: [
            (number, own, _take(values, rows)) for number, rows in asked for own, values in station.kept[key]
        ]
        for to, asked in station.inbox.items()
    }


def _work(station: Station, _: None, width: int) -> tuple[dict, dict]:
    jobs, found = station.kept.pop("row jobs")
    tables = {number: np.empty((width, *shape_of((rows,)))) for number, (_, rows, _) in jobs.items()}
    while station.inbox:
        for number, (members, span), values in station.inbox.popitem()[1]:
            tables[number][members, found[number, span.start, span.stop][0]] = values
    return {number: work(station, tables.pop(number)) for number, (_, _, work) in jobs.items()}, {}
