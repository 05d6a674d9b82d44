"""What one coordinate measures: by the user's word, else by its CF attributes, else by its name."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import xarray as xr

from assim.errors import InputError, check_choice, suggest
from assim.state.units import METRES, PASCALS

Kind = Literal["longitude", "latitude", "cartesian", "vertical", "time", "unknown"]
OVERRIDE = "assim_coordinates"


class Meaning(NamedTuple):
    kind: Kind
    axis: str  # shared by the staggered versions of a coordinate
    quantity: str | None = None  # of a vertical one, if known: depth, height or pressure


_ROLES = {
    "longitude": Meaning("longitude", "longitude"),
    "latitude": Meaning("latitude", "latitude"),
    "x": Meaning("cartesian", "x"),
    "y": Meaning("cartesian", "y"),
    **{word: Meaning("vertical", word, word) for word in ("depth", "height", "pressure")},
    "level": Meaning("vertical", "level"),
}
_WORDS = _ROLES | {
    **dict.fromkeys(["lon", "xlong"], _ROLES["longitude"]),
    **dict.fromkeys(["lat", "xlat"], _ROLES["latitude"]),
    "altitude": Meaning("vertical", "altitude", "height"),
    "plev": Meaning("vertical", "plev", "pressure"),
    **{word: Meaning("vertical", word) for word in ("lev", "layer", "sigma", "z")},
}
_NO_POSITIONS = {"thickness", "mask", "delta", "step", "spacing", "area", "bnds", "bounds", "error", "offset"}
_STAGGER_LETTERS = "tuvwcfghqpr"  # xt, yu, depthw
_ROTATED = {"grid_longitude": "x", "rlon": "x", "grid_latitude": "y", "rlat": "y"}
_STANDARD_QUANTITIES = {
    "depth": "depth",
    "height": "height",
    "altitude": "height",
    "air_pressure": "pressure",
}


def with_coordinates(state: xr.Dataset, **roles: str | Sequence[str]) -> xr.Dataset:
    """The state, with a note of what its coordinates measure that overrides their attributes and names.

    The roles are longitude, latitude, x, y, depth, height, pressure and level. Each takes a variable's
    name, or several for a staggered grid: `with_coordinates(state, longitude="glamt", latitude="gphit")`.
    """
    given = {
        name: role for role, names in roles.items() for name in ([names] if isinstance(names, str) else names)
    }
    note = " ".join(f"{role}: {name}" for name, role in (overrides(state) | given).items())
    state = state.assign_attrs({OVERRIDE: note})
    overrides(state)
    return state


def overrides(state: xr.Dataset) -> dict[str, str]:
    """The role of each variable that the attribute `assim_coordinates` names."""
    note = str(state.attrs.get(OVERRIDE, ""))
    before, *pairs = re.split(r"(\w+):\s", note)
    if before.strip():
        raise InputError(
            f"attribute {OVERRIDE} must read like 'longitude: glamt latitude: gphit', not {note!r}"
        )
    roles = {name.strip(): role for role, name in zip(pairs[::2], pairs[1::2], strict=True)}
    for name, role in roles.items():
        check_choice("coordinate role", role, _ROLES)
        if name not in state.variables:
            raise InputError(f"the state has no {name!r} to be its {role}; {suggest(name, state.variables)}")
        if state.variables[name].dtype.kind not in "iuf":
            raise InputError(f"{name!r} cannot be the {role}: it is {state.variables[name].dtype}")
    return roles


def by_name(name: str) -> Meaning:
    words = re.split(r"[_\W]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    boundary = re.search(
        r"(surface|floor|bottom|ground|terrain)_(altitude|height|depth|pressure)", name.lower()
    )
    if boundary or not _NO_POSITIONS.isdisjoint(words):
        return Meaning("unknown", name)
    stems = [word[:-1] for word in words[:1] if word[-1:] in _STAGGER_LETTERS]
    return next((_WORDS[word] for word in words + stems if word in _WORDS), Meaning("unknown", name))


def _cf_says(role: str, attrs: dict[str, str]) -> bool:
    if not attrs:
        return False
    from cf_xarray.criteria import coordinate_criteria

    # A long name is free text, and the names of rotated coordinates are not true ones.
    criteria = {key: values for key, values in coordinate_criteria[role].items() if key != "long_name"}
    return any(attrs.get(key) in {*map(str.lower, values)} for key, values in criteria.items())


def _vertical(named: Meaning, attrs: dict[str, str]) -> Meaning:
    units, standard = attrs.get("units"), attrs.get("standard_name", "")
    quantity = _STANDARD_QUANTITIES.get(standard, named.quantity)
    if standard.endswith("_coordinate"):  # parametric: in metres or pascals only where the ground is flat
        quantity = None
    elif units in PASCALS:
        quantity = "pressure"
    elif "positive" in attrs and (units in METRES or quantity in ("depth", "height")):
        quantity = "depth" if attrs["positive"] == "down" else "height"
    return Meaning("vertical", named.axis, quantity)


def classify(name: str, variable: xr.Variable, role: str | None = None) -> Meaning:
    if role is not None:
        return _ROLES[role]
    attrs = {key: str(value).strip().lower() for key, value in variable.attrs.items()}
    units, named = attrs.get("units", ""), by_name(name)
    if variable.dtype.kind == "M":
        return Meaning("time", "time")
    if rotated := _ROTATED.get(attrs.get("standard_name", name.lower())):
        return _ROLES[rotated]
    for angle, side in (("longitude", "e(ast)?"), ("latitude", "n(orth)?")):
        if _cf_says(angle, attrs) or re.fullmatch(f"degrees?[_ ]?{side}", units):
            return _ROLES[angle]
    standard = attrs.get("standard_name") in _STANDARD_QUANTITIES
    if (
        _cf_says("Z", attrs)
        or "positive" in attrs
        or standard
        or (units in PASCALS and variable.dims == (name,))
    ):
        return _vertical(named, attrs)
    if _cf_says("T", attrs) or name.lower() == "time":
        return Meaning("time", "time")
    angular = named.kind in ("longitude", "latitude")
    if angular and units in METRES:  # an idealised set-up of a model that is written for the sphere
        return _ROLES["x" if named.kind == "longitude" else "y"]
    for axis in "xy":
        if _cf_says(axis.upper(), attrs) and not angular:
            return _ROLES[axis]
    return _vertical(named, attrs) if named.kind == "vertical" else named
