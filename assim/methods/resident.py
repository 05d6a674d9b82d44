"""A simulation's members, which stay on their workers from cycle to cycle."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from assim.errors import InputError, warn
from assim.methods.base import Setup
from assim.methods.moving import receive_members, send_members
from assim.models.batch import Batch, Leg, mirror_folder
from assim.models.failures import Failure, OnFailure
from assim.models.simulation import Simulation, advances_in_batches
from assim.observations.located import Operator
from assim.parallel.interface import T, TileJob, Worker
from assim.state.layout import Fields, Layout
from assim.state.tiles import Tile
from assim.store.incidents import Incident
from assim.store.schema import OnWorkers, Rows, written_by_workers
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, generator

_BLEND = 0.1  # the share of a second survivor in a replaced member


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

    def __init__(self, setup: Setup, members: int, blend: bool = True) -> None:
        """With `blend`, a replaced member is not an exact copy, which a square-root filter on a
        deterministic model would never part from its original. Particles should be exact copies."""
        self.members, self._backend, self._setup, self._blend = members, setup.backend, setup, blend
        self._thread_safe = bool(setup.model.thread_safe)
        self._replaced = -1, 0  # a cycle, and how many members it has lost
        arguments = setup.model, members, setup.seed, setup.workdir, setup.on_failure
        self.layout = self._backend.call(_settle, *arguments, thread_safe=False)[0]

    def start(self) -> None:
        self._backend.call(_start, self.layout, thread_safe=self._thread_safe)

    def advance(self, leg: Leg) -> dict[int, int]:
        """Gives the survivor that each replaced member was copied from. The loop records the failures."""
        batches = self._backend.call(_advance, leg, thread_safe=self._thread_safe)
        failures = [failure for batch in batches for failure in batch]
        return self._recover(failures, leg) if failures else {}

    def _recover(self, failures: list[Failure], leg: Leg) -> dict[int, int]:
        lost = [failure for failure in failures if failure.final]
        if lost and self._backend.stop_requested():  # the signal may be what killed them
            raise InputError(f"member {lost[0].member} failed in {leg.description}: {lost[0].reason}")
        donors = self._replace(lost, leg) if lost else {}
        for member, reason, final in failures:
            donor = donors[member] if final else -1
            action = "replaced" if final else "retried"
            self._setup.failures.append(Incident(leg.cycle + 1, member, action, donor, reason))
            source = f" from member {donor}" if final else ""
            warn(f"member {member} failed in {leg.description} and was {action}{source}: {reason}")
        return donors

    def _replace(self, lost: list[Failure], leg: Leg) -> dict[int, int]:
        slots, share = np.array([failure.member for failure in lost]), self._setup.on_failure.replace
        count = len(lost) + (self._replaced[1] if self._replaced[0] == leg.cycle else 0)
        self._replaced = leg.cycle, count
        if count > share * self.members + 1e-9 or len(lost) == self.members:
            raise InputError(
                f"{count} of {self.members} members failed in {leg.description}, too many for "
                f"on_failure.replace = {share:g}; member {lost[0].member}: {lost[0].reason}"
            )
        rng = generator(self._setup.seed, Purpose.REPLACEMENT, leg.cycle, leg.part)
        survivors = rng.permutation(np.setdiff1d(np.arange(self.members), slots))
        donors = np.resize(survivors, len(slots))
        self._copy(slots, donors)
        if self._blend:
            self._copy(slots, np.resize(np.roll(survivors, -1), len(slots)), _BLEND)
        return dict(zip(slots.tolist(), donors.tolist(), strict=True))

    def resample(self, ancestors: np.ndarray, fields: bool = True) -> None:
        """Slot i becomes a copy of member ancestors[i]: its carried Dataset, its files and its fields."""
        ancestors = np.asarray(ancestors, np.int64)
        if ancestors.shape != (self.members,) or ancestors.min() < 0 or ancestors.max() >= self.members:
            raise ValueError(f"ancestors must be {self.members} member indices")
        if len(slots := (ancestors != np.arange(self.members)).nonzero()[0]):
            self._copy(slots, ancestors[slots], float(fields))

    def _copy(self, slots: np.ndarray, sources: np.ndarray, weight: float = 1.0) -> None:
        self._backend.exchange(send_members, receive_members, slots, sources, self.members, weight)

    def call(self, function: Callable[..., T], *arguments: Any, thread_safe: bool = True) -> list[T]:
        """function(batch, *arguments) on each worker; the results by rank. A batch may have no members."""
        return self._backend.call(OnBatch(function), *arguments, thread_safe=thread_safe)

    def observe(self, operator: Operator) -> np.ndarray:
        return np.concatenate(self._backend.call(_observe, operator))

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]:
        return self._backend.by_tile(jobs)

    def member_rows(self) -> Rows:
        """One more time of the output's `members` group."""
        variables = self.layout.variables
        small = [
            name
            for name, found in variables.items()
            if not written_by_workers(found.shape, found.dtype.itemsize)
        ]
        batches = self.call(_fields, small) if small else []
        return {
            ("members", name): np.concatenate([fields[name] for fields in batches])[None]
            if name in small
            else OnWorkers(self.call, name)
            for name in variables
        }

    def save(self, snapshot: Snapshot) -> None:
        self._backend.call(_save, snapshot)

    def restore(self, snapshot: Snapshot) -> None:
        self.start()
        self._backend.call(_restore, snapshot)


@dataclass(frozen=True)
class OnBatch:
    """Equal for equal functions, which lets a back end learn how long each takes."""

    function: Callable[..., Any]

    def __call__(self, worker: Worker, *arguments: Any) -> Any:
        return self.function(worker.resident, *arguments)


def _settle(
    worker: Worker, model: Simulation, members: int, seed: int, folder: Path, on_failure: OnFailure
) -> Any:
    worker.resident = Batch(model, worker.share(members), seed, folder, on_failure)
    return worker.resident.find_layout() if worker.rank == 0 else None


def _start(worker: Worker, layout: Layout) -> None:
    worker.resident.start(layout)


def _advance(worker: Worker, leg: Leg) -> list[Failure]:
    return worker.resident.advance(leg)


def _observe(worker: Worker, operator: Operator) -> np.ndarray:
    return operator(worker.resident.fields)


def _fields(batch: Batch, names: list[str]) -> Fields:
    return {name: batch.fields[name] for name in names}


def save_batch(batch: Batch, snapshot: Snapshot, label: str) -> None:
    for name, values in batch.fields.items():
        snapshot.put(f"{label} {name}", values, max(batch.indices.start, 0))
    for index, rest in zip(batch.indices, batch.carried, strict=False):
        snapshot.put_value(f"{label} {index}", rest)
    for index in batch.indices if batch.folder.exists() else ():
        snapshot.put_files(f"{label} {index}", batch.workdir(index))


def restore_batch(batch: Batch, snapshot: Snapshot, label: str) -> None:
    """Into a batch that has started. Arrays that a method keeps by member come back too."""
    first = max(batch.indices.start, 0)
    saved = [name.removeprefix(f"{label} ") for name in snapshot.names() if name.startswith(f"{label} ")]
    for name in dict.fromkeys([*batch.layout.variables, *saved]):
        batch.fields[name] = np.empty(0)  # make room first
        batch.fields[name] = snapshot.get(f"{label} {name}", range(first, first + len(batch.indices)))
    for slot, index in enumerate(batch.indices):
        if batch.carried:
            batch.carried[slot] = snapshot.get_value(f"{label} {index}")
        mirror_folder(snapshot.files(f"{label} {index}"), batch.workdir(index))


def _save(worker: Worker, snapshot: Snapshot) -> None:
    save_batch(worker.resident, snapshot, "member")


def _restore(worker: Worker, snapshot: Snapshot) -> None:
    restore_batch(worker.resident, snapshot, "member")
