"""Argo's profile files: core, biogeochemical and synthetic (Argo user's manual, reference table 2)."""

from functools import partial

import numpy as np

from assim.observations.readers.options import Options
from assim.observations.readers.products.adjusted import either_written, parameter, standard_name
from assim.observations.readers.products.arrays import Arrays, Outline, Samples, netcdf_product
from assim.observations.readers.products.offers import Offer, Readings, Rules

_LEVELS = ("N_PROF", "N_LEVELS")
_GOOD = (1, 2, 5, 8)  # good, probably good, changed, estimated
_RULES = Rules(_GOOD, _GOOD, unchecked=0)


def _is_argo(file: Outline) -> bool:
    moded = file.dims.keys() & {"DATA_MODE", "PARAMETER_DATA_MODE"}
    return file.dims.get("PRES") == _LEVELS and "JULD" in file.dims and bool(moded)


def _is_adjusted(points: Samples, name: str) -> np.ndarray:
    """By the profile's mode, or by the parameter's own where each has one. R is raw; A and D are adjusted."""
    file = points.file
    if "PARAMETER_DATA_MODE" not in file:
        return points.text("DATA_MODE").isin(["A", "D"])
    own = file.words("STATION_PARAMETERS", 2) == name
    adjusted = own & np.isin(file.words("PARAMETER_DATA_MODE", 2), ["A", "D"])
    return points.pick(adjusted.any(axis=1), "PARAMETER_DATA_MODE")


def _readings(file: Arrays, name: str, options: Options) -> Readings:
    points = Samples(file, name, either_written(file, name))
    columns = points.place("JULD", "LATITUDE", "LONGITUDE")
    columns["platform"] = points.text("PLATFORM_NUMBER") if "PLATFORM_NUMBER" in file else "Argo"
    if "CYCLE_NUMBER" in file:
        columns["float_cycle"] = points.numbers("CYCLE_NUMBER")
    if f"{name}_ERROR" in file:  # only for who asks for X_ADJUSTED, since a sensor's error is far too small
        columns["error_std"] = points.numbers(f"{name}_ERROR")
    value, flag, outside = parameter(points, name, _is_adjusted(points, name))
    pressure = parameter(points, "PRES", _is_adjusted(points, "PRES"))
    flags = [points.flags(other) for other in ("JULD_QC", "POSITION_QC") if other in file]
    return points.readings(
        columns | {"pressure": pressure.value, "pressure_units": "dbar"},
        options,
        value=value,
        flag=flag,
        place_flags=flags if pressure.flag is None else [*flags, pressure.flag],
        out_of_range=outside,
        levelled=True,
    )


def _offers(file: Arrays, options: Options) -> list[Offer]:
    return [
        Offer(
            name,
            standard_name(file, name),
            partial(_readings, file, name, options),
            usual=f"{name}_ADJUSTED" in file and name != "PRES",
        )
        for name in file.measured(lambda dims: dims == _LEVELS)
        if not name.endswith(("_QC", "_ERROR"))
    ]


READER = netcdf_product("Argo", _is_argo, _offers, _RULES)
