"""FV3's restarts, a file for each face of a cubed sphere with a D grid, and the UFS's history files."""

import re

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import GRAVITY, provide_all, require_size

_OF_RESTARTS = {"delp", "sphum", "u_srf", "ak", "slmsk", "tsea", "phis"}
_PROGNOSTIC = (
    r"u|v|ua|va|W|T|DZ|delp|sphum|(liq|ice)_wat|(rain|snow)wat|graupel|o3mr|tmp|[uv]grd|spfh|dpres|"
    r"delz|pressfc"
)
_QUANTITIES = {
    "air_temperature": ("K", "T", "tmp"),
    "specific_humidity": ("kg kg-1", "sphum", "spfh"),
    "surface_air_pressure": ("Pa", "pressfc"),
}
_WINDS = {"eastward_wind": ("m s-1", "ua", "ugrd"), "northward_wind": ("m s-1", "va", "vgrd")}
_NO_TOP = "the pressure at FV3's top is taken as 0; give fv_core.res.nc with each member's files for it"
_NO_POSITIONS = (
    "FV3's restarts have no positions, so give its grid files, as in --grid 'C96_grid.tile?.nc' or "
    "'grid_spec.tile?.nc'"
)


class FV3(assim.Conventions):
    title = "FV3"

    def recognises(self, file: xr.Dataset) -> bool:
        names, dims = {*file.variables}, {*file.dims}
        is_grid = "grid_lont" in names or {"nxp", "nyp"} <= dims or {"geolon", "orog_raw"} <= names
        return ("xaxis_1" in dims and bool(names & _OF_RESTARTS)) or {"grid_xt", "pfull"} <= dims or is_grid

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        return {"face": (int(tile[1]) - 1, 6)} if (tile := re.search(r"tile([1-6])(?!\d)", name)) else {}

    def describe(self, model: assim.Description) -> None:
        model.prognostic, model.without_land = model.matching(_PROGNOSTIC), True
        model.fixed = model.matching(r"phis|hgtsfc|ak|bk|slmsk|geol(on|at)|lon|lat|tprcp")
        self._place(model)
        provide_all(model, _QUANTITIES)
        if model.placed and all(name in model for name in ("u", "v", "T")):
            model.provide_vector("wind", "u", "v", centres="T")
        else:
            provide_all(model, _WINDS)
        self._levels(model)

    def _levels(self, model: assim.Description) -> None:
        if not (mass := model.first("delp", "dpres")):
            model.add_levels("pfull", "pressure", None)
            model.hints.append("FV3's pressure needs delp or dpres in the members' files")
            return
        dim, caveat = next(dim for dim in model.sizes(mass) if dim.startswith(("zaxis", "pfull"))), ""
        top: assim.Formula | float = float(np.ravel(model.state.attrs.get("ak", 0.0))[0])
        if "ak" in model:
            top = model["ak"].at(list(model["ak"].sizes)[-1], 0)
        elif "ak" not in model.state.attrs:
            caveat = _NO_TOP
        model.add_levels(dim, "pressure", model[mass].running_sum(dim, 0.5) + top, caveat=caveat)
        model.provide(
            "surface_air_pressure", model[mass].running_sum(dim, 1.0).at(dim, -1) + top, "Pa", caveat=caveat
        )
        if (thickness := model.first("DZ", "delz")) and (ground := model.first("phis", "hgtsfc")):
            above = model[thickness].apply(np.abs).running_sum(dim, 0.5, backward=True)
            model.add_levels(dim, "height", above + model[ground] / (GRAVITY if ground == "phis" else 1.0))

    def _place(self, model: assim.Description) -> None:
        names = model.matching()
        centred = [name for name in names if name not in ("u", "v")]
        cells = model.matching("T|delp|sphum|tmp")
        if "nxp" in model.state.dims and "x" in model:  # the supergrid, at twice the resolution
            require_size(model, tuple(size // 2 for size in model.array("x").shape), cells)
            for own, starts in ((["u"], (0, 1)), (["v"], (1, 0)), (centred, (1, 1))):
                cut = ..., slice(starts[0], None, 2), slice(starts[1], None, 2)
                model.place(own, model.array("x")[cut], model.array("y")[cut])
        for own, east, north in (
            (centred, "grid_lont", "grid_latt"),
            (names, "grid_lon", "grid_lat"),  # the corners
            (names, "grid_lont", "grid_latt"),
            (names, "geolon", "geolat"),
            (names, "lon", "lat"),
        ):
            if east in model and north in model and len(model.sizes(east)) > 1:
                require_size(
                    model, tuple(size - (east == "grid_lon") for size in model.array(east).shape), cells
                )
                model.place(own, model[east], model[north])
        # One face's positions would else serve for all six.
        if cells and (grid := model.first("x", "grid_lont", "grid_lon", "geolon")):
            if ("face" in model.sizes(grid)) != ("face" in model.sizes(cells[0])):
                raise assim.InputError("the members and the grid must have the same tiles: all six, or one")
        elif not model.placed and "xaxis_1" in model.state.dims:
            model.hints.append(_NO_POSITIONS)
