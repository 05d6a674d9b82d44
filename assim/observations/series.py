"""The observations of a state-space model: one row a step."""

import datetime
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.observations.table import numbers, reject, row_namer
from assim.observations.text import read_delimited
from assim.state.clock import Clock, as_times


@dataclass(frozen=True)
class Series:
    values: np.ndarray  # (steps, k), float64 and contiguous; NaN where missing
    names: tuple[str, ...]
    clock: Clock
    rows: int  # the steps that came with data; those after them are forecasts


def read_series(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A CSV file with a row a step; a column `time` becomes the index."""
    frame, place = read_delimited(Path(path))
    columns = [column for column in frame.columns if column != "time"]
    values = {column: numbers(frame, column, place) for column in columns}
    return pd.DataFrame(values, frame.get("time"))


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        return read_series(source)
    if isinstance(source, xr.DataArray) and source.ndim in (1, 2):
        source = (source.transpose("time", ...) if "time" in source.dims else source).to_pandas()
    if isinstance(source, pd.Series):
        return source.to_frame(source.name or "y")
    if isinstance(source, pd.DataFrame):
        return source.set_index("time") if "time" in source else source
    array = np.ma.filled(source.astype(float), np.nan) if np.ma.isMaskedArray(source) else np.asarray(source)
    if array.ndim not in (1, 2):
        raise InputError(f"observations must have one row a step, not the shape {array.shape}")
    return pd.DataFrame(array, columns=["y"] if array.ndim == 1 else [f"y{k}" for k in range(array.shape[1])])


def as_series(source: Any, start: Any = None, times: Any = None) -> Series:
    """The steps are labelled by `times`, else by the data's index, else 1..T. More times add forecasts."""
    frame = _as_frame(source)
    if frame.size == 0:
        raise InputError("the series of observations is empty")
    place = row_namer(frame)
    values = np.stack([numbers(frame, column, place) for column in frame.columns], axis=1)
    reject(np.isinf(values).any(axis=1), place, lambda row: "a value is infinite; leave a missing one NaN")
    if times is None:
        index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        times = np.arange(1, len(frame) + 1) if isinstance(index, pd.RangeIndex) else index.to_numpy()
    times = as_times(times, "times")
    if len(times) < len(values):
        raise InputError(f"there are {len(values)} rows of observations, but only {len(times)} times")
    if start is None:
        unit = {"M": np.timedelta64(1, "D"), "O": datetime.timedelta(days=1)}.get(times.dtype.kind, 1)
        start = times[0] - (times[1] - times[0] if len(times) > 1 else unit)
    padded = np.vstack([values, np.full((len(times) - len(values), values.shape[1]), np.nan)])
    return Series(padded, tuple(map(str, frame.columns)), Clock(start, times), len(values))
