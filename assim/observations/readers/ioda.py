"""JEDI's IODA files: a group for each of the values, their errors, their flags and where they were made."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from assim.errors import InputError, warn
from assim.observations.readers.dates import decode_times
from assim.observations.readers.limits import check_observation_count
from assim.observations.readers.options import Options, good_flags_for, listed, mapped_columns
from assim.observations.readers.raw_table import RawTable
from assim.observations.status import Status
from assim.observations.table import RESERVED, mark, set_units

_DEPTH = "depthBelowWaterSurface"
_POSITIONS = {"air_pressure": "pressure", _DEPTH: "depth"}
_HUGE = 1e30  # IODA's own missing value, about −3.3e38, is often not declared


def is_ioda(file: netCDF4.Dataset) -> bool:
    return "ObsValue" in file.groups or any(name.endswith("@ObsValue") for name in file.variables)


def _group(file: netCDF4.Dataset, name: str) -> dict[str, netCDF4.Variable]:
    """The oldest files have no groups, and write variable@group."""
    if name in file.groups:
        return dict(file.groups[name].variables)
    ending = f"@{name}"
    return {key.removesuffix(ending): found for key, found in file.variables.items() if key.endswith(ending)}


def _numbers(variable: netCDF4.Variable) -> np.ndarray:
    values = np.ma.filled(np.ma.asarray(variable[...]).astype(np.float64), np.nan)
    values[np.abs(values) > _HUGE] = np.nan
    return values


def _is_numeric(variable: netCDF4.Variable) -> bool:
    return np.dtype(variable.dtype).kind in "iuf"


def _texts(variable: netCDF4.Variable) -> np.ndarray:
    values = np.ma.filled(variable[...], b"")
    spelt = values.dtype.kind == "S" and values.ndim == 2
    return (netCDF4.chartostring(values) if spelt else values).astype(str)


def _downward(variable: netCDF4.Variable, path: Path) -> np.ndarray:
    """IODA's depths grow downward from the surface, but some converters write heights under that name."""
    depths, positive = _numbers(variable), str(getattr(variable, "positive", "")).lower()
    if not positive and (depths < 0).any() and not (depths > 0).any():
        warn(
            f"{path}: {variable.name} is nowhere positive, though IODA's depths grow downward; it is taken "
            "as a height, and its sign is changed"
        )
        positive = "up"
    return 0.0 - depths if positive == "up" else depths


def _metadata(file: netCDF4.Dataset, path: Path, count: int, options: Options) -> pd.DataFrame:
    # A profile's depths may be among its measurements.
    measured = {name: one for name, one in _group(file, "ObsValue").items() if name == _DEPTH}
    located = _group(file, "MetaData")
    found = {
        name: one
        for name, one in (located | ({} if located.keys() & {"depth", _DEPTH} else measured)).items()
        if one.shape[:1] == (count,) and not one.dimensions[0].lower().startswith(("chan", "nchan"))
    }
    frame = pd.DataFrame(index=pd.RangeIndex(count))
    stamp = found.pop("dateTime", None)
    stamp = found.pop("datetime", None) if stamp is None else stamp
    if stamp is not None and _is_numeric(stamp):
        numbers = _numbers(stamp)
        known = np.abs(numbers) < 9e18
        times = decode_times(numbers[known], str(getattr(stamp, "units", "")), None, path)
        frame["time"] = pd.Series(times, known.nonzero()[0])
    elif stamp is not None:
        frame["time"] = _texts(stamp)
    for name, variable in found.items():
        column = _POSITIONS.get(name, name)
        if name.lower() in RESERVED or column in frame:
            continue
        if variable.ndim == 1 and _is_numeric(variable):
            own_sign = column != "depth" or column in mapped_columns(options)
            frame[column] = _numbers(variable) if own_sign else _downward(variable, path)
            if column in ("pressure", "height", "depth"):
                set_units(frame, f"{column}_units", getattr(variable, "units", ""))
        elif name in ("stationIdentification", "station_id"):
            frame["station"] = _texts(variable)
    return frame


def read_ioda(file: netCDF4.Dataset, path: Path, options: Options) -> RawTable:
    """A variable with channels becomes one for each: brightnessTemperature_7."""
    values = {name: one for name, one in _group(file, "ObsValue").items() if one.ndim and _is_numeric(one)}
    if not values:
        raise InputError(f"{path} has no variables in a group ObsValue, as an IODA file would")
    check_observation_count(sum(int(found.size) for found in values.values()), path)
    errors, flags = _group(file, "ObsError"), _group(file, "QualityMarker") | _group(file, "PreQC")
    groups = {"value": values, "error_std": errors, "flag": flags}
    count = next(iter(values.values())).shape[0]
    metadata, parts, wanted = _metadata(file, path, count, options), [], listed(options.get("variables"))
    unplaced = metadata.filter(["time", "longitude", "latitude"]).isna().any(axis=1).to_numpy()
    names = []
    for name, variable in values.items():
        own = {key: group[name] for key, group in groups.items() if name in group}
        if variable.ndim > 2 or any(found.shape != (count, *variable.shape[1:]) for found in own.values()):
            raise InputError(
                f"{path}: {name!r} and its errors and flags are not all by location, or by location and "
                "channel"
            )
        labels = [name]
        if variable.ndim == 2:
            channels = file.variables.get(variable.dimensions[1])
            numbers = np.empty(0) if channels is None else _numbers(channels)
            numbers = numbers if len({*numbers}) == variable.shape[1] else np.arange(variable.shape[1]) + 1
            labels = [f"{name}_{number:g}" for number in numbers]
        names += labels
        if wanted and {*wanted}.isdisjoint({*labels, *map(options.get("rename", {}).get, labels)}):
            continue
        arrays = {key: _numbers(found).reshape(count, len(labels)) for key, found in own.items()}
        for k, label in enumerate(labels):
            part = metadata.assign(variable=label, **{key: found[:, k] for key, found in arrays.items()})
            set_units(part, "units", getattr(variable, "units", ""))
            if "error_std" not in part and errors:
                part["error_std"] = np.nan
            mark(part, unplaced, Status.MISSING)
            if "flag" in part and good_flags_for(options, label) is None:
                mark(part, np.nan_to_num(part["flag"].to_numpy()) != 0, Status.FLAGGED)
            parts.append(part)
    parts = parts or [metadata[:0].assign(variable="", value=0.0, error_std=1.0)]

    def place(row: int) -> str:
        return f"{path}, location {row % count} (counting from 0)"

    return RawTable(pd.concat(parts, ignore_index=True), place, offered=names, placeholders=True)
