"""MPAS's atmosphere and ocean: a Voronoi mesh, with positions in radians and winds normal to its edges."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    add_layers,
    between_levels,
    corners,
    held,
    numbered,
    provide_all,
    text_times,
)

_GAS, _MOIST, _THINNEST = 287.0, 461.6 / 287.0, 1e-3
_POINTS = {"Cell": "nCells", "Edge": "nEdges", "Vertex": "nVertices"}
_FIXED = (
    r"(lon|lat|[xyz]|f|area|d[cv]|angle)(Cell|Edge|Vertex|Triangle)|.*On(Cell|Edge|Vertex).*|zgrid|zz|ter|"
    r".*_base|rainn?c|ac.*|bottomDepth"
)
_OF_AIR = {
    "air_potential_temperature": ("K", "theta"),
    "humidity_mixing_ratio": ("kg kg-1", "qv"),
    "eastward_wind": ("m s-1", "uReconstructZonal"),
    "northward_wind": ("m s-1", "uReconstructMeridional"),
    "surface_air_pressure": ("Pa", "surface_pressure"),
}
_NEAR_SURFACE = {
    "air_temperature": ("K", "t2m"),
    "eastward_wind": ("m s-1", "u10"),
    "northward_wind": ("m s-1", "v10"),
}
_OF_SEA = {
    POTENTIAL: ("degC", "temperature"),
    PRACTICAL: ("psu", "salinity"),
    SEA_LEVEL: ("m", "ssh"),
    f"eastward_{CURRENT}": ("m s-1", "velocityZonal"),
    f"northward_{CURRENT}": ("m s-1", "velocityMeridional"),
}


class MPAS(assim.Conventions):
    title = "MPAS"

    def recognises(self, file: xr.Dataset) -> bool:
        marks = {"nVertLevels", "nEdges", "Time", "xtime", "lonCell", "on_a_sphere"}
        return "nCells" in file.dims and not marks.isdisjoint([*file.dims, *file.variables, *file.attrs])

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        return text_times(file.variables["xtime"]) if "xtime" in file.variables else None

    def describe(self, model: assim.Description) -> None:
        model.fixed, attrs = model.matching(_FIXED), model.state.attrs
        is_plane = str(attrs.get("on_a_sphere")).strip() == "NO"
        east, north, units = ("x", "y", "m") if is_plane else ("lon", "lat", "radians")
        for point, dim in _POINTS.items():
            if east + point in model and north + point in model:
                model.place(model.matching(dims=[dim]), model[east + point], model[north + point], units)
        if not model.placed:
            model.hints.append(
                "these files have no mesh of their own, so give MPAS's init or static file as --grid"
            )
        # The triangles of a periodic plane reach from one side to the other.
        if "cellsOnVertex" in model and not (is_plane and str(attrs.get("is_periodic")).strip() == "YES"):
            model.add_mesh(corners(model, "cellsOnVertex"), ("nCells",))
        if "cellsOnEdge" in model:
            model.stagger("nCells", "nEdges", corners(model, "cellsOnEdge"))
        if model.first("layerThickness", "salinity", "normalVelocity", "maxLevelCell", "ssh"):
            self._sea(model)
        else:
            self._air(model)

    def _air(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _OF_AIR), *model.matching("u|w|rho(_zz)?|theta_m|q[crisg]")]
        model.without_land, pressure = True, None
        if held(model, "pressure"):
            pressure = model["pressure"]
        elif held(model, "pressure_p") and "pressure_base" in model:
            pressure = model["pressure_p"] + model["pressure_base"]
        elif held(model, "rho") and held(model, "theta"):
            theta = model["theta"] * (1 + _MOIST * model["qv"] if "qv" in model else 1.0)
            pressure = 1e5 * (_GAS * model["rho"] * theta / 1e5) ** 1.4
        for dim in (dim for dim in ("nVertLevels", "nVertLevelsP1") if dim in model.state.dims):
            size = model.state.sizes[dim]
            if pressure:
                model.add_levels(dim, "pressure", between_levels(pressure, "nVertLevels", dim, size))
            if "zgrid" in model:
                model.add_levels(dim, "height", between_levels(model["zgrid"], "nVertLevelsP1", dim, size))
        if not pressure and "nVertLevels" in model.state.dims:
            model.hints.append(
                "MPAS's pressure needs pressure, pressure_p, or rho and theta in the members' files"
            )
        provide_all(model, _NEAR_SURFACE, near_surface=True)
        self._from_edges(model, "u", "wind", "uReconstructZonal")

    def _sea(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _OF_SEA), "layerThickness", "normalVelocity"]
        model.least = {"layerThickness": _THINNEST}
        if "maxLevelCell" in model and "nVertLevels" in model.state.dims:
            wet = model["maxLevelCell"].apply(np.greater_equal, numbered(model, "nVertLevels"))
            model.mask(model.matching(dims=["nVertLevels"]), wet)
        if held(model, "layerThickness"):
            floor = add_layers(model, "nVertLevels", model["layerThickness"])
            if "bottomDepth" in model:
                model.provide(SEA_LEVEL, floor - model["bottomDepth"], "m")
        self._from_edges(model, "normalVelocity", CURRENT, "velocityZonal")

    def _from_edges(self, model: assim.Description, normal: str, kind: str, ready: str) -> None:
        """At each cell, the uniform flow that best fits the normal components on its edges."""
        if held(model, ready) or not all(
            name in model for name in (normal, "edgesOnCell", "nEdgesOnCell", "angleEdge")
        ):
            return
        edges = corners(model, "edgesOnCell")
        edges[np.arange(edges.shape[1]) >= model.array("nEdgesOnCell").values[:, None]] = -1
        angles = model.array("angleEdge").values[edges]
        normals = np.stack([np.cos(angles), np.sin(angles)], axis=2) * (edges >= 0)[:, :, None]
        flow = model[normal].apply(np.nan_to_num)  # none crosses a masked edge
        for way, weights in zip(
            ("eastward", "northward"), np.linalg.pinv(normals).swapaxes(0, 1), strict=True
        ):
            model.provide(f"{way}_{kind}", flow.averaged("nEdges", "nCells", edges, weights), "m s-1")
