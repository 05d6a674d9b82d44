"""Ensemble optimal interpolation: the Kalman update with the covariance of a static ensemble."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from assim.errors import InputError
from assim.kernels.ensemble import etkf
from assim.kernels.ensemble.gains import apply_gains, local_gains
from assim.kernels.fields import first_fault
from assim.kernels.search import Index
from assim.methods.bounds import clip
from assim.methods.comparison import Outcome
from assim.methods.ensemble.analysis import Ensemble, TiledAnalyser
from assim.methods.ensemble.innovations import Innovations
from assim.methods.ensemble.static import read_static, static_block
from assim.methods.ensemble.tile_job import TileResult
from assim.observations.located import Located
from assim.state.layout import Layout
from assim.state.tiles import Tile

if TYPE_CHECKING:
    from assim.methods.ensemble.filters import EnOI


class Gain(NamedTuple):
    """One tile's gain for one network: sparse `runs` if it is localised, and `dense` factors if not."""

    spread: np.ndarray  # (2, levels, columns): before and after
    reached: np.ndarray  # (columns,)
    runs: list[tuple[np.ndarray, ...]]
    dense: tuple[np.ndarray, np.ndarray] | None

    def increment(self, innovation: np.ndarray) -> np.ndarray:
        """`innovation` is that of the tile's own observations."""
        increment = np.zeros(self.spread.shape[1:])
        if self.dense is not None:
            increment += np.tensordot(self.dense[0] @ innovation, self.dense[1], 1)
        for run in self.runs:
            apply_gains(*run, innovation, increment)
        return increment


@dataclass(frozen=True)
class _FindGain:
    static: np.ndarray | None  # the tile's block of it, unless the prior is the static ensemble
    scale: float
    whitened: np.ndarray
    points: np.ndarray | None

    def __call__(self, tile: Tile, block: np.ndarray) -> Gain:
        anomalies = self.scale * etkf.anomalies_of(block if self.static is None else self.static)
        samples = len(anomalies)
        spread = np.tile(np.sqrt(np.square(anomalies).sum(axis=0) / (samples - 1)), (2, 1, 1))
        gain = Gain(spread, np.zeros(block.shape[2], bool), [], None)
        if len(self.whitened) == 0:
            return gain
        if self.points is None or tile.geometry is None:
            solution, analysed = etkf.Solution(self.whitened), anomalies.reshape(samples, -1).copy()
            solution.transform(etkf.SQUARE_ROOT).apply(analysed)
            spread[1].flat, gain.reached[:] = analysed.std(axis=0, ddof=1), True
            return gain._replace(dense=(solution.gain(), anomalies))
        columns, work = (~np.isnan(block[0]).all(axis=0)).nonzero()[0], np.empty((samples + 1, samples))
        for run, neighbours in Index(self.points, tile.geometry.metric).neighbours(
            tile.points().take(columns, 1)
        ):
            starts, gains = neighbours.starts.copy(), np.empty((neighbours.starts[-1], block.shape[1]))
            local_gains(anomalies, columns[run], neighbours, self.whitened, gains, spread[1], work)
            gain.runs.append((columns[run], starts, neighbours.indices[: len(gains)].astype(np.int32), gains))
            gain.reached[columns[run]] = starts[1:] > starts[:-1]
        return gain


@dataclass(frozen=True)
class _InterpolateTile:
    gain: _FindGain | Gain  # once it is known, the gain stays behind, and only its `increment` travels
    increment: np.ndarray | None
    innovation: np.ndarray
    bounds: Mapping[str, tuple[float, float]]
    when: str

    def __call__(self, tile: Tile, block: np.ndarray) -> tuple[bool, tuple[TileResult, Gain | None]]:
        gain = self.gain if isinstance(self.gain, Gain) else self.gain(tile, block)
        before = block.mean(axis=0)
        increment = gain.increment(self.innovation) if self.increment is None else self.increment
        np.add(block, increment, out=block, where=gain.reached)
        parts = [part for part in tile.parts if part.name in self.bounds]
        clipped = {
            part.name: clip(block[:, part.levels], self.bounds[part.name], gain.reached) for part in parts
        }
        summary = np.stack([before, gain.spread[0], block.mean(axis=0), gain.spread[1]])
        if first_fault(summary.reshape(4, -1), np.isnan(before).reshape(-1)) >= 0:
            raise InputError(
                f"the gain of {tile.parts[0].name!r} is not finite{self.when}: "
                "the observations are too precise for the static ensemble's spread"
            )
        return True, (TileResult(summary, clipped, None), None if gain is self.gain else gain)


class Interpolator(TiledAnalyser):
    def __init__(self, method: "EnOI", layout: Layout, static_prior: bool) -> None:
        if method.static is None and not static_prior:
            raise InputError(
                "EnOI needs static: a Dataset or file of states whose anomalies stand for the errors"
            )
        self._static = (
            None if method.static is None else read_static(method.static, layout, list(layout.variables))
        )
        super().__init__(method, layout, 64, {})
        self._method, self._network = method, b""
        self._gains: dict[int, tuple[Gain, np.ndarray]] = {}  # by tile, with the observations that reach it

    def __call__(self, ensemble: Ensemble, observations: Located, cycle: int = 0, when: str = "") -> Outcome:
        if self._static is None and ensemble.members < 2:
            raise InputError("EnOI needs static, or a prior of at least 2 members to stand in for it")
        equivalents = ensemble.observe(observations.operator)
        samples = equivalents if self._static is None else observations.operator(self._static)
        anomalies, centre = self._method.scale * etkf.anomalies_of(samples), equivalents.mean(axis=0)
        innovations = Innovations(observations, anomalies, self._place, self._method.correlation, centre)
        groups = self._by_group(innovations)
        operator = observations.operator
        described = (
            innovations.whitened[:, :-1],
            innovations.placement.points,
            operator.variable[innovations.used],
        )
        network = hashlib.sha256(b"".join(part.tobytes() for part in described)).digest()
        if network != self._network:
            self._network, self._gains = network, {}
        nears: dict[int, np.ndarray] = {}

        def jobs() -> Iterator[tuple[Tile, _InterpolateTile]]:
            for k, (tile, group) in enumerate(zip(self.tiles, self._groups, strict=True)):
                own = groups.get(group, innovations)
                if k in self._gains:
                    gain, near = self._gains[k]
                    innovation, light = own.whitened[near, -1], gain._replace(runs=[], dense=None)
                    yield (
                        tile,
                        _InterpolateTile(light, gain.increment(innovation), near[:0], self._bounds, when),
                    )
                    continue
                near, points = np.arange(len(own.used) if group in groups else 0), None
                if len(near) and self.geometry and tile.coordinates:
                    near, points, _ = own.placement.near(tile)
                nears[k] = near
                static = None if self._static is None else static_block(self._static, tile, slice(None))
                whitened = own.whitened[near]
                innovation, whitened[:, -1] = whitened[:, -1].copy(), 0.0
                finder = _FindGain(static, self._method.scale, whitened, points)
                yield tile, _InterpolateTile(finder, None, innovation, self._bounds, when)

        def results() -> Iterator[TileResult]:
            for k, (result, gain) in enumerate(ensemble.by_tile(jobs())):
                if gain is not None:
                    self._gains[k] = gain, nears[k]
                yield result

        summary, extra, _ = self._collect(results(), [list(tile.parts) for tile in self.tiles], self._names)
        return Outcome(innovations, summary, self._observe_mean(operator, summary), extra)
