"""Join a grid file's variables to a member's."""

from collections.abc import Mapping

import xarray as xr

from assim.state.records import record_dims
from assim.state.references import FIXED

OF_GRID = "_of_grid"  # ends the name of a dimension that has another size in the state


def with_grid(state: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """The state with what only the grid has. Dimensions that disagree are told apart."""
    first = {
        dim: 0 for dim in record_dims(grid) if grid.sizes[dim] == 1 or state.sizes.get(dim) != grid.sizes[dim]
    }
    shapes = {
        found.dims[-count:]: found.shape[-count:] for found in state.variables.values() for count in (1, 2, 3)
    }
    added = {}
    for name, found in grid.variables.items():
        # Of fields that share a dimension's name, only levels mean what that name says.
        is_misnamed = name in grid.dims and found.dims != (name,) and "formula_terms" not in found.attrs
        if name in state.variables or name in first or is_misnamed:
            continue
        found = found.isel(first, missing_dims="ignore") if len({*found.dims}) == found.ndim else found
        dims = tuple(
            dim if state.sizes.get(dim, size) == size else f"{dim}{OF_GRID}"
            for dim, size in zip(found.dims, found.shape, strict=True)
        )
        alike = [own for own, shape in shapes.items() if shape == found.shape]
        if found.dims == (name,) and dims != found.dims:
            continue
        if dims == found.dims != (name,) and not {*dims} <= {*state.dims} and len(alike) == 1:
            dims = alike[0]
        added[name] = xr.Variable(dims, found._data, found.attrs, found.encoding | {FIXED: True})
    attrs: Mapping = grid.attrs | state.attrs
    return xr.Dataset(dict(state.data_vars.variables) | added, state.coords, attrs)
