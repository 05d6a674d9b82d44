"""A simulation's members, which stay on their workers from cycle to cycle."""

import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from assim.ensemble.augmentation import Augmented
from assim.ensemble.batch import Batch
from assim.ensemble.blow_ups import Peaks, find_blow_ups, warn_of_blow_up
from assim.ensemble.holder import holders
from assim.ensemble.interface import Ensemble, Leg, member_edges
from assim.ensemble.member_checkpoints import restore_members, save_members
from assim.ensemble.member_copies import Copies, receive_members, send_members
from assim.ensemble.proposal import Proposing, log_ratios, show_observations
from assim.errors import InputError, check_count, warn
from assim.memory import check_room
from assim.models.contracts.failures import STOP, Failure, OnFailure
from assim.models.contracts.simulation import TRUTH, Member, Simulation, named_variables, names_to_assimilate
from assim.observations.located import Operator
from assim.parallel.interface import Backend, Station, T, Worker
from assim.state.layout import Layout, simulated_layout
from assim.state.pieces import Piece, Survey, check_pieces, cut_layout, join_layout, piece_of
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.output.incidents import Incident
from assim.streams import Purpose, generator

_BLEND = 0.1  # the share of a second survivor in a replaced member


class ResidentEnsemble(Ensemble):
    phase = "forecast"

    def __init__(
        self,
        model: Simulation,
        members: int,
        seed: int,
        backend: Backend,
        workdir: Path,
        on_failure: OnFailure = STOP,
        blend: bool = True,
        truth_of: Layout | None = None,
        observed: Collection[str] = (),
    ) -> None:
        """With `blend`, a replaced member is not an exact copy, which a square-root filter on a
        deterministic model would never part from its original. Particles should be exact copies.

        As the truth of a twin with a given layout, it is one member. Else its layout has the `observed`.
        """
        self.model, self.members, self._seed, self.backend = model, members, seed, backend
        self._on_failure, self._blend, self.label = on_failure, blend, "truth" if truth_of else "member"
        self._replaced = -1, 0  # a cycle, and how many members it has lost
        self._warned = False  # of a member that may have blown up
        self.incidents: list[Incident] = []  # until the recorder takes them
        name, ranks = model_name(model), _check_ranks(model, backend)
        groups = backend.workers // ranks
        self.edges = member_edges(members, groups, backend)
        if (
            truth_of and backend.here is None
        ):  # not with the director, nor with the last group, which has the most
            self.edges = (np.arange(groups + 1) > (groups > 2)).astype(int)
        settings = self.label, self.edges, ranks, model, seed, workdir, on_failure, observed
        found = [own for own in backend.call(_settle, *settings, thread_safe=False) if own is not None]
        pieces: list[Piece] = [{} if isinstance(own, Layout) else own.piece for own in found]
        if truth_of:
            sizes = {
                key: dict(zip(one.dims, one.shape, strict=True)) for key, one in truth_of.variables.items()
            }
            check_pieces(pieces, sizes, name)
        self.layout = truth_of or (
            found[0] if isinstance(found[0], Layout) else join_layout(found, name, observed)
        )
        layouts = [cut_layout(self.layout, own) for own in pieces]
        backend.step(
            _take_layout, self.label, pieces, own=[layouts[rank % ranks] for rank in range(backend.stations)]
        )
        self.pieces = (
            [{}] if ranks == 1 and all(isinstance(cut, slice) for cut in pieces[0].values()) else pieces
        )

    def start(self) -> None:
        peaks = self.call(_start, thread_safe=bool(self.model.thread_safe))
        for failure in self._blown_up(peaks, "at the start"):
            raise InputError(f"member {failure.member} {failure.reason}, at the start")

    def advance(self, leg: Leg) -> dict[int, int]:
        batches = self.call(_advance, leg, thread_safe=bool(self.model.thread_safe))
        if self.label == "truth":
            return {}
        failures = [failure for own, _ in batches for failure in own]
        lost = {failure.member for failure in failures if failure.final}
        for failure in self._blown_up([peaks for _, peaks in batches], f"in {leg.description}"):
            if not self._on_failure.replace:
                raise InputError(
                    f"member {failure.member} of {model_name(self.model)} {failure.reason}{leg.when}"
                )
            failures += [failure] * (failure.member not in lost)
        return self._recover(failures, leg) if failures else {}

    def _blown_up(self, peaks: list[Peaks], when: str) -> list[Failure]:
        """Only all the members together show it, so it is too late for a retry."""
        found = find_blow_ups(self.layout, self.members, peaks)
        if not self._warned and (suspect := next((own for own in found if not own.certain), None)):
            warn_of_blow_up(f"{when}, member {suspect.member}", suspect)
            self._warned = True
        return [Failure(own.member, f"has blown up: {own.description}", True) for own in found if own.certain]

    def propose(self, leg: Leg, observations: pd.DataFrame) -> tuple[dict[int, int], np.ndarray]:
        self.call(show_observations, observations)
        return self.advance(leg), np.concatenate(self.call(log_ratios))

    def _recover(self, failures: list[Failure], leg: Leg) -> dict[int, int]:
        lost = [failure for failure in failures if failure.final]
        if lost and self.backend.stop_requested():  # the signal may be what killed them
            raise InputError(f"member {lost[0].member} failed in {leg.description}: {lost[0].reason}")
        donors = self._replace(lost, leg) if lost else {}
        for member, reason, final in failures:
            donor = donors[member] if final else -1
            action = "replaced" if final else "retried"
            self.incidents.append(Incident(leg.cycle + 1, member, action, donor, reason))
            source = f" from member {donor}" if final else ""
            warn(f"member {member} failed in {leg.description} and was {action}{source}: {reason}")
        return donors

    def _replace(self, lost: list[Failure], leg: Leg) -> dict[int, int]:
        slots, share = np.array([failure.member for failure in lost]), self._on_failure.replace
        count = len(lost) + (self._replaced[1] if self._replaced[0] == leg.cycle else 0)
        self._replaced = leg.cycle, count
        if count > share * self.members + 1e-9 or len(lost) == self.members:
            raise InputError(
                f"{count} of {self.members} members failed in {leg.description}, too many for "
                f"on_failure.replace = {share:g}; member {lost[0].member}: {lost[0].reason}"
            )
        rng = generator(self._seed, Purpose.REPLACEMENT, leg.cycle, leg.part)
        survivors = rng.permutation(np.setdiff1d(np.arange(self.members), slots))
        donors = np.resize(survivors, len(slots))
        self._copy(slots, donors)
        if self._blend:
            self._copy(slots, np.resize(np.roll(survivors, -1), len(slots)), _BLEND)
        return dict(zip(slots.tolist(), donors.tolist(), strict=True))

    def resample(self, ancestors: np.ndarray, fields: bool = True) -> None:
        ancestors = np.asarray(ancestors, np.int64)
        if ancestors.shape != (self.members,) or ancestors.min() < 0 or ancestors.max() >= self.members:
            raise ValueError(f"ancestors must be {self.members} member indices")
        if len(slots := (ancestors != np.arange(self.members)).nonzero()[0]):
            self._copy(slots, ancestors[slots], float(fields))

    def copy_fields(self, sources: Mapping[str, str]) -> None:
        self.call(Batch.copy_fields, sources)

    def mark(self) -> None:
        self.call(Batch.mark)

    def rewind(self) -> None:
        self.call(Batch.rewind)

    def _copy(self, slots: np.ndarray, sources: np.ndarray, weight: float = 1.0) -> None:
        self.backend.exchange(
            send_members, receive_members, Copies(self.label, self.edges, slots, sources, weight)
        )

    def call(self, function: Callable[..., T], *arguments: Any, thread_safe: bool = True) -> list[T]:
        """function(batch, *arguments) on each worker that has members; the results by rank."""
        if (here := self.backend.here) is not None and len(own := holders(here, self.label)) == 1:
            return [function(own[0], *arguments)]
        found = self.backend.call(_OnBatch(self.label, function), *arguments, thread_safe=thread_safe)
        return [result for own in found for result in own]

    def _observe_here(self, operator: Operator) -> np.ndarray:
        parts = self.call(Batch.observe, operator)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def save(self, snapshot: Snapshot) -> None:
        self.call(save_members, snapshot, self.label)

    def restore(self, snapshot: Snapshot) -> None:
        self.start()
        self.call(restore_members, snapshot, self.label)


def _start(batch: Batch) -> Peaks:
    batch.start()
    return batch.peaks()


def _advance(batch: Batch, leg: Leg) -> tuple[list[Failure], Peaks]:
    return batch.advance(leg), batch.peaks()


def model_name(model: Simulation) -> str:
    """The user's own, under any wrappers."""
    return model_name(model.model) if isinstance(model, Proposing | Augmented) else type(model).__name__


class _AskedForRanks(BaseException):
    """Not an Exception, which the model might catch."""


class _Probe(Member):
    @property
    def comm(self) -> NoReturn:
        raise _AskedForRanks


def _works_in_pieces(model: Simulation) -> bool:
    """A model may have an attribute `ranks` for a purpose of its own, such as a program that it launches.
    One in pieces asks for `member.comm`, and is stopped there, before it makes a state."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return bool(piece_of(model.initial(_Probe(0, folder=Path(folder)))))
        except _AskedForRanks:
            return True
        except Exception:  # it is raised again, with its place, when the members start
            return False


def _check_ranks(model: Simulation, backend: Backend) -> int:
    if np.array_equal(ranks := model.ranks, 1):
        return 1
    if not _works_in_pieces(model):
        warn(
            f"{model_name(model)} has ranks = {ranks}, but its initial uses neither member.comm nor "
            "assim.piece, so each member stays in one process"
        )
        return 1
    check_count(f"{model_name(model)}.ranks", ranks)
    has = f"{model_name(model)} has ranks = {ranks} for each member"
    if not backend.has_peers:
        raise InputError(f"{has}, so it needs the mpi back end: mpiexec -n {ranks} assim ... --backend mpi")
    if backend.workers % ranks:
        raise InputError(
            f"{has}, which does not divide the job's {backend.workers} ranks; start a multiple of {ranks}"
        )
    return int(ranks)


@dataclass(frozen=True)
class _OnBatch:
    """Equal for equal functions, which lets a back end learn how long each takes."""

    label: str
    function: Callable

    def __call__(self, worker: Worker, *arguments: Any) -> list:
        return [self.function(worker.members[self.label], *arguments)] if self.label in worker.members else []


def _settle(
    worker: Worker,
    label: str,
    edges: np.ndarray,
    ranks: int,
    model: Simulation,
    seed: int,
    folder: Path,
    on_failure: OnFailure,
    observed: Collection[str],
) -> Any:
    """The holders of the first member say what it is like: by a `Layout` if it is whole, or else a
    `Survey`."""
    peers, shift = worker.peers(ranks), TRUTH if label == "truth" else 0
    first, stop = edges[worker.rank // peers.size :][:2].tolist()
    worker.members.pop(label, None)
    if first == stop:
        return None
    batch = worker.members[label] = Batch(
        model, range(first + shift, stop + shift), seed, folder, on_failure, peers
    )
    if first:
        return None
    state = batch.first_state()
    if label == "truth":
        return Survey(piece_of(state), {}, xr.Dataset())
    names = names_to_assimilate(state, named_variables(model), model_name(model))
    return (Survey.of if piece_of(state) or peers.size > 1 else simulated_layout)(state, names, observed)


def _take_layout(station: Station, layout: Layout, label: str, pieces: Sequence[Piece]) -> tuple[None, dict]:
    batches = [worker.members[label] for worker in station.workers if label in worker.members]
    members = sum(len(batch.indices) for batch in batches)
    size = sum(found.size * found.dtype.itemsize for found in layout.held.values())
    check_room(members * size, f"the {members:,} members of one process", "use fewer, or more nodes")
    for batch in batches:
        batch.take_layout(layout, pieces)
    return None, {}
