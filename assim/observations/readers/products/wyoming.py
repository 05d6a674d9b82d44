"""A sounding as the University of Wyoming serves it in CSV, where the units follow an underscore."""

import re
from functools import partial
from pathlib import Path
from typing import Any

from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, as_table
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.time_column import TimeHeading
from assim.observations.table import column_key, row_namer

_PRESSURE, _HEIGHT = "pressure_hpa", "geopotential_height_m"
_STANDARD_NAMES = {
    "geopotential_height": "geopotential_height",
    "temperature": "air_temperature",
    "dew_point_temperature": "dew_point_temperature",
    "relative_humidity": "relative_humidity",
    "mixing_ratio": "humidity_mixing_ratio",
    "wind_direction": "wind_from_direction",
    "wind_speed": "wind_speed",
}


def _read(path: Path, options: Options) -> RawTable:
    raw, rows = sheets.read_plain(path, options, _PRESSURE)
    table, place = raw.frame, raw.place or row_namer(raw.frame)
    cells = {column_key(name): table[name] for name in table}
    columns: dict[str, Any] = {name: table[name] for name in table}
    del columns[cells["time"].name], columns[cells["latitude"].name], columns[cells["longitude"].name]
    columns["time"] = sheets.times_in(
        cells["time"].to_frame(), place, options | {"timezone": "UTC"}, TimeHeading()
    )
    positions = {"latitude": "latitude", "longitude": "longitude", "pressure": _PRESSURE}
    columns |= {column: sheets.as_numbers(cells[key], place, options) for column, key in positions.items()}
    columns |= {
        "pressure_units": "hPa",
        "platform": [*sheets.in_file_name(path, r"\d{5}(?!\d)"), "Wyoming"][0],
    }

    def readings(name: str, units: str) -> Readings:
        own = {key: values for key, values in columns.items() if key != name}
        if column_key(name) != _HEIGHT:
            own |= {"altitude": sheets.as_numbers(cells[_HEIGHT], place, options), "altitude_units": "m"}
        units = {"c": "degC", "m/s": "m/s", "g/kg": "g/kg"}.get(units.lower(), units)
        return Readings(sheets.as_numbers(table[name], place, options), units, rows, own, levelled=True)

    split = filter(None, (re.fullmatch(r"(.+)[_ ]([^_ ]+)", name) for name in table))
    offers = [
        Offer(
            one[0],
            _STANDARD_NAMES.get(column_key(one[1])),
            partial(readings, one[0], one[2]),
            aliases=[one[1]],
        )
        for one in split
        if column_key(one[0]) != _PRESSURE
    ]
    return as_table(path, options, offers, row_word="data row")


READER = Format(
    "a Wyoming sounding",
    _read,
    sheets.by_heading(
        sheets.with_all("time", "longitude", "latitude", "pressure.hPa", "geopotential.height.m")
    ),
    plain=True,
)
