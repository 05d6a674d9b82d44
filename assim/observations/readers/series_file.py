"""A file that holds a time series: one row a step."""

import os
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from assim.docstrings import inherit_parameters
from assim.errors import InputError, check_choice, suggest, warn
from assim.observations.readers.fill_values import blank_fills, warn_of_fills
from assim.observations.readers.formats import CSV, PARQUET, Format
from assim.observations.readers.options import FileOptions, Options, check_options, listed
from assim.observations.readers.registry import Readers, read_file
from assim.observations.readers.sources import read_observations
from assim.observations.readers.standard_columns import map_columns
from assim.observations.readers.time_column import TimeHeading, read_time_column
from assim.observations.readers.time_zones import zone_in_headings
from assim.observations.status import Status
from assim.observations.table import (
    PERIOD_START,
    ZONE_NAMES,
    Place,
    column_key,
    find_column,
    marked,
    numbers,
    reject,
    row_namer,
    source_of,
)

SERIES_KEYS = (*FileOptions.__annotations__, "blank_lines")


def _steps(table: pd.DataFrame, blank: np.ndarray, blank_lines: str | None, place: Place) -> np.ndarray:
    """The rows that are steps. Without times, a row's place is its time, so an empty one may matter."""
    if "time" in table:
        return np.flatnonzero(table.notna().any(axis=1))
    rows = np.arange(len(table))
    if blank_lines is not None:
        return rows if blank_lines == "missing" else rows[~blank]
    written = (~blank).nonzero()[0]
    between = (rows > written.min(initial=len(rows))) & (rows < written.max(initial=0))
    if table.shape[1] == 1:
        fault = "this blank line may be a missing step; set blank_lines = 'missing' or 'skip'"
        reject(blank & between, place, fault)
    return written


def _with_time(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Find the time in a first column that does not bear the name, or drop the row numbers there."""
    first = table.columns[0]
    column = table[first].dropna()
    if table.shape[1] == 1 or first in listed(options.get("variables")) or column.empty:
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
    timed = unnamed or str(first).lower() in ("year", "step")
    return table.rename(columns={first: "time"}) if timed else table


def _product_series(path: Path, options: Options) -> pd.DataFrame:
    """A station's values by its producer's rules, in the order of time. A rejected one is missing."""
    table = read_observations(path, **(options | {"error_std": 1.0}))
    if table["platform"].nunique() > 1:
        raise InputError(f"{path} has several stations, and a time series is one station's")
    table["value"] = table["value"].where(marked(table) == Status.USED)
    table["time"] = table[PERIOD_START].fillna(table["time"]) if PERIOD_START in table else table["time"]
    table = table.drop_duplicates(["time", "variable", "value"])
    twice = table[table["value"].notna()].duplicated(["time", "variable"])
    if twice.any():
        time, name = table.loc[twice.idxmax(), ["time", "variable"]]
        raise InputError(f"{path} has two values of {name} at {time}, and a time series has one a step")
    values = table.groupby(["time", "variable"])["value"].first().unstack()
    series = values[list(table["variable"].unique())].rename_axis(columns=None)
    series.attrs = {"source": str(path), "files": str(path.resolve())}
    return series


@inherit_parameters(read_observations)
def read_series(
    path: str | os.PathLike[str], *, blank_lines: str | None = None, **options: Unpack[FileOptions]
) -> pd.DataFrame:
    """Read the observations of a state-space model from a file with a row a step.

    Parameters
    ----------
    path : str or path
        The file is CSV, an Excel workbook, Parquet, or one station's download from NDBC, CO-OPS, USGS or
        JMA, unless it has a reader of its own.
    blank_lines : {"missing", "skip"}, optional
        It says whether a blank line of a file without times is a missing step. A file of one column that
        has a blank line between its values needs this.
    format : str or callable, optional
        The reader of the file, which by default is told from its content. It is "csv", "parquet", a name in
        the entry-point group `assim.readers`, or a function that takes the path and returns a DataFrame.
    columns : mapping, optional
        It gives other names to columns, as in {"time": "Month"}.
    variables : str or list of str, optional
        These columns are read, in this order. The default is all but the time.
    units : mapping, optional
        Only the time can have units, as in {"time": "days since 1899-12-30"}.

    Returns
    -------
    DataFrame, shape (steps, variables)
        A missing value is NaN. The file's times, if it has any, are the index.

    Examples
    --------
    >>> import assim
    >>> from pathlib import Path
    >>> _ = Path("nile.csv").write_text("Year,flow\\n1871,1120\\n1872,\\n1873,963\\n")
    >>> assim.read_series("nile.csv")["flow"].to_dict()
    {1871: 1120.0, 1872: nan, 1873: 963.0}
    """
    from assim.observations.readers.delimited import BLANK_LINE, read_table

    for key in options:
        check_choice("setting for a time series", key, SERIES_KEYS)
    if blank_lines is not None:
        check_choice("blank_lines", blank_lines, ("missing", "skip"))
    checked, path = check_options(options), Path(path)
    stated, variables = checked.get("units", {}), checked.get("variables")
    if isinstance(stated, str) or {*stated} - {"time"}:
        raise InputError(
            "a time series is not converted, so units can only give those of its time: {time = ...}"
        )
    kind, reader = Readers(checked).choose(path)
    if isinstance(reader, Format) and reader.series and (variables or not reader.plain):
        return _product_series(path, checked)
    if isinstance(reader, Format) and reader.plain:
        reader = CSV
    if isinstance(reader, Format) and reader not in (CSV, PARQUET):
        raise InputError(
            f"{path} is {kind}, and a time series is read from CSV or Parquet; in Python, pass a DataArray"
        )
    if reader is CSV:
        raw = read_table(path, checked, keep_blank=True)
    else:
        raw = read_file(path, kind, reader, checked, arrays=False)
    frame, place, source = raw.frame, raw.place or row_namer(raw.frame), source_of(raw.frame)
    if reader is not PARQUET and isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame.index = frame.index.rename("time")
    blank = frame.pop(BLANK_LINE).to_numpy() if BLANK_LINE in frame else np.zeros(len(frame), bool)
    table, units, zone = map_columns(raw, checked)
    if (first_name := table.columns[0]) not in (table := _with_time(table, checked)):
        zone = zone or zone_in_headings([first_name], [units.get(first_name, "")])
    empty = [name for name in table if name.startswith("Unnamed: ") and table[name].isna().all()]
    table = table.drop(columns=empty)
    rows = _steps(table, blank, blank_lines, place)
    table = table.iloc[rows].reset_index(drop=True)
    blank_fills(table, checked)

    def step(row: int) -> str:
        return place(rows[row])

    values, offered = {}, [name for name in table if name != "time" and column_key(name) not in ZONE_NAMES]
    for name in variables or offered:
        if (column := find_column(table, name)) is None:
            raise InputError(f"{source}: no column {name!r}; {suggest(name, offered)}")
        try:
            values[name] = numbers(table, column, step)
        except InputError as error:
            hint = "; `variables` chooses the columns to read" * (len(offered) > 1 and not variables)
            raise InputError(f"{error}{hint}") from None
        reject(np.isinf(values[name]), step, "a value is infinite; leave a missing one empty")
        warn_of_fills(values[name], name, step)
    if not values or not len(table):
        raise InputError(f"{source} holds no values")
    index, (first, counts) = None, next(iter(values.items()))
    unchosen = len(values) > 1 and not variables and "time" not in table
    if unchosen and len(counts) > 4 and (np.diff(counts) == 1).all():
        warn(
            f"{source}: column {first!r} counts the rows, and is read as observations; "
            f"set columns = {{time = {first!r}}}, or choose the columns with `variables`"
        )
    if "time" in table:
        heading = TimeHeading((stated or units).get("time"), zone)
        times = read_time_column(table, step, checked, heading, spare=None)
        reject(
            np.r_[False, times[1:] <= times[:-1]],
            step,
            lambda row: f"times must increase, but {table['time'][row]} follows {table['time'][row - 1]}",
        )
        index = pd.Index(times, name="time")
    series = pd.DataFrame(values, index)
    series.attrs |= {"source": source, "files": str(path.resolve())}
    return series
