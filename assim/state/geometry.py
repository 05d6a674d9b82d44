"""Distances: which coordinates localisation measures along, and in what units."""

import math
import re
from collections.abc import Mapping

import numpy as np

from assim.errors import InputError, is_finite_number, suggest
from assim.kernels.search import Metric
from assim.state.coordinates import Coordinate
from assim.state.layout import Layout, Variable

EARTH_RADIUS = 6371e3
_METRES = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1e3),
}
_ON_SPHERE = _METRES | dict.fromkeys(["deg", "degree", "degrees", "°"], EARTH_RADIUS * math.pi / 180)


def parse_length(length: float | str, name: str = "radius") -> tuple[float, str | None]:
    """Split "2000 km" into a number and a unit."""
    number: object = length
    unit = None
    if isinstance(length, str) and (
        parts := re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(\D*?)\s*", length, re.I)
    ):
        number, unit = float(parts[1]), parts[2] or None
    if not is_finite_number(number) or float(number) <= 0:  # type: ignore[arg-type]
        raise InputError(f"{name} must be a positive number, or text such as '2000 km', not {length!r}")
    return float(number), unit  # type: ignore[arg-type]


def horizontal_axes(layout: Layout) -> dict[str, list[Coordinate]]:
    """The axes to measure distance along, with their coordinates. All other dimensions are levels."""
    coordinates = {
        found.name: found for variable in layout.variables.values() for found in variable.coordinates
    }
    axes: dict[str, list[Coordinate]] = {}
    for kinds in (("longitude", "latitude"), ("cartesian",), ("unknown",), ("vertical",)):
        for found in coordinates.values():
            if found.kind in kinds and not found.numbered:
                axes.setdefault(found.axis, []).append(found)
        if axes:
            for found in coordinates.values():
                if found.kind in kinds and found.numbered and found.kind != "unknown":
                    raise InputError(f"a radius needs coordinates, and dimension {found.name!r} has none")
            break
    return axes


class Geometry:
    """Turns coordinate values into the points that `kernels.search` works on."""

    def __init__(self, layout: Layout, radius: float | str) -> None:
        self._axes = horizontal_axes(layout)
        if not self._axes:
            raise InputError(
                f"radius {radius!r} needs spatial coordinates, and the state has none; "
                "add them, or leave radius out for a global analysis"
            )
        self.spherical = not self._axes.keys().isdisjoint({"longitude", "latitude"})
        if self.spherical:
            self.metric = Metric(self._angle(radius), (math.inf,) * 3, True)
        else:
            self._check_axes(layout)
            periods = [group[0].period or math.inf for group in self._axes.values()] + [math.inf] * 2
            self.metric = Metric(self._length(radius), (periods[0], periods[1], periods[2]), False)

    @property
    def axes(self) -> list[str]:
        return list(self._axes)

    def coordinates_of(self, variable: Variable) -> tuple[Coordinate, ...]:
        return tuple(found for found in variable.coordinates if found in self._axes.get(found.axis, ()))

    def points(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """(3, count), from flat values by axis. An axis that is absent or NaN is everywhere along it."""
        along = [values.get(axis, np.nan) for axis in self._axes]
        points = np.zeros((3, count))
        if self.spherical:
            angles = dict(zip(self._axes, along, strict=True))
            # Reduced first, so that −5° and 355° give the same bits.
            longitude = np.radians(np.mod(angles.get("longitude", 0.0), 360.0))
            latitude = np.radians(angles.get("latitude", 0.0))
            points[0], points[1] = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
            points[2] = np.sin(latitude)
            return points
        for row, (value, period) in enumerate(zip(along, self.metric.periods, strict=False)):
            points[row] = value if period == math.inf else np.mod(value, period)
        return points

    def _check_axes(self, layout: Layout) -> None:
        most = max(len(self.coordinates_of(variable)) for variable in layout.variables.values())
        if len(self._axes) > min(most, 3):
            raise InputError(
                f"cannot tell which of the coordinates {', '.join(self._axes)} lie along the same direction; "
                "give each the attribute axis = 'X', 'Y' or 'Z'"
            )
        for group in self._axes.values():
            if len({found.period for found in group}) > 1:
                names = ", ".join(found.name for found in group)
                raise InputError(f"coordinates {names} lie along one axis, so they need the same period")

    @staticmethod
    def _angle(radius: float | str) -> float:
        number, unit = parse_length(radius)
        if unit is None:
            raise InputError(
                f"on latitude and longitude the radius needs a unit: write '{number:g} km', for one"
            )
        if unit.lower() not in _ON_SPHERE:
            raise InputError(
                f"unknown unit {unit!r} in radius {radius!r}; {suggest(unit, ['km', 'm', 'degrees'])}"
            )
        return number * _ON_SPHERE[unit.lower()] / EARTH_RADIUS

    def _length(self, radius: float | str) -> float:
        number, unit = parse_length(radius)
        stated = {found.name: found.units for group in self._axes.values() for found in group if found.units}
        scales = {_METRES.get(units.lower(), units) for units in stated.values()}
        if len(scales) > 1:
            raise InputError(f"a radius needs coordinates in one unit, and these differ: {stated}")
        if unit is None or unit in stated.values():
            return number
        scale = scales.pop() if scales else None
        if not isinstance(scale, float) or unit.lower() not in _METRES:
            has = f"are in {next(iter(stated.values()))!r}" if stated else "state no units"
            raise InputError(
                f"radius {radius!r} cannot be converted: coordinates {', '.join(self._axes)} {has}; "
                "give a plain number in their units"
            )
        return number * _METRES[unit.lower()] / scale
