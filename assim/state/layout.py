"""What a state is made of, worked out once a run from one member."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.kernels.fields import first_fault
from assim.state.coordinates import Coordinate, find_coordinates

Fields = dict[str, np.ndarray]  # for each variable, a contiguous array (members, *shape) of its own dtype


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict
    coordinates: tuple[Coordinate, ...]
    masked: np.ndarray  # bool, of `shape`: NaN in every member at every time

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def describe_point(self, flat_index: int) -> str:
        index = dict(zip(self.dims, np.unravel_index(flat_index, self.shape), strict=True))
        where = ", ".join(f"{dim}[{position}]" for dim, position in index.items())
        return f"{self.name!r} at {where}" if where else repr(self.name)

    def find_fault(self, values: np.ndarray) -> tuple[int, str] | None:
        """The first member of `values` that breaks the mask, and how."""
        fault = first_fault(values.reshape(len(values), self.size), self.masked.reshape(-1))
        if fault < 0:
            return None
        member, point = divmod(fault, self.size)
        why = ", which is masked (NaN) in the first member" if self.masked.flat[point] else ""
        return member, f"{values.flat[fault]} in {self.describe_point(point)}{why}"


def assimilated_names(state: xr.Dataset) -> list[str]:
    """The floating-point data variables, less the cell bounds of coordinates."""
    bounds = {found.attrs.get("bounds", found.encoding.get("bounds")) for found in state.variables.values()}
    return [
        str(name) for name, found in state.data_vars.items() if found.dtype.kind == "f" and name not in bounds
    ]


class Layout:
    def __init__(self, state: xr.Dataset, names: list[str]) -> None:
        if not names:
            raise InputError("the state has no floating-point variable to assimilate into")
        for name in names:
            if state[name].size == 0:
                raise InputError(f"variable {name!r} is empty: its sizes are {dict(state[name].sizes)}")
            if state[name].dtype.itemsize not in (4, 8):
                raise InputError(f"variable {name!r} is {state[name].dtype}; use float32 or float64")
        coordinates = find_coordinates(state, names)
        self.variables = {
            name: Variable(
                name=name,
                dims=tuple(map(str, state[name].dims)),
                shape=state[name].shape,
                dtype=state[name].dtype.newbyteorder("="),
                attrs=dict(state[name].attrs),
                coordinates=coordinates[name],
                masked=np.array(np.isnan(state[name].values), order="C"),
            )
            for name in names
        }
        dims = {dim for variable in self.variables.values() for dim in variable.dims}
        self.coords = {
            str(name): found.variable.compute()
            for name, found in state.coords.items()
            if dims.issuperset(found.dims) and (found.ndim or name != "time")
        }

    def allocate(self, members: int) -> Fields:
        return {
            name: np.empty((members, *found.shape), found.dtype) for name, found in self.variables.items()
        }
