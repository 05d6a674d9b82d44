"""The particle filter on a state-space model: one step at a time, on any workers.

Between steps the particles are weighted. A step first resamples, renews and exchanges them as the last
weights call for, then moves and weighs them. Only the blocks' tallies come to the controller.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from assim.errors import InputError
from assim.kernels.particle import blocks, selection
from assim.kernels.particle.blocks import TOP, TOTAL
from assim.kernels.particle.fused import AFTER, BEFORE, MOVE, TALLY, WEIGH
from assim.methods.particle import cloud, renewal, transport
from assim.methods.particle.ancestry import Ancestry, Smoothed
from assim.methods.particle.density import TransitionDensity
from assim.methods.particle.estimates import Summary, covariance, describe, from_moments
from assim.methods.particle.program import build_program, last_step
from assim.methods.particle.resampling import SCHEMES, bandwidth, has_collapsed, warn_of_collapse
from assim.methods.particle.team import Partition, Team, joined
from assim.models.state_space import StateSpaceModel, offers, require, state_dimension
from assim.parallel.interface import Backend
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, generator

if TYPE_CHECKING:
    from assim.methods.particle.filters import ParticleMethod

_REMEDIES = "more particles, heavier-tailed noise, auxiliary=True or a proposal, and check for an outlier"
_SWEEP_WORK = 1 << 25  # particle-steps between chances for an interrupt


class ZeroLikelihood(InputError):
    """No particle can explain an observation. To a search over parameters, it means a likelihood of 0."""


@dataclass
class Report:
    """One step. Resampling, moves and exchanges are those that began it."""

    log_likelihood: float = 0.0
    ess: float = math.nan
    resampled: float = 0.0  # the fraction of islands
    moved: int = 0
    acceptance: float = math.nan
    reordered: bool = False
    predicted: Summary | None = None
    filtered: Summary | None = None
    smoothed: Smoothed | None = None


class Engine:
    """summaries: False for the log-likelihood alone. tracked: keep each particle's parent in any case."""

    def __init__(
        self,
        method: "ParticleMethod",
        model: StateSpaceModel,
        observed: int,
        seed: int,
        backend: Backend | None = None,
        *,
        summaries: bool = True,
        tracked: bool = False,
        place: Callable[[int], str] = "step {}".format,
    ) -> None:
        _check(method, model)
        self.method, self.model, self.seed, self._place = method, model, int(seed), place
        self.dimension, self.done, self.warns = state_dimension(model), 0, True
        self.reported = self.dimension if model.variables is None else len(model.variables)
        if self.reported > self.dimension:
            raise InputError(
                f"variables names {self.reported} components, but the state has {self.dimension}"
            )
        smooths, window = (
            summaries and bool(method.lag or method.smooth),
            method.moves and method.move_lag + 1,
        )
        self._tracked = tracked or smooths or bool(method.regularisation)
        shape = cloud.Shape(
            self.dimension, observed, window, bool(method.auxiliary), self._tracked, self.reported
        )
        program = build_program(model, self.dimension, observed)
        self._fused, self._last_step = program is not None, last_step(program) if program else math.inf
        self._describes = bool(program and len(program.observation_laws))  # the kernel does
        workers = 1 if backend is None else backend.workers
        self.partition = Partition(int(method.particles), int(method.islands), workers, method.sort)
        arguments = model, self.partition, shape, self.seed
        self.team = Team(backend, self.partition, bool(model.thread_safe), cloud.Cloud, *arguments)
        self._summaries, self._scheme, self._adapts = (
            summaries,
            SCHEMES.index(method.resampling),
            offers(model, "adapt"),
        )
        self._plan, self._islands = selection.empty_plan(self.partition.blocks), np.empty((method.islands, 3))
        self._recent: list[np.ndarray | None] = []  # the observations of the window, newest first
        self._window, self._nothing = window, np.full(observed, np.nan)
        lag = None if method.smooth else method.lag
        self.ancestry = (
            Ancestry(self.team, lag, window, self.dimension, self.reported, method.quantiles)
            if smooths
            else None
        )

    def start(self) -> None:
        self._take_tallies(self.team.call_model(cloud.start), 0)

    def is_weighed(self, series: np.ndarray) -> np.ndarray:
        return ~np.isnan(series).all(axis=-1) | bool(self.model.informative_missingness)

    def island_log_weights(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self._islands[:, TOP] - self._top + np.log(self._islands[:, TOTAL] / self._total)

    def particles(self) -> tuple[np.ndarray, np.ndarray]:
        """All the states (d, particles) and their log weights, gathered here."""
        states, log_weights = zip(*self.team.call(cloud.copy_out), strict=True)
        return joined(list(states), axis=1), joined(list(log_weights))

    def step(self, y: np.ndarray | None) -> Report:
        """y is None where there is nothing to weigh by."""
        method, team, report, t = self.method, self.team, Report(), self.done + 1
        self._check_step(t)
        if self._adapts:
            team.later(cloud.use_model, self.model.adapt(*covariance(team, self._top), t))
        guided = y is not None and (method.auxiliary or method.proposal)
        if guided and self._summaries:  # the guided particles have seen y, so the prediction needs its own
            report.predicted = self.peek(1)[0]
        self._select(y, t, report)
        if self._window:
            team.later(cloud.shift_window)
            self._recent = [y, *self._recent[: self._window - 1]]
        stages = MOVE | TALLY | (0 if y is None else WEIGH)
        simple = method.exchange == "simple" and method.islands > 1
        if y is not None and method.proposal:
            team.call_model(cloud.propose, y, t)
            stages &= ~MOVE
        if self._summaries and self._describes and not (guided or simple or method.quantiles):
            tallies, moments = self._advance_and_describe(stages | BEFORE | AFTER, y, t)
            self._take_tallies(tallies, t)
            report.predicted, report.filtered = (self._summary(table, t) for table in moments)
        else:
            if self._summaries and not guided:
                report.predicted, stages = self._describe(t, MOVE), stages & ~MOVE
            self._take_tallies(self._advance(stages, y, t), t)
        report.log_likelihood = 0.0 if y is None else self._top + math.log(self._total)
        if simple:
            team.later(transport.shift_islands, transport.exchange_plan(*self._recipe(t)).shift)
            self._take_tallies(team.call(cloud.tally), t)
        report.ess = min(self._total**2 / self._squares, method.particles)
        self._watch(report.ess, t)
        if self._summaries and report.filtered is None:
            report.filtered = report.predicted if y is None else self._describe(t)
        if self.ancestry is not None:
            report.smoothed = self.ancestry.record(t, report.reordered)
        self.done = t
        return report

    def peek(self, steps: int) -> list[Summary]:
        """Predictions for the next steps, which leave the filter as it is."""
        self._check_step(self.done + steps)
        self.team.later(cloud.set_aside)
        try:
            return [self._describe(t, MOVE) for t in range(self.done + 1, self.done + steps + 1)]
        finally:
            self.team.later(cloud.take_back)

    def log_likelihood(self, series: np.ndarray) -> float:
        """The sum of the steps' terms. A plain filter on one worker never leaves the kernel."""
        method, weighed = self.method, self.is_weighed(series)
        extras = method.sort or method.auxiliary or method.proposal or method.merging or method.moves
        drawn = self._scheme in (selection.MULTINOMIAL, selection.RESIDUAL) and self.partition.blocks > 1
        if (
            extras
            or drawn
            or self._tracked
            or not self._fused
            or max(method.islands, self.partition.workers) > 1
        ):
            rows = zip(series, weighed.tolist(), strict=True)
            return math.fsum(self.step(y if used else None).log_likelihood for y, used in rows)
        self._check_step(self.done + len(series))
        terms, stride = [], max(1, _SWEEP_WORK // method.particles)
        for first in range(0, len(series), stride):
            own = series[first : first + stride].copy(), weighed[first : first + stride]
            ((steps, tallies),) = self.team.call(
                cloud.sweep, float(method.threshold), self._scheme, *own, self.done
            )
            for (top, total, squares), used in zip(steps.tolist(), own[1].tolist(), strict=True):
                self.done += 1
                if not total > 0:
                    self._check_total(total, self.done)
                if total * total < 2 * squares:
                    self._watch(total * total / squares, self.done)
                terms.append(top + math.log(total) if used else 0.0)
            self._take_tallies([tallies], self.done)
        return math.fsum(terms)

    def save(self, snapshot: Snapshot) -> None:
        history, maps = self.team.call(cloud.save, snapshot)[0], self.ancestry.maps if self.ancestry else ()
        snapshot.put_value("filter", {"history": history, "maps": sorted(maps), "recent": self._recent})

    def restore(self, snapshot: Snapshot, done: int) -> None:
        saved = snapshot.get_value("filter")
        self._take_tallies(self.team.call(cloud.restore, snapshot, saved["history"]), done)
        self.done, self._recent = done, list(saved["recent"])
        if self.ancestry is not None:
            self.ancestry.maps = set(saved["maps"])

    def _advance(self, stages: int, y: np.ndarray | None, t: int) -> list[Any]:
        call = self.team.call if self._fused else self.team.call_model
        return call(cloud.advance, stages, self._nothing if y is None else y, t)

    def _advance_and_describe(
        self, stages: int, y: np.ndarray | None, t: int
    ) -> tuple[list[Any], np.ndarray]:
        parts = self.team.call(cloud.advance_and_describe, stages, self._nothing if y is None else y, t)
        return [tallies for tallies, _ in parts], joined([moments for _, moments in parts], axis=1)

    def _describe(self, t: int, stages: int = 0) -> Summary:
        """The particles after these stages."""
        if self._describes:
            return self._summary(self._advance_and_describe(stages | BEFORE, None, t)[1][0], t)
        if stages:
            self._advance(stages, None, t)
        return self._finite(describe(self.team, slice(0, self.reported), self.method.quantiles, t), t)

    def _summary(self, moments: np.ndarray, t: int) -> Summary:
        rows = self.reported
        return self._finite(from_moments(self.team, slice(0, rows), self.method.quantiles, moments, rows), t)

    def _finite(self, summary: Summary, t: int) -> Summary:
        if not math.isfinite(sum(summary.mean.tolist())):
            raise InputError(f"a particle's state is NaN or infinite at {self._place(t)}")
        return summary

    def _take_tallies(self, parts: list[np.ndarray], t: int) -> None:
        self._tallies = joined(parts)
        self._top, self._total, self._squares = blocks.survey(self._tallies, self._islands)
        self._check_total(self._total, t)

    def _check_total(self, total: float, t: int, what: str = "log-likelihood") -> None:
        if math.isnan(total):
            raise InputError(
                f"the {what} is NaN or +inf for a particle at {self._place(t)}; check the model's "
                "states there, and how it treats missing values"
            )
        if total == 0:
            raise ZeroLikelihood(
                f"every particle has zero likelihood at {self._place(t)}; check that observation, or try "
                "more particles or heavier-tailed noise"
            )

    def _check_step(self, t: int) -> None:
        if t > self._last_step:
            raise InputError(f"{type(self.model).__name__} has matrices for {self._last_step} steps, not {t}")

    def _watch(self, ess: float, t: int) -> None:
        if self.warns and has_collapsed(ess, self.method.particles):
            self.warns = False
            warn_of_collapse(self._place(t), ess, self.method.particles, _REMEDIES)

    def _is_balanced(self) -> bool:
        """Whether the islands are plainly too even to migrate. The workers wait while a plan is made."""
        method = self.method
        least = 1.001 * method.island_threshold * method.islands
        return method.exchange == "migration" and blocks.effective_islands(self._islands, self._top) > least

    def _recipe(self, t: int) -> tuple:
        method, log_weights = self.method, tuple(self.island_log_weights().tolist())
        return (
            log_weights,
            method.exchange,
            self.partition.size,
            method.island_threshold,
            method.fraction,
            self.seed,
            t,
        )

    def _select(self, y: np.ndarray | None, t: int, report: Report) -> None:
        """Resample, renew and exchange. The weights then sum to one, or do so on average."""
        method, team, plan = self.method, self.team, self._plan
        # An exchange changes the total weight a little, so it waits for a step whose term takes that up.
        exchanges = y is not None and t > 1 and method.exchange in ("crossover", "migration")
        recipe = self._recipe(t) if exchanges and not self._is_balanced() else None
        report.moved = len(transport.exchange_plan(*recipe).source) if recipe else 0
        shifted = recipe is not None and (report.moved > 0 or transport.exchange_plan(*recipe).shift.any())
        tallies, looks = self._tallies, y is not None and method.auxiliary
        if method.sort:
            self._label(report)
            tallies = joined(team.call(transport.sort))
        if looks:
            tallies = joined(team.call_model(cloud.look_ahead, y, t))
            self._check_total(float(tallies[:, TOTAL].sum()), t, "look-ahead")
        settings = self.partition.size, float(method.threshold), self._top + math.log(self._total)
        count = selection.make_plan(tallies, self._islands, *settings, self._scheme, self.seed, t, plan)
        report.resampled, resampled = count / method.islands, plan.resampled[:: self.partition.blocks_each]
        if count or shifted:
            self._label(report)
        if count:
            scatter = covariance(team, self._top)[1] if method.regularisation else None
            self._resample(tallies, t)
            if scatter is not None:
                width = bandwidth(method.regularisation, self.partition.size, self.dimension)
                team.later(renewal.jitter, width * renewal.square_root(scatter), t)
            elif method.merging:
                renewal.merge(team, resampled, self.seed, t)
            elif method.moves and self._recent:
                accepted, tried = np.sum(
                    team.call_model(renewal.move, method.moves, self._recent, t - 1), axis=0
                )
                report.acceptance = accepted / tried
        else:
            team.later(transport.reweigh, plan)
        if looks:
            team.later(cloud.undo_look_ahead, resampled)
        if shifted:
            team.exchange(transport.send_migrants, transport.receive_migrants, recipe)

    def _label(self, report: Report) -> None:
        if self._tracked and not report.reordered:
            self.team.later(transport.label)
        report.reordered = True

    def _resample(self, tallies: np.ndarray, t: int) -> None:
        plan, partition = self._plan, self.partition
        if self._scheme in (selection.MULTINOMIAL, selection.RESIDUAL) and partition.blocks_each > 1:
            self._draw_block_counts(tallies, t)
        if partition.workers > 1 and (plan.slots[partition.block_edges] != partition.edges).any():
            self.team.exchange(transport.send_offspring, transport.receive_offspring, plan, self._scheme, t)
        self.team.later(transport.resample, plan, self._scheme, t)

    def _draw_block_counts(self, tallies: np.ndarray, t: int) -> None:
        """Multinomial draws among an island's blocks, then within each, are multinomial draws overall."""
        plan, size, each = self._plan, self.partition.size, self.partition.blocks_each
        certain, shares = np.zeros(len(tallies)), plan.scale * tallies[:, TOTAL]
        if self._scheme == selection.RESIDUAL:
            certain, shares = joined(self.team.call(transport.residual_shares, plan)).T
        rng = generator(self.seed, Purpose.RESAMPLING, t)
        for island in np.flatnonzero(plan.resampled[::each]):
            own = slice(island * each, (island + 1) * each)
            counts, possible = certain[own].astype(np.int64), shares[own] > 0
            if left := size - counts.sum():
                counts[possible] += rng.multinomial(left, shares[own][possible] / shares[own].sum())
            plan.slots[own] = island * size + np.cumsum(counts) - counts


def _check(method: "ParticleMethod", model: StateSpaceModel) -> None:
    if method.noise is not None:
        raise InputError("noise is for a Simulation; a StateSpaceModel has its own log_likelihood")
    if method.proposal:
        require(model, "propose(x, y, t, rng)", "proposal=True")
    if method.moves:
        TransitionDensity(model, state_dimension(model), "moves")
