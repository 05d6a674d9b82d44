"""The form of a result: groups of arrays that grow along their first dimension."""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from assim.errors import InputError
from assim.state.layout import Layout

FORMAT = 1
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
_MOST_ROWS = {"time": 1024, "observation": 16384, "member_time": 1024, "failure": 64}
# These describe a source file's packing, or point at variables that a result does not hold.
_STALE_ATTRS = {"_FillValue", "missing_value", "scale_factor", "add_offset", "actual_range", "valid_range"}
_STALE_ATTRS |= {"valid_min", "valid_max", "coordinates", "bounds", "grid_mapping", "cell_measures"}
_STALE_ATTRS |= {"ancillary_variables", "formula_terms", "cell_methods"}


class Placed(NamedTuple):
    """Rows for earlier times, as a smoother has. Rows over time that nothing has filled yet are NaN."""

    first: int
    values: np.ndarray


Rows = dict[tuple[str, str], Any]  # by (group, name), each array's next rows, or `Placed` ones


def portable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes that Zarr and NetCDF both keep alike: text, numbers and lists of numbers."""

    def portable(value: Any) -> Any:
        plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        parts = plain if isinstance(plain, list | tuple) and len(plain) > 1 else [plain]
        if isinstance(plain, str) or all(
            type(part) in (int, float) and math.isfinite(part) for part in parts
        ):
            return list(plain) if isinstance(plain, tuple) else plain
        return json.dumps(plain, default=str)

    return {str(key): portable(value) for key, value in attrs.items() if key not in _STALE_ATTRS}


def column(dim: str, dtype: DTypeLike = np.float64, **attrs: Any) -> xr.Variable:
    return xr.Variable(dim, np.empty(0, dtype), attrs)


def spread_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    spread = {**attrs, "long_name": f"spread of the {attrs['long_name']}"}
    if "standard_name" in attrs:
        spread["standard_name"] = f"{attrs['standard_name']} standard_error"
    return spread


def check_names(names: Iterable[str], variables: Iterable[str]) -> None:
    taken = _RESERVED | {f"{name}_{ending}" for name in variables for ending in ("spread", "quantile")}
    for name in names:
        if name in taken or "/" in name:
            raise InputError(
                f"the output cannot hold a variable or dimension named {name!r}; rename it in the model"
            )


def field_group(
    layout: Layout, role: str, spread: Callable[[Mapping[str, Any]], dict] | None = None, members: int = 0
) -> xr.Dataset:
    """The state's variables over time, each with its spread if `spread` gives the attributes for one."""
    all_dims = [dim for found in layout.variables.values() for dim in found.dims]
    check_names([*layout.variables, *layout.coords, *all_dims], layout.variables)
    leading = {"member_time": 0, "member": members} if members else {"time": 0}
    arrays = {}
    for name, variable in layout.variables.items():
        attrs = portable_attrs(variable.attrs)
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
        name: xr.Variable(found.dims, found.values, portable_attrs(found.attrs))
        for name, found in layout.coords.items()
    }
    if members:
        coords["member"] = xr.Variable(
            "member", np.arange(members), {"standard_name": "realization", "units": "1"}
        )
    return xr.Dataset(arrays, coords)


def growing(group: xr.Dataset) -> dict[str, xr.Variable]:
    return {
        str(name): found
        for name, found in group.variables.items()
        if found.dims[:1] and found.dims[0] in GROWING_DIMS
    }


def chunk_shape(variable: xr.Variable, cycles: int) -> tuple[int, ...]:
    """About 2 MB: one time of a large field, cut along its longest sides, or many times of a small one."""
    dim, shape = str(variable.dims[0]), list(variable.shape[1:])
    room = _CHUNK_BYTES // variable.dtype.itemsize
    while math.prod(shape) > room:
        # Members and levels are cut first: a map is what people read.
        axis = next((axis for axis, size in enumerate(shape[:-2]) if size > 1), int(np.argmax(shape)))
        shape[axis] = -(-shape[axis] // 2)
    rows = room // 8 // math.prod(shape)  # a part-filled chunk is rewritten as it grows, so keep those small
    most = _MOST_ROWS[dim] if dim in ("observation", "failure") else min(_MOST_ROWS[dim], cycles)
    return (max(1, min(rows, most)), *shape)
