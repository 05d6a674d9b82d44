"""One worker's share of an ensemble: some members, whole or the same piece of each."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from assim.ensemble.blow_ups import Peaks, measure_peaks
from assim.ensemble.patches import Patch
from assim.observations.operators.observation_operator import Operator
from assim.parallel.interface import Station
from assim.state.boxes import Selection, outer, places_in, unravel, values_at, whole
from assim.state.layout import Fields, Layout
from assim.state.pieces import Piece, select, split_sizes
from assim.state.variable import Variable


class Holder:
    layout: Layout  # of what it holds, with no coordinates

    def __init__(self, indices: range) -> None:
        self.indices = indices
        self.rows = slice(max(indices.start, 0), max(indices.start, 0) + len(indices))  # in the ensemble
        self.fields: Fields = {}  # the layout's variables, and any arrays that a method keeps by member
        self.pieces: Sequence[Piece] = [{}]  # of all its peers
        self.piece: Piece = {}

    def variable(self, name: str) -> Variable:
        """A smoother's copies are laid out as their originals are."""
        layout = self.layout
        return (
            layout.variables.get(name) or layout.inputs.get(name) or layout.variables[name.rpartition("/")[0]]
        )

    def dry(self, variable: Variable, slot: int) -> np.ndarray | None:
        """Where one member's flags mask it, if it has any."""
        flags = {
            name: xr.Variable(self.variable(name).dims, self.fields[name][slot]) for name, _ in variable.flags
        }
        return variable.dry(flags) if flags else None

    def cover(self, variable: Variable, slot: int) -> np.ndarray:
        """Put NaN wherever a mask hides one member's own numbers. Returns those, and all other NaN."""
        values, dry = self.fields[variable.name][slot : slot + 1][0, ...], self.dry(variable, slot)
        hidden = (
            (variable.masked if variable.covered else False)
            | (False if dry is None else dry)
            | np.isnan(values)
        )
        before, values[hidden] = values[hidden], np.nan
        return before

    def selection(self, name: str) -> Selection:
        variable = self.variable(name)
        own = select(self.piece, variable.dims, variable.shape) if self.piece else whole(variable.shape)
        return self.rows, *own

    def read(self, name: str, selection: Selection) -> np.ndarray:
        return self.fields[name][outer(selection)]

    def write(self, name: str, selection: Selection, values: np.ndarray) -> None:
        self.fields[name][outer(selection)] = values

    def allocate_peaks(self) -> None:
        self._peaks = {
            name: np.zeros(len(own), own.dtype)
            for name, own in self.fields.items()
            if name in self.layout.variables
        }

    def note_peaks(self, slots: slice, names: Iterable[str] = ()) -> None:
        """While these members are in the cache."""
        for name in names or self._peaks:
            measure_peaks(self.fields[name][slots], self._peaks[name][slots])

    def peaks(self) -> Peaks:
        return self.rows, self._peaks

    def observe(self, operator: Operator) -> np.ndarray:
        """For members that no other worker has a piece of."""
        if not self.piece:
            return operator(self.fields)
        reads, compact = operator.compact()
        return compact({name: self.take(name, flat) for name, flat in reads.items()} or self.fields)

    def _unravel(self, name: str, flat: np.ndarray) -> tuple[np.ndarray, ...]:
        variable, sizes = self.variable(name), split_sizes(self.pieces)
        return unravel(
            flat, [sizes.get(dim, size) for dim, size in zip(variable.dims, variable.shape, strict=True)]
        )

    def take(self, name: str, flat: np.ndarray) -> np.ndarray:
        """(members, points), at flat indices of the whole variable that lie in this piece."""
        return np.ascontiguousarray(
            values_at(self.fields[name], self.selection(name)[1:], self._unravel(name, flat))
        )

    def pieces_at(self, name: str, flat: np.ndarray) -> np.ndarray:
        """The first of the pieces that holds each flat index."""
        along = dict(zip(self.variable(name).dims, self._unravel(name, flat), strict=True))
        found = np.zeros(len(flat), np.int64)
        for rank, own in reversed(list(enumerate(self.pieces))):
            inside = [places_in(cut, along[dim]) >= 0 for dim, cut in own.items() if dim in along]
            found[np.all(inside, axis=0) if inside else ...] = rank
        return found


def holders(station: Station, label: str) -> list[Holder]:
    return [worker.members[label] for worker in station.workers if label in worker.members]


def member_patches(label: str, name: str, station: Station) -> list[Patch]:
    return [Patch(holder.selection(name), holder.fields[name]) for holder in holders(station, label)]
