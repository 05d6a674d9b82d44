"""Fixed-lag smoothing on a simulation, as in the ensemble Kalman smoother (Evensen and van Leeuwen 2000).

Each member keeps its last analyses as further variables, in a ring. They lie on the same columns as
the state, so each analysis corrects them with the solves that it has already made; a particle takes its own
along.
"""

from collections.abc import Collection
from copy import copy
from dataclasses import replace

import numpy as np

from assim.methods.comparison import ANALYSIS_MEAN, ANALYSIS_SPREAD
from assim.models.batch import Batch
from assim.state.layout import Fields, Layout
from assim.state.tiles import Part, Tile
from assim.store.schema import Placed, Rows


def _copy_name(name: str, slot: int) -> str:
    return f"{name}/{slot}"  # no variable can have a slash in its name


def compact(tile: Tile, wanted: Collection[str]) -> tuple[list[slice], list[Part]]:
    """The runs of levels that the wanted parts take, and those parts as they lie once the rest is left
    out."""
    spans: list[slice] = []
    parts, first = [], 0
    for part in (part for part in tile.parts if part.name in wanted):
        joined = spans.pop().start if spans and spans[-1].stop == part.levels.start else part.levels.start
        spans.append(slice(joined, part.levels.stop))
        levels = slice(first, first + part.levels.stop - part.levels.start)
        parts.append(part if levels == part.levels else replace(part, levels=levels))
        first = levels.stop
    return spans, parts


def remember(batch: Batch, names: list[str], slots: range) -> None:
    for name in names:
        for slot in slots:
            batch.fields[_copy_name(name, slot)] = batch.fields[name].copy()


class Ring:
    def __init__(self, layout: Layout, lag: int, cycles: int) -> None:
        self.names, self.lag, self._cycles = list(layout.variables), lag, cycles
        self.copies = {_copy_name(name, slot): name for slot in range(lag) for name in self.names}
        self.layout = copy(layout)
        self.layout.variables = layout.variables | {
            own: replace(layout.variables[name], name=own) for own, name in self.copies.items()
        }

    def _finished(self, cycle: int) -> range:
        """The cycles that get no correction after this one."""
        last = cycle == self._cycles - 1
        return (
            range(max(cycle - self.lag, 0), cycle + 1 if last else cycle - self.lag + 1)
            if self.lag
            else range(0)
        )

    def wanted(self, cycle: int) -> list[str]:
        earlier = [finished for finished in self._finished(cycle) if finished < cycle]
        return [_copy_name(name, finished % self.lag) for finished in earlier for name in self.names]

    def rows(self, cycle: int, summary: Fields) -> Rows:
        rows: Rows = {}
        finished = self._finished(cycle)
        for name in self.names if finished else ():
            own = [summary[name if k == cycle else _copy_name(name, k % self.lag)] for k in finished]
            for ending, row in (("", ANALYSIS_MEAN), ("_spread", ANALYSIS_SPREAD)):
                rows["smoothed", name + ending] = Placed(
                    finished.start, np.stack([found[row] for found in own])
                )
        return rows
