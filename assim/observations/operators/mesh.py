"""Interpolation on a curvilinear or unstructured grid: find the cell, then invert its bilinear map."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from assim.errors import InputError
from assim.kernels import stencils
from assim.observations.operators.cells import (
    connected_cells,
    faces_cells,
    structured_cells,
    unstructured_cells,
)
from assim.observations.operators.interpolation import Stencil, single
from assim.observations.operators.sampled import runs
from assim.state.coordinates import Coordinate
from assim.state.sphere import unit_vectors

_CURVED = 1.25  # a cell's edges may bulge this far beyond its corners' distance from its centre
_MOST_BUCKETS = 256  # that one cell is listed in; a larger cell is left to the trees


class _Buckets:
    """A regular grid over the plane of the coordinates, which lists the cells that overlap each bucket."""

    def __init__(self, values: np.ndarray, cells: np.ndarray, periods: tuple[float, float]) -> None:
        members, boxes = np.arange(len(cells)), np.empty((len(cells), 4))
        for axis, period in enumerate(periods):
            corners = values[axis][cells.T]
            if period:
                corners -= period * np.rint((corners - corners[0] % period) / period)
            boxes[:, 2 * axis], boxes[:, 2 * axis + 1] = corners.min(axis=0), corners.max(axis=0)
        for axis, period in enumerate(periods):
            # Positions lie in [0, period), so a cell across either end is listed at both.
            turn = np.sign((boxes[:, 2 * axis] < 0) * 1.0 - (boxes[:, 2 * axis + 1] > period)) * period
            again = turn.nonzero()[0]
            members, boxes = np.r_[members, members[again]], np.vstack([boxes, boxes[again]])
            boxes[len(turn) :, 2 * axis : 2 * axis + 2] += turn[again, None]
        self._origin = boxes[:, ::2].min(axis=0)[:, None]
        extent = np.maximum(boxes[:, 1::2].max(axis=0)[:, None] - self._origin, 1e-300)
        typical = np.median(boxes[:, 1::2] - boxes[:, ::2], axis=0)[:, None]
        counts = extent / np.maximum(typical, extent * 1e-6)
        self._counts = np.ceil(counts * min(1.0, np.sqrt(2 * len(cells) / counts.prod()))).astype(np.intp)
        self._scale = self._counts / extent
        lower, upper = self._along(boxes[:, ::2].T), self._along(boxes[:, 1::2].T)
        spans = upper - lower + 1
        lengths = np.where(spans.prod(axis=0) <= _MOST_BUCKETS, spans.prod(axis=0), 0)
        owners = np.repeat(np.arange(len(boxes)), lengths)
        across, up = np.divmod(runs(np.zeros_like(lengths), lengths), spans[1, owners])
        buckets = (lower[0, owners] + across) * self._counts[1] + lower[1, owners] + up
        owners = owners[np.argsort(buckets, kind="stable")]
        starts = np.r_[0, np.cumsum(np.bincount(buckets, minlength=self._counts.prod()))]
        self.lists = starts, members[owners], boxes[owners]

    def _along(self, positions: np.ndarray) -> np.ndarray:
        return np.clip((positions - self._origin) * self._scale, 0, self._counts - 1).astype(np.intp)

    def of(self, positions: np.ndarray) -> np.ndarray:
        across, up = self._along(positions)
        return across * self._counts[1] + up


def _in_cells(
    values: np.ndarray, cells: np.ndarray, periods: tuple[float, float], spherical: bool, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weights, excess = np.zeros((len(cells), 4)), np.empty(len(cells))
    stencils.in_cells(values, cells, periods, spherical, np.ascontiguousarray(at), weights, excess)
    return weights, excess


class Mesh:
    """Its stencils are flat indices into the two coordinates' values."""

    def __init__(self, one: Coordinate, other: Coordinate) -> None:
        self._spherical, self._periods = one.kind == "longitude", (one.period or 0.0, other.period or 0.0)
        self._values = np.stack([one.values.reshape(-1), other.values.reshape(-1)])
        self._tolerance = max(one.tolerance, other.tolerance) * (np.pi / 180 if self._spherical else 1.0)
        self._nodes = self._embed(self._values)
        if one.mesh and one.mesh.faces is not None:
            self._cells, self._faces = connected_cells(self._nodes, one.mesh.faces)
        elif one.values.ndim > 1 and not one.mesh:
            cells = structured_cells if one.values.ndim == 2 else faces_cells
            self._cells = cells(self._nodes, one.values.shape)
        else:
            places = (self._values[0] + 1j * self._values[1])[~np.isnan(self._values[0])]
            if len(np.unique(places)) < 0.75 * len(places):
                raise InputError(
                    f"many points along {one.dims[0]!r} have the same {one.name} and {other.name}, so a "
                    "position does not tell them apart; give levels a dimension of their own"
                )
            self._cells = unstructured_cells(self._nodes, None if self._spherical else self._values.T)
        self._cells = np.ascontiguousarray(self._cells, np.intp)
        self._plane = self._values, self._cells, self._periods, self._spherical

    def _embed(self, values: np.ndarray) -> np.ndarray:
        """Points in a space without seams, where short distances are true."""
        if self._spherical:
            return np.stack(unit_vectors(*values), axis=1)
        parts = []
        for along, period in zip(values, self._periods, strict=True):
            if not period:
                parts.append(along)
            else:
                radius, angle = period / (2 * np.pi), 2 * np.pi * along / period
                parts += [radius * np.cos(angle), radius * np.sin(angle)]
        return np.stack(parts, axis=1)

    @cached_property
    def _node_tree(self) -> tuple[np.ndarray, cKDTree]:
        known = (~np.isnan(self._nodes[:, 0])).nonzero()[0]
        return known, cKDTree(self._nodes[known], balanced_tree=False)

    @cached_property
    def _buckets(self) -> _Buckets:
        return _Buckets(self._values, self._cells, self._periods)

    @cached_property
    def _centres(self) -> np.ndarray:
        return sum((self._nodes[corner] for corner in self._cells.T), np.zeros(1)) / 4

    @cached_property
    def _radii(self) -> np.ndarray:
        distances = [np.linalg.norm(self._nodes[corner] - self._centres, axis=1) for corner in self._cells.T]
        return np.max(distances, axis=0)

    @cached_property
    def _trees_by_size(self) -> list[tuple[np.ndarray, cKDTree, float]]:
        """Among cells of about one size, only the few with centres that near can hold a point."""
        sizes, trees = np.frexp(self._radii)[1], []
        for size in np.unique(sizes[self._radii > 0]):
            cells = ((sizes == size) & (self._radii > 0)).nonzero()[0]
            reach = _CURVED * self._radii[cells].max() + self._tolerance
            trees.append((cells, cKDTree(self._centres[cells], balanced_tree=False), reach))
        return trees

    def _in_coordinates(self, cells: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the plane of the coordinates themselves, so that a field linear in them comes out exact."""
        return _in_cells(self._values, self._cells[cells], self._periods, self._spherical, positions)

    def _in_tangent_plane(self, cells: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the gnomonic projection about each position, where great circles are straight."""
        corners = self._nodes[self._cells[cells]]
        up = self._embed(positions)
        east = self._embed(np.stack([positions[0] + 90, np.zeros(len(cells))]))
        north = np.cross(up, east)
        across, along, height = (np.einsum("nck,nk->nc", corners, way) for way in (east, north, up))
        projected = np.stack([across, along]) / np.where(height > 0, height, np.nan)
        own = np.arange(4 * len(cells)).reshape(-1, 4)
        own[:, 3] -= self._cells[cells, 2] == self._cells[cells, 3]
        return _in_cells(projected.reshape(2, -1), own, (0.0, 0.0), False, np.zeros((2, len(cells))))

    def _search(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try every cell within reach: for positions at a pole, on the boundary, or outside."""
        points = self._embed(positions)
        cell, weights = np.full(len(points), -1), np.zeros((len(points), 4))
        best = np.full(len(points), np.inf)  # 0 inside; otherwise, how far outside in tolerances
        ways = [self._in_coordinates, self._in_tangent_plane][: 1 + self._spherical]
        for cells, tree, reach in self._trees_by_size:
            rows, tried = (best > 0).nonzero()[0], 0
            while len(rows):
                ranks = list(range(tried + 1, min(2 * tried + 4, tried + 64) + 1))
                nearest = tree.query(points[rows], ranks, distance_upper_bound=reach)[1]
                for rank in nearest.T:
                    open_ = (rank < len(cells)) & (best[rows] > 0)
                    own, candidates = rows[open_], cells[rank[open_]]
                    for rival, way in enumerate(ways):
                        found, excess = way(candidates, positions[:, own])
                        slack = stencils.ROUNDING + self._tolerance / self._radii[candidates]
                        score = np.where(excess <= stencils.ROUNDING, rival * 1e-300, excess / slack)
                        better = (score <= 1) & (score < best[own])
                        won = own[better]
                        best[won], cell[won], weights[won] = score[better], candidates[better], found[better]
                rows, tried = rows[(nearest[:, -1] < len(cells)) & (best[rows] > 0)], ranks[-1]
        return cell, weights

    def _find(self, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions within their periods, each one's cell or −1, and its weights there."""
        known = ~(np.isnan(one) | np.isnan(other))
        positions = np.where(known, np.stack([one, other]), 0.0)
        for along, period in zip(positions, self._periods, strict=True):
            if period:
                along -= period * np.floor(along / period)
        cell, weights = np.full(len(known), -1), np.zeros((len(known), 4))
        if len(self._cells):
            own, lists = self._buckets.of(positions), self._buckets.lists
            stencils.find_cells(*self._plane, lists, own, np.argsort(own), positions, cell, weights)
            if len(rows := ((cell < 0) & known).nonzero()[0]):
                cell[rows], weights[rows] = self._search(positions[:, rows])
        return positions, np.where(known, cell, -1), weights

    def faces_at(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of a mesh that has its own; −1 outside."""
        return np.append(self._faces, -1)[self._find(one, other)[1]]

    def __call__(self, one: np.ndarray, other: np.ndarray, nearest: bool = False) -> Stencil:
        (positions, cell, weights), known = self._find(one, other), ~(np.isnan(one) | np.isnan(other))
        corners = self._cells.take(cell, 0) if len(self._cells) else np.zeros((len(known), 4), np.intp)
        inside = cell >= 0
        if len(rows := np.arange(len(known)) if nearest else (~inside).nonzero()[0]):
            nodes, tree = self._node_tree
            reach = np.inf if nearest else 2 * self._tolerance + 1e-300
            distance, node = tree.query(self._embed(positions[:, rows]), distance_upper_bound=reach)
            corners[rows], weights[rows] = nodes[np.minimum(node, len(nodes) - 1), None], [1.0, 0.0, 0.0, 0.0]
            inside[rows] |= distance <= 2 * self._tolerance
        inside &= known
        return single(corners[:, 0].copy(), inside) if nearest else Stencil(corners, weights, inside)

    def _cell_areas(self) -> np.ndarray:
        a, b, c, d = (self._nodes[corner] for corner in self._cells.T)
        one, other = c - a, d - b
        return np.sqrt(np.maximum((one**2).sum(1) * (other**2).sum(1) - (one * other).sum(1) ** 2, 0.0)) / 2

    def face_areas(self) -> np.ndarray:
        return np.bincount(self._faces, self._cell_areas())

    def areas(self) -> np.ndarray:
        """Each point's share of the cells around it."""
        area, triangle = self._cell_areas(), self._cells[:, 2] == self._cells[:, 3]
        shares = np.where(triangle[:, None], [1 / 3, 1 / 3, 1 / 3, 0.0], 0.25) * area[:, None]
        return np.bincount(self._cells.reshape(-1), shares.reshape(-1), len(self._nodes))
