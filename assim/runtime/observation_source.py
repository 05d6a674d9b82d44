"""The observing side of a simulation's run: its clock, each cycle's observations and a twin's truth."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from assim.ensemble.interface import Leg
from assim.ensemble.member_checkpoints import restore_members
from assim.ensemble.resident import ResidentEnsemble
from assim.errors import InputError
from assim.memory import release_freed_memory
from assim.methods.analyser import Analyser, Window
from assim.methods.base import FieldMethod
from assim.methods.time_means import Stretch
from assim.models.contracts.simulation import Simulation
from assim.models.distributions.observation_errors import add_noise, check_noise
from assim.observations.correlated_errors import mix_blocks
from assim.observations.located import Located, Status
from assim.observations.readers.large_table import LargeTable
from assim.observations.readers.selection import LeftOut, left_out_of
from assim.observations.treatments import digest_treatments
from assim.observations.windows import TableWindows
from assim.runtime.observation_digests import digest_windows
from assim.runtime.parked_windows import PARCEL, ParkedWindows
from assim.runtime.setup import FieldSetup
from assim.runtime.spooled_windows import SpooledWindows
from assim.runtime.twin import Twin, TwinWindows, split_window
from assim.state.clock import Time
from assim.store.checkpoint.snapshot import Snapshot
from assim.streams import Purpose, Streams

_SAME_TIME = 1e-6  # of a window


class ObservationSource:
    """Each cycle's `Window`, from a table or from a twin's truth."""

    windows: TableWindows | ParkedWindows | SpooledWindows | TwinWindows
    counts: np.ndarray  # of the table's observations with each status, or of a twin's in one cycle
    treatments: np.ndarray  # a digest for each cycle, or one for a twin
    most: int  # observations in a cycle

    def __init__(
        self,
        setup: FieldSetup,
        truth: Simulation | None,
        analyser: Analyser,
        method: FieldMethod,
        workdir: Path,
    ) -> None:
        layout, geometry, twin = analyser.ensemble.layout, analyser.geometry, setup.observations
        self.clock, self.streams, self._slots = setup.clock, Streams(setup.seed), method.asynchronous
        self.seed, backend = setup.seed, analyser.ensemble.backend
        self.truth: ResidentEnsemble | None = None
        self.left_out: LeftOut = Counter()
        if isinstance(twin, LargeTable):
            self.windows = spooled = SpooledWindows(
                twin, layout, geometry, self.clock, bool(self._slots), workdir
            )
            self.counts, self.most, self.treatments = spooled.counts, spooled.most, spooled.treatments
            self.left_out = twin.left_out
            return
        if not isinstance(twin, Twin) or truth is None:
            self.left_out = left_out_of(getattr(twin, "attrs", {}))
            self.windows = TableWindows(twin, layout, geometry, self.clock)
            self.counts = np.bincount(self.windows.status, minlength=len(Status))
            self.most = int(np.diff(self.windows.starts).max(initial=0))
            self.treatments = digest_treatments(
                twin, self.windows.unlabelled, self.windows.starts, timed=bool(self._slots)
            )
            if backend.here is None and self.counts.sum() - self.most >= PARCEL:
                self.windows = ParkedWindows(self.windows, backend)
                release_freed_memory()
            return
        self.windows = TwinWindows(
            twin, layout, geometry, self.clock, setup.seed, list(method.priors or ()), setup.table
        )
        self.counts = np.bincount(self.windows.sample.expected_status, minlength=len(Status))
        self.most = len(self.windows.sample)
        self.treatments = self.windows.treatments
        check_noise(twin.noise, list(layout.variables))
        if twin.noise is not None and self.windows.sample.error_block is not None:
            raise InputError(
                "a twin's errors can be correlated or have another law than the normal, not both"
            )
        self.truth = ResidentEnsemble(
            truth, 1, setup.seed, backend, workdir, setup.on_failure, truth_of=layout
        )
        self.truth.start()

    def save(self, snapshot: Snapshot) -> None:
        if self.truth is not None:
            self.truth.save(snapshot)

    def restore(self, snapshot: Snapshot) -> None:
        if self.truth is not None:
            self.truth.call(restore_members, snapshot, self.truth.label)

    def digests(self, done: int) -> np.ndarray:
        """Of the observations that count in each of the first cycles; for a twin, of its network."""
        return np.resize(self._digests, done)

    @cached_property
    def _digests(self) -> np.ndarray:
        if isinstance(windows := self.windows, TableWindows):
            return digest_windows(windows, windows.starts)
        if isinstance(windows, ParkedWindows | SpooledWindows):
            return windows.digests
        return digest_windows(windows.sample, np.array([0, len(windows.sample)]))

    def leg(self, cycle: int) -> Leg:
        return Leg(cycle, *self.clock.window(cycle), self.clock.describe(cycle))

    def advance(self, cycle: int) -> Window:
        observations = self._observe(leg := self.leg(cycle))
        return Window(
            leg, observations, self._stretches(leg, observations, self._slots) if self._slots else ()
        )

    def _observe(self, leg: Leg) -> Located:
        if self.truth is None or not isinstance(self.windows, TwinWindows):
            return self.windows.window(leg.cycle)
        twin, sample, signals = self.windows.twin, self.windows.sample, []
        for stretch in _cut(leg, split_window(leg.start, leg.end, twin.per_cycle)):
            self.truth.advance(stretch)
            signals.append(self.truth.equivalents(self.windows.network.operator).T)
        signal = signals[0] if len(signals) == 1 else np.concatenate(signals)
        rng = self.streams.at(Purpose.OBSERVATION_NOISE, leg.cycle)
        if sample.error_block is None:
            return self.windows.with_values(leg.cycle, add_noise(twin.noise, sample, signal, rng)[:, 0])
        errors = rng.standard_normal(signal.shape)
        mix_blocks(errors, sample, np.arange(len(sample)), 0.5)
        return self.windows.with_values(leg.cycle, signal[:, 0] + sample.error_std * errors[:, 0])

    def _stretches(self, leg: Leg, observations: Located, slots: bool | int) -> list[Stretch]:
        """The forecast cut at the observations' times, or at the nearest of so many equal slots, with the
        rows to take after each stretch."""
        wanted = np.isin(observations.status, (Status.USED, Status.PASSIVE))
        encoded, stop_of = np.unique(observations.labels["observation_time"][wanted], return_inverse=True)
        times = self._decode(encoded)
        start, end = np.array([leg.start, leg.end])
        shares = np.array([(time - start) / (end - start) for time in times], float)
        if slots is True:
            ends = [*times[: (shares < 1 - _SAME_TIME).sum()], leg.end]
            stops = np.minimum(stop_of, len(ends) - 1)
        else:
            ends = split_window(leg.start, leg.end, slots)
            stops = np.clip(np.floor(shares * slots + 0.5).astype(int), 1, slots)[stop_of] - 1
        stop_of_row = np.full(len(observations), len(ends) - 1)
        stop_of_row[wanted] = stops
        order = np.argsort(stop_of_row, kind="stable")
        groups = np.split(order, np.searchsorted(stop_of_row[order], np.arange(1, len(ends))))
        return list(map(Stretch, _cut(leg, ends), groups))

    def _decode(self, encoded: np.ndarray) -> list[Time]:
        if not (attrs := self.windows.time_attrs) or len(encoded) == 0:
            return encoded.tolist()
        coder = xr.coders.CFDatetimeCoder(use_cftime=self.clock.edges.dtype.kind == "O")
        return list(coder.decode(xr.Variable("time", encoded, attrs)).values)


def _cut(leg: Leg, ends: list[Time]) -> list[Leg]:
    if len(ends) == 1:
        return [leg]
    edges = pairwise([leg.start, *ends])
    return [replace(leg, start=start, end=end, part=part) for part, (start, end) in enumerate(edges)]
