"""Gauges of the US Geological Survey, in its tab-separated RDB files of instantaneous and daily values."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options, mapped_columns, zone_minutes
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, Rules, as_table
from assim.observations.readers.products.sheets import GAP
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.time_column import TimeHeading
from assim.observations.table import Place, reject

_HEADING = rf"agency_cd{GAP}site_no{GAP}datetime"
_SERIES = re.compile(r"\w+?_(?P<parameter>\d{5})(_(?P<statistic>\d{5}))?")
_MEAN, _MOMENT = "00003", "00011"  # of the statistics
_DISCHARGE, _STAGE = "water_volume_transport_in_river_channel", "water_surface_height_above_reference_datum"
_PARAMETERS = {
    **dict.fromkeys(["00060", "00061"], (_DISCHARGE, "ft3/s")),
    **dict.fromkeys(["00065", "62614", "62615", "62619", "62620", "63160"], (_STAGE, "ft")),
    "30208": (_DISCHARGE, "m3/s"),
    "30207": (_STAGE, "m"),
    "00020": ("air_temperature", "degC"),
    "00010": (None, "degC"),  # CF has no name for a river's temperature
    "00011": (None, "degF"),
    "00095": (None, "uS/cm"),
    "00400": (None, "1"),
}
_UNITS = {  # as the comments describe any other parameter; the longer phrases come first
    "cubic feet per second": "ft3/s",
    "cubic meters per second": "m3/s",
    "feet per second": "ft/s",
    "meters per second": "m/s",
    "miles per hour": "mph",
    "milligrams per liter": "mg/L",
    "micrograms per liter": "ug/L",
    "parts per thousand": "1e-3",
    "degrees Celsius": "degC",
    "degrees Fahrenheit": "degF",
    "acre-feet": "acre ft",
    "percent": "%",
    "inches": "inch",
    "meters": "m",
    "feet": "ft",
}
_HOURS = {"A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9, "H": -10, "S": -11, "G": 10, "CH": 10}
_GAPS = (
    "Ice",
    "Eqp",
    "Ssn",
    "Dis",
    "Rat",
    "Mnt",
    "Fld",
    "Dry",
    "Bkw",
    "Zfl",
    "ZFl",
    "Pr",
    "Nd",
    "Pmp",
    "Tst",
    "***",
)
_RULES = Rules(good=lambda code: not re.search(r"[<>]|\bX\b", code))  # a bound, or erroneous


class _Site(NamedTuple):
    names: list[str]
    lines: list[int]
    rows: list[list[str]]


def _sites(lines: list[str], path: Path) -> list[_Site]:
    sites: list[_Site] = []
    uncommented = ["" if line.lstrip('" ').startswith("#") else line for line in lines]
    for line, cells in sheets.records(uncommented, path, _HEADING):
        if cells[0].lower() == "agency_cd":
            sites.append(_Site([cell.lower() for cell in cells if cell], [], []))
        elif sites and not re.fullmatch(r"\d+[sdn]", cells[0]):  # the widths and types
            width = len(sites[-1].names)
            if any(cells[width:]) or len(cells) < 3:
                raise InputError(f"{path}, line {line}: {len(cells)} cells under {width} column names")
            sites[-1].lines.append(line)
            sites[-1].rows.append([*cells, *[""] * width][:width])
    return sites


def _zone_minutes(code: str) -> float:
    found = re.fullmatch(r"(\w+?)([SD])T", code.upper())
    if found and found[1] in _HOURS:
        return 60 * (_HOURS[found[1]] + (found[2] == "D"))
    return np.nan if (minutes := zone_minutes(code)) is None else minutes


def _times(table: pd.DataFrame, place: Place, options: Options) -> np.ndarray:
    if "tz_cd" not in table:  # daily values
        return sheets.times_in(table[["datetime"]], place, options, TimeHeading())
    local = sheets.times_in(table[["datetime"]], place, options | {"timezone": "UTC"}, TimeHeading())
    codes, zones = pd.factorize(table["tz_cd"])
    minutes = np.array([_zone_minutes(zone) for zone in zones], float)[codes]
    reject(np.isnan(minutes), place, lambda row: f"the time zone {table['tz_cd'][row]!r} is unknown")
    return local - minutes.astype(np.int64).astype("m8[m]")


def _day_ends(table: pd.DataFrame, place: Place, options: Options) -> np.ndarray:
    """The next local midnight, which is 23 or 25 hours on when the clocks change."""
    days = sheets.times_in(table[["datetime"]], place, options | {"timezone": "UTC"}, TimeHeading())
    following = pd.DataFrame({"datetime": days + np.timedelta64(1, "D")})
    return sheets.times_in(following, place, options, TimeHeading())


def _described(parameter: str, comments: str) -> tuple[str | None, str]:
    """Its standard name and its units. Unknown units keep their words, and so convert to no others."""
    if parameter in _PARAMETERS:
        return _PARAMETERS[parameter]
    found = re.search(rf"(?m)^#\s+\w+\s+{parameter}\s+(?:\d{{5}}\s+)?(.*?)\s*(\(\w+\).*)?$", comments)
    words = found[1] if found else f"those of parameter {parameter}"
    stated = (unit for phrase, unit in _UNITS.items() if re.search(rf"(, |\bin ){phrase}\b(?! per)", words))
    return None, next(stated, words.rpartition(", ")[2])


def _offers(site: _Site, comments: str, path: Path, options: Options) -> Iterator[Offer]:
    table, place = (
        pd.DataFrame(site.rows, columns=site.names, dtype=object),
        sheets.line_namer(path, site.lines),
    )
    numbers = table["site_no"].str.zfill(8).to_numpy()  # a spreadsheet drops the leading zero
    columns = {"time": _times(table, place, options), "platform": numbers, "site_no": numbers}
    columns |= {
        name: table[name] for name in mapped_columns(options) if name in table and name.endswith("_cd")
    }

    def readings(name: str, units: str, statistic: str | None) -> Readings:
        value = sheets.as_numbers(table[name], place, options, _GAPS)
        flag = table[f"{name}_cd"].to_numpy() if f"{name}_cd" in table else None
        own = columns
        if "tz_cd" not in table and statistic not in (None, _MOMENT):
            own = own | sheets.over_period(own["time"], _day_ends(table, place, options), statistic == _MEAN)
        return Readings(value, units, np.array(site.lines), own, flag)

    for series in filter(None, map(_SERIES.fullmatch, site.names)):
        standard_name, units = _described(series["parameter"], comments)
        plain = series["statistic"] in (None, _MEAN, _MOMENT)
        aliases = [f"{series['parameter']}_{series['statistic']}", *[series["parameter"]] * plain]
        read = partial(readings, series[0], units, series["statistic"])
        yield Offer(series[0], standard_name if plain else None, read, aliases=aliases, station=str(id(site)))


def _read(path: Path, options: Options) -> RawTable:
    lines = sheets.lines_of(path, options)
    comments, sites = "\n".join(line for line in lines if line.startswith("#")), _sites(lines, path)
    offers = [offer for site in sites for offer in _offers(site, comments, path, options)]
    numbers = sorted({row[1].zfill(8) for site in sites for row in site.rows})
    return as_table(path, options, offers, _RULES, unlocated=numbers)


READER = Format("USGS RDB", _read, sheets.by_heading(rf"{_HEADING}|# Data provided for site \d"), series=True)
