"""Match a table to a state: names, units, positions and operators."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from assim.errors import InputError, suggest, warn
from assim.observations.operators.columns import place_on_columns
from assim.observations.operators.interpolation import Stencil, avoid_mask
from assim.observations.operators.matrix import Matrix
from assim.observations.operators.observation_operator import Combined, Derived, Operator, UserFunction
from assim.observations.operators.positions import Positions
from assim.observations.operators.sampled import Sampled
from assim.observations.operators.stencils import Placed, Placer, vertical_of
from assim.observations.operators.targets import (
    MEAN_SURFACE,
    find_targets,
    mean_surfaces,
    parameters_of,
    unknown_target,
)
from assim.observations.operators.weighted_columns import KERNEL, Terms
from assim.observations.status import Status
from assim.observations.table import OPERATOR, categories, given_status, numbers, row_namer
from assim.state import physics
from assim.state.geometry import VERTICAL, Geometry
from assim.state.layout import Layout
from assim.state.polar_vectors import turn
from assim.state.quantities import Part, Quantity
from assim.state.units import conversion
from assim.state.variable import Variable

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_PLACED = (Status.USED, Status.PASSIVE, Status.OUTSIDE_DOMAIN, Status.MASKED)
_BLOCK = 1 << 16  # rows at a time, so that all but the result reuses the same memory
_CONVERTED = {
    "offset",
    "kernel",
    "bias_std",
    MEAN_SURFACE,
}  # columns that need to know each row's change of units
_COLDEST_AIR = 150.0  # kelvins


class Matcher:
    """Its arrays have the table's rows in `order`. `on_placed` is told of each run of them that it places."""

    def __init__(
        self,
        table: pd.DataFrame,
        layout: Layout,
        geometry: Geometry | None,
        order: np.ndarray,
        untimely: np.ndarray | None,
        on_placed: Callable[[Variable, np.ndarray, Placed], None] | None,
    ) -> None:
        self._table, self._layout, self._geometry, self._order = table, layout, geometry, order
        self.positions = Positions(table, layout)
        self._placer = Placer(self.positions, layout)
        self.value, self.error_std = table["value"].to_numpy()[order], table["error_std"].to_numpy()[order]
        self.status = given_status(table)[order]
        self._needed = (self.status == Status.USED) | (self.status == Status.PASSIVE)
        self._placement = np.full(len(order), Status.OUTSIDE_DOMAIN, np.int8)
        self.points = np.full((3 + geometry.layered if geometry else 0, len(order)), np.nan)
        self.spherical = geometry is not None and geometry.spherical
        self._on_placed = on_placed

        # For rows of which a member may have no equivalent: the status then, and whether the first has none.
        self.lost_as, self.doubtful = np.zeros(len(order), np.int8), np.zeros(len(order), bool)
        self.scale, self._shift = (
            np.ones(len(order) if _CONVERTED & {*table} else 0),
            np.zeros(len(order) if _CONVERTED & {*table} else 0),
        )
        self._heights: list[Sampled] = []
        self.grids = dict(layout.variables)  # by observed name

        codes, names = categories(table["variable"])
        targets, wanted = find_targets(table, layout, codes, names)
        codes, targets = codes[order], targets[order]
        ways, operators = categories(table[OPERATOR]) if OPERATOR in table else (None, [])
        ways = np.full(len(order), -1, np.int8) if ways is None else ways[order]
        self._nearest = np.array([found == "nearest" for found in operators] + [False])[ways]
        functions = np.where(np.array([callable(found) for found in operators] + [False])[ways], ways, -1)
        pairs = {*zip(codes[functions >= 0].tolist(), functions[functions >= 0].tolist(), strict=True)}
        derived: list[Derived | Combined] = [
            self._derive(names[code], operators[way], ((codes == code) & (functions == way)).nonzero()[0])
            for code, way in sorted(pairs)
        ]
        matrix, linear = Matrix(len(order), layout), np.where(functions < 0, targets, -1)
        for code, name in enumerate(wanted):
            if len(rows := self._without_weights(name, (linear == code).nonzero()[0], codes == code)):
                self._convert(name, rows)
                derived += self._combine(self._layout.quantity(name), rows)
                self.grids |= {
                    names[own]: self._layout.quantity(name).parts[0].grid for own in np.unique(codes[rows])
                }
                linear[rows] = -1
        # Area averages go all at once, so that their limit is checked before the work.
        block = len(order) + 1 if "area_radius" in table else _BLOCK
        for first in range(0, len(order), block):
            for code, name in enumerate(wanted):
                rows = first + (linear[first : first + block] == code).nonzero()[0]
                if len(rows) and name in layout.variables:
                    self._observe(layout.variables[name], rows, matrix)
                elif self._needed[rows].any():
                    raise unknown_target(table, layout, name)
            matrix.close(min(first + block, len(order)))
        self.operator = matrix.operator(tuple(names), codes, (found for found in derived if len(found.rows)))
        if (offsets := self._offsets()) is not None:
            self.operator = replace(self.operator, offsets=offsets)
        self.heights = Operator.of(len(order), *self._heights) if self._heights else None

        # Where and when come before quality, but a row that was rejected need not have had a position.
        misplaced = self._needed & (self._placement != Status.USED)
        self.status[misplaced] = self._placement[misplaced]
        if untimely is not None:
            late = (untimely != Status.USED) & (self.status != Status.MISSING)
            self.status[late] = untimely[late]

    def _offsets(self) -> np.ndarray | None:
        """What is added to the equivalents, in the state's units. Both columns are in the values' units."""
        given = (
            {"offset": (1.0, numbers(self._table, "offset", row_namer(self._table)))}
            if "offset" in self._table and KERNEL in self._table
            else {}
        )
        if MEAN_SURFACE in self._table:
            given[MEAN_SURFACE] = -1.0, mean_surfaces(self._table)[0]
        parts = [sign * np.nan_to_num(values[self._order]) * self.scale for sign, values in given.values()]
        return sum(parts[1:], parts[0]) if parts else None

    def add_kernels(self, terms: Terms) -> None:
        """Those rows have been placed at one level so far, which stays their place for localisation."""
        owners = np.argsort(self._order)[terms.rows]
        owners, weights = owners[order := np.argsort(owners, kind="stable")], terms.weights[order]
        found, rows = Matcher(terms.table, self._layout, None, order, None, None), np.unique(owners)
        firsts = np.searchsorted(owners, rows)
        placement, timely = np.maximum.reduceat(found._placement, firsts), np.isin(self.status[rows], _PLACED)
        self.status[rows[timely]] = np.where(
            placement, placement, given_status(self._table)[self._order[rows]]
        )[timely]
        self.lost_as[rows] = np.maximum.reduceat(found.lost_as, firsts)
        self.doubtful[rows] = np.logical_or.reduceat(found.doubtful, firsts)
        # A sum of temperatures in °C has as many zero points as its weights add up to.
        offsets = np.zeros(len(self._order)) if self.operator.offsets is None else self.operator.offsets
        offsets[rows] += self._shift[rows] * (1 - np.add.reduceat(weights, firsts))
        summed = Combined(owners, {0: replace(found.operator, offsets=None)}, None, None, weights)
        self.operator = replace(self.operator, derived=(*self.operator.derived, summed), offsets=offsets)

    def _without_weights(self, name: str, rows: np.ndarray, by_own_name: np.ndarray) -> np.ndarray:
        """Those of these observations of one target that the matrix cannot serve."""
        if name not in self._layout.variables or name in self._layout.quantities:
            return rows if name in self._layout.quantities else rows[:0]
        return rows[
            ~by_own_name[rows] | self._placer.needs_columns(self._layout.variables[name], self._order[rows])
        ]

    def _convert(self, name: str, rows: np.ndarray) -> None:
        stated = self._layout.quantity(name).units
        attrs = self._layout.held[name].attrs if name in self._layout.held else {}
        target = stated.strip()
        if target == "1" and "salinity" in f"{name} {attrs.get('standard_name')}".lower():
            target = "psu"  # CF's unit for practical salinity is 1, and that is near 35
        codes, spellings = (
            self.positions.categories("units") if "units" in self._table and target else (rows, [])
        )
        for code, units in enumerate(spellings):
            own = rows[codes[self._order[rows]] == code]
            if len(own) and (change := conversion(str(units), target)) is not None:
                if change != (1.0, 0.0):
                    self.value[own] = self.value[own] * change[0] + change[1]
                    self.error_std[own] *= abs(change[0])
                    if len(self.scale):
                        self.scale[own], self._shift[own] = change
            elif self._needed[own].any():
                raise InputError(
                    f"{row_namer(self._table)(self._order[own[0]])}: units {units!r} do not convert to "
                    f"{stated!r}, those of the state's {name!r}; if they are misnamed, set units = "
                    f"{{{name} = ...}}"
                )
        values = self.value[rows[self._needed[rows]]] if name in self._layout.misleading else ()
        if len(values) and np.median(values) > _COLDEST_AIR:
            meant = self._layout.misleading[name]
            raise InputError(
                f"observations of {name!r} are near {np.median(values):.0f}, which the model's {name!r} "
                "is not, since "
                f"that is no {meant.replace('_', ' ')}; call them {meant!r}, as with rename = "
                f"{{{name} = {meant!r}}}"
            )

    def _place(self, variable: Variable, rows: np.ndarray, profile: bool = False) -> Iterable[Placed]:
        needed, nearest = self._needed[rows], self._nearest[rows]
        return self._placer.place(variable, self._order[rows], needed, nearest, profile)

    def _note(self, variable: Variable, rows: np.ndarray, placed: Placed, profile: bool = False) -> None:
        """Record where observations lie, for localisation and thinning."""
        if self._on_placed is not None:
            self._on_placed(variable, rows, placed)
        if (geometry := self._geometry) is None:
            return
        placing = [one for one in geometry.coordinates_of(variable) if not profile or one.kind != "vertical"]
        values = dict(geometry.measure(found, placed.along(variable, found)) for found in placing)
        if geometry.layered and VERTICAL not in values:
            # An observation of a surface field may still say how high it is.
            level = next(filter(None, map(geometry.vertical_of, self._layout.variables.values())))
            values.update([geometry.measure(level, self.positions.given(level, self._order[rows]))])
        for known, new in zip(self.points, geometry.points(values, len(rows)), strict=True):
            # Of a function's arguments, the last that lies along an axis places the observation on it.
            known[rows] = np.where(np.isnan(new), known[rows], new) if np.isnan(new).any() else new

    def _note_run(self, variable: Variable, rows: np.ndarray, placed: Placed) -> None:
        self._note(variable, rows[placed.rows], placed)

    def _follow(self, grid: Variable, rows: np.ndarray) -> None:
        """Rows that give their level in another way than localisation measures it move with the levels."""
        geometry, places = self._geometry, self._order[rows]
        if (
            geometry is None
            or not (levels := geometry.vertical_of(grid))
            or not (levels.formula and levels.terms)
        ):
            return
        others = self._placer.gives_level(grid, places) & ~self._placer.placed_by(grid, places, [levels])
        if len(rows := rows[others & ~self._placer.by_index(places)]):
            part = Part(levels.formula.apply(partial(geometry.in_radii, levels.name)), grid)
            found = place_on_columns(
                self._placer, part, self._order[rows], self._needed[rows], self._nearest[rows], None
            )
            self._heights += [replace(own, rows=rows[own.rows]) for own in found.groups]

    def _combine(
        self, quantity: Quantity, rows: np.ndarray, place: np.ndarray | None = None
    ) -> list[Combined]:
        if quantity.near_surface:
            aloft = self._placer.gives_level(quantity.parts[0].grid, self._order[rows])
            ways = (replace(quantity, near_surface=None), rows[aloft]), (quantity.near_surface, rows[~aloft])
            return [found for own, its in ways if len(its) for found in self._combine(own, its)]
        if quantity.caveat and self._needed[rows].any():
            warn(quantity.caveat)
        if quantity.polar:
            east, north = (
                self.positions.angle(kind, self._order[rows], 0.0) for kind in ("longitude", "latitude")
            )
            if (capped := (north < quantity.caps[0]) | (north > quantity.caps[1])).any():
                polar = self._combine(quantity.polar, rows[capped], turn(east, north)[capped])
                plain = replace(quantity, polar=None, caveat="")
                return polar if capped.all() else [*self._combine(plain, rows[~capped]), *polar]
        places, inputs, depths = self._order[rows], {}, np.zeros(len(rows))
        placement = np.full(len(rows), Status.USED, np.int8)

        def on_placed(placed: Placed) -> None:
            self._note_run(grid := quantity.parts[0].grid, rows, placed)
            for found in [
                own for own in (*grid.levels, *grid.verticals) if own.quantity and quantity.in_the_sea
            ][:1]:
                depths[placed.rows] = found.as_depth(placed.along(grid, found))

        for number, part in enumerate(quantity.parts):
            found = place_on_columns(
                self._placer,
                part,
                places,
                self._needed[rows],
                self._nearest[rows],
                None if number else on_placed,
            )
            inputs[number], failed = Operator.of(len(rows), *found.groups), found.status != Status.USED
            placement = np.where(failed & found.certain & (placement == Status.USED), found.status, placement)
            usual = Status.OUTSIDE_DOMAIN if vertical_of(part.grid) else Status.MASKED
            self.lost_as[rows] = np.where(
                self.doubtful[rows], self.lost_as[rows], np.where(failed, found.status, usual)
            )
            self.doubtful[rows] |= failed & ~found.certain
        self._follow(quantity.parts[0].grid, rows)
        self._placement[rows] = placement
        if quantity.in_the_sea:
            east, north = (
                self.positions.angle("longitude", places, np.nan),
                self.positions.angle("latitude", places, 45.0),
            )
            pressure = physics.sea_pressure(np.nan_to_num(depths), north)
            place = np.stack([pressure, *physics.salinity_line(pressure, east, north)], axis=1)
        combined, kept = (
            Combined(np.arange(len(rows)), inputs, quantity.function, place),
            placement == Status.USED,
        )
        return [replace(combined if kept.all() else combined.take(kept.nonzero()[0]), rows=rows[kept])]

    def _observe(self, variable: Variable, rows: np.ndarray, matrix: Matrix) -> None:
        self._convert(variable.name, rows)
        self._follow(variable, rows)
        self.lost_as[rows] = Status.MASKED if variable.flags else 0
        for placed in self._place(variable, rows):
            own, inside = rows[placed.rows], placed.stencil.inside
            self._placement[own] = np.where(inside, placed.on_mask * Status.MASKED, Status.OUTSIDE_DOMAIN)
            self._note(variable, own, placed)
            matrix.add(own, placed.stencil, inside & ~placed.on_mask)

    def _input(self, name: str, rows: np.ndarray) -> tuple[Operator, int, np.ndarray]:
        """An argument of a user's function: its operator, its levels if it is a profile, and placements."""
        variable, levels = self._layout.quantity(name).parts[0].grid, 0
        level, is_analysed = vertical_of(variable), name not in self._layout.quantities
        if (
            is_analysed
            and level is not None
            and not self._placer.gives_level(variable, self._order[rows]).any()
        ):
            levels, stride = variable.length(level.along[0]), variable.stride(level.along[0])
        elif not is_analysed or self._placer.needs_columns(variable, self._order[rows]).any():
            before, found = self._placement[rows], self._combine(self._layout.quantity(name), rows)
            placement, self._placement[rows] = self._placement[rows], before
            own = (replace(one, rows=np.searchsorted(rows, one.rows)) for one in found)
            return Operator.of(len(rows), *own), 0, placement
        if variable.flags:
            self.lost_as[rows] = Status.MASKED
        matrix = Matrix(len(rows) * max(levels, 1), self._layout)
        placement = np.full(len(rows), Status.OUTSIDE_DOMAIN)
        for placed in self._place(variable, rows, bool(levels)):
            stencil, on_mask = placed.stencil, placed.on_mask
            self._note(variable, rows[placed.rows], placed, bool(levels))
            if levels:
                on_mask = np.ones(len(on_mask), bool)
                for k in range(levels):
                    moved = Stencil(stencil.points + k * stride, stencil.weights.copy(), stencil.inside)
                    moved, masked = avoid_mask(moved, variable.masked)
                    matrix.add(placed.rows * levels + k, moved, stencil.inside & ~masked)
                    on_mask &= masked
            else:
                matrix.add(placed.rows, stencil, stencil.inside & ~on_mask)
            placement[placed.rows] = np.where(stencil.inside, on_mask * Status.MASKED, Status.OUTSIDE_DOMAIN)
        codes = np.zeros(len(rows) * max(levels, 1), np.int8)
        return matrix.operator((variable.name,), codes), levels, placement

    def _derive(self, name: str, function: Callable[..., ArrayLike], rows: np.ndarray) -> Derived:
        inputs, columns, levels = {}, {}, {}
        self._placement[rows] = Status.USED
        for argument, parameter in parameters_of(function).items():
            if argument in self._layout.variables or (
                argument in self._layout.quantities and argument not in self._table
            ):
                inputs[argument], count, placement = self._input(argument, rows)
                if count:
                    levels[argument] = count
                self._placement[rows] = np.where(self._placement[rows], self._placement[rows], placement)
            elif argument in self._table:
                columns[argument] = np.asarray(self._table[argument].iloc[self._order[rows]])
            elif parameter.default is parameter.empty and parameter.kind not in _VARIADIC:
                raise InputError(
                    f"the operator of {name!r} takes {argument!r}, which is neither a state variable nor a "
                    f"column; {suggest(argument, [*self._layout.variables, *self._table.columns])}"
                )
        if not inputs:
            raise InputError(
                f"the operator of {name!r} must name its arguments after state variables: "
                f"{', '.join(self._layout.variables)}"
            )
        derived = Derived(name, UserFunction(function), np.arange(len(rows)), inputs, levels, columns)
        # A rejected row's other columns may hold anything, so the function is spared those.
        kept = (self._needed[rows] & (self._placement[rows] == Status.USED)).nonzero()[0]
        return replace(derived.take(kept), rows=rows[kept])
