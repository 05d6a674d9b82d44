"""JEDI's IODA files: a group for each of the values, their errors, their flags and where they were made."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.dates import decode_times
from assim.observations.limits import check_observation_count
from assim.observations.settings import Settings, listed
from assim.observations.status import Status
from assim.observations.table import RESERVED, Place, constant, mark

_POSITIONS = {"air_pressure": "pressure", "depthBelowWaterSurface": "depth"}
_ANGLES = ("longitude", "latitude")
_HUGE = 1e30  # IODA's own missing value, about −3.3e38, is often not declared


def is_ioda(file: Any) -> bool:
    return "ObsValue" in file.groups or any(name.endswith("@ObsValue") for name in file.variables)


def _group(file: Any, name: str) -> dict[str, Any]:
    """The oldest files have no groups, and write variable@group."""
    if name in file.groups:
        return dict(file.groups[name].variables)
    return {
        key.rpartition("@")[0]: found for key, found in file.variables.items() if key.endswith(f"@{name}")
    }


def _numbers(variable: Any) -> np.ndarray:
    values = np.ma.filled(np.ma.asarray(variable[...]).astype(np.float64), np.nan)
    values[np.abs(values) > _HUGE] = np.nan
    return values


def _is_numeric(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "iuf"


def _texts(variable: Any) -> np.ndarray:
    import netCDF4

    values = np.ma.filled(variable[...], b"")
    return (netCDF4.chartostring(values) if values.dtype.kind == "S" and values.ndim == 2 else values).astype(
        str
    )


def _metadata(file: Any, path: Path, count: int) -> pd.DataFrame:
    found = {
        name: one
        for name, one in _group(file, "MetaData").items()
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
            frame[column] = _numbers(variable)
            if column in ("pressure", "height", "depth") and (
                units := str(getattr(variable, "units", "")).strip()
            ):
                frame[f"{column}_units"] = constant(units, count)
        elif name in ("stationIdentification", "station_id"):
            frame["station"] = _texts(variable)
    return frame


def read_ioda(file: Any, path: Path, settings: Settings) -> tuple[pd.DataFrame, Place]:
    """A variable with channels becomes one for each: brightnessTemperature_7."""
    values = {
        name: found for name, found in _group(file, "ObsValue").items() if found.ndim and _is_numeric(found)
    }
    if not values:
        raise InputError(f"{path} has no variables in a group ObsValue, as an IODA file would")
    check_observation_count(sum(int(found.size) for found in values.values()), path)
    errors, flags = _group(file, "ObsError"), _group(file, "QualityMarker") | _group(file, "PreQC")
    count = next(iter(values.values())).shape[0]
    metadata, parts, wanted = _metadata(file, path, count), [], listed(settings.variables)
    unplaced = (
        metadata[[name for name in ("time", *_ANGLES) if name in metadata]].isna().any(axis=1).to_numpy()
    )
    names = []
    for name, variable in values.items():
        own = {"value": variable, "error_std": errors.get(name), "flag": flags.get(name)}
        own = {key: found for key, found in own.items() if found is not None}
        if variable.ndim > 2 or any(found.shape != (count, *variable.shape[1:]) for found in own.values()):
            raise InputError(
                f"{path}: {name!r} and its errors and flags are not all by location, or by location and "
                "channel"
            )
        labels = [name]
        if variable.ndim == 2:
            channels = file.variables.get(variable.dimensions[1])
            numbers: Any = [] if channels is None else _numbers(channels)
            numbers = numbers if len({*numbers}) == variable.shape[1] else range(1, variable.shape[1] + 1)
            labels = [f"{name}_{number:g}" for number in numbers]
        names += labels
        if wanted and {*wanted}.isdisjoint({*labels, *(settings.rename.get(label) for label in labels)}):
            continue
        arrays = {key: _numbers(found).reshape(count, len(labels)) for key, found in own.items()}
        for k, label in enumerate(labels):
            part = metadata.assign(variable=label, **{key: found[:, k] for key, found in arrays.items()})
            if units := str(getattr(variable, "units", "")).strip():
                part["units"] = constant(units, count)
            if "error_std" not in part and errors:
                part["error_std"] = np.nan
            mark(part, unplaced, Status.MISSING)
            if "flag" in part and settings.good_flags is None:
                mark(part, np.nan_to_num(part["flag"].to_numpy()) != 0, Status.FLAGGED)
            parts.append(part)
    frame = pd.concat(
        parts or [metadata[:0].assign(variable="", value=0.0, error_std=1.0)], ignore_index=True
    )
    frame.attrs = {"placeholders": True, "offered": names}
    return frame, lambda row: f"{path}, location {row % count} (counting from 0)"
