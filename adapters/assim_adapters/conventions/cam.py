"""CAM's and CCM's history and initial files: hybrid levels, on a regular grid or on spectral elements."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import provide_all

_QUANTITIES = {
    "air_temperature": ("K", "T"),
    "specific_humidity": ("kg kg-1", "Q"),
    "surface_air_pressure": ("Pa", "PS"),
}
_WINDS = {"eastward_wind": ("m s-1", "US", "U"), "northward_wind": ("m s-1", "VS", "V")}
_AT_TWO_METRES = {"air_temperature": ("K", "TREFHT"), "specific_humidity": ("kg kg-1", "QREFHT")}
_FIXED = r"PHIS|P0|hy[ab][mi]|gw|w_stag|area(_d)?|l(on|at)(_d)?|(LAND|OCN)FRAC|LANDM.*|SGH.*|PREC.*"


class CAM(assim.Conventions):
    title = "CAM"

    def recognises(self, file: xr.Dataset) -> bool:
        has_levels = {"hyam", "hybm"} <= {*file.variables} and "ncells" not in file.dims
        return file.attrs.get("source") == "CAM" or (has_levels and "PS" in file.variables)

    def describe(self, model: assim.Description) -> None:
        model.prognostic = provide_all(model, _QUANTITIES) + model.matching(
            "[UV]S?|CLD(LIQ|ICE)|PT|DELP|PSDRY"
        )
        model.fixed, model.without_land = model.matching(_FIXED), True
        # A restart of the finite-volume core, which has PT, holds staggered winds on the unstaggered axes.
        if "PT" not in model:
            provide_all(model, _WINDS)
        provide_all(model, _AT_TWO_METRES, near_surface=True)
        for ending in ("_d", ""):
            if f"ncol{ending}" in model.state.dims and f"lon{ending}" in model:
                model.place(
                    model.matching(dims=[f"ncol{ending}"]), model[f"lon{ending}"], model[f"lat{ending}"]
                )
        if {"lon", "slon"} <= {*model.state.dims}:  # half a cell to the west
            points = np.arange(model.state.sizes["lon"])
            model.stagger("lon", "slon", np.stack([np.roll(points, 1), points], axis=1))
        self._levels(model, "lev", "hyam", "hybm")
        self._levels(model, "ilev", "hyai", "hybi")
        if "Z3" in model:
            model.add_levels("lev", "height", model["Z3"])

    def _levels(self, model: assim.Description, dim: str, a: str, b: str) -> None:
        """In CF's words, which CCM and early versions do not write."""
        if dim not in model or "formula_terms" in (axis := model.array(dim).attrs):
            return
        if "A_var" in axis or (a in model and dim in model.sizes(a)):
            terms = {"A": a, "B": b, "P0": "P0", "PS": "PS"}
            axis["standard_name"] = "atmosphere_hybrid_sigma_pressure_coordinate"
            axis["formula_terms"] = " ".join(
                f"{key}: {axis.get(f'{key}_var', own)}" for key, own in terms.items()
            )
