"""FESOM2's output and restarts: triangles whose positions and floor are in the mesh file alone."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    corners,
    numbered,
    provide_all,
)

_QUANTITIES = {
    POTENTIAL: ("degC", "temp"),
    PRACTICAL: ("psu", "salt"),
    SEA_LEVEL: ("m", "ssh"),
    "sea_surface_temperature": ("degC", "sst"),
    "sea_surface_salinity": ("psu", "sss"),
}
_CURRENTS = {f"eastward_{CURRENT}": ("m s-1", "u", "unod"), f"northward_{CURRENT}": ("m s-1", "v", "vnod")}
_ROTATED = (
    "FESOM's currents lie along its rotated grid unless it ran with vec_autorotate; if its grid is not "
    "rotated, give --conventions fesom:unrotated"
)


def _dim(model: assim.Description, *names: str) -> str:
    """The one of these that the members have."""
    return next((dim for dim in names if model.matching(dims=[dim])), names[0])


def _nodes(model: assim.Description) -> tuple[np.ndarray, np.ndarray]:
    if "lon" in model and "lat" in model:
        return model.array("lon").values, model.array("lat").values
    east, north = model.array("nodes").values
    # Early versions wrote radians, and no units.
    in_radians = np.abs(north).max() <= np.pi / 2 and np.abs(east).max() <= 2 * np.pi
    return (np.degrees(east), np.degrees(north)) if in_radians else (east, north)


class FESOM(assim.Conventions):
    title = "FESOM"
    variants = ("unrotated",)

    def recognises(self, file: xr.Dataset) -> bool:
        dims = {*file.dims}
        return (
            "FESOM_model" in file.attrs
            or "nod2" in dims
            or ("nz_1" in dims and bool(dims & {"node", "elem"}))
        )

    def describe(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _QUANTITIES), "u", "v", "unod", "vnod"]
        model.prognostic += ["hbar", "hnode"]  # which must go with the sea level still
        node, level = _dim(model, "nod2", "node"), _dim(model, "nz1", "nz_1")
        if model.variant or model.state.attrs.get("FESOM_autorotate_back_to_geo"):
            provide_all(model, _CURRENTS)
        elif model.first("u", "unod"):
            model.hints.append(_ROTATED)
        if not model.first("lon", "nodes"):
            model.hints.append("FESOM's files have no positions, so give fesom.mesh.diag.nc as --grid")
            return
        east, north = _nodes(model)
        if model.state.sizes.get(node, len(east)) != len(east):
            raise assim.InputError(
                f"the mesh has {len(east)} nodes, and the members have {model.state.sizes[node]}"
            )
        model.place(model.matching(dims=[node]), xr.Variable(node, east), xr.Variable(node, north))
        if table := model.first("face_nodes", "elements", "elem"):
            model.add_mesh(corners(model, table), (node,), (east, north), "elem")
        for count, dim in (("nlevels_nod2D", node), ("nlevels", "elem")):
            for levels, spare in ((level, 1), ("nz", 0)):  # the counts are of interfaces
                if count in model and (names := model.matching(dims=[dim, levels])):
                    model.mask(names, (model[count] - spare).apply(np.greater_equal, numbered(model, levels)))
        if model.matching(dims=[level]) and (depths := model.first("nz1", "Z")):
            model.add_levels(level, "depth", xr.Variable(level, np.abs(model.array(depths).values)))
