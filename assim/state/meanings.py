"""What one coordinate measures: by the user's word, else by its CF attributes, else by its name."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import xarray as xr

from assim.errors import InputError, check_choice, suggest
from assim.state.units import METRES, PASCALS

Kind = Literal["longitude", "latitude", "cartesian", "vertical", "time", "unknown"]
OVERRIDE = "assim_coordinates"
NOMINAL = "assim_nominal"  # the attribute of levels that lie where they say only over flat ground
_OTHER_ROLES = ("mask", "land", "thickness")  # of variables that are no coordinates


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
_BOUNDARY = re.compile(r"(surface|floor|bottom|ground|terrain)_(altitude|height|depth|pressure)")
_STAGGER_LETTERS = "tuvwcfghqpr"  # xt, yu, depthw
_ROTATED = {"grid_longitude": "x", "rlon": "x", "grid_latitude": "y", "rlat": "y"}
_QUANTITIES = {"depth": "depth", "height": "height", "altitude": "height", "air_pressure": "pressure"}


def _axis_marks(letter: str, standard_names: str, unidata_types: str) -> dict[str, str]:
    """Beside CF's `axis`, GFDL's models write `cartesian_axis`, and GrADS writes `grads_dim`."""
    letters = dict.fromkeys(["axis", "cartesian_axis", "grads_dim"], letter)
    return letters | {"standard_name": standard_names, "_CoordinateAxisType": unidata_types}


# Patterns for the attributes, in lower case, that mark each coordinate: CF's chapter 4 and appendix D.
_MARKS = {
    "longitude": {
        "standard_name": "longitude",
        "units": "degrees?[_ ]?e(ast)?",
        "_CoordinateAxisType": "lon",
    },
    "latitude": {"standard_name": "latitude", "units": "degrees?[_ ]?n(orth)?", "_CoordinateAxisType": "lat"},
    "X": _axis_marks("x", "projection_x_(angular_)?coordinate", "geox"),
    "Y": _axis_marks("y", "projection_y_(angular_)?coordinate", "geoy"),
    "Z": _axis_marks(
        "z", r"model_level_number|(atmosphere|ocean)_\w+_coordinate(_g[12])?", "geoz|height|pressure"
    ),
    "T": _axis_marks("t", "time", "time"),
}


def with_coordinates(state: xr.Dataset, **roles: str | Sequence[str]) -> xr.Dataset:
    """Say what a state's coordinates measure, overriding their attributes and names.

    Parameters
    ----------
    state : Dataset
        It is a model's state or an ensemble of them, and is not changed.
    **roles : str or list of str
        Each keyword is longitude, latitude, x, y, depth, height, pressure or level. It names the variable
        that holds this, or several variables for a staggered grid. Likewise `mask` names one that is 0 on
        land or where it is dry, `land` one that is 0 in the sea, and `thickness` that of the layers.

    Returns
    -------
    Dataset
        It has the same arrays, and the attribute `assim_coordinates`, which adds to any earlier one.

    Examples
    --------
    >>> import assim
    >>> import xarray as xr
    >>> state = xr.Dataset({"sst": ("cell", [15.0, 16.0]), "glamt": ("cell", [0.0, 1.0])})
    >>> assim.with_coordinates(state, longitude="glamt").attrs
    {'assim_coordinates': 'longitude: glamt'}
    """
    given = {
        name: role for role, names in roles.items() for name in ([names] if isinstance(names, str) else names)
    }
    note = " ".join(f"{role}: {name}" for name, role in (_roles(state) | given).items())
    state = state.assign_attrs({OVERRIDE: note})
    _roles(state)
    return state


def overrides(state: xr.Dataset) -> dict[str, str]:
    return {name: role for name, role in _roles(state).items() if role in _ROLES}


def other_roles(state: xr.Dataset) -> dict[str, str]:
    return {name: role for name, role in _roles(state).items() if role in _OTHER_ROLES}


def _roles(state: xr.Dataset) -> dict[str, str]:
    """The role of each variable that the attribute `assim_coordinates` names."""
    note = str(state.attrs.get(OVERRIDE, ""))
    before, *pairs = re.split(r"(\w+):\s", note)
    if before.strip():
        raise InputError(
            f"attribute {OVERRIDE} must read like 'longitude: glamt latitude: gphit', not {note!r}"
        )
    roles = {name.strip(): role for role, name in zip(pairs[::2], pairs[1::2], strict=True)}
    for name, role in roles.items():
        check_choice("coordinate role", role, [*_ROLES, *_OTHER_ROLES])
        if name not in state.variables:
            raise InputError(f"the state has no {name!r} to be its {role}; {suggest(name, state.variables)}")
        if state.variables[name].dtype.kind not in ("biuf" if role in ("mask", "land") else "iuf"):
            raise InputError(f"{name!r} cannot be the {role}: it is {state.variables[name].dtype}")
    return roles


def named_by(variable: xr.Variable, key: str) -> list[str]:
    """The variables that an attribute such as `coordinates` lists. Decoding moves it to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()


def by_name(name: str) -> Meaning:
    words = re.split(r"[_\W]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    if _BOUNDARY.search(name.lower()) or not _NO_POSITIONS.isdisjoint(words):
        return Meaning("unknown", name)
    stems = [word[:-1] for word in words[:1] if word[-1:] in _STAGGER_LETTERS]
    return next((_WORDS[word] for word in words + stems if word in _WORDS), Meaning("unknown", name))


def _cf_says(role: str, attrs: dict[str, str]) -> bool:
    return any(re.fullmatch(pattern, attrs.get(key, "")) for key, pattern in _MARKS[role].items())


def _vertical(named: Meaning, attrs: dict[str, str]) -> Meaning:
    units, standard = attrs.get("units"), attrs.get("standard_name", "")
    quantity = _QUANTITIES.get(standard, named.quantity)
    if standard.endswith("_coordinate") or NOMINAL in attrs:  # true only where the ground is flat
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
    for angle in ("longitude", "latitude"):
        if _cf_says(angle, attrs):
            return _ROLES[angle]
    stated = "positive" in attrs or NOMINAL in attrs or attrs.get("standard_name") in _QUANTITIES
    in_pascals = units in PASCALS and (variable.dims == (name,) or name.lower() in ("p", "pres"))
    if _cf_says("Z", attrs) or stated or in_pascals:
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
