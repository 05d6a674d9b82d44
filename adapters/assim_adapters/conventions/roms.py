"""ROMS and CROCO: a C grid, on levels that follow the floor and the free surface."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import CURRENT, POTENTIAL, PRACTICAL, SEA_LEVEL, provide_all

_FIXED = (
    r"h|hraw|f|pm|pn|dndx|dmde|angle|(lon|lat|x|y|z)_.*|(wetdry_)?mask_.*|Cs_.*|sc_[rw]|hc|theta_[sb]|"
    r"Tcline|V[ts].*"
)
_POINTS = {"u": ["xi_u"], "v": ["eta_v"], "psi": ["xi_psi"], "rho": []}
_LEVELS = {"s_rho": (["s_rho", "sc_r"], ["Cs_r", "Cs_rho"]), "s_w": (["s_w", "sc_w"], ["Cs_w"])}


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
    return names[-1]


def _transform(model: assim.Description, axis: dict) -> int | None:
    attrs = model.state.attrs
    if model.variant:
        return int(model.variant[-1])
    if "Vtransform" in model or "Vtransform" in attrs:
        return int(
            float(model.array("Vtransform").values.flat[0] if "Vtransform" in model else attrs["Vtransform"])
        )
    if str(axis.get("standard_name")).startswith("ocean_s_coordinate_g"):
        return int(axis["standard_name"][-1])
    # CROCO names only the new one, and ROMS had only the old one before it wrote Vtransform.
    return 2 if attrs.get("VertCoordType") == "NEW" else 1 if "type" in attrs else None


class ROMS(assim.Conventions):
    title = "ROMS"
    variants = ("vtransform1", "vtransform2")

    def recognises(self, file: xr.Dataset) -> bool:
        return not {"xi_rho", "xi_u", "xi_v"}.isdisjoint(file.dims) and not _is_croco(file)

    def describe(self, model: assim.Description) -> None:
        model.prognostic, model.fixed = model.matching("zeta|ubar|vbar|u|v|temp|salt"), model.matching(_FIXED)
        for dim, index in (("two", "nrhs"), ("three", "kstp")):  # a perfect restart has every time level
            if dim in model.state.dims:
                model.selected[dim] = int(model.array(index).values.flat[-1]) - 1 if index in model else 0
        fields = [name for name in model.matching() if name not in model.fixed]
        east, north, units = (
            ("lon", "lat", "degrees") if model.first("lon_rho", "lon_u", "lon_v") else ("x", "y", "m")
        )
        for point, dims in _POINTS.items():
            own = [name for name in model.matching(dims=dims) if name in fields]
            if f"{east}_{point}" in model and f"{north}_{point}" in model:
                model.place(own, model[f"{east}_{point}"], model[f"{north}_{point}"], units)
            if f"mask_{point}" in model:
                model.mask(own, model[f"mask_{point}"])
            if f"wetdry_mask_{point}" in model:
                model.mask_dry(own, f"wetdry_mask_{point}")
        if not model.first("mask_rho", "h"):
            model.hints.append(
                "these files have no grid of their own, so give the model's grid file as --grid"
            )
        for dim in _LEVELS.keys() & {*model.state.dims}:
            self._levels(model, dim)

        provide_all(
            model, {POTENTIAL: ("degC", "temp"), PRACTICAL: ("psu", "salt"), SEA_LEVEL: ("m", "zeta")}
        )
        turn = (model["angle"].apply(np.cos), model["angle"].apply(np.sin)) if "angle" in model else None
        model.provide_vector(CURRENT, "u", "v", turn=turn)
        if not model.first("u", "v"):
            provide_all(
                model,
                {
                    f"{way}_{CURRENT}": ("m s-1", f"{own}_{way}")
                    for own, way in (("u", "eastward"), ("v", "northward"))
                },
            )

    def _levels(self, model: assim.Description, dim: str) -> None:
        """In CF's words, which not every version writes."""
        axis = model.array(dim).attrs if dim in model else {}
        if (transform := _transform(model, axis)) is None and "formula_terms" not in axis:
            model.hints.append(
                "the files do not tell their Vtransform: give --conventions roms:vtransform1, or 2"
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
        return "xi_rho" in file.dims and _is_croco(file)
