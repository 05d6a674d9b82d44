"""The observation table: its standard columns, and how to read and mark them."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.status import STATUS_NAMES, Status

OPERATOR, STATUS = "observation_operator", "observation_status"
_STANDARD = ("time", "variable", "value", "error_std", "error_variance")
POSITIVE = ("area_radius", "thin", "superob", "background_check")
_OPTIONAL = ("units", "flag", "passive", "error_block", "error_correlation", "flat_index", OPERATOR, STATUS)
INTERVAL = ("time_start", "time_end")
PERIOD_START = "period_start"  # the date under which a product lists a day's or a month's value
KERNELS = ("kernel", "kernel_levels")  # each cell is an array, or its numbers as text
RESERVED = (*_STANDARD, *POSITIVE, *_OPTIONAL, *INTERVAL, *KERNELS, "bias_group", "bias_std")
INTERPOLATIONS = ("linear", "nearest")
ZONE_NAMES = ("timezone", "time_zone", "tz", "tz_cd")
# These are text, however much they look like numbers.
TEXTUAL = ("variable", "units", "error_block", "bias_group", *KERNELS, *ZONE_NAMES)
TIME_NAMES = ("time", "datetime", "date_time", "timestamp", "date")
DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
POSITION_NAMES = ("x", "y", "z", "depth", "height", "altitude", "pressure", "level", "long", "lng")
EXPECTED = (*_STANDARD, *TIME_NAMES, "lat", "lon", "latitude", "longitude")
ABSENT = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "missing", "#n/a", "\\n"}
)
ABSENT |= {"-", "--", "---", "–", "—", "?", ".", "..", "#value!", "#div/0!", "#num!", "#ref!"}

Place = Callable[[int], str]  # names a row for a message
PLACE = "row namer"  # an attribute of a part of many files: its length, and a Place for its rows


@lru_cache(maxsize=1024, typed=True)
def column_key(name: object) -> str:
    """What "Error Std" and "error_std" have in common."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def find_column(table: pd.DataFrame, name: str) -> str | None:
    if name in table:
        return name
    return next((found for found in table if column_key(found) == column_key(name)), None)


def source_of(table: pd.DataFrame) -> str:
    return table.attrs.get("source", "the observations")


def row_namer(table: pd.DataFrame) -> Place:
    length, place = table.attrs.get(PLACE, (-1, None))
    if length == len(table):  # pandas also hands the attribute to tables of other rows
        return place
    return lambda row: f"{source_of(table)}, row {row} (counting from 0)"


def require_column(table: pd.DataFrame, name: str, why: str = "") -> None:
    if name not in table:
        hint = suggest(name, [column for column in table.columns if column not in _STANDARD])
        found = ", ".join(repr(str(column)[:40])[1:-1] for column in table.columns[:30])
        ending = f"the columns are {found}"
        if hint.endswith("?"):
            ending = hint.replace("did you mean", "rename", 1)
        remedy = f"columns = {{{name} = ...}} names another"
        if name not in RESERVED:
            remedy += f", and constants = {{{name} = ...}} gives one value to all rows"
        if name == "variable" and "value" not in table:
            remedy = "variables = [...] names those that hold values"
        raise InputError(f"{source_of(table)}: no column {name!r}{why}; {ending} ({remedy})")


def numbers(table: pd.DataFrame, column: str, place: Place) -> np.ndarray:
    values = table[column]
    if values.dtype.kind in "iufb":
        return values.to_numpy(np.float64, na_value=np.nan)
    texts = values.astype(str).where(values.notna()) if values.dtype == object else values
    codes, distinct = pd.factorize(texts)
    read = np.full(len(distinct) + 1, np.nan)
    for code, item in enumerate(distinct):
        text = str(item).strip()
        try:
            read[code] = np.nan if text.lower() in ABSENT else float(text.replace("_", "?"))
        except ValueError:
            hint = "if it means missing, add it to fill_values"
            if re.search(r"\d", text):
                hint = f"write it as a plain number; or {hint}"
            if re.fullmatch(r"[-+]?[\d.]*\d,[\d,.]+", text[:100]):
                hint = "set decimal = ',' or '.' to say what its comma means"
            row = int((codes == code).argmax())
            raise InputError(f"{place(row)}: {column} {text[:80]!r} is not a number; {hint}") from None
    return read[codes]


def reject(faulty: np.ndarray, place: Place, fault: str | Callable[[int], str]) -> None:
    if faulty.any():
        row, count = int(faulty.argmax()), int(faulty.sum())
        more = f" (and {count - 1} more like it)" if count > 1 else ""
        raise InputError(f"{place(row)}: {fault if isinstance(fault, str) else fault(row)}{more}")


def categories(column: pd.Series | np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the distinct values, of which text is trimmed; −1 where it is empty."""
    codes, distinct = pd.factorize(column)
    values = [value if callable(value) else str(value).strip(" \t\r\n") for value in distinct]
    names = {value: None for value in values if value != ""}
    index = {value: k for k, value in enumerate(names)}
    return np.array([index.get(value, -1) for value in values] + [-1], np.int32)[codes], list(names)


def _flag(flag: float | str) -> float | str:
    """1, 1.0 and "1" are one flag."""
    try:
        return float(flag)
    except ValueError:
        return str(flag).strip()


def flag_among(flags: pd.Series | np.ndarray, good: Iterable[float | str]) -> np.ndarray:
    codes, distinct = categories(flags)
    passing = {_flag(flag) for flag in good}
    return np.array([_flag(flag) in passing for flag in [*distinct, ""]])[codes]


def spread(codes: np.ndarray, values: Sequence[Hashable]) -> pd.Categorical:
    """values[codes], in a byte or two a row; None and the code −1 give an empty cell."""
    own, distinct = pd.factorize(pd.Series([*values, None], dtype=object))
    return pd.Categorical.from_codes(own[codes], pd.Index(distinct, dtype=object))


def set_units(table: pd.DataFrame, column: str, units: str) -> None:
    """Give every row the same text in a column such as `depth_units`, unless it is blank."""
    if units := str(units).strip():
        table[column] = spread(np.zeros(len(table), np.int8), [units])


def by_unit(table: pd.DataFrame, column: str, rows: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Those of `rows` that have a number in `column`, by the unit beside it."""
    given = ~np.isnan(table[column].to_numpy()[rows])
    beside = f"{column}_units"
    codes, units = categories(table[beside]) if beside in table else (np.full(len(table), -1), [])
    for code, unit in [*enumerate(units), (-1, "")]:
        if len(own := (given & (codes[rows] == code)).nonzero()[0]):
            yield own, unit


def marked(table: pd.DataFrame) -> np.ndarray:
    if STATUS not in table:
        return np.zeros(len(table), np.int8)
    codes, names = categories(table[STATUS])
    for name in names:
        if name not in STATUS_NAMES:
            raise InputError(f"{source_of(table)}: unknown {STATUS} {name!r}; {suggest(name, STATUS_NAMES)}")
    return np.array([Status[name.upper()] for name in names] + [Status.USED], np.int8)[codes]


def mark(table: pd.DataFrame, rows: np.ndarray, status: Status) -> None:
    """Reject rows before they meet a state. The first reason stands."""
    if rows.any():
        marks = marked(table)
        marks[rows & (marks == Status.USED)] = status
        table[STATUS] = spread(marks, [None, *STATUS_NAMES[1:].tolist()])


def given_status(table: pd.DataFrame) -> np.ndarray:
    """What a standardised table says of its rows."""
    status = marked(table)
    if "passive" in table:
        status[table["passive"].to_numpy() & (status == Status.USED)] = Status.PASSIVE
    status[np.isnan(table["value"].to_numpy())] = Status.MISSING
    return status
