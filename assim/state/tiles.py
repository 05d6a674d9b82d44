"""Cut a state into tiles, and pack a tile's members into one block for the kernels."""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from assim.kernels.search import bounding_box
from assim.state.coordinates import Coordinate
from assim.state.geometry import Geometry
from assim.state.layout import Layout
from assim.state.variable import Variable

_BLOCK_VALUES = 1 << 18  # 2 MB: large enough to hide Python's share, small enough for the cache
_FEWEST_COLUMNS = 64
_LONGEST_EDGE = 256
_FEW_BOXES = 32


@dataclass(frozen=True)
class Part:
    """One variable's share of a tile."""

    name: str
    box: tuple[slice, ...]  # on the variable's own axes
    order: tuple[int, ...]  # those axes as levels, then columns
    levels: slice  # in the block

    def of(self, field: np.ndarray) -> np.ndarray:
        """A view of `field`, (members, *shape), on this tile."""
        return field[(slice(None), *self.box)]

    def flat_indices(self, shape: tuple[int, ...]) -> np.ndarray:
        """Where each of the block's values lies in the variable, by level and then by column."""
        indices = np.ravel_multi_index(np.ogrid[self.box] if shape else ([0],), shape or (1,))
        return (indices.transpose(self.order) if shape else indices).flatten()

    def within(self, block: np.ndarray) -> np.ndarray:
        """A view of its levels of a block, as (members, *box)."""
        shape = [self.box[axis].stop - self.box[axis].start for axis in self.order]
        return (
            block[:, self.levels]
            .reshape(len(block), *shape, copy=False)
            .transpose(0, *(np.argsort(self.order) + 1))
        )

    @cached_property
    def _axes(self) -> tuple[int, ...]:
        return 0, *(axis + 1 for axis in self.order)

    def pack(self, piece: np.ndarray, block: np.ndarray) -> None:
        moved = piece.transpose(self._axes)
        block[:, self.levels].reshape(moved.shape, copy=False)[...] = moved

    def unpack(self, block: np.ndarray, piece: np.ndarray) -> None:
        moved = piece.transpose(self._axes)
        moved[...] = block[:, self.levels].reshape(moved.shape)


@dataclass(frozen=True, eq=False)
class Tile:
    """A box of columns on one horizontal grid, with every level of every variable on that grid.

    Under vertical localisation each level has its own weights, so levels count as columns.
    """

    parts: tuple[Part, ...]
    sizes: dict[str, int]  # of the box, by dimension
    coordinates: tuple[tuple[str, tuple[str, ...], np.ndarray], ...]  # axis, dims and values in the box
    geometry: Geometry | None
    dries: bool = False  # whether some of its points may be masked in some members alone

    def allocate(self, members: int) -> np.ndarray:
        """A block: (members, levels, columns), float64."""
        return np.empty((members, self.parts[-1].levels.stop, math.prod(self.sizes.values())))

    def points(self) -> np.ndarray:
        assert self.geometry is not None
        shape, values = tuple(self.sizes.values()), {}
        for axis, dims, found in self.coordinates:
            ordered = found.transpose([dims.index(dim) for dim in self.sizes if dim in dims])
            values[axis] = np.empty(shape)
            values[axis][...] = ordered.reshape(
                [size if dim in dims else 1 for dim, size in self.sizes.items()]
            )
        flat = {axis: found.reshape(-1) for axis, found in values.items()}
        return self.geometry.grid_points(flat, math.prod(shape))

    def unmasked(self, layout: Layout) -> np.ndarray:
        """The columns that have any value."""
        masks = (
            part.of(layout.variables[part.name].masked[None])[0].transpose(part.order) for part in self.parts
        )
        columns = math.prod(self.sizes.values())
        return np.flatnonzero(~np.all([own.reshape(-1, columns).all(axis=0) for own in masks], axis=0))

    @cached_property
    def bounds(self) -> np.ndarray:
        return bounding_box(self.points())


def even_slices(length: int, count: int) -> list[slice]:
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def _boxes(sizes: Mapping[str, int], column_values: int) -> Iterator[dict[str, slice]]:
    """Boxes of about a block, longest along the last dimension, where memory is contiguous."""
    columns = max(_FEWEST_COLUMNS, _BLOCK_VALUES // column_values)
    cuts: list[list[slice]] = []
    remaining = math.prod(sizes.values())
    for size in reversed(list(sizes.values())):
        remaining //= size
        edge = min(size, columns, max(_LONGEST_EDGE, columns // remaining))
        cuts.append(even_slices(size, -(-size // edge)))
        columns = max(1, columns // -(-size // len(cuts[-1])))
    if 1 < math.prod(map(len, cuts)) < _FEW_BOXES:  # an odd one out would leave a worker idle for long
        size = cuts[-1][-1].stop
        cuts[-1] = even_slices(size, min(size, len(cuts[-1]) + len(cuts[-1]) % 2))
    for box in itertools.product(*reversed(cuts)):
        yield dict(zip(sizes, box, strict=True))


def one_box(sizes: Mapping[str, int], column_values: int) -> list[dict[str, slice]]:
    return [{dim: slice(0, size) for dim, size in sizes.items()}]


def _parts(variables: list[Variable], box: Mapping[str, slice]) -> Iterator[Part]:
    first = 0
    for variable in variables:
        level_axes = [axis for axis, dim in enumerate(variable.dims) if dim not in box]
        levels = math.prod(variable.shape[axis] for axis in level_axes)
        own_box = tuple(
            box.get(dim, slice(0, size)) for dim, size in zip(variable.dims, variable.shape, strict=True)
        )
        yield Part(
            variable.name,
            own_box,
            (*level_axes, *map(variable.dims.index, box)),
            slice(first, first + levels),
        )
        first += levels


def make_tiles(
    layout: Layout,
    members: int,
    geometry: Geometry | None,
    groups: Mapping[str, Hashable] | None = None,
    boxes: Callable[[Mapping[str, int], int], Iterable[dict[str, slice]]] = _boxes,
    least: int = 0,
    levels_now: Mapping[Coordinate, np.ndarray] | None = None,
) -> list[Tile]:
    """Variables in different `groups` never share a tile. `boxes` cuts a grid, given a column's values.

    Tiles are made smaller if that gives at `least` so many. Levels that move have the values `levels_now`.
    No result may depend on the cuts: not a sum's order, a random draw, or what a checkpoint restores.
    """
    grids: dict[Hashable, list[Variable]] = {}
    for variable in layout.variables.values():
        # Staggered variables of a curvilinear grid may share dimensions but not coordinates.
        grid = [found.name for found in geometry.coordinates_of(variable)] if geometry else variable.dims
        grids.setdefault((frozenset(grid), groups.get(variable.name) if groups else None), []).append(
            variable
        )

    tiles, members = (
        [],
        max(members, least * _BLOCK_VALUES // sum(one.size for one in layout.variables.values())),
    )
    for variables in grids.values():
        first = variables[0]
        placing: tuple[Coordinate, ...] = geometry.coordinates_of(first) if geometry else ()
        column_dims = [dim for found in placing for dim in found.dims] if geometry else first.dims
        sizes = {dim: size for dim, size in zip(first.dims, first.shape, strict=True) if dim in column_dims}
        levels = sum(variable.size for variable in variables) // math.prod(sizes.values())
        now = {found: (levels_now or {}).get(found, found.values) for found in placing}
        measured = [(*geometry.measure(found, now[found]), found.dims) for found in placing if geometry]
        dries = any(variable.flags for variable in variables)
        for box in boxes(sizes, members * levels):
            coordinates = tuple(
                (axis, dims, values[tuple(box[dim] for dim in dims)]) for axis, values, dims in measured
            )
            box_sizes = {dim: cut.stop - cut.start for dim, cut in box.items()}
            tiles.append(Tile(tuple(_parts(variables, box)), box_sizes, coordinates, geometry, dries))
    return tiles


def compact(tile: Tile, wanted: Collection[str]) -> tuple[list[slice], list[Part]]:
    """The runs of levels that the wanted parts take, and those parts as they lie once the rest is left
    out."""
    spans: list[slice] = []
    parts, first = [], 0
    for part in (part for part in tile.parts if part.name in wanted):
        joined = spans.pop().start if spans and spans[-1].stop == part.levels.start else part.levels.start
        spans.append(slice(joined, part.levels.stop))
        levels = slice(first, first + part.levels.stop - part.levels.start)
        parts.append(part if levels == part.levels else replace(part, levels=levels))
        first = levels.stop
    return spans, parts
