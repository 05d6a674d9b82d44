"""Variables that others name to say where they lie: map projections, cell bounds and measures, and the terms
of parametric vertical coordinates (CF sections 5.6, 7.1, 7.2 and 4.3.3)."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from itertools import pairwise

import xarray as xr

from assim.state.meanings import named_by

REFERENCES = ("grid_mapping", "bounds", "formula_terms", "cell_measures")
FIXED = "fixed_grid"  # in the encoding of a variable that is there only because another names it
RIDES = "rides_along"  # in that of one that differs by member, but is not assimilated into
_MOVING_TERMS = ("ps:", "eta:")  # the only ones in CF's appendix D that depend on time


def _words(variable: xr.Variable, key: str) -> list[str]:
    return " ".join(named_by(variable, key)).replace(":", ": ").split()


def references(variable: xr.Variable, key: str) -> list[str]:
    """Before a colon stands a term, except in "crs: x y", where it is the grid mapping."""
    words = _words(variable, key)
    return [word.removesuffix(":") for word in words if key == "grid_mapping" or not word.endswith(":")]


def named_in(variables: Iterable[xr.Variable]) -> set[str]:
    return {name for found in variables for key in REFERENCES for name in references(found, key)}


def cell_variables(state: xr.Dataset) -> set[Hashable]:
    """Those that are neither coordinates nor state."""
    bounds = {" ".join(named_by(found, "bounds")) for found in state.variables.values()}
    return {name for name, found in state.variables.items() if name in bounds or FIXED in found.encoding}


def drop_unless_named(
    state: xr.Dataset, names: Collection[Hashable], fixed: Collection[Hashable], needed: set[str]
) -> xr.Dataset:
    """The `fixed` among these names stay, as `cell_variables`, if they are named or `needed`."""
    kept = (named_in(state.variables.values()) | needed) & {*fixed}
    state = state.drop_vars([name for name in names if name not in kept]).copy()
    for name in kept:
        state.variables[name].encoding = state.variables[name].encoding | {FIXED: True}
    return state


def named_grid(
    state: xr.Dataset, names: Collection[str], coords: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """What else these variables and coordinates name, directly or not, if it holds at all times."""
    found: dict[str, xr.Variable] = {}
    naming = [*(state.variables[name] for name in names), *coords.values()]
    for variable in naming:
        terms = _words(variable, "formula_terms")
        moving = [name for term, name in pairwise(terms) if term in _MOVING_TERMS]
        for name in sorted(named_in([variable]) & {*state.variables} - {*names, *coords, *found}):
            if name not in moving or FIXED in state.variables[name].encoding:
                found[name] = state.variables[name].compute()
                naming.append(found[name])
    return found
