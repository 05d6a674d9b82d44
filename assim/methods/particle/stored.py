"""What the smoothers with a backward pass share: every step's particles, and the transition density."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from assim.errors import InputError
from assim.kernels.particle import blocks, pairs, selection
from assim.kernels.particle.philox import BACKWARD
from assim.methods.base import Setup, Stopwatch
from assim.methods.particle.cloud import Cloud
from assim.methods.particle.engine import Report
from assim.methods.particle.filters import ParticleFilter
from assim.methods.particle.program import law_table, overrides
from assim.methods.particle.renewal import log_transition
from assim.methods.particle.steps import ParticleSteps
from assim.methods.particle.team import joined
from assim.models.additive import AdditiveModel
from assim.models.laws import as_laws
from assim.models.state_space import checked, offers, require
from assim.store.schema import Rows
from assim.store.snapshot import Snapshot

_SAVED_TOGETHER = 1 << 22  # numbers in one file of a checkpoint


class TransitionDensity:
    """log p(x at t | x at t − 1) up to a constant, for many pairings of two sets of states (d, n).

    Additive noise needs the drift once for each particle, and then only its laws for each pair.
    """

    def __init__(self, model: Any, dimension: int, user: str) -> None:
        require(model, "log_transition(x, previous, t)", user)
        if offers(model, "adapt"):
            raise InputError(f"{user} needs a fixed transition, but {type(model).__name__} adapts its own")
        self._model, self._laws, self._work = model, None, blocks.workspace(1)
        self._loading = self._inverse = np.eye(dimension)
        if isinstance(model, AdditiveModel) and not overrides(model, AdditiveModel, "log_transition"):
            if overrides(model, AdditiveModel, "transition"):
                raise InputError(
                    f"{type(model).__name__} has its own transition, so {user} needs its log_transition"
                )
            model.log_transition(*np.ones((2, 1, dimension)), 1)  # it refuses if there is no density
            self._laws = law_table(as_laws("system", model.system))

    def ends(self, x: np.ndarray, t: int) -> np.ndarray:
        """The states at t, made ready for `pairs`."""
        if self._laws is None:
            return x
        if not np.array_equal(loading := self._model.loading(t), self._loading):
            self._model.log_transition(*np.ones((2, 1, len(x))), t)
            self._loading, self._inverse = loading, np.linalg.inv(loading)
        return np.ascontiguousarray(x if len(x) == 1 and self._inverse[0, 0] == 1 else self._inverse @ x)

    def origins(self, previous: np.ndarray, t: int) -> np.ndarray:
        if self._laws is None:
            return previous
        drift = self._model.drift(previous.T.copy(), t)
        return self.ends(checked(self._model, "drift", drift, previous.shape[::-1], t).T, t)

    def pairs(self, ends: np.ndarray, origins: np.ndarray, shift: int, t: int) -> np.ndarray:
        """End i with origin i + shift."""
        if self._laws is None:
            previous = np.roll(origins, -shift, axis=1)[:, : ends.shape[1]]
            return np.array(log_transition(self._model, ends.T, previous.T, t))
        out = np.empty(ends.shape[1])
        pairs.pair_log_density(self._laws, ends, origins, shift, self._work, out)
        return out


class StoredSteps(ParticleSteps):
    """The filter runs on the workers. Its particles are kept in this process for the backward pass."""

    phases = ("filter", "smoother")

    def __init__(self, method: ParticleFilter, setup: Setup, name: str, tracked: bool) -> None:
        super().__init__(method, setup, name, tracked)
        self.density, self.seed = TransitionDensity(self.model, self.dimension, name), int(setup.seed)
        self.size, self.work = int(method.particles), blocks.workspace(2)
        self.stored: list[np.ndarray] = []  # rows: the state, the parent's index if tracked, the log weight
        self._rows, self._indices = self.dimension + tracked + 1, selection.index_workspace()
        self._plan = selection.empty_plan(self.engine.partition.blocks)

    @abstractmethod
    def smooth(self) -> Rows: ...

    def advance(self) -> Report:
        report = super().advance()
        self.stored.append(joined(self.engine.team.call(_copy_out, report.reordered), axis=1))
        return report

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        count, rows = super().step(cycle, stopwatch)
        if cycle + count == len(self.clock):
            with stopwatch("smoother"):
                rows |= self.smooth()
        return count, rows

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        stride = max(1, _SAVED_TOGETHER // (self._rows * self.size))
        for first in range(0, len(self.stored), stride):
            snapshot.put("stored particles", np.stack(self.stored[first : first + stride]), first)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        super().restore(snapshot, done)
        self.stored = list(snapshot.get("stored particles", range(done)))

    def stream(self, t: int, lane: int) -> tuple[int, int, int, int]:
        return self.seed, BACKWARD, t, lane

    def resampled(self, values: np.ndarray, log_weights: np.ndarray, t: int, lane: int) -> np.ndarray:
        """A systematic resample of the columns. Lane 0 is the filter's, so others draw afresh."""
        plan, span = self._plan, (self.size, 0, len(self._plan.top), 0)
        tallies, out, seed = np.empty((span[2], 3)), np.empty_like(values), other_seed(self.seed, lane)
        blocks.tally(log_weights, span, self.work, tallies)
        selection.make_plan(
            tallies, np.empty((1, 3)), self.size, 1.0, 0.0, selection.SYSTEMATIC, seed, t, plan
        )
        arguments = selection.SYSTEMATIC, seed, t, self.work, self._indices, out, 0
        selection.offspring(values, log_weights, span, plan, *arguments)
        return out


def other_seed(seed: int, lane: int) -> int:
    return seed ^ (lane * 0x9E3779B97F4A7C15 % 2**63)


def spaced_shifts(size: int, count: int) -> Sequence[int]:
    return [size * k // count for k in range(count)]


def _copy_out(cloud: Cloud, reordered: bool) -> np.ndarray:
    rows = np.concatenate([cloud.x, cloud.log_weights[None]])
    if cloud.shape.tracked and not reordered:
        rows[-2] = np.arange(cloud.first, cloud.stop)
    return rows
