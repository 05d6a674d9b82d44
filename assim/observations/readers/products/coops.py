"""Tide gauges of NOAA's CO-OPS: the download from a station's page, and the CSV of the data API."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from assim.errors import InputError, warn
from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, Rules, as_table
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.time_column import TimeHeading, time_columns
from assim.observations.readers.time_zones import is_definite
from assim.observations.table import column_key, row_namer

_LEVEL = "water_surface_height_above_reference_datum"
_MEASURED = ("verified", "water_level", "preliminary")
_LIMITS = ("f", "r", "l")  # flat, too fast, or beyond the expected levels
_PAGE = sheets.with_all("Date", r"Time ?\((GMT|LST|LST/LDT)\)", r"(Preliminary|Verified) ?\(")
_API = sheets.with_all("Date.Time", "Water.Level", "Sigma")


def _read(path: Path, options: Options) -> RawTable:
    raw, rows = sheets.read_plain(
        path, options, "Predicted", "Preliminary", "Verified", "Water Level", "Sigma"
    )
    table, place = raw.frame, raw.place or row_namer(raw.frame)
    names, timed = {column_key(name): name for name in table}, time_columns(table)
    if not timed:
        raise InputError(f"{path} has no column of dates, as a file of CO-OPS does")
    zone = raw.units.get(timed[-1])
    if "water_level" in names and (lacking := [key for key in ("timezone", "units") if key not in options]):
        warn(
            f"{path} states neither its time zone nor its units, and is taken to be in UTC and in the "
            f"state's units; set {' and '.join(lacking)} as in the request"
        )
    # A download lists the hour that comes twice only once, with the level of its second coming.
    heading = TimeHeading(zone=zone, later=True)
    own = sheets.only(options, ["time_format", "day_first", "units"]) if is_definite(zone or "") else options
    station = sheets.in_file_name(path, r"[1-9]\d{6}(?!\d)")
    columns: dict[str, Any] = {"time": sheets.times_in(table[timed], place, own, heading)}
    columns["platform"] = [*station, "CO-OPS"][0]
    flag = np.zeros(len(table), np.int8)
    if "quality" in names:  # a verified level stands, whatever limit it exceeds
        exceeded = [
            sheets.as_numbers(table[names[key]], place, options) == 1 for key in _LIMITS if key in names
        ]
        flag |= np.any(exceeded, axis=0) & (table[names["quality"]] != "v").to_numpy()

    def readings(name: str) -> Readings:
        others = {other: table[other] for other in table if other not in (name, *timed)}
        others |= {f"{other}_units": raw.units[other] for other in others if other in raw.units}
        value = sheets.as_numbers(table[name], place, options)
        return Readings(value, raw.units.get(name, ""), rows, columns | others, flag)

    offers = [
        Offer(
            name,
            _LEVEL if key in _MEASURED else None,  # the tide table is no measurement
            partial(readings, name),
            usual=key in _MEASURED[:2],
            aliases=[f"{name} ({raw.units.get(name)})"],
        )
        for key, name in names.items()
        if key in (*_MEASURED, "predicted")
    ]
    return as_table(path, options, offers, Rules(good=(0,)), "data row", station)


READER = Format("CO-OPS", _read, sheets.by_heading(f"{_PAGE}|{_API}"), series=True, plain=True)
