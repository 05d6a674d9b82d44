"""FVCOM's output and restarts: scalars on the nodes of triangles, currents on their faces, sigma layers."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    PRACTICAL,
    SEA_LEVEL,
    corners,
    evolving,
    provide_all,
    text_times,
)

_QUANTITIES = {
    "sea_water_temperature": ("degC", "temp"),
    PRACTICAL: ("psu", "salinity"),
    SEA_LEVEL: ("m", "zeta"),
    f"eastward_{CURRENT}": ("m s-1", "u"),
    f"northward_{CURRENT}": ("m s-1", "v"),
}


class FVCOM(assim.Conventions):
    title = "FVCOM"

    def recognises(self, file: xr.Dataset) -> bool:
        return {"node", "nele"} <= {*file.dims} or str(file.attrs.get("source")).startswith("FVCOM")

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        """Its `time` is in single precision, and so minutes out."""
        return text_times(file.variables["Times"]) if "Times" in file.variables else None

    def describe(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _QUANTITIES), "ua", "va", "et"]
        model.fixed = model.matching(r"h(_center)?|(x|y|lon|lat)c?|sigl.*|art[12]|a[12w].*|wet_.*")
        # A run on a plane writes longitudes all the same, as zeros.
        spherical = "lon" in model and bool(np.ptp(model.array("lon").values))
        east, north, units = ("lon", "lat", "degrees") if spherical else ("x", "y", "m")
        if east not in model or north not in model:
            model.hints.append("these files have no positions, so give one of FVCOM's that has as --grid")
            return
        model.place(model.matching(dims=["node"]), model[east], model[north], units)
        if f"{east}c" in model:
            model.place(model.matching(dims=["nele"]), model[f"{east}c"], model[f"{north}c"], units)
        if "nv" in model:
            nodes = model.array(east).values, model.array(north).values
            model.add_mesh(corners(model, "nv"), ("node",), nodes, "nele", units=units)
        for flag in model.matching("wet_(nodes|cells)"):
            model.mask_dry(evolving(model), flag)
        for dim in (dim for dim in ("siglay", "siglev") if dim in model):
            terms = f"sigma: {dim} eta: zeta depth: h"
            model.array(dim).attrs |= {"standard_name": "ocean_sigma_coordinate", "formula_terms": terms}
