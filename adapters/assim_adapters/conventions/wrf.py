"""WRF's history, input and restart files: a C grid, with its state as departures from a base state."""

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import between_levels, held, provide_all, text_times

_GRAVITY, _BASE_THETA, _MOIST = 9.81, 300.0, 461.6 / 287.0
_PROGNOSTIC = (
    r"(U|V|W|PH|T|THM|MU)(_[12])?|P|Q(VAPOR|CLOUD|RAIN|ICE|SNOW|GRAUP|HAIL)|QN(CLOUD|RAIN|ICE|SNOW|GRAUPEL)"
)
_FIXED = (
    r"PB|PHB|MUB|ALB|HGT|F|E|(SIN|COS)ALPHA|MAPFAC.*|MF_.*|X(LAT|LONG|LAND).*|.*MASK|LU_INDEX|"
    r"(I_)?RAIN.*|AC.*|.*NC"
)
_QUANTITIES = {
    "humidity_mixing_ratio": ("kg kg-1", "QVAPOR"),
    "upward_air_velocity": ("m s-1", "W_2", "W"),
    "surface_air_pressure": ("Pa", "PSFC"),
}
_AT_TWO_METRES = {"air_temperature": ("K", "T2"), "humidity_mixing_ratio": ("kg kg-1", "Q2")}


def _now(model: assim.Description, name: str) -> str:
    """A restart has two time levels, of which the second is the newer."""
    return held(model, f"{name}_2") or name


class WRF(assim.Conventions):
    title = "WRF"

    def recognises(self, file: xr.Dataset) -> bool:
        return {"south_north", "west_east"} <= {*file.dims}

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        return text_times(file.variables["Times"]) if "Times" in file.variables else None

    def describe(self, model: assim.Description) -> None:
        model.prognostic, model.fixed = model.matching(_PROGNOSTIC), model.matching(_FIXED)
        model.without_land = True
        self._place(model)
        self._levels(model)
        self._temperature(model)
        turn = (model["COSALPHA"], model["SINALPHA"]) if "COSALPHA" in model and "SINALPHA" in model else None
        model.provide_vector("wind", _now(model, "U"), _now(model, "V"), turn=turn)
        model.provide_vector("wind", "U10", "V10", turn=turn, near_surface=True)
        provide_all(model, _QUANTITIES)
        provide_all(model, _AT_TWO_METRES, near_surface=True)

    def _place(self, model: assim.Description) -> None:
        if "XLONG" not in model or "XLAT" not in model:
            model.hints.append("these files lack XLONG and XLAT, so give a wrfinput file as --grid")
        elif np.ptp(model.array("XLAT").values) or not {"DX", "DY"} <= {*model.state.attrs}:
            for ending, dims in (("_U", ["west_east_stag"]), ("_V", ["south_north_stag"]), ("", [])):
                if f"XLONG{ending}" in model and f"XLAT{ending}" in model:
                    model.place(model.matching(dims=dims), model[f"XLONG{ending}"], model[f"XLAT{ending}"])
        else:  # an idealised case, on a plane
            plane = model.array("XLAT").dims[-2:]
            y, x = (xr.Variable(plane, own + 0.5) for own in np.indices(model.array("XLAT").shape[-2:]))
            model.place(model.matching(), x * model.state.attrs["DX"], y * model.state.attrs["DY"], "m")

    def _levels(self, model: assim.Description) -> None:
        for quantity, departure, base, own, scale in (
            ("pressure", "P", "PB", "bottom_top", 1.0),
            ("height", _now(model, "PH"), "PHB", "bottom_top_stag", _GRAVITY),
        ):
            dims = [dim for dim in ("bottom_top", "bottom_top_stag") if model.matching(dims=[dim])]
            if held(model, departure) and base in model:
                whole = (model[departure] + model[base]) / scale
                for dim in dims:
                    model.add_levels(dim, quantity, between_levels(whole, own, dim, model.state.sizes[dim]))
            elif dims:
                model.hints.append(f"WRF's {quantity} needs {departure} and {base} in the members' files")

    def _temperature(self, model: assim.Description) -> None:
        """Since version 4 the model steps THM, which may be moist, and writes the dry T beside it."""
        model.misleading = dict.fromkeys(model.matching("T(_2)?"), "air_temperature")
        if dry := held(model, "T_2", "T"):
            model.provide("air_potential_temperature", model[dry] + _BASE_THETA, "K")
        elif (moist := held(model, "THM_2", "THM")) and held(model, "QVAPOR"):
            moisture = 1 + _MOIST * model["QVAPOR"] * float(model.state.attrs.get("USE_THETA_M", 1))
            model.provide("air_potential_temperature", (model[moist] + _BASE_THETA) / moisture, "K")
