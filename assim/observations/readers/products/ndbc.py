"""The text files of NOAA's National Data Buoy Center: weather, waves, the ocean, and tsunami buoys (DART)."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options, asked_variables
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, as_table
from assim.observations.readers.products.sheets import GAP
from assim.observations.readers.raw_table import RawTable
from assim.observations.table import DATE_PARTS, Place


class _Column(NamedTuple):
    standard_name: str | None
    units: str  # for the files before 2007, which state none
    least_nines: int = 99  # 99 is a true direction, and 999 a true pressure


_COLUMNS = {
    "WDIR": _Column("wind_from_direction", "degree", 999),
    "WSPD": _Column("wind_speed", "m/s"),
    "GST": _Column("wind_speed_of_gust", "m/s"),
    "WVHT": _Column("sea_surface_wave_significant_height", "m"),
    "DPD": _Column("sea_surface_wave_period_at_variance_spectral_density_maximum", "s"),
    "APD": _Column("sea_surface_wave_mean_period", "s"),
    "MWD": _Column("sea_surface_wave_from_direction_at_variance_spectral_density_maximum", "degree", 999),
    "PRES": _Column("air_pressure_at_mean_sea_level", "hPa", 9999),
    "ATMP": _Column("air_temperature", "degC"),
    "WTMP": _Column("sea_surface_temperature", "degC"),
    "DEWP": _Column("dew_point_temperature", "degC"),
    "VIS": _Column("visibility_in_air", "nmi"),
    "PTDY": _Column(None, "hPa"),
    "TIDE": _Column("water_surface_height_above_reference_datum", "ft"),
    "OTMP": _Column("sea_water_temperature", "degC"),
    "SAL": _Column("sea_water_practical_salinity", "psu"),
    "HEIGHT": _Column("sea_floor_depth_below_sea_surface", "m", 9999),
}
_FORMER = {"WD": "WDIR", "DIR": "WDIR", "SPD": "WSPD", "BAR": "PRES", "BARO": "PRES"}
_PLACES = {"LAT": "latitude", "LON": "longitude", "DEPTH": "depth"}
_UNITS = {"degT": "degree", "mi": "nmi", "-": ""}  # the miles are nautical, however a year writes them
_DATE = rf"YY(YY)?{GAP}MM{GAP}DD{GAP}hh"
_KNOWN = "|".join([*_COLUMNS, *_FORMER])
_STATION = r"[1-7]\d{4}(?![\d-])|[a-z]{4}\d(?=[a-z]\d{4}\.txt)|[A-Z]{4}\d(?=[._])"


class _Block(NamedTuple):
    """The rows under one header. Files of several years, joined, have several."""

    names: list[str]
    units: list[str]
    lines: list[int]
    rows: list[list[str]]


def _blocks(path: Path, options: Options) -> list[_Block]:
    blocks: list[_Block] = []
    for line, cells in sheets.records(sheets.lines_of(path, options), path, _DATE):
        bare = [cell for cell in (cells[0].lstrip("# "), *cells[1:]) if cell]
        if re.search(_DATE, " ".join(cells), re.I):
            blocks.append(_Block([_FORMER.get(name.upper(), name.upper()) for name in bare], [], [], []))
        elif blocks and not blocks[-1].rows and "yr" in bare[:4]:
            blocks[-1].units.extend(bare)
        elif blocks and not cells[0].startswith("#"):
            names = blocks[-1].names
            while len(cells) > len(names) and not cells[-1]:
                cells.pop()
            if names[len(cells) :] == ["TIDE"]:  # it was added in the middle of 2000
                cells.append("MM")
            if len(cells) != len(names):
                raise InputError(f"{path}, line {line}: {len(cells)} cells under {len(names)} column names")
            blocks[-1].lines.append(line)
            blocks[-1].rows.append(cells)
    return blocks


def _times(block: _Block, table: pd.DataFrame, place: Place) -> tuple[np.ndarray, list[int]]:
    """And which columns they are in. Those go by their order, since MM is the month and mm the minute."""
    start = next(k for k, name in enumerate(block.names) if name in ("YY", "YYYY"))
    count = 4 + sum(name in ("MM", "SS") for name in block.names[start + 4 : start + 6])
    own = list(range(start, start + count))
    parts = {
        key: sheets.as_numbers(table[k].rename(key), place, {})
        for key, k in zip(DATE_PARTS, own, strict=False)
    }
    if block.names[start + 3] == "HHMM":
        parts["hour"], parts["minute"] = np.divmod(parts["hour"], 100)
    parts["year"] = parts["year"] + 1900 * (parts["year"] < 100)  # two digits were written until 1998
    return sheets.dates_of(parts, place), own


def _offers(block: _Block, path: Path, options: Options, platform: str) -> Iterator[Offer]:
    table, place = (
        pd.DataFrame(block.rows, columns=range(len(block.names)), dtype=object),
        sheets.line_namer(path, block.lines),
    )
    times, timing = _times(block, table, place)
    cells = {name: table[k].rename(name) for k, name in enumerate(block.names) if k not in timing}
    stated = dict(zip(block.names, block.units, strict=False)) if len(block.units) == len(block.names) else {}

    def described(name: str) -> _Column:
        # Of other columns, only those in small units cannot truly be 99.
        small = stated.get(name) in ("m", "m/s", "sec", "degC", "ppm", "psu", "mS/cm", "ug/l", "FTU", "-")
        known = _COLUMNS.get(name, _Column(None, "", 99 if small and not name.startswith("DEP") else 999))
        units = stated.get(name, known.units)
        return known._replace(units=_UNITS.get(units, units))

    def values(name: str) -> np.ndarray:
        found = sheets.as_numbers(cells[name], place, options, ["MM"])
        return np.where(
            np.isin(found, (99, 999, 9999)) & (found >= described(name).least_nines), np.nan, found
        )

    def readings(name: str) -> Readings:
        columns: dict[str, Any] = {
            "time": times,
            "platform": cells["STN"].to_numpy() if "STN" in cells else platform,
        }
        columns |= {column: values(key) for key, column in _PLACES.items() if key in cells}
        columns |= {"depth_units": "m"} if "DEPTH" in cells else {}
        kept = (_COLUMNS.keys() | {"T"}) - {name, "HEIGHT", *asked_variables(options)}
        columns |= {
            other: values(other)
            for other in cells
            if other in kept and (other == "T" or "operator" in options)
        }
        return Readings(
            values(name), described(name).units, np.array(block.lines), columns, levelled="DEPTH" in cells
        )

    for name in (name for name in cells if name not in (*_PLACES, "STN", "T")):
        former = [old for old, new in _FORMER.items() if new == name]
        yield Offer(
            name,
            described(name).standard_name,
            partial(readings, name),
            aliases=former,
            station=str(id(block)),
        )


def _read(path: Path, options: Options) -> RawTable:
    station = sheets.in_file_name(path, _STATION)
    blocks = _blocks(path, options)
    offers = [offer for block in blocks for offer in _offers(block, path, options, [*station, "NDBC"][0])]
    return as_table(path, options, offers, unlocated=station)


READER = Format(
    "NDBC", _read, sheets.by_heading(rf"#? ?(STN{GAP}LAT{GAP}LON{GAP})?{_DATE}.*\b({_KNOWN})\b"), series=True
)
