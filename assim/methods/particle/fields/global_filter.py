"""`ParticleFilter` and `ParallelMCF` on a simulation.

The weights stay with the director and the particles on their workers. A surviving particle keeps its slot,
so that resampling copies only the duplicates.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from assim.ensemble.equivalents import Comparison, Outcome, moments_of
from assim.ensemble.interface import Ensemble, Leg
from assim.ensemble.regions import SUMMARY, Regions
from assim.ensemble.row_table import RowTable
from assim.errors import InputError
from assim.kernels import blas
from assim.kernels.weights import effective_size, normalise
from assim.methods.analyser import Analyser, Columns, Window
from assim.methods.particle import resampling
from assim.methods.particle.fields.tile_jobs import Jitter, Renew, Summarise
from assim.methods.particle.islands import exchange_plan, island_rows
from assim.methods.particle.resampling import CollapseWatch, find_scheme
from assim.methods.particle.settings import ParticleMethod
from assim.observations.located import Located, as_table
from assim.observations.status import Status
from assim.state.clock import Clock
from assim.state.tiles import even_slices, make_tiles, one_box
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.output.schema import ROOT, Rows, column, portable_attrs, quantile_axis
from assim.streams import Purpose

_REMEDIES = (
    "LocalParticleFilter or LETKF with a radius, more particles, or fewer or less precise observations"
)


class _LookAhead(NamedTuple):
    comparison: Comparison
    resampled: int


class GlobalParticleAnalyser(Analyser):
    def __init__(self, method: ParticleMethod, ensemble: Ensemble, seed: int, clock: Clock) -> None:
        super().__init__(method, ensemble, seed, clock)
        self._method, self._islands, self._scheme = (
            method,
            method.island_rules(seed),
            find_scheme(method.resampling),
        )
        self._values = sum(variable.size for variable in ensemble.layout.variables.values())
        # With fewer values than particles, the jitter takes the root of the whole state's covariance.
        whole = bool(method.regularisation) and self._values <= self._islands.size
        cut = partial(make_tiles, self.ring.layout, method.particles, None)
        self.regions = Regions(
            ensemble.backend,
            self.ring.layout,
            method.particles,
            partial(cut, boxes=one_box) if whole else cut,
        )
        self.regions.assign()
        self._rank = self._values if whole and len(self.regions.tiles) == 1 else self._islands.size
        self._log_weights = np.full(method.particles, -np.log(method.particles))  # they sum to one
        self._watch = CollapseWatch(method.particles, _REMEDIES)

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        snapshot.put("log weights", self._log_weights)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._log_weights = snapshot.get("log weights")

    def columns(self) -> Columns:
        method, diagnostics = (
            self._method,
            self._islands.columns(units="1") if self._islands.count > 1 else {},
        )
        diagnostics["ess"] = column("time", long_name="effective sample size", units="1")
        diagnostics["resampled"] = column("time", np.int64, long_name="islands that resampled", units="1")
        columns = {("diagnostics", name): found for name, found in diagnostics.items()}
        attrs = {"long_name": "weight of the particle", "units": "1"}
        columns["members", "member_weight"] = xr.Variable(
            ("member_time", "member"), np.empty((0, method.particles)), attrs
        )
        for name, found in self.ensemble.layout.variables.items() if method.quantiles else ():
            long_name = f"quantiles of the analysis of {found.attrs.get('long_name', name)}"
            attrs = portable_attrs({"long_name": long_name, "units": found.attrs.get("units", "1")})
            empty = np.empty((0, *found.shape, len(method.quantiles)), found.dtype)
            columns[ROOT, f"{name}_quantile"] = xr.Variable(("time", *found.dims, "quantile"), empty, attrs)
            columns[ROOT, "quantile"] = quantile_axis(method.quantiles)
        return columns

    def member_rows(self) -> Rows:
        return super().member_rows() | {("members", "member_weight"): normalise(self._log_weights)[0][None]}

    def forecast(self, window: Window) -> None:
        self._rng = self.streams.at(Purpose.RESAMPLING, window.leg.cycle)
        self._ahead = self._look_ahead(window.leg, window.observations) if self._method.auxiliary else None
        self._advance(window.leg, window.observations)

    def estimate_biases(self, groups: Collection[str]) -> None:
        if groups:
            raise InputError(
                "a particle filter estimates no observations' bias; make the offset part of the state"
            )

    def analyse(self, window: Window, equivalents: RowTable) -> Outcome:
        leg, method, ahead, islands = window.leg, self._method, self._ahead, self._islands
        before = self._normalised(self._log_weights, leg)[0]
        comparison = (
            ahead.comparison.of(equivalents)
            if ahead
            else Comparison(window.observations, equivalents, before)
        )
        self._log_weights = self._log_weights + comparison.log_likelihoods(self.noise, comparison.used)
        after, log_likelihood = self._normalised(self._log_weights, leg)
        self._log_weights -= log_likelihood
        if (
            islands.exchange == "simple"
        ):  # it changes the estimate, where the others change only the particles
            self._exchange(leg.cycle)
            after = normalise(self._log_weights)[0]
        self._summarise(after[None] if ahead else np.stack([before, after]), leg.cycle, 2 if ahead else 0)
        self._watch(ess := effective_size(after), self.clock.describe, leg.cycle)
        resampled = ahead.resampled if ahead else self._resample(self._log_weights)
        rows: Rows = {
            ("diagnostics", "ess"): np.array([ess]),
            ("diagnostics", "resampled"): np.array([resampled]),
        }
        if islands.count > 1:
            rows |= island_rows(after.reshape(1, islands.count, -1).sum(axis=2), [self._exchange(leg.cycle)])
        for name in self.ring.names if method.quantiles else ():
            rows[ROOT, f"{name}_quantile"] = self.regions.rows(
                SUMMARY, [(name, slice(4, 4 + len(method.quantiles)))]
            )
        analysed = equivalents.describe(partial(moments_of, after))[0]
        return Outcome(ahead.comparison if ahead else comparison, analysed, lambda: log_likelihood, rows)

    def _advance(self, leg: Leg, observations: Located) -> None:
        if self._method.proposal:
            table = as_table(observations, (observations.status == Status.USED).nonzero()[0])
            replaced, ratios = self.ensemble.propose(leg, table)
            self._log_weights = self._log_weights + ratios
        else:
            replaced = self.ensemble.advance(leg)
        for donor in set(replaced.values()):  # a donor shares its weight with its copies
            slots = [donor, *(slot for slot, source in replaced.items() if source == donor)]
            self._log_weights[slots] = self._log_weights[donor] - np.log(len(slots))

    def _look_ahead(self, leg: Leg, observations: Located) -> _LookAhead:
        """Pitt and Shephard's first stage: forecast once, go back, and resample by how well that did."""
        self.ensemble.mark()
        weights, kept = normalise(self._log_weights)[0], self._log_weights.copy()
        self._advance(replace(leg, part=1), observations[0:0])
        with blas.single_threaded():
            equivalents = self.ensemble.observe(observations.operator).kept_as("equivalents ahead")
            comparison, self._log_weights = Comparison(observations, equivalents, weights), kept
            self._summarise(weights[None], leg.cycle, 0)
            self.ensemble.rewind()
            scores = comparison.log_likelihoods(self.noise, comparison.used)
            # Mixed with their mean, or a particle that one unlucky draw condemns could never be chosen.
            scores = np.logaddexp(scores, self._normalised(kept + scores, leg)[1])
            return _LookAhead(comparison, self._resample(kept + scores, scores))

    @staticmethod
    def _normalised(log_weights: np.ndarray, leg: Leg) -> tuple[np.ndarray, float]:
        if not np.isfinite(log_weights.max()):
            what = "a likelihood is NaN" if np.isnan(log_weights).any() else "every likelihood is zero"
            raise InputError(f"{what} in {leg.description}; check the observations and their noise law")
        return normalise(log_weights)

    def _summarise(self, weights: np.ndarray, cycle: int, first: int) -> None:
        """Into the summary's rows from `first` on. The quantiles follow the analysis, in rows 4 and up."""
        quantiles, wanted = tuple(self._method.quantiles), (*self.ring.names, *self.ring.wanted(cycle))
        own = quantiles if first + 2 * len(weights) == 4 else ()
        self.ensemble.by_tile(self.regions, Summarise(weights, wanted, own, first, 4 + len(quantiles)))

    def _resample(self, log_weights: np.ndarray, tilt: np.ndarray | None = None) -> int:
        """Resample each island that needs it by these weights, which `tilt` is then divided out of."""
        method, size, rng = self._method, self._islands.size, self._rng
        ancestors = np.tile(np.arange(method.particles), (3 if method.merging else 1, 1))
        jitters, resampled, renewed = [], 0, self._log_weights.copy()
        for island in even_slices(method.particles, self._islands.count):
            if log_weights[island].max() == -np.inf:
                continue
            weights, total = normalise(log_weights[island])
            if not resampling.is_due(weights, method.threshold):
                continue
            if method.merging:
                chosen = resampling.merging_ancestors(weights, self._scheme, rng)
            else:
                chosen = resampling.ancestors(weights, self._scheme, rng)[None]
            repeated = resampling.duplicates(chosen[0])
            slots = chosen[0].copy()
            slots[repeated] = (np.bincount(chosen[0], minlength=size) == 0).nonzero()[0]
            ancestors[:, island.start + slots], resampled = island.start + chosen, resampled + 1
            renewed[island] = total - np.log(size) - (0.0 if tilt is None else tilt[ancestors[0, island]])
            if method.regularisation:
                jitters.append(self._jitter(island, weights, island.start + slots[repeated]))
        self._log_weights, renews = renewed, method.merging or bool(jitters)
        if resampled and renews:
            self.ensemble.by_tile(self.regions, Renew(ancestors, jitters, tuple(self.ring.names)))
            self.ensemble.resample(ancestors[0], fields=False)
        elif resampled:
            self.ensemble.resample(ancestors[0])
        return resampled

    def _jitter(self, island: slice, weights: np.ndarray, slots: np.ndarray) -> Jitter:
        bandwidth = resampling.bandwidth(self._method.regularisation, self._islands.size, self._values)
        unbiased = 1 / max(1 - weights @ weights, 1e-10)
        normals = self._rng.standard_normal((len(slots), self._rank))
        return Jitter(island, bandwidth * np.sqrt(unbiased * weights), weights, slots, normals)

    def _exchange(self, cycle: int) -> int:
        by_island = self._log_weights.reshape(self._islands.count, -1)
        plan = exchange_plan(self._islands, tuple(np.logaddexp.reduce(by_island, axis=1)), cycle)
        ancestors = np.arange(by_island.size)
        ancestors[plan.target] = plan.source
        self._log_weights = (by_island + plan.shift[:, None]).reshape(-1)[ancestors]
        self.ensemble.resample(ancestors)
        return len(plan.target)
