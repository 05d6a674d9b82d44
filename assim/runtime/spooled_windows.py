"""The windows of a `LargeTable`, which are sorted and located through a scratch file and wait in it."""

import itertools
import pickle
import re
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import numpy as np
import pandas as pd

from assim.memory import release_freed_memory
from assim.observations.located import Located, Status
from assim.observations.operators.observation_operator import UserFunction
from assim.observations.readers.large_table import LargeTable
from assim.observations.readers.sources import join_tables
from assim.observations.treatments import digest_treatments
from assim.observations.windows import TableWindows
from assim.runtime import parked_windows
from assim.runtime.observation_digests import digest_windows
from assim.runtime.parked_windows import Parcel
from assim.state.clock import Clock
from assim.state.geometry import Geometry
from assim.state.layout import Layout

_Rows = tuple[pd.DataFrame, np.ndarray]  # some of the table, and the rows' numbers


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk has been reported already
        file.close()


class _Scratch:
    """Objects in a file that has no name, and so goes with the process however that ends.

    The user's `functions` stay in memory, since they need not pickle.
    """

    def __init__(self, near: Path, functions: list[Callable]) -> None:
        self._folder = next(folder for folder in (near, *near.absolute().parents) if folder.is_dir())
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self._functions = {id(function): function for function in functions}
        self.close = weakref.finalize(self, _close, self._file)

    def put(self, value: object) -> int:
        functions = self._functions

        class Sparing(cloudpickle.Pickler):
            def persistent_id(self, found: object) -> tuple[int, bool] | None:
                own = found.function if isinstance(found, UserFunction) else found
                return (id(own), own is not found) if id(own) in functions else None

        try:
            place = self._file.seek(0, 2)
            (Sparing if functions else cloudpickle.Pickler)(self._file).dump(value)
            self._file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the observations' scratch file in {self._folder}: {error.strerror}",
            ) from error
        return place

    def get(self, place: int) -> Any:
        functions = self._functions

        class Restoring(pickle.Unpickler):
            def persistent_load(self, key: tuple[int, bool]) -> object:
                return UserFunction(functions[key[0]]) if key[1] else functions[key[0]]

        self._file.seek(place)
        return Restoring(self._file).load()


def _batches(parts: Iterator[_Rows]) -> Iterator[_Rows]:
    """Small files are joined, or one that spans the run would be cut into a few rows for each parcel."""
    waiting: list[_Rows] = []
    count = 0
    for part in itertools.chain(parts, [None]):
        if part is not None:
            waiting.append(part)
            count += len(part[1])
        if waiting and (part is None or count >= parked_windows.PARCEL):
            tables, numbers = zip(*waiting, strict=True)
            yield tables[0] if len(tables) == 1 else join_tables(list(tables)), np.concatenate(numbers)
            waiting, count = [], 0


@contextmanager
def _warning_once(said: set[str], clock: Clock, first: int, stop: int) -> Iterator[None]:
    """Every parcel would repeat a warning, with other numbers in it."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for one in caught:
        text = str(one.message)
        if (kind := re.sub(r"^.*\(counting from 0\)| \(as do .*? more\)|[\d,]+", "", text)) not in said:
            said.add(kind)
            if stop - first < len(clock):
                text += f" (this is of cycles {first + 1} to {stop}, and is not said again of later ones)"
            warnings.warn_explicit(text, one.category, one.filename, one.lineno)


class SpooledWindows:
    """All are located before the first forecast, so that a fault in the last file stops the run at once."""

    sample: Located
    time_attrs: dict[str, str]

    def __init__(
        self,
        table: LargeTable,
        layout: Layout,
        geometry: Geometry | None,
        clock: Clock,
        timed: bool,
        near: Path,
    ) -> None:
        """The scratch files are in the folder `near`, or the nearest above it that exists."""
        self.counts, self.most = np.zeros(len(Status), np.int64), 0
        self.digests, self.treatments = np.zeros((2, len(clock)), np.uint64)
        self._scratch, self._places = _Scratch(near, table.functions), list[int]()
        self._present: tuple[int, Parcel] | None = None
        unlocated, said = _Scratch(near, table.functions), set[str]()
        fragments = self._sort(table, layout, clock, unlocated)
        for (first, stop), places in zip(
            itertools.pairwise([*self._firsts, len(clock)]), fragments, strict=True
        ):
            rows, numbers = table.with_examples([unlocated.get(place) for place in places])
            with _warning_once(said, clock, first, stop):
                windows = TableWindows(rows, layout, geometry, clock)
            found, starts = self._without_examples(windows, numbers, first, stop)
            self.treatments[first:stop] = digest_treatments(rows, found, starts, timed)
            self._keep(found.with_labels(row=numbers[found.labels["row"]]), starts, first, stop)
            del rows, windows, found  # so that two are never held
        unlocated.close()
        release_freed_memory()

    def _sort(self, table: LargeTable, layout: Layout, clock: Clock, scratch: _Scratch) -> list[list[int]]:
        """Group the cycles into parcels. Gives the places of each one's rows, in the order of the files."""
        sizes, batches = np.zeros(len(clock), np.int64), []
        for rows, numbers in _batches(table.read(layout, clock)):
            cycles = clock.cycles_of(rows["time"].to_numpy())
            np.add.at(sizes, cycles, 1)
            batches.append((scratch.put((rows, numbers)), cycles.min(), cycles.max()))
        self._firsts = np.r_[
            0, 1 + np.flatnonzero(np.diff((sizes.cumsum() - sizes) // parked_windows.PARCEL))
        ]
        fragments: list[list[int]] = [[] for _ in self._firsts]
        for place, *ends in batches:
            low, high = np.searchsorted(self._firsts, ends, "right") - 1
            if low == high:
                fragments[low].append(place)
                continue
            rows, numbers = scratch.get(place)
            parcels = np.searchsorted(self._firsts, clock.cycles_of(rows["time"].to_numpy()), "right") - 1
            order = np.argsort(parcels, kind="stable")
            for own in np.split(order, 1 + np.flatnonzero(np.diff(parcels[order]))):
                fragments[parcels[own[0]]].append(scratch.put((rows.take(own), numbers[own])))
        return fragments

    def _without_examples(self, windows: TableWindows, numbers: np.ndarray, first: int, stop: int) -> Parcel:
        if not self._places:
            self.sample, self.time_attrs = windows.sample, windows.time_attrs
        found = windows[0 : len(numbers)]
        real = numbers[found.labels["row"]] >= 0
        found, starts = found.take(real), np.r_[0, real.cumsum()][windows.starts[first : stop + 1]]
        found.labels = {
            name: found.labels[name] if name in found.labels else np.full(len(found), np.nan)
            for name in self.sample.labels
        }
        return found, starts

    def _keep(self, found: Located, starts: np.ndarray, first: int, stop: int) -> None:
        self.digests[first:stop] = digest_windows(found, starts)
        self.counts += np.bincount(found.expected_status, minlength=len(Status))
        self.most = max(self.most, int(np.diff(starts).max()))
        self._places.append(self._scratch.put((found, starts)))

    def window(self, cycle: int) -> Located:
        number = int(np.searchsorted(self._firsts, cycle, "right")) - 1
        if self._present is None or self._present[0] != number:
            self._present = None  # so that two are never held
            self._present = number, self._scratch.get(self._places[number])
        (rows, starts), place = self._present[1], cycle - self._firsts[number]
        return rows if len(starts) == 2 else rows[starts[place] : starts[place + 1]]
