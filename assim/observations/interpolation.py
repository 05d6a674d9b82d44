"""Linear interpolation: the points and weights that give a variable's value at a position."""

from typing import NamedTuple

import numpy as np

from assim.errors import InputError
from assim.state.coordinates import Coordinate
from assim.state.layout import Variable

_WIDEST_SEAM = 1.5  # in spacings; a wider gap between the ends of a periodic axis is outside the domain


class Stencil(NamedTuple):
    points: np.ndarray  # (observations, corners), flat indices
    weights: np.ndarray  # (observations, corners)
    inside: np.ndarray  # (observations,)


def _ascending_nodes(coordinate: Coordinate) -> tuple[np.ndarray, np.ndarray]:
    """The coordinate's values in ascending order, with the index of each; a closed axis repeats its first."""
    nodes, period = coordinate.values, coordinate.period
    steps = np.diff(nodes)
    if period is not None and not ((steps > 0).all() or (steps < 0).all()):
        nodes = np.unwrap(nodes, period=period)
    index = np.argsort(nodes, kind="stable")
    nodes = nodes[index]
    if (np.diff(nodes) == 0).any():
        raise InputError(
            f"coordinate {coordinate.name!r} repeats the value {nodes[np.diff(nodes).argmin()]:g}"
        )
    if (
        period is not None
        and len(nodes) > 1
        and 0 < nodes[0] + period - nodes[-1] <= _WIDEST_SEAM * np.diff(nodes).max()
    ):
        return np.append(nodes, nodes[0] + period), np.append(index, index[0])
    return nodes, index


def along_axis(coordinate: Coordinate, positions: np.ndarray) -> Stencil:
    nodes, index = _ascending_nodes(coordinate)
    lowest = nodes[0] - coordinate.tolerance
    if coordinate.period is not None:
        positions = positions - coordinate.period * np.floor((positions - lowest) / coordinate.period)
    inside = (positions >= lowest) & (positions <= nodes[-1] + coordinate.tolerance)
    if len(nodes) == 1:
        return Stencil(np.zeros((len(positions), 1), np.intp), np.ones((len(positions), 1)), inside)
    cell = np.clip(np.searchsorted(nodes, positions, side="right") - 1, 0, len(nodes) - 2)
    share = np.clip((positions - nodes[cell]) / (nodes[cell + 1] - nodes[cell]), 0.0, 1.0)
    return Stencil(np.stack([index[cell], index[cell + 1]], 1), np.stack([1 - share, share], 1), inside)


def linear_stencil(variable: Variable, positions: list[np.ndarray], count: int) -> Stencil:
    """`positions` has an array for each of the variable's coordinates."""
    points, weights, inside = np.zeros((count, 1), np.intp), np.ones((count, 1)), np.ones(count, bool)
    for coordinate, size, along in zip(variable.coordinates, variable.shape, positions, strict=True):
        own = along_axis(coordinate, along)
        points = (points[:, :, None] * size + own.points[:, None, :]).reshape(count, -1)
        weights = (weights[:, :, None] * own.weights[:, None, :]).reshape(count, -1)
        inside &= own.inside
    return Stencil(points, weights, inside)


def avoid_mask(stencil: Stencil, variable: Variable) -> tuple[Stencil, np.ndarray]:
    """Share the weight of masked corners among the others. Also says which positions are themselves
    masked: those nearer to a masked corner than to any other."""
    masked = variable.masked.reshape(-1)[stencil.points]
    if not masked.any():
        return stencil, np.zeros(len(masked), bool)
    weights = np.where(masked, 0.0, stencil.weights)
    on_mask = weights.max(axis=1) < stencil.weights.max(axis=1)
    weights /= np.where(on_mask | ~stencil.inside, 1.0, weights.sum(axis=1))[:, None]
    return stencil._replace(weights=weights), on_mask
