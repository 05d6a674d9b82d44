"""Which station analyses which tiles, and what it keeps of them: summaries, inflation, static samples.

Tiles are ordered along a space-filling curve and grouped into districts. Each station gets a run of
districts of about equal cost, which makes a compact region that few observations reach.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from assim.ensemble.districts import Districts, deal_rounds
from assim.ensemble.patches import Move, Patch, PatchSource, Scattered, row_of, scatter
from assim.ensemble.row_table import RowTable
from assim.ensemble.sampling import sample
from assim.kernels.search import Index
from assim.observations.operators.observation_operator import Operator
from assim.parallel.interface import Backend, Station, T
from assim.state.boxes import Cells, shape_of, unravel, values_at, whole
from assim.state.coordinates import Coordinate
from assim.state.layout import Layout
from assim.state.tiles import Part, Tile, compact

SUMMARY = "summary"  # the key of the summary fields, whose rows are these:
FORECAST_MEAN, FORECAST_SPREAD, ANALYSIS_MEAN, ANALYSIS_SPREAD = range(4)

_WHOLE = -1  # numbers the one patch of a region that is all of the state
_TILES_A_STATION, _DISTRICTS_A_STATION = 8, 32
# A round ends in a wait for the slowest station, and its tiles are held twice.
_ROUNDS, _TILES_A_ROUND = 5, (8, 24)
_SAMPLES = 8  # columns of a district, whose observations stand for all
_WORTH_MOVING = 1.1  # times the time of the slowest station


class Region:
    """One station's tiles, by number, and its patches of arrays (rows, *shape), by key and by variable."""

    def __init__(self, forms: Mapping[str, tuple[tuple[int, ...], np.dtype]], whole: bool) -> None:
        self.forms, self._whole = forms, whole
        self.tiles: dict[int, Tile] = {}
        self.patches: dict[str, dict[str, dict[int, Patch]]] = defaultdict(dict)
        self.cache: dict[Hashable, Any] = {}  # a method's own, until the tiles change

    def allocate(self, key: str, names: Iterable[str], rows: int, zeros: bool = False) -> None:
        """Of each variable's own type, or else `zeros` in float64."""
        found = self.patches[key] = {name: {} for name in names}
        if self._whole:
            boxes = [(name, _WHOLE, whole(self.forms[name][0])) for name in found]
        else:
            boxes = [
                (part.name, k, part.box)
                for k, tile in self.tiles.items()
                for part in tile.parts
                if part.name in found
            ]
        for name, number, box in boxes:
            shape = rows, *(self.forms[name][0] if self._whole else shape_of(box))
            values = np.zeros(shape) if zeros else np.empty(shape, self.forms[name][1])
            found[name][number] = Patch((slice(0, rows), *box), values)

    def view(self, key: str, number: int, part: Part) -> np.ndarray:
        """(rows, *box) of one variable on one tile."""
        own = self.patches[key][part.name]
        return part.of(own[_WHOLE].values) if self._whole else own[number].values

    def compacted(self, number: int, wanted: tuple[str, ...]) -> tuple[list[slice], list[Part]]:
        if (number, wanted) not in self.cache:
            self.cache[number, wanted] = compact(self.tiles[number], wanted)
        return self.cache[number, wanted]


def region_of(station: Station) -> Region:
    return station.kept["region"]


def kept_patches(key: str, name: str, station: Station) -> list[Patch]:
    return list(region_of(station).patches[key].get(name, {}).values())


class TileWork(ABC):
    """What is done to each tile. It is sent to every station, which makes its own jobs from it."""

    @abstractmethod
    def begin(self, region: Region) -> None: ...

    @abstractmethod
    def __call__(self, region: Region, number: int, block: np.ndarray) -> tuple[bool, Mapping[str, int]]:
        """Change block (members, levels, columns) in place. Gives whether it did, and counts to add up."""


class Regions:
    """The director's view of them. Call `assign` before the first work on tiles."""

    def __init__(
        self, backend: Backend, layout: Layout, members: int, cut: Callable[..., list[Tile]]
    ) -> None:
        """`cut(least=...)` makes the tiles."""
        self.backend, self.layout, self._members = backend, layout, members
        self._cut = partial(cut, least=_TILES_A_STATION * backend.stations if backend.stations > 1 else 0)
        self.tiles, self._dealt = self._cut(), False
        self.owners = self.rounds = np.zeros(len(self.tiles), np.int32)  # by tile
        self.version = 0  # counts the changes of `owners`
        forms = {name: (found.shape, found.dtype) for name, found in layout.variables.items()}
        backend.step(_settle, forms, backend.here is not None)

    def move_levels(self, levels: Mapping[Coordinate, np.ndarray]) -> None:
        """The tiles keep their boxes, and get these values of their vertical coordinates."""
        self.tiles, self._dealt = self._cut(levels_now=levels), False
        self.__dict__.pop("_districts", None)

    def each(self, work: Callable[..., T], *shared: Any, own: Sequence[Any] | None = None) -> list[T]:
        """work(region, *shared) on every station; with `own`, work(region, own[rank], *shared)."""
        if (here := self.backend.here) is not None and own is None:
            return [work(region_of(here), *shared)]
        return self.backend.step(_each, work, shared, own is not None, own=own)

    @cached_property
    def cells(self) -> dict[str, Cells]:
        boxes: dict[str, dict[int, tuple[slice, ...]]] = defaultdict(dict)
        for number, tile in enumerate(self.tiles):
            for part in tile.parts:
                boxes[part.name][number] = part.box
        return {name: Cells.of_boxes(own) for name, own in boxes.items()}

    @cached_property
    def _districts(self) -> Districts:
        return Districts(self.tiles, self.layout, _DISTRICTS_A_STATION * self.backend.stations, _SAMPLES)

    def assign(self, index: Callable[[], Index] | None = None) -> None:
        """Share out the tiles by what these observations will cost, unless they are shared well enough."""
        stations = self.backend.stations
        if stations == 1 and self._dealt:
            return
        if stations > 1:
            costs = self._districts.costs(self._members, index and index())
            spared = self.backend.spared
            owners = spared + self._districts.share(costs, stations - spared)
            slowest, now = (np.bincount(own, costs).max() for own in (owners, self.owners))
            moves = not self._dealt or now > _WORTH_MOVING * slowest
            self.owners = owners if moves else self.owners
        else:
            costs, moves = np.ones(len(self.tiles)), True
        most = np.clip(-(-np.bincount(self.owners).max() // _ROUNDS), *_TILES_A_ROUND)
        self.rounds = deal_rounds(costs, self.owners, int(most))
        if moves:
            hands = [
                {k: self.tiles[k] for k in np.flatnonzero(self.owners == rank).tolist()}
                for rank in range(stations)
            ]
            self.each(_take_tiles, own=hands)
            self.version, self._dealt = self.version + 1, True

    def reaching(self, index: Callable[[], Index], count: int) -> list[np.ndarray]:
        """For each station, which of the `count` points of the index may reach its region, ascending."""
        if self.backend.stations == 1:
            return [np.arange(count)]
        return self._districts.near(index(), self.owners, self.backend.stations)

    def collect(self, key: str, sources: Mapping[str, PatchSource], rows: int) -> None:
        """Bring arrays (rows, *shape) from wherever they lie to the owners of their tiles."""
        moves = []
        for name, source in sources.items():
            variable = self.layout.variables[name]
            if self.backend.here is None:
                cells = self.cells[name]
            else:
                if len(found := source(self.backend.here)) == 1 and all(
                    isinstance(cut, slice) for cut in found[0].selection
                ):
                    _keep(key, name, self.backend.here, {_WHOLE: found[0]})
                    continue
                cells = Cells.of_boxes({_WHOLE: whole(variable.shape)})
            nbytes = rows * variable.size * variable.dtype.itemsize
            moves.append(Move(source, cells.stacked(rows), self.owners, partial(_keep, key, name), nbytes))
        scatter(self.backend, moves)

    def rows(self, key: str, picks: Sequence[tuple[str, int | slice]]) -> np.ndarray | Scattered:
        """Rows for the output, each from a variable's patches, as `row_of` takes it."""
        name, row = picks[0]
        if self.backend.here is not None and isinstance(row, int):
            patches = region_of(self.backend.here).patches[key]
            if len(picks) == 1:
                return patches[name][_WHOLE].values[row : row + 1]
            return np.stack([patches[name][_WHOLE].values[row] for name, row in picks])
        variable = self.layout.variables[name]
        shape = variable.shape if isinstance(row, int) else (*variable.shape, row.stop - row.start)
        sources = [partial(row_of, partial(kept_patches, key, name), row) for name, row in picks]
        return Scattered(self.backend, sources, shape, variable.dtype)

    def observe(self, operator: Operator, row: int) -> np.ndarray:
        """The equivalents of one row of the summary."""
        if (here := self.backend.here) is not None:
            patches = region_of(here).patches[SUMMARY]
            return operator({name: own[_WHOLE].values[row : row + 1] for name, own in patches.items()})[0]
        table = RowTable.by_station(self.backend, "equivalents of the summary", 1, len(operator.variable))
        shares = [(rows, operator[rows]) for _, rows in table.spans]
        sample(self.backend, partial(_SummaryPoints, self.cells, self.owners, row), shares, table.key)
        return table.gather()[0]

    def release(self) -> None:
        """Large fields must not outlive their cycle."""
        self.each(_release)


@dataclass
class _SummaryPoints:
    cells: Mapping[str, Cells]
    owners: np.ndarray
    row: int
    station: Station
    members: slice = field(default_factory=lambda: slice(0, 1))

    def stations_at(self, name: str, flat: np.ndarray) -> np.ndarray:
        return self.owners[self.cells[name].numbers_at(flat)]

    def take(self, name: str, flat: np.ndarray) -> np.ndarray:
        region, numbers, found = (
            region_of(self.station),
            self.cells[name].numbers_at(flat),
            np.empty((1, len(flat))),
        )
        order = np.argsort(numbers, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            selection, values = region.patches[SUMMARY][name][numbers[own[0]]]
            found[:, own] = values_at(
                values[self.row][None], selection[1:], unravel(flat[own], region.forms[name][0])
            )
        return found


def _settle(
    station: Station, _: None, forms: Mapping[str, tuple[tuple[int, ...], np.dtype]], whole: bool
) -> tuple[None, dict]:
    station.kept["region"] = Region(forms, whole)
    return None, {}


def _each(station: Station, own: Any, work: Callable[..., T], shared: tuple, has_own: bool) -> tuple[T, dict]:
    return work(region_of(station), *[own] * has_own, *shared), {}


def _take_tiles(region: Region, tiles: dict[int, Tile]) -> None:
    region.tiles, region.cache = tiles, {}


def _keep(key: str, name: str, station: Station, cells: dict[int, Patch]) -> None:
    region_of(station).patches[key][name] = cells


def _release(region: Region) -> None:
    region.patches.pop(SUMMARY, None)
