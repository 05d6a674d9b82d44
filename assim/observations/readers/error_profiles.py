"""An error that varies with depth, as in {"depth": [0, 500], "std": [0.5, 0.1]}."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from assim.errors import InputError, check_positive, is_finite_number
from assim.observations.table import Place, by_unit, find_column, numbers, source_of
from assim.state.physics import sea_depth
from assim.state.units import conversion

Profile: TypeAlias = Mapping[str, Any]  # "std", one column's name, and perhaps its "units"
_LENGTHS = ("depth", "height", "altitude")


def is_profile(setting: object) -> bool:
    """A mapping by variable has no lists as values."""
    return isinstance(setting, Mapping) and any(
        isinstance(value, list | tuple | np.ndarray) for value in setting.values()
    )


def check_error(name: str, setting: Any) -> None:
    """A standard deviation, or a profile of them."""
    if not is_profile(setting):
        return check_positive(name, setting)
    columns = [key for key in setting if key not in ("std", "units")]
    if len(columns) != 1 or "std" not in setting or not isinstance(setting.get("units", ""), str):
        raise InputError(
            f"{name} must be a number, or a profile such as {{depth = [0, 500], std = [0.5, 0.1]}}, "
            f"not {setting!r}"
        )
    levels, stds = setting[columns[0]], setting["std"]
    if np.ndim(levels) != 1 or np.shape(stds) != np.shape(levels) or len(levels) < 2:
        raise InputError(f"{name} needs two or more values of {columns[0]}, and a std for each")
    for std in stds:
        check_positive(f"{name}.std", std)
    if not all(map(is_finite_number, levels)) or {*np.sign(np.diff(levels))} not in ({1}, {-1}):
        raise InputError(f"{name}.{columns[0]} must be numbers that only rise or only fall, not {levels!r}")


def _in_units(table: pd.DataFrame, column: str, units: str | None, rows: np.ndarray, at: Place) -> np.ndarray:
    values = numbers(table, column, at)
    given, levels = table.filter([f"{column}_units"]).assign(**{column: values}), values[rows]
    for own, unit in by_unit(given, column, rows):
        if unit and not units:
            raise InputError(
                f"{at(rows[own[0]])}: {column} is in {unit!r}, so the error's profile must state its own, "
                f"as in units = {unit!r}"
            )
        if (change := conversion(unit, units) if unit else (1.0, 0.0)) is None:
            raise InputError(f"{at(rows[own[0]])}: {column} is in {unit!r}, and the profile in {units!r}")
        levels[own] = levels[own] * change[0] + change[1]
    return levels


def _sea_depths(table: pd.DataFrame, rows: np.ndarray, place: Place) -> np.ndarray:
    """In metres, of the rows that give a pressure in decibars."""
    depths = np.full(len(rows), np.nan)
    if "pressure" in table and "pressure_units" in table:
        pressure = numbers(table, "pressure", place)
        north = find_column(table, "latitude") or find_column(table, "lat")
        latitude = np.nan_to_num(numbers(table, north, place), nan=45) if north else np.full(len(table), 45.0)
        for own, unit in by_unit(table[["pressure_units"]].assign(pressure=pressure), "pressure", rows):
            if unit and conversion(unit, "dbar") == (1.0, 0.0):
                depths[own] = sea_depth(np.maximum(pressure[rows[own]], 0), latitude[rows[own]])
    return depths


def errors_along(profile: Profile, table: pd.DataFrame, rows: np.ndarray, place: Place) -> np.ndarray:
    """Linear between the profile's levels, and constant beyond them. NaN for a row that has no level."""
    name = next(key for key in profile if key not in ("std", "units"))
    units = profile.get("units") or ("m" if name.lower() in _LENGTHS else None)
    column, by_pressure = find_column(table, name), name.lower() == "depth" and "pressure_units" in table
    if column is None and not by_pressure:
        raise InputError(f"{source_of(table)}: no column {name!r}, along which the error is to vary")
    at = _in_units(table, column, units, rows, place) if column else np.full(len(rows), np.nan)
    if by_pressure and (scale := conversion("m", str(units))):
        at = np.where(np.isnan(at), scale[0] * _sea_depths(table, rows, place), at)
    order = np.argsort(profile[name])
    return np.interp(at, np.asarray(profile[name], float)[order], np.asarray(profile["std"], float)[order])
