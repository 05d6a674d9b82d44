"""All that an analysis does to one tile, on whichever station owns it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from assim.ensemble.regions import FORECAST_MEAN, FORECAST_SPREAD, SUMMARY, Region, TileWork
from assim.errors import InputError
from assim.kernels.ensemble.products import mix_anomalies
from assim.kernels.ensemble.spread import inflate
from assim.kernels.fields import first_fault, moments
from assim.methods.enkf import adaptive_inflation
from assim.methods.enkf.additive_inflation import AdditiveNoise
from assim.methods.enkf.updates import GlobalUpdate, LocalObservations, Update
from assim.state.bounds import clip
from assim.state.tiles import Tile

Group = frozenset[str]  # the observed variables that may not change some of the state's
SIZE_UNIT = 2.0**-36  # of effective sample sizes: whole numbers add up to the same in any order
_FEW_TILES = 4


def clip_parts(
    tile: Tile, block: np.ndarray, bounds: Mapping[str, tuple[float, float]], where: np.ndarray | bool
) -> dict[str, int]:
    """Counts of the values that moved."""
    parts = (part for part in tile.parts if part.name in bounds)
    return {f"clipped_{part.name}": clip(block[:, part.levels], bounds[part.name], where) for part in parts}


@dataclass
class AnalyseTiles(TileWork):
    groups: Mapping[str, Group]  # by variable, of those that some observation may change
    everywhere: Mapping[Group, GlobalUpdate]  # for tiles that have no place
    names: tuple[str, ...]  # the state's variables; the rest are a smoother's earlier times
    wanted: tuple[str, ...]  # in the summary
    inflation: float | None  # None is adaptive
    weighed: bool  # whether the members are weighed as particles
    relaxation: tuple[float, float]  # to the prior's perturbations, and to its spread
    additive: AdditiveNoise | None
    rotation: np.ndarray | None  # less the identity
    bounds: Mapping[str, tuple[float, float]]
    when: str

    def begin(self, region: Region) -> None:
        region.allocate(SUMMARY, self.wanted, 4)

    def __call__(self, region: Region, number: int, block: np.ndarray) -> tuple[bool, Mapping[str, int]]:
        tile, (spans, parts) = region.tiles[number], region.compacted(number, self.wanted)
        summary, counts = np.empty((4, parts[-1].levels.stop, block.shape[2])), {}
        _summarise(block, spans, summary[:2])
        update = self._update(region, tile, block)
        if changed := update is not None or self.rotation is not None:
            counts = self._change(region, number, block, update, summary[FORECAST_SPREAD])
            _summarise(block, spans, summary[2:])
            if first_fault(summary[2:].reshape(2, -1), np.isnan(summary[FORECAST_MEAN].reshape(-1))) >= 0:
                names = ", ".join(repr(part.name) for part in tile.parts if part.name in self.names)
                largest = np.nanmax(np.abs(summary[:2]))
                raise InputError(
                    f"the analysis of {names} overflowed{self.when}; the forecast reaches {largest:.3g}"
                )
        else:
            summary[2:] = summary[:2]
        for part in parts:
            part.unpack(summary, region.view(SUMMARY, number, part))
        return changed, counts

    def _update(self, region: Region, tile: Tile, block: np.ndarray) -> Update | None:
        if (group := self.groups.get(tile.parts[0].name)) is None:
            return None
        if not tile.coordinates:
            return self.everywhere[group]
        local: LocalObservations = region.cache["observations", group]
        if local.placement.uses == 2 and len(region.tiles) <= _FEW_TILES and not tile.dries:
            local.placement.keep_search(tile, block)
        return local.update(local.placement.near(tile))

    def _change(
        self, region: Region, number: int, block: np.ndarray, update: Update | None, spread: np.ndarray
    ) -> dict[str, int]:
        tile, counts = region.tiles[number], {}
        changed: np.ndarray | bool = True
        if update is not None:
            current = region.compacted(number, self.names)[0][0].stop
            forecast = block[:, :current].copy() if any(self.relaxation) else block
            changed, _, sizes = reach = update(block, tile.points)
            if self.inflation not in (1, None) or forecast is not block:
                factors = changed * (self.inflation or 1.0)
                inflate(block, forecast, 0, current, factors, *self.relaxation, np.empty((4, len(factors))))
            if self.inflation is None:
                adaptive_inflation.inflate_tile(region, number, block, spread[:current], reach, self.weighed)
            if self.additive:
                self.additive.add_to(region, number, block, changed)
            if sizes:
                counts = {
                    "sizes": sum(int((own / SIZE_UNIT).astype(np.int64).sum()) for own in sizes),
                    "weighed": sum(map(len, sizes)),
                }
        if self.rotation is not None:
            # Everywhere, reached or not: turning only part of a field would tear the members apart.
            mix_anomalies(self.rotation, block.reshape(len(block), -1))
            changed = True
        return counts | clip_parts(tile, block, self.bounds, changed)


def _summarise(block: np.ndarray, spans: list[slice], summary: np.ndarray) -> None:
    rows, first = block.reshape(len(block), -1), 0
    for span in spans:
        mean, spread = summary[:, first : first + span.stop - span.start].reshape(2, -1, copy=False)
        moments(rows, mean, spread, span.start * block.shape[2])
        first += span.stop - span.start
