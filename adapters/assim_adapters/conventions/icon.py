"""ICON's atmosphere and ocean: triangles with positions in radians, and levels that are only numbered."""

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

_OF_AIR = {
    "air_temperature": ("K", "temp", "ta"),
    "specific_humidity": ("kg kg-1", "qv", "hus"),
    "eastward_wind": ("m s-1", "u", "ua"),
    "northward_wind": ("m s-1", "v", "va"),
    "surface_air_pressure": ("Pa", "pres_sfc", "ps"),
}
_OF_SEA = {
    POTENTIAL: ("degC", "to", "t_acc", "T"),
    PRACTICAL: ("psu", "so", "s_acc", "S"),
    SEA_LEVEL: ("m", "zos", "h_acc", "ELEV"),
    f"eastward_{CURRENT}": ("m s-1", "u", "u_acc"),
    f"northward_{CURRENT}": ("m s-1", "v", "v_acc"),
}
_HOLDERS = {
    "pressure": ("pres", "pfull", "phalf", "pres_ifc"),
    "height": ("z_mc", "zg", "z_ifc", "zghalf", "HHL"),
}
_FIXED = r"wet_[ce]|lsm_.*|z_mc|z_ifc|zg(half)?|HHL|topography_c|fr_land|cell_area|tot_prec|acc.*"
_TIME_LEVEL = r"(\.TL\d)?"


class ICON(assim.Conventions):
    title = "ICON"

    def recognises(self, file: xr.Dataset) -> bool:
        marked = not {"grid_file_uri", "uuidOfHGrid", "number_of_grid_used"}.isdisjoint(file.attrs)
        return marked or {"clon", "clat"} <= {*file.variables}

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        if "time" not in file.variables or "%Y%m%d" not in str(file.variables["time"].attrs.get("units")):
            return None
        time = file.variables["time"]
        days, shares = np.divmod(time.values.astype(np.float64), 1)
        dates = [f"{day // 10000:04}-{day // 100 % 100:02}-{day % 100:02}" for day in days.astype(int).flat]
        seconds = np.rint(shares * 86400).astype("m8[s]")
        return xr.Variable(time.dims, np.array(dates, "M8[s]").reshape(time.shape) + seconds)

    def describe(self, model: assim.Description) -> None:
        model.fixed = model.matching(_FIXED)
        self._mesh(model)
        # The soil under the atmosphere has depths too.
        of_air = model.matching(rf"(temp|ta|pres.*|pfull|theta_v|qv|[tw]_so){_TIME_LEVEL}")
        if not of_air and (model.first("wet_c", "to", "so", "t_acc", "zos") or "depth" in model.state.dims):
            self._sea(model)
        else:
            self._air(model)

    def _mesh(self, model: assim.Description) -> None:
        for point in (point for point in "cev" if f"{point}lon" in model):
            units = "degrees" if "deg" in str(model.array(f"{point}lon").attrs.get("units")) else "radians"
            model.place(model.matching(), model[f"{point}lon"], model[f"{point}lat"], units)
        if not model.placed:
            model.hints.append(
                "these files have no positions, so give the grid file that ICON ran on as --grid"
            )
        elif all(name in model for name in ("vertex_of_cell", "vlon", "vlat", "clon")):
            faces, cells = corners(model, "vertex_of_cell"), model.array("clon")
            nodes = np.degrees(model.array("vlon").values), np.degrees(model.array("vlat").values)
            if len(faces) == cells.size:
                model.add_mesh(faces, (), nodes, str(cells.dims[0]))

    def _sea(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _OF_SEA), "normal_velocity"]
        masks = [model[name] for name in ("wet_c", "wet_e") if name in model]
        if "lsm_c" in model and "wet_c" not in model:
            masks.append(model["lsm_c"].apply(np.less, 0.0))
        for wet in masks:
            model.mask(evolving(model), wet)
            if len(wet.sizes) > 1:  # and its top for the fields of the surface
                model.mask(evolving(model), wet.at(next(iter(wet.sizes)), 0))
        if not masks:
            model.hints.append("ICON's mask is wet_c, so give a file that has it as --grid")

    def _air(self, model: assim.Description) -> None:
        model.prognostic, model.without_land = provide_all(model, _OF_AIR), True
        model.prognostic += model.matching(rf"(vn|w|rho|theta_v|exner|q[vcirsg]){_TIME_LEVEL}|pres")
        holders = {key: [model[name] for name in names if name in model] for key, names in _HOLDERS.items()}
        # A restart has no temperature or pressure. Of several time levels, it does not tell the current one.
        exner, theta, vapour = (model.matching(name + _TIME_LEVEL) for name in ("exner", "theta_v", "qv"))
        if len(exner) == len(theta) == len(vapour) == 1:
            holders["pressure"].append(1e5 * model[exner[0]] ** 3.5)
            virtual = model[theta[0]] * model[exner[0]]
            model.provide("air_temperature", virtual / (1 + 0.608 * model[vapour[0]]), "K")
            model.provide("specific_humidity", vapour[0], "kg kg-1")
        for dim in (dim for dim in map(str, model.state.dims) if dim.startswith(("height", "layers"))):
            if dim not in model or "units" not in model.array(dim).attrs:  # else they are true heights
                for quantity, formulas in holders.items():
                    self._levels(model, dim, quantity, formulas)

    def _levels(
        self, model: assim.Description, dim: str, quantity: str, holders: list[assim.Formula]
    ) -> None:
        """From a holder on the same levels, or else on those between or around them."""
        size = model.state.sizes[dim]
        for gap in (0, 1):
            for holder in (holder for holder in holders if len(holder.sizes) > 1):
                if abs(holder.sizes[own := list(holder.sizes)[-2]] - size) == gap:
                    model.add_levels(dim, quantity, between_levels(holder, own, dim, size))
                    return
