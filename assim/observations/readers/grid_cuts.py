"""The slabs of a large gridded file that a selection needs, so that the rest of it is never read."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from assim.observations.operators.positions import SPELLINGS
from assim.observations.readers import selection as selections
from assim.observations.readers.limits import check_observation_count
from assim.observations.readers.options import SELECTION, Options, mapped_columns
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.selection import Selection
from assim.observations.table import column_key

_BLOCK = 1 << 20  # cells that are looked at together
_GLANCE = 32  # cells along each dimension
_MOST_RUNS = 3  # along a dimension; a box across the seam has two, and a swath may enter it twice

Slab = dict[str, slice]
Runs = dict[str, list[slice]]  # by dimension


class Field(NamedTuple):
    """A variable in a file. `read` gives a slab as floats, with NaN where nothing was written."""

    sizes: Mapping[str, int]
    read: Callable[[Slab], np.ndarray]


class Cut(NamedTuple):
    runs: Runs
    unread: int = 0  # cells
    pieces: int = 1
    sampled: bool = False


def _blocks(ranges: Mapping[str, range]) -> Iterator[Slab]:
    room, cuts = _BLOCK, {}
    for dim, own in reversed(list(ranges.items())):
        step = max(1, min(room, len(own)))
        cuts[dim] = [slice(first, min(first + step, own.stop)) for first in own[::step]]
        room //= step
    for slices in itertools.product(*(cuts[dim] for dim in ranges)):
        yield dict(zip(ranges, slices, strict=True))


def _span(kept: np.ndarray) -> range:
    found = np.flatnonzero(kept)
    return range(found[0], found[-1] + 1) if len(found) else range(0)


def _runs(kept: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, kept, False])).reshape(-1, 2).tolist()
    span = _span(kept)
    return (
        [slice(*ends) for ends in edges] if 0 < len(edges) <= _MOST_RUNS else [slice(span.start, span.stop)]
    )


def _reached(selection: Selection, angles: Mapping[str, Field], kept: dict[str, np.ndarray]) -> None:
    """Keep only the indices, along each of these coordinates' dimensions, of some cell in the regions."""
    sizes = next(iter(angles.values())).sizes
    reached = {dim: np.zeros(size, bool) for dim, size in sizes.items()}
    for slab in _blocks({dim: range(size) for dim, size in sizes.items()}):
        inside = np.ones([own.stop - own.start for own in slab.values()], bool)
        for role, field in angles.items():
            values = field.read(slab)
            inside &= ~np.isnan(values)
            for region in selection.regions:
                inside &= ~region.outside(role, values)
        for axis, dim in enumerate(sizes):
            reached[dim][slab[dim]] |= inside.any(axis=tuple(k for k in range(inside.ndim) if k != axis))
    for dim in sizes.keys() & kept.keys():
        kept[dim] &= reached[dim]


def _some_value(values: Field, runs: Runs) -> Runs:
    """Any one cell that has a value, or none. A glance at the middle usually finds it."""
    middles = [((own[0].start + own[0].stop) // 2, own[0].stop) for own in runs.values()]
    glance = [slice(middle, min(middle + _GLANCE, stop)) for middle, stop in middles]
    for box in [glance, *itertools.product(*runs.values())]:
        for slab in _blocks({dim: range(own.start, own.stop) for dim, own in zip(runs, box, strict=True)}):
            if (present := ~np.isnan(values.read(slab))).any():
                at = np.unravel_index(present.argmax(), present.shape) + np.array(
                    [own.start for own in slab.values()]
                )
                return {dim: [slice(int(k), int(k) + 1)] for dim, k in zip(slab, at, strict=True)}
    return {dim: [slice(0, 0)] for dim in runs}


def has_value(values: Field) -> bool:
    return bool(cells_of(_some_value(values, {dim: [slice(0, size)] for dim, size in values.sizes.items()})))


def cells_of(runs: Runs) -> int:
    return math.prod(sum(run.stop - run.start for run in own) for own in runs.values())


def read_slabs(read: Callable[[tuple[slice, ...]], np.ndarray], runs: list[list[slice]]) -> np.ndarray:
    """As one array. `runs` has a list for each of its dimensions."""

    def along(chosen: tuple[slice, ...]) -> np.ndarray:
        if (axis := len(chosen)) == len(runs):
            return np.asarray(read(chosen))
        parts = [along((*chosen, run)) for run in runs[axis]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

    return along(())


def _restated(options: Options) -> set[str]:
    """The columns of which the user's settings, and not the file's coordinates, have the last word."""
    named = [options.get(key) for key in ("columns", "constants", "units")]
    names = [*(name for own in named if isinstance(own, Mapping) for name in own), *mapped_columns(options)]
    zoned = any(key in options for key in ("timezone", "calendar"))
    keys = {column_key(name).removesuffix("_units") for name in names}
    return keys | ({"time"} if zoned or keys & {"time_end", "tz", "timezone"} else set())


def selection_in(options: Mapping[str, Any]) -> Selection:
    return options.get(SELECTION) or Selection()


def with_cuts(raw: RawTable, cuts: list[Cut]) -> RawTable:
    """`cuts` are those of the variables that were read."""
    return replace(
        raw,
        unread=sum(cut.unread for cut in cuts),
        pieces=max((cut.pieces for cut in cuts), default=1),
        sampled=any(cut.sampled for cut in cuts),
    )


def cut_grid(
    options: Options,
    values: Field,
    angles: Mapping[str, Field],
    source: str,
    records: tuple[str, np.ndarray] | None = None,
) -> Cut | None:
    """None if all of it is to be read. The cut is coarse, and the table's rows are selected afterwards.

    `angles` are the longitude and the latitude, and `records` a dimension with its times.
    """
    selection, whole = selection_in(options), math.prod(values.sizes.values())
    if whole <= selections.LARGE or selection == Selection():
        return Cut({dim: [slice(0, 0)] for dim in values.sizes}) if selection.piece else None
    kept, restated = {dim: np.ones(size, bool) for dim, size in values.sizes.items()}, _restated(options)
    if selection.regions and not restated & {name for names in SPELLINGS.values() for name in names}:
        for dims in {tuple(field.sizes) for field in angles.values()}:
            _reached(selection, {role: own for role, own in angles.items() if tuple(own.sizes) == dims}, kept)
    if records and "time" not in restated:
        kept[records[0]] &= ~selection.untimely(records[1], source)
    runs = {dim: _runs(own) for dim, own in kept.items()}
    cells = cells_of(runs)
    # Before any of it is read. Only a run that takes the records in batches may have more.
    batched = records and (selection.piece is not None or selection.sample)
    check_observation_count(
        cells_of(runs | {records[0]: [slice(0, 1)]}) if records and batched else cells, source
    )
    if selection.sample and cells > selections.LARGE:
        return Cut(_some_value(values, runs), sampled=True)
    if selection.piece is None or not records or not cells:
        return Cut({dim: [slice(0, 0)] for dim in runs}) if selection.piece else Cut(runs, whole - cells)
    # Batches are counted from the file's first record, so that a longer run finds its rows in the same order.
    dim, span = records[0], _span(kept[records[0]])
    length = max(1, selections.LARGE // cells_of(runs | {dim: [slice(0, 1)]}))
    unread = whole - cells_of(runs | {dim: [slice(span.start, span.stop)]})
    firsts = range(span.start // length * length, span.stop, length)
    first = firsts[selection.piece] if selection.piece < len(firsts) else span.stop
    batch = slice(max(first, span.start), min(first + length, span.stop))
    return Cut(runs | {dim: [batch]}, 0 if selection.piece else unread, len(firsts))
