"""Hold the Dataset that a simulation returns to the layout of its first member, and take its values."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.layout import Fields, Layout

Fault = Callable[[str], InputError]  # from what was returned to the whole message


def take_fields(
    state: xr.Dataset, layout: Layout, fields: Fields, slot: int, is_initial: bool, fault: Fault
) -> None:
    for name, variable in layout.held.items():
        if name not in state.variables and name in layout.inputs and not is_initial:
            continue  # so it has not changed
        if name not in state.variables:
            raise fault(f"no variable {name!r}")
        found, expected = state.variables[name], dict(zip(variable.dims, variable.shape, strict=True))
        if dict(found.sizes) != expected:
            raise fault(f"{name!r} with shape {dict(found.sizes)}, not {expected}")
        if found.dtype.kind not in ("fiu" if name in layout.variables else "fiub"):
            raise fault(f"{name!r} as {found.dtype}, not {variable.dtype}")
        with np.errstate(over="ignore"):  # an overflow is reported with its place, as infinity
            ordered = found if found.dims == variable.dims else found.transpose(*variable.dims)
            fields[name][slot] = variable.decode(ordered.values)


def check_axes(state: xr.Dataset, layout: Layout, fault: Fault) -> None:
    for name, axis in layout.coords.items():
        if axis.dims == (name,) and name in state.variables and not axis.equals(state.variables[name]):
            raise fault(f"other values of coordinate {name!r} than the first member began with")


def moved_position(state: xr.Dataset, grid: xr.Dataset, names: list[str]) -> str | None:
    """The first of these coordinates that is not where the `grid` has it."""
    for name in names:
        found, first = state.variables.get(name), grid.variables.get(name)
        if found is None or first is None or dict(found.sizes) != dict(first.sizes):
            continue
        now = found.transpose(*first.dims).values
        # A model may round its positions to single precision.
        if not np.array_equal(now, first.values) and (abs(now - first.values) > 1e-6 * abs(now)).any():
            return name
    return None
