"""A station of the Global Temperature and Salinity Profile Programme, in its formats 3 and 4."""

from functools import partial

import numpy as np

from assim.observations.readers.options import Options
from assim.observations.readers.products.arrays import Arrays, Outline, Samples, netcdf_product
from assim.observations.readers.products.offers import Offer, Readings, Rules

_GOOD = (1, 2, 5)  # correct, probably good, modified
_RULES = Rules(_GOOD, _GOOD, unchecked=0)
_PARAMETERS = {
    "temperature": ("TEMP", "sea_water_temperature"),
    "salinity": ("PSAL", "sea_water_practical_salinity"),
}
_PLACE_FLAGS = (
    *("q_date_time", "q_pos", "DEPH_qparm", "PRES_qparm"),
    *("time_quality_flag", "position_quality_flag", "z_variable_quality_flag"),
)
_UNWRITTEN = 99999  # not always declared


def _is_gtspp(file: Outline) -> bool:
    names = file.dims.keys()
    return {"q_pos", "q_date_time"} <= names or {"position_quality_flag", "z_variable_quality_flag"} <= names


def _vertical(points: Samples) -> dict[str, np.ndarray | str]:
    file = points.file
    name = file.first("z", "depth", "pressure") or "z"
    units, levels = file.attribute(name, "units"), points.numbers(name)
    coded = "d_p_code" in file and file.words("d_p_code", 1).tolist()[:1] == ["P"]
    column, units = ("pressure", "dbar") if coded or "bar" in units.lower() else ("depth", units or "m")
    return {column: np.where(levels < _UNWRITTEN, levels, np.nan), f"{column}_units": units}


def _readings(file: Arrays, name: str, options: Options) -> Readings:
    points = Samples(file, name, file.written(name) & (file.stored(name) != _UNWRITTEN))
    columns = points.place("time", "latitude", "longitude") | _vertical(points)
    platform = file.first("gtspp_platform_code", "cruise_id")
    columns["platform"] = points.text(platform) if platform else "GTSPP"
    flag = file.first(f"{name}_quality_flag", f"{_PARAMETERS[name][0]}_qparm")
    return points.readings(
        columns,
        options,
        flag=points.flags(flag) if flag else np.zeros(len(points.rows)),
        place_flags=[points.flags(other) for other in _PLACE_FLAGS if other in file],
        levelled=True,
    )


def _offers(file: Arrays, options: Options) -> list[Offer]:
    return [
        Offer(name, standard_name, partial(_readings, file, name, options), True, [code])
        for name, (code, standard_name) in _PARAMETERS.items()
        if name in file
    ]


READER = netcdf_product("GTSPP", _is_gtspp, _offers, _RULES)
