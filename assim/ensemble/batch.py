"""Some members of a simulation, held in one place. All calls of a user's model are made and checked here."""

import shutil
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.ensemble.carried import Carried
from assim.ensemble.holder import Holder
from assim.ensemble.interface import Leg
from assim.ensemble.returned_states import check_axes, moved_position, take_fields
from assim.errors import InputError, warn
from assim.models.contracts.failures import Failure, OnFailure, Overdue, within
from assim.models.contracts.simulation import (
    TRUTH,
    Member,
    Simulation,
    advances_in_batches,
    check_in_place,
    workdir_name,
)
from assim.parallel import wire, without_exits
from assim.parallel.interface import Peers, T
from assim.state.layout import Layout, assimilated_names
from assim.state.pieces import Piece, holders_of, piece_of, same_piece

# `advance_batch` gets this much at a time, so that it is checked while in the cache and cheap to undo.
_GROUP_BYTES = 1 << 22


def _who(index: int) -> str:
    return "the truth" if index == TRUTH else f"member {index}"


@dataclass(frozen=True)
class _Members(Sequence[Member]):
    """Made when asked for: a model with thousands of tiny members may never look at them."""

    indices: range
    member: Callable[[int], Member]
    made: dict[int, Member]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, slot: Any) -> Any:
        if isinstance(slot, slice):
            return [self[own] for own in range(len(self))[slot]]
        index = self.indices[slot]
        if index not in self.made:  # a second one would start the stream again
            self.made[index] = self.member(index)
        return self.made[index]


class Batch(Holder):
    def __init__(
        self, model: Simulation, indices: range, seed: int, folder: Path, on_failure: OnFailure, peers: Peers
    ) -> None:
        super().__init__(indices)
        self.model, self._seed, self.folder, self.peers = model, seed, folder, peers
        self.batched, self._policy, self.carried = advances_in_batches(model), on_failure, Carried()
        self._advance_dataset = partial(Simulation.advance, model) if self.batched else model.advance
        self.initial_names: list[str] = []  # of all the first member's variables
        self._first: xr.Dataset | None = None

    def first_state(self) -> xr.Dataset:
        """The first member's initial state, which `start` then takes up."""
        self._first = self._together(partial(self._initial, self.indices[0]))
        return self._first

    def take_layout(self, layout: Layout, pieces: Sequence[Piece]) -> None:
        self.layout, self.pieces, self.piece = layout, pieces, pieces[self.peers.rank]
        self._marked = self.piece
        if len(pieces) == 1 and all(isinstance(cut, slice) for cut in self.piece.values()):
            self.pieces, self.piece = [{}], {}  # it is all of the member, in order
        firsts = {name: holders_of(self.pieces, found.dims) for name, found in layout.variables.items()}
        self._hiding = [found for found in layout.held.values() if found.hides]
        self._positions = layout.positions
        self._repeated = {name: own for name, own in firsts.items() if len(set(own)) < len(own)}

    def like(self, model: Simulation, indices: range, folder: Path) -> "Batch":
        """Other members, on the same ranks."""
        other = Batch(model, indices, self._seed, folder, self._policy, self.peers)
        other.take_layout(self.layout, self.pieces if self.piece else [self._marked])
        return other

    def start(self) -> None:
        self.fields, self.carried = self.layout.allocate(len(self.indices)), Carried()
        self.allocate_peaks()
        for slot in range(len(self.indices)):
            self._together(partial(self._start, slot))
            self._check_repeated(slot, "initial", "")
        member_bytes = sum(found.size * found.dtype.itemsize for found in self.layout.variables.values())
        together = self.batched and self._policy.timeout is None and self.peers.size == 1
        self._group = max(1, _GROUP_BYTES // member_bytes) if together else 1
        every = range(len(self.indices))
        for slots in [every[k : k + 1] for k in every] if self._hiding else [every]:  # each has its own mask
            if fault := self._find_fault(slots, "initial", ""):
                raise fault

    def _start(self, slot: int) -> None:
        state, self._first = self._initial(self.indices[slot]) if self._first is None else self._first, None
        self._take(state, slot, "initial", "")
        if not slot:
            self.initial_names = [str(name) for name in state.variables]
        if self.batched and not slot:  # variables that ride along are in no array of all the members
            self.batched = self.layout.variables.keys() >= {*assimilated_names(state)} and not self._hiding
        if not self.batched:
            rest = self._rest_of(state)
            if not slot:
                self.carried.begin(
                    rest, {dim for found in self.layout.variables.values() for dim in found.dims}
                )
            self.carried[slot] = rest

    def _rest_of(self, state: xr.Dataset) -> xr.Dataset:
        """All but the fields. What masks hide of those stays, for the model to get back."""
        rest, hidden = state.drop_vars(self.layout.variables), {}
        for variable in (own for own in self._hiding if own.name in self.layout.variables):
            values = state.variables[variable.name].transpose(*variable.dims).values
            # Land is alike in most members, and `Carried` then holds it once.
            hidden[variable.name] = (
                variable.dims,
                values if variable.flags else np.where(variable.masked, values, 0),
            )
        return rest.assign(hidden) if hidden else rest

    def _together(self, work: Callable[[], T]) -> T:
        """If it raises on one of a member's ranks, it raises on all."""
        if self.peers.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            self.peers.gather(wire.Raised(error, f"rank {self.peers.rank} of the member"), error)
            raise
        if raised := next(filter(None, self.peers.gather(None)), None):
            raise raised.error
        return result

    def once(self, work: Callable[[], None]) -> None:
        """For work on the members' folders, which their ranks share."""
        self._together(lambda: None if self.peers.rank else work())

    def _check_repeated(self, slot: int, method: str, when: str) -> None:
        if not self._repeated:
            return
        found = self.peers.gather(
            {
                name: zlib.crc32(np.nan_to_num(self.fields[name][slot : slot + 1]).data)
                for name in self._repeated
            }
        )
        for name, firsts in self._repeated.items():
            for rank, first in enumerate(firsts):
                if found[rank][name] != found[first][name]:
                    raise InputError(
                        f"{self._name(method)} returned other values of {name!r} on rank {rank} than on "
                        f"rank {first}, "
                        f"for {_who(self.indices[slot])}{when}, though both hold the same points; if they "
                        "hold different ones, name the dimension in assim.piece"
                    )

    def workdir(self, index: int) -> Path:
        """Not made unless the model asks for it."""
        return self.folder / workdir_name(index)

    def advance(self, leg: Leg) -> list[Failure]:
        """The failures that the policy lets pass. After a final one, the member's fields are garbage."""
        failures: list[Failure] = []
        for first in range(0, len(self.indices), self._group):
            slots = range(first, min(first + self._group, len(self.indices)))
            failures += self._advance_one(first, leg) if len(slots) == 1 else self._advance_group(slots, leg)
            for slot in (
                slots if self._policy.tolerant and not self.peers.rank and self.folder.exists() else ()
            ):
                shutil.rmtree(self.workdir(self.indices[slot]).with_suffix(".before"), ignore_errors=True)
        return [] if self.peers.rank else failures

    def _advance_group(self, slots: range, leg: Leg) -> list[Failure]:
        """After a failure, go back and take the members one by one, to learn whose it is."""
        undo = self._remember(slots, files=self._policy.tolerant)
        error = self._attempt(slots, leg)
        if error is None:
            return []
        if isinstance(error, _NotFinite) and not self._policy.tolerant:
            raise error
        undo()
        failures = [failure for slot in slots for failure in self._advance_one(slot, leg)]
        if not self._policy.tolerant:
            raise error
        return failures or [Failure(self.indices[slots[0]], _reason(error), final=False)]

    def _advance_one(self, slot: int, leg: Leg) -> list[Failure]:
        slots, index, policy = range(slot, slot + 1), self.indices[slot], self._policy
        undo = self._remember(slots, files=True) if policy.retries else None
        failures: list[Failure] = []
        while error := self._attempt(slots, leg):
            final = len(failures) == policy.retries
            if final and (not policy.replace or index == TRUTH):
                if failures:
                    error.add_note(f"that was attempt {len(failures) + 1}")
                raise error
            failures.append(Failure(index, _reason(error), final))
            self.once(partial(self._keep_logs, index))
            if final or undo is None:
                break
            undo()
        return failures

    def _keep_logs(self, index: int) -> None:
        if self.workdir(index).exists():
            mirror_folder(self.workdir(index), self.workdir(index).with_suffix(".failed"))

    def mark(self) -> None:
        self._rewind = self._remember(range(len(self.indices)), files=True, ending=".kept")

    def rewind(self) -> None:
        self._rewind()
        del self._rewind

    def copy_fields(self, sources: Mapping[str, str]) -> None:
        for name, source in sources.items():
            self.fields[name] = self.fields[source].copy()

    def _remember(self, slots: range, files: bool, ending: str = ".before") -> Callable[[], None]:
        """Gives the function that puts these members back as they are now."""
        cut = slice(slots.start, slots.stop)
        fields = {name: self.fields[name][cut].copy() for name in self.layout.held}
        rests = [rest.copy() for rest in self.carried.rests[cut]]

        def mirror(source: str, target: str) -> None:
            for folder in map(self.workdir, self.indices[cut] if self.folder.exists() else ()):
                mirror_folder(folder.with_suffix(source), folder.with_suffix(target))

        def undo() -> None:
            for name, values in fields.items():
                self.fields[name][cut] = values
            self.carried.rests[cut] = [rest.copy() for rest in rests]
            if files:
                self.once(partial(mirror, ending, ""))

        if files:
            self.once(partial(mirror, "", ending))
        return undo

    def _attempt(self, slots: range, leg: Leg) -> BaseException | None:
        """Returns a member's failure, on all its ranks. A breach of the contract is raised: no retry can
        mend it."""
        if self.peers.size == 1:
            return self._call_model(slots, leg)
        try:
            error, fatal = self._call_model(slots, leg), False
        except Exception as breach:
            error, fatal = breach, True
        # A call that was given up may still be talking to the other ranks.
        own = error and (
            wire.Raised(error, f"rank {self.peers.rank} of the member"),
            fatal or isinstance(error, Overdue),
        )
        reports = [report for report in self.peers.gather(own, error) if isinstance(report, tuple)]
        for raised, fatal in reports:
            if fatal:
                raise raised.error from raised.error.__cause__
        if reports:
            return reports[0][0].error
        self._check_repeated(slots[0], "advance", leg.when)
        return None

    def _call_model(self, slots: range, leg: Leg) -> Exception | None:
        cut, when, timeout = slice(slots.start, slots.stop), leg.when, self._policy.timeout
        indices = self.indices[cut]
        members = _Members(indices, partial(self._member, leg.cycle + (leg.part << 40)), {})
        method: Callable[..., Any] = self.model.advance_batch if self.batched else self._advance_dataset
        if self.batched:
            own = {name: self.fields[name][cut] for name in self.layout.variables}
            given = {name: values.copy() for name, values in own.items()} if timeout else own
            arguments: tuple[Any, ...] = dict(given), leg.start, leg.end, members
        else:
            arguments = self.state_of(slots[0]), leg.start, leg.end, members[0]
        try:
            call = partial(within, timeout, method, *arguments) if timeout else partial(method, *arguments)
            returned = without_exits(call)
        except Exception as error:
            who = f"members {indices[0]} to {indices[-1]}" if len(indices) > 1 else self._who(indices[0])
            if isinstance(error, Overdue):
                return Overdue(f"{type(self.model).__name__} gave {error}, for {who}{when}")
            error.add_note(f"raised by {type(self.model).__name__} for {who}{when}")
            return error
        if not self.batched:
            self._take(returned, slots[0], "advance", when)
            self.carried[slots[0]] = self._rest_of(returned)
            return self._find_fault(slots, "advance", when)
        check_in_place(self.model, returned, arguments[0], given)
        for name in own if timeout else ():
            own[name][...] = given[name]
        return self._find_fault(slots, "advance_batch", when)

    def state_of(self, slot: int) -> xr.Dataset:
        """With copies of the fields, which a model is free to keep."""
        rest, fields = self.carried[slot], {}
        for name, variable in self.layout.variables.items():
            values = variable.encode(self.fields[name][slot].copy())
            if variable.hides and name in rest.variables:
                values = np.where(np.isnan(self.fields[name][slot]), rest.variables[name].values, values)
            fields[name] = xr.Variable(variable.dims, values, variable.attrs)
        return rest.assign(fields)

    def _member(self, cycle: int | None, index: int) -> Member:
        return Member(index, self._seed, cycle, self.folder, self.peers.comm)

    def _who(self, index: int) -> str:
        return _who(index) + f" (rank {self.peers.rank} of its {self.peers.size})" * (self.peers.size > 1)

    def _name(self, method: str) -> str:
        return f"{type(self.model).__name__}.{method}"

    def _initial(self, index: int) -> xr.Dataset:
        try:
            state = without_exits(partial(self.model.initial, self._member(None, index)))
        except Exception as error:
            error.add_note(f"raised by {type(self.model).__name__} for {self._who(index)}")
            raise
        if not isinstance(state, xr.Dataset):
            raise InputError(
                f"{self._name('initial')} returned {type(state).__name__}, not an xarray Dataset"
            )
        return state

    def _take(self, state: xr.Dataset, slot: int, method: str, when: str) -> None:
        """Copy a returned state's fields into place."""

        def fault(what: str) -> InputError:
            return InputError(
                f"{self._name(method)} returned {what}, for {self._who(self.indices[slot])}{when}"
            )

        if not isinstance(state, xr.Dataset):
            raise fault(f"{type(state).__name__}, not an xarray Dataset")
        if ((own := piece_of(state)) or (method == "initial" and self.piece)) and not same_piece(
            own, self._marked
        ):
            raise fault("another piece than the first member began with")
        take_fields(state, self.layout, self.fields, slot, method == "initial", fault)
        for variable in self._hiding:
            self.cover(variable, slot)
        check_axes(state, self.layout, fault)
        if moved := moved_position(state, self.carried.grid, self._positions):
            self._positions = []  # so that it is said once
            warn(
                f"{fault(f'other values of {moved!r} than the first member began with')}; observations "
                "and localisation still use those, since a simulation's grid cannot move"
            )

    def _find_fault(self, slots: range, method: str, when: str) -> InputError | None:
        """Of the first member that has one, so that the message does not depend on the batches."""
        faults = [
            fault
            for name, variable in self.layout.variables.items()
            if (
                fault := variable.find_fault(
                    self.fields[name][slots.start : slots.stop], self.dry(variable, slots.start)
                )
            )
        ]
        if not faults:
            self.note_peaks(slice(slots.start, slots.stop))
            return None
        slot, what = min(faults, key=lambda fault: fault[0])
        return _NotFinite(
            f"{self._name(method)} returned {what}, for {self._who(self.indices[slots[slot]])}{when}"
        )


class _NotFinite(InputError):
    pass


def _reason(error: BaseException) -> str:
    kind = "" if isinstance(error, InputError | Overdue) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())


def mirror_folder(source: Path, target: Path) -> None:
    """Make `target` a copy of `source`, or absent if that is."""
    if target.exists():
        shutil.rmtree(target)
    if source.exists():
        shutil.copytree(source, target, symlinks=True)
