"""Sea level along an altimeter's track: a pass of level 2, or the edited anomalies of level 3."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from assim.errors import InputError
from assim.observations.readers.options import Options
from assim.observations.readers.products.arrays import Arrays, Outline, Samples, netcdf_product
from assim.observations.readers.products.offers import Offer, Readings, Rules
from assim.state.units import conversion

_ANOMALY = "sea_surface_height_above_mean_sea_level"
_LEVEL_2 = ("ssha", "ssha_01_ku", "data_01/ku/ssha", "data_01/ssha")
_LEVEL_3 = ("sla_filtered", "sla_unfiltered", "sla", "SLA")
_MDT = ("mdt", "MDT", "mean_topography", "mean_dynamic_topography")
_RATE_AND_BAND = re.compile(r"_(01|20|1hz|20hz|40hz|ku)(?=_|$)")
# Each mission's names, without rate and band, for what must be 0: open sea, a sound echo, no rain, no ice.
_EDITING = {
    *("surface_type", "surf_type", "surface_classification_flag", "rad_surf_type", "rad_surface_type_flag"),
    *("alt_echo_type", "qual_alt_range", "range_ocean_qual", "rain_flag", "ice_flag", "open_sea_ice_flag"),
}
_COORDINATES = {"time": "time", "latitude": "lat(itude)?", "longitude": "lon(gitude)?"}


def _is_track(file: Outline) -> bool:
    along = {name for name, dims in file.dims.items() if len(dims) == 1}
    if along & {*_LEVEL_2}:
        return bool(file.attrs.keys() & {"mission_name", "altimeter_sensor_name"})
    anomalies = _LEVEL_3 if {"cycle", "track"} <= along else _LEVEL_3[:2]
    return bool(along & {*anomalies}) and "time" in along


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _beside(points: Samples, name: str) -> list[str]:
    """The variables of its own group and of those above, that have a value at each of its points."""
    groups = (other for other in points.file.variables if name.startswith(other.removesuffix(_leaf(other))))
    return [other for other in groups if points.reaches(other)]


def _coordinates(points: Samples, name: str) -> Iterator[str]:
    """Those of the same rate, which are the largest that fit."""
    file, beside = points.file, _beside(points, name)
    for role, pattern in _COORDINATES.items():
        fitting = [one for one in beside if re.fullmatch(pattern, _RATE_AND_BAND.sub("", _leaf(one)))]
        if not fitting:
            raise InputError(f"{file.path} has no {role} for {name!r}")
        yield max(fitting, key=lambda one: int(file[one].size))


def _passes(points: Samples, flag: str) -> np.ndarray:
    file = points.file
    meanings = file.attribute(flag, "flag_meanings").split()
    codes = np.atleast_1d(file[flag].__dict__.get("flag_values", []))
    dry = [code for code, meaning in zip(codes, meanings, strict=False) if meaning.endswith("no_rain")]
    return np.isin(points.numbers(flag), [0, *(dry if codes.dtype.kind in "iu" else ())])


def _mean_surface(points: Samples, name: str) -> str | None:
    """The mean dynamic topography. The mean sea surface will not do, since it includes the geoid."""
    return next((one for one in _beside(points, name) if _RATE_AND_BAND.sub("", _leaf(one)) in _MDT), None)


def _scale(file: Arrays, name: str, like: str) -> float:
    own, theirs = (file.attribute(one, "units") for one in (name, like))
    if (change := conversion(own or theirs, theirs or own)) is None:
        raise InputError(f"{file.path}: {name!r} is in {own!r}, but {like!r} is in {theirs!r}")
    return change[0]


def _readings(file: Arrays, name: str, options: Options) -> Readings:
    points = Samples(file, name)
    columns = points.place(*_coordinates(points, name))
    columns["platform"] = file.label("mission_name", "platform") or "altimeter"
    value = points.numbers(name)
    if name in _LEVEL_2 + _LEVEL_3 and (surface := _mean_surface(points, name)):
        columns["mean_surface"] = points.numbers(surface) * _scale(file, surface, name)
        value[np.isnan(columns["mean_surface"])] = np.nan  # or it would be taken for a whole height
    beside = {_RATE_AND_BAND.sub("", _leaf(other)) for other in _beside(points, name)}
    editing = _EDITING if "ice_flag" in beside else {*_EDITING, "rad_sea_ice_flag"}
    own = [_leaf(word) for word in file.attribute(name, "quality_flag").split()]
    flags = [
        other
        for other in _beside(points, name)
        if _leaf(other) in own or _RATE_AND_BAND.sub("", _leaf(other)) in editing
    ]
    failing = np.zeros(len(points.rows), np.int8)
    for flag in flags:
        failing |= ~_passes(points, flag)
    return points.readings(columns, options, value=value, flag=failing)


def _offers(file: Arrays, options: Options) -> list[Offer]:
    best, offers = file.first(*_LEVEL_2, *_LEVEL_3), []
    for name in file.measured(bool):
        stated = file.attribute(name, "standard_name") or None
        anomaly = name in _LEVEL_2 + _LEVEL_3 or stated == "sea_surface_height_above_sea_level"
        usual = name == best
        read = partial(_readings, file, name, options)
        own = _leaf(name) if usual else name
        offers.append(Offer(own, _ANOMALY if anomaly else stated, read, usual, (name, _leaf(name))))
    return offers


READER = netcdf_product("along-track altimetry", _is_track, _offers, Rules(good=(0,)))
