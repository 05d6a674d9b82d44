"""What a state is made of, worked out once a run from one member."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.kernels.fields import first_fault
from assim.state.coordinates import Coordinate, coordinate_variables, find_coordinates
from assim.state.packing import Packing, find_packing, is_packed

Fields = dict[str, np.ndarray]  # for each variable, a contiguous array (members, *shape) of its own dtype


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict
    coordinates: tuple[Coordinate, ...]  # between them, they place its points along every dimension
    masked: np.ndarray  # bool, of `shape`: NaN in every member at every time
    alternatives: tuple[Coordinate, ...] = ()  # other coordinates by which an observation may be placed
    packing: Packing | None = None  # how a model or file holds it, if not as plain floats with NaN

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Values as a model or file holds them, as floats with NaN under the mask."""
        return stored if self.packing is None else self.packing.decode(stored)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `decode`."""
        return values if self.packing is None else self.packing.encode(values, self.name)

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
    """The floating-point and packed data variables, less coordinates and their cell bounds."""
    bounds = {found.attrs.get("bounds", found.encoding.get("bounds")) for found in state.variables.values()}
    grid = bounds | coordinate_variables(state)
    return [
        str(name)
        for name, found in state.data_vars.items()
        if (found.dtype.kind == "f" or is_packed(found.variable)) and name not in grid
    ]


def _describe(
    name: str, found: xr.Variable, coordinates: tuple[Coordinate, ...], alternatives: tuple[Coordinate, ...]
) -> Variable:
    stored = found.values
    packing = find_packing(name, stored, found.attrs)
    values = stored if packing is None else packing.decode(stored)
    return Variable(
        name=name,
        dims=tuple(map(str, found.dims)),
        shape=found.shape,
        dtype=values.dtype.newbyteorder("="),
        attrs=dict(found.attrs),
        coordinates=coordinates,
        masked=np.array(np.isnan(values), order="C"),
        alternatives=alternatives,
        packing=packing,
    )


class Layout:
    def __init__(self, state: xr.Dataset, names: list[str]) -> None:
        if not names:
            raise InputError("the state has no floating-point variable to assimilate into")
        for name in names:
            if state[name].size == 0:
                raise InputError(f"variable {name!r} is empty: its sizes are {dict(state[name].sizes)}")
            if state[name].dtype.kind == "f" and state[name].dtype.itemsize not in (4, 8):
                raise InputError(f"variable {name!r} is {state[name].dtype}; use float32 or float64")
        coordinates = find_coordinates(state, names)
        self.variables = {name: _describe(name, state.variables[name], *coordinates[name]) for name in names}
        dims = {dim for variable in self.variables.values() for dim in variable.dims}
        self.coords = {
            str(name): found.variable.compute()
            for name, found in state.set_coords(sorted(coordinate_variables(state) - {*names})).coords.items()
            if dims.issuperset(found.dims) and (found.ndim or name != "time")
        }

    def allocate(self, members: int) -> Fields:
        return {
            name: np.empty((members, *found.shape), found.dtype) for name, found in self.variables.items()
        }
