"""WRF's history, input and restart files: a C grid, with its state as departures from a base state."""

import xarray as xr

import assim
from assim_adapters.conventions._common import between_levels, provide_all, text_times

_GRAVITY, _BASE_THETA, _MOIST = 9.81, 300.0, 461.6 / 287.0
_PROGNOSTIC = (
    r"(U|V|W|PH|T|THM|MU)(_[12])?|P|Q(VAPOR|CLOUD|RAIN|ICE|SNOW|GRAUP|HAIL)|QN(CLOUD|RAIN|ICE|SNOW|GRAUPEL)"
)
_FIXED = (
    r"PB|PHB|MUB|ALB|HGT|F|E|(SIN|COS)ALPHA|MAPFAC.*|MF_.*|X(LAT|LONG|LAND).*|.*MASK|LU_INDEX|"
    r"(I_)?RAIN.*|AC.*|.*NC"
)


class WRF(assim.Conventions):
    title = "WRF"

    def recognises(self, file: xr.Dataset) -> bool:
        return {"south_north", "west_east"} <= {*file.dims}

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        return text_times(file.variables["Times"]) if "Times" in file.variables else None

    def describe(self, model: assim.Description) -> None:
        def now(name: str) -> str:
            """A restart has two time levels, of which the second is the newer."""
            return model.first(f"{name}_2", name) or name

        model.prognostic, model.fixed, model.without_land = (
            model.matching(_PROGNOSTIC),
            model.matching(_FIXED),
            True,
        )
        for ending, dims in (("_U", ["west_east_stag"]), ("_V", ["south_north_stag"]), ("", [])):
            if f"XLONG{ending}" in model and f"XLAT{ending}" in model:
                model.place(model.matching(dims=dims), model[f"XLONG{ending}"], model[f"XLAT{ending}"])

        pressure = model["P"] + model["PB"] if "P" in model and "PB" in model else None
        height = (
            (model[now("PH")] + model["PHB"]) / _GRAVITY if now("PH") in model and "PHB" in model else None
        )
        for dim, size in (
            (str(dim), size) for dim, size in model.state.sizes.items() if "bottom_top" in str(dim)
        ):
            if pressure:
                model.add_levels(dim, "pressure", between_levels(pressure, "bottom_top", dim, size))
            if height:
                model.add_levels(dim, "height", between_levels(height, "bottom_top_stag", dim, size))
        if "bottom_top" in model.state.dims and not pressure:
            model.hints.append("WRF's pressure and temperature need P and PB in the members' files")

        # Since version 4 the model steps THM, which may be moist, and writes the dry T beside it.
        model.misleading = dict.fromkeys(model.matching("T(_2)?"), "air_temperature")
        if now("T") in model:
            model.provide("air_potential_temperature", model[now("T")] + _BASE_THETA, "K")
        elif now("THM") in model and "QVAPOR" in model:
            moisture = 1 + _MOIST * model["QVAPOR"] * float(model.state.attrs.get("USE_THETA_M", 1))
            model.provide("air_potential_temperature", (model[now("THM")] + _BASE_THETA) / moisture, "K")
        turn = (model["COSALPHA"], model["SINALPHA"]) if "COSALPHA" in model and "SINALPHA" in model else None
        model.provide_vector("wind", now("U"), now("V"), turn=turn)
        model.provide_vector("wind", "U10", "V10", turn=turn, near_surface=True)
        provide_all(model, {"air_temperature": ("K", "T2"), "humidity_mixing_ratio": ("kg kg-1", "Q2")}, True)
        provide_all(
            model,
            {
                "humidity_mixing_ratio": ("kg kg-1", "QVAPOR"),
                "upward_air_velocity": ("m s-1", now("W")),
                "surface_air_pressure": ("Pa", "PSFC"),
            },
        )
