"""Interpolation on a curvilinear or unstructured grid: find the cell, then invert its bilinear map."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from assim.observations.cells import structured_cells, unstructured_cells
from assim.observations.interpolation import Stencil, single
from assim.state.coordinates import Coordinate
from assim.state.geometry import unit_vectors

_ROUNDING = 1e-9  # of a cell
_CURVED = 1.25  # a cell's edges may bulge this far beyond its corners' distance from its centre


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[0] * other[1] - one[1] * other[0]


def invert(corners: np.ndarray, triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights (n, 4) that give the origin from corners (2, n, 4), and how far outside the cell it is.

    A quadrilateral is a + e s + f t + g s t for s and t from 0 to 1; eliminating s leaves a quadratic in t.
    A triangle is a + e s + f t with s + t at most 1.
    """
    a, b, c, d = np.moveaxis(corners, 2, 0)
    e, f, g = b - a, d - a, np.where(triangle, 0.0, (a - b) + (c - d))
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        square, linear, constant = _cross(g, f), _cross(e, f) - _cross(a, g), -_cross(a, e)
        root = -(linear + np.copysign(np.sqrt(linear**2 - 4 * square * constant), linear)) / 2
        t = np.stack([constant / root, root / square])
        side = e[:, None] + g[:, None] * t
        s = -((a[:, None] + f[:, None] * t) * side).sum(axis=0) / (side * side).sum(axis=0)
        excess = np.maximum(np.maximum(-s, -t), np.where(triangle, s + t, np.maximum(s, t)) - 1)
    excess[np.isnan(excess)] = np.inf
    second = excess[1] < excess[0]
    s, t = (np.clip(np.nan_to_num(np.where(second, both[1], both[0])), 0.0, 1.0) for both in (s, t))
    weights = np.where(
        triangle,
        [np.maximum(1 - s - t, 0.0), s, t, np.zeros_like(s)],
        [(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t],
    )
    weights[weights < 1e-14] = 0.0
    return (weights / weights.sum(axis=0)).T, excess.min(axis=0)


class Mesh:
    """Its stencils are flat indices into the two coordinates' values."""

    def __init__(self, one: Coordinate, other: Coordinate) -> None:
        self._spherical, self._periods = one.kind == "longitude", (one.period, other.period)
        self._values = np.stack([one.values.reshape(-1), other.values.reshape(-1)])
        self._tolerance = max(one.tolerance, other.tolerance) * (np.pi / 180 if self._spherical else 1.0)
        self._nodes = self._embed(self._values)
        if one.values.ndim == 2:
            self._cells = structured_cells(self._nodes, one.values.shape)
        else:
            self._cells = unstructured_cells(self._nodes, None if self._spherical else self._values.T)
        self._centres = sum((self._nodes[corner] for corner in self._cells.T), np.zeros(1)) / 4
        self._radii = np.max(
            [np.linalg.norm(self._nodes[corner] - self._centres, axis=1) for corner in self._cells.T], axis=0
        )

    def _embed(self, values: np.ndarray) -> np.ndarray:
        """Points in a space without seams, where short distances are true."""
        if self._spherical:
            return np.stack(unit_vectors(*values), axis=1)
        parts = []
        for along, period in zip(values, self._periods, strict=True):
            if period is None:
                parts.append(along)
            else:
                parts += [
                    period / (2 * np.pi) * turn(2 * np.pi * along / period) for turn in (np.cos, np.sin)
                ]
        return np.stack(parts, axis=1)

    @cached_property
    def _node_tree(self) -> tuple[np.ndarray, cKDTree]:
        known = (~np.isnan(self._nodes[:, 0])).nonzero()[0]
        return known, cKDTree(self._nodes[known], balanced_tree=False)

    @cached_property
    def _cell_tree(self) -> cKDTree:
        return cKDTree(self._centres, balanced_tree=False)

    @cached_property
    def _trees_by_size(self) -> list[tuple[np.ndarray, cKDTree, float]]:
        """Among cells of about one size, only the few with centres that near can hold a point."""
        sizes = np.frexp(self._radii)[1]
        groups = [((sizes == size) & (self._radii > 0)).nonzero()[0] for size in np.unique(sizes)]
        return [
            (
                cells,
                cKDTree(self._centres[cells], balanced_tree=False),
                _CURVED * self._radii[cells].max() + self._tolerance,
            )
            for cells in groups
            if len(cells)
        ]

    def _in_coordinates(self, cells: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the plane of the coordinates themselves, so that a field linear in them comes out exact."""
        corners = self._values[:, self._cells[cells]]
        offsets = corners - positions[:, :, None]
        torn = np.zeros(len(cells), bool)
        for along, period in zip(offsets, self._periods, strict=True):
            if period is not None:
                along -= period * np.rint(along / period)
                torn |= np.ptp(along, axis=1) > 0.47 * period
        if self._spherical:  # beside a pole, longitude is no straight line
            torn |= (np.abs(corners[1]).min(axis=1) > 75) & (np.ptp(offsets[0], axis=1) > 30)
        weights, excess = invert(offsets, self._cells[cells, 2] == self._cells[cells, 3])
        return weights, np.where(torn, np.inf, excess)

    def _in_tangent_plane(self, cells: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the gnomonic projection about each position, where great circles are straight."""
        corners = self._nodes[self._cells[cells]]
        up = self._embed(positions)
        east = self._embed(np.stack([positions[0] + 90, np.zeros(len(cells))]))
        across, along, height = (
            np.einsum("nck,nk->nc", corners, way) for way in (east, np.cross(up, east), up)
        )
        projected = np.stack([across, along]) / np.where(height > 0, height, np.nan)
        return invert(projected, self._cells[cells, 2] == self._cells[cells, 3])

    def _search(
        self, positions: np.ndarray, points: np.ndarray, cell: np.ndarray, weights: np.ndarray
    ) -> None:
        """Try every cell within reach of the points that have none yet."""
        best = np.where(cell < 0, np.inf, 0.0)  # 0 inside; otherwise, how far outside in tolerances
        for cells, tree, reach in self._trees_by_size:
            rows, tried = (best > 0).nonzero()[0], 0
            while len(rows):
                ranks = list(range(tried + 1, min(2 * tried + 4, tried + 64) + 1))
                nearest = tree.query(points[rows], ranks, distance_upper_bound=reach)[1]
                for rank in nearest.T:
                    open_ = (rank < len(cells)) & (best[rows] > 0)
                    own, candidates = rows[open_], cells[rank[open_]]
                    for rival, way in enumerate(
                        [self._in_coordinates, self._in_tangent_plane][: 1 + self._spherical]
                    ):
                        found, excess = way(candidates, positions[:, own])
                        slack = _ROUNDING + self._tolerance / self._radii[candidates]
                        score = np.where(excess <= _ROUNDING, rival * 1e-300, excess / slack)
                        better = (score <= 1) & (score < best[own])
                        won = own[better]
                        best[won], cell[won], weights[won] = score[better], candidates[better], found[better]
                rows, tried = rows[(nearest[:, -1] < len(cells)) & (best[rows] > 0)], ranks[-1]

    def __call__(self, one: np.ndarray, other: np.ndarray, nearest: bool = False) -> Stencil:
        known = ~(np.isnan(one) | np.isnan(other))
        positions = np.stack([np.mod(one, 360.0) if self._spherical else one, other])[:, known]
        points, count = self._embed(positions), known.sum()
        cell, weights = np.full(count, -1), np.zeros((count, 4))
        corners = np.zeros((count, 4), np.intp)
        if len(self._cells):
            for rank in (1, 2, 3):
                rows = (cell < 0).nonzero()[0]
                candidates = self._cell_tree.query(
                    points[rows], [rank], distance_upper_bound=_CURVED * self._radii.max()
                )[1][:, 0]
                rows, candidates = (
                    rows[candidates < len(self._cells)],
                    candidates[candidates < len(self._cells)],
                )
                weights[rows], excess = self._in_coordinates(candidates, positions[:, rows])
                cell[rows] = np.where(excess <= _ROUNDING, candidates, -1)
            if (cell < 0).any():
                self._search(positions, points, cell, weights)
            corners = self._cells[cell]
        inside = cell >= 0
        if len(rows := np.arange(count) if nearest else (~inside).nonzero()[0]):
            nodes, tree = self._node_tree
            distance, node = tree.query(
                points[rows], distance_upper_bound=np.inf if nearest else 2 * self._tolerance + 1e-300
            )
            corners[rows], weights[rows] = nodes[np.minimum(node, len(nodes) - 1), None], [1.0, 0.0, 0.0, 0.0]
            inside[rows] |= distance <= 2 * self._tolerance
        stencil = Stencil(np.zeros((len(known), 4), np.intp), np.zeros((len(known), 4)), known.copy())
        stencil.points[known], stencil.weights[known], stencil.inside[known] = corners, weights, inside
        return single(stencil.points[:, 0], stencil.inside) if nearest else stencil

    def areas(self) -> np.ndarray:
        """Each point's share of the cells around it."""
        a, b, c, d = (self._nodes[corner] for corner in self._cells.T)
        one, other = c - a, d - b
        area = np.sqrt(np.maximum((one**2).sum(1) * (other**2).sum(1) - (one * other).sum(1) ** 2, 0.0)) / 2
        triangle = self._cells[:, 2] == self._cells[:, 3]
        shares = np.where(triangle[:, None], [1 / 3, 1 / 3, 1 / 3, 0.0], 0.25) * area[:, None]
        return np.bincount(self._cells.reshape(-1), shares.reshape(-1), len(self._nodes))
