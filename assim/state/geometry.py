"""Distances: which coordinates localisation measures along, and in what units."""

import math
from collections.abc import Mapping

import numpy as np

from assim.errors import InputError, suggest
from assim.kernels.search import Metric
from assim.state.coordinates import Coordinate
from assim.state.layout import Layout
from assim.state.sphere import unit_vectors
from assim.state.units import EARTH_RADIUS, METRES, ON_SPHERE, PASCALS, parse_length
from assim.state.variable import Variable

VERTICAL = " vertical"  # the key of the vertical among the axes; no coordinate is named so
_SCALE_HEIGHTS = ("scale height", "scale heights")


def _coordinates(layout: Layout) -> list[Coordinate]:
    every = (found for variable in layout.grids for found in variable.coordinates)
    return list({found.name: found for found in every}.values())


def horizontal_axes(layout: Layout, needer: str = "a radius") -> dict[str, list[Coordinate]]:
    """The axes to measure distance along, with their coordinates. All other dimensions are levels."""
    coordinates = _coordinates(layout)
    axes: dict[str, list[Coordinate]] = {}
    for kinds in (("longitude", "latitude"), ("cartesian",), ("unknown",), ("vertical",)):
        for found in coordinates:
            if found.kind in kinds and not found.numbered:
                axes.setdefault(found.axis, []).append(found)
        if axes:
            for found in coordinates:
                if found.kind in kinds and found.numbered and found.kind != "unknown":
                    raise InputError(f"{needer} needs coordinates, and dimension {found.name!r} has none")
            break
    return axes


def _measured_vertical(variable: Variable, radius: float | str) -> Coordinate | None:
    """Its true levels of the kind that the radius is in, or else its own vertical coordinate."""
    number, unit = parse_length(radius, "vertical_radius")
    own = next((found for found in variable.coordinates if found.kind == "vertical"), None)
    if own is None or not variable.levels:
        return own
    if unit is not None:
        in_pressure = unit.lower() in (*PASCALS, *_SCALE_HEIGHTS)
        return next(
            (found for found in variable.levels if (found.quantity == "pressure") == in_pressure), own
        )
    if (
        not own.numbered
        and not own.quantity
        and number <= 2 * (np.nanmax(own.values) - np.nanmin(own.values))
    ):
        return own  # such as 0.3 in sigma
    if len(variable.levels) > 1:
        raise InputError(
            f"vertical_radius needs a unit here: write '{number:g} m' or '{number:g} hPa', for one"
        )
    return own if own.quantity and own.units not in METRES else variable.levels[0]


def _vertical_scales(verticals: list[Coordinate], radius: float | str) -> tuple[dict[str, float], bool]:
    """What turns each vertical coordinate into vertical radii, and whether its logarithm is taken first."""
    unit = parse_length(radius, "vertical_radius")[1]
    if not verticals or any(found.numbered for found in verticals):
        lacking = next((f"dimension {found.name!r}" for found in verticals if found.numbered), "the state")
        raise InputError(
            f"vertical_radius needs a vertical coordinate, and {lacking} has none; give one the attribute "
            "positive = 'up' or 'down', or name it with assim.with_coordinates"
        )
    stated = ", ".join(f"{found.name} ({found.units or 'no units'})" for found in verticals)
    pressures = {found.quantity == "pressure" for found in verticals if found.quantity}
    if logarithmic := str(unit).lower() in _SCALE_HEIGHTS:
        if not all(found.quantity == "pressure" and np.nanmin(found.values) > 0 for found in verticals):
            raise InputError(
                f"vertical_radius {radius!r} needs positive pressures, and the state has {stated}"
            )
        table = PASCALS
    else:
        table = PASCALS if True in pressures or str(unit).lower() in PASCALS else METRES
    sizes = [table.get(str(found.units).lower(), found.units) for found in verticals]
    distinct = {*sizes} - {None}
    # Beside depths, an unknown quantity is most likely the faces of the same cells, without their attributes.
    downward = ("depth", None) if any(found.quantity == "depth" for found in verticals) else ()
    convertible = all(isinstance(size, float) for size in sizes)
    if len(pressures) > 1 or (len(distinct) > 1 and (unit is None or not convertible)):
        raise InputError(f"vertical_radius {radius!r} cannot be measured along all of {stated}")
    factors = [1.0] * len(verticals)
    if logarithmic:  # pressures, so every sign is positive
        factors = [float(size or 1) for size in sizes] if convertible else factors
    elif unit is not None and convertible and unit.lower() in table:
        factors = [float(size or 1) / table[unit.lower()] for size in sizes]
    elif unit is not None and unit not in [found.units for found in verticals]:
        raise InputError(
            f"vertical_radius {radius!r} cannot be converted to {stated}; give a plain number in those units"
        )
    pairs = zip(verticals, factors, strict=True)
    return {one.name: -factor if one.quantity in downward else factor for one, factor in pairs}, logarithmic


class Geometry:
    """Turns coordinate values into the points that `kernels.search` works on.

    It holds no coordinate values itself, so it is cheap to send with every tile. `name` is what messages
    call the radius.
    """

    def __init__(
        self,
        layout: Layout,
        radius: float | str | None,
        vertical_radius: float | str | None = None,
        name: str = "radius",
    ) -> None:
        self._name = name
        axes = {} if radius is None else horizontal_axes(layout, f"a {name}")
        if radius is not None and not axes:
            raise InputError(
                f"{name} {radius!r} needs spatial coordinates, and the state has none; "
                f"add them, as with --grid or --coordinates, or leave {name} out"
                + (" for a global analysis" if name == "radius" else "")
            )
        self.axes, self._scales = list(axes), dict[str, float]()
        self._names = {found.name for group in axes.values() for found in group}
        self.spherical = not axes.keys().isdisjoint({"longitude", "latitude"})
        if radius is None:
            self.metric = Metric(1.0, (math.inf,) * 3, False)
        elif self.spherical:
            self._check_sphere(layout)
            self.metric = Metric(self._angle(radius), (math.inf,) * 3, True)
        else:
            self._check_axes(layout, axes)
            periods = [group[0].period or math.inf for group in axes.values()] + [math.inf] * 2
            self.metric = Metric(self._length(radius, axes), (periods[0], periods[1], periods[2]), False)
        self._verticals: set[tuple[str, str]] = set()  # the names of variables and of their coordinates
        if vertical_radius is not None:
            chosen = [
                (own.name, found)
                for own in layout.grids
                if (found := _measured_vertical(own, vertical_radius))
            ]
            self._verticals = {(name, found.name) for name, found in chosen}
            verticals = list({found.name: found for _, found in chosen}.values())
            self._scales, self._logarithmic = _vertical_scales(verticals, vertical_radius)
            self._vertical_radius = parse_length(vertical_radius)[0]
            if self._names & self._scales.keys():
                raise InputError(
                    "the state has only a vertical coordinate, so give radius or vertical_radius"
                )

    @property
    def layered(self) -> bool:
        """Whether there is a vertical radius."""
        return bool(self._scales)

    def coordinates_of(self, variable: Variable) -> tuple[Coordinate, ...]:
        return tuple(
            found
            for found in (*variable.coordinates, *variable.levels)
            if found.name in self._names or (self.layered and (variable.name, found.name) in self._verticals)
        )

    def vertical_of(self, variable: Variable) -> Coordinate | None:
        """The coordinate along which the vertical radius is measured."""
        return next((found for found in self.coordinates_of(variable) if found.name in self._scales), None)

    def measure(self, coordinate: Coordinate, values: np.ndarray) -> tuple[str, np.ndarray]:
        """The axis and the values that `points` takes, for positions along one of `coordinates_of`."""
        if coordinate.name not in self._scales:
            return coordinate.axis, values
        return VERTICAL, self.in_radii(coordinate.name, values)

    def in_radii(self, name: str, values: np.ndarray) -> np.ndarray:
        """Positions along the vertical coordinate of that name."""
        values = values * self._scales[name]
        if self._logarithmic:
            values = np.log(np.maximum(values, np.finfo(float).tiny))
        return values / self._vertical_radius

    def points(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """(3, count), or 4 rows with a vertical radius, from flat values by axis.

        An axis that is absent or NaN is everywhere along it.
        """
        along = [values.get(axis, np.nan) for axis in self.axes]
        points = np.zeros((3 + self.layered, count))
        if self.layered:
            points[3] = values.get(VERTICAL, np.nan)
        if self.spherical:
            angles = dict(zip(self.axes, along, strict=True))
            east, north = angles.get("longitude", 0.0), angles.get("latitude", 0.0)
            points[0], points[1], points[2] = unit_vectors(east, north)
            return points
        for row, (value, period) in enumerate(zip(along, self.metric.periods, strict=False)):
            points[row] = value if period == math.inf else np.mod(value, period)
        return points

    def grid_points(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """As `points`, but no observation reaches a grid point whose coordinate is a fill value."""
        points = self.points(values, count)
        lost = np.zeros(count, bool)
        for found in values.values():
            lost |= np.isnan(found)
        if lost.any():
            # Beside a neighbour on the other axes, so that boxes around them stay small.
            points[:, lost] = 0.0 if lost.all() else points[:, lost.argmin(), None]
            points[2, lost] = 8.0 if self.spherical else 4 * self.metric.radius
        return points

    def _check_sphere(self, layout: Layout) -> None:
        for variable in layout.variables.values():
            cartesian = [found for found in variable.coordinates if found.kind == "cartesian"]
            flat = [found.name for found in cartesian if found.values.size > 1]
            if flat and not self.coordinates_of(variable):
                raise InputError(
                    f"a {self._name} is measured in longitude and latitude, and {variable.name!r} has only "
                    f"{' and '.join(flat)}; give it those too, or choose x and y with assim.with_coordinates"
                )

    def _check_axes(self, layout: Layout, axes: dict[str, list[Coordinate]]) -> None:
        most = max(
            sum(found.name in self._names for found in variable.coordinates)
            for variable in layout.variables.values()
        )
        if len(axes) > min(most, 3):
            raise InputError(
                f"cannot tell which of the coordinates {', '.join(axes)} lie along the same direction; "
                "give each the attribute axis = 'X', 'Y' or 'Z'"
            )
        for group in axes.values():
            if len({found.period for found in group}) > 1:
                names = ", ".join(found.name for found in group)
                raise InputError(f"coordinates {names} lie along one axis, so they need the same period")

    def _angle(self, radius: float | str) -> float:
        number, unit = parse_length(radius, self._name)
        if unit is None:
            raise InputError(
                f"on latitude and longitude the {self._name} needs a unit: write '{number:g} km', for one"
            )
        if unit.lower() not in ON_SPHERE:
            raise InputError(
                f"unknown unit {unit!r} in {self._name} {radius!r}; {suggest(unit, ['km', 'm', 'degrees'])}"
            )
        return number * ON_SPHERE[unit.lower()] / EARTH_RADIUS

    def _length(self, radius: float | str, axes: dict[str, list[Coordinate]]) -> float:
        number, unit = parse_length(radius, self._name)
        stated = {found.name: found.units for group in axes.values() for found in group if found.units}
        scales = {METRES.get(units.lower(), units) for units in stated.values()}
        if len(scales) > 1:
            raise InputError(f"a {self._name} needs coordinates in one unit, and these differ: {stated}")
        if unit is None or unit in stated.values():
            return number
        scale = scales.pop() if scales else None
        if not isinstance(scale, float) or unit.lower() not in METRES:
            has = f"are in {next(iter(stated.values()))!r}" if stated else "state no units"
            raise InputError(
                f"{self._name} {radius!r} cannot be converted: coordinates {', '.join(axes)} {has}; "
                "give a plain number in their units"
            )
        return number * METRES[unit.lower()] / scale
