"""A simulation's members, which stay on their workers from cycle to cycle."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from assim.errors import InputError
from assim.methods.base import Setup
from assim.models.batch import Batch, Leg
from assim.models.simulation import Simulation, advances_in_batches
from assim.observations.located import Operator
from assim.parallel.interface import T, TileJob, Worker
from assim.state.layout import Fields, Layout
from assim.state.tiles import Tile
from assim.store.schema import Rows
from assim.store.snapshot import Snapshot


def check_simulation(model: object, method: str) -> None:
    if not isinstance(model, Simulation):
        what = (
            f"the class {model.__name__}; call it first" if isinstance(model, type) else type(model).__name__
        )
        raise InputError(f"{method} needs an assim.Simulation, not {what}")
    if not advances_in_batches(model) and getattr(model.advance, "__func__", None) is Simulation.advance:
        raise InputError(f"{type(model).__name__} needs a method advance(state, start, end, member)")


class ResidentEnsemble:
    layout: Layout

    def __init__(self, setup: Setup, members: int) -> None:
        self.members, self._backend = members, setup.backend
        self._thread_safe = bool(setup.model.thread_safe)
        arguments = setup.model, members, setup.seed, setup.workdir
        self.layout = self._backend.call(_settle, *arguments, thread_safe=False)[0]

    def start(self) -> None:
        self._backend.call(_start, self.layout, thread_safe=self._thread_safe)

    def advance(self, leg: Leg) -> None:
        self._backend.call(_advance, leg, thread_safe=self._thread_safe)

    def observe(self, operator: Operator) -> np.ndarray:
        return np.concatenate(self._backend.call(_observe, operator))

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]:
        return self._backend.by_tile(jobs)

    def member_rows(self) -> Rows:
        """One more time of the output's `members` group."""
        batches = self._backend.call(_fields)
        return {
            ("members", name): np.concatenate([fields[name] for fields in batches])[None]
            for name in self.layout.variables
        }

    def save(self, snapshot: Snapshot) -> None:
        self._backend.call(_save, snapshot)

    def restore(self, snapshot: Snapshot) -> None:
        self.start()
        self._backend.call(_restore, snapshot)


def _settle(worker: Worker, model: Simulation, members: int, seed: int, folder: Path) -> Any:
    worker.resident = Batch(model, worker.share(members), seed, folder)
    return worker.resident.find_layout() if worker.rank == 0 else None


def _start(worker: Worker, layout: Layout) -> None:
    worker.resident.start(layout)


def _advance(worker: Worker, leg: Leg) -> None:
    worker.resident.advance(leg)


def _observe(worker: Worker, operator: Operator) -> np.ndarray:
    return operator(worker.resident.fields)


def _fields(worker: Worker) -> Fields:
    return worker.resident.fields


def save_batch(batch: Batch, snapshot: Snapshot, label: str) -> None:
    for name, values in batch.fields.items():
        snapshot.put(f"{label} {name}", values, max(batch.indices.start, 0))


def restore_batch(batch: Batch, snapshot: Snapshot, label: str) -> None:
    first = max(batch.indices.start, 0)
    for name, values in batch.fields.items():
        values[...] = snapshot.get(f"{label} {name}", range(first, first + len(values)))


def _save(worker: Worker, snapshot: Snapshot) -> None:
    save_batch(worker.resident, snapshot, "member")


def _restore(worker: Worker, snapshot: Snapshot) -> None:
    restore_batch(worker.resident, snapshot, "member")
