"""Each variable's true levels, as coordinates that carry the formula by which a member has its own."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from assim.state.conventions.description import Description
from assim.state.conventions.facts import Levels
from assim.state.conventions.parametric import in_base_units
from assim.state.coordinates import HORIZONTAL, Coordinate, Placing
from assim.state.formulas import Formula, Stored, as_formula
from assim.state.meanings import other_roles
from assim.state.units import PASCALS

FirstValues = Callable[[Formula], Mapping[str, np.ndarray]]  # the first member's terms of a formula


class LevelFinder:
    def __init__(self, model: Description, first: FirstValues) -> None:
        self._model, self._first = model, first
        self._made: dict[tuple, Coordinate | None] = {}  # so that variables on the same points share them

    def __call__(self, name: str, placing: Placing) -> tuple[Placing, tuple[Coordinate, ...]]:
        """The placing, in which the levels' dimension is now vertical, and the levels."""
        chosen, others = (tuple(map(self._with_formula, own)) for own in placing)
        stated = [own for own in self._model.levels if name in own.names]
        found: dict[bool, Coordinate] = {}
        for levels in (*stated, *self._held(name, chosen + others)):
            if (is_pressure := levels.quantity == "pressure") not in found and (
                own := self._coordinate(name, levels)
            ):
                found[is_pressure] = own
        dims = {own.along for own in found.values()}
        chosen = tuple(self._upright(own) if own.along in dims else own for own in chosen)
        return (chosen, others), tuple(found.values())

    def _upright(self, axis: Coordinate) -> Coordinate:
        if axis.kind == "vertical":
            return axis
        return self._made.setdefault((axis.name,), replace(axis, kind="vertical")) or axis

    def _with_formula(self, found: Coordinate) -> Coordinate:
        """Of a vertical coordinate that differs by column, or by member."""
        varies = found.name in self._model.varying
        if found.kind != "vertical" or found.numbered or not (len(found.dims) > 1 or varies):
            return found
        formula = Stored(found.name, self._model.array(found.name), varies)
        return self._made.setdefault((found.name, found.along), replace(found, formula=formula)) or found

    def _held(self, name: str, known: tuple[Coordinate, ...]) -> Iterator[Levels]:
        """From a variable that holds the levels or their thicknesses, where nothing better is known."""
        model, kinds = self._model, {dim: own.kind for own in reversed(known) for dim in own.along}
        for holder, held in model.holders.items():
            sizes = model.sizes(holder)
            dims = [dim for dim in sizes if kinds.get(dim, "longitude") not in HORIZONTAL]
            dims = [dim for dim in dims if kinds[dim] == "vertical"] or dims
            in_pascals = str(model.array(holder).attrs.get("units")).lower() in PASCALS
            quantity = held if held != "thickness" else "pressure" if in_pascals else "depth"
            physical = any(own.quantity and (own.quantity == "pressure") == in_pascals for own in known)
            if len(dims) != 1 or (physical and holder not in other_roles(model.state)):
                continue
            formula, ends = in_base_units(model, holder), tuple[Formula, ...]()
            if held == "thickness":
                axis = model.state.variables.get(dims[0])
                rising = (
                    axis is not None
                    and axis.ndim == 1
                    and "positive" in axis.attrs
                    and ((axis.values[-1] > axis.values[0]) == (str(axis.attrs["positive"]).lower() == "up"))
                )
                floor = formula.running_sum(dims[0], 1.0).at(dims[0], -1)
                formula, ends = (
                    formula.running_sum(dims[0], 0.5, rising),
                    () if in_pascals else (as_formula(0.0), floor),
                )
            yield Levels(dims[0], quantity, formula, (holder,), ends, "")

    def _coordinate(self, name: str, levels: Levels) -> Coordinate | None:
        key = levels.dim, levels.quantity, levels.names, tuple(self._model.state.variables[name].dims)
        if key not in self._made:
            self._made[key] = self._make(name, levels)
        return self._made[key]

    def _make(self, name: str, levels: Levels) -> Coordinate | None:
        if (formula := self._model.fit(levels.formula, name)) is None:
            return None
        first = formula.evaluate(self._first(formula), levels.dim)
        values, axis = np.array(first.values), first.dims.index(levels.dim)
        if not np.isfinite(values).any():
            return None
        steps = np.diff(values, axis=axis)
        if min((steps > 0).sum(), (steps < 0).sum()) > 0.01 * steps.size:  # as a perturbation of pressure is
            return None
        ends = tuple(filter(None, (self._model.fit(end, name) for end in levels.ends)))
        dims, profiles = (
            tuple(map(str, first.dims)),
            np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis]),
        )
        if uniform := not formula.terms and not ends and bool((profiles == profiles[0]).all()):
            dims, values = (levels.dim,), profiles[0]
        return Coordinate(
            name=f"{levels.quantity} of {name}",
            dims=dims,
            values=values,
            kind="vertical",
            axis=levels.quantity,
            quantity=levels.quantity,
            period=None,
            units="Pa" if levels.quantity == "pressure" else "m",
            tolerance=1e-7 * float(np.nanmax(np.abs(values))),
            along=(levels.dim,),
            logarithmic=levels.quantity == "pressure",
            formula=None if uniform else formula,
            ends=ends,
            first_ends=tuple(end.evaluate(self._first(end)) for end in ends),
            caveat=levels.caveat,
        )
