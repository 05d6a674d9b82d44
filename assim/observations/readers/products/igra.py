"""Soundings of NOAA's Integrated Global Radiosonde Archive, version 2, in its fixed columns."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from assim.errors import InputError
from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, as_table
from assim.observations.readers.raw_table import RawTable
from assim.observations.table import reject

# The first and last column of each field, counted from 1 as in the archive's description.
_HEADER = {"year": (14, 17), "month": (19, 20), "day": (22, 23), "HOUR": (25, 26), "RELTIME": (28, 31)}
_HEADER |= {"NUMLEV": (33, 36), "LAT": (56, 62), "LON": (64, 71)}
_LEVEL = {"ETIME": (4, 8), "PRESS": (10, 15), "GPH": (17, 21), "TEMP": (23, 27), "RH": (29, 33)}
_LEVEL |= {"DPDP": (35, 39), "WDIR": (41, 45), "WSPD": (47, 51)}
_VARIABLES = {  # the standard name, the units, and how many of the file's make one
    "TEMP": ("air_temperature", "degC", 10),
    "RH": ("relative_humidity", "%", 10),
    "DPDP": ("dew_point_depression", "K", 10),
    "GPH": ("geopotential_height", "m", 1),
    "WDIR": ("wind_from_direction", "degree", 1),
    "WSPD": ("wind_speed", "m/s", 10),
}
_ABSENT = (-9999, -8888)  # missing, and removed by the archive's checks
_DEW_POINT = "dew_point_temperature"


def _fields(
    lines: list[str], rows: np.ndarray, layout: dict[str, tuple[int, int]], path: Path
) -> dict[str, np.ndarray]:
    place, width = sheets.line_namer(path, rows + 1), max(last for _, last in layout.values())
    texts = np.array([lines[row].rstrip().encode() for row in rows], f"S{width + 1}")
    reject(np.char.str_len(texts) != width, place, f"this line does not have IGRA's {width} columns")
    characters, fields = texts.view("S1").reshape(len(texts), width + 1), {}
    for name, (first, last) in layout.items():
        cells = np.ascontiguousarray(characters[:, first - 1 : last]).view(f"S{last - first + 1}")[:, 0]
        distinct, codes = np.unique(cells, return_inverse=True)
        whole = np.array([cell.lstrip().removeprefix(b"-").isdigit() for cell in distinct], bool)
        reject(~whole[codes], place, f"columns {first} to {last} do not hold a number, as {name} should")
        fields[name] = distinct.astype(np.float64)[codes]
    return fields


def _seconds(counts: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(counts), np.timedelta64("NaT", "s"), np.nan_to_num(counts).astype("m8[s]"))


def _launches(headers: dict[str, np.ndarray], days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sounding's nominal time and its release; either stands in for the other where that is unknown."""
    hours, minutes = np.divmod(headers["RELTIME"], 100)
    release = np.where(hours < 24, 3600 * hours + 60 * np.where(minutes < 60, minutes, 0), np.nan)
    nominal = np.where(headers["HOUR"] <= 24, 3600 * headers["HOUR"], release)
    # The date is that of the nominal hour, so a release at 23:03 for 00 UTC is on the day before.
    early = np.nan_to_num((release - nominal + 43200) % 86400 - 43200)
    return days + _seconds(nominal), days + _seconds(nominal + early)


def _read(path: Path, options: Options) -> RawTable:
    lines = sheets.lines_of(path, options)
    starts = np.array([k for k, line in enumerate(lines) if line.startswith("#")], int)
    rows = np.array([k for k, line in enumerate(lines) if line.strip() and line[0] != "#"], int)
    if not len(starts) or (rows[:1] < starts[0]).any():
        raise InputError(f"{path} does not begin with a sounding's header, as an IGRA file does")
    headers, place = _fields(lines, starts, _HEADER, path), sheets.line_namer(path, starts + 1)
    owners = np.searchsorted(starts, rows) - 1
    counts, declared = np.bincount(owners, minlength=len(starts)), headers["NUMLEV"]
    # A header alone loses no part of a profile, and is how a cut-out part of a station's file may end.
    wrong = (counts != declared) & (counts > 0)
    reject(wrong, place, lambda k: f"this sounding declares {declared[k]:g} levels and has {counts[k]}")
    levels = _fields(lines, rows, _LEVEL, path)
    levels = {name: np.where(np.isin(values, _ABSENT), np.nan, values) for name, values in levels.items()}
    days = sheets.dates_of({key: headers[key] for key in ("year", "month", "day")}, place)
    nominal, release = _launches(headers, days)
    minutes, seconds = np.divmod(np.nan_to_num(levels["ETIME"]), 100)
    north, east = headers["LAT"] / 1e4, headers["LON"] / 1e4
    columns: dict[str, Any] = {
        "time": nominal[owners],
        "measured_time": release[owners] + _seconds(60 * minutes + seconds),
        "latitude": np.where(np.abs(north) <= 90, north, np.nan)[owners],
        "longitude": np.where(np.abs(east) <= 180, east, np.nan)[owners],
        "platform": np.array([lines[start][1:12] for start in starts], object)[owners],
        "pressure": levels["PRESS"],
        "pressure_units": "Pa",
    }

    def readings(name: str) -> Readings:
        if name == _DEW_POINT:
            value, units = (levels["TEMP"] - levels["DPDP"]) / 10, "degC"
        else:
            value, units = levels[name] / _VARIABLES[name][2], _VARIABLES[name][1]
        altitude = {} if name == "GPH" else {"altitude": levels["GPH"], "altitude_units": "m"}
        return Readings(value, units, rows + 1, columns | altitude, levelled=True)

    names = {name: standard_name for name, (standard_name, _, _) in _VARIABLES.items()} | {
        _DEW_POINT: _DEW_POINT
    }
    return as_table(path, options, [Offer(name, names[name], partial(readings, name)) for name in names])


READER = Format(
    "IGRA2", _read, sheets.by_heading(r"#[A-Z]{2}[\w-]{9} \d{4} \d\d \d\d \d\d [ \d]{4} [ \d]{4} ")
)
