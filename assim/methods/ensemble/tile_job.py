"""All that an analysis does to one tile, on whichever worker holds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from assim.errors import InputError
from assim.kernels.ensemble.etkf import anomalies_of
from assim.kernels.ensemble.spread import inflate
from assim.kernels.fields import first_fault, moments
from assim.methods.bounds import clip
from assim.methods.comparison import FORECAST_MEAN
from assim.methods.ensemble import adaptive
from assim.methods.ensemble.updates import Reach, Update
from assim.state.tiles import Part, Tile


class TileResult(NamedTuple):
    summary: np.ndarray  # (4, the levels of `spans`, columns)
    clipped: Mapping[str, int]
    log_factors: np.ndarray | None
    sizes: tuple[float, int] = (0.0, 0)  # the sum and the count of the columns' effective sample sizes


@dataclass(frozen=True)
class Finish:
    """What follows the update, alike in every tile."""

    inflation: float
    relax_perturbations: float
    relax_spread: float
    bounds: Mapping[str, tuple[float, float]]
    rotation: np.ndarray | None  # less the identity
    when: str


@dataclass(frozen=True)
class AnalyseTile:
    update: Update | None
    finish: Finish
    current: int  # the levels that are the state itself; those after them are a smoother's earlier times
    spans: list[slice]  # the levels to summarise
    log_factors: np.ndarray | None  # of adaptive inflation, by column
    additive: Callable[[Part, tuple[int, ...]], np.ndarray | None] | None

    def __call__(self, tile: Tile, block: np.ndarray) -> tuple[bool, TileResult]:
        finish, log_factors = self.finish, self.log_factors
        summary = np.empty((4, sum(span.stop - span.start for span in self.spans), block.shape[2]))
        self._summarise(block, summary[:2])
        if self.update is None and finish.rotation is None:
            summary[2:] = summary[:2]
            return False, TileResult(summary, {}, log_factors)
        changed: np.ndarray | bool = True
        sizes: list[np.ndarray] = []
        if self.update is not None:
            forecast = (
                block[:, : self.current].copy()
                if finish.relax_perturbations or finish.relax_spread
                else block
            )
            reach = self.update(block, tile.points)
            log_factors = self._widen(tile, block, forecast, reach)
            changed, sizes = reach.reached, reach.sizes
        if finish.rotation is not None:
            # Everywhere, reached or not: turning only part of a field would tear the members apart.
            rows, changed = block.reshape(len(block), -1), True
            rows += finish.rotation @ anomalies_of(rows)
        clipped = {
            part.name: clip(block[:, part.levels], finish.bounds[part.name], changed)
            for part in tile.parts
            if part.name in finish.bounds
        }
        self._summarise(block, summary[2:])
        if first_fault(summary[2:].reshape(2, -1), np.isnan(summary[FORECAST_MEAN].reshape(-1))) >= 0:
            names = ", ".join(repr(part.name) for part in tile.parts if part.levels.start < self.current)
            largest = np.nanmax(np.abs(summary[:2]))
            raise InputError(
                f"the analysis of {names} overflowed{finish.when}; the forecast reaches {largest:.3g}"
            )
        return True, TileResult(
            summary, clipped, log_factors, (sum(map(np.sum, sizes)), sum(map(len, sizes)))
        )

    def _summarise(self, block: np.ndarray, summary: np.ndarray) -> None:
        rows, first = block.reshape(len(block), -1), 0
        for span in self.spans:
            mean, spread = summary[:, first : first + span.stop - span.start].reshape(2, -1, copy=False)
            moments(rows, mean, spread, span.start * block.shape[2])
            first += span.stop - span.start

    def _widen(self, tile: Tile, block: np.ndarray, forecast: np.ndarray, reach: Reach) -> np.ndarray | None:
        finish, log_factors = self.finish, self.log_factors
        factors = reach.reached * finish.inflation
        if log_factors is not None:
            log_factors = adaptive.learn(log_factors, reach.reached, reach.evidence)
            factors *= np.exp(log_factors / 2)
        if finish.inflation != 1 or log_factors is not None or forecast is not block:
            relaxation = finish.relax_perturbations, finish.relax_spread
            inflate(block, forecast, 0, self.current, factors, *relaxation, np.empty((4, len(factors))))
        for part in tile.parts if self.additive else ():
            own = block[:, part.levels]
            if self.additive and (noise := self.additive(part, own.shape)) is not None:
                np.add(own, anomalies_of(noise), out=own, where=reach.reached)
        return log_factors
