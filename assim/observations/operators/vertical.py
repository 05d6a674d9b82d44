"""Interpolate and average along levels that are the same in every column, and may run either way."""

import numpy as np

from assim.observations.operators.interpolation import Stencil, between
from assim.state.coordinates import Coordinate


def _nodes(coordinate: Coordinate) -> tuple[np.ndarray, np.ndarray]:
    """Ascending, and the level of each.

    Depths and heights are those of cell centres, so the level nearest to zero also stands for zero, if it is
    no farther from there than from the next level.
    """
    index = np.argsort(coordinate.values, kind="stable")[: np.count_nonzero(~np.isnan(coordinate.values))]
    nodes = coordinate.values[index]
    if coordinate.is_length and len(nodes) > 1:
        if 0 < nodes[0] <= nodes[1] - nodes[0] + coordinate.tolerance:
            return np.r_[0.0, nodes], np.r_[index[0], index]
        if 0 < -nodes[-1] <= nodes[-1] - nodes[-2] + coordinate.tolerance:
            return np.r_[nodes, 0.0], np.r_[index, index[-1]]
    return nodes, index


def at_level(coordinate: Coordinate, positions: np.ndarray) -> Stencil:
    nodes, index = _nodes(coordinate)
    found = between(nodes, index, coordinate.period, coordinate.tolerance, positions)
    if not coordinate.logarithmic or nodes[0] <= 0:
        return found
    logarithms = np.log(np.maximum(positions, nodes[0]))
    return between(np.log(nodes), index, None, 0.0, logarithms)._replace(inside=found.inside)


def over_layer(coordinate: Coordinate, one: np.ndarray, other: np.ndarray) -> Stencil:
    """The mean of the piecewise linear profile between two positions: ∫ f dz / Δz."""
    nodes, index = _nodes(coordinate)
    lower, upper = np.minimum(one, other)[:, None], np.maximum(one, other)[:, None]
    start, stop = (np.clip(end, nodes[:-1], nodes[1:]) for end in (lower, upper))
    length = np.nan_to_num(stop - start)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(((start + stop) / 2 - nodes[:-1]) / np.diff(nodes))
    weights = np.zeros((len(one), len(nodes)))
    weights[:, :-1] = length * (1 - share)
    weights[:, 1:] += length * share
    covered = length.sum(axis=1)
    inside = (covered > 0) & (covered >= (upper - lower)[:, 0] - 2 * coordinate.tolerance)
    weights /= np.where(inside, covered, 1.0)[:, None]
    return Stencil(np.broadcast_to(index, weights.shape), weights, inside)
