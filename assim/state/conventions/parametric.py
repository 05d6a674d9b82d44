"""CF's parametric vertical coordinates (appendix D), from a variable's `formula_terms`."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from assim.state.conventions.description import Description
from assim.state.formulas import Formula, as_formula
from assim.state.meanings import named_by
from assim.state.units import METRES, PASCALS

Terms = Mapping[str, Formula]  # one that is left out is zero
_LOWEST_TIDE = -15.0  # metres; a surface below that is an ice shelf's base, or a lake's
_DIMENSIONLESS = {"sigma", "s", "c", "b", "b1", "b2", "lev", "nsigma", "k_c"}


def _stretched(t: Terms) -> Formula:
    s, a, b = t["s"], t["a"], t["b"]
    curve = (1 - b) * (a * s).apply(np.sinh) / a.apply(np.sinh)
    curve += b * ((a * (s + 0.5)).apply(np.tanh) / (2 * (a / 2).apply(np.tanh)) - 0.5)
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * curve


def _first_form(t: Terms) -> Formula:
    rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return rest + t["eta"] * (1 + rest / t["depth"])


def _second_form(t: Terms) -> Formula:
    scale = (t["eta"] + t["depth"]) / (t["depth_c"] + t["depth"])
    return (scale * t["depth_c"]) * t["s"] + (scale * t["depth"]) * t["c"] + t["eta"]


def _numbers(sigma: Formula) -> xr.Variable:
    """Of the levels, from 1."""
    ((dim, count),) = sigma.sizes.items()
    return xr.Variable(dim, np.arange(1.0, count + 1))


def _choose_sigma_or_z(
    on_sigma: np.ndarray, zlev: np.ndarray, number: np.ndarray, nsigma: np.ndarray
) -> np.ndarray:
    """Since CF 1.9 each level lacks one of sigma and zlev. Before, nsigma told."""
    return np.where(np.isnan(zlev) | ((number <= nsigma) & ~np.isnan(on_sigma)), on_sigma, zlev)


def _sigma_over_z(t: Terms) -> Formula:
    on_sigma = t["eta"] + t["sigma"] * (t["depth"].apply(np.minimum, t["depth_c"]) + t["eta"])
    return on_sigma.apply(_choose_sigma_or_z, t["zlev"], _numbers(t["sigma"]), t["nsigma"])


def _double_sigma(t: Terms) -> Formula:
    half, sigma, depth = (t["z1"] - t["z2"]) / 2, t["sigma"], t["depth"]
    border = (t["z1"] + t["z2"]) / 2 + half * (t["a"] / half * (depth - t["href"])).apply(np.tanh)
    upper = as_formula(_numbers(sigma)).apply(np.less_equal, t["k_c"])
    # CF's formula runs from 0 to `depth`, so it is a depth whatever the sign that the terms have.
    return -upper.apply(np.where, sigma * border, border + (sigma - 1) * (depth - border)).apply(np.abs)


_PRESSURES: dict[str, Callable[[Terms], Formula]] = {
    "atmosphere_ln_pressure_coordinate": lambda t: t["p0"] * (-t["lev"]).apply(np.exp),
    "atmosphere_sigma_coordinate": lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
    "atmosphere_hybrid_sigma_pressure_coordinate": lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"],
}
_HEIGHTS: dict[str, Callable[[Terms], Formula]] = {
    "atmosphere_hybrid_height_coordinate": lambda t: t["a"] + t["b"] * t["orog"],
    "atmosphere_sleve_coordinate": lambda t: (
        t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]
    ),
    "ocean_sigma_coordinate": lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]),
    "ocean_s_coordinate": _stretched,
    "ocean_s_coordinate_g1": _first_form,
    "ocean_s_coordinate_g2": _second_form,
    "ocean_sigma_z_coordinate": _sigma_over_z,
    "ocean_double_sigma_coordinate": _double_sigma,
}


def _surface(eta: np.ndarray) -> np.ndarray:
    """An observation at depth 0 is at the surface, also at low tide."""
    return np.where(eta > _LOWEST_TIDE, np.maximum(eta, 0.0), eta)


def in_base_units(model: Description, name: str) -> Formula:
    """In metres or pascals, if its units are a length or a pressure."""
    factor = (METRES | PASCALS).get(str(model.array(name).attrs.get("units")).strip().lower(), 1.0)
    return model[name] if factor == 1 else model[name] * factor


def add_parametric_levels(model: Description) -> None:
    for name, found in list(model.state.variables.items()):
        standard = str(found.attrs.get("standard_name", "")).strip()
        named = dict(re.findall(r"(\w+)\s*:\s*(\S+)", " ".join(named_by(found, "formula_terms"))))
        dims = [name] if name in found.dims else list(found.dims) if found.ndim == 1 else []
        if named and dims and standard in _PRESSURES | _HEIGHTS:
            model.used.add(str(name))
            _add(model, str(dims[0]), standard, {term.lower(): own for term, own in named.items()})


def _add(model: Description, dim: str, standard: str, named: dict[str, str]) -> None:
    if any(
        own.dim == dim and (own.quantity == "pressure") == (standard in _PRESSURES) for own in model.levels
    ):
        return
    model.fixed += [own for term, own in named.items() if term not in ("ps", "eta")]
    if absent := [own for term, own in named.items() if own not in model and term not in ("eta", "p0")]:
        model.hints.append(
            f"the levels of {dim!r} need {' and '.join(absent)}, which the files lack; give a file that has "
            f"{'them' if len(absent) > 1 else 'it'}, with the members' or as --grid"
        )
        return
    terms: dict[str, Formula] = defaultdict(lambda: as_formula(0.0), p0=as_formula(1e5))
    for term, own in named.items():
        if own in model:
            terms[term] = model[own] if term in _DIMENSIONLESS else in_base_units(model, own)
    if standard.startswith("atmosphere_hybrid_sigma") and "a" in named and "p0" not in named:
        units = str(model.array(named["a"]).attrs.get("units")).lower()
        terms["p0"] = as_formula(1.0 if units in PASCALS else 1e5)  # such an `a` is what CF calls `ap`
    is_sea, caveat = standard.startswith("ocean"), ""
    if named.get("eta", "") not in (*model.state.variables, ""):
        caveat = f"the files lack {named['eta']!r}, so the levels of {dim!r} are those of a sea at rest"
    ends = [terms["eta"].apply(_surface), -terms["depth"].apply(np.abs)] if is_sea else []
    if standard == "ocean_sigma_z_coordinate":  # its z levels run on under the floor
        formula = _sigma_over_z(terms)
        formula = formula.apply(np.greater_equal, ends[1]).apply(np.where, formula, np.nan)
    else:
        formula = (_PRESSURES | _HEIGHTS)[standard](terms)
    model.add_levels(dim, "pressure" if standard in _PRESSURES else "height", formula, ends, caveat=caveat)
    if named.get("ps", "") in model:
        model.provide("surface_air_pressure", terms["ps"], "Pa")
    if named.get("eta", "") in model:
        model.provide("sea_surface_height_above_geoid", terms["eta"], "m")
