"""Which file of an archive holds which times. Values are read only when a prior is asked for."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, suggest
from assim.models.contracts.archive import Archive
from assim.state.clock import as_times
from assim.state.conventions.describing import describe
from assim.state.conventions.plugin import PLAIN, Choice as Family, find_conventions
from assim.state.meanings import with_coordinates
from assim.state.records import record_times
from assim.state.references import drop_unless_named
from assim.store.files import Spread
from assim.store.input.assembly import grid_names, open_member
from assim.store.input.member_files import member_files
from assim.store.input.numbering import warn_of_gaps
from assim.store.input.priors import open_grid
from assim.store.input.stacking import Part, anchored, stack
from assim.store.input.urls import Location


class Entry(NamedTuple):
    """One time of one file."""

    source: int
    position: int | None  # along its time dimension, if it has one
    members: int


Source = xr.Dataset | list[Location]  # the files of one member at some times, or one file of several
Choice = tuple[Entry, np.ndarray | None]  # and which of its members, if not all


def describe_time(time: object) -> str:
    if isinstance(time, float):
        return f"{time:.10g}"
    return str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time).removesuffix(" 00:00:00")


def _kind(times: np.ndarray) -> str:
    if times.dtype.kind == "O":
        return f"dates of the {times[0].calendar} calendar"
    return "dates" if times.dtype.kind == "M" else "numbers"


def like(values: Any, times: np.ndarray, name: str) -> np.ndarray:
    """`values` as times of the same kind and calendar as `times`."""
    has_own = any(isinstance(one, cftime.datetime) for one in np.atleast_1d(values))
    found = as_times(values, name, times[0].calendar if times.dtype.kind == "O" and not has_own else None)
    if len(found) and _kind(found) != _kind(times):
        raise InputError(f"{name} has {_kind(found)}, but the archive's times are {_kind(times)}")
    return found


class Catalogue:
    spread: Spread | None = None  # who opens and compares the files, if not this process

    def __init__(self, archive: Archive) -> None:
        self.archive, given = archive, archive.path
        groups = [] if isinstance(given, xr.Dataset) else member_files(given)
        self._sources: list[Source] = [own for files in groups for own in _by_times(files, archive)]
        self._sources += [given] if isinstance(given, xr.Dataset) else []
        by_time: dict[Any, list[Entry]] = defaultdict(list)
        self._timeless: list[Entry] = []
        sample = None
        for source in range(len(self._sources)):
            with _open(self._sources[source], archive) as dataset:
                if not source:
                    self._describe(dataset)
                members, times = dataset.sizes.get(archive.member_dim, 1), self._times_in(dataset, source)
                scalar = times is None or dataset[archive.time_dim].ndim == 0
            if times is None:
                self._timeless.append(Entry(source, None, members))
                continue
            sample = times if sample is None or not len(sample) else sample
            like(times, sample, self._label(source))
            for position in self._wanted(times):
                by_time[times[position]].append(Entry(source, None if scalar else position, members))
        if not by_time and not self._timeless:
            raise InputError(f"{self.name} has no time from first = {archive.first} to last = {archive.last}")
        self.times = np.array(sorted(by_time))
        self._entries = [by_time[time] for time in self.times]
        # Files of one time are members. Those of different times may be numbered in any way.
        ensembles = {tuple(entry.source for entry in own) for own in (self._timeless, *self._entries)}
        warn_of_gaps([self._label(source) for source in max(sorted(ensembles), key=len)])

    def _describe(self, dataset: xr.Dataset) -> None:
        """Learn the conventions, and what they need of the variables that never change."""
        archive = self.archive
        dims = (
            archive.member_dim,
            *(dataset[archive.time_dim].dims if archive.time_dim in dataset.variables else ()),
        )
        with open_grid(archive.grid, archive.conventions) as grid:
            one = dataset.isel({dim: 0 for dim in dims if dataset.sizes.get(dim)})
            model = describe(one, grid, archive.conventions, archive.coordinates)
        self.conventions, self._needed = archive.conventions or model.family or PLAIN, model.used

    @property
    def name(self) -> str:
        return "the archive" if isinstance(self.archive.path, xr.Dataset) else f"archive {self.archive.path}"

    def _label(self, source: int) -> str:
        found = self._sources[source]
        return "the archive" if isinstance(found, xr.Dataset) else str(found[0])

    def _times_in(self, dataset: xr.Dataset, source: int) -> np.ndarray | None:
        archive, label, name = self.archive, self._label(source), self.archive.time_dim
        if name not in dataset.variables:
            if name in dataset.dims:
                raise InputError(f"{label} has a dimension {name!r}, but no times along it")
            if archive.static and archive.first is None and archive.last is None:
                return None
            hint = suggest(name, dataset.coords)
            raise InputError(f"{label} has no coordinate {name!r}; set time_dim ({hint}), or static")
        if " since " in str(dataset[name].attrs.get("units")) and dataset[name].dtype.kind in "iuf":
            raise InputError(
                f"the times of {label} are not decoded as dates: {dataset[name].attrs['units']!r}"
            )
        if dataset[name].dims == (archive.member_dim,) and archive.static:
            return None
        times = as_times(dataset[name].values, f"{name!r} of {label}")
        if pd.isna(times).any() or len(set(times)) < len(times):
            raise InputError(f"{label} has a missing or repeated time in {name!r}")
        return times

    def _wanted(self, times: np.ndarray) -> list[int]:
        wanted = np.ones(len(times), bool)
        if self.archive.first is not None and len(times):
            wanted &= times >= like(self.archive.first, times, "first")[0]
        if self.archive.last is not None and len(times):
            wanted &= times <= like(self.archive.last, times, "last")[0]
        return wanted.nonzero()[0].tolist()

    def position_of(self, time: Any) -> int:
        """Numbers match up to the rounding of a sum of steps."""
        wanted = like([time], self.times, "times")[0]
        nearest = int(np.argmin(np.abs(self.times - wanted)))
        if self.times.dtype.kind in "if":
            gap = np.diff(self.times).min() if len(self.times) > 1 else 1.0
            found = abs(self.times[nearest] - wanted) <= 1e-4 * gap
        else:
            found = self.times[nearest] == wanted
        if not found:
            raise InputError(
                f"{self.name} has no time {describe_time(wanted)}; "
                f"the nearest is {describe_time(self.times[nearest])}"
            )
        return nearest

    def members_at(self, positions: list[int]) -> int:
        """The ensemble size, which must be the same at these times."""
        counts = {position: sum(entry.members for entry in self._entries[position]) for position in positions}
        fewest, most = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
        if counts[fewest] != counts[most]:
            few, many = ({entry.source for entry in self._entries[at]} for at in (fewest, most))
            example = f", such as those of {self._label(min(many - few))}" if few < many else ""
            raise InputError(
                f"{self.name} has {counts[most]} members at {describe_time(self.times[most])}{example}, "
                f"but {counts[fewest]} at {describe_time(self.times[fewest])}"
            )
        return counts[most]

    def _all(self) -> list[Entry]:
        entries = [*self._timeless, *(entry for own in self._entries for entry in own)]
        return sorted(entries, key=lambda entry: (entry.source, entry.position or 0))

    @property
    def states(self) -> int:
        return sum(entry.members for entry in self._all())

    def prior_at(self, position: int) -> AbstractContextManager[xr.Dataset]:
        return self._stacked([(entry, None) for entry in self._entries[position]])

    def sample(self, chosen: np.ndarray) -> AbstractContextManager[xr.Dataset]:
        """The ensemble of these of all the `states`, which must be in ascending order."""
        entries = self._all()
        edges = np.cumsum([0, *(entry.members for entry in entries)])
        own = np.split(chosen, np.searchsorted(chosen, edges[1:-1]))
        return self._stacked(
            [(entry, at - first) for entry, at, first in zip(entries, own, edges, strict=False) if len(at)]
        )

    def _stacked(self, choices: list[Choice]) -> AbstractContextManager[xr.Dataset]:
        openers = []
        for source, own in groupby(choices, lambda choice: choice[0].source):
            found = self._sources[source]
            found = found if isinstance(found, xr.Dataset) else list(map(anchored, found))
            settings = replace(self.archive, path=found, grid=None)  # without all the files, to travel light
            openers.append(
                partial(_chosen_states, found, self._label(source), settings, self._needed, list(own))
            )
        return stack(openers, self.archive.member_dim, self.spread)


def _with_times(dataset: xr.Dataset, conventions: Family) -> xr.Dataset:
    """Under the name `time`, whatever a known model calls its records and however it writes their dates."""
    name, family = find_conventions(conventions, [dataset])
    stated = family.times(dataset)
    if (stated is None and (not name or "time" in dataset.variables)) or (
        times := record_times(dataset, stated)
    ) is None:
        return dataset
    return dataset.drop_vars("time", errors="ignore").assign_coords(time=times)


@contextmanager
def _open(source: Source, archive: Archive) -> Iterator[xr.Dataset]:
    with ExitStack() as stack:
        dataset = (
            source
            if isinstance(source, xr.Dataset)
            else stack.enter_context(open_member(source, archive.conventions)).dataset
        )
        yield _with_times(dataset, archive.conventions) if archive.time_dim == "time" else dataset


def _by_times(files: list[Location], archive: Archive) -> list[list[Location]]:
    """One member's files, in sets that hold the same times. One that holds none goes with each."""
    if len(files) == 1:
        return [files]
    sets: dict[tuple, list[Location]] = defaultdict(list)
    for file in files:
        with _open([file], archive) as dataset:
            times = dataset.variables.get(archive.time_dim)
            sets[() if times is None else tuple(times.values.reshape(-1).tolist())].append(file)
    timeless = sets.pop((), [])
    return [own + timeless for own in sets.values()] or [timeless]


@contextmanager
def _chosen_states(
    source: Source, label: str, archive: Archive, needed: set[str], choices: list[Choice]
) -> Iterator[list[Part]]:
    with _open(source, archive) as dataset:
        (states, time_dim), parts = _states(dataset, archive, needed), []
        for entry, members in choices:
            state = states if entry.position is None else states.isel({time_dim: entry.position})
            if members is not None and len(members) < entry.members:
                state = state.isel({archive.member_dim: members})
            parts.append((label, state))
        yield parts


def _states(dataset: xr.Dataset, archive: Archive, needed: set[str]) -> tuple[xr.Dataset, Any]:
    """Without what only labels a time or a member, and the dimension of its times."""
    time_dim = None
    if archive.time_dim in dataset.variables:
        time = dataset[archive.time_dim]
        time_dim = time.dims[0] if time.ndim else None
        labels = [archive.time_dim, time.attrs.get("bounds", time.encoding.get("bounds"))]
        dataset = dataset.drop_vars(labels, errors="ignore")
    if archive.coordinates:
        listed = {
            role: [names] if isinstance(names, str) else names for role, names in archive.coordinates.items()
        }
        own = {role: [name for name in names if name in dataset.variables] for role, names in listed.items()}
        dataset = with_coordinates(dataset, **own)  # the others are the grid's
    grid = grid_names(dataset)
    labels = [
        name
        for name, found in dataset.variables.items()
        if found.dtype.kind in "MO" or (name in grid and found.dims in ((time_dim,), (archive.member_dim,)))
    ]
    state = [name for name in dataset.data_vars if name not in grid and name not in labels]
    fixed = [name for name in state if {time_dim, archive.member_dim}.isdisjoint(dataset[name].dims)]
    if len(fixed) < len(state):  # such as a bathymetry, which is no part of the state
        labels += [name for name in fixed if name not in (archive.variables or ())]
    dataset = drop_unless_named(dataset, labels, [name for name in fixed if name in labels], needed)
    # In one order, which the last bits depend on: Zarr keeps none.
    return dataset[sorted(dataset.variables, key=str)], time_dim
