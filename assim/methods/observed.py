"""The observing side of a simulation's run: its clock, each cycle's observations and a twin's truth."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.methods.base import Setup, digest_rows
from assim.methods.correlated import mix_blocks
from assim.methods.noise import add_noise, check_noise
from assim.methods.resident import check_simulation, restore_batch, save_batch
from assim.models.batch import Batch, Leg
from assim.models.simulation import TRUTH
from assim.observations.located import Located, Status
from assim.observations.reading import read_observations
from assim.observations.table import require_column
from assim.observations.twin import Twin, TwinWindows, split_window
from assim.observations.windows import TableWindows, Windows
from assim.state.clock import Clock, as_times
from assim.state.geometry import Geometry
from assim.state.layout import Fields, Layout
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, Streams

_SAME_TIME = 1e-6  # of a window


class Observed:
    windows: Windows

    def __init__(self, setup: Setup, unobserved: Sequence[str] = ()) -> None:
        """Reads and checks all that it can before the model is first called.

        A twin leaves the `unobserved` variables out of its default network.
        """
        self.streams, self._unobserved = Streams(setup.seed), unobserved
        self._setup, source = setup, setup.observations
        self._truth: Batch | None = None
        if isinstance(source, Twin):
            model = setup.model if source.truth is None else source.truth
            check_simulation(model, "a twin's truth")
            self._truth = Batch(model, range(TRUTH, TRUTH + 1), setup.seed, setup.workdir, setup.on_failure)
        else:
            nothing = pd.DataFrame(np.empty((0, 4)), columns=["time", "variable", "value", "error_std"])
            self._table = read_observations(nothing if source is None else source)
            require_column(self._table, "time")
        if setup.times is not None:
            self.clock = Clock(setup.start, setup.times)
        elif isinstance(source, Twin) or source is None:
            raise InputError("without observation times to follow, a run needs times: when to analyse")
        else:
            self.clock = Clock.at_observations(setup.start, as_times(self._table["time"].to_numpy(), "time"))

    @property
    def truth(self) -> Fields | None:
        return None if self._truth is None else self._truth.fields

    def locate(self, layout: Layout, geometry: Geometry | None) -> None:
        setup = self._setup
        if self._truth is None:
            self.windows = TableWindows(self._table, layout, geometry, self.clock)
        else:
            twin = setup.observations
            self.windows = TwinWindows(twin, layout, geometry, self.clock, setup.seed, self._unobserved)
            check_noise(twin.noise, list(layout.variables))
            if twin.noise is not None and self.windows.sample.error_block is not None:
                raise InputError(
                    "a twin's errors can be correlated or have another law than the normal, not both"
                )
            self._truth.start(layout)

    def save(self, snapshot: Snapshot) -> None:
        if self._truth is not None:
            save_batch(self._truth, snapshot, "truth")

    def restore(self, snapshot: Snapshot) -> None:
        if self._truth is not None:
            restore_batch(self._truth, snapshot, "truth")

    def digests(self, done: int) -> np.ndarray:
        """Of the observations that count in each of the first cycles; for a twin, of its network."""
        return np.resize(self._digests, done)

    @cached_property
    def _digests(self) -> np.ndarray:
        found = self.windows.sample
        timeless = {name: at for name, at in found.labels.items() if name not in ("row", "observation_time")}
        variables = pd.util.hash_array(np.array(found.operator.names, object))[found.operator.variable] >> 16
        correlation = [] if found.error_correlation is None else [found.error_correlation]
        table = np.stack(
            [found.value, found.error_std, found.status, variables, *timeless.values(), *correlation], axis=1
        )
        rows = digest_rows(table) * np.isin(found.status, (Status.USED, Status.PASSIVE))
        starts = self.windows.starts if isinstance(self.windows, TableWindows) else [0, len(rows)]
        return np.diff(np.concatenate([np.zeros(1, np.uint64), rows.cumsum()])[starts])

    def leg(self, cycle: int) -> Leg:
        return Leg(cycle, *self.clock.window(cycle), self.clock.describe(cycle))

    def advance(self, leg: Leg) -> Located:
        """The observations of the next cycle."""
        if self._truth is None or not isinstance(self.windows, TwinWindows):
            return self.windows.window(leg.cycle, None)
        twin, sample, signals = self._setup.observations, self.windows.sample, []
        for stretch in _stretches(leg, split_window(leg.start, leg.end, twin.per_cycle)):
            self._truth.advance(stretch)
            signals.append(self.windows.network.operator(self._truth.fields).T)
        signal = signals[0] if len(signals) == 1 else np.concatenate(signals)
        rng = self.streams.at(Purpose.OBSERVATION_NOISE, leg.cycle)
        if sample.error_block is None:
            return self.windows.with_values(leg.cycle, add_noise(twin.noise, sample, signal, rng)[:, 0])
        errors = rng.standard_normal(signal.shape)
        mix_blocks(errors, sample, np.arange(len(sample)), 0.5)
        return self.windows.with_values(leg.cycle, signal[:, 0] + sample.error_std * errors[:, 0])

    def stretches(
        self, leg: Leg, observations: Located, slots: bool | int
    ) -> Iterator[tuple[Leg, np.ndarray]]:
        """The forecast cut at the observations' times, or at the nearest of so many equal slots, with the
        rows to take after each stretch."""
        wanted = np.isin(observations.status, (Status.USED, Status.PASSIVE))
        encoded, stop_of = np.unique(observations.labels["observation_time"][wanted], return_inverse=True)
        times = self._decode(encoded)
        shares = np.array([(time - leg.start) / (leg.end - leg.start) for time in times], float)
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
        return zip(_stretches(leg, ends), groups, strict=True)

    def _decode(self, encoded: np.ndarray) -> list[Any]:
        if not (attrs := self.windows.time_attrs) or len(encoded) == 0:
            return encoded.tolist()
        coder = xr.coders.CFDatetimeCoder(use_cftime=self.clock.edges.dtype.kind == "O")
        return list(coder.decode(xr.Variable("time", encoded, attrs)).values)


def _stretches(leg: Leg, ends: list[Any]) -> list[Leg]:
    if len(ends) == 1:
        return [leg]
    edges = pairwise([leg.start, *ends])
    return [replace(leg, start=start, end=end, part=part) for part, (start, end) in enumerate(edges)]


def kept_cycles(keep_members: Any, clock: Clock) -> frozenset[int]:
    """The cycles at which the whole ensemble is stored."""
    if keep_members is None:
        return frozenset()
    if isinstance(keep_members, str) and keep_members in ("all", "last"):
        return frozenset(range(len(clock)) if keep_members == "all" else [len(clock) - 1])
    times = as_times(keep_members, "keep_members, unless 'all' or 'last',")
    if len(strays := times[~clock.is_analysis_time(times)]):
        raise InputError(f"keep_members asks for time {strays[0]}, which is not an analysis time")
    return frozenset(clock.cycles_of(times).tolist())
