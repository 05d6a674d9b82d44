"""Aerosol optical depths and their kin from NASA's AERONET sun photometers, version 3."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from assim.errors import InputError, warn
from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options, mapped_columns
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, as_table
from assim.observations.readers.products.sheets import GAP
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.time_column import TimeHeading
from assim.observations.table import column_key, row_namer

_MISSING = -999
_STANDARD_NAMES = {
    r"(total_)?aod_\d+nm": "atmosphere_optical_thickness_due_to_ambient_aerosol_particles",
    r"\d+_\d+_angstrom_exponent": "angstrom_exponent_of_ambient_aerosol_in_air",
    r"precipitable_water": "lwe_thickness_of_atmosphere_mass_content_of_water_vapor",
}
_POSITIONS = {"latitude": "site_latitude", "longitude": "site_longitude", "elevation": "site_elevation"}
_NO_VALUES = re.compile(r"(aeronet|date|time|day_of|site|data_quality|last|exact|unnamed).*|.*empty.*")


def _read(path: Path, options: Options) -> RawTable:
    raw, rows = sheets.read_plain(path, options, "AERONET_Site", "Day_of_Year", *_POSITIONS.values())
    table, place = raw.frame, raw.place or row_namer(raw.frame)
    names = {column_key(name).rstrip("_"): name for name in table}

    def column(*keys: str) -> str:
        if found := next(filter(None, map(names.get, keys)), None):
            return found
        raise InputError(f"{path} has no column {keys[0]!r}, as an AERONET file of version 3 does")

    def values(name: str) -> np.ndarray:
        found = sheets.as_numbers(table[name], place, options)
        return np.where(found == _MISSING, np.nan, found)

    timed = table[[column("date"), column("time")]].astype(object)
    timed[column("date")] = timed[column("date")].str.replace(":", ".")  # which puts the day first
    columns: dict[str, Any] = {
        "time": sheets.times_in(timed, place, options | {"timezone": "UTC"}, TimeHeading()),
        "platform": table[column("aeronet_site_name", "aeronet_site", "site")].to_numpy(object),
        **{key: values(column(name, key)) for key, name in _POSITIONS.items()},
        "elevation_units": "m",
    }
    columns |= {name: table[name] for name in mapped_columns(options) if name in table and name not in timed}
    flag = table[names["data_quality_level"]].to_numpy(object) if "data_quality_level" in names else None
    if flag is not None and "good_flags" not in options and (flag == "lev10").any():
        warn(f"{path} has data of level 1.0, which clouds have not been cleared from; they are used")

    def readings(name: str) -> Readings:
        wavelength = re.search(r"(\d+)nm$", name)
        own = {"wavelength": float(wavelength[1]), "wavelength_units": "nm"} if wavelength else {}
        units = raw.units.get(name, "1")
        # In square brackets is a symbol, such as tau_a.
        pure = wavelength or "exponent" in name.lower()
        return Readings(values(name), "1" if pure else units, rows, columns | own, flag)

    offers = [
        Offer(
            name,
            next(
                (standard for pattern, standard in _STANDARD_NAMES.items() if re.fullmatch(pattern, key)),
                None,
            ),
            partial(readings, name),
            aliases=[f"{name}({raw.units.get(name)})", f"{name}[{raw.units.get(name)}]"],
        )
        for key, name in names.items()
        if not _NO_VALUES.fullmatch(key)
    ]
    return as_table(path, options, offers, row_word="data row")


READER = Format(
    "AERONET",
    _read,
    sheets.by_heading(rf"((AERONET_)?Site{GAP})?Date_?\(dd:mm:yyyy\){GAP}Time_?\(hh:mm:ss\)"),
)
