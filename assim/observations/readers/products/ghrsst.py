"""Sea surface temperature from satellites, at GHRSST's levels 2P and 3 (GHRSST Data Specification 2)."""

import re
from functools import partial

import numpy as np

from assim.errors import InputError, warn
from assim.observations.readers.grid_cuts import has_value
from assim.observations.readers.options import Options
from assim.observations.readers.products.arrays import Arrays, Outline, Samples, milliseconds, netcdf_product
from assim.observations.readers.products.offers import Offer, Readings, Rules
from assim.state.units import conversion

_SST, _ADJUSTED = "sea_surface_temperature", "adjusted_sea_surface_temperature"
_ERRORS = {_SST: "sses_standard_deviation", _ADJUSTED: "adjusted_standard_deviation_error"}
_RULES = Rules(good=(4, 5))  # acceptable and best


def _is_ghrsst(file: Outline) -> bool:
    names = file.dims.keys()
    marked = "sst_dtime" in names or "gds_version_id" in file.attrs or {"quality_level", "sses_bias"} <= names
    placed = {"time", "lat", "lon"} <= names or {"time", "latitude", "longitude"} <= names
    return marked and placed and bool(names & _ERRORS.keys())


def _delays(pixels: Samples) -> np.ndarray:
    """Of each pixel after the file's one time."""
    file = pixels.file
    delays = pixels.numbers("sst_dtime") if "sst_dtime" in file else np.full(len(pixels.rows), np.nan)
    timed = (
        "sst_dtime" in file and len(delays) and np.isnan(delays).all() and has_value(file.field("sst_dtime"))
    )
    if np.isnan(delays).all() and not (timed and file.runs):  # the part that is read may be one without
        if len(delays):
            warn(f"{file.path} has no values of sst_dtime, so every pixel gets the file's reference time")
        return np.zeros(len(delays), "m8[ms]")
    units = file.attribute("sst_dtime", "units").lower()
    if (change := (1.0, 0.0) if units[:1] in ("s", "") else conversion(units, "s")) is None:
        raise InputError(f"{file.path}: sst_dtime is in {units!r}, which is no length of time")
    return milliseconds(delays * 1000 * change[0])


def _readings(file: Arrays, name: str, options: Options) -> Readings:
    angles = ("lat", "lon") if "lat" in file else ("latitude", "longitude")
    file.cut(name, *angles, options)
    pixels = Samples(file, name)
    columns = pixels.place("time", *angles)
    columns |= {"time": columns["time"] + _delays(pixels), "platform": file.label("platform") or "GHRSST"}
    columns["sensor"] = file.label("instrument", "sensor")
    if name not in _ERRORS:
        return pixels.readings(columns, options)
    if depth := re.fullmatch(r"([\d.]+) ?(cm|m)(et(er|re)s?)?", file.attribute(name, "depth")):
        columns |= {"depth": float(depth[1]), "depth_units": depth[2]}
    if _ERRORS[name] in file:
        columns["error_std"] = pixels.numbers(_ERRORS[name])
    value = pixels.numbers(name)
    if name == _SST and "sses_bias" in file:  # the adjusted values have lost their bias already
        columns["sses_bias"] = pixels.numbers("sses_bias")
        value -= np.nan_to_num(columns["sses_bias"])
    if "quality_level" not in file:
        warn(f"{file.path} has no quality_level, so cloudy and other bad pixels are used too")
    flag = pixels.flags("quality_level") if "quality_level" in file else None
    return pixels.readings(columns, options, value=value, flag=flag)


def _offers(file: Arrays, options: Options) -> list[Offer]:
    best = file.first(_ADJUSTED, _SST) or _SST
    return [
        Offer(
            name,
            file.attribute(name, "standard_name") or (_SST if name in _ERRORS else None),
            partial(_readings, file, name, options),
            usual=name == best,
        )
        for name in file.measured(lambda dims: dims == file[best].dimensions)
    ]


READER = netcdf_product("GHRSST", _is_ghrsst, _offers, _RULES)
