"""SCHISM's output and hot starts: a UGRID mesh, with the heights of its levels in a variable of their own."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    between_levels,
    corners,
    evolving,
    provide_all,
)

_QUANTITIES = {
    POTENTIAL: ("degC", "temperature", "temp"),
    PRACTICAL: ("psu", "salinity", "salt"),
    SEA_LEVEL: ("m", "elevation", "elev", "eta2"),
    f"eastward_{CURRENT}": ("m s-1", "horizontalVelX", "su2"),
    f"northward_{CURRENT}": ("m s-1", "horizontalVelY", "sv2"),
}
_DRY = r"dryFlag(Node|Element|Side)|wetdry_(node|elem|side)|idry(_[es])?"
_LAYERS = "nSCHISM_vgrid_layers"


class SCHISM(assim.Conventions):
    title = "SCHISM"

    def recognises(self, file: xr.Dataset) -> bool:
        return "nSCHISM_hgrid_node" in file.dims or {"nVert", "ntracers", "side"} <= {*file.dims}

    def describe(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _QUANTITIES), "hvel", "tr_nd", "tr_nd0", "tr_el"]
        model.fixed = model.matching(
            rf"depth|minimum_depth|zCoordinates|zcor|.*bottom_index.*|SCHISM_hgrid.*|{_DRY}"
        )
        for name, dim, kinds in (
            ("hvel", "two", [(f"{way}_{CURRENT}", "m s-1") for way in ("eastward", "northward")]),
            ("tr_nd", "ntracers", [(POTENTIAL, "degC"), (PRACTICAL, "psu")]),
        ):
            for index, (standard, units) in enumerate(kinds) if name in model else ():
                model.provide(standard, model[name].at(dim, index), units)
        self._mesh(model)
        for flag in model.matching(_DRY):
            model.mask_dry(evolving(model), flag, marks_dry=True)

        dim = "nVert" if "nVert" in model.state.dims else _LAYERS
        if heights := model.first("zCoordinates", "zcor"):
            levels = between_levels(model[heights], _LAYERS, dim, model.state.sizes.get(dim, 1))
            # An observation at depth 0 is at the surface, also at low tide.
            model.add_levels(dim, "height", levels, [levels.at(dim, -1).apply(np.maximum, 0.0)])
        elif dim in model.state.dims:
            model.hints.append(
                "SCHISM's levels are in zCoordinates_*.nc, so give that with each member's files"
            )

    def _mesh(self, model: assim.Description) -> None:
        if "SCHISM_hgrid_node_x" not in model:
            model.hints.append("these files have no mesh, so give one of SCHISM's out2d files as --grid")
            return
        east = model.array("SCHISM_hgrid_node_x")
        on_sphere = (
            "coordinate_system_flag" in model and model.array("coordinate_system_flag").values.flat[0] == 2
        )
        units = "degrees" if on_sphere or str(east.attrs.get("units")).startswith("deg") else "m"
        own = {dim: size for name in model.matching() for dim, size in model.sizes(name).items()}
        dims = {}
        for part, short in (("node", "node"), ("face", "elem"), ("edge", "side")):
            dims[part] = short if short in own else f"nSCHISM_hgrid_{part}"
            if (name := f"SCHISM_hgrid_{part}_") + "x" in model:
                model.place(model.matching(dims=[dims[part]]), model[name + "x"], model[name + "y"], units)
        if "SCHISM_hgrid_face_nodes" in model:
            nodes = east.values, model.array("SCHISM_hgrid_node_y").values
            faces = corners(model, "SCHISM_hgrid_face_nodes")
            model.add_mesh(faces, (dims["node"],), nodes, dims["face"], dims["edge"], units)
