"""Some members of a simulation, held in one place. All calls of a user's model are made and checked here."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.models.failures import STOP, Failure, OnFailure, Overdue, within
from assim.models.simulation import TRUTH, Member, Simulation, advances_in_batches, workdir_name
from assim.state.layout import Fields, Layout, assimilated_names

# `advance_batch` gets this much at a time, so that it is checked while in the cache and cheap to undo.
_GROUP_BYTES = 1 << 22


@dataclass(frozen=True)
class Leg:
    """One cycle's forecast."""

    cycle: int
    start: Any
    end: Any
    description: str
    part: int = 0  # counts the stretches of a forecast that stops for observations on the way


def _who(index: int) -> str:
    return "the truth" if index == TRUTH else f"member {index}"


@dataclass(frozen=True)
class _Members(Sequence[Member]):
    """Made when asked for: a model with thousands of tiny members may never look at them."""

    indices: range
    arguments: tuple[int, int, Path]
    made: dict[int, Member]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, slot: Any) -> Any:
        if isinstance(slot, slice):
            return [self[own] for own in range(len(self))[slot]]
        index = self.indices[slot]
        if index not in self.made:  # a second one would start the stream again
            self.made[index] = Member(index, *self.arguments)
        return self.made[index]


class Batch:
    def __init__(
        self, model: Simulation, indices: range, seed: int, folder: Path, on_failure: OnFailure = STOP
    ) -> None:
        self.model, self.indices, self._seed, self.folder = model, indices, seed, folder
        self.fields: Fields = {}  # the layout's variables, and any arrays that a method keeps by member
        # For each member, the Dataset without its fields. Empty if the model never sees one again.
        self.carried: list[xr.Dataset] = []
        self._first: xr.Dataset | None = None
        self.batched, self._policy = advances_in_batches(model), on_failure

    def find_layout(self) -> Layout:
        """The layout of the first member's initial state, which `start` then takes up."""
        self._first = self._initial(self.indices[0])
        return Layout(self._first, assimilated_names(self._first))

    def start(self, layout: Layout) -> None:
        self.layout, self.fields, self.carried = layout, layout.allocate(len(self.indices)), []
        member_bytes = sum(found.size * found.dtype.itemsize for found in layout.variables.values())
        together = self.batched and self._policy.timeout is None
        self._group = max(1, _GROUP_BYTES // member_bytes) if together else 1
        for slot, index in enumerate(self.indices):
            state, self._first = self._initial(index) if self._first is None else self._first, None
            self._take(state, slot, "initial", "")
            if not self.batched:
                self.carried.append(self._rest_of(state))
        if fault := self._find_fault(range(len(self.indices)), "initial", ""):
            raise fault

    def workdir(self, index: int) -> Path:
        """Not made unless the model asks for it."""
        return self.folder / workdir_name(index)

    def advance(self, leg: Leg) -> list[Failure]:
        """The failures that the policy lets pass. After a final one, the member's fields are garbage."""
        failures: list[Failure] = []
        for first in range(0, len(self.indices), self._group):
            slots = range(first, min(first + self._group, len(self.indices)))
            failures += self._advance_one(first, leg) if len(slots) == 1 else self._advance_group(slots, leg)
            for slot in slots if self._policy.tolerant and self.folder.exists() else ():
                shutil.rmtree(self.workdir(self.indices[slot]).with_suffix(".before"), ignore_errors=True)
        return failures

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
            if self.workdir(index).exists():  # keep the logs
                mirror_folder(self.workdir(index), self.workdir(index).with_suffix(".failed"))
            if final or undo is None:
                break
            undo()
        return failures

    def remember(self) -> Callable[[], None]:
        """Gives the function that puts back every member's present state, carried Dataset and files."""
        return self._remember(range(len(self.indices)), files=True, ending=".kept")

    def _remember(self, slots: range, files: bool, ending: str = ".before") -> Callable[[], None]:
        """Gives the function that puts these members back as they are now."""
        cut = slice(slots.start, slots.stop)
        fields = {name: self.fields[name][cut].copy() for name in self.layout.variables}
        carried = [rest.copy(deep=True) for rest in self.carried[cut]]
        folders = (
            [self.workdir(index) for index in self.indices[cut]] if files and self.folder.exists() else []
        )
        for folder in folders:
            mirror_folder(folder, folder.with_suffix(ending))

        def undo() -> None:
            for name, values in fields.items():
                self.fields[name][cut] = values
            self.carried[cut] = [rest.copy(deep=True) for rest in carried]
            for folder in map(self.workdir, self.indices[cut] if files and self.folder.exists() else ()):
                mirror_folder(folder.with_suffix(ending), folder)

        return undo

    def _attempt(self, slots: range, leg: Leg) -> Exception | None:
        """Returns a member's failure. A breach of the contract is raised: no retry can mend it."""
        cut, when, timeout = slice(slots.start, slots.stop), f" in {leg.description}", self._policy.timeout
        indices = self.indices[cut]
        members = _Members(indices, (self._seed, leg.cycle + (leg.part << 40), self.folder), {})
        method: Callable[..., Any] = self.model.advance_batch if self.batched else self.model.advance
        if self.batched:
            own = {name: self.fields[name][cut] for name in self.layout.variables}
            given = {name: values.copy() for name, values in own.items()} if timeout else own
            arguments: tuple[Any, ...] = dict(given), leg.start, leg.end, members
        else:
            arguments = self.state_of(slots[0]), leg.start, leg.end, members[0]
        try:
            returned = within(timeout, method, *arguments) if timeout else method(*arguments)
        except Exception as error:
            who = f"members {indices[0]} to {indices[-1]}" if len(indices) > 1 else _who(indices[0])
            if isinstance(error, Overdue):
                return Overdue(f"{type(self.model).__name__} gave {error}, for {who}{when}")
            error.add_note(f"raised by {type(self.model).__name__} for {who}{when}")
            return error
        if not self.batched:
            self._take(returned, slots[0], "advance", when)
            self.carried[slots[0]] = self._rest_of(returned)
            return self._find_fault(slots, "advance", when)
        if returned is not None or any(arguments[0].get(name) is not given[name] for name in given):
            raise InputError(f"{self._name('advance_batch')} must change its arrays in place and return None")
        for name in own if timeout else ():
            own[name][...] = given[name]
        return self._find_fault(slots, "advance_batch", when)

    def state_of(self, slot: int) -> xr.Dataset:
        """With copies of the fields, which a model is free to keep."""
        rest = self.carried[slot] if self.carried else xr.Dataset(coords=self.layout.coords)
        return rest.assign(
            {
                name: xr.Variable(
                    variable.dims, variable.encode(self.fields[name][slot].copy()), variable.attrs
                )
                for name, variable in self.layout.variables.items()
            }
        )

    def _name(self, method: str) -> str:
        return f"{type(self.model).__name__}.{method}"

    def _initial(self, index: int) -> xr.Dataset:
        try:
            state = self.model.initial(Member(index, self._seed, None, self.folder))
        except Exception as error:
            error.add_note(f"raised by {type(self.model).__name__} for {_who(index)}")
            raise
        if not isinstance(state, xr.Dataset):
            raise InputError(
                f"{self._name('initial')} returned {type(state).__name__}, not an xarray Dataset"
            )
        return state

    def _take(self, state: xr.Dataset, slot: int, method: str, when: str) -> None:
        """Copy a returned state's fields into place."""

        def fault(what: str) -> InputError:
            return InputError(f"{self._name(method)} returned {what}, for {_who(self.indices[slot])}{when}")

        if not isinstance(state, xr.Dataset):
            raise fault(f"{type(state).__name__}, not an xarray Dataset")
        for name, variable in self.layout.variables.items():
            if name not in state.variables:
                raise fault(f"no variable {name!r}")
            found, expected = state.variables[name], dict(zip(variable.dims, variable.shape, strict=True))
            if dict(found.sizes) != expected:
                raise fault(f"{name!r} with shape {dict(found.sizes)}, not {expected}")
            if found.dtype.kind not in "fiu":
                raise fault(f"{name!r} as {found.dtype}, not {variable.dtype}")
            with np.errstate(over="ignore"):  # an overflow is reported with its place, as infinity
                ordered = found if found.dims == variable.dims else found.transpose(*variable.dims)
                self.fields[name][slot] = variable.decode(ordered.values)
        for name, coordinate in self.layout.coords.items():
            if (
                coordinate.dims == (name,)
                and name in state.variables
                and not coordinate.equals(state.variables[name])
            ):
                raise fault(f"other values of coordinate {name!r} than the first member began with")

    def _rest_of(self, state: xr.Dataset) -> xr.Dataset:
        rest = state.drop_vars(self.layout.variables)
        if lost := {name: found for name, found in self.layout.coords.items() if name not in rest.variables}:
            rest = rest.assign_coords(lost)
        return rest

    def _find_fault(self, slots: range, method: str, when: str) -> InputError | None:
        """Of the first member that has one, so that the message does not depend on the batches."""
        faults = [
            fault
            for name, variable in self.layout.variables.items()
            if (fault := variable.find_fault(self.fields[name][slots.start : slots.stop]))
        ]
        if not faults:
            return None
        slot, what = min(faults, key=lambda fault: fault[0])
        return _NotFinite(
            f"{self._name(method)} returned {what}, for {_who(self.indices[slots[slot]])}{when}"
        )


class _NotFinite(InputError):
    pass


def _reason(error: Exception) -> str:
    kind = "" if isinstance(error, InputError | Overdue) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())


def mirror_folder(source: Path, target: Path) -> None:
    """Make `target` a copy of `source`, or absent if that is."""
    if target.exists():
        shutil.rmtree(target)
    if source.exists():
        shutil.copytree(source, target, symlinks=True)
