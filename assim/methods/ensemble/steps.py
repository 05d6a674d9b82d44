"""An ensemble Kalman filter's cycle on a simulation."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from assim.kernels import blas
from assim.methods.base import Setup, Steps, Stopwatch
from assim.methods.ensemble.analysis import Analyser
from assim.methods.observed import Observed, kept_cycles
from assim.methods.recorder import Recorder
from assim.methods.resident import ResidentEnsemble, check_simulation
from assim.store.schema import Rows
from assim.store.snapshot import Snapshot

if TYPE_CHECKING:
    from assim.methods.ensemble.base import EnsembleMethod


class EnsembleSteps(Steps):
    phases = ("forecast", "analysis", "diagnostics")

    def __init__(self, method: "EnsembleMethod", members: int, setup: Setup) -> None:
        check_simulation(setup.model, type(method).__name__)
        self._observed = Observed(setup)
        self.clock = self._observed.clock
        self._kept = kept_cycles(setup.keep_members, self.clock)
        self._ensemble = ResidentEnsemble(setup, members)
        layout = self._ensemble.layout
        self._analyse = Analyser(method, layout, members, setup.seed)
        self._observed.locate(layout, self._analyse.geometry)
        self._recorder = Recorder(layout, self._observed, members if self._kept else 0)

    def start(self) -> None:
        self._ensemble.start()

    def save(self, snapshot: Snapshot) -> None:
        self._ensemble.save(snapshot)
        self._observed.save(snapshot)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self._ensemble.restore(snapshot)
        self._observed.restore(snapshot)

    def observation_digests(self, done: int) -> np.ndarray:
        return self._observed.digests(done)

    def groups(self) -> dict[str, xr.Dataset]:
        return self._recorder.groups()

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        leg = self._observed.leg(cycle)
        with stopwatch("forecast"):
            self._ensemble.advance(leg)
            observations = self._observed.advance(leg)
        with blas.single_threaded():
            with stopwatch("analysis"):
                outcome = self._analyse(self._ensemble, observations, cycle, f" in {leg.description}")
            with stopwatch("diagnostics"):
                rows = self._recorder.rows(observations, outcome, outcome.innovations.log_likelihood())
                if cycle in self._kept:
                    rows |= self._recorder.member_time(cycle) | self._ensemble.member_rows()
        return 1, rows
