"""How one set of observations changes a block of members, (members, levels, columns)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from assim.kernels.ensemble.spread import tapered_sums
from assim.kernels.search import Index, Metric
from assim.methods.ensemble.innovations import Innovations
from assim.state.tiles import Tile


class Reach(NamedTuple):
    reached: np.ndarray  # (columns,)
    evidence: np.ndarray  # (terms, columns): tapered sums of the scheme's `evidence`
    sizes: list[np.ndarray]  # effective sample sizes, if the scheme weighs particles


RowUpdate = Callable[[np.ndarray], None]  # changes (members, rows) in place


@dataclass(frozen=True)
class GlobalUpdate:
    update_rows: RowUpdate
    evidence: np.ndarray

    def __call__(self, block: np.ndarray, points: Callable[[], np.ndarray]) -> Reach:
        self.update_rows(block.reshape(len(block), -1))
        return Reach(np.ones(block.shape[2], bool), self.evidence[:, None], [])


@dataclass(frozen=True)
class LocalUpdate:
    """Holds only the observations that may reach the block."""

    kernel: Callable[..., np.ndarray | None]
    tables: tuple[np.ndarray, ...]
    evidence: np.ndarray
    points: np.ndarray
    metric: Metric

    def __call__(self, block: np.ndarray, points: Callable[[], np.ndarray]) -> Reach:
        columns = (~np.isnan(block[0]).all(axis=0)).nonzero()[0]
        reach = Reach(np.zeros(block.shape[2], bool), np.zeros((self.evidence.shape[1], block.shape[2])), [])
        for run, neighbours in Index(self.points, self.metric).neighbours(points().take(columns, 1)):
            if (sizes := self.kernel(block, columns[run], neighbours, *self.tables)) is not None:
                reach.sizes.append(sizes)
            reach.reached[columns[run]] = neighbours.starts[1:] > neighbours.starts[:-1]
            if len(reach.evidence):
                tapered_sums(columns[run], neighbours, self.evidence, reach.evidence)
        return reach


Update = GlobalUpdate | LocalUpdate


class Scheme:
    """A filter's arithmetic, given one set of observations."""

    def __init__(
        self,
        innovations: Innovations,
        unlocalised: Callable[[], RowUpdate],
        kernel: Callable[..., np.ndarray | None],
        *tables: np.ndarray,
    ) -> None:
        """kernel(block, columns, neighbours, *tables) is the local update; tables have a row an
        observation."""
        self._innovations, self._unlocalised, self._kernel, self._tables = (
            innovations,
            unlocalised,
            kernel,
            tables,
        )
        self.evidence = np.empty((len(innovations.used), 0))  # terms to sum over each column's observations

    @cached_property
    def everywhere(self) -> GlobalUpdate:
        return GlobalUpdate(self._unlocalised(), self.evidence.sum(axis=0))

    def near(self, bounds: np.ndarray, metric: Metric) -> LocalUpdate | None:
        near = self._innovations.index.near_box(bounds)
        if len(near) == 0:
            return None
        tables = tuple(table[near] for table in self._tables)
        return LocalUpdate(
            self._kernel, tables, self.evidence[near], self._innovations.points.take(near, 1), metric
        )

    def for_tile(self, tile: Tile) -> Update | None:
        if tile.geometry is None or not tile.coordinates:
            return self.everywhere
        return self.near(tile.bounds, tile.geometry.metric)
