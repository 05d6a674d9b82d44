"""A run on fields, as the loop sees it: an ensemble, its analyser, its observations and its recorder."""

from pathlib import Path

import numpy as np
import xarray as xr

from assim.ensemble.archived import ArchivedEnsemble
from assim.ensemble.augmentation import augment
from assim.ensemble.interface import Ensemble
from assim.ensemble.proposal import Proposing
from assim.ensemble.resident import ResidentEnsemble
from assim.errors import InputError
from assim.methods.analyser import Analyser
from assim.methods.base import FieldMethod, Steps, Stopwatch
from assim.methods.enkf.analysis import TransformAnalyser
from assim.methods.enkf.enoi import Interpolator
from assim.methods.enkf.settings import EnOI, EnsembleMethod, Localised
from assim.methods.particle.fields.global_filter import GlobalParticleAnalyser
from assim.methods.particle.fields.local_filter import LocalParticleAnalyser
from assim.methods.particle.fields.settings import LocalParticleFilter
from assim.methods.particle.settings import ParticleMethod
from assim.parallel.interface import Backend
from assim.runtime.observation_source import ObservationSource
from assim.runtime.recorder import Recorder
from assim.runtime.setup import FieldSetup
from assim.state.bounds import read_bounds
from assim.state.clock import Clock
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.input.catalogue import Catalogue
from assim.store.output.incidents import Incident, incident_rows
from assim.store.output.schema import Rows


def analyser_for(method: FieldMethod, ensemble: Ensemble, seed: int, clock: Clock) -> Analyser:
    match method:
        case ParticleMethod():
            return GlobalParticleAnalyser(method, ensemble, seed, clock)
        case LocalParticleFilter():
            return LocalParticleAnalyser(method, ensemble, seed, clock)
        case EnOI():
            return Interpolator(method, ensemble, seed, clock)
        case EnsembleMethod():
            return TransformAnalyser(method, ensemble, seed, clock)
    raise NotImplementedError(f"nothing runs {type(method).__name__}")


def _archived(
    method: Localised, catalogue: Catalogue, setup: FieldSetup, backend: Backend, workdir: Path
) -> Ensemble:
    ensemble = ArchivedEnsemble(
        catalogue, method.members, setup.clock, setup.kept, setup.seed, backend, workdir, setup.observed
    )
    if ensemble.members < method.least_members:
        raise InputError(
            f"{catalogue.name} has one member; set member_dim if its members lie along another dimension "
            f"than {catalogue.archive.member_dim!r}, or static to make its times the members"
        )
    if method.members not in (None, ensemble.members):
        raise InputError(
            f"the method has members={method.members}, but {catalogue.name} has {ensemble.members}"
        )
    return ensemble


class FieldSteps(Steps):
    def __init__(self, setup: FieldSetup, method: FieldMethod, backend: Backend, workdir: Path) -> None:
        self.clock, truth, self._incidents = setup.clock, setup.truth, list[Incident]()
        if isinstance(setup.model, Catalogue):
            assert isinstance(method, Localised)
            self.ensemble = _archived(method, setup.model, setup, backend, workdir)
        else:
            model = augment(setup.model, method.priors, read_bounds(method.bounds))
            model = Proposing(model) if method.proposal else model
            truth, blend = (
                model if truth is None else augment(truth, method.priors, {}),
                not isinstance(method, ParticleMethod),
            )
            self.ensemble = ResidentEnsemble(
                model,
                method.ensemble_size,
                setup.seed,
                backend,
                workdir,
                setup.on_failure,
                blend,
                observed=setup.observed,
            )
            self._incidents = self.ensemble.incidents
        self.phases = self.ensemble.phase, "analysis", "diagnostics"
        self.analyser = analyser_for(method, self.ensemble, setup.seed, self.clock)
        self.analyser.estimate_biases(setup.biases)
        self.source = ObservationSource(setup, truth, self.analyser, method, workdir)
        self._recorder = Recorder(self.analyser, self.source, setup.kept)

    def start(self) -> None:
        self.analyser.start()

    def groups(self) -> dict[str, xr.Dataset]:
        return self._recorder.groups()

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        with stopwatch(self.ensemble.phase):
            window = self.source.advance(cycle)
        outcome = self.analyser.cycle(window, stopwatch)
        with stopwatch("diagnostics"):
            rows = self._recorder.rows(outcome, cycle)
        if self._incidents:
            rows |= incident_rows(self._incidents)
            self._incidents.clear()
        return 1, rows

    def save(self, snapshot: Snapshot) -> None:
        self.analyser.save(snapshot)
        self.source.save(snapshot)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self.analyser.restore(snapshot)
        self.source.restore(snapshot)

    def observation_digests(self, done: int) -> np.ndarray:
        return self.source.digests(done)

    def treatment_digests(self, done: int) -> np.ndarray:
        return np.resize(self.source.treatments, done)
