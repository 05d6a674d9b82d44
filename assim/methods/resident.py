"""A simulation's members, which stay on their workers from cycle to cycle."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from assim.errors import InputError
from assim.methods.base import Setup
from assim.models.batch import Batch, Leg
from assim.models.simulation import Simulation, advances_in_batches
from assim.observations.located import Operator
from assim.parallel.interface import T, TileJob, Worker
from assim.state.layout import Fields, Layout
from assim.state.tiles import Tile


def check_simulation(model: object, method: str) -> None:
    if not isinstance(model, Simulation):
        what = f"the class {model.__name__}; call it first" if isinstance(model, type) else type(model).__name__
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

    def gather(self) -> Fields:
        batches = self._backend.call(_fields)
        return {name: np.concatenate([fields[name] for fields in batches]) for name in self.layout.variables}


def _settle(worker: Worker, model: Simulation, members: int, seed: int, folder: Path) -> Layout | None:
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
