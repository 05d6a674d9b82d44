"""The small interface behind which every back end hides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Self, TypeVar

import numpy as np

from assim.parallel import signals
from assim.state.tiles import Tile

T = TypeVar("T")

# Given a tile and its block (members, levels, columns), change the block in place. Returns whether
# it did, and something small.
TileJob = Callable[[Tile, np.ndarray], tuple[bool, T]]

Mail = Mapping[int, Sequence[np.ndarray]]  # by the rank that it goes to, or came from


@dataclass
class Worker:
    """What stays on a worker between calls."""

    rank: int
    count: int
    resident: Any = None

    def share(self, total: int) -> range:
        return share(total, self.rank, self.count)


@dataclass
class Station:
    """A worker in a process of its own, with the mail of the last step and what a series of steps keeps."""

    worker: Worker
    inbox: dict[int, Any] = field(default_factory=dict)
    kept: dict[Any, Any] = field(default_factory=dict)


def share(total: int, rank: int, count: int) -> range:
    """A worker's run of items. Rounding up gives the first item to the first worker."""
    return range(-(-total * rank // count), -(-total * (rank + 1) // count))


class WorkerLost(ConnectionError):
    """A worker has died, and its members with it."""


class Backend(ABC):
    """Functions, their arguments and their results may cross processes, so they must pickle."""

    workers: int

    @abstractmethod
    def call(self, function: Callable[..., T], *arguments: Any, thread_safe: bool = True) -> list[T]:
        """function(worker, *arguments) on every worker; the results by rank."""

    @abstractmethod
    def exchange(self, send: Callable[..., Mail], receive: Callable[..., T], *arguments: Any) -> list[T]:
        """Move arrays point to point: send(worker, *arguments) on every worker, then
        receive(worker, mail, *arguments) on every worker; the results by rank.

        Threads share the arrays, so `receive` must not change one that was sent.
        """

    @abstractmethod
    def map(self, jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Run jobs that need nothing resident, a few ahead of the reader; the results in order."""

    @abstractmethod
    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]:
        """Transpose the members in `resident.fields` to each tile, run its job, and transpose back."""

    def stop_requested(self) -> bool:
        """Whether SIGUSR1 or SIGTERM has reached this process, or a worker."""
        return signals.received() is not None

    def recover(self) -> None:
        """After `WorkerLost`, go on with fresh workers, on which nothing is resident."""
        raise NotImplementedError

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def run_on_pieces(tile: Tile, job: TileJob[T], pieces: Sequence[Sequence[np.ndarray]]) -> tuple[bool, T]:
    """Run a job on pieces[batch][part], the tile's share of each batch of members, and write them back."""
    edges = list(accumulate((len(batch[0]) for batch in pieces), initial=0))
    block = tile.allocate(edges[-1])
    pairs = [
        (part, piece, block[first:stop])
        for batch, first, stop in zip(pieces, edges, edges[1:], strict=False)
        for part, piece in zip(tile.parts, batch, strict=True)
        if stop > first
    ]
    for part, piece, rows in pairs:
        part.pack(piece, rows)
    changed, result = job(tile, block)
    for part, piece, rows in pairs if changed else ():
        part.unpack(rows, piece)
    return changed, result
