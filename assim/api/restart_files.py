"""One member's restart files, for a coupler that runs a program."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest
from assim.state.conventions.describing import describe
from assim.state.conventions.description import Description
from assim.state.conventions.grid_file import with_grid
from assim.state.conventions.plugin import NAMED, PLAIN, Conventions
from assim.state.meanings import with_coordinates
from assim.state.packing import APPLY_RANGE, find_missing
from assim.state.records import record_times
from assim.state.references import FIXED, RIDES, named_grid
from assim.store.input.assembly import open_member
from assim.store.input.binary import binary_form
from assim.store.input.priors import open_grid
from assim.store.restarts import opened_together, rewrite

_ANGLES = re.compile(r"degrees?_(east|north)")


class RestartFiles:
    """The files from which a program restarts one member, to be read as a state and changed in place.

    They may hold different variables, or the tiles of one grid. Values are taken as they are stored. NetCDF's
    library is not thread-safe, so guard calls from several threads with one lock.

    Parameters
    ----------
    paths : list of path
        The files. Of several that hold all of one variable, the first is read and each is written.
    grid : path or list of paths, optional
        Files or patterns that have the positions, masks and connectivity which the restart files lack.
    conventions : str or Conventions, optional
        The model's family, if the files do not tell it.
    coordinates : mapping, optional
        What some variables measure, as for `with_coordinates`.
    select : mapping of str to int, optional
        An index along dimensions such as time levels. By default the records give their latest.

    Examples
    --------
    >>> import assim, xarray as xr
    >>> xr.Dataset({"heat": ("x", [1.0, 2.0])}).to_netcdf("restart.nc")
    >>> files = assim.RestartFiles(["restart.nc"])
    >>> files.write(files.read(["heat"]) + 1, ["heat"])
    >>> files.read(["heat"])["heat"].values
    array([2., 3.])
    """

    def __init__(
        self,
        paths: Sequence[str | PathLike[str]],
        grid: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
        conventions: str | Conventions | None = None,
        coordinates: Mapping[str, str | Sequence[str]] | None = None,
        select: Mapping[str, int] | None = None,
    ) -> None:
        self._paths, self._grid, self._conventions = [Path(path) for path in paths], grid, conventions
        self._roles, self._select = coordinates or {}, dict(select or {})

    def _selection(self, member: xr.Dataset, unlimited: frozenset[str]) -> dict[str, int]:
        select, times = {}, record_times(member, None)
        for dim, size in ((str(dim), size) for dim, size in member.sizes.items()):
            if dim in self._select:
                if not -size <= self._select[dim] < size:
                    raise InputError(
                        f"{self._paths[0]} has {size} entries along {dim!r}, so none at {self._select[dim]}"
                    )
                select[dim] = self._select[dim] % size
            elif dim in unlimited or dim == "time" or (size == 1 and dim.lower().startswith("time")):
                if not size:
                    raise InputError(f"{self._paths[0]} has 0 entries along {dim!r}, so none at -1")
                # A model that writes two records in turn may have its latest first.
                known = times is not None and times.dims == (dim,) and not find_missing(times).any()
                select[dim] = (
                    size - 1 - (int(times.values[::-1].argmax()) if times is not None and known else 0)
                )
        return select

    def read(self, variables: Sequence[str], like: xr.Dataset | None = None) -> xr.Dataset:
        """Read a state for `Simulation.initial` or `advance` to return.

        Parameters
        ----------
        variables : list of str
            The variables to assimilate into. What their levels, masks and standard names need rides along.
        like : xarray.Dataset, optional
            An earlier state from these files. With it, the grid's description is not worked out again.

        Returns
        -------
        xarray.Dataset
        """
        with ExitStack() as stack:
            member = stack.enter_context(
                open_member(self._paths, self._conventions, lenient=True, decode_cf=False)
            )
            grid = stack.enter_context(open_grid(self._grid, self._conventions, decode_cf=False))
            select = self._selection(member.dataset, member.unlimited)
            for dim in self._select.keys() - {*select, *(grid.dims if grid else ())}:
                raise InputError(f"select names {dim!r}, which is no dimension of {self._paths[0]}")
            own = member.dataset.isel(select, drop=True)
            grid = grid and grid.isel(self._select, drop=True, missing_dims="ignore")
            whole = own if grid is None else with_grid(own, grid)
            named = [
                name
                for names in self._roles.values()
                for name in ([names] if isinstance(names, str) else names)
            ]
            for name in (name for name in (*variables, *named) if name not in whole.variables):
                raise InputError(
                    f"{' or '.join(map(str, self._paths))} has no variable {name!r}; "
                    f"{suggest(name, whole.variables)}"
                )
            if like is None:
                model = describe(own, grid, self._conventions, self._roles)
                more, riders = _needed(model, own, whole, variables, named)
                family = model.family + f":{model.variant}" * bool(model.variant)
                attrs = whole.attrs | {NAMED: family or PLAIN}
            else:
                riders = {str(name) for name in like.data_vars if name in own and like[name].ndim}
                more, attrs = {*named, *riders}, {}
            coords = _coordinates(whole, [*variables, *sorted(riders)], named)
            state = xr.Dataset(
                {name: _loaded(whole, name) for name in variables}
                | {
                    name: _loaded(whole, name, RIDES if name in riders else FIXED)
                    for name in sorted(more - {*variables, *coords})
                },
                {name: _loaded(whole, name, FIXED if name not in own else "") for name in coords},
                attrs,
            )
        return with_coordinates(state, **self._roles) if self._roles else state

    def write(self, state: xr.Dataset, variables: Sequence[str]) -> None:
        """Put a state's variables in the files. Nothing else is touched but their checksums.

        Parameters
        ----------
        state : xarray.Dataset
            What `read` gave, with new values.
        variables : list of str
            The variables to write.
        """
        with open_member(self._paths, self._conventions, lenient=True, decode_cf=False) as member:
            select = self._selection(member.dataset, member.unlimited)
        forms = [form and form[1] for form in map(binary_form, self._paths)]
        with opened_together(self._paths, forms) as files:
            new = ((name, state.variables[name]) for name in variables if name in member.places)
            rewrite(files, member.places, new, select, _unless_missing)


def _needed(
    model: Description, own: xr.Dataset, whole: xr.Dataset, variables: Sequence[str], named: list[str]
) -> tuple[set[str], set[str]]:
    """What observing the variables may need beside them; and of that, what may differ by member and time."""
    coords = {name: whole.variables[name] for name in _coordinates(whole, variables, named)}
    # Observations may name one of the grid's maps as their mean surface.
    maps = [
        name
        for name, found in whole.items()
        if name not in own and found.dtype.kind == "f" and found.ndim <= 2
    ]
    needed = {*model.used, *map(str, maps), *named, *named_grid(whole, variables, coords)} & {
        *map(str, whole.variables)
    }
    upright = {levels.dim for levels in model.levels}

    def is_field(name: str) -> bool:
        found = own.variables[name]
        on_a_mesh = found.ndim == 1 and name in model.used and name not in (*model.fixed, *found.dims)
        return found.ndim > 1 or (on_a_mesh and found.dims[0] not in upright)

    positions = {name for pair in model.placed.values() for name in pair}
    return needed, {name for name in needed - {*coords, *positions} if name in own and is_field(name)}


def _unless_missing(name: str, old: xr.Variable, new: np.ndarray) -> np.ndarray:
    return np.where(find_missing(old) & find_missing(xr.Variable(old.dims, new, old.attrs)), old.values, new)


def _coordinates(whole: xr.Dataset, variables: Sequence[str], named: list[str]) -> list[str]:
    fields = [whole.variables[name] for name in variables]
    dims = {str(dim) for field in fields for dim in field.dims}
    listed = [word for field in fields for word in str(field.attrs.get("coordinates", "")).split()]
    angles = [
        str(name)
        for name, found in whole.variables.items()
        if _ANGLES.fullmatch(str(found.attrs.get("units")))
    ]
    return [
        name
        for name in dict.fromkeys([*sorted(dims), *listed, *angles, *named])
        if name in whole.variables
        and name not in variables
        and whole.variables[name].ndim
        and dims >= {*whole.variables[name].dims}
    ]


def _loaded(whole: xr.Dataset, name: str, mark: str = "") -> xr.Variable:
    found = whole.variables[name]
    return xr.Variable(
        found.dims, found.values, found.attrs, {APPLY_RANGE: True} | ({mark: True} if mark else {})
    )
