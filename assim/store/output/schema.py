"""The form of a result: groups of arrays that grow along their first dimension."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from assim.errors import InputError
from assim.state.layout import Layout
from assim.state.meanings import named_by
from assim.state.packing import RANGE_KEYS, find_packing, is_packed
from assim.state.references import REFERENCES, references
from assim.state.variable import Variable
from assim.store.output.chunks import Chunks

FORMAT = 2
ROOT = "/"
GROWING_DIMS = ("time", "observation", "member_time", "failure")
_RESERVED = {
    *GROWING_DIMS,
    "member",
    "forecast",
    "smoothed",
    "truth",
    "members",
    "observations",
    "diagnostics",
    "failures",
}
_CHUNK_BYTES = 1 << 21
_SHARD_BYTES = 1 << 26
_LEAST_MEMBER_BYTES = 1 << 16
_MOST_ROWS = {"time": 1024, "observation": 16384, "member_time": 1024, "failure": 64}
# These describe a source file's packing, or point at variables that a result may not hold.
_STALE_ATTRS = {"_FillValue", "missing_value", "scale_factor", "add_offset", "actual_range", "valid_range"}
_STALE_ATTRS |= {"valid_min", "valid_max", "coordinates", "bounds", "grid_mapping", "cell_measures"}
_STALE_ATTRS |= {"ancillary_variables", "formula_terms", "cell_methods"}


class Placed(NamedTuple):
    """Rows for earlier times, as a smoother has. Rows over time that nothing has filled yet are NaN."""

    first: int
    values: "np.ndarray | Deferred"


class Destination(NamedTuple):
    files: Chunks  # which hold one row each
    first: int  # row
    replace: bool
    durable: bool


class Deferred(ABC):
    """Rows that are still on the workers. They are good until the next cycle begins."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def gather(self) -> np.ndarray: ...

    @classmethod
    @abstractmethod
    def write_all(cls, orders: Sequence[tuple[Self, Destination]]) -> None:
        """Have the workers write the rows of one or more arrays."""


Rows = dict[tuple[str, str], Any]  # by (group, name), each array's next rows, `Placed` or `Deferred`


def portable_value(value: Any) -> Any:
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    parts = plain if isinstance(plain, list | tuple) and len(plain) > 1 else [plain]
    if isinstance(plain, str) or all(type(part) in (int, float) and math.isfinite(part) for part in parts):
        return list(plain) if isinstance(plain, tuple) else plain
    return json.dumps(plain, default=str)


def portable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes that Zarr and NetCDF both keep alike: text, numbers and lists of numbers."""
    return {str(key): portable_value(value) for key, value in attrs.items() if key not in _STALE_ATTRS}


def column(dim: str, dtype: DTypeLike = np.float64, **attrs: Any) -> xr.Variable:
    return xr.Variable(dim, np.empty(0, dtype), attrs)


def quantile_axis(quantiles: Sequence[float]) -> xr.Variable:
    return xr.Variable("quantile", np.array(quantiles), {"long_name": "probability", "units": "1"})


def spread_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    spread = {**attrs, "long_name": f"spread of the {attrs['long_name']}"}
    if "standard_name" in attrs:
        spread["standard_name"] = f"{attrs['standard_name']} standard_error"
    return spread


def _taken(variables: Iterable[str]) -> set[str]:
    return _RESERVED | {f"{name}_{ending}" for name in variables for ending in ("spread", "quantile")}


def check_names(names: Iterable[str], variables: Iterable[str]) -> None:
    taken = _taken(variables)
    for name in names:
        if name in taken or "/" in name:
            raise InputError(
                f"the output cannot hold a variable or dimension named {name!r}; rename it in the model"
            )


def _references(variable: Variable | xr.Variable, held: set[str]) -> dict[str, str]:
    """Its attributes that name other variables, if the group holds all of those."""
    own = xr.Variable((), 0, variable.attrs, variable.encoding)
    return {
        key: " ".join(named_by(own, key))
        for key in REFERENCES
        if (names := references(own, key)) and held.issuperset(names)
    }


def _unpacked(name: str, variable: xr.Variable) -> np.ndarray:
    """Since the attributes that tell of fills and packing are not kept."""
    if variable.dtype.kind != "f" and not is_packed(variable):
        return variable.values
    attrs = {key: value for key, value in variable.attrs.items() if key not in RANGE_KEYS}
    packing = find_packing(name, variable.values, attrs)
    return variable.values if packing is None else packing.decode(variable.values)


def field_group(
    layout: Layout, role: str, spread: Callable[[Mapping[str, Any]], dict] | None = None, members: int = 0
) -> xr.Dataset:
    """The state's variables over time, each with its spread if `spread` gives the attributes for one."""
    all_dims = [dim for found in layout.variables.values() for dim in found.dims]
    check_names([*layout.variables, *layout.coords, *all_dims], layout.variables)
    leading = {"member_time": 0, "member": members} if members else {"time": 0}
    # One that cannot have its name is left out, as is then the attribute that names it.
    taken = _taken(layout.variables) | {"quantile"}
    grid = layout.coords | {
        name: found for name, found in layout.named_grid.items() if taken.isdisjoint([name, *found.dims])
    }
    arrays, held = {}, {*layout.variables, *grid}
    for name, variable in layout.variables.items():
        attrs = portable_attrs(variable.attrs) | _references(variable, held)
        attrs["long_name"] = f"{role} of {attrs.get('long_name', name)}"
        dims, empty = (
            (*leading, *variable.dims),
            np.empty((*leading.values(), *variable.shape), variable.dtype),
        )
        arrays[name] = xr.Variable(dims, empty, attrs)
        if spread:
            arrays[name].attrs["ancillary_variables"] = f"{name}_spread"
            arrays[f"{name}_spread"] = xr.Variable(dims, empty, spread(attrs))
    coords = {
        name: xr.Variable(
            found.dims, _unpacked(name, found), portable_attrs(found.attrs) | _references(found, held)
        )
        for name, found in grid.items()
    }
    for name, found in coords.items():
        if "grid_mapping_name" in found.attrs:
            found.attrs.setdefault("long_name", "map projection")  # which CF wants of a coordinate
            if not found.ndim and found.dtype.kind == "S":  # as GDAL writes it; text would gain a dimension
                coords[name] = xr.Variable((), np.int32(0), found.attrs)
    if members:
        coords["member"] = xr.Variable(
            "member", np.arange(members), {"standard_name": "realization", "units": "1"}
        )
    return xr.Dataset(arrays, coords)


def on_the_grid(variable: xr.Variable, field: xr.Variable) -> xr.Variable:
    """A further array of a field, such as its quantiles, has the field's projection."""
    shared = {key: field.attrs[key] for key in ("grid_mapping", "cell_measures") if key in field.attrs}
    return xr.Variable(variable.dims, variable.data, variable.attrs | shared)


def growing(group: xr.Dataset) -> dict[str, xr.Variable]:
    return {
        str(name): found
        for name, found in group.variables.items()
        if found.dims[:1] and found.dims[0] in GROWING_DIMS
    }


def as_stored(variable: xr.Variable) -> xr.Variable:
    """With dates as numbers, and text of one width."""
    if variable.dtype.kind not in "mMO":
        return variable
    encoded = xr.conventions.encode_cf_variable(xr.Variable(variable.dims, variable.values, variable.attrs))
    return encoded.astype(str) if encoded.dtype.kind == "O" else encoded


def split_evenly(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Chunks of 2 MB at most, cut along the longest sides."""
    sides = [max(size, 1) for size in shape]
    while math.prod(sides) * itemsize > _CHUNK_BYTES and math.prod(sides) > 1:
        # Members and levels are cut first: a map is what people read.
        axis = next((axis for axis, size in enumerate(sides[:-2]) if size > 1), int(np.argmax(sides)))
        sides[axis] = -(-sides[axis] // 2)
    return tuple(sides)


def chunk_shape(variable: xr.Variable, lengths: Mapping[int, int]) -> tuple[int, ...]:
    """A part of one time of a large field, or many times of a small one. `lengths` fixes some axes."""
    itemsize, lengths = variable.dtype.itemsize, dict(lengths)
    if variable.dims[:1] and (dim := str(variable.dims[0])) in GROWING_DIMS:
        # A part-filled chunk is rewritten as it grows, so keep those small.
        room = _CHUNK_BYTES // (2 if dim == "observation" else 8)
        rows = room // max(1, math.prod(variable.shape[1:]) * itemsize)
        lengths.setdefault(0, max(1, min(rows, _MOST_ROWS[dim])))
    free = tuple(1 if axis in lengths else size for axis, size in enumerate(variable.shape))
    sides = split_evenly(free, itemsize * math.prod(lengths.values()))
    return tuple(lengths.get(axis, side) for axis, side in enumerate(sides))


def shard_shape(variable: xr.Variable, chunk: tuple[int, ...], lengths: Mapping[int, int]) -> tuple[int, ...]:
    """Whole chunks, of 64 MB at most unless `lengths` fixes axes that make it more.

    It has the times of one chunk, so a cycle does not rewrite the last one's files. Levels are joined first,
    so that a shard comes from a small part of the map, which few workers hold.
    """
    counts = {axis: -(-length // chunk[axis]) for axis, length in lengths.items()}
    for axis, (size, side) in enumerate(zip(variable.shape, chunk, strict=True)):
        room = max(1, _SHARD_BYTES // (math.prod([*chunk, *counts.values()]) * variable.dtype.itemsize))
        along = 1 if variable.dims[axis] in GROWING_DIMS else max(1, -(-size // side))
        counts.setdefault(axis, math.ceil(along / math.ceil(along / room)))
    return tuple(counts[axis] * side for axis, side in enumerate(chunk))


def one_member_a_file(variable: xr.Variable) -> bool:
    is_members = variable.dims[:2] == ("member_time", "member")
    return is_members and written_by_workers(variable.shape[2:], variable.dtype.itemsize)


def written_by_workers(shape: tuple[int, ...], itemsize: int) -> bool:
    """Whether one member's variable is worth a chunk of its own."""
    return math.prod(shape) * itemsize >= _LEAST_MEMBER_BYTES
