"""A particle filter on a state-space model, as the loop runs it."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.methods.base import Setup, Stopwatch
from assim.methods.particle.ancestry import Smoothed
from assim.methods.particle.engine import Engine, Report
from assim.methods.particle.estimates import Summary, signal_of
from assim.methods.particle.resampling import normalise
from assim.methods.series import SeriesSteps
from assim.models.laws import Poisson, as_laws
from assim.models.state_space import offers
from assim.store.schema import ROOT, Placed, Rows, column
from assim.store.snapshot import Snapshot

if TYPE_CHECKING:
    from assim.methods.particle.filters import ParticleMethod

_LONGEST_CALL, _MOST_STEPS = 0.05, 32  # seconds and steps that share the loop's overhead


class ParticleSteps(SeriesSteps):
    phases: tuple[str, ...] = ("filter",)

    def __init__(self, method: "ParticleMethod", setup: Setup, name: str = "", tracked: bool = False) -> None:
        super().__init__(setup, name or type(method).__name__, method.quantiles)
        if setup.keep_members is not None:
            raise InputError("keep_members is for a Simulation; assim.OnlineFilter gives the particles")
        self.method, observed = method, self.series.values.shape[1]
        self.engine = Engine(
            method, setup.model, observed, setup.seed, setup.backend, tracked=tracked, place=self.place
        )
        self.dimension, self._has_islands = self.engine.dimension, "islands" in vars(method)
        self._weighed = self.engine.is_weighed(self.series.values)
        self._weighed[self.series.rows :] = False

    def start(self) -> None:
        self.engine.start()

    def save(self, snapshot: Snapshot) -> None:
        self.engine.save(snapshot)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self.engine.restore(snapshot, done)

    def observation_digests(self, done: int) -> np.ndarray:
        """Where gaps are informative, a gap is not the same as a step past the data."""
        skipped = ~self._weighed[:done] & bool(self.model.informative_missingness)
        return super().observation_digests(done) ^ skipped.astype(np.uint64)

    def observation(self, t: int) -> np.ndarray | None:
        return self.series.values[t - 1] if self._weighed[t - 1] else None

    def groups(self) -> dict[str, xr.Dataset]:
        columns = {
            "ess": column("time", long_name="effective sample size"),
            "resampled": column("time", long_name="share of the particles resampled before this step"),
        }
        if self.method.moves:
            columns["acceptance_rate"] = column("time", long_name="share of moves accepted before this step")
        if self._has_islands:
            weights = np.empty((0, self.method.islands))
            columns |= {
                "island_weight": xr.Variable(
                    ("time", "island"), weights, {"long_name": "weight of the island"}
                ),
                "island_ess": column("time", long_name="effective number of islands"),
                "particles_moved": column("time", np.int64, long_name="particles sent to another island"),
            }
        groups = {name: self.state_group(name) for name in (ROOT, "forecast")}
        if self.engine.ancestry is not None:
            groups["smoothed"] = self.state_group("smoothed")
            columns["lag"] = column("time", long_name="later steps that the smoothed estimate has seen")
            columns["distinct_particles"] = column("time", long_name="particles behind the smoothed estimate")
        return groups | self.data_groups(**columns)

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        engine, islands = self.engine, []
        reports: list[Any] = []
        stop, due = min(len(self.clock), cycle + _MOST_STEPS), time.perf_counter() + _LONGEST_CALL
        with stopwatch("filter"):
            while engine.done < stop and (not reports or time.perf_counter() < due):
                reports.append(self.advance())
                islands += [np.exp(engine.island_log_weights())] if self._has_islands else []
                if engine.done == self.series.rows and offers(self.model, "review"):
                    states, log_weights = engine.particles()
                    self.model.review(states.T, normalise(log_weights)[0], engine.done)
            smoothed = [report.smoothed for report in reports if report.smoothed]
            if engine.ancestry is not None and engine.done == len(self.clock):
                smoothed += reversed(list(engine.ancestry.unfinished(engine.done)))
        rows = self._filter_rows(cycle, reports) | self._smoothed_rows(smoothed)
        if self._has_islands:
            rows["diagnostics", "island_weight"] = np.array(islands)
            rows["diagnostics", "island_ess"] = 1 / np.square(islands).sum(axis=1)
            rows["diagnostics", "particles_moved"] = np.array([report.moved for report in reports])
        return len(reports), self.scored(rows)

    def advance(self) -> Report:
        return self.engine.step(self.observation(self.engine.done + 1))

    def summary_rows(self, group: str, summaries: Sequence[Any], first: int | None = None) -> Rows:
        mean, spread, quantiles = (np.array([summary[k] for summary in summaries]) for k in range(3))
        return self.state_rows(group, mean, spread, quantiles, first)

    def _filter_rows(self, cycle: int, reports: list[Report]) -> Rows:
        predicted, filtered = (
            [report.predicted for report in reports],
            [report.filtered for report in reports],
        )
        rows = self.summary_rows(ROOT, filtered) | self.summary_rows("forecast", predicted)
        terms = np.array([report.log_likelihood for report in reports])
        rows |= self.data_rows(cycle, terms, **self._equivalents(predicted, filtered))
        rows["diagnostics", "ess"] = np.array([report.ess for report in reports], float)
        rows["diagnostics", "resampled"] = np.array([report.resampled for report in reports])
        if self.method.moves:
            rows["diagnostics", "acceptance_rate"] = np.array([report.acceptance for report in reports])
        return rows

    def _equivalents(self, predicted: Sequence[Any], filtered: Sequence[Any]) -> dict[str, np.ndarray]:
        before, after = (np.array([own.signal for own in found]) for found in (predicted, filtered))
        if not before.size:
            return {}
        if signal_of(self.model) is None:
            return {"forecast": before[:, 0], "analysis": after[:, 0]}  # draws of y, whose spread has noise
        laws = as_laws("observation", self.model.observation)
        gain = np.array([law.rate if isinstance(law, Poisson) else 1.0 for law in laws])
        centres = [0.0 if isinstance(law, Poisson) else law.moments()[0] for law in laws]
        bias = np.where(np.isnan(centres), [getattr(law, "location", 0.0) for law in laws], centres)
        return {
            "forecast": gain * before[:, 0] + bias,
            "forecast_spread": gain * before[:, 1],
            "analysis": gain * after[:, 0],
        }

    def _smoothed_rows(self, smoothed: list[Smoothed]) -> Rows:
        if not smoothed:
            return {}
        first = smoothed[0].step - 1
        summaries: list[Summary] = [own.summary for own in smoothed]
        return self.summary_rows("smoothed", summaries, first) | {
            ("diagnostics", "lag"): Placed(first, np.array([own.lag for own in smoothed], float)),
            ("diagnostics", "distinct_particles"): Placed(
                first, np.array([own.distinct for own in smoothed], float)
            ),
        }
