"""A coordinate of a state: its values, and what they measure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from assim.errors import InputError, is_finite_number
from assim.state.formulas import Formula, as_formula
from assim.state.meanings import NOMINAL, Kind, Meaning, classify, named_by, overrides
from assim.state.packing import find_packing
from assim.state.records import CALENDAR, REAL, record_dims
from assim.state.references import FIXED
from assim.state.units import METRES, PASCALS

HORIZONTAL = ("longitude", "latitude", "cartesian")
ANGLES: tuple[Kind, ...] = ("longitude", "latitude")
_HUGE = 1e19  # an undeclared fill value, such as 1e20
_LEVEL_NUMBERS = re.compile(r"(?i)generali[sz]ed|number|index|^(level|layer)s?$")
_LENGTHS = ("depth", "height", "altitude")


class Connectivity(NamedTuple):
    faces: np.ndarray | None  # (faces, corners), with −1 for none; None has the points triangulated
    nodes: np.ndarray | None  # (2, nodes), if the coordinate's points are not the nodes themselves
    on_faces: bool  # whether they are then the faces' centres


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray  # float64, NaN for a fill value; nanoseconds if the coordinate holds dates
    kind: Kind
    axis: str  # shared by the staggered versions of a coordinate
    quantity: str | None  # of a vertical one, if known: depth, height or pressure
    period: float | None
    units: str | None
    tolerance: float  # how far its stored values may be from what was meant
    along: tuple[str, ...]  # the dimensions that it places points along: for depth(k, y, x), just k
    numbered: bool = False  # stands in for a dimension that has no coordinate
    counts: bool = False  # its values only number the levels
    parametric: bool = False  # they follow the terrain
    logarithmic: bool = False  # as the air's pressure is interpolated
    calendar: str | None = None  # if it holds dates
    mesh: Connectivity | None = None
    # Levels that differ by column have a formula. If that has terms, `values` are the first member's.
    formula: Formula | None = None
    ends: tuple[Formula, ...] = ()  # as far as which the outer levels' values hold
    first_ends: tuple[xr.Variable, ...] = ()
    caveat: str = ""

    @property
    def terms(self) -> list[str]:
        """The variables of each member by which it moves."""
        return [term for formula in (self.formula, *self.ends) if formula for term in formula.terms]

    @property
    def is_nominal(self) -> bool:
        """Whether its values are known to be no depth, height or pressure."""
        return self.counts or self.parametric

    @cached_property
    def first_formulas(self) -> list[Formula]:
        """The first member's levels and their ends, as fixed fields."""
        return [as_formula(own) for own in (xr.Variable(self.dims, self.values), *self.first_ends)]

    def as_depth(self, values: np.ndarray) -> np.ndarray:
        """In metres, for levels in the sea. A decibar is near enough to one."""
        if self.quantity == "pressure":
            return values * PASCALS.get(str(self.units).lower(), 1e4) / 1e4
        return values * METRES.get(str(self.units).lower(), 1.0) * (1 if self.quantity == "depth" else -1)

    @property
    def is_length(self) -> bool:
        return not self.counts and (self.quantity in _LENGTHS or str(self.units).lower() in METRES)


Placing = tuple[tuple[Coordinate, ...], tuple[Coordinate, ...]]  # a variable's coordinates and alternatives


def coordinate_variables(state: xr.Dataset) -> set[str]:
    """Data variables that the override, or another variable's attribute, names as coordinates."""
    named = {*overrides(state)}
    for found in state.variables.values():
        named.update(named_by(found, "coordinates"))
        for part in ("node", "edge", "face"):  # of a UGRID mesh
            named.update(str(found.attrs.get(f"{part}_coordinates", "")).split())
    return named.intersection(state.data_vars)


def moving_levels(state: xr.Dataset) -> set[str]:
    """The vertical coordinates that differ by column, and so may by member and by time."""
    roles, records = overrides(state), record_dims(state)
    return {
        str(name)
        for name in {*state.coords, *coordinate_variables(state)}
        if len({*(found := state.variables[name]).dims} - {*records}) > 1
        and found.dtype.kind == "f"
        and FIXED not in found.encoding
        and classify(str(name), found, roles.get(str(name))).kind == "vertical"
    }


def is_angle(name: str, variable: xr.Variable) -> bool:
    plain = name.lower() in ("lon", "lat", "longitude", "latitude", "nav_lon", "nav_lat")
    return classify(name if plain else "", variable).kind in ANGLES


def read_coordinate(name: str, variable: xr.Variable, meaning: Meaning) -> Coordinate:
    kind, raw, dims = meaning.kind, variable.values, tuple(map(str, variable.dims))
    if raw.dtype.kind == "M":
        values = raw.astype("M8[ns]").astype(np.int64).astype(np.float64)
    else:
        packing = find_packing(name, raw, variable.attrs, variable.encoding)
        # An axis cannot lack a value, and longitudes are often counted from elsewhere than their range is.
        if packing and (dims == (name,) or kind == "longitude"):
            packing = replace(packing, valid=None)
        values = (raw if packing is None else packing.decode(raw)).astype(np.float64)
        values[(np.abs(values) >= _HUGE) & (CALENDAR not in variable.attrs)] = np.nan
    units = str(variable.attrs["units"]).strip() or None if "units" in variable.attrs else None
    if kind in ANGLES and str(units).lower() in ("rad", "radian", "radians"):
        values, units = np.degrees(values), "degrees"
    period = variable.attrs.get("period", 360.0 if kind == "longitude" else None)
    if period is not None and not (is_finite_number(period) and period > 0):
        raise InputError(f"the period of coordinate {name!r} must be a positive number, not {period!r}")
    known = values[~np.isnan(values)]
    if known.size == 0 or (dims == (name,) and known.size < values.size):
        raise InputError(f"coordinate {name!r} holds NaN, infinity or a fill value")
    largest = np.abs(known).max()
    if kind == "latitude" and largest > 90.001:
        raise InputError(
            f"latitude {name!r} runs to {largest:g}; it must be within ±90°, or a declared _FillValue"
        )
    precision = np.finfo(raw.dtype if raw.dtype.kind == "f" else np.float64).eps
    tolerance = float(4 * precision * largest + 1e-6 * np.ptp(known) / max(values.shape))
    period = None if period is None else float(period)
    found = Coordinate(
        name,
        dims,
        values,
        *meaning,
        period,
        units,
        tolerance,
        dims,
        calendar=REAL if raw.dtype.kind == "M" else variable.attrs.get(CALENDAR),
    )
    return _as_vertical(found, variable.attrs) if kind == "vertical" else found


def may_count(levels: Coordinate) -> bool:
    """Whether these are the whole numbers from 0 or 1 on, in no unit of length or pressure."""
    values = np.sort(levels.values.reshape(-1))
    whole = values[0] in (0, 1) and len(values) > 1 and bool((np.diff(values) == 1).all())
    return whole and str(levels.units).lower() not in METRES | PASCALS


def _as_vertical(found: Coordinate, attrs: Mapping) -> Coordinate:
    words = [str(attrs.get(key, "")) for key in ("long_name", "standard_name", "units")]
    # CF gives a true depth or height its units.
    if (
        len(found.dims) == 1
        and may_count(found)
        and (words[1] in _LENGTHS or any(map(_LEVEL_NUMBERS.search, words)))
    ):
        return replace(found, quantity=None, counts=True)
    if found.quantity is None and ("_coordinate" in words[1] or not {NOMINAL, "A_var"}.isdisjoint(attrs)):
        return replace(found, parametric=True)
    of_water = "sea_water" in words[1] or str(found.units).lower().startswith(("dbar", "decibar"))
    # A field that only its unit marks as a pressure may be any medium's.
    of_air = (
        len(found.dims) == 1
        or words[1] == "air_pressure"
        or "pres" in found.name.lower()
        or PASCALS.get(str(found.units).lower()) == 1e2
    )
    return replace(found, logarithmic=found.quantity == "pressure" and of_air and not of_water)
