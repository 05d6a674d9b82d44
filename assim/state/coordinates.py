"""Work out what each coordinate of a state measures."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from assim.errors import InputError, is_finite_number

Kind = Literal["longitude", "latitude", "cartesian", "vertical", "time", "unknown"]

_VERTICAL_WORDS = ("depth", "height", "altitude", "pressure", "plev", "level", "lev", "layer", "sigma", "z")
_WORDS: dict[str, tuple[Kind, str]] = {
    "lon": ("longitude", "longitude"),
    "longitude": ("longitude", "longitude"),
    "lat": ("latitude", "latitude"),
    "latitude": ("latitude", "latitude"),
    "x": ("cartesian", "x"),
    "y": ("cartesian", "y"),
    **{word: ("vertical", word) for word in _VERTICAL_WORDS},
}
_STAGGER_LETTERS = "tuvwcfghqpr"  # xt, yu, depthw


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray  # float64; nanoseconds if the coordinate holds dates
    kind: Kind
    axis: str  # shared by the staggered versions of a coordinate
    period: float | None
    units: str | None
    tolerance: float  # how far its stored values may be from what was meant
    numbered: bool = False  # stands in for a dimension that has no coordinate


def _by_name(name: str) -> tuple[Kind, str]:
    words = re.split(r"[_\W]+", name.lower())
    stems = [word[:-1] for word in words[:1] if word[-1:] in _STAGGER_LETTERS]
    return next((_WORDS[word] for word in words + stems if word in _WORDS), ("unknown", name))


def _classify(name: str, variable: xr.Variable) -> tuple[Kind, str]:
    attrs = {key: str(value).lower() for key, value in variable.attrs.items()}
    units = attrs.get("units", "")
    if variable.dtype.kind == "M":
        return "time", "time"
    if attrs.get("standard_name") == "longitude" or re.fullmatch(r"degrees?_?e(ast)?", units):
        return "longitude", "longitude"
    if attrs.get("standard_name") == "latitude" or re.fullmatch(r"degrees?_?n(orth)?", units):
        return "latitude", "latitude"
    kind, axis = _by_name(name)
    if attrs.get("axis") == "z" or "positive" in attrs:
        return "vertical", axis
    if attrs.get("axis") == "t" or name.lower() == "time":
        return "time", "time"
    if attrs.get("axis") in ("x", "y") and kind not in ("longitude", "latitude"):
        return "cartesian", attrs["axis"]
    return kind, axis


def _read(name: str, variable: xr.Variable) -> Coordinate:
    kind, axis = _classify(name, variable)
    raw = variable.values
    values = (raw.astype("M8[ns]").astype(np.int64) if raw.dtype.kind == "M" else raw).astype(np.float64)
    period = variable.attrs.get("period", 360.0 if kind == "longitude" else None)
    if period is not None and not (is_finite_number(period) and period > 0):
        raise InputError(f"the period of coordinate {name!r} must be a positive number, not {period!r}")
    if not np.isfinite(values).all():
        raise InputError(f"coordinate {name!r} holds NaN or infinity")
    if kind == "latitude" and np.abs(values).max() > 90.001:
        raise InputError(
            f"latitude {name!r} runs to {np.abs(values).max():g}; it must be in degrees, within ±90"
        )
    precision = np.finfo(raw.dtype if raw.dtype.kind == "f" else np.float64).eps
    return Coordinate(
        name=name,
        dims=tuple(map(str, variable.dims)),
        values=values,
        kind=kind,
        axis=axis,
        period=None if period is None else float(period),
        units=variable.attrs.get("units"),
        tolerance=float(4 * precision * np.abs(values).max() + 1e-6 * np.ptp(values) / values.size),
    )


def _for_dimension(state: xr.Dataset, dim: str) -> Coordinate:
    """The dimension's own coordinate, else its only other one, else its index."""
    numeric = [
        str(name)
        for name, found in state.coords.items()
        if found.dims == (dim,) and found.dtype.kind in "iufM"
    ]
    if dim in numeric or len(numeric) == 1:
        name = dim if dim in numeric else numeric[0]
        return _read(name, state.variables[name])
    index = np.arange(state.sizes[dim], dtype=np.float64)
    return Coordinate(
        dim, (dim,), index, *_by_name(dim), period=None, units=None, tolerance=0.0, numbered=True
    )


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


def find_coordinates(state: xr.Dataset, names: list[str]) -> dict[str, tuple[Coordinate, ...]]:
    """For each named variable, the coordinates that place its points."""
    variable_dims = [tuple(map(str, state[name].dims)) for name in names]
    coordinates = {dim: _for_dimension(state, dim) for dim in dict.fromkeys(sum(variable_dims, ()))}
    for dim, axis in _pair_staggered(coordinates, variable_dims).items():
        coordinates[dim] = Coordinate(**{**vars(coordinates[dim]), "axis": axis})
    return {
        name: tuple(coordinates[dim] for dim in dims) for name, dims in zip(names, variable_dims, strict=True)
    }
