"""The one interface to an ensemble, wherever its members are."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from assim.ensemble.drying import wet_mean
from assim.ensemble.holder import holders, member_patches
from assim.ensemble.patches import Patch, PatchSource, Scattered
from assim.ensemble.regions import Regions, TileWork, region_of
from assim.ensemble.row_table import RowTable
from assim.ensemble.sampling import sample
from assim.ensemble.transposition import Pieces, run_tile, transpose
from assim.observations.operators.observation_operator import Operator
from assim.parallel.interface import Backend, Station, share
from assim.state.clock import Time
from assim.state.layout import Layout
from assim.state.pieces import Piece
from assim.state.tiles import Tile, even_slices
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.output.schema import Rows

_MOST_PICKED = 1 << 23  # values of all the members at a time


@dataclass
class Leg:
    """One cycle's forecast."""

    cycle: int
    start: Time
    end: Time
    description: str
    part: int = 0  # counts the stretches of a forecast that stops for observations on the way

    @property
    def when(self) -> str:
        """For the end of a message."""
        return f" in {self.description}" if self.description else ""


class Ensemble(ABC):
    """Methods reach the members through this alone. Stored ones offer all but what needs a model."""

    layout: Layout
    members: int
    backend: Backend
    label: str  # under which the workers keep their shares
    edges: np.ndarray  # of the runs of members, of which each group of workers holds one
    pieces: Sequence[Piece] = [{}]  # of each member: a group has a worker for each
    phase: str  # what the time in `advance` is counted as
    static = False  # whether every analysis starts from the same members
    keep_analysis = True  # if not, an analysis is only summarised, and the prior can be used again

    @abstractmethod
    def start(self) -> None:
        """Make the initial members, or room for them."""

    @abstractmethod
    def advance(self, leg: Leg) -> dict[int, int]:
        """Make the members the prior at the leg's end. Gives the donor of each one that was replaced."""

    def stored_legs(self, leg: Leg) -> list[Leg]:
        """The leg, cut at each time of which an archive has the members. A model has none."""
        return []

    def observe(self, operator: Operator, purpose: str = "equivalents") -> RowTable:
        """The equivalents, (members, observations). They are good until the next call for that `purpose`."""
        backend, key, count, size = (
            self.backend,
            f"{purpose} of {self.label}",
            len(operator.variable),
            len(self.pieces),
        )
        if backend.here is not None:
            backend.here.kept[key] = [
                Patch((slice(0, self.members), slice(0, count)), self._observe_here(operator))
            ]
            return RowTable(backend, key, self.members, count, ())
        cuts, groups = even_slices(count, size), np.flatnonzero(np.diff(self.edges)).tolist()
        spans = [(group * size + k, rows) for group in groups for k, rows in enumerate(cuts)]
        if size == 1:
            backend.step(_observe, self.label, key, operator)
        else:
            parts = [(rows, operator[rows]) for rows in cuts]
            shares = [
                parts[rank % size] if rank // size in groups else None for rank in range(backend.stations)
            ]
            sample(backend, partial(_MemberPoints, self.label), shares, key)
        return RowTable(backend, key, self.members, count, spans)

    def equivalents(self, operator: Operator) -> np.ndarray:
        """`observe`, brought to the director: for few members."""
        return self.observe(operator).gather() if self.backend.here is None else self._observe_here(operator)

    def mean_at(self, name: str, flat: np.ndarray) -> np.ndarray:
        """A variable's mean over the members that are wet, at these flat indices."""
        runs = even_slices(len(flat), 1 + len(flat) * self.members // _MOST_PICKED)
        tables = (self.observe(Operator.picking(name, flat[run]), "points") for run in runs)
        return np.concatenate([table.describe(_wet_mean) for table in tables])

    def for_means(self, operator: Operator) -> Operator:
        """The operator for fields that hold only what is analysed. The other inputs are the members' mean."""
        if not (reads := operator.reads(self.layout.inputs) if self.layout.inputs else {}):
            return operator
        return operator.with_fixed(reads, {name: self.mean_at(name, flat) for name, flat in reads.items()})

    @abstractmethod
    def _observe_here(self, operator: Operator) -> np.ndarray:
        """`observe`, on the threads of this process."""

    def by_tile(self, regions: Regions, work: TileWork) -> Counter[str]:
        """Do the work on each tile of all the members, and add up its counts."""
        if (here := self.backend.here) is None or self.pieces[0]:
            return transpose(regions, self.label, self.members, work, self.keep_analysis)
        work.begin(region := region_of(here))
        run, totals = partial(run_tile, work, self.keep_analysis, self.members, region), Counter[str]()
        for slab in self._views_here(here, region.tiles):
            jobs = (partial(run, *tile) for tile in slab)
            for _, counts in here.map(jobs, "tiles") if len(region.tiles) > 1 else [job() for job in jobs]:
                if counts:
                    totals.update(counts)
        return totals

    def _views_here(self, here: Station, tiles: Mapping[int, Tile]) -> Iterator[Iterable[tuple[int, Pieces]]]:
        """Sets of tiles with their pieces, which may be changed in place until the next set is asked for."""
        shares = holders(here, self.label)
        yield (
            (
                number,
                [(part, own.rows, part.of(own.fields[part.name])) for own in shares for part in tile.parts],
            )
            for number, tile in tiles.items()
        )

    def patches(self, name: str) -> PatchSource:
        """Where a variable of all the members lies."""
        return partial(member_patches, self.label, name)

    def member_rows(self) -> Rows:
        """One more time of the output's `members` group."""
        stations = np.repeat(np.arange(len(self.edges) - 1) % self.backend.stations, np.diff(self.edges))
        writers = stations if len(self.pieces) == 1 else None
        return {
            ("members", name): Scattered(
                self.backend, [self.patches(name)], (self.members, *found.shape), found.dtype, writers
            )
            for name, found in self.layout.variables.items()
        }

    def save(self, snapshot: Snapshot) -> None:
        """Put the members in a checkpoint."""
        raise NotImplementedError

    def restore(self, snapshot: Snapshot) -> None:
        """In place of `start`: take up what `save` put."""
        raise NotImplementedError

    def propose(self, leg: Leg, observations: pd.DataFrame) -> tuple[dict[int, int], np.ndarray]:
        """`advance`, steered toward the observations. Also gives each member's log density ratio."""
        raise NotImplementedError

    def resample(self, ancestors: np.ndarray, fields: bool = True) -> None:
        """Slot i becomes a copy of member ancestors[i]: its carried Dataset, its files and its `fields`."""
        raise NotImplementedError

    def copy_fields(self, sources: Mapping[str, str]) -> None:
        """Each member keeps a copy of its variable sources[name] as `name`."""
        raise NotImplementedError

    def mark(self) -> None:
        """Keep all of every member as it now is, for one `rewind`."""
        raise NotImplementedError

    def rewind(self) -> None:
        raise NotImplementedError


def member_edges(members: int, groups: int, backend: Backend) -> np.ndarray:
    """Even runs. A group that has the director in it takes only what would overload the others."""
    if not backend.directs or groups == 1:
        return np.array([share(members, k, groups).start for k in range(groups + 1)])
    first = max(0, members - (groups - 1) * -(-members // groups))
    return np.array([0, *(first + share(members - first, k, groups - 1).start for k in range(groups))])


def _wet_mean(station: Station, values: np.ndarray) -> np.ndarray:
    return wet_mean(values)


def _observe(station: Station, _: None, label: str, key: str, operator: Operator) -> tuple[None, dict]:
    rows = slice(0, len(operator.variable))
    station.kept[key] = [Patch((own.rows, rows), own.observe(operator)) for own in holders(station, label)]
    return None, {}


class _MemberPoints:
    def __init__(self, label: str, station: Station) -> None:
        (self._holder,), rank = holders(station, label), station.worker.rank
        self.members, self._first = self._holder.rows, rank - rank % len(self._holder.pieces)

    def stations_at(self, name: str, flat: np.ndarray) -> np.ndarray:
        return self._first + self._holder.pieces_at(name, flat)

    def take(self, name: str, flat: np.ndarray) -> np.ndarray:
        return self._holder.take(name, flat)
