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


class ICON(assim.Conventions):
    title = "ICON"

    def recognises(self, file: xr.Dataset) -> bool:
        marked = not {"grid_file_uri", "uuidOfHGrid", "number_of_grid_used"}.isdisjoint(file.attrs)
        return marked or {"clon", "clat"} <= {*file.variables}

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        if "time" not in file.variables or "%Y%m%d" not in str(file.variables["time"].attrs.get("units")):
            return None
        days, shares = np.divmod(file.variables["time"].values.astype(np.float64), 1)
        dates = [
            np.datetime64(f"{day // 10000:04}-{day // 100 % 100:02}-{day % 100:02}", "s")
            for day in days.astype(int).flat
        ]
        return xr.Variable(
            file.variables["time"].dims,
            np.reshape(dates, days.shape) + np.rint(shares * 86400).astype("m8[s]"),
        )

    def describe(self, model: assim.Description) -> None:
        model.fixed = model.matching(_FIXED)
        for point in "cev":
            if f"{point}lon" in model:
                units = (
                    "degrees"
                    if str(model.array(f"{point}lon").attrs.get("units")).startswith("deg")
                    else "radians"
                )
                model.place(model.matching(), model[f"{point}lon"], model[f"{point}lat"], units)
        if not model.placed:
            model.hints.append(
                "these files have no positions, so give the grid file that ICON ran on as --grid"
            )
        elif all(name in model for name in ("vertex_of_cell", "vlon", "vlat")):
            faces, nodes = (
                corners(model, "vertex_of_cell"),
                [np.degrees(model.array(own).values) for own in ("vlon", "vlat")],
            )
            for dim in {
                dim for name in model.placed for dim, size in model.sizes(name).items() if size == len(faces)
            }:
                model.add_mesh(faces, (), (nodes[0], nodes[1]), dim)
        (
            self._sea
            if model.first("wet_c", "to", "so", "t_acc", "zos") or "depth" in model.state.dims
            else self._air
        )(model)

    def _sea(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _OF_SEA), "normal_velocity"]
        fields = [name for name in model.matching() if name not in model.fixed]
        for wet in (model[name] for name in ("wet_c", "wet_e") if name in model):
            model.mask([name for name in fields if len(model.sizes(name)) > 1], wet)
            model.mask(
                fields, wet.at(min(wet.sizes, key=wet.sizes.__getitem__), 0) if len(wet.sizes) > 1 else wet
            )

    def _air(self, model: assim.Description) -> None:
        model.prognostic = [
            *provide_all(model, _OF_AIR),
            *model.matching(r"(vn|w|rho|theta_v|exner|q[vcirsg])(\.TL\d)?|pres"),
        ]
        model.without_land = True
        holders = {
            quantity: [model[name] for name in names if name in model] for quantity, names in _HOLDERS.items()
        }
        # A restart has no temperature or pressure, and may have several time levels.
        exner, theta, vapour = (model.matching(rf"{name}(\.TL\d)?") for name in ("exner", "theta_v", "qv"))
        if len(exner) == len(theta) == len(vapour) == 1:
            holders["pressure"].append(1e5 * model[exner[0]] ** 3.5)
            model.provide(
                "air_temperature", model[theta[0]] * model[exner[0]] / (1 + 0.608 * model[vapour[0]]), "K"
            )
            model.provide("specific_humidity", vapour[0], "kg kg-1")
        dims = {
            dim: size
            for name in model.matching()
            for dim, size in model.sizes(name).items()
            if dim.startswith(("height", "layers"))
        }
        for dim, size in dims.items():
            if dim in model and "units" in model.array(dim).attrs:  # true heights, as of the wind at 10 m
                continue
            for quantity, formulas in holders.items():
                along = [(formula, list(formula.sizes)[-2]) for formula in formulas if len(formula.sizes) > 1]
                for formula, own in sorted(along, key=lambda found: abs(found[0].sizes[found[1]] - size))[:1]:
                    if abs(formula.sizes[own] - size) <= 1:
                        model.add_levels(dim, quantity, between_levels(formula, own, dim, size))
