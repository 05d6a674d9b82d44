"""Work out which coordinates place each variable of a state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.coordinates import (
    ANGLES,
    HORIZONTAL,
    Connectivity,
    Coordinate,
    Placing,
    coordinate_variables,
    is_angle,
    read_coordinate,
)
from assim.state.meanings import Kind, Meaning, by_name, classify, named_by, overrides
from assim.state.records import record_dims
from assim.state.references import FIXED
from assim.state.units import METRES, PASCALS


def _true_angles(x: Coordinate, y: Coordinate, mapping: dict) -> list[Coordinate]:
    """The longitudes and latitudes of a grid with a rotated pole (CF appendix F)."""
    pole_longitude, pole_latitude = (float(mapping[f"grid_north_pole_{angle}"]) for angle in ANGLES)
    turned = np.radians(x.values - float(mapping.get("north_pole_grid_longitude", 0.0)))
    raised, tilt = np.radians(y.values)[:, None], np.radians(pole_latitude)
    ahead, east, up = np.cos(raised) * np.cos(turned), np.cos(raised) * np.sin(turned), np.sin(raised)
    outward, north = ahead * np.sin(tilt) - up * np.cos(tilt), ahead * np.cos(tilt) + up * np.sin(tilt)
    angles = {
        "longitude": (np.degrees(np.arctan2(east, outward)) + pole_longitude) % 360 - 180,
        "latitude": np.degrees(np.arctan2(north, np.hypot(east, outward))),
    }
    dims = y.dims + x.dims
    return [
        read_coordinate(name, xr.Variable(dims, values), by_name(name)) for name, values in angles.items()
    ]


def _without_blanks(one: Coordinate, other: Coordinate) -> list[Coordinate]:
    """A point lacks both of its coordinates or neither. NEMO writes 0 or −1 for both where it drops land."""
    if other.dims != one.dims:
        order = [other.dims.index(dim) for dim in one.dims]
        other = replace(other, dims=one.dims, along=one.along, values=other.values.transpose(order))
    blank = np.isnan(one.values) | np.isnan(other.values)
    for mark in (0.0, -1.0):
        marked = (one.values == mark) & (other.values == mark)
        if one.kind == "longitude" and marked.sum() > 2:
            blank |= marked
    return [replace(found, values=np.where(blank, np.nan, found.values)) for found in (one, other)]


def _moving_like(still: Coordinate, moving: Coordinate) -> Coordinate:
    if still.dims != moving.along:
        return still
    return replace(still, dims=moving.dims, values=np.broadcast_to(still.values, moving.values.shape))


def _is_ordered(vertical: Coordinate) -> bool:
    """As levels are, and the heights of a list of stations are not."""
    steps = np.diff(vertical.values)
    return vertical.values.ndim > 1 or not ((steps > 0).any() and (steps < 0).any())


def _is_spread(fine: xr.Variable, axis: xr.Variable) -> bool:
    """Whether a field of positions only repeats a one-dimensional axis."""
    return bool((abs(fine.astype(float) - axis.astype(float)) <= 1e-4).all())


class Finder:
    def __init__(
        self,
        state: xr.Dataset,
        names: list[str],
        placed: Mapping[str, tuple[str, str]],
        meshes: Mapping[tuple[str, ...], Connectivity],
    ) -> None:
        """`names` are analysed. Some variables are `placed` already, and some dimensions have `meshes`."""
        self._variables, self._sizes, self._roles = state.variables, state.sizes, overrides(state)
        self._placed, self._meshes, self._records = placed, meshes, record_dims(state)
        # A list of longitudes that is itself assimilated belongs to floats, not to a grid.
        angles = {
            str(name)
            for name, found in state.data_vars.items()
            if (name not in names or sum(size > 1 for size in found.shape) > 1)
            and is_angle(str(name), found.variable)
        }
        usable = {
            *map(str, state.coords),
            *coordinate_variables(state),
            *angles,
            *(one for pair in placed.values() for one in pair),
        }
        self._meanings = {
            str(name): classify(str(name), found, self._roles.get(str(name)))
            for name, found in state.variables.items()
            if name in usable and found.ndim and found.dtype.kind in "iufM"
        }
        self._read: dict[str, Coordinate] = {}
        self._without_blanks = cache(_without_blanks)  # so that variables share one mesh
        self._moving_like = cache(_moving_like)
        self._rotated: dict[tuple[str, str], list[Coordinate]] = {}
        variable_dims = [tuple(map(str, state.variables[name].dims)) for name in names]
        self._axes = {dim: self._for_dimension(dim) for dim in dict.fromkeys(sum(variable_dims, ()))}
        for dim, axis in _pair_staggered(self._axes, variable_dims).items():
            self._axes[dim] = replace(self._axes[dim], axis=axis)

    def _get(self, name: str) -> Coordinate:
        if name not in self._read:
            variable = self._variables[name]
            if variable.ndim > 1 and max(variable.shape) > 1:  # such as WRF's XLAT(Time, y, x), with one time
                spare = [dim for dim, size in variable.sizes.items() if size == 1]
                variable = variable.squeeze(spare)
            moving = [dim for dim in self._records if dim in variable.dims and variable.ndim > 1]
            if moving and self._meanings[name].kind in HORIZONTAL:
                variable = variable.transpose(*moving, ...).compute()
                if (
                    (variable == (first := variable.isel(dict.fromkeys(moving, 0)))) | variable.isnull()
                ).all():
                    variable = first
            found = read_coordinate(name, variable, self._meanings[name])
            if found.kind in HORIZONTAL:
                along = tuple(dim for dim in found.dims if dim not in moving)
                found = replace(found, along=along, mesh=self._meshes.get(along))
            self._read[name] = found
        return self._read[name]

    def _axis(self, dim: str) -> Coordinate:
        if dim not in self._axes:
            self._axes[dim] = self._for_dimension(dim)
        return self._axes[dim]

    def _for_dimension(self, dim: str) -> Coordinate:
        """The dimension's own coordinate, else its only other one, else its index."""
        numeric = [name for name in self._meanings if self._variables[name].dims == (dim,)]
        if dim in numeric or len(numeric) == 1:
            found = self._get(dim if dim in numeric else numeric[0])
            return replace(found, kind="time", axis="time") if dim in self._records else found
        index = np.arange(self._sizes[dim], dtype=np.float64)
        kind, axis, _ = Meaning("time", "time") if dim in self._records else by_name(dim)
        return Coordinate(
            dim, (dim,), index, kind, axis, None, None, None, 0.0, (dim,), numbered=True, counts=True
        )

    def _candidates(self, variable: xr.Variable, kind: Kind, axis: str | None = None) -> list[str]:
        return [
            name
            for name, meaning in self._meanings.items()
            if meaning.kind == kind
            and axis in (None, meaning.axis)
            and all(dim in variable.dims or size == 1 for dim, size in self._variables[name].sizes.items())
            and not {*variable.dims}.isdisjoint(self._variables[name].dims)
        ]

    def _choose(self, name: str, kind: Kind, axis: str) -> Coordinate | None:
        variable = self._variables[name]
        found = self._candidates(variable, kind, axis)
        found = [one for one in found if one in variable.dims or self._variables[one].notnull().any()]
        listed = named_by(variable, "coordinates")
        for preferred in (
            self._roles,
            self._placed.get(name, ()),
            listed,
            self._true(found),
            variable.dims,
            ("lon", "lat", axis),
        ):
            found = [one for one in found if one in preferred] or found
        if not found:
            return None
        first = self._variables[found[0]]
        if not all(first.equals(self._variables[other]) for other in found[1:]):
            raise InputError(
                f"cannot tell which of {', '.join(found)} is the {axis} of {name!r}; name it in the "
                "variable's attribute `coordinates`, or with assim.with_coordinates"
            )
        return self._get(found[0])

    def _true(self, candidates: list[str]) -> list[str]:
        """Positions over two dimensions or more, where they differ from the nominal axes beside them."""
        axes = [self._variables[name] for name in candidates if self._variables[name].ndim == 1]
        fields = [name for name in candidates if sum(size > 1 for size in self._variables[name].shape) > 1]
        return (
            fields if axes and not all(_is_spread(self._variables[name], axes[0]) for name in fields) else []
        )

    def _fullest(self, name: str, pair: list[Coordinate | None]) -> list[Coordinate | None]:
        """If only one of the two differs from its axis, the other's field goes with it all the same."""
        if not all(pair) or len({len(one.dims) > 1 for one in pair if one}) == 1:
            return pair
        fine = max(filter(None, pair), key=lambda one: len(one.dims))
        for k, one in enumerate(pair):
            for other in (
                self._candidates(self._variables[name], one.kind, one.axis) if one and one is not fine else ()
            ):
                if {*self._get(other).dims} == {*fine.dims}:
                    pair[k] = self._get(other)
        return pair

    def _horizontal(self, name: str) -> list[Coordinate]:
        planar = {"x", "y"} & {*self._roles.values()} or any(
            self._meanings[one].kind == "cartesian" for one in self._placed.get(name, ())
        )
        planar = planar and "longitude" not in self._roles.values()
        pair = [] if planar else [self._choose(name, kind, kind) for kind in ANGLES]
        if not any(pair):
            pair = [self._choose(name, "cartesian", "x"), self._choose(name, "cartesian", "y")]
        found = [one for one in self._fullest(name, pair) if one]
        if (
            len(found) == 2 and found[0].along != found[0].dims != found[1].dims
        ):  # it moves along one axis alone
            found[1] = self._moving_like(found[1], found[0])
        elif len(found) == 2 and found[1].along != found[1].dims != found[0].dims:
            found[0] = self._moving_like(found[0], found[1])
        # A third dimension is that of a cubed sphere's faces, or of a moving grid's times.
        faces = (
            len(found) == 2
            and found[0].kind == "longitude"
            and not any(self._axis(dim).kind == "vertical" for dim in found[0].dims)
        )
        if len(found) == 2 and {*found[0].dims} == {*found[1].dims} and len(found[0].along) <= 2 + faces:
            return self._without_blanks(*found)
        if any(len(one.dims) > 1 for one in found):
            shapes = " and ".join(f"{one.name}({', '.join(one.dims)})" for one in found)
            raise InputError(
                f"{name!r} cannot be placed by {shapes}: a curvilinear grid needs two coordinates over the "
                "same two dimensions"
            )
        variable = self._variables[name]
        named = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        mapping = self._variables.get(named)
        pole = {"grid_north_pole_longitude", "grid_north_pole_latitude"}
        projected = len(found) == 2 and found[0].kind == "cartesian" and not planar
        # One that is there only for the output must not change what a radius measures.
        if projected and mapping is not None and FIXED not in mapping.encoding and pole <= {*mapping.attrs}:
            if (key := (found[0].name, found[1].name)) not in self._rotated:
                self._rotated[key] = _true_angles(found[0], found[1], mapping.attrs)
            return self._rotated[key]
        return found

    def _verticals(self, name: str, horizontal_dims: set[str]) -> list[Coordinate]:
        """The best first: the user's choice, then true depths, heights and pressures, then the fullest."""
        variable, verticals = self._variables[name], []
        for candidate in self._candidates(variable, "vertical"):
            sizes = self._variables[candidate].sizes
            spanned = [str(dim) for dim, size in sizes.items() if size > 1 or len(sizes) == 1]
            along = [dim for dim in spanned if dim not in (*horizontal_dims, *self._records)]
            if len(along) > 1:
                along = [dim for dim in along if self._axis(dim).kind == "vertical"]
            if len(along) == 1:  # and not, say, the depth of the sea floor
                found = replace(self._get(candidate), along=(along[0],))
                if candidate in (*self._roles, *along) or _is_ordered(found):
                    verticals.append(found)
        listed = named_by(variable, "coordinates")
        verticals.sort(
            key=lambda one: (
                one.name not in self._roles,
                one.quantity is None,
                str(one.units).lower() not in METRES | PASCALS,
                len(one.dims) > 1 and one.name not in listed and bool(listed),
                -len(one.dims),
                one.name not in variable.dims,
            )
        )
        return [one for one in verticals if one.along == verticals[0].along]

    def placing(self, name: str) -> Placing:
        dims = tuple(map(str, self._variables[name].dims))
        axes, horizontal = [self._axis(dim) for dim in dims], self._horizontal(name)
        flat = {dim for found in (*horizontal, *axes) if found.kind in HORIZONTAL for dim in found.dims}
        verticals = self._verticals(name, flat)
        chosen = horizontal + verticals[:1]
        placed = {dim for found in chosen for dim in found.along}
        chosen += [found for found in axes if found.dims[0] not in placed]
        chosen.sort(key=lambda found: dims.index(found.along[0]))
        taken = {found.name for found in chosen}
        others = {found.name: found for found in (*axes, *verticals) if found.name not in taken}
        return tuple(chosen), tuple(sorted(others.values(), key=lambda found: found.quantity is None))


def _pair_staggered(
    coordinates: dict[str, Coordinate], variable_dims: list[tuple[str, ...]]
) -> dict[str, str]:
    """Axes for dimensions with unfamiliar names: `east_face` goes with `east`, and a lone stranger with
    the one dimension of the fullest variable that it replaces."""
    unknown = [
        [dim for dim in dims if coordinates[dim].kind == "unknown" and not coordinates[dim].numbered]
        for dims in variable_dims
    ]
    reference = max(unknown, key=len, default=[])
    axes = {dim: coordinates[dim].axis for dim in reference}
    for dims in unknown:
        free = [dim for dim in reference if dim not in dims]
        strangers = []
        for dim in (dim for dim in dims if dim not in axes):
            related = [other for other in free if other.split("_")[0] == dim.split("_")[0]]
            if len(related) == 1:
                axes[dim] = axes[related[0]]
                free.remove(related[0])
            else:
                strangers.append(dim)
        if len(strangers) == len(free) == 1 and _interleaved(coordinates[strangers[0]], coordinates[free[0]]):
            axes[strangers[0]] = axes[free[0]]
    return axes


def _interleaved(one: Coordinate, other: Coordinate) -> bool:
    return abs(one.values.size - other.values.size) <= 1 and one.units == other.units
