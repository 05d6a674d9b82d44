"""GEOS's history files on its cubed sphere, whose one-dimensional axes are no positions."""

import xarray as xr

import assim
from assim_adapters.conventions._common import provide_all

_TOP = 1.0  # pascals
_QUANTITIES = {
    "air_temperature": ("K", "T"),
    "specific_humidity": ("kg kg-1", "QV", "Q"),
    "eastward_wind": ("m s-1", "U"),
    "northward_wind": ("m s-1", "V"),
    "surface_air_pressure": ("Pa", "PS"),
}


class GEOS(assim.Conventions):
    title = "GEOS"

    def recognises(self, file: xr.Dataset) -> bool:
        return {"nf", "Xdim", "Ydim"} <= {*file.dims}

    def describe(self, model: assim.Description) -> None:
        model.prognostic = [*provide_all(model, _QUANTITIES), "DELP", "QL", "QI", "O3"]
        model.without_land = True
        model.fixed = model.matching(
            r"PHIS|(corner_)?l(on|at)s|AREA|FR(LAND|LAKE|OCEAN|LANDICE)|contacts|anchor"
        )
        if "lons" not in model or "lats" not in model:
            raise assim.InputError(
                "GEOS's Xdim and Ydim are no positions; give a file with lons and lats as --grid"
            )
        model.place(model.matching(dims=["Xdim", "Ydim"]), model["lons"], model["lats"])
        if "lev" in model and str(model.array("lev").attrs.get("units")).lower() in (
            "hpa",
            "pa",
            "mb",
            "millibar",
        ):
            return
        if "PL" in model:
            model.add_levels("lev", "pressure", model["PL"])
        elif "DELP" in model:
            model.add_levels("lev", "pressure", model["DELP"].running_sum("lev", 0.5) + _TOP)
        elif "lev" in model.state.dims:
            model.hints.append("GEOS's pressure needs PL or DELP in the members' files")
        if "H" in model:
            model.add_levels("lev", "height", model["H"])
        model.add_levels("lev", "pressure", None)
