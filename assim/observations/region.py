"""A box of longitudes, latitudes or other positions, and the box that holds a model's grid."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from assim.errors import InputError, is_finite_number
from assim.observations.operators.interpolation import Axis
from assim.observations.operators.positions import SPELLINGS, from_degrees
from assim.observations.table import Place, by_unit, column_key, numbers, source_of
from assim.state.coordinates import ANGLES, Coordinate
from assim.state.layout import Layout
from assim.state.sphere import angles_of, unit_vectors
from assim.state.units import conversion
from assim.state.variable import Variable

_PLAUSIBLE = {"longitude": 720.0, "latitude": 90.001}  # what is beyond these is a fault, to be named later
_ROUNDING = 1e-9  # degrees, so that 349.9 is -10.1
_MARGIN = 1.0  # degrees around a grid, besides two of its cells
_WIDEST_CAP = 75.0  # degrees; a cap that nears a hemisphere no longer holds its mesh's cells for sure


def _role(name: str) -> str:
    return next((role for role, names in SPELLINGS.items() if column_key(name) in names), column_key(name))


@dataclass(frozen=True)
class Region:
    """Both ends are inside. Longitudes run east from the first to the second, which is the larger."""

    ranges: Mapping[str, tuple[float, float]]

    @classmethod
    def parse(cls, given: object) -> "Region":
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                f"region must be a mapping such as {{lon = [120, 150], lat = [20, 50]}}, not {given!r}"
            )
        ranges = {}
        for name, ends in given.items():
            pair = list(ends) if isinstance(ends, list | tuple | np.ndarray) else []
            if len(pair) != 2 or not all(map(is_finite_number, pair)):
                raise InputError(f"region.{name} must be two numbers, [from, to], not {ends!r}")
            role, low, high = _role(name), float(pair[0]), float(pair[1])
            if role in ranges:
                raise InputError(f"region gives the {role} twice")
            if role == "longitude" and high < low:
                high = low + (high - low) % 360
            if high < low or max(abs(low), abs(high)) > _PLAUSIBLE.get(role, np.inf):
                raise InputError(f"region.{name} must be [lowest, highest] of the {role}, not {ends!r}")
            ranges[role] = low, high
        return cls(ranges)

    def outside(self, role: str, values: np.ndarray) -> np.ndarray:
        """False where the position is unknown, or is none that can be."""
        if role not in self.ranges:
            return np.zeros(values.shape, bool)
        low, high = self.ranges[role]
        sound = np.abs(values) <= _PLAUSIBLE.get(role, np.inf)
        if role != "longitude":
            return sound & ((values < low) | (values > high))
        return sound & ((np.where(sound, values, 0) - low + _ROUNDING) % 360 > high - low + 2 * _ROUNDING)

    def rows_outside(self, table: pd.DataFrame, place: Place, strict: bool) -> np.ndarray:
        """If `strict`, the table must have the columns; otherwise its rows stay."""
        outside = np.zeros(len(table), bool)
        for role in self.ranges:
            columns = [name for name in table if _role(name) == role]
            if strict and not columns:
                raise InputError(f"{source_of(table)}: no column {role!r}, by which region selects")
            # Where two columns give a position, either may be the one that counts.
            given = [_positions(table, name, role, place) for name in columns]
            placed = np.any([~np.isnan(at) for at in given], axis=0)
            outside |= placed & np.all([np.isnan(at) | self.outside(role, at) for at in given], axis=0)
        return outside


def _positions(table: pd.DataFrame, column: str, role: str, place: Place) -> np.ndarray:
    """Angles are in degrees north and east. One in unknown units is NaN, and is refused when it is placed."""
    values = numbers(table, column, place).copy()
    if role in SPELLINGS and f"{column}_units" in table:
        given = table[[f"{column}_units"]].assign(**{column: values.copy()})
        for rows, units in by_unit(given, column, np.arange(len(table))):
            values[rows] *= (from_degrees(units) or conversion(units, "degree") or (np.nan,))[0]
    return values


def _along_axis(coordinate: Coordinate) -> tuple[float, float]:
    nodes = Axis(coordinate).nodes
    margin = _MARGIN + 2 * np.diff(nodes).max() if len(nodes) > 1 else np.inf
    return nodes[0] - margin, nodes[-1] + margin


def _around_mesh(east: Coordinate, north: Coordinate) -> np.ndarray | None:
    """The box of a cap that holds all its points, and so the great circles between them."""
    longitude, latitude = east.values.ravel(), north.values.ravel()
    if east.mesh is not None and east.mesh.nodes is not None:
        longitude, latitude = np.r_[longitude, east.mesh.nodes[0]], np.r_[latitude, east.mesh.nodes[1]]
    known = np.isfinite(longitude + latitude)
    if known.sum() < 3:
        return None
    points = np.stack(unit_vectors(longitude[known], latitude[known]))
    centre = (points.min(axis=1) + points.max(axis=1)) / 2
    if (length := np.linalg.norm(centre)) < 1e-6:
        return None
    centre /= length
    radius = np.degrees(np.arccos(np.clip((centre @ points).min(), -1, 1)))
    radius += _MARGIN + radius * (0.1 + 4 / np.sqrt(known.sum()))  # the last is about two cells
    if radius > _WIDEST_CAP:
        return None
    middle, height = angles_of(*centre)
    half = np.inf
    if abs(height) + radius < 90:
        half = np.degrees(np.arcsin(np.sin(np.radians(radius)) / np.cos(np.radians(height))))
    return np.array([[middle - half, middle + half], [height - radius, height + radius]])


def _box(variable: Variable, columns: Collection[str]) -> np.ndarray | None:
    """[[west, east], [south, north]]. None if the table may place its rows in some other way."""
    angles = {own.kind: own for own in (*variable.alternatives, *variable.coordinates) if own.kind in ANGLES}
    if len(angles) < 2:
        return None
    east, north = angles["longitude"], angles["latitude"]
    across = [own for own in (*variable.coordinates, *variable.alternatives) if own.kind != "vertical"]
    others = {
        column_key(name)
        for own in across
        if {*own.along} & {*east.along, *north.along}
        for name in (own.name, own.axis)
        if _role(name) not in SPELLINGS
    }
    if others & {*columns}:
        return None
    if east.dims == north.dims:
        return _around_mesh(east, north)
    return (
        np.array([_along_axis(east), _along_axis(north)])
        if east.values.ndim == north.values.ndim == 1
        else None
    )


def region_around(layout: Layout, observed: Collection[str], columns: Collection[str]) -> Region | None:
    """Outside it, every observation of these names in a table of these columns is `outside_domain`.

    An area average or a box for thinning uses only observations whose own place is in a cell of the grid,
    so a margin of two cells cuts neither.
    """
    keys = {*map(column_key, columns)}
    grids = [layout.variables[name] for name in observed if name in layout.variables]
    grids += [part.grid for found in layout.quantities.values() for part in found.every_part()]
    boxes = [box for grid in grids if (box := _box(grid, keys)) is not None]
    if not grids or len(boxes) < len(grids) or "flat_index" in keys:
        return None
    east, north = np.stack(boxes, axis=1)
    ranges = {"latitude": (float(north.min()), float(north.max()))}
    if np.isfinite(east).all():
        east -= 360 * np.round((east.mean(axis=1, keepdims=True) - east[0].mean()) / 360)
        ranges["longitude"] = float(east.min()), float(east.max())
    return Region(ranges)
