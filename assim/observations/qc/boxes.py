"""Thinning and superobbing: at most one observation of a variable for each box, level and cycle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.operators.matcher import Matcher
from assim.observations.operators.observation_operator import Combined, Operator
from assim.observations.operators.stencils import Placed
from assim.observations.status import Status
from assim.observations.table import by_unit
from assim.state.geometry import Geometry
from assim.state.layout import Layout
from assim.state.variable import Variable


class Boxes:
    """Which box each observation lies in. On the sphere, bands of latitude are cut into near squares."""

    def __init__(self, table: pd.DataFrame, layout: Layout, order: np.ndarray) -> None:
        count = len(order)
        self.size, self.merged = np.full(count, np.nan), np.zeros(count, bool)
        self._geometry: Geometry | None = None
        for column in {"thin", "superob"} & {*table.columns}:
            for own, unit in by_unit(table, column, order):
                self._geometry = Geometry(layout, f"1 {unit}", name=f"size to {column} by")
                self.size[own] = table[column].to_numpy()[order[own]] * self._geometry.metric.radius
                self.merged[own] = column == "superob"
        self.keys = np.zeros((4, count))
        self.off_centre = np.zeros(count)

    def add(self, variable: Variable, rows: np.ndarray, placed: Placed) -> None:
        if (geometry := self._geometry) is None:
            return
        across, size = geometry.coordinates_of(variable), self.size[rows]
        values = {found.axis: placed.along(variable, found) for found in across}
        if geometry.spherical:
            bands = np.maximum(np.rint(np.pi / size), 1)
            north = np.minimum((values.get("latitude", 0.0) + 90) / 180, 1 - 1e-15) * bands
            around = np.maximum(np.rint(2 * bands * np.sin(np.pi * (np.floor(north) + 0.5) / bands)), 1)
            scaled = np.stack([north, np.mod(values.get("longitude", 0.0), 360.0) / 360 * around, 0 * size])
        else:
            scaled = np.nan_to_num(geometry.points(values, len(rows))) / size
        self.keys[:3, rows] = np.floor(scaled)
        self.off_centre[rows] = ((scaled % 1 - 0.5) ** 2).sum(axis=0)
        # The nearest grid point along all the other dimensions: the level, as a rule.
        index = np.unravel_index(placed.stencil.nearest().points[:, 0], variable.shape or 1)
        flat = {dim for found in across for dim in found.dims}
        kept = [at * (dim not in flat) for dim, at in zip(variable.dims, index, strict=False)]
        self.keys[3, rows] = np.ravel_multi_index(kept, variable.shape) if kept else 0


def _merge_rows(operator: Operator, rows: np.ndarray, into: np.ndarray, shares: np.ndarray) -> Operator:
    """The operator in which each row of `into` is the sum of shares × rows that go into it."""
    count = len(operator.variable)
    derived = [
        own.merged(rows, into, shares) if isinstance(own, Combined) else own for own in operator.derived
    ]
    operator = replace(operator, derived=tuple(derived))
    if operator.offsets is not None:
        offsets = operator.offsets.copy()
        offsets[into] = np.bincount(into, shares * offsets[rows], count)[into]
        operator = replace(operator, offsets=offsets)
    if not len(operator.points):
        return operator
    unchanged = np.setdiff1d(np.arange(count), into)
    targets, factors = np.r_[unchanged, into], np.r_[np.ones(len(unchanged)), shares]
    taken = replace(operator, derived=()).take(np.r_[unchanged, rows])
    lengths = np.diff(taken.starts)
    entry_rows, weights = np.repeat(targets, lengths), taken.weights * np.repeat(factors, lengths)
    order = np.lexsort((taken.points, entry_rows))
    entry_rows, points = entry_rows[order], taken.points[order]
    firsts = np.r_[True, (np.diff(entry_rows) != 0) | (np.diff(points) != 0)].nonzero()[0]
    starts = np.searchsorted(entry_rows[firsts], np.arange(count + 1))
    weights = np.add.reduceat(weights[order], firsts)
    return replace(operator, starts=starts, points=points[firsts], weights=weights)


def reduce_density(
    found: Matcher, boxes: Boxes, windows: np.ndarray | None, sorts: Sequence[np.ndarray | None]
) -> None:
    """In each box, keep the most precise observation, and among equals the nearest to the centre.

    When superobbing, that one becomes the mean of them all, weighted by w = σ⁻² / Σσ⁻². So do its operator
    and its position, and its error is (Σσ⁻²)^(−1/2). Rows that differ in any of the `sorts`, such as their
    bias group, never share a box.
    """
    rows = ((found.status == Status.USED) & ~np.isnan(boxes.size) & ~found.doubtful).nonzero()[0]
    if len(rows) == 0:
        return
    cycles = np.zeros(len(rows)) if windows is None else windows[rows]
    ways = np.zeros(len(found.status))  # rows are merged only with those that are worked out in the same way
    for number, own in enumerate(found.operator.derived, 1):
        ways[own.rows] = number * isinstance(own, Combined)
    keys = np.stack(
        [
            *boxes.keys[:, rows],
            boxes.size[rows],
            boxes.merged[rows],
            found.operator.variable[rows],
            ways[rows],
            cycles,
        ]
    )
    keys = np.vstack([keys, *(pd.factorize(own[rows])[0] for own in sorts if own is not None)])
    keys = keys[[True, *(np.ptp(keys[1:], axis=1) > 0)]]
    order = np.lexsort((found.value[rows], boxes.off_centre[rows], found.error_std[rows], *keys))
    rows, first = rows[order], np.r_[True, (np.diff(keys[:, order], axis=1) != 0).any(axis=0)]
    found.status[rows[~first]] = np.where(boxes.merged[rows[~first]], Status.SUPEROBBED, Status.THINNED)

    merged = boxes.merged[rows]
    if not merged.any():
        return
    rows, first = rows[merged], first[merged]
    for derived in found.operator.functions:
        if np.isin(derived.rows, rows).any():
            raise InputError(
                f"{derived.name!r} has a function as its operator, so it cannot be superobbed; thin it"
            )
    box, starts, kept = np.cumsum(first) - 1, first.nonzero()[0], rows[first]
    precision = (found.error_std[kept][box] / found.error_std[rows]) ** 2
    total = np.add.reduceat(precision, starts)
    shares = precision / total[box]
    found.operator = _merge_rows(found.operator, rows, kept[box], shares)
    found.value[kept] = np.add.reduceat(shares * found.value[rows], starts)
    found.error_std[kept] /= np.sqrt(total)
    if len(found.points):
        centres = np.add.reduceat(shares * found.points[:, rows], starts, axis=1)
        if found.spherical:
            centres[:3] /= np.linalg.norm(centres[:3], axis=0)
        found.points[:, kept] = centres
