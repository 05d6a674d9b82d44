"""An archive's priors as an ensemble. No analysis feeds back into them."""

from collections.abc import Collection
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from assim.ensemble.interface import Leg
from assim.ensemble.stored import StoredEnsemble
from assim.ensemble.stored_layout import Reading, layout_of
from assim.errors import InputError
from assim.models.contracts.archive import Archive
from assim.models.contracts.simulation import Member, Simulation
from assim.parallel.interface import Backend
from assim.state.clock import Clock, Time
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.input.catalogue import Catalogue, describe_time
from assim.store.input.priors import open_grid
from assim.store.input.stacking import check_alike
from assim.streams import Purpose, generator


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

    def advance(self, state: xr.Dataset, start: Time, end: Time, member: Member) -> xr.Dataset:
        return self._state(self.catalogue.position_of(end))


class ArchivedEnsemble(StoredEnsemble):
    def __init__(
        self,
        catalogue: Catalogue,
        wanted: int | None,
        clock: Clock,
        kept: frozenset[int],
        seed: int,
        backend: Backend,
        folder: Path,
        observed: Collection[str] = (),
    ) -> None:
        """`wanted` is the method's ensemble size, if it has one. The `kept` cycles' members are output."""
        self._catalogue, self._kept, archive = copy(catalogue), kept, catalogue.archive
        self._catalogue.spread = backend.remote_map
        self.static, self._holds_prior, self._checksum = archive.static, False, 0
        if self.static:
            if (members := wanted or catalogue.states) > catalogue.states:
                raise InputError(
                    f"the method has members={wanted}, "
                    f"but {catalogue.name} has only {catalogue.states} states"
                )
            rng = generator(seed, Purpose.PRIOR_SAMPLE)
            self._positions = [0] * len(clock)
            self._chosen = np.sort(rng.choice(catalogue.states, members, replace=False))
        else:
            self._positions = [catalogue.position_of(time) for time in clock.edges[1:]]
            members = catalogue.members_at(self._positions)
        with self._open(self._positions[0]) as prior, open_grid(archive.grid, archive.conventions) as grid:
            reading = Reading(
                archive.member_dim, archive.variables, grid, catalogue.conventions, archive.coordinates
            )
            layout = layout_of(prior, reading, observed, over_time=True)
            super().__init__(prior, layout, archive.member_dim, backend, folder)
            self.prior = prior.assign_coords(prior.coords.to_dataset().compute().coords)
        self.members = members

    def _open(self, position: int) -> AbstractContextManager[xr.Dataset]:
        catalogue = self._catalogue
        return catalogue.sample(self._chosen) if self.static else catalogue.prior_at(position)

    def stored_legs(self, leg: Leg) -> list[Leg]:
        catalogue, last = self._catalogue, self._positions[leg.cycle]
        positions = [k for k in range(last) if catalogue.times[k] > leg.start] + [last]
        catalogue.members_at(positions)
        return [replace(leg, end=catalogue.times[k], part=last - k) for k in positions]

    def _read(self, position: int) -> None:
        what = self._catalogue.name
        what += "" if self.static else f" at {describe_time(self._catalogue.times[position])}"
        with self._open(position) as prior:
            check_alike((what, prior), ("the first prior", self.prior), self.member_dim)
            self._load(prior, what, in_files=not isinstance(self._catalogue.archive.path, xr.Dataset))

    def start(self) -> None:
        super().start()
        if self.static:
            self._read(0)
            self._holds_prior, self._checksum = True, self.checksum()

    def advance(self, leg: Leg) -> dict[int, int]:
        if not self._holds_prior:
            self._read(self._positions[leg.cycle] - leg.part)  # a part counts back from the cycle's own time
        self.keep_analysis = leg.cycle in self._kept
        self._holds_prior = self.static and not self.keep_analysis
        return {}

    def save(self, snapshot: Snapshot) -> None:
        snapshot.put("prior", np.array([self.members, self._checksum], np.int64))

    def restore(self, snapshot: Snapshot) -> None:
        self.start()
        members, checksum = snapshot.get("prior").tolist()
        if (members, checksum) != (self.members, self._checksum):
            change = "other values" if members == self.members else f"{self.members} members, not {members}"
            raise InputError(
                f"cannot resume: {self._catalogue.name} has changed, and now gives a prior of {change}"
            )
