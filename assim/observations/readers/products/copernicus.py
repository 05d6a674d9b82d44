"""Copernicus Marine's in situ files, which follow OceanSITES: profiles, moorings, drifters and gauges."""

from functools import partial

import numpy as np

from assim.observations.readers.options import Options
from assim.observations.readers.products.adjusted import Parameter, either_written, parameter, standard_name
from assim.observations.readers.products.arrays import Arrays, Outline, Samples, netcdf_product
from assim.observations.readers.products.offers import Offer, Readings, Rules

# A time or a place may also be changed (5), nominal (7) or interpolated (8).
_RULES = Rules(good=(1, 2), good_places=(1, 2, 5, 7, 8), unchecked=0)
_POSITIONS = ("LATITUDE", "LONGITUDE", "POSITION")  # dimensions of their own, matched to the time by index
_VERTICALS = {"DEPH": "depth", "PRES": "pressure", "DEPTH": "depth"}


def _is_in_situ(file: Outline) -> bool:
    names = file.dims.keys()
    if not {"TIME", "TIME_QC", "LATITUDE", "LONGITUDE"} <= names or not names & {"POSITION_QC", "DEPH"}:
        return False
    along = {*file.dims["TIME"]}
    flagged = [dims for name, dims in file.dims.items() if f"{name}_QC" in names and name != "TIME"]
    # Not radar's grids, nor ragged arrays, which the general reader takes.
    return any(along & {*dims} and len(dims) < 3 for dims in flagged)


def _best(points: Samples, name: str) -> Parameter:
    """Adjusted in each profile that has adjusted values."""
    adjusted = np.zeros(len(points.rows), bool)
    if (other := f"{name}_ADJUSTED") in points.file:
        written = points.file.written(other)
        adjusted = points.pick(np.asarray(written.any(axis=tuple(range(1, written.ndim)))), other)
    return parameter(points, name, adjusted)


def _readings(file: Arrays, name: str, options: Options) -> Readings:
    same = dict.fromkeys(_POSITIONS, file["TIME"].dimensions[0])
    points = Samples(file, name, either_written(file, name), same)
    columns = points.place("TIME", "LATITUDE", "LONGITUDE")
    if "PRECISE_LATITUDE" in file:  # a mooring's, whose other position is nominal
        precise = points.place("TIME", "PRECISE_LATITUDE", "PRECISE_LONGITUDE")
        known = ~np.isnan(precise["latitude"] + precise["longitude"])
        columns = {key: np.where(known, precise[key], columns[key]) for key in columns}
    columns["platform"] = file.label("platform_code", "wmo_platform_code") or "Copernicus"
    flags = [points.flags(other) for other in ("TIME_QC", "POSITION_QC") if other in file]
    # A level has its depth or else its pressure, and the flag of the one that it has.
    lacking, level_flag = np.ones(len(points.rows), bool), np.ones(len(points.rows))
    verticals = [
        other
        for other in _VERTICALS
        if other in file and points.reaches(other) and file.attribute(other, "units")
    ]
    for other in verticals:
        level, column = _best(points, other), _VERTICALS[other]
        if (own := lacking & ~np.isnan(level.value)).any():
            sign = -1 if file.attribute(other, "positive") == "up" else 1
            columns[column] = np.where(own, sign * level.value, columns.get(column, np.nan))
            columns[f"{column}_units"] = file.attribute(other, "units")
            level_flag = level_flag if level.flag is None else np.where(own, level.flag, level_flag)
            lacking &= ~own
    if error := file.first(f"{name}_ERROR", f"{name}_UNCERTAINTY"):
        columns["error_std"] = points.numbers(error)
    found = _best(points, name)._asdict()
    return points.readings(
        columns, options, **found, place_flags=[*flags, level_flag], levelled=bool(verticals)
    )


def _offers(file: Arrays, options: Options) -> list[Offer]:
    return [
        Offer(
            name,
            standard_name(file, name),
            partial(_readings, file, name, options),
            usual=f"{name}_QC" in file and name not in _VERTICALS and not name.endswith("_ADJUSTED"),
        )
        for name in file.measured(lambda dims: dims[:1] == file["TIME"].dimensions)
        if not name.endswith(("_QC", "_DM", "_ERROR", "_UNCERTAINTY", *_POSITIONS))
    ]


READER = netcdf_product("Copernicus in situ", _is_in_situ, _offers, _RULES)
