"""Ocean profiles that hold a parameter twice, as X and X_ADJUSTED, each with its flags in <name>_QC."""

from typing import NamedTuple

import numpy as np

from assim.observations.readers.products.arrays import Arrays, Samples

_STANDARD_NAMES = {
    "TEMP": "sea_water_temperature",
    "PSAL": "sea_water_practical_salinity",  # the files have the wider name sea_water_salinity
    "PRES": "sea_water_pressure",
}


class Parameter(NamedTuple):
    value: np.ndarray
    flag: np.ndarray | None
    out_of_range: np.ndarray


def standard_name(file: Arrays, name: str) -> str | None:
    return (
        _STANDARD_NAMES.get(name.removesuffix("_ADJUSTED")) or file.attribute(name, "standard_name") or None
    )


def either_written(file: Arrays, name: str) -> np.ndarray:
    """A value that its adjustment has removed keeps its row."""
    return file.written(name) | (f"{name}_ADJUSTED" in file and file.written(f"{name}_ADJUSTED"))


def _version(points: Samples, name: str) -> Parameter:
    value, outside = points.checked(name)
    return Parameter(value, points.flags(f"{name}_QC") if f"{name}_QC" in points.file else None, outside)


def parameter(points: Samples, name: str, adjusted: np.ndarray) -> Parameter:
    """Adjusted at those points, if the file has that version, and raw at the others."""
    raw = _version(points, name)
    if f"{name}_ADJUSTED" not in points.file:
        return raw
    better = _version(points, f"{name}_ADJUSTED")
    flag = raw.flag
    if better.flag is not None:
        flag = np.where(adjusted, better.flag, 0.0 if flag is None else flag)
    return Parameter(
        np.where(adjusted, better.value, raw.value),
        flag,
        np.where(adjusted, better.out_of_range, raw.out_of_range),
    )
