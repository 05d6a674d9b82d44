"""How one set of observations changes a block of members, (members, levels, columns)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from assim.kernels.ensemble.spread import tapered_sums
from assim.kernels.search import Index, Metric, Neighbours, bounding_box
from assim.methods.ensemble.innovations import Innovations
from assim.methods.ensemble.placement import Near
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
    near: Near
    metric: Metric

    def __call__(self, block: np.ndarray, points: Callable[[], np.ndarray]) -> Reach:
        reach = Reach(np.zeros(block.shape[2], bool), np.zeros((self.evidence.shape[1], block.shape[2])), [])
        for columns, neighbours in self.near.search or self._search(block, points()):
            if (sizes := self.kernel(block, columns, neighbours, *self.tables)) is not None:
                reach.sizes.append(sizes)
            tapered_sums(columns, *neighbours, self.evidence, reach.evidence, reach.reached)
        return reach

    def _search(self, block: np.ndarray, points: np.ndarray) -> Iterator[tuple[np.ndarray, Neighbours]]:
        columns = (~np.isnan(block[0]).all(axis=0)).nonzero()[0]
        for run, neighbours in Index(self.near.points, self.metric).neighbours(points.take(columns, 1)):
            yield columns[run], neighbours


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

    def local(self, near: Near) -> LocalUpdate | None:
        metric = self._innovations.placement.metric
        if len(near.rows) == 0 or metric is None:
            return None
        tables = tuple([table.take(near.rows, 0) for table in self._tables])
        return LocalUpdate(self._kernel, tables, self.evidence.take(near.rows, 0), near, metric)

    def for_tile(self, tile: Tile) -> Update | None:
        return self.local(self._innovations.placement.near(tile)) if tile.coordinates else self.everywhere

    def for_points(self, points: np.ndarray) -> Update | None:
        return (
            self.local(self._innovations.placement.near_box(bounding_box(points)))
            if len(points)
            else self.everywhere
        )
