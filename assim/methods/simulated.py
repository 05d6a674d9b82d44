"""What the cycles of all methods on a simulation share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from assim.methods.base import Setup, Steps
from assim.methods.observed import Observed, kept_cycles
from assim.methods.parameters import Prior, augment
from assim.methods.recorder import Recorder
from assim.methods.resident import ResidentEnsemble, check_simulation
from assim.methods.smoothing import Ring, remember
from assim.observations.twin import Twin
from assim.store.schema import Rows, field_group, spread_attrs
from assim.store.snapshot import Snapshot


class SimulationSteps(Steps):
    phases = ("forecast", "analysis", "diagnostics")
    recorder: Recorder

    def __init__(
        self,
        setup: Setup,
        method: str,
        members: int,
        lag: int,
        blend: bool = True,
        priors: Mapping[str, Prior] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        check_simulation(setup.model, method)
        twin = setup.observations
        if priors and isinstance(twin, Twin) and twin.truth is not None:
            setup = replace(setup, observations=replace(twin, truth=augment(twin.truth, priors, {})))
        setup = replace(setup, model=augment(setup.model, priors, bounds or {}))
        self.observed = Observed(setup, unobserved=list(priors or ()))
        self.clock = self.observed.clock
        self._kept = kept_cycles(setup.keep_members, self.clock)
        self.kept_members = members if self._kept else 0
        self.ensemble = ResidentEnsemble(setup, members, blend)
        self.ring = Ring(self.ensemble.layout, lag, len(self.clock))

    def start(self) -> None:
        self.ensemble.start()
        self.ensemble.call(remember, self.ring.names, range(self.ring.lag))

    def remember(self, cycle: int) -> None:
        """Keep this cycle's analysis for the smoother."""
        if lag := self.ring.lag:
            self.ensemble.call(remember, self.ring.names, range(cycle % lag, cycle % lag + 1))

    def save(self, snapshot: Snapshot) -> None:
        self.ensemble.save(snapshot)
        self.observed.save(snapshot)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self.ensemble.restore(snapshot)
        self.observed.restore(snapshot)

    def observation_digests(self, done: int) -> np.ndarray:
        return self.observed.digests(done)

    def groups(self) -> dict[str, xr.Dataset]:
        smoothed = (
            {"smoothed": field_group(self.ensemble.layout, "smoothed", spread_attrs)} if self.ring.lag else {}
        )
        return self.recorder.groups() | smoothed

    def member_rows(self, cycle: int) -> Rows:
        return self.recorder.member_time(cycle) | self.ensemble.member_rows() if cycle in self._kept else {}
