"""Surface reports and soundings in WMO's BUFR. A variable has the name that ecCodes gives its element."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from assim.observations.readers.formats import NETCDF_SIGNATURES, Format
from assim.observations.readers.options import Options, asked_variables, mapped_columns
from assim.observations.readers.products.bufr_messages import REPLICATION, Decoder, Items, Report
from assim.observations.readers.products.offers import Offer, Readings, as_table
from assim.observations.readers.raw_table import RawTable
from assim.observations.table import DATE_PARTS

_SURFACE, _SOUNDING = (0, 1), 2  # categories: on land and at sea, and from balloons
_STANDARD_NAMES = {
    "airTemperature": "air_temperature",
    "dewpointTemperature": "dew_point_temperature",
    "relativeHumidity": "relative_humidity",
    "windSpeed": "wind_speed",
    "windDirection": "wind_from_direction",
    "nonCoordinatePressure": "surface_air_pressure",
    "pressureReducedToMeanSeaLevel": "air_pressure_at_mean_sea_level",
    "nonCoordinateGeopotential": "geopotential",
    "nonCoordinateGeopotentialHeight": "geopotential_height",
    "oceanographicWaterTemperature": "sea_surface_temperature",
    "horizontalVisibility": "visibility_in_air",
}
# Older templates have the height in the element's name. One file may hold both kinds.
_AT_HEIGHT = {
    "airTemperatureAt2M": 2.0,
    "dewpointTemperatureAt2M": 2.0,
    "windSpeedAt10M": 10.0,
    "windDirectionAt10M": 10.0,
}
_PLAIN = {name: name.rpartition("At")[0] for name in _AT_HEIGHT}
_USUAL_HEIGHTS = {_PLAIN[name]: height for name, height in _AT_HEIGHT.items()} | {"relativeHumidity": 2.0}
_SENSOR = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_MAST = "heightOfSensorAboveWaterSurface"
_ELEVATIONS = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_CALL_SIGNS = (
    *("shipOrMobileLandStationIdentifier", "marineObservingPlatformIdentifier", "buoyOrPlatformIdentifier"),
    *("wigosLocalIdentifierCharacter", "icaoLocationIndicator", "stationOrSiteName"),
)
_ALTITUDES = {"nonCoordinateGeopotentialHeight": 1.0, "geopotentialHeight": 1.0, "height": 1.0}
_ALTITUDES |= dict.fromkeys(["nonCoordinateGeopotential", "geopotential"], 1 / 9.80665)
_LEVEL = ("pressure", "timePeriod", "latitudeDisplacement", "longitudeDisplacement", *_ALTITUDES)
_STATION = (*DATE_PARTS, "latitude", "longitude", "blockNumber", "stationNumber", *_CALL_SIGNS, *_ELEVATIONS)
_UNITS = {"deg": "degree", "degree true": "degree", "gpm": "m"}


def _first(elements: dict[str, Any], names: tuple[str, ...]) -> Any:
    present = (value for name in names if (value := elements.get(name, "")) != "" and value == value)
    return next(present, np.nan)


def _station(report: Report) -> dict[str, Any]:
    own = {name: value for name, value in reversed(report.items) if name in _STATION}  # the first of each
    number = 1000 * own.get("blockNumber", np.nan) + own.get("stationNumber", np.nan)
    platform = _first(own, _CALL_SIGNS) if np.isnan(number) else f"{number:05.0f}"
    if not isinstance(platform, str):
        platform = "BUFR" if np.isnan(platform) else f"{platform:.0f}"
    return {
        **{name: own.get(name, np.nan) for name in (*DATE_PARTS, "latitude", "longitude")},
        **{"platform": platform, "elevation": _first(own, _ELEVATIONS)},
    }


def _at_surface(items: Items) -> dict[str, Any]:
    """Each element's first value, since later ones are extremes and the like; and its sensor's height."""
    row: dict[str, Any] = {}
    sensor = mast = np.nan
    for name, value in items:
        plain = _PLAIN.get(name, name)
        if name in (_SENSOR, _MAST):
            sensor, mast = (value, np.nan) if name == _SENSOR else (sensor, value)
        elif name not in (*_STATION, *_LEVEL, REPLICATION) and plain not in row:
            row[plain] = value
            if plain in _USUAL_HEIGHTS:
                heights = (_AT_HEIGHT.get(name, np.nan), mast, sensor, _USUAL_HEIGHTS[plain])
                row[f"{plain} height"] = next(height for height in heights if height == height)
    # North is 360, and 0 with some speed is a wind that varies.
    if row.get("windDirection") == 0 and row.get("windSpeed", 0) > 0:
        row["windDirection"] = np.nan
    row.pop("nonCoordinateGeopotentialHeight", None)
    return row


def _levels(items: Items) -> Iterator[dict[str, Any]]:
    """Templates order a level's elements differently, so a level ends where one comes again."""
    level: dict[str, Any] = {}
    for name, value in [*items, (REPLICATION, None)]:
        if name == REPLICATION or name in level:
            if level.keys() & {"pressure", *_ALTITUDES}:
                yield level | {"aloft": True}
            level = {}
        if name not in (*_STATION, REPLICATION):
            level[name] = value


def _places(table: pd.DataFrame) -> dict[str, Any]:
    """A level's are those of the launch, moved by the balloon's drift where that is given."""
    drift = table.reindex(columns=_LEVEL[1:4]).fillna(0.0)
    times = pd.to_datetime(table[list(DATE_PARTS)].fillna({"minute": 0, "second": 0}), errors="coerce")
    return {
        "time": (times + pd.to_timedelta(drift["timePeriod"], "s")).to_numpy("M8[ns]"),
        "latitude": (table["latitude"] + drift["latitudeDisplacement"]).to_numpy(),
        "longitude": (table["longitude"] + drift["longitudeDisplacement"]).to_numpy(),
        "platform": table["platform"].to_numpy(object),
        "elevation": table["elevation"].to_numpy(),
        "elevation_units": "m",
    }


def _readings(table: pd.DataFrame, name: str, units: str, options: Options) -> Readings:
    columns, aloft = _places(table), table["aloft"].to_numpy(bool)
    if aloft.any():
        levels = table.reindex(columns=["pressure", *_ALTITUDES])
        columns |= {"pressure": levels["pressure"].to_numpy(), "pressure_units": "Pa"}
        known = [levels[other] * scale for other, scale in _ALTITUDES.items() if other != name]
        columns |= {
            "altitude": pd.concat(known, axis=1).bfill(axis=1).iloc[:, 0].to_numpy(),
            "altitude_units": "m",
        }
    if not aloft.all() and f"{name} height" in table:
        columns |= {"sensor_height": table[f"{name} height"].to_numpy(), "sensor_height_units": "m"}
    columns |= {
        other: table[other].to_numpy()
        for other in mapped_columns(options)
        if other in table.columns.difference([*columns])
    }
    value = table[name].to_numpy(float)
    return Readings(value, _UNITS.get(units, units), table.index.to_numpy(), columns, levelled=aloft)


def _read(path: Path, options: Options) -> RawTable:
    asked = [*asked_variables(options), *mapped_columns(options)]
    names = {*_STANDARD_NAMES, *_AT_HEIGHT, *_STATION, *_LEVEL, _SENSOR, _MAST, *asked}
    decoder, rows = Decoder(path, names, (*_SURFACE, _SOUNDING)), []
    for report in decoder.reports():
        station, sounding = _station(report), report.category == _SOUNDING
        found = _levels(report.items) if sounding else [_at_surface(report.items) | {"aloft": False}]
        rows += [row | station for row in found]
    table, offers = pd.DataFrame(rows), []
    units = {_PLAIN.get(name, name): unit for name, unit in decoder.units.items()}
    for name in dict.fromkeys([*_STANDARD_NAMES, *_AT_HEIGHT, *asked]):
        plain = _PLAIN.get(name, name)
        if plain in table and plain in units and table[plain].dtype.kind == "f":
            own = np.array([plain in row and not (name in _AT_HEIGHT and row["aloft"]) for row in rows])
            if own.any():
                read = partial(_readings, table[own], plain, units[plain], options)
                offers.append(Offer(name, _STANDARD_NAMES.get(plain), read, preferred=name == plain))
    return as_table(path, options, offers, row_word="report or level (counting from 0)")


def _is_bufr(path: Path, head: bytes) -> bool:
    """A bulletin's heading may come before the message, which goes on with its length and its edition."""
    other = head.startswith((*NETCDF_SIGNATURES, b"PAR1", b"GRIB"))
    return not other and bool(re.search(rb"(?s)BUFR...[\x02-\x04]", head[:4096]))


READER = Format("BUFR", _read, _is_bufr)
