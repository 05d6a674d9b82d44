"""Turn observations of one variable into stencils, whatever its grid and their kind of operator."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from assim.errors import InputError, warn
from assim.observations.operators import vertical
from assim.observations.operators.interpolation import Axis, Stencil, avoid_mask, mean_over, on_sphere, single
from assim.observations.operators.positions import PHYSICAL, Positions
from assim.observations.table import by_unit, reject
from assim.state.coordinates import HORIZONTAL, Coordinate
from assim.state.geometry import Geometry
from assim.state.layout import Layout
from assim.state.variable import Variable

if TYPE_CHECKING:  # they import SciPy, which a rectangular grid does without
    from assim.observations.operators.areas import Discs
    from assim.observations.operators.centred_mesh import CentredMesh
    from assim.observations.operators.mesh import Mesh

_RUN_VALUES = 1 << 15  # stencil entries at a time: the work stays in the cache, and memory stays flat
_BY_INDEX, _PROFILE = -1, -2

At = dict[Coordinate, np.ndarray]


class Placed(NamedTuple):
    rows: np.ndarray  # of those that were asked for
    stencil: Stencil
    on_mask: np.ndarray
    at: At  # the positions that the table gave, and for the others those of the stencil

    def along(self, variable: Variable, coordinate: Coordinate) -> np.ndarray:
        if coordinate not in self.at:
            index = variable.unravel(self.stencil.points)
            corners = coordinate.values[tuple(index[dim] for dim in coordinate.dims)]
            self.at[coordinate] = mean_over(self.stencil, corners, coordinate.period)
        return self.at[coordinate]


class _Level(NamedTuple):
    """One way of giving the vertical position."""

    coordinate: Coordinate
    at: np.ndarray
    bottom: np.ndarray | None  # of a layer, whose top is `at`


class Request(NamedTuple):
    variable: Variable
    at: At  # along all but the vertical
    level: _Level | None
    nearest: bool
    radius: np.ndarray | None  # of an area average
    during: _Level | None = None  # the start and the end of a mean over the records

    @property
    def is_average(self) -> bool:
        return self.radius is not None or (self.level is not None and self.level.bottom is not None)


def _flat(variable: Variable, coordinate: Coordinate, index: np.ndarray) -> np.ndarray:
    """Flat indices into the coordinate's values, as flat indices into the variable."""
    if variable.dims[-len(coordinate.dims) :] == coordinate.dims:
        return index
    along = np.unravel_index(index, coordinate.values.shape)
    return reduce(np.add, (at * variable.stride(dim) for dim, at in zip(coordinate.dims, along, strict=True)))


def _mesh_pair(coordinates: list[Coordinate]) -> list[Coordinate]:
    pair = [found for found in coordinates if found.kind in HORIZONTAL]
    return pair if len(pair) == 2 and pair[0].dims == pair[1].dims else []


def _mesh(one: Coordinate, other: Coordinate, record: int | None = None) -> "Mesh | CentredMesh":
    """`record` is for a grid that moves."""
    from assim.observations.operators.centred_mesh import CentredMesh
    from assim.observations.operators.mesh import Mesh

    if record is not None:
        one, other = (replace(own, dims=own.along, values=own.values[record]) for own in (one, other))
    return CentredMesh(one, other, one.mesh) if one.mesh and one.mesh.nodes is not None else Mesh(one, other)


def vertical_of(variable: Variable) -> Coordinate | None:
    return next((found for found in variable.coordinates if found.kind == "vertical"), None)


class Placer:
    def __init__(self, positions: Positions, layout: Layout) -> None:
        self._positions, self._layout = positions, layout
        self._axis, self._mesh = cache(Axis), cache(_mesh)
        self._discs: dict[tuple, Discs] = {}
        self._warn = cache(warn)
        self._geometry: Geometry | None = None  # for area averages

    def _across(self, variable: Variable) -> list[Coordinate]:
        """The coordinates, all but the vertical, by which this table gives positions."""
        level, has = vertical_of(variable), self._positions.columns
        chosen = [found for found in variable.coordinates if found is not level]
        for dims in {found.along for found in chosen}:
            own = [found for found in chosen if found.along == dims]
            others = [one for one in variable.alternatives if one.dims[0] in dims and one.kind != "vertical"]
            if not any(map(has, own)) and len(others) == len(dims) and all(map(has, others)):
                chosen = [found for found in chosen if found not in own] + others
        return chosen

    def _levels(self, variable: Variable, rows: np.ndarray) -> tuple[list[_Level], np.ndarray]:
        """The ways in which the rows give their vertical position, and each row's; _PROFILE for none."""
        positions, main = self._positions, vertical_of(variable)
        if main is None:
            return [], np.zeros(len(rows), int)
        ways, way = [], np.full(len(rows), _PROFILE)
        axes = [main, *(found for found in variable.alternatives if found.along == main.along)]
        options = [*variable.levels, *axes]
        if variable.levels:  # which go before nominal depths, but not before a level that the table names
            options.sort(key=lambda found: found.quantity is not None or found.axis in PHYSICAL)
        for found in options:
            if positions.columns(found, "_top") or positions.columns(found, "_bottom"):
                top, bottom = (positions.given(found, rows, ending) for ending in ("_top", "_bottom"))
                faulty = (np.isnan(top) != np.isnan(bottom)) | (top == bottom)
                fault = "a layer needs both a top and a bottom, and they must differ"
                reject(faulty, positions.namer(rows), fault)
                ways.append(_Level(found, top, bottom))
        ways += [_Level(one, positions.given(one, rows), None) for one in options if positions.columns(one)]
        if not any(found.quantity == "pressure" for found in options) and positions.has_sea_pressure:
            lacking = np.all([np.isnan(level.at) for level in ways], axis=0) if ways else True
            for found in [found for found in options if found.quantity and np.any(lacking)][:1]:
                ways.append(_Level(found, positions.by_sea_pressure(found, rows), None))
        if variable.length(main.along[0]) == 1 and main.values.size == 1:
            ways.append(_Level(main, np.full(len(rows), main.values.item()), None))
        for number, level in reversed(list(enumerate(ways))):
            way[~np.isnan(level.at)] = number
        return ways, way

    def _interval(self, time: Coordinate, rows: np.ndarray) -> _Level | None:
        if time.kind != "time" or time.values.size == 1 or "time_start" not in self._positions.table:
            return None
        return _Level(time, *(self._positions.given(time, rows, ending) for ending in ("_start", "_end")))

    def _radii(self, rows: np.ndarray) -> np.ndarray:
        """In the units of the search: radians, or those of the coordinates. NaN for no average."""
        radii = self._positions.numbers("area_radius")[rows]
        for own, unit in by_unit(self._positions.table, "area_radius", rows):
            self._geometry = Geometry(self._layout, f"1 {unit}", name="area_radius")
            radii[own] *= self._geometry.metric.radius
        return radii

    def _disc(self, variable: Variable) -> tuple["Discs", list[Coordinate]]:
        from assim.observations.operators.areas import Discs, cell_widths

        assert self._geometry is not None
        across = list(self._geometry.coordinates_of(variable))
        if not across or any(found.kind == "vertical" for found in across):
            raise InputError(f"area_radius needs horizontal coordinates, and {variable.name!r} has none")
        if across[0].along != across[0].dims:
            raise InputError(
                f"area_radius needs one grid, and that of {variable.name!r} moves; choose one time"
            )
        if (key := (variable.name, variable.dims)) not in self._discs:
            if pair := _mesh_pair(across):
                values = [found.values.reshape(-1) for found in pair]
                points, areas = _flat(variable, pair[0], np.arange(len(values[0]))), self._mesh(*pair).areas()
            else:
                index = np.indices([found.values.size for found in across]).reshape(len(across), -1)
                along = list(zip(across, index, strict=True))
                values = [found.values[at] for found, at in along]
                points = np.sum([_flat(variable, found, at) for found, at in along], axis=0)
                areas = np.prod([cell_widths(found)[at] for found, at in along], axis=0)
            by_axis = {found.axis: at for found, at in zip(across, values, strict=True)}
            self._discs[key] = Discs(self._geometry, by_axis, points, areas)
        return self._discs[key], across

    def _on_moving_grid(self, pair: list[Coordinate], time: Coordinate, at: At, nearest: bool) -> Stencil:
        """In each of the two records around an observation's time, on that record's own grid."""
        records, parts = self._axis(time)(at[time]), []
        records = records.nearest() if nearest else records
        for numbers, shares in zip(records.points.T, records.weights.T, strict=True):
            points, weights = np.zeros((len(shares), 4), np.intp), np.zeros((len(shares), 4))
            for record in np.unique(numbers[shares > 0]).tolist():
                own = np.flatnonzero((numbers == record) & (shares > 0))
                found = self._mesh(*pair, record)(at[pair[0]][own], at[pair[1]][own], nearest)
                points[own] = found.points + record * pair[0].values[0].size
                weights[own, : found.weights.shape[1]] = found.weights * shares[own, None]
                records.inside[own] &= found.inside
            parts.append((points, weights))
        return Stencil(
            np.hstack([own[0] for own in parts]), np.hstack([own[1] for own in parts]), records.inside
        )

    def _linear(self, variable: Variable, at: At, nearest: bool) -> list[Stencil]:
        """Factors whose product is the stencil along the coordinates in `at`."""
        rest, factors = list(at), []
        angles = [found for kind in ("longitude", "latitude") for found in rest if found.kind == kind]
        if pair := _mesh_pair(rest):
            if pair[0].along == pair[0].dims:
                stencil = self._mesh(*pair)(at[pair[0]], at[pair[1]], nearest)
            else:
                rest.remove(time := next(found for found in rest if found.dims == pair[0].dims[:1]))
                stencil = self._on_moving_grid(pair, time, at, nearest)
            factors.append(stencil._replace(points=_flat(variable, pair[0], stencil.points)))
        elif len(angles) == 2:
            east, north = pair = angles
            strides = variable.stride(east.dims[0]), variable.stride(north.dims[0])
            factors.append(on_sphere(self._axis(east), self._axis(north), strides, at[east], at[north]))
        for found in rest:
            if found not in pair:
                factors.append(self._axis(found)(at[found]).strided(variable.stride(found.dims[0])))
        return [factor.nearest() for factor in factors] if nearest else factors

    def across(self, request: Request, rows: np.ndarray) -> tuple[Stencil, At]:
        """The stencils of the first level, which take no account of the mask, and the rows' positions."""
        variable, level = request.variable, request.level
        at = {found: values[rows] for found, values in request.at.items()}
        factors, rest = [], at
        if request.radius is not None:
            discs, across = self._disc(variable)
            centres = {found: at[found] for found in across}
            linear = reduce(Stencil.times, self._linear(variable, centres, request.nearest))
            factors = [discs({found.axis: at[found] for found in across}, request.radius[rows], linear)]
            rest = {found: values for found, values in at.items() if found not in across}
        if (during := request.during) and during.bottom is not None:
            time = during.coordinate
            if any(found.along != found.dims for found in rest):
                raise InputError(f"a mean over time needs one grid, and that of {variable.name!r} moves")
            factors.append(
                vertical.over_layer(time, during.at[rows], during.bottom[rows]).strided(
                    variable.stride(time.dims[0])
                )
            )
            rest = {found: values for found, values in rest.items() if found is not time}
        factors += self._linear(variable, rest, request.nearest)
        factors = factors or [single(np.zeros(len(rows), np.intp), np.ones(len(rows), bool))]
        if level is not None:
            at[level.coordinate] = (
                level.at[rows] if level.bottom is None else (level.at[rows] + level.bottom[rows]) / 2
            )
        return reduce(Stencil.times, factors), at

    def _place(self, request: Request, rows: np.ndarray) -> Placed:
        variable, level, (stencil, at) = request.variable, request.level, self.across(request, rows)
        if level is not None:
            found, here = level.coordinate, level.at[rows]
            if level.bottom is not None:
                upright = vertical.over_layer(found, here, level.bottom[rows])
            else:
                axis = self._axis(found)  # refuses repeated levels
                upright = axis(here) if found.period else vertical.at_level(found, here)
                upright = upright.nearest() if request.nearest else upright
            stencil = stencil.times(upright.strided(variable.stride(found.along[0])))
        elif vertical_of(variable):
            return Placed(rows, stencil, np.zeros(len(rows), bool), at)
        return Placed(rows, *avoid_mask(stencil, variable.masked, request.is_average), at)

    def _run_length(self, request: Request, rows: np.ndarray) -> int:
        width, level = 2 ** len(request.at), request.level
        if request.radius is not None:
            discs, across = self._disc(request.variable)
            if absent := [found.name for found in across if found not in request.at]:
                raise InputError(
                    f"an area average of {request.variable.name!r} needs its {' and '.join(absent)}"
                )
            centres = {found.axis: request.at[found][rows] for found in across}
            width += discs.counts(centres, request.radius[rows]).max()
        if level is not None and level.bottom is not None:
            width *= request.variable.length(level.coordinate.along[0]) // 4 + 1
        width *= request.during.coordinate.values.size if request.during else 1
        return max(1, _RUN_VALUES // width)

    def _by_index(self, variable: Variable, rows: np.ndarray, index: np.ndarray) -> Placed:
        inside = (index >= 0) & (index < variable.size) & (index == np.floor(index))
        stencil = single(np.where(inside, index, 0).astype(np.intp), inside)
        return Placed(rows, stencil, variable.masked.reshape(-1)[stencil.points[:, 0]], {})

    def by_index(self, rows: np.ndarray) -> np.ndarray:
        if "flat_index" not in self._positions.table:
            return np.zeros(len(rows), bool)
        return ~np.isnan(self._positions.numbers("flat_index")[rows])

    def gives_level(self, variable: Variable, rows: np.ndarray) -> np.ndarray:
        return self._levels(variable, rows)[1] != _PROFILE

    def placed_by(self, variable: Variable, rows: np.ndarray, coordinates: list[Coordinate]) -> np.ndarray:
        """Which rows give their level in one of these."""
        ways, way = self._levels(variable, rows)
        return np.isin(way, [k for k, level in enumerate(ways) if level.coordinate in coordinates])

    def needs_columns(self, variable: Variable, rows: np.ndarray) -> np.ndarray:
        """Which rows no fixed weights can serve."""
        if variable.flags:
            return ~self.by_index(rows)
        if not (varying := [found for found in variable.verticals if found.formula]):
            return np.zeros(len(rows), bool)
        return self.placed_by(variable, rows, varying) & ~self.by_index(rows)

    def requests(
        self, variable: Variable, rows: np.ndarray, needed: np.ndarray, nearest: np.ndarray, profile: bool
    ) -> Iterator[tuple[Request, list[np.ndarray]]]:
        """Each kind of operator that the table's `rows` ask for, with runs of those that do.

        Those not `needed` may lack a position. With `profile`, all may lack their level.
        """
        positions, direct = self._positions, self.by_index(rows)
        if direct.all():
            return
        (ways, way), needed = self._levels(variable, rows), needed & ~direct
        way[direct] = _BY_INDEX
        at = {found: positions.along(found, variable, rows, needed) for found in self._across(variable)}
        if vertical_of(variable) and not profile:
            positions.require_level(variable, rows, needed & (way == _PROFILE))
        radii = self._radii(rows) if "area_radius" in positions.table else None
        during = next(filter(None, (self._interval(found, rows) for found in at)), None)
        kinds = 8 * way + 2 * nearest + (0 if radii is None else ~np.isnan(radii))
        kinds += 0 if during is None else 4 * (during.at < during.bottom)
        for kind in [kinds[0]] if kinds.min() == kinds.max() else np.unique(kinds):
            number = kind // 8
            if number == _BY_INDEX or (number == _PROFILE and not profile):
                continue
            level = ways[number] if ways and number >= 0 else None
            if level and level.coordinate.caveat:
                self._warn(level.coordinate.caveat)
            request = Request(
                variable, at, level, bool(kind & 2), radii if kind & 1 else None, during if kind & 4 else None
            )
            own = (kinds == kind).nonzero()[0]
            length = self._run_length(request, own)
            yield request, [own[first : first + length] for first in range(0, len(own), length)]

    def place(
        self, variable: Variable, rows: np.ndarray, needed: np.ndarray, nearest: np.ndarray, profile: bool
    ) -> Iterator[Placed]:
        """As fixed weights. With `profile`, stencils are those of the first level, and ignore the mask."""
        if len(direct := self.by_index(rows).nonzero()[0]):
            yield self._by_index(variable, direct, self._positions.numbers("flat_index")[rows[direct]])
        for request, runs in self.requests(variable, rows, needed, nearest, profile):
            yield from (self._place(request, run) for run in runs)
