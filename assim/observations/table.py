"""The observation table, checked and put in one form."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.state.clock import as_times

_STANDARD = ("time", "variable", "value", "error_std", "error_variance")
_SYNONYMS = (("lat", "latitude"), ("lon", "longitude"))

Place = Callable[[int], str]  # names a row for a message


def source_of(table: pd.DataFrame) -> str:
    return table.attrs.get("source", "the observations")


def row_namer(table: pd.DataFrame) -> Place:
    return lambda row: f"{source_of(table)}, row {row} (counting from 0)"


def require_column(table: pd.DataFrame, name: str, why: str = "") -> None:
    if name not in table:
        others = [column for column in table.columns if column not in _STANDARD]
        hint = suggest(name, others)
        ending = f"rename {hint.removeprefix('did you mean ')[:-1]}?" if hint.endswith("?") else None
        found = ", ".join(map(str, table.columns))
        raise InputError(
            f"{source_of(table)}: no column {name!r}{why}; {ending or f'the columns are {found}'}"
        )


def numbers(table: pd.DataFrame, column: str, place: Place) -> np.ndarray:
    values = table[column]
    if not pd.api.types.is_numeric_dtype(values):
        unread = pd.to_numeric(values, errors="coerce").isna() & values.notna()
        if unread.any() or values.dtype.kind in "mM":
            row = int(unread.to_numpy().argmax())
            raise InputError(f"{place(row)}: {column} {values.iloc[row]!r} is not a number")
        values = values.astype(object).where(values.notna(), np.nan)
    return values.to_numpy(np.float64, na_value=np.nan)


def reject(faulty: np.ndarray, place: Place, describe: Callable[[int], str]) -> None:
    if faulty.any():
        row, count = int(faulty.argmax()), int(faulty.sum())
        more = f" (and {count - 1} more like it)" if count > 1 else ""
        raise InputError(f"{place(row)}: {describe(row)}{more}")


def _error_std(table: pd.DataFrame, present: np.ndarray, place: Place) -> np.ndarray:
    if "error_std" in table and "error_variance" in table:
        raise InputError(f"{source_of(table)}: give error_std or error_variance, not both")
    column = "error_variance" if "error_variance" in table else "error_std"
    require_column(table, column, " (or 'error_variance')")
    errors = numbers(table, column, place)
    usable = (errors > 0) & np.isfinite(errors)
    reject(
        present & ~usable, place, lambda row: f"{column} is {errors[row]:g}, and must be positive and finite"
    )
    errors = np.where(usable, errors, np.nan)
    return np.sqrt(errors) if column == "error_variance" else errors


def _times(column: pd.Series, place: Place) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "iufM":
        return as_times(column.to_numpy(), "time")
    codes, distinct = pd.factorize(column)
    try:
        return as_times(np.asarray(distinct, object), "time")[codes]
    except InputError:
        first = str(distinct[0])
        if pd.notna(pd.to_numeric(first, errors="coerce")):
            return numbers(column.to_frame("time"), "time", place)
        unread = pd.isna(
            pd.to_datetime(np.asarray(distinct, object), utc=True, format="ISO8601", errors="coerce")
        )
        row = int((codes == unread.argmax()).argmax())
        raise InputError(
            f"{place(row)}: time {column.iloc[row]!r} is neither a number nor a date such as 2020-01-31T06:00"
        ) from None


def standardise(frame: pd.DataFrame, place: Place | None = None) -> pd.DataFrame:
    """A checked copy, with the standard columns in lower case and errors as `error_std`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"observations must be a pandas DataFrame or a path, not {type(frame).__name__}")
    table = frame.reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    names = [str(column).strip() for column in table.columns]
    table.columns = pd.Index([name.lower() if name.lower() in _STANDARD else name for name in names])
    if table.columns.has_duplicates:
        raise InputError(
            f"{source_of(table)}: column {table.columns[table.columns.duplicated()][0]!r} appears twice"
        )
    place = place or row_namer(table)
    for pair in _SYNONYMS:
        both = [name for name in table.columns if name.lower() in pair]
        if len(both) > 1 and not table[both[0]].equals(table[both[1]]):
            raise InputError(
                f"{source_of(table)}: columns {both[0]!r} and {both[1]!r} mean the same but differ"
            )

    require_column(table, "variable")
    require_column(table, "value")
    reject(table["variable"].isna().to_numpy(), place, lambda row: "variable is empty")
    values = numbers(table, "value", place)
    reject(np.isinf(values), place, lambda row: f"value is {values[row]}; leave a missing value empty or NaN")
    errors = _error_std(table, ~np.isnan(values), place)
    table = table.rename(columns={"error_variance": "error_std"}).assign(value=values, error_std=errors)
    if "time" in table:
        reject(table["time"].isna().to_numpy(), place, lambda row: "time is empty")
        table["time"] = _times(table["time"], place)
    return table
