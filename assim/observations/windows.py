"""Hand a run its observations, a cycle at a time."""

import numpy as np
import pandas as pd

from assim.observations.located import Located, Status, locate_in_order
from assim.state.clock import Clock, as_times
from assim.state.geometry import Geometry
from assim.state.layout import Layout


class TableWindows:
    """Observations before the first window or after the last go with those, to get their status."""

    def __init__(self, table: pd.DataFrame, layout: Layout, geometry: Geometry | None, clock: Clock) -> None:
        times = as_times(table["time"].to_numpy(), "time")
        # A narrow type is sorted by radix, in linear time.
        cycles = clock.cycles_of(times).astype(np.min_scalar_type(-len(clock) - 1))
        order = np.argsort(cycles, kind="stable")
        cycles = cycles[order]
        untimely = np.where(clock.has(times)[order], Status.USED, Status.NO_SUCH_DATE).astype(np.int8)
        untimely[(cycles < 0) | (cycles >= len(clock))] = Status.OUTSIDE_WINDOW
        self.unlabelled, self._labels = locate_in_order(table, layout, geometry, order, cycles, untimely)
        self._labels["observation_time"], self.time_attrs = clock.encode(times)
        self.starts = np.r_[0, np.searchsorted(cycles, np.arange(1, len(clock))), len(cycles)]
        self.status, self.sample = self.unlabelled.expected_status, self[0:0].take(np.arange(0))

    def __getitem__(self, rows: slice) -> Located:
        """They are labelled only now, which spares a large table a second copy of its positions."""
        found = self.unlabelled[rows]
        order = found.labels["row"]
        found.labels |= {name: values[order] for name, values in self._labels.items()}
        return found

    def window(self, cycle: int) -> Located:
        return self[self.starts[cycle] : self.starts[cycle + 1]]
