"""The cycle of `ParticleFilter` and `ParallelMCF` on a simulation.

The weights stay with the loop and the particles on their workers. A surviving particle keeps its slot,
so that resampling copies only the duplicates.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.kernels import blas
from assim.methods.base import Setup, Stopwatch
from assim.methods.comparison import Comparison, Outcome, as_table
from assim.methods.field_particle.jobs import Jitter, Renew, Summarise
from assim.methods.field_particle.proposal import Proposing, log_ratios, show_observations
from assim.methods.noise import check_noise, log_likelihoods
from assim.methods.particle import resampling
from assim.methods.particle.islands import plan_exchange
from assim.methods.recorder import Recorder
from assim.methods.resident import check_simulation
from assim.methods.simulated import SimulationSteps
from assim.methods.smoothing import compact
from assim.models.batch import Batch, Leg
from assim.observations.located import Located, Status
from assim.state.layout import Fields
from assim.state.tiles import make_tiles
from assim.store.schema import ROOT, Rows, column
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, Streams

if TYPE_CHECKING:
    from assim.methods.particle.filters import ParticleMethod

_REFUSED = {
    "sort": "a field has no one order",
    "smooth": "it would keep every field of every time; use lag",
    "moves": "they need a transition density; use regularisation or merging",
}
_REMEDIES = (
    "LocalParticleFilter or LETKF with a radius, more particles, or fewer or less precise observations"
)


class FieldParticleSteps(SimulationSteps):
    def __init__(self, method: "ParticleMethod", setup: Setup) -> None:
        name, self._method, self._streams = type(method).__name__, method, Streams(setup.seed)
        for setting, reason in _REFUSED.items():
            if getattr(method, setting):
                raise InputError(f"{name} cannot use {setting} on a Simulation: {reason}")
        if method.proposal:
            check_simulation(setup.model, name)
            setup = replace(setup, model=Proposing(setup.model))
        super().__init__(setup, name, method.particles, method.lag, blend=False)
        layout = self.ensemble.layout
        check_noise(method.noise, list(layout.variables))
        self._tiles = make_tiles(self.ring.layout, method.particles, None)
        self._current = [compact(tile, self.ring.names)[0][0].stop for tile in self._tiles]
        self._values = sum(variable.size for variable in layout.variables.values())
        self._size = method.particles // method.islands
        self._log_weights = np.full(method.particles, -np.log(method.particles))  # they sum to one
        self._warned = False
        self.observed.locate(layout, None)
        self.recorder = Recorder(layout, self.observed, self.kept_members, noise=method.noise)

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        snapshot.put("log weights", self._log_weights)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        super().restore(snapshot, done)
        self._log_weights = snapshot.get("log weights")

    def groups(self) -> dict[str, xr.Dataset]:
        groups, method = super().groups(), self._method
        diagnostics = groups["diagnostics"]
        diagnostics["ess"] = column("time", long_name="effective sample size", units="1")
        diagnostics["resampled"] = column("time", np.int64, long_name="islands that resampled", units="1")
        if method.islands > 1:
            attrs = {"long_name": "share of the weight", "units": "1"}
            diagnostics["island_weight"] = ("time", "island"), np.empty((0, method.islands)), attrs
            diagnostics["island_ess"] = column("time", long_name="effective number of islands", units="1")
            diagnostics["particles_moved"] = column(
                "time", np.int64, long_name="particles sent to another island"
            )
        if self.kept_members:
            attrs = {"long_name": "weight of the particle", "units": "1"}
            groups["members"]["member_weight"] = (
                ("member_time", "member"),
                np.empty((0, method.particles)),
                attrs,
            )
        for name in self.ring.names if method.quantiles else ():
            mean = groups[ROOT][name]
            attrs = {"long_name": f"quantiles of the {mean.long_name}"} | {
                "units": mean.attrs.get("units", "1")
            }
            empty = np.empty((*mean.shape, len(method.quantiles)), mean.dtype)
            groups[ROOT][f"{name}_quantile"] = (*mean.dims, "quantile"), empty, attrs
            groups[ROOT].coords["quantile"] = (
                "quantile",
                np.array(method.quantiles),
                {"long_name": "probability", "units": "1"},
            )
        return groups

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        leg, method = self.observed.leg(cycle), self._method
        rng = self._streams.at(Purpose.RESAMPLING, cycle)
        with stopwatch("forecast"):
            observations = self.observed.advance(leg)
            ahead = self._look_ahead(leg, observations, rng) if method.auxiliary else None
            self._advance(leg, observations)
        with blas.single_threaded():
            with stopwatch("analysis"):
                before = self._normalised(self._log_weights, leg)[0]
                equivalents = self.ensemble.observe(observations.operator)
                comparison = ahead[0] if ahead else Comparison(observations, equivalents, before)
                self._log_weights = self._log_weights + self._log_likelihoods(
                    comparison.observations, equivalents
                )
                after, log_likelihood = self._normalised(self._log_weights, leg)
                self._log_weights -= log_likelihood
                if method.exchange == "simple":
                    self._equalise_islands()
                    after = resampling.normalise(self._log_weights)[0]
                summary = self._summarise(
                    np.stack([before, after]), self.ring.wanted(cycle), method.quantiles
                )
                for name, forecast in ahead[1].items() if ahead else ():
                    summary[name][:2] = forecast
                scores = self._weight_scores(after, leg)
                scores["resampled"] = ahead[2] if ahead else self._resample(self._log_weights, rng).sum()
                scores |= {"particles_moved": self._exchange(cycle)} if method.islands > 1 else {}
                self.remember(cycle)
            with stopwatch("diagnostics"):
                moments = {name: found[:4] for name, found in summary.items()}
                outcome = Outcome(comparison, moments, after @ equivalents)
                rows = self.recorder.rows(observations, outcome, log_likelihood, cycle)
                rows |= {("diagnostics", name): np.array([score]) for name, score in scores.items()}
                for name in self.ring.names if method.quantiles else ():
                    rows[ROOT, f"{name}_quantile"] = np.moveaxis(summary[name][4:], 0, -1)[None]
                if members := self.member_rows(cycle):
                    members["members", "member_weight"] = resampling.normalise(self._log_weights)[0][None]
        return 1, rows | self.ring.rows(cycle, moments) | members

    def _advance(self, leg: Leg, observations: Located) -> None:
        if self._method.proposal:
            self.ensemble.call(
                show_observations, as_table(observations, (observations.status == Status.USED).nonzero()[0])
            )
        replaced = self.ensemble.advance(leg)
        if self._method.proposal:
            self._log_weights = self._log_weights + np.concatenate(self.ensemble.call(log_ratios))
        for donor in set(replaced.values()):  # a donor shares its weight with its copies
            slots = [donor, *(slot for slot, source in replaced.items() if source == donor)]
            self._log_weights[slots] = self._log_weights[donor] - np.log(len(slots))

    def _look_ahead(
        self, leg: Leg, observations: Located, rng: np.random.Generator
    ) -> tuple[Comparison, Fields, int]:
        """Pitt and Shephard's first stage: forecast once, go back, and resample by how well that did."""
        self.ensemble.call(_keep_undo)
        weights, kept = resampling.normalise(self._log_weights)[0], self._log_weights.copy()
        self._advance(replace(leg, part=1), observations[0:0])
        with blas.single_threaded():
            comparison = Comparison(observations, self.ensemble.observe(observations.operator), weights)
            forecast, self._log_weights = self._summarise(weights[None], [], ()), kept
            self.ensemble.call(_undo)
            scores = self._log_likelihoods(comparison.observations, comparison.equivalents)
            # Mixed with their mean, or a particle that one unlucky draw condemns could never be chosen.
            scores = np.logaddexp(scores, self._normalised(kept + scores, leg)[1])
            return comparison, forecast, int(self._resample(kept + scores, rng, scores).sum())

    def _log_likelihoods(self, observations: Located, equivalents: np.ndarray) -> np.ndarray:
        used = (observations.status == Status.USED).nonzero()[0]
        return log_likelihoods(self._method.noise, observations, equivalents, used).sum(axis=0)

    @staticmethod
    def _normalised(log_weights: np.ndarray, leg: Leg) -> tuple[np.ndarray, float]:
        if not np.isfinite(log_weights.max()):
            what = "a likelihood is NaN" if np.isnan(log_weights).any() else "every likelihood is zero"
            raise InputError(f"{what} in {leg.description}; check the observations and their noise law")
        return resampling.normalise(log_weights)

    def _summarise(self, weights: np.ndarray, copies: list[str], quantiles: Any) -> Fields:
        variables, wanted = self.ring.layout.variables, dict.fromkeys([*self.ring.names, *copies])
        count = 2 * len(weights) + len(quantiles)
        summary = {name: np.empty((count, *variables[name].shape), variables[name].dtype) for name in wanted}
        compacted = [compact(tile, wanted) for tile in self._tiles]
        jobs = (
            (tile, Summarise(weights, own[0], tuple(quantiles)))
            for tile, own in zip(self._tiles, compacted, strict=True)
        )
        for result, (_, parts) in zip(self.ensemble.by_tile(jobs), compacted, strict=True):
            for part in parts:
                part.unpack(result, part.of(summary[part.name]))
        return summary

    def _weight_scores(self, weights: np.ndarray, leg: Leg) -> dict[str, Any]:
        ess = resampling.effective_size(weights)
        if resampling.has_collapsed(ess, len(weights)) and not self._warned:
            self._warned = True
            resampling.warn_of_collapse(leg.description, ess, len(weights), _REMEDIES)
        if self._method.islands == 1:
            return {"ess": ess}
        shares = weights.reshape(-1, self._size).sum(axis=1)
        return {"ess": ess, "island_weight": shares, "island_ess": resampling.effective_size(shares)}

    def _resample(
        self, log_weights: np.ndarray, rng: np.random.Generator, tilt: np.ndarray | None = None
    ) -> np.ndarray:
        """Resample each island that needs it by these weights, which `tilt` is then divided out of."""
        method, size = self._method, self._size
        ancestors = np.tile(np.arange(method.particles), (3 if method.merging else 1, 1))
        jitters, resampled, renewed = [], np.zeros(method.islands, bool), self._log_weights.copy()
        for k, island in enumerate(slice(first, first + size) for first in range(0, method.particles, size)):
            if log_weights[island].max() == -np.inf:
                continue
            weights, total = resampling.normalise(log_weights[island])
            if resampling.effective_size(weights) > method.threshold * size or weights.min() == weights.max():
                continue
            if method.merging:
                chosen = resampling.merging_ancestors(weights, method.resampling, rng)
            else:
                chosen = resampling.ancestors(weights, method.resampling, rng)[None]
            repeated = resampling.duplicates(chosen[0])
            slots = chosen[0].copy()
            slots[repeated] = (np.bincount(chosen[0], minlength=size) == 0).nonzero()[0]
            ancestors[:, island.start + slots], resampled[k] = island.start + chosen, True
            renewed[island] = total - np.log(size) - (0.0 if tilt is None else tilt[ancestors[0, island]])
            if method.regularisation:
                jitters.append(self._jitter(island, weights, island.start + slots[repeated], rng))
        self._log_weights = renewed
        if resampled.any() and (method.merging or jitters):
            jobs = [
                (tile, Renew(ancestors, jitters, own))
                for tile, own in zip(self._tiles, self._current, strict=True)
            ]
            list(self.ensemble.by_tile(jobs))
            self.ensemble.resample(ancestors[0], fields=False)
        elif resampled.any():
            self.ensemble.resample(ancestors[0])
        return resampled

    def _jitter(
        self, island: slice, weights: np.ndarray, slots: np.ndarray, rng: np.random.Generator
    ) -> Jitter:
        bandwidth = resampling.bandwidth(self._method.regularisation, self._size, self._values)
        unbiased = 1 / max(1 - weights @ weights, 1e-10)
        rank = min(self._size, self._values) if len(self._tiles) == 1 else self._size
        normals = rng.standard_normal((len(slots), rank))
        return Jitter(island, bandwidth * np.sqrt(unbiased * weights), weights, slots, normals)

    def _equalise_islands(self) -> None:
        by_island = self._log_weights.reshape(-1, self._size)
        totals = np.logaddexp.reduce(by_island, axis=1)
        alive = np.isfinite(totals)
        by_island[alive] -= totals[alive, None] + np.log(alive.sum())

    def _exchange(self, cycle: int) -> int:
        method, by_island = self._method, self._log_weights.reshape(-1, self._size)
        rng = self._streams.at(Purpose.MIGRATION, cycle)
        totals = np.logaddexp.reduce(by_island, axis=1)
        plan = plan_exchange(
            method.exchange, totals, self._size, rng, method.island_threshold, method.fraction
        )
        ancestors = np.arange(method.particles)
        ancestors[plan.target] = plan.source
        self._log_weights = (by_island + plan.shift[:, None]).reshape(-1)[ancestors]
        self.ensemble.resample(ancestors)
        return len(plan.target)


def _keep_undo(batch: Batch) -> None:
    vars(batch)["undo"] = batch.remember()


def _undo(batch: Batch) -> None:
    vars(batch).pop("undo")()
