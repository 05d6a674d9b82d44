"""An ensemble Kalman filter's cycle on archived output, which no analysis feeds back into."""

import datetime
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.methods.base import Setup, Steps, Stopwatch
from assim.methods.observed import Observed, kept_cycles
from assim.methods.recorder import Recorder
from assim.methods.stored import StoredEnsemble, layout_of
from assim.models.archive import Archive
from assim.models.failures import STOP
from assim.models.simulation import Member, Simulation
from assim.observations.reading import read_observations
from assim.observations.table import require_column
from assim.observations.twin import Twin
from assim.state.clock import as_times
from assim.store.catalogue import Catalogue, describe_time, like
from assim.store.datasets import check_alike
from assim.store.schema import Rows
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, generator

if TYPE_CHECKING:
    from assim.methods.ensemble.base import Localised


class Replay(Simulation):
    """An archive of one member, as a twin's truth."""

    def __init__(self, archive: Archive) -> None:
        self.catalogue = Catalogue(replace(archive, static=False))
        if (members := self.catalogue.members_at(list(range(len(self.catalogue.times))))) > 1:
            raise InputError(f"a twin's truth must be an archive of one member, and this one has {members}")

    def _state(self, position: int) -> xr.Dataset:
        with self.catalogue.prior_at(position) as state:
            return state.isel(
                {self.catalogue.archive.member_dim: 0}, drop=True, missing_dims="ignore"
            ).compute()

    def initial(self, member: Member) -> xr.Dataset:
        return self._state(0)

    def advance(self, state: xr.Dataset, start: Any, end: Any, member: Member) -> xr.Dataset:
        return self._state(self.catalogue.position_of(end))


def _before(times: np.ndarray, position: int) -> Any:
    """Where the window that ends at times[position] begins: the first is as long as the second."""
    if position:
        return times[position - 1]
    if len(times) > 1:
        return times[0] - (times[1] - times[0])
    return times[0] - {"M": np.timedelta64(1, "D"), "O": datetime.timedelta(1)}.get(times.dtype.kind, 1)


def _with_times(setup: Setup, stored: Catalogue | None) -> Setup:
    """The times default to those `stored`, or else to the observations', and none is lost to the start."""
    start, times, source = setup.start, setup.times, setup.observations
    if stored is not None:
        start = None if start is None else like(start, stored.times, "start")[0]
        if times is None:
            times = stored.times if start is None else stored.times[stored.times > start]
        positions = [stored.position_of(time) for time in np.atleast_1d(times)]
        if positions and start is None:
            start = _before(stored.times, positions[0])
        return replace(setup, start=start, times=stored.times[positions])
    if times is None and source is not None:
        source = read_observations(source)
        require_column(source, "time")
        known = as_times(source["time"].to_numpy(), "time")
        known = np.unique(known[~pd.isna(known)])
    else:
        known = as_times([] if times is None else times, "times")
    return replace(
        setup, observations=source, start=_before(known, 0) if start is None and len(known) else start
    )


class OfflineSteps(Steps):
    phases = ("reading", "analysis", "diagnostics")

    def __init__(self, method: "Localised", setup: Setup) -> None:
        method.check_without_model()
        if setup.on_failure != STOP:
            raise InputError("on_failure is for a model that runs; leave it out with an Archive")
        self._archive: Archive = setup.model
        self._catalogue = catalogue = Catalogue(self._archive)
        stored = None if self._archive.static else catalogue
        if isinstance(twin := setup.observations, Twin):
            if twin.truth is None:
                raise InputError("a twin on an Archive needs truth: an Archive of one member, or a model")
            if isinstance(twin.truth, Archive):
                setup = replace(setup, observations=replace(twin, truth=(truth := Replay(twin.truth))))
                stored = stored or truth.catalogue
        self._setup = setup = _with_times(setup, stored)
        self.observed = Observed(setup)
        self.clock = self.observed.clock
        self._kept = kept_cycles(setup.keep_members, self.clock)
        self.members = self._choose_members(method)
        with self._prior(0) as prior:
            self.layout = layout_of(prior, self._archive.member_dim, self._archive.variables)
            self._first = "the first prior", prior.assign_coords(prior.coords.to_dataset().compute().coords)
        self._analyser = method.analyser(self.layout, self.members, setup.seed, self._archive.static)
        self.observed.locate(self.layout, self._analyser.geometry)
        kept = self.members if self._kept else 0
        self.recorder = Recorder(self.layout, self.observed, kept, analyser=self._analyser)
        self._holds_prior, self._checksum = False, 0

    def _choose_members(self, method: "Localised") -> int:
        catalogue, wanted = self._catalogue, method.members
        if self._archive.static:
            members = catalogue.states
            if wanted is not None and wanted > members:
                raise InputError(
                    f"the method has members={wanted}, but {catalogue.name} has only {members} states"
                )
            rng = generator(self._setup.seed, Purpose.PRIOR_SAMPLE)
            self._chosen = np.sort(rng.choice(members, wanted or members, replace=False))
            members = len(self._chosen)
        else:
            self._positions = [catalogue.position_of(time) for time in self.clock.edges[1:]]
            members = catalogue.members_at(self._positions)
        if members < method.least_members:
            raise InputError(
                f"{catalogue.name} has one member; set member_dim if its members lie along another dimension "
                f"than {self._archive.member_dim!r}, or static to make its times the members"
            )
        if wanted not in (None, members):
            raise InputError(f"the method has members={wanted}, but {catalogue.name} has {members}")
        return members

    def _prior(self, cycle: int) -> Any:
        if self._archive.static:
            return self._catalogue.sample(self._chosen)
        return self._catalogue.prior_at(self._positions[cycle])

    def _load(self, cycle: int) -> None:
        what = self._catalogue.name
        what += "" if self._archive.static else f" at {describe_time(self.clock.edges[cycle + 1])}"
        with self._prior(cycle) as prior:
            check_alike((what, prior), self._first, self._archive.member_dim)
            self._ensemble.load(prior, what)
        self._holds_prior = self._archive.static

    def start(self) -> None:
        setup, member_dim = self._setup, self._archive.member_dim
        self._ensemble = StoredEnsemble(self.layout, self._first[1], member_dim, setup.backend, setup.workdir)
        if self._archive.static:
            self._load(0)
            self._checksum = self._ensemble.checksum()

    def groups(self) -> dict[str, xr.Dataset]:
        groups = self.recorder.groups()
        groups["observations"]["rank"].attrs["members"] = self.members  # the settings may not say
        return groups

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        leg, ensemble, keep = self.observed.leg(cycle), self._ensemble, cycle in self._kept
        with stopwatch("reading"):
            observations = self.observed.advance(leg)
            if not self._holds_prior:
                self._load(cycle)
        with stopwatch("analysis"):
            ensemble.keep_analysis = keep
            outcome = self._analyser(ensemble, observations, cycle, f" in {leg.description}")
        with stopwatch("diagnostics"):
            rows = self.recorder.rows(observations, outcome, outcome.innovations.log_likelihood(), cycle)
            if keep:
                self._holds_prior = False
                rows |= self.recorder.member_time(cycle)
                rows |= {("members", name): values[None].copy() for name, values in ensemble.fields.items()}
        return 1, rows

    def save(self, snapshot: Snapshot) -> None:
        snapshot.put("prior", np.array([self.members, self._checksum], np.int64))
        self.observed.save(snapshot)
        self._analyser.save(snapshot)

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self.start()
        members, checksum = snapshot.get("prior").tolist()
        if (members, checksum) != (self.members, self._checksum):
            change = "other values" if members == self.members else f"{self.members} members, not {members}"
            raise InputError(
                f"cannot resume: {self._catalogue.name} has changed, and now gives a prior of {change}"
            )
        self.observed.restore(snapshot)
        self._analyser.restore(snapshot)

    def observation_digests(self, done: int) -> np.ndarray:
        return self.observed.digests(done)
