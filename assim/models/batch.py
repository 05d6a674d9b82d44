"""Some members of a simulation, held in one place. All calls of a user's model are made and checked here."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.models.simulation import TRUTH, Member, Simulation, advances_in_batches
from assim.state.layout import Fields, Layout, assimilated_names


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


class Batch:
    def __init__(self, model: Simulation, indices: range, seed: int, folder: Path) -> None:
        self.model, self.indices, self._seed, self._folder = model, indices, seed, folder
        self.fields: Fields = {}  # the layout's variables, and any arrays that a method keeps by member
        self.carried: list[xr.Dataset] = []  # for each member, the Dataset without its fields
        self._first: xr.Dataset | None = None
        self._batched = advances_in_batches(model)

    def find_layout(self) -> Layout:
        """The layout of the first member's initial state, which `start` then takes up."""
        self._first = self._initial(self.indices[0])
        return Layout(self._first, assimilated_names(self._first))

    def start(self, layout: Layout) -> None:
        self.layout, self.fields = layout, layout.allocate(len(self.indices))
        for slot, index in enumerate(self.indices):
            state, self._first = self._initial(index) if self._first is None else self._first, None
            self.carried.append(self._take(state, slot, "initial", ""))
        self._check_values("initial", "")

    def advance(self, leg: Leg) -> None:
        when = f" in {leg.description}"
        members = [
            Member(index, self._seed, leg.cycle + (leg.part << 40), self._folder) for index in self.indices
        ]
        if not self._batched:
            for slot, member in enumerate(members):
                arguments = self.state_of(slot), leg.start, leg.end, member
                state = self._call(self.model.advance, arguments, _who(member.index) + when)
                self.carried[slot] = self._take(state, slot, "advance", when)
        elif members:
            fields = {name: self.fields[name] for name in self.layout.variables}
            who = (
                f"members {self.indices[0]} to {self.indices[-1]}"
                if len(members) > 1
                else _who(self.indices[0])
            )
            returned = self._call(self.model.advance_batch, (fields, leg.start, leg.end, members), who + when)
            if returned is not None or any(
                fields.get(name) is not self.fields[name] for name in self.layout.variables
            ):
                raise InputError(
                    f"{self._name('advance_batch')} must change its arrays in place and return None"
                )
        self._check_values("advance_batch" if self._batched else "advance", when)

    def state_of(self, slot: int) -> xr.Dataset:
        """With copies of the fields, which a model is free to keep."""
        return self.carried[slot].assign(
            {
                name: xr.Variable(variable.dims, self.fields[name][slot].copy(), variable.attrs)
                for name, variable in self.layout.variables.items()
            }
        )

    def _name(self, method: str) -> str:
        return f"{type(self.model).__name__}.{method}"

    def _call(self, method: Callable[..., Any], arguments: tuple[Any, ...], who: str) -> Any:
        try:
            return method(*arguments)
        except Exception as error:
            error.add_note(f"raised by {type(self.model).__name__} for {who}")
            raise

    def _initial(self, index: int) -> xr.Dataset:
        state = self._call(self.model.initial, (Member(index, self._seed, None, self._folder),), _who(index))
        if not isinstance(state, xr.Dataset):
            raise InputError(
                f"{self._name('initial')} returned {type(state).__name__}, not an xarray Dataset"
            )
        return state

    def _take(self, state: xr.Dataset, slot: int, method: str, when: str) -> xr.Dataset:
        """Copy a returned state's fields into place, and give back the rest of it."""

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
                self.fields[name][slot] = (
                    found if found.dims == variable.dims else found.transpose(*variable.dims)
                ).values
        for name, coordinate in self.layout.coords.items():
            if (
                coordinate.dims == (name,)
                and name in state.variables
                and not coordinate.equals(state.variables[name])
            ):
                raise fault(f"other values of coordinate {name!r} than the first member began with")
        rest = state.drop_vars(self.layout.variables)
        if lost := {name: found for name, found in self.layout.coords.items() if name not in rest.variables}:
            rest = rest.assign_coords(lost)
        return rest

    def _check_values(self, method: str, when: str) -> None:
        for name, variable in self.layout.variables.items():
            if fault := variable.find_fault(self.fields[name]):
                raise InputError(
                    f"{self._name(method)} returned {fault[1]}, for {_who(self.indices[fault[0]])}{when}"
                )
