"""Describe a state: by its model's conventions first, and then by CF's."""

import re
from collections.abc import Collection, Mapping, Sequence

import xarray as xr

from assim.errors import InputError
from assim.state.conventions.description import Description
from assim.state.conventions.grid_file import OF_GRID, with_grid
from assim.state.conventions.masks import add_found_masks, add_named_masks
from assim.state.conventions.meshes import add_cell_corners, add_ugrid_meshes
from assim.state.conventions.parametric import add_parametric_levels
from assim.state.conventions.plugin import PLAIN, Choice, find_conventions
from assim.state.coordinates import is_angle
from assim.state.formulas import Stored
from assim.state.meanings import other_roles, with_coordinates
from assim.state.references import FIXED
from assim.state.units import METRES, PASCALS

Roles = Mapping[str, str | Sequence[str]]
_HELD = {"depth": "depth", "height": "height", "altitude": "height", "geopotential_height": "height"}
_HELD |= {"air_pressure": "pressure", "cell_thickness": "thickness"}
_HELD_NAMES = _HELD | dict.fromkeys(["p", "pres", "pressure"], "pressure")
_ALONG_GRID = re.compile(r"(?:grid_eastward_|x_)(\w+)|(sea_(?:water|ice))_x_(velocity)")


def describe(
    state: xr.Dataset,
    grid: xr.Dataset | None = None,
    conventions: Choice = None,
    coordinates: Roles | None = None,
    varying: Collection[str] | None = None,
) -> Description:
    """Work out what one member's variables mean, as `analyse` and `run` do. It is for trying a `Conventions`.

    Parameters
    ----------
    state : xarray.Dataset
        One member, which is not changed.
    grid : xarray.Dataset, optional
        Positions, masks and connectivity that it lacks.
    conventions : str or Conventions, optional
        The model's family, such as "nemo"; by default the one that recognises the state.
    coordinates : mapping, optional
        What some variables of either measure, as for `with_coordinates`.
    varying : list of str, optional
        The variables that may differ between members or times; by default the state's data variables.

    Returns
    -------
    Description

    Examples
    --------
    >>> import assim, xarray as xr
    >>> assim.describe(xr.Dataset({"T2": (("south_north", "west_east"), [[290.0, 291.0]])})).family
    'wrf'
    """
    name, family = find_conventions(conventions, [state] if grid is None else [state, grid])
    if varying is None:
        varying = [str(name) for name, found in state.data_vars.items() if FIXED not in found.encoding]
    whole = state if grid is None else with_grid(state, grid)
    model = Description(with_coordinates(whole, **coordinates) if coordinates else whole, varying)
    model.family, _, model.variant = name.partition(":")
    model.title = family.title or model.family * (model.family != PLAIN)
    family.describe(model)
    if grid is not None:
        _check_sizes(model, state, grid)
    add_ugrid_meshes(model)
    add_cell_corners(model)
    add_parametric_levels(model)
    _add_holders(model)
    add_named_masks(model)
    add_found_masks(model)
    _add_standard_names(model)
    if grid is not None:
        _check_grid(model, state, grid)
    return model


def _add_holders(model: Description) -> None:
    """Variables that may hold the levels. Which dimension those lie along depends on who asks."""
    for name, found in model.state.variables.items():
        units, standard = (
            str(found.attrs.get(key, "")).strip().lower() for key in ("units", "standard_name")
        )
        held = _HELD.get(standard) or (None if standard else _HELD_NAMES.get(str(name).lower()))
        if other_roles(model.state).get(str(name)) == "thickness":
            model.holders[str(name)] = "thickness"
        elif (
            held and len(model.sizes(str(name))) > 1 and units in (PASCALS if held == "pressure" else METRES)
        ):
            model.holders[str(name)] = held
    model.used.update(model.holders)


def _add_standard_names(model: Description) -> None:
    # The conventions know better than a label, such as "eastward" on a component along the grid.
    known = {name for vector in model.vectors.values() for name in (vector.x, vector.y)} | {*model.misleading}
    known |= {own.formula.name for own in model.provided.values() if isinstance(own.formula, Stored)}
    labels = {name: str(model.state[name].attrs.get("standard_name", "")).strip() for name in model.fields}
    found = {
        name: label for name, label in labels.items() if name not in known or _ALONG_GRID.fullmatch(label)
    }
    # The fullest first: a model may give its temperature at 2 m the same standard name.
    names = sorted(
        (
            name
            for name in found
            if found[name].isidentifier()
            and name in model.varying
            and name not in model.fixed
            and not is_angle(name, model.state.variables[name])
        ),
        key=lambda name: -len(model.sizes(name)),
    )
    for name in names:
        standard, units = found[name], str(model.state[name].attrs.get("units", ""))
        if along := _ALONG_GRID.fullmatch(standard):
            other = standard.replace("grid_eastward", "grid_northward").replace("x_", "y_", 1)
            partner = next((own for own in names if found[own] == other), other)
            model.provide_vector("_".join(filter(None, along.groups())), name, partner, units)
        first = model.provided.get(standard)
        model.provide(
            standard, name, units, first is not None and len(model[name].sizes) < len(first.formula.sizes)
        )


def _misfit(model: Description, grid: xr.Dataset) -> InputError:
    own = {dim: size for name in model.fields for dim, size in model.sizes(name).items()}
    return InputError(f"the grid, of sizes {dict(grid.sizes)}, does not fit the members, of sizes {own}")


def _check_sizes(model: Description, state: xr.Dataset, grid: xr.Dataset) -> None:
    """A grid that is a point too large or too small would else pass for a staggered one."""
    across = {dim + OF_GRID for name in model.fields for dim in list(model.sizes(name))[-2:]}
    for name in map(str, grid.variables):
        if name in model and name not in state.variables and (found := model.state.variables[name]).ndim:
            is_read = name in model.used or (not model.family and is_angle(name, found))
            if is_read and not across.isdisjoint(found.dims[-2:] if found.ndim > 2 else found.dims):
                raise _misfit(model, grid)


def _check_grid(model: Description, state: xr.Dataset, grid: xr.Dataset) -> None:
    """A grid of which nothing fits would else be passed over in silence."""
    dims = {dim for name in model.fields for dim in model.sizes(name)}
    added = [str(name) for name in model.state.variables if name not in state.variables]
    fitting = [name for name in added if model.sizes(name) and {*model.sizes(name)} <= dims]
    if any(map(model.sizes, added)) and not (model.placed or model.masks or model.levels or fitting):
        raise _misfit(model, grid)
