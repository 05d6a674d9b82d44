"""One process's share of a stored ensemble, in memory or in scratch files."""

import itertools
import math
import zlib
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from assim.ensemble.holder import Holder
from assim.ensemble.scratch import Box, Scratch
from assim.ensemble.transposition import Pieces
from assim.errors import InputError
from assim.observations.operators.observation_operator import Operator
from assim.parallel.interface import Station, T
from assim.state.boxes import Selection
from assim.state.layout import Layout
from assim.state.packing import find_packing
from assim.state.tiles import Part, Tile, even_slices
from assim.state.variable import Variable
from assim.store.input.datasets import small_chunk_cache

MOST_IN_MEMORY = 1 << 28  # bytes of a process's members that are still unread; more go through scratch files
_READ_BYTES = 1 << 24
_SLAB_VALUES = 1 << 23
_OBSERVED_IN = 2  # batches of members for each thread, so that a lone one holds no second copy


def is_unread(variable: xr.Variable) -> bool:
    return not variable._in_memory


def _reading_boxes(variable: xr.Variable) -> Iterator[dict[Hashable, slice]]:
    """Boxes of whole chunks, so that no chunk is decompressed or computed twice."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    edges = []
    for axis, (dim, size) in enumerate(variable.sizes.items()):
        step = preferred.get(dim, 1)
        own = variable.chunks[axis] if variable.chunks else step if isinstance(step, tuple) else None
        edges.append(np.r_[0, np.cumsum(own)] if own else np.r_[0:size:step, size])
    sides = [int(np.diff(own).max()) for own in edges]
    for axis in reversed(range(variable.ndim)):
        together = max(1, _READ_BYTES // (math.prod(sides) * variable.dtype.itemsize))
        edges[axis] = np.unique(
            np.r_[edges[axis][::together], edges[axis][-1]].clip(max=variable.shape[axis])
        )
        sides[axis] = int(np.diff(edges[axis]).max())
    cuts = [[slice(*pair) for pair in itertools.pairwise(own.tolist())] for own in edges]
    return (dict(zip(variable.dims, box, strict=True)) for box in itertools.product(*cuts))


def _around(boxes: dict[str, Box], tile: Tile) -> dict[str, Box]:
    """For each variable, the least box that holds its present one and the tile's."""
    return boxes | {
        part.name: tuple(
            slice(min(old.start, new.start), max(old.stop, new.stop))
            for old, new in zip(boxes.get(part.name, part.box), part.box, strict=True)
        )
        for part in tile.parts
    }


def _slabs(
    jobs: Iterable[tuple[Tile, T]], members: int
) -> Iterator[tuple[list[tuple[Tile, T]], dict[str, Box]]]:
    """Runs of neighbouring tiles to read and write together, and each variable's box around them."""
    slab: list[tuple[Tile, T]] = []
    boxes: dict[str, Box] = {}
    for tile, job in jobs:
        wider = _around(boxes, tile).values()
        if (
            slab
            and members * sum(math.prod(cut.stop - cut.start for cut in box) for box in wider) > _SLAB_VALUES
        ):
            yield slab, boxes
            slab, boxes = [], {}
        slab.append((tile, job))
        boxes = _around(boxes, tile)
    yield slab, boxes


def _within(values: dict[str, np.ndarray], boxes: dict[str, Box], part: Part) -> np.ndarray:
    pairs = zip(part.box, boxes[part.name], strict=True)
    return values[part.name][:, *(slice(own.start - box.start, own.stop - box.start) for own, box in pairs)]


def _decoded(name: str, stored: np.ndarray, source: xr.Variable) -> np.ndarray:
    """By the source's own attributes, which may differ from those that the layout was made from."""
    packing = find_packing(name, stored := np.asarray(stored), source.attrs, source.encoding)
    return stored if packing is None else packing.decode(stored)


class Origin(NamedTuple):
    """For messages."""

    name: str
    files: Sequence[str]  # of each member, if there are several

    def member(self, index: int) -> str:
        return f"{index} of {self.name}" + (f" ({self.files[index]})" if self.files else "")


class StoredBatch(Holder):
    noun = "member"

    def __init__(
        self, layout: Layout, indices: range, member_dim: str, unread: int, folder: Path | None
    ) -> None:
        """`unread` counts the bytes of one member that are not in memory already."""
        super().__init__(indices)
        self.layout, self._member_dim, members = layout, member_dim, len(indices)
        self.scratch = Scratch(layout, members, folder) if members * unread > MOST_IN_MEMORY else None
        self.fields = self.scratch.fields if self.scratch else layout.allocate(members)
        self._hidden: dict[tuple[str, int], np.ndarray] = {}  # what the masks cover, by variable and slot
        self.allocate_peaks()

    def release(self) -> None:
        if self.scratch:
            self.scratch.release()

    def load(self, station: Station, sources: dict[str, xr.Variable], origin: Origin) -> None:
        """`sources` hold this batch's members alone."""
        unread = {name: source for name, source in sources.items() if is_unread(source)}
        boxes = ((name, source, box) for name, source in unread.items() for box in _reading_boxes(source))
        with small_chunk_cache() if unread else nullcontext():
            deque(station.map((partial(self._read, *box, origin.name) for box in boxes), "reading"), 0)
        arrays = {name: self._ordered(name, source) for name, source in sources.items() if name not in unread}
        batches = even_slices(len(self.indices), min(len(self.indices), len(station.workers)))
        deque(
            station.map((partial(self._take, arrays, members, origin) for members in batches), "checking"), 0
        )

    def _ordered(self, name: str, source: xr.Variable) -> xr.Variable:
        dims = (self._member_dim, *self.variable(name).dims)
        return source.transpose(*dims) if self._member_dim in source.dims else source.set_dims(dims)

    def _read(self, name: str, source: xr.Variable, box: dict[Hashable, slice], what: str) -> None:
        try:
            piece = self._ordered(name, source.isel(box).compute())
        except (OSError, RuntimeError) as error:
            raise InputError(f"cannot read {name!r} of {what}: {error}") from error
        place = tuple(box.get(dim, slice(None)) for dim in piece.dims)
        self.fields[name][place] = _decoded(name, piece.values, source)
        self.release()

    def _take(self, arrays: dict[str, xr.Variable], members: slice, origin: Origin) -> None:
        """A member at a time, so that it is checked while it is in the cache."""
        for member in range(members.start, members.stop):
            for name, array in arrays.items():  # one without members serves them all
                self.fields[name][member] = _decoded(name, array.values[member % len(array)], array)
            for name, variable in self.layout.held.items():
                if variable.hides:
                    hidden = self.cover(variable, member)
                    self._hidden[name, member] = hidden[:1].copy() if (hidden == hidden[:1]).all() else hidden
                if name in self.layout.variables:
                    self.mask(variable, own := self.fields[name][member : member + 1])
                    if fault := variable.find_fault(own, self.dry(variable, member)):
                        raise self._refusal(variable, member, fault[1], origin)
                    self.note_peaks(slice(member, member + 1), [name])
                self.release()

    def uncover(self) -> None:
        """Put back what the masks hid, once the analysis is over."""
        while self._hidden:
            (name, slot), hidden = self._hidden.popitem()
            values = self.fields[name][slot : slot + 1]
            values[np.isnan(values)] = hidden
            self.release()

    def _refusal(self, variable: Variable, member: int, fault: str, origin: Origin) -> InputError:
        index, values = self.indices[member], self.fields[variable.name][member]
        if variable.masked.all():
            first = f" ({origin.files[0]})" if origin.files else ""
            fault = (
                f"values of {variable.name!r}, but the first{first} has none, as if they were never written"
            )
        elif np.isnan(values).all():
            fault = f"no values of {variable.name!r}, but only NaN or fills, as if they were never written"
        return InputError(f"{self.noun} {origin.member(index)} has {fault}")

    def _one_by_one(self) -> Iterator[dict[str, np.ndarray]]:
        for member in range(len(self.indices)):
            yield {name: values[member : member + 1] for name, values in self.fields.items()}
            self.release()

    def mask(self, variable: Variable, values: np.ndarray) -> None:
        """A prior must bring its own mask."""

    def checksum(self, total: int) -> int:
        for values in (member[name] for member in self._one_by_one() for name in self.layout.variables):
            total = zlib.crc32(values.data, total)
        return total

    def observe(self, operator: Operator, station: Station | None = None) -> np.ndarray:
        if self.scratch is not None:
            return np.concatenate([operator(member) for member in self._one_by_one()])
        if station is None:
            return operator(self.fields)
        result = np.empty((len(self.indices), len(operator.variable)))

        def fill(members: slice) -> None:
            result[members] = operator({name: values[members] for name, values in self.fields.items()})

        batches = even_slices(len(result), min(len(result), _OBSERVED_IN * len(station.workers)))
        deque(station.map((partial(fill, members) for members in batches), "observing"), 0)
        return result

    def read(self, name: str, selection: Selection) -> np.ndarray:
        return (
            self.scratch.arrays[name].read(_box(selection)) if self.scratch else super().read(name, selection)
        )

    def write(self, name: str, selection: Selection, values: np.ndarray) -> None:
        if self.scratch:
            self.scratch.arrays[name].write(_box(selection), values)
        else:
            super().write(name, selection, values)

    def slabs(self, tiles: Mapping[int, Tile], keep: bool) -> Iterator[list[tuple[int, Pieces]]]:
        """Runs of tiles, read together from the scratch files, and written back if they are to `keep`."""
        for slab, boxes in _slabs(((tile, number) for number, tile in tiles.items()), len(self.indices)):
            values = {name: self.read(name, (self.rows, *box)) for name, box in boxes.items()}
            found: list[tuple[int, Pieces]] = [
                (number, [(part, self.rows, _within(values, boxes, part)) for part in tile.parts])
                for tile, number in slab
            ]
            yield found
            for name in values if keep else ():
                self.write(name, (self.rows, *boxes[name]), values[name])
            values.clear()
            found.clear()

    def member(self, name: str, index: int, packed: bool = True) -> xr.Variable:
        """One member's values: as the prior holds them if `packed`, and else with NaN under the mask."""
        variable, slot = self.layout.variables[name], index - self.indices.start
        values = np.array(self.fields[name][slot])
        self.release()
        return xr.Variable(variable.dims, variable.encode(values) if packed else values)


def _box(selection: Selection) -> Box:
    """Stored members are never in pieces."""
    return tuple(cut for cut in selection if isinstance(cut, slice))
