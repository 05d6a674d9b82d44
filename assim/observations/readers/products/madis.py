"""Surface reports from NOAA's Meteorological Assimilation Data Ingest System, on land and at sea."""

from functools import partial

import numpy as np

from assim.observations.readers.options import Options
from assim.observations.readers.products.arrays import Arrays, Outline, Samples, netcdf_product
from assim.observations.readers.products.offers import Offer, Readings, Rules

_RULES = Rules(good=("C", "S", "V", "K", "G"), unchecked="Z")  # passed one to four stages, or accepted
_TIMES = ("timeObs", "observationTime")
_STANDARD_NAMES = {
    "temperature": "air_temperature",
    "dewpoint": "dew_point_temperature",
    "relHumidity": "relative_humidity",
    "windSpeed": "wind_speed",
    "windDir": "wind_from_direction",
    "windGust": "wind_speed_of_gust",
    "seaLevelPress": "air_pressure_at_mean_sea_level",
    "seaLevelPressure": "air_pressure_at_mean_sea_level",
    "stationPress": "surface_air_pressure",
    "stationPressure": "surface_air_pressure",
    "seaSurfaceTemp": "sea_surface_temperature",
    "visibility": "visibility_in_air",
}


def _is_madis(file: Outline) -> bool:
    grounded = all(file.dims.get(name) == ("recNum",) for name in ("latitude", "longitude", "elevation"))
    checked = any(dims[:1] == ("recNum",) and f"{name}DD" in file.dims for name, dims in file.dims.items())
    return grounded and checked and bool(file.dims.keys() & {*_TIMES})


def _readings(file: Arrays, name: str, options: Options) -> Readings:
    reports = Samples(file, name)
    columns = reports.place(file.first(*_TIMES) or _TIMES[0], "latitude", "longitude")
    station = file.first("stationId", "stationName")
    columns |= {"platform": reports.text(station) if station else "MADIS"}
    columns |= {"elevation": reports.numbers("elevation"), "elevation_units": "m"}
    flag = np.asarray(reports.text(f"{name}DD"), object) if f"{name}DD" in file else None
    return reports.readings(columns, options, flag=flag)


def _offers(file: Arrays, options: Options) -> list[Offer]:
    return [
        Offer(name, _STANDARD_NAMES.get(name), partial(_readings, file, name, options))
        for name in file.measured(lambda dims: dims == ("recNum",))
        if file.attribute(name, "units") and name not in ("latitude", "longitude", "elevation")
    ]


READER = netcdf_product("MADIS", _is_madis, _offers, _RULES)
