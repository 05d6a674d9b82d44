"""Observations that localisation keeps from every grid point, so that they would change nothing."""

import numpy as np

from assim.errors import warn
from assim.kernels.search import Index, spatial_order
from assim.observations.operators.matcher import Matcher
from assim.observations.status import Status
from assim.state.geometry import VERTICAL, Geometry
from assim.state.layout import Layout
from assim.state.tiles import make_tiles
from assim.state.variable import Variable

_BLOCK = 1 << 15  # observations
_TILE_MEMBERS = 8  # as which the tiles are sized


def mark_out_of_reach(found: Matcher, layout: Layout, geometry: Geometry) -> None:
    """They stay in use if a variable has no place, since all observations reach that."""
    operator, doubtful = found.operator, []
    for code, name in enumerate(operator.names):
        variable = found.grids.get(name)
        if variable is not None and variable.name in layout.variables and _is_fine(variable, geometry):
            continue
        rows = np.flatnonzero((operator.variable == code) & (found.status == Status.USED))
        for first in range(0, len(rows), _BLOCK):
            own = rows[first : first + _BLOCK]
            doubtful.append(
                own if variable is None else own[~_reach_a_corner(found, own, variable, geometry)]
            )
    if not len(rows := np.concatenate([np.empty(0, np.intp), *doubtful])):
        return
    rows = rows[spatial_order(found.points.take(rows, 1))]
    points = found.points.take(rows, 1)
    if any(own.terms for variable in layout.grids for own in geometry.coordinates_of(variable)):
        points[3:] = np.nan  # where the levels will be is not known yet
    if not len(rows := rows[~_reach_any(points, layout, geometry)]):
        return
    if all(map(geometry.coordinates_of, layout.variables.values())):
        found.status[rows] = Status.OUT_OF_REACH
    radii = "radius or vertical_radius" if geometry.layered else "radius"
    warn(
        f"{len(rows):,} of {len(found.status):,} observations, such as one of "
        f"{operator.names[operator.variable[rows[0]]]!r}, are farther than the {radii} from every grid "
        "point, and so change none; a radius without a unit is in the units of the coordinates"
    )


def _is_fine(variable: Variable, geometry: Geometry) -> bool:
    """Whether every cell lies within the radii from end to end, which spares the look at each observation."""
    span = 0.0
    for coordinate in geometry.coordinates_of(variable):
        axis, values = geometry.measure(coordinate, coordinate.values)
        for dim in range(values.ndim):
            steps = np.abs(np.diff(values, axis=dim))
            steps = np.minimum(steps, np.abs(360 - steps)) if axis == "longitude" else steps
            step = np.fmax.reduce(steps, axis=None, initial=0)
            span += step if axis == VERTICAL else _across(step, geometry) / geometry.metric.radius
    return span < 1


def _across(step: float, geometry: Geometry) -> float:
    return np.radians(step) if geometry.spherical else step


def _reach_a_corner(found: Matcher, rows: np.ndarray, variable: Variable, geometry: Geometry) -> np.ndarray:
    """Of their own stencils. False leaves it open."""
    stencils, reached = found.operator.take(rows), np.zeros(len(rows), bool)
    owners = np.repeat(np.arange(len(rows)), np.diff(stencils.starts))
    index, values = variable.unravel(stencils.points), dict[str, np.ndarray]()
    for coordinate in geometry.coordinates_of(variable):
        at = coordinate.values[tuple(index[dim] for dim in coordinate.dims)]
        values.update([geometry.measure(coordinate, at)])
    apart = np.nan_to_num(geometry.grid_points(values, len(owners)) - found.points[:, rows[owners]])
    across = np.linalg.norm(apart[:3], axis=0)
    across = 2 * np.arcsin(np.minimum(across / 2, 1)) if geometry.spherical else across
    reached[owners[(across / geometry.metric.radius) ** 2 + (apart[3:] ** 2).sum(axis=0) < 0.99]] = True
    return reached


def _reach_any(points: np.ndarray, layout: Layout, geometry: Geometry) -> np.ndarray:
    """By the analysis's own search."""
    index, reached = Index(points, geometry.metric), np.zeros(points.shape[1], bool)
    for tile in make_tiles(layout, _TILE_MEMBERS, geometry):
        if tile.coordinates and not reached[index.near_box(tile.bounds)].all():
            for _, near in index.neighbours(tile.points().take(tile.unmasked(layout), 1)):
                reached[near.indices[: near.starts[-1]]] = True
    return reached
