"""What several families' conventions share."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

import assim

GRAVITY = 9.80665
SEA_LEVEL, POTENTIAL = "sea_surface_height_above_geoid", "sea_water_potential_temperature"
PRACTICAL, CURRENT = "sea_water_practical_salinity", "sea_water_velocity"
CONSERVATIVE, ABSOLUTE = "sea_water_conservative_temperature", "sea_water_absolute_salinity"
TEOS10 = {POTENTIAL: (CONSERVATIVE, "degC"), PRACTICAL: (ABSOLUTE, "g kg-1")}


def text_times(variable: xr.Variable) -> xr.Variable:
    """From text such as 2005-08-28_12:00:00, whose characters may have a dimension of their own."""
    values, dims = variable.values, variable.dims
    if values.dtype == "S1" and values.ndim:
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    texts = [
        (own.decode() if isinstance(own, bytes) else str(own)).strip("\0 ").replace("_", "T")
        for own in values.flat
    ]
    return xr.Variable(dims, np.array(texts, object).reshape(values.shape))


def held(model: assim.Description, *names: str) -> str:
    """The first of these that the members hold. A grid file may have a state of its own."""
    return next((name for name in names if name in model.fields), "")


def provide_all(
    model: assim.Description, quantities: Mapping[str, tuple[str, ...]], near_surface: bool = False
) -> list[str]:
    """Each standard name has its units, and the names under which it may be. Gives those that are there."""
    found = []
    for standard, (units, *names) in quantities.items():
        if not (name := held(model, *names)):
            continue
        # A label of TEOS-10 is never a leftover, as the older ones may be.
        if standard in TEOS10 and model.array(name).attrs.get("standard_name") == TEOS10[standard][0]:
            standard, units = TEOS10[standard]
        model.provide(standard, name, units, near_surface)
        found.append(name)
    return found


def evolving(model: assim.Description, *dims: str) -> list[str]:
    """The variables on these dimensions that are no part of the grid."""
    return [name for name in model.matching(dims=dims) if name not in model.fixed]


def require_size(model: assim.Description, grid: tuple[int, ...], names: list[str]) -> None:
    """A grid that is a point too large or too small would else pass for a staggered one."""
    for name in names:
        if len(own := tuple(model.sizes(name).values())[-2:]) == 2 and own != grid[-2:]:
            raise assim.InputError(
                f"the grid, of {grid[-2]} × {grid[-1]} cells, does not fit the members' {name!r}, of "
                f"{own[0]} × {own[1]}"
            )


def between_levels(formula: assim.Formula, dim: str, to: str, size: int) -> assim.Formula:
    """From layers to the interfaces around them, or from interfaces to the layers between them."""
    if size == (count := formula.sizes.get(dim, 1)) or count == 1:
        return formula.averaged(dim, to, np.arange(size)[:, None])
    places = np.arange(size) + (count - size) / 2
    lower = np.floor(places).clip(0, count - 2).astype(np.intp)
    share = places - lower  # beyond 0 or 1 at the outer interfaces
    return formula.averaged(dim, to, np.stack([lower, lower + 1], 1), np.stack([1 - share, share], 1))


def shifted(formula: assim.Formula, dim: str, step: int) -> assim.Formula:
    """The mean of each point and the next one, or the one before, on the same dimension."""
    points = np.arange(formula.sizes.get(dim, 1))
    return formula.averaged(dim, dim, np.stack([points, points + step], axis=1).clip(0, len(points) - 1))


def numbered(model: assim.Description, dim: str) -> xr.Variable:
    """The levels' numbers, from 1."""
    return xr.Variable(dim, np.arange(1.0, model.state.sizes[dim] + 1))


def corners(model: assim.Description, name: str) -> np.ndarray:
    """A table of neighbours that counts from 1, as (rows, corners) from 0, with −1 for none."""
    table = np.nan_to_num(model.array(name).squeeze().values).astype(np.intp) - 1
    return np.maximum(table.T if table.shape[0] < table.shape[1] else table, -1)


def add_layers(model: assim.Description, dim: str, thickness: assim.Formula) -> assim.Formula:
    """Depths from the sea's layers, which start at its surface. Gives their total."""
    floor = thickness.running_sum(dim, 1.0).at(dim, -1)
    model.add_levels(dim, "depth", None)
    model.add_levels(dim, "depth", thickness.running_sum(dim, 0.5), [0.0, floor])
    return floor
