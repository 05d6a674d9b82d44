"""Find or derive the quantity that a CF standard name means, from what a model holds."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from assim.state import physics
from assim.state.conventions.description import NEAR_SURFACE, Description
from assim.state.conventions.facts import Vector
from assim.state.conventions.staggering import direction
from assim.state.coordinates import Coordinate
from assim.state.formulas import Formula, Stored, as_formula
from assim.state.physics import ABSOLUTE, CONSERVATIVE, IN_SITU, POTENTIAL, PRACTICAL
from assim.state.polar_vectors import polar_caps, turned_back, turns_of
from assim.state.units import conversion
from assim.state.variable import Variable

_SEA_LEVELS = ["sea_surface_height_above_geoid", "sea_surface_height"]
_SEA_SURFACES = [f"sea_surface_{kind}temperature" for kind in ("", "foundation_", "subskin_", "skin_")]
_SYNONYMS = [
    _SEA_LEVELS,
    _SEA_SURFACES,
    [PRACTICAL, "sea_water_salinity"],
    ["geopotential_height", "altitude"],
]
_AT_THE_SURFACE = {
    "sea_surface_temperature": POTENTIAL,  # which is the in situ one there
    "sea_surface_salinity": PRACTICAL,
    **{f"surface_{way}_sea_water_velocity": f"{way}_sea_water_velocity" for way in ("eastward", "northward")},
}
_SPEEDS = {"wind_speed": "wind", "sea_water_speed": "sea_water_velocity"}
_DRY = {"air_temperature": "K", "air_potential_temperature": "K"}
_MOIST = {"specific_humidity": "kg kg-1", "humidity_mixing_ratio": "kg kg-1"}
_HUMIDITIES = [*_MOIST, "relative_humidity", "dew_point_temperature"]
_OF_LEVELS = {"air_pressure": "pressure", "geopotential_height": "height"}
_OF_AIR = [*_DRY, "virtual_temperature", *_OF_LEVELS, *_HUMIDITIES]
_OF_SEA = [IN_SITU, POTENTIAL, CONSERVATIVE, PRACTICAL, ABSOLUTE]
_NO_SALINITY = "the state has no salinity, so 35 stands in for it in converting conservative temperature"
_UNTURNED = 1e-5  # radians, which is what positions in single precision can tell


@dataclass(frozen=True)
class Part:
    """A field that is interpolated to the observations."""

    formula: Formula
    grid: Variable  # on whose points it lies

    @classmethod
    def of(cls, variable: Variable) -> "Part":
        form = xr.Variable(variable.dims, np.broadcast_to(0.0, variable.shape))
        return cls(Stored(variable.name, form, varies=True), variable)

    def at(self, dim: str, index: int) -> "Part":
        return Part(self.formula.at(dim, index), _without(self.grid, dim, index))


@dataclass(frozen=True)
class Quantity:
    """function(*parts) at each observation, or their sum."""

    parts: tuple[Part, ...]
    units: str
    function: Callable[..., np.ndarray] | None = None
    in_the_sea: bool = False  # whether the function also takes the observations' `place`, as in `physics`
    caveat: str = ""
    near_surface: "Quantity | None" = None  # for observations that give no vertical position
    polar: "Quantity | None" = None  # for those beyond the `caps`; its function takes their turn as `place`
    caps: tuple[float, float] = (-np.inf, np.inf)

    def every_part(self) -> Iterator[Part]:
        yield from self.parts
        for other in filter(None, (self.near_surface, self.polar)):
            yield from other.every_part()


def _without(grid: Variable, dim: str, index: int) -> Variable:
    """One index of a variable along a dimension."""
    if dim not in grid.dims:
        return grid
    axis = grid.dims.index(dim)

    def kept(found: tuple[Coordinate, ...]) -> tuple[Coordinate, ...]:
        return tuple(own for own in found if dim not in own.along)

    return replace(
        grid,
        dims=grid.dims[:axis] + grid.dims[axis + 1 :],
        shape=grid.shape[:axis] + grid.shape[axis + 1 :],
        masked=grid.masked.take(index, axis),
        first_dry=None if grid.first_dry is None else grid.first_dry.take(index, axis),
        coordinates=kept(grid.coordinates),
        alternatives=kept(grid.alternatives),
        levels=kept(grid.levels),
    )


def _speed(eastward_parts: int, *parts: np.ndarray) -> np.ndarray:
    return np.hypot(sum(parts[:eastward_parts]), sum(parts[eastward_parts:]))


class QuantityFinder:
    def __init__(
        self, model: Description, variable: Callable[[str], Variable], analysed: Collection[str]
    ) -> None:
        self._model, self._variable, self._analysed = model, variable, analysed
        self.lacking: dict[str, str] = {}

    def names(self) -> list[str]:
        """Those that are worth trying."""
        own = [name.removesuffix(NEAR_SURFACE) for name in self._model.provided]
        own += [
            f"{way}_{kind.removesuffix(NEAR_SURFACE)}"
            for kind in self._model.vectors
            for way in ("eastward", "northward")
        ]
        return list(dict.fromkeys([*own, *_OF_AIR, *_OF_SEA, *_AT_THE_SURFACE, *_SPEEDS]))

    def __call__(self, name: str) -> Quantity | None:
        """None also for an analysed variable that can be observed as it is."""
        model = self._model
        if name in model.fields and name in model.varying:
            if name in self._analysed and not model.selected.keys() & {*model.state[name].dims}:
                return None
            return Quantity((self._part(model[name], name),), str(model.state[name].attrs.get("units") or ""))
        found, near_surface = self._find(name, ""), self._find(name, NEAR_SURFACE)
        if found:
            return replace(found, near_surface=near_surface)
        if near_surface and (model.levels or any(len(model.sizes(own)) > 2 for own in model.fields)):
            caveat = (
                f"the state gives {name} only near the surface, so observations aloft meet that value too"
            )
            return replace(near_surface, caveat="; ".join([caveat, *model.hints]))
        return near_surface

    def _find(self, name: str, ending: str) -> Quantity | None:
        names = [name, *(own for group in _SYNONYMS if name in group for own in group)]
        found = next(
            filter(None, (way(own, ending) for way in (self._given, self._derived) for own in names)), None
        )
        return found and self._across_poles(name, ending, found)

    def _components(self, kind: str, ending: str, units: str) -> tuple[Quantity, Quantity] | None:
        east, north = (
            self._given(own := f"{way}_{kind}", ending, units) or self._derived(own, ending)
            for way in ("eastward", "northward")
        )
        return (east, north) if east and north else None

    def _across_poles(self, name: str, ending: str, found: Quantity) -> Quantity:
        way, _, kind = ("speed", "", _SPEEDS[name]) if name in _SPEEDS else name.partition("_")
        if way not in ("eastward", "northward", "speed") or not (caps := polar_caps(found.parts[0].grid)):
            return found
        if not (both := self._components(kind, ending, found.units)):
            return found
        ones, others = [], []
        for number, component in enumerate(both):
            for part in component.parts:
                cosine, sine = turns_of(part.grid)
                ones.append(Part(part.formula * (-sine if number else cosine), part.grid))
                others.append(Part(part.formula * (cosine if number else sine), part.grid))
        polar = Quantity((*ones, *others), found.units, partial(turned_back, way))
        return replace(found, polar=polar, caps=caps)

    def _part(self, formula: Formula, like: str) -> Part:
        grid = self._variable(like)
        for dim in (dim for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1):
            if dim not in formula.sizes:
                grid = _without(grid, dim, self._model.selected.get(dim, 0))
        return Part(formula, grid)

    def _given(self, name: str, ending: str = "", units: str | None = None) -> Quantity | None:
        """As the model has it, or in these `units`."""
        if (found := self._model.provided.get(name + ending)) is None:
            return None
        formula = found.formula
        if units and found.units and (change := conversion(found.units, units)) and change != (1.0, 0.0):
            formula = formula * change[0] + change[1]
        return Quantity((self._part(formula, found.like),), units or found.units, caveat=found.caveat)

    def _derived(self, name: str, ending: str = "") -> Quantity | None:
        way, _, kind = name.partition("_")
        if way in ("eastward", "northward") and (vector := self._model.vectors.get(kind + ending)):
            return self._rotated(name, vector, way == "northward")
        if name in _SPEEDS:
            if not (both := self._components(_SPEEDS[name], ending, "m s-1")):
                return None
            east, north = both
            return Quantity(east.parts + north.parts, east.units, partial(_speed, len(east.parts)))
        if name in _OF_AIR:
            return self._of_air(name, ending)
        if name in _AT_THE_SURFACE and not ending:
            found = self._find(_AT_THE_SURFACE[name], "")
            return found and _at_the_top(found)
        return None if ending else self._of_sea(name)

    def _of_air(self, name: str, ending: str) -> Quantity | None:
        given = {own: self._given(own, ending, units) for own, units in (_DRY | _MOIST).items()}
        known = {own: found.parts[0] for own, found in given.items() if found}
        if not known:
            return None
        alike = [part for own, part in known.items() if (own in _MOIST) == (name in _HUMIDITIES)]
        grid = [*alike, *known.values()][0].grid
        temperature, theta, humidity, ratio = (
            self._model.fit(known[own].formula, grid.name) if own in known else None for own in given
        )
        pressure, height = _level_formula(grid, "pressure"), _level_formula(grid, "height")
        if ending and (surface := self._given("surface_air_pressure", units="Pa")):
            pressure = surface.parts[0].formula
        exner = pressure and (pressure / 1e5) ** physics.KAPPA
        temperature = temperature or (theta and exner and theta * exner)
        humidity = humidity or (ratio and ratio / (1 + ratio))
        vapour = humidity and pressure and humidity.apply(physics.vapour_pressure, pressure)
        formula, units = {
            "air_temperature": (temperature, "K"),
            "air_potential_temperature": (temperature and exner and temperature / exner, "K"),
            "virtual_temperature": (
                temperature and humidity and temperature * (1 + (1 / physics.EPSILON - 1) * humidity),
                "K",
            ),
            "air_pressure": (pressure, "Pa"),
            "geopotential_height": (height, "m"),
            "specific_humidity": (humidity, "kg kg-1"),
            "humidity_mixing_ratio": (humidity and humidity / (1 - humidity), "kg kg-1"),
            "relative_humidity": (
                vapour and temperature and vapour / temperature.apply(physics.saturation_pressure),
                "1",
            ),
            "dew_point_temperature": (vapour and vapour.apply(physics.dew_point), "K"),
        }[name]
        if own := _OF_LEVELS.get(name):  # it is placed by the other one
            grid = replace(grid, levels=tuple(found for found in grid.levels if found.quantity != own))
        return Quantity((Part(formula, grid),), units) if formula else None

    def _salinity(self) -> tuple[str, Quantity | None]:
        found = self._given(PRACTICAL) or self._given("sea_water_salinity")
        return (PRACTICAL, found) if found else (ABSOLUTE, self._given(ABSOLUTE))

    def _of_sea(self, name: str) -> Quantity | None:
        salt, salinity = self._salinity()
        if name in (PRACTICAL, ABSOLUTE) and salinity:
            units = "psu" if name == PRACTICAL else "g kg-1"
            return replace(
                salinity, units=units, function=partial(physics.convert_salinity, name), in_the_sea=True
            )
        for kind in (POTENTIAL, CONSERVATIVE, IN_SITU) if name in (POTENTIAL, CONSERVATIVE, IN_SITU) else ():
            if found := self._given(kind, units="degC"):
                function = partial(physics.convert_temperature, name, kind, salt if salinity else PRACTICAL)
                parts = found.parts + (salinity.parts if salinity else ())
                # Between in situ and potential temperature, that stand-in costs only hundredths of a kelvin.
                caveat = _NO_SALINITY if not salinity and CONSERVATIVE in (name, kind) else found.caveat
                return replace(found, parts=parts, function=function, in_the_sea=True, caveat=caveat)
        return None

    def _rotated(self, name: str, vector: Vector, northward: bool) -> Quantity | None:
        """Each component times the cosine of its angle to the wanted one, on its own points."""
        model, components = self._model, (vector.x, vector.y)
        if vector.centres:
            return (
                self._projected(vector, northward) if all(own in model.fields for own in components) else None
            )
        parts = []
        for axis, own in enumerate(components):
            like = own if own in model.fields else components[1 - axis]
            if vector.turn:
                cosine, sine = vector.turn
                factor = model.fit([[cosine, sine], [-sine, cosine]][axis][northward], like)
            else:
                factor = as_formula(_direction(self._variable(like), axis)[northward])
            if factor is not None and not (np.abs(model.evaluate(factor).values) > _UNTURNED).any():
                continue
            if own not in model.fields or factor is None:
                self.lacking[name] = (
                    f"the grid is turned, so it needs both {' and '.join(map(repr, components))}"
                )
                return None
            parts.append(self._part(model[own] * factor, own))
        return Quantity(tuple(parts), vector.units)

    def _projected(self, vector: Vector, northward: bool) -> Quantity | None:
        """Solve, at the cells' centres, for the vector that has these projections on the grid's lines."""
        assert vector.centres is not None
        x, y = (self._model.fit(self._model[own], vector.centres) for own in (vector.x, vector.y))
        (a, b), (c, d) = (_direction(self._variable(vector.centres), axis) for axis in (0, 1))
        if x is None or y is None:
            return None
        determinant = a * d - b * c
        formula = (
            y * (a / determinant) - x * (c / determinant)
            if northward
            else x * (d / determinant) - y * (b / determinant)
        )
        return Quantity((self._part(formula, vector.centres),), vector.units)


def _direction(variable: Variable, axis: int) -> tuple[xr.Variable, xr.Variable]:
    """The eastward and northward parts of the grid's x, for axis 0, or of its y."""
    angles = {own.kind: own for own in variable.coordinates if own.kind in ("longitude", "latitude")}
    if len(angles) < 2 or len((east := angles["longitude"]).along) < 2:
        return xr.Variable((), float(axis == 0)), xr.Variable((), float(axis == 1))
    # x is the grid's last dimension, unless the file has them the other way round.
    order = list(east.along[-2:])
    is_x = [dim.lower().startswith(("x", "rlon", "lon")) for dim in order]
    if is_x == [True, False]:
        order.reverse()
    values = [
        own.values.reshape(-1, *own.values.shape[-2:]) if east.along != east.dims else own.values
        for own in (east, angles["latitude"])
    ]
    along = east.dims.index(order[-1 - axis]) - len(east.dims)
    if east.along != east.dims:  # a record at a time
        found = np.stack([direction(one, other, along) for one, other in zip(*values, strict=True)], axis=1)
    else:
        found = np.array(direction(values[0], values[1], along))
    return xr.Variable(east.dims, found[0]), xr.Variable(east.dims, found[1])


def _level_formula(grid: Variable, quantity: str) -> Formula | None:
    """In metres or pascals."""
    for found in (*grid.levels, *grid.verticals):
        if found.quantity == quantity and (
            change := conversion(found.units or "", "Pa" if quantity == "pressure" else "m")
        ):
            return (found.formula or as_formula(xr.Variable(found.dims, found.values))) * change[0]
    return None


def _at_the_top(found: Quantity) -> Quantity:
    return replace(found, parts=tuple(map(_top, found.parts)), polar=found.polar and _at_the_top(found.polar))


def _top(part: Part) -> Part:
    for found in (*part.grid.levels, *part.grid.verticals):
        if found.quantity or found.is_length:
            steps = np.diff(found.values, axis=found.dims.index(found.along[0]))
            increases = (steps > 0).sum() > (steps < 0).sum()
            downward = found.quantity in ("depth", "pressure") or (
                not found.quantity and np.nanmax(found.values) > 0
            )
            return part.at(found.along[0], 0 if increases == downward else -1)
    return part
