"""The observing side of a simulation's run: its clock, each cycle's observations and a twin's truth."""

from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.methods.base import Setup, digest_rows
from assim.methods.resident import check_simulation, restore_batch, save_batch
from assim.models.batch import Batch, Leg
from assim.models.simulation import TRUTH
from assim.observations.located import Located, Status
from assim.observations.reading import read_observations
from assim.observations.table import require_column
from assim.observations.twin import Twin, TwinWindows
from assim.observations.windows import TableWindows, Windows
from assim.state.clock import Clock, as_times
from assim.state.geometry import Geometry
from assim.state.layout import Fields, Layout
from assim.store.snapshot import Snapshot


class Observed:
    windows: Windows

    def __init__(self, setup: Setup) -> None:
        """Reads and checks all that it can before the model is first called."""
        self._setup, source = setup, setup.observations
        self._truth: Batch | None = None
        if isinstance(source, Twin):
            model = setup.model if source.truth is None else source.truth
            check_simulation(model, "a twin's truth")
            self._truth = Batch(model, range(TRUTH, TRUTH + 1), setup.seed, setup.workdir)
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
            self.windows = TwinWindows(setup.observations, layout, geometry, self.clock, setup.seed)
            self._truth.start(layout)

    def save(self, snapshot: Snapshot) -> None:
        if self._truth is not None:
            save_batch(self._truth, snapshot, "truth")

    def restore(self, snapshot: Snapshot) -> None:
        if self._truth is not None:
            restore_batch(self._truth, snapshot, "truth")

    def digests(self, done: int) -> np.ndarray:
        """Of the observations that count in each of the first cycles; for a twin, of its network."""
        windows = (
            [self.windows.sample]
            if self._truth
            else [self.windows.window(cycle, None) for cycle in range(done)]
        )
        digests = np.zeros(len(windows), np.uint64)
        for cycle, found in enumerate(windows):
            places = [at for name, at in found.labels.items() if name != "row" and not name.endswith("_time")]
            variables = (
                pd.util.hash_array(np.array(found.operator.names, object))[found.operator.variable] >> 16
            )
            table = np.stack([found.value, found.error_std, found.status, variables, *places], axis=1)
            digests[cycle] = digest_rows(table[found.status != Status.OUTSIDE_WINDOW]).sum()
        return np.resize(digests, done)

    def leg(self, cycle: int) -> Leg:
        return Leg(cycle, *self.clock.window(cycle), self.clock.describe(cycle))

    def advance(self, leg: Leg) -> Located:
        """The observations of the next cycle."""
        if self._truth is not None:
            self._truth.advance(leg)
        return self.windows.window(leg.cycle, self.truth)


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
