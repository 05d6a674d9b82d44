"""How particles are shared among workers, and how the filter talks to them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.kernels.particle.blocks import BLOCK, Span
from assim.parallel.interface import Backend, Mail, Worker

# A NumPy model is called on one batch of particles at a time, each with its own random stream. Batches
# depend on the method alone, and a worker holds whole ones.
BATCH = 16 * BLOCK

Task = Callable[..., Any]  # (what is resident, *arguments)


class Partition:
    """With `whole_islands`, no island is split between workers."""

    def __init__(self, particles: int, islands: int, workers: int, whole_islands: bool = False) -> None:
        self.particles, self.islands, self.size = particles, islands, particles // islands
        self.blocks_each = -(-self.size // BLOCK)
        self.blocks = islands * self.blocks_each
        if self.size <= BATCH:
            starts = list(range(0, particles, BATCH // self.size * self.size))
        else:
            starts = [k + at for k in range(0, particles, self.size) for at in range(0, self.size, BATCH)]
        self.batches = [*starts, particles]
        cuts = [edge for edge in self.batches if not whole_islands or edge % self.size == 0]
        self.workers = workers if len(self.batches) > 2 else 1
        self.edges = np.array([0, particles])
        if self.workers > 1:
            midpoints = (np.array(cuts[:-1]) + cuts[1:]) / 2
            self.edges = np.take(cuts, np.searchsorted(midpoints, np.linspace(0, particles, workers + 1)))
        self.block_edges = self.block_at(self.edges)

    def block_at(self, particle: Any) -> Any:
        return particle // self.size * self.blocks_each + particle % self.size // BLOCK

    def span(self, rank: int) -> Span:
        return self.size, int(self.block_edges[rank]), int(self.block_edges[rank + 1]), int(self.edges[rank])

    def owners(self, particles: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, particles, side="right") - 1


@dataclass(frozen=True)
class _Call:
    """Runs the tasks that were put off, then its own. Equal for equal tasks, as back ends time them."""

    task: Task

    def __call__(self, worker: Worker, waiting: list[tuple[Task, tuple]], arguments: tuple) -> Any:
        for task, own in waiting:
            task(worker.resident, *own)
        return self.task(worker.resident, *arguments)


@dataclass(frozen=True)
class _Receive:
    task: Task

    def __call__(self, worker: Worker, mail: Mail, _: object, arguments: tuple) -> Any:
        return self.task(worker.resident, mail, *arguments)


class Team:
    """Runs tasks on what `make(rank, *arguments)` leaves on each worker.

    Particles that make a single batch are not worth a message, so they stay in this process.
    """

    def __init__(
        self, backend: Backend | None, partition: Partition, thread_safe: bool, make: Task, *arguments: Any
    ) -> None:
        self.partition, self._thread_safe = partition, thread_safe
        self._backend = backend if len(partition.batches) > 2 else None
        self._waiting: list[tuple[Task, tuple]] = []
        if self._backend is None:
            self._here = make(0, *arguments)
        else:
            self._backend.call(_settle, make, arguments, thread_safe=False)

    def later(self, task: Task, *arguments: Any) -> None:
        """For a task that has no result and calls no NumPy model: it goes with the next message."""
        if self._backend is None:
            task(self._here, *arguments)
        else:
            self._waiting.append((task, arguments))

    def call(self, task: Task, *arguments: Any) -> list[Any]:
        if self._backend is None:
            return [task(self._here, *arguments)]
        waiting, self._waiting = self._waiting, []
        return self._backend.call(_Call(task), waiting, arguments)

    def call_model(self, task: Task, *arguments: Any) -> list[Any]:
        """`call`, for a task that runs the user's Python."""
        if self._backend is None or self._thread_safe:
            return self.call(task, *arguments)
        if self._waiting:
            self.call(_nothing)
        return self._backend.call(_Call(task), [], arguments, thread_safe=False)

    def exchange(self, send: Task, receive: Task, *arguments: Any) -> list[Any]:
        if self._backend is None:
            return [receive(self._here, send(self._here, *arguments), *arguments)]
        waiting, self._waiting = self._waiting, []
        return self._backend.exchange(_Call(send), _Receive(receive), waiting, arguments)


def joined(parts: list[np.ndarray], axis: int = 0) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _settle(worker: Worker, make: Task, arguments: tuple) -> None:
    worker.resident = make(worker.rank, *arguments)


def _nothing(_: object) -> None:
    pass
