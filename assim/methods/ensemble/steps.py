"""An ensemble Kalman filter's cycle on a simulation."""

from typing import TYPE_CHECKING

import numpy as np

from assim.kernels import blas
from assim.methods.base import Setup, Stopwatch
from assim.methods.bounds import read_bounds
from assim.methods.comparison import Outcome
from assim.methods.ensemble.analysis import Analyser
from assim.methods.ensemble.innovations import Innovations
from assim.methods.noise import Noise
from assim.methods.recorder import Recorder
from assim.methods.simulated import SimulationSteps
from assim.models.batch import Leg
from assim.observations.located import Located
from assim.store.schema import Rows
from assim.store.snapshot import Snapshot

if TYPE_CHECKING:
    from assim.methods.ensemble.base import EnsembleMethod, Localised


class EnsembleSteps(SimulationSteps):
    def __init__(self, method: "Localised", members: int, setup: Setup, noise: Noise = None) -> None:
        priors, bounds = getattr(method, "priors", None), read_bounds(method.bounds)
        super().__init__(
            setup, type(method).__name__, members, getattr(method, "lag", 0), priors=priors, bounds=bounds
        )
        layout, self._slots = self.ensemble.layout, getattr(method, "asynchronous", False)
        if self.ring.lag:
            smoother: EnsembleMethod = method  # type: ignore[assignment]
            self._analyser = Analyser(smoother, self.ring.layout, members, setup.seed, self.ring.copies)
        else:
            self._analyser = method.analyser(layout, members, setup.seed)
        self.observed.locate(layout, self._analyser.geometry)
        self.recorder = Recorder(layout, self.observed, self.kept_members, self._analyser, noise)

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        self._analyser.save(snapshot)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        super().restore(snapshot, done)
        self._analyser.restore(snapshot)

    def log_likelihood(self, outcome: Outcome) -> float:
        assert isinstance(outcome.innovations, Innovations)
        return outcome.innovations.log_likelihood()

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        leg, ring, more = self.observed.leg(cycle), self.ring, {}
        with stopwatch("forecast"):
            observations = self.observed.advance(leg)
            if self._slots:
                more["equivalents"] = self._advance_and_observe(leg, observations)
            else:
                self.ensemble.advance(leg)
        with blas.single_threaded():
            with stopwatch("analysis"):
                more |= {"wanted_copies": ring.wanted(cycle)} if ring.lag else {}  # type: ignore[dict-item]
                outcome = self._analyser(self.ensemble, observations, cycle, f" in {leg.description}", **more)
                self.remember(cycle)
            with stopwatch("diagnostics"):
                rows = self.recorder.rows(observations, outcome, self.log_likelihood(outcome), cycle)
                return 1, rows | ring.rows(cycle, outcome.summary) | self.member_rows(cycle)

    def _advance_and_observe(self, leg: Leg, observations: Located) -> np.ndarray:
        """The equivalents, each taken as the forecast passes its observation's time."""
        equivalents = np.full((self.ensemble.members, len(observations)), np.nan)
        for stretch, rows in self.observed.stretches(leg, observations, self._slots):
            for replaced, donor in self.ensemble.advance(stretch).items():
                equivalents[replaced] = equivalents[donor]
            if len(rows):
                equivalents[:, rows] = self.ensemble.observe(observations.take(rows).operator)
        return equivalents
