"""ROMS and CROCO: a C grid, on levels that follow the floor and the free surface."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    evolving,
    held,
    provide_all,
)

_FIXED = (
    r"h|hraw|f|pm|pn|dndx|dmde|angle|(lon|lat|x|y|z)_.*|(wetdry_)?mask_.*|Cs_.*|sc_[rw]|hc|theta_[sb]|"
    r"Tcline|V[ts].*"
)
_DIMS = {"xi_rho", "xi_u", "xi_v"}
_POINTS = {"u": ["xi_u"], "v": ["eta_v"], "psi": ["xi_psi"], "rho": []}
_LEVELS = {"s_rho": (["sc_r", "s_rho"], ["Cs_r", "Cs_rho"]), "s_w": (["sc_w", "s_w"], ["Cs_w"])}
_QUANTITIES = {POTENTIAL: ("degC", "temp"), PRACTICAL: ("psu", "salt"), SEA_LEVEL: ("m", "zeta")}
_ROTATED = {f"eastward_{CURRENT}": ("m s-1", "u_eastward"), f"northward_{CURRENT}": ("m s-1", "v_northward")}


def _is_croco(file: xr.Dataset) -> bool:
    return "CROCO" in str(file.attrs.get("type"))


def _term(model: assim.Description, names: list[str], dims: list[str]) -> str:
    """CROCO writes its stretching as global attributes."""
    if name := model.first(*names):
        return name
    for name in (name for name in names if name in model.state.attrs):
        values = np.asarray(model.state.attrs[name], float)
        model.state[label := f"{name}_of_attribute"] = xr.Variable(dims, values if dims else values.item())
        return label
    return names[0]


def _transform(model: assim.Description, axis: dict) -> int | None:
    attrs = model.state.attrs
    if model.variant:
        return int(model.variant[-1])
    if "Vtransform" in model:
        return int(model.array("Vtransform").values.flat[0])
    if "Vtransform" in attrs:
        return int(float(attrs["Vtransform"]))
    if str(axis.get("standard_name")).startswith("ocean_s_coordinate_g"):
        return int(axis["standard_name"][-1])
    if attrs.get("VertCoordType") == "NEW":
        return 2
    # CROCO and its forerunner, which write their levels as attributes, do not name the old transform.
    return 1 if "VertCoordType" not in attrs and ("sc_r" in attrs or _is_croco(model.state)) else None


class ROMS(assim.Conventions):
    title = "ROMS"
    variants = ("vtransform1", "vtransform2")

    def recognises(self, file: xr.Dataset) -> bool:
        return not _DIMS.isdisjoint(file.dims) and not _is_croco(file)

    def describe(self, model: assim.Description) -> None:
        model.prognostic, model.fixed = model.matching("[uv](bar)?"), model.matching(_FIXED)
        for dim, index in (("two", "nrhs"), ("three", "kstp")):  # a perfect restart has every time level
            if dim in model.state.dims:
                model.selected[dim] = int(model.array(index).values.flat[-1]) - 1 if index in model else 0
        east, north, units = (
            ("lon", "lat", "degrees") if model.first("lon_rho", "lon_u", "lon_v") else ("x", "y", "m")
        )
        for point, dims in _POINTS.items():
            own = evolving(model, *dims)
            if f"{east}_{point}" in model and f"{north}_{point}" in model:
                model.place(own, model[f"{east}_{point}"], model[f"{north}_{point}"], units)
            if f"mask_{point}" in model:
                model.mask(own, model[f"mask_{point}"])
            if f"wetdry_mask_{point}" in model:
                model.mask_dry(own, f"wetdry_mask_{point}")
        if "mask_rho" not in model:
            model.hints.append("these files lack mask_rho, so give the model's grid file as --grid")
        for dim in _LEVELS:
            if model.matching(dims=[dim]):
                self._levels(model, dim)

        model.prognostic += provide_all(model, _QUANTITIES)
        turn = (model["angle"].apply(np.cos), model["angle"].apply(np.sin)) if "angle" in model else None
        model.provide_vector(CURRENT, "u", "v", turn=turn)
        if not (held(model, "u") and held(model, "v")):
            model.prognostic += provide_all(model, _ROTATED)

    def _levels(self, model: assim.Description, dim: str) -> None:
        """In CF's words, which not every version writes."""
        axis = model.array(dim).attrs if dim in model else {}
        if (transform := _transform(model, axis)) is None and "formula_terms" not in axis:
            model.hints.append(
                "the files lack Vtransform; give --conventions roms:vtransform1 or roms:vtransform2"
            )
        elif transform is not None:
            s, curve = (_term(model, names, [dim]) for names in _LEVELS[dim])
            terms = f"s: {s} C: {curve} eta: zeta depth: h depth_c: {_term(model, ['hc'], [])}"
            attrs = {"standard_name": f"ocean_s_coordinate_g{transform}", "formula_terms": terms}
            axis.pop("formula_terms", None)
            model.state[f"{dim}_formula"] = xr.Variable(dim, np.zeros(model.state.sizes[dim]), attrs)
        model.add_levels(dim, "height", None)


class CROCO(ROMS):
    title = "CROCO"

    def recognises(self, file: xr.Dataset) -> bool:
        return not _DIMS.isdisjoint(file.dims) and _is_croco(file)
