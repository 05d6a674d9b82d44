"""A sounding as the University of Wyoming serves it in CSV, where the units follow an underscore."""

from functools import partial
from pathlib import Path
from typing import Any

from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, as_table
from assim.observations.readers.products.sheets import GAP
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
        units = "degC" if units.upper() == "C" else units
        return Readings(sheets.as_numbers(table[name], place, options), units, rows, own, levelled=True)

    split = {name: name.rpartition("_") for name in table if "_" in name and column_key(name) != _PRESSURE}
    offers = [
        Offer(name, _STANDARD_NAMES.get(column_key(bare)), partial(readings, name, units), aliases=[bare])
        for name, (bare, _, units) in split.items()
    ]
    return as_table(path, options, offers, row_word="data row")


READER = Format(
    "a Wyoming sounding",
    _read,
    sheets.by_heading(rf"time{GAP}longitude{GAP}latitude{GAP}pressure_hPa{GAP}geopotential.height_m"),
    plain=True,
)
