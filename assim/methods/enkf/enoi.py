"""Ensemble optimal interpolation: the Kalman update with the covariance of a static ensemble."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from assim.ensemble.equivalents import Comparison, Outcome, moments_of
from assim.ensemble.interface import Ensemble
from assim.ensemble.regions import ANALYSIS_MEAN, FORECAST_MEAN, SUMMARY, Region, TileWork, region_of
from assim.ensemble.row_table import RowTable
from assim.errors import InputError
from assim.kernels.ensemble import etkf
from assim.kernels.ensemble.gains import apply_gains, local_gains
from assim.kernels.ensemble.products import add_product, anomalies_of
from assim.kernels.fields import first_fault, moments
from assim.kernels.search import Index, Metric
from assim.methods.analyser import Window
from assim.methods.enkf.analysis import TiledAnalyser
from assim.methods.enkf.innovations import Innovations, Whitened
from assim.methods.enkf.localisation import Placement, unmasked_columns
from assim.methods.enkf.settings import EnOI
from assim.methods.enkf.static_ensemble import StaticEnsemble, static_block
from assim.methods.enkf.tile_job import Group, clip_parts
from assim.observations.located import Located
from assim.parallel.interface import Station
from assim.state.clock import Clock
from assim.state.tiles import Tile


def _moments(block: np.ndarray) -> np.ndarray:
    found = np.empty((2, *block.shape[1:]))
    moments(block.reshape(len(block), -1), *found.reshape(2, -1), 0)
    return found


class Gain(NamedTuple):
    """One tile's gain for one network: sparse `runs` if it is localised, and the `anomalies` if not."""

    network: bytes
    spread: np.ndarray  # (2, levels, columns): before and after
    reached: np.ndarray  # (columns,)
    runs: list[tuple[np.ndarray, ...]]
    anomalies: np.ndarray | None = None


class _Local(NamedTuple):
    """The observations that reach a region."""

    network: bytes  # a digest of all that their gain depends on
    whitened: np.ndarray
    placement: Placement


class _Global(NamedTuple):
    network: bytes
    narrowing: etkf.Transform  # of the anomalies alone
    weights: np.ndarray  # of the anomalies, in the increment


def _network(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _keep_observations(
    group: Group, metric: Metric | None, points: np.ndarray, station: Station, whitened: Whitened
) -> None:
    cache = region_of(station).cache
    placement = Placement.kept(cache, ("placement", group), points, metric, ordered=True)
    cache["observations", group] = _Local(
        _network(whitened.values[:, :-1], points), whitened.values, placement
    )


def find_gain(
    tile: Tile, block: np.ndarray, anomalies: np.ndarray, observations: _Local | _Global | None
) -> Gain:
    samples, spread = len(anomalies), np.tile(_moments(anomalies)[1], (2, 1, 1))
    gain = Gain(observations.network if observations else b"", spread, np.zeros(block.shape[2], bool), [])
    if isinstance(observations, _Global):
        observations.narrowing.apply(analysed := anomalies.reshape(samples, -1).copy())
        spread[1].flat, gain.reached[:] = _moments(analysed)[1], True
        return gain._replace(anomalies=anomalies.reshape(samples, -1))
    if (
        observations is None
        or tile.geometry is None
        or not len((near := observations.placement.near(tile)).rows)
    ):
        return gain
    whitened, columns, work = (
        observations.whitened[near.rows],
        unmasked_columns(block),
        np.empty((samples + 1, samples)),
    )
    whitened[:, -1] = 0.0
    for run, neighbours in Index(near.points, tile.geometry.metric).neighbours(
        tile.points().take(columns, 1)
    ):
        starts, gains = neighbours.starts.copy(), np.empty((neighbours.starts[-1], block.shape[1]))
        local_gains(anomalies, columns[run], neighbours, whitened, gains, spread[1], work)
        gain.runs.append((columns[run], starts, neighbours.indices[: len(gains)].astype(np.int32), gains))
        gain.reached[columns[run]] = starts[1:] > starts[:-1]
    return gain


@dataclass(frozen=True)
class _InterpolateTiles(TileWork):
    groups: Mapping[str, Group]  # by variable, of those that some observation may change
    everywhere: Mapping[Group, _Global]
    has_static: bool  # if not, the prior stands in
    scale: float
    bounds: Mapping[str, tuple[float, float]]
    when: str

    def begin(self, region: Region) -> None:
        region.allocate(SUMMARY, region.forms, 4)

    def __call__(self, region: Region, number: int, block: np.ndarray) -> tuple[bool, Mapping[str, int]]:
        tile, observations = region.tiles[number], None
        if (group := self.groups.get(tile.parts[0].name)) is not None:
            observations = region.cache["observations", group] if tile.coordinates else self.everywhere[group]
        gain: Gain | None = region.cache.get(("gain", number))
        if gain is None or tile.dries or gain.network != (observations.network if observations else b""):
            anomalies = self.scale * anomalies_of(
                static_block(region, number, slice(None)) if self.has_static else block
            )
            gain = region.cache["gain", number] = find_gain(tile, block, anomalies, observations)
        before, increment = _moments(block)[0], np.zeros(block.shape[1:])
        if isinstance(observations, _Global) and gain.anomalies is not None:
            add_product(observations.weights[None], gain.anomalies, increment.reshape(1, -1))
        elif isinstance(observations, _Local):
            innovation = observations.whitened[observations.placement.near(tile).rows, -1]
            for run in gain.runs:
                apply_gains(*run, innovation, increment)
        np.add(block, increment, out=block, where=gain.reached)
        clipped = clip_parts(tile, block, self.bounds, gain.reached)
        summary = np.stack([before, gain.spread[0], _moments(block)[0], gain.spread[1]])
        if tile.dries:
            summary[:, np.isnan(before)] = np.nan
        if first_fault(summary.reshape(4, -1), np.isnan(before).reshape(-1)) >= 0:
            raise InputError(
                f"the gain of {tile.parts[0].name!r} is not finite{self.when}: "
                "the observations are too precise for the static ensemble's spread"
            )
        for part in tile.parts:
            part.unpack(summary, region.view(SUMMARY, number, part))
        return True, clipped


class Interpolator(TiledAnalyser):
    def __init__(self, method: EnOI, ensemble: Ensemble, seed: int, clock: Clock) -> None:
        if method.static is None and not ensemble.static:
            raise InputError(
                "EnOI needs static: a Dataset or file of states whose anomalies stand for the errors"
            )
        if method.static is None and ensemble.members < 2:
            raise InputError("EnOI needs static, or a prior of at least 2 members to stand in for it")
        layout, self._scale = ensemble.layout, float(method.scale)
        self._static = (
            None
            if method.static is None
            else StaticEnsemble(method.static, layout, layout.variables, ensemble.backend)
        )
        super().__init__(method, ensemble, seed, clock, tile_members=64)

    def compare(self, observations: Located, equivalents: RowTable) -> Comparison:
        centre, samples = equivalents.describe(partial(moments_of, None))[0], equivalents
        if self._static is not None:
            samples = self._static.observe(self.ensemble.for_means(observations.operator))
        return Comparison(observations, samples, static=(centre, self._scale))

    def analyse(self, window: Window, equivalents: RowTable) -> Outcome:
        comparison = self.compare(window.observations, equivalents)
        innovations, groups = self._innovations(comparison)
        if self._static:
            self._static.bring_to(self.regions)
        for group, own in groups.items():
            if group in self._placed:
                keep = partial(_keep_observations, group, self._metric)
                own.on_stations(
                    (near, partial(keep, own.placement.points.take(near, 1))) for near in self._reaching(own)
                )
        everywhere = {group: _everywhere(own) for group, own in groups.items() if group in self._unplaced}
        changed = {name: group for name, group in self._groups.items() if group in groups}
        work = _InterpolateTiles(
            changed, everywhere, self._static is not None, self._scale, self._bounds, window.leg.when
        )
        rows = self._count_rows(self.ensemble.by_tile(self.regions, work))
        operator = self.ensemble.for_means(window.observations.operator)
        analysed = self.regions.observe(operator, ANALYSIS_MEAN)
        if window.stretches:  # a mean over time changes as the state at its end does
            analysed += comparison.mean - self.regions.observe(operator, FORECAST_MEAN)
        return Outcome(comparison, analysed, innovations.log_likelihood, rows)


def _everywhere(innovations: Innovations) -> _Global:
    whitened = innovations.condensed()[0]
    weights = etkf.Solution(whitened).mean_weights
    whitened = np.c_[
        whitened[:, :-1], np.zeros(len(whitened))
    ]  # so that a kept gain has the bits of a new one
    return _Global(_network(whitened), etkf.Solution(whitened).transform(etkf.SQUARE_ROOT), weights)
