"""Which observations reach which tiles. It is worked out again only when their places change."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from assim.kernels.search import Index, Metric, Neighbours, spatial_order
from assim.state.tiles import Tile

_MOST_KEPT_PAIRS = 1 << 16  # a small state's whole search is kept; a large one's is left to the workers

Search = list[tuple[np.ndarray, Neighbours]]  # runs of columns, with their neighbours


class Near(NamedTuple):
    rows: np.ndarray  # the observations that may reach a tile, in the placement's order
    points: np.ndarray
    search: Search | None


class Placement:
    """`order` sorts the given points into the order of `points` and `index`."""

    def __init__(self, points: np.ndarray, metric: Metric | None) -> None:
        self._given, self.metric = points, metric
        self.order = spatial_order(points) if metric else np.arange(points.shape[1])
        self.points = points.take(self.order, 1)
        self._near: dict[Tile, Near] = {}
        self._room = _MOST_KEPT_PAIRS

    def holds(self, points: np.ndarray) -> bool:
        return points.shape == self._given.shape and points.tobytes() == self._given.tobytes()

    @cached_property
    def index(self) -> Index:
        assert self.metric is not None
        return Index(self.points, self.metric)

    def near_box(self, bounds: np.ndarray) -> Near:
        rows = self.index.near_box(bounds)
        return Near(rows, self.points.take(rows, 1), None)

    def near(self, tile: Tile) -> Near:
        if tile not in self._near:
            self._near[tile] = self.near_box(tile.bounds)
        return self._near[tile]

    def keep_search(self, tile: Tile, columns: np.ndarray) -> None:
        """Worth it for a network that stays in place. The lists are those that a worker would find."""
        near = self.near(tile)
        if near.search is None and 0 < (pairs := len(near.rows) * len(columns)) <= self._room:
            assert self.metric is not None
            runs = Index(near.points, self.metric).neighbours(tile.points().take(columns, 1))
            search = [(columns[run], Neighbours(*(part.copy() for part in found))) for run, found in runs]
            self._near[tile], self._room = near._replace(search=search), self._room - pairs
