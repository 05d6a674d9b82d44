"""The observations of a state-space model: one row a step."""

import datetime
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, check_choice, suggest, warn
from assim.observations.arranging import blank_fills, find_column, map_columns, warn_of_fills
from assim.observations.formats.files import format_of, read_file
from assim.observations.reading import FileOptions
from assim.observations.settings import Settings, listed
from assim.observations.table import Place, numbers, read_time_column, reject, row_namer
from assim.state.clock import Clock, as_times

SERIES_KEYS = (*FileOptions.__annotations__, "blank_lines")
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Series:
    values: np.ndarray  # (steps, k), float64 and contiguous; NaN where missing
    names: tuple[str, ...]
    clock: Clock
    rows: int  # the steps that came with data; those after them are forecasts


def _steps(table: pd.DataFrame, blank: np.ndarray, blank_lines: str | None, place: Place) -> np.ndarray:
    """The rows that are steps. Without times, a row's place is its time, so an empty one may matter."""
    filled = (table.notna().any(axis=1)).to_numpy()
    if "time" in table:
        return filled.nonzero()[0]
    rows = np.arange(len(table))
    if blank_lines is not None:
        return rows if blank_lines == "missing" else rows[~blank]
    written = (~blank).nonzero()[0]
    between = (rows > written.min(initial=len(rows))) & (rows < written.max(initial=0))
    if table.shape[1] == 1:
        reject(
            blank & between,
            place,
            lambda row: "this blank line may be a missing step; set blank_lines = 'missing' or 'skip'",
        )
    return written


def _with_time(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Find the time in a first column that does not bear the name, or drop the row numbers there."""
    first = table.columns[0]
    column = table[first].dropna()
    if table.shape[1] == 1 or first in listed(settings.variables) or column.empty:
        return table
    unnamed = str(first).startswith("Unnamed: ")
    if unnamed and ("time" in table or np.array_equal(column, np.arange(len(column)))):
        return table.drop(columns=first)
    if "time" in table:
        return table
    if column.dtype.kind not in "iufb" and not unnamed:
        text = str(column.iloc[0])
        unnamed = sum(text.count(mark) for mark in "-/.年") > 1 or any(mark in text[1:] for mark in "-/ ")
        unnamed &= any(map(str.isdigit, text)) and pd.isna(pd.to_numeric(text, errors="coerce"))
    return (
        table.rename(columns={first: "time"}) if unnamed or str(first).lower() in ("year", "step") else table
    )


def read_series(
    path: str | os.PathLike[str], *, blank_lines: str | None = None, **options: Unpack[FileOptions]
) -> pd.DataFrame:
    """A CSV or Parquet file with a row a step. Its times, if it has any, become the index.

    variables: the columns to read; by default all but the time.
    columns: other names for them, as {"time": "Month"}.
    blank_lines: "missing" or "skip", for a file without times.
    The other settings say how the file is written, as for `read_observations`.
    """
    from assim.observations.formats.delimited import BLANK_LINE, read_table

    for key in options:
        check_choice("setting for a time series", key, SERIES_KEYS)
    if blank_lines is not None:
        check_choice("blank_lines", blank_lines, ("missing", "skip"))
    settings, path = Settings.of(options), Path(path)
    if settings.units is not None and (isinstance(settings.units, str) or {*settings.units} != {"time"}):
        raise InputError(
            "a time series is not converted, so units can only give those of its time: {time = ...}"
        )
    kind = settings.format or format_of(path)
    if kind not in ("csv", "parquet"):
        raise InputError(
            f"{path} is {kind}, and a time series is read from CSV or Parquet; in Python, pass a DataArray"
        )
    frame, located = (
        read_table(path, settings, keep_blank=True) if kind == "csv" else read_file(path, settings)
    )
    frame.attrs["source"] = str(path)
    place = located or row_namer(frame)
    blank = frame.pop(BLANK_LINE).to_numpy() if BLANK_LINE in frame else np.zeros(len(frame), bool)
    table, units = map_columns(frame, settings)
    table = _with_time(table, settings)
    table = table.drop(
        columns=[name for name in table if name.startswith("Unnamed: ") and table[name].isna().all()]
    )
    rows = _steps(table, blank, blank_lines, place)
    table = table.iloc[rows].reset_index(drop=True)
    blank_fills(table, settings)

    def step(row: int) -> str:
        return place(rows[row])

    values, offered = {}, [name for name in table if name != "time"]
    for name in listed(settings.variables) or offered:
        if (column := find_column(table, name)) is None:
            raise InputError(f"{path}: no column {name!r}; {suggest(name, offered)}")
        try:
            values[name] = numbers(table, column, step)
        except InputError as error:
            hint = "; `variables` chooses the columns to read" * (len(offered) > 1 and not settings.variables)
            raise InputError(f"{error}{hint}") from None
        reject(np.isinf(values[name]), step, lambda row: "a value is infinite; leave a missing one empty")
        warn_of_fills(values[name], name, step)
    if not values or not len(table):
        raise InputError(f"{path} holds no values")
    index, (first, counts) = None, next(iter(values.items()))
    unchosen = len(values) > 1 and not settings.variables and "time" not in table
    if unchosen and len(counts) > 4 and (np.diff(counts) == 1).all():
        warn(
            f"{path}: column {first!r} counts the rows, and is read as observations; "
            f"set columns = {{time = {first!r}}}, or choose the columns with `variables`"
        )
    if "time" in table:
        time_units = (settings.units or units).get("time")
        times = read_time_column(table, step, settings, time_units, np.zeros(len(table), bool))
        reject(
            np.r_[False, times[1:] <= times[:-1]],
            step,
            lambda row: f"times must increase, but {table['time'][row]} follows {table['time'][row - 1]}",
        )
        index = pd.Index(times, name="time")
    series = pd.DataFrame(values, index)
    series.attrs["source"] = str(path)
    return series


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        return read_series(source)
    if isinstance(source, xr.DataArray) and source.ndim in (1, 2):
        steps = source.transpose("time", ...) if "time" in source.dims else source
        source = steps.to_pandas()
        source = source if steps.dims[0] in steps.coords else source.reset_index(drop=True)
    if isinstance(source, pd.Series):
        return source.to_frame(source.name or "y")
    if isinstance(source, pd.DataFrame):
        if source.columns.has_duplicates:
            raise InputError(
                f"column {source.columns[source.columns.duplicated()][0]!r} of the series appears twice"
            )
        dated = [name for name, dtype in source.dtypes.items() if dtype.kind == "M"]
        time = "time" if "time" in source else dated[0] if len(dated) == 1 else None
        return source if time is None else source.set_index(time)
    try:
        array = (
            np.ma.filled(source.astype(float), np.nan) if np.ma.isMaskedArray(source) else np.asarray(source)
        )
    except (ValueError, TypeError):
        raise InputError(
            f"observations must be rows of equal length, one a step, not this {type(source).__name__}"
        ) from None
    if array.ndim not in (1, 2):
        raise InputError(f"observations must have one row a step, not the shape {array.shape}")
    return pd.DataFrame(array, columns=_names(array))


def _names(array: np.ndarray) -> list[str]:
    return ["y"] if array.ndim == 1 else [f"y{k}" for k in range(array.shape[1])]


def _times_of(labels: pd.Index, needed: bool) -> np.ndarray | None:
    advice = "; to take the rows as they come, pass the values alone"
    try:
        index = as_times(labels.to_numpy(), "the series' index")
    except InputError as error:
        if needed:
            raise InputError(f"{error}{advice}") from None
        return None
    if len(back := np.flatnonzero(index[1:] <= index[:-1])):
        raise InputError(
            f"the series' index must increase, but {labels[back[0] + 1]} follows {labels[back[0]]}{advice}"
        )
    return index


def _warn_of_holes(times: np.ndarray) -> None:
    if len(times) < 3:
        return
    gaps = np.diff(times)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    longest = 1.5 * usual
    if times.dtype.kind == "M" and usual <= _DAY and np.is_busday(times.astype("M8[D]")).all():
        longest = 5 * _DAY  # a market's weekend, with holidays
    if len(holes := np.flatnonzero(gaps > longest)):
        before, after = pd.Index(times[holes[0] : holes[0] + 2]).astype(str)
        others = f", and {len(holes) - 1} more times" if len(holes) > 1 else ""
        warn(
            f"the series jumps from {before} to {after}{others}, but each row is taken as one step; "
            "give `times` for every step, or give the missing steps empty rows"
        )


def _rows_among(index: np.ndarray, clock: Clock) -> np.ndarray:
    if len(strays := index[~clock.is_analysis_time(index)]):
        raise InputError(
            f"the series has a row for {pd.Index(strays[:1]).astype(str)[0]}, which is not among the times; "
            "to label its rows by those in turn, pass its values alone"
        )
    if (np.diff(rows := clock.cycles_of(index)) <= 0).any():
        raise InputError("two of the series' rows fall on one of the times")
    return rows


def as_series(source: Any, start: Any = None, times: Any = None) -> Series:
    """The steps are `times`, else the data's index, else 1..T. Steps after the data are forecasts.

    Rows that have times of their own go to those among `times`, and other rows to the first steps.
    """
    if isinstance(source, Series):
        if start is None and times is None:
            return source
        values, names, index = source.values[: source.rows], list(source.names), None
        times = source.clock.edges[1:] if times is None else times
    elif type(source) is np.ndarray and source.dtype.kind in "iuf" and source.ndim in (1, 2) and source.size:
        values, names, index = source.reshape(len(source), -1), _names(source), None
    else:
        frame = _as_frame(source)
        if frame.size == 0:
            raise InputError("the series of observations is empty")
        values = np.stack([numbers(frame, column, row_namer(frame)) for column in frame.columns], axis=1)
        labels = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        counted = labels.name is None and labels.equals(pd.RangeIndex(len(labels)))
        names, index = list(map(str, frame.columns)), None if counted else _times_of(labels, times is None)
    reject(
        np.isinf(values).any(axis=1),
        lambda row: f"the observations, row {row} (counting from 0)",
        lambda row: "a value is infinite; leave a missing one NaN",
    )
    given = times is not None
    times = as_times(times if given else np.arange(1, len(values) + 1) if index is None else index, "times")
    if len(times) < len(values):
        raise InputError(f"there are {len(values)} rows of observations, but only {len(times)} times")
    if isinstance(start, int) and start == 0 and (times.dtype.kind in "MO" or times[0] == 0):
        start = None  # the default, written out
    if start is None:
        unit = {"M": _DAY, "O": datetime.timedelta(days=1)}.get(times.dtype.kind, 1)
        start = times[0] - (times[1] - times[0] if len(times) > 1 and times[1] > times[0] else unit)
    clock, rows = Clock(start, times), np.arange(len(values))
    if index is not None and not given:
        _warn_of_holes(times)
    elif index is not None:
        rows = _rows_among(index, clock) if (index.dtype.kind in "MO") == (times.dtype.kind in "MO") else rows
    padded = np.full((len(times), values.shape[1]), np.nan)
    padded[rows] = values
    return Series(padded, tuple(names), clock, int(rows[-1]) + 1 if len(rows) else 0)
