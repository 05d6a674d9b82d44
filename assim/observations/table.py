"""The observation table, checked and put in one form."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.settings import INTERPOLATIONS, Settings
from assim.observations.status import STATUS_NAMES, Status
from assim.state.clock import as_times
from assim.state.units import conversion

OPERATOR, STATUS = "observation_operator", "observation_status"
_STANDARD = ("time", "variable", "value", "error_std", "error_variance")
_POSITIVE = ("area_radius", "thin", "superob", "background_check")
RESERVED: tuple[str, ...] = (
    *_STANDARD,
    *_POSITIVE,
    "units",
    "flag",
    "passive",
    "error_block",
    "error_correlation",
    "flat_index",
)
RESERVED += (OPERATOR, STATUS)
ZONE_NAMES = ("timezone", "time_zone", "tz", "tz_cd")
TEXTUAL = ("variable", "units", "error_block", *ZONE_NAMES)  # text, however much they look like numbers
TIME_NAMES = ("time", "datetime", "date_time", "timestamp", "date")
EXPECTED = (*_STANDARD, *TIME_NAMES, "lat", "lon", "latitude", "longitude")
ABSENT = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "missing", "#n/a", "\\n"}
)
ABSENT |= {"-", "--", "---", "–", "—", "?", ".", "..", "#value!", "#div/0!", "#num!", "#ref!"}
_SYNONYMS = (("lat", "latitude"), ("lon", "longitude"))
_TRUTHS = {
    "true": True,
    "yes": True,
    "1": True,
    "1.0": True,
    "false": False,
    "no": False,
    "0": False,
    "0.0": False,
}

Place = Callable[[int], str]  # names a row for a message


@lru_cache(maxsize=1024, typed=True)
def column_key(name: object) -> str:
    """What "Error Std" and "error_std" have in common."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def source_of(table: pd.DataFrame) -> str:
    return table.attrs.get("source", "the observations")


def row_namer(table: pd.DataFrame) -> Place:
    return lambda row: f"{source_of(table)}, row {row} (counting from 0)"


def require_column(table: pd.DataFrame, name: str, why: str = "") -> None:
    if name not in table:
        others = [column for column in table.columns if column not in _STANDARD]
        hint = suggest(name, others)
        ending = f"rename {hint.removeprefix('did you mean ')[:-1]}?" if hint.endswith("?") else None
        found = ", ".join(repr(str(column)[:40])[1:-1] for column in table.columns[:30])
        wide = name == "variable" and "value" not in table
        remedy = (
            "variables = [...] names those that hold values"
            if wide
            else f"columns = {{{name} = ...}} names another"
        )
        raise InputError(
            f"{source_of(table)}: no column {name!r}{why}; {ending or f'the columns are {found}'} ({remedy})"
        )


def numbers(table: pd.DataFrame, column: str, place: Place) -> np.ndarray:
    values = table[column]
    if values.dtype.kind in "iufb":
        return values.to_numpy(np.float64, na_value=np.nan)
    codes, distinct = pd.factorize(
        values.astype(str).where(values.notna()) if values.dtype == object else values
    )
    read = np.full(len(distinct) + 1, np.nan)
    for code, item in enumerate(distinct):
        text = str(item).strip()
        try:
            read[code] = np.nan if text.lower() in ABSENT else float(text.replace("_", "?"))
        except ValueError:
            comma = re.fullmatch(r"[-+]?[\d.]*\d,[\d,.]+", text[:100])
            hint = (
                "; set decimal = ',' or '.' to say what its comma means"
                if comma
                else "; if it means missing, add it to fill_values"
            )
            raise InputError(
                f"{place(int((codes == code).argmax()))}: {column} {text[:80]!r} is not a number{hint}"
            ) from None
    return read[codes]


def reject(faulty: np.ndarray, place: Place, describe: Callable[[int], str]) -> None:
    if faulty.any():
        row, count = int(faulty.argmax()), int(faulty.sum())
        more = f" (and {count - 1} more like it)" if count > 1 else ""
        raise InputError(f"{place(row)}: {describe(row)}{more}")


def categories(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the distinct values, of which text is trimmed; −1 where it is empty."""
    codes, distinct = pd.factorize(column)
    values = [value if callable(value) else str(value).strip(" \t\r\n") for value in distinct]
    names = {value: None for value in values if value != ""}
    index = {value: k for k, value in enumerate(names)}
    return np.array([index.get(value, -1) for value in values] + [-1], np.int32)[codes], list(names)


def spread(codes: np.ndarray, values: list[Any]) -> pd.Categorical:
    """values[codes], in a byte or two a row; None and the code −1 give an empty cell."""
    own, distinct = pd.factorize(pd.Series([*values, None], dtype=object))
    return pd.Categorical.from_codes(own[codes], pd.Index(distinct, dtype=object))


def constant(value: Any, count: int) -> pd.Categorical:
    return spread(np.zeros(count, np.int8), [value])


def by_unit(table: pd.DataFrame, column: str, rows: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Those of `rows` that have a number in `column`, by the unit beside it."""
    given = ~np.isnan(table[column].to_numpy()[rows])
    codes, units = (
        categories(table[f"{column}_units"]) if f"{column}_units" in table else (np.full(len(table), -1), [])
    )
    for code, unit in [*enumerate(units), (-1, "")]:
        if len(own := (given & (codes[rows] == code)).nonzero()[0]):
            yield own, unit


def _marked(table: pd.DataFrame) -> np.ndarray:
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
        marked = _marked(table)
        marked[rows & (marked == Status.USED)] = status
        table[STATUS] = spread(marked, [None, *STATUS_NAMES[1:].tolist()])


def given_status(table: pd.DataFrame) -> np.ndarray:
    """What a standardised table says of its rows."""
    status = _marked(table)
    if "passive" in table:
        status[table["passive"].to_numpy() & (status == Status.USED)] = Status.PASSIVE
    status[np.isnan(table["value"].to_numpy())] = Status.MISSING
    return status


def error_std(table: pd.DataFrame, place: Place) -> tuple[np.ndarray, str]:
    """In the values' units, with the sign of what the table gives; and the column that it came from."""
    column = "error_variance" if "error_variance" in table else "error_std"
    require_column(table, column, " (or 'error_variance'), and no setting error_std")
    errors = numbers(table, column, place)
    if column == "error_variance":
        errors = np.copysign(np.sqrt(np.abs(errors)), errors)
        if "error_std" in table:  # as when tables of both kinds are joined
            others = numbers(table, "error_std", place)
            if (~np.isnan(errors) & ~np.isnan(others)).any():
                raise InputError(f"{source_of(table)}: give error_std or error_variance, not both")
            errors = np.where(np.isnan(errors), others, errors)
    if "error_std_units" in table and "units" in table:
        (own, spellings), (theirs, targets) = categories(table["error_std_units"]), categories(table["units"])
        errors = errors.copy()
        for k, j in np.ndindex(len(spellings), len(targets)):
            if (rows := (own == k) & (theirs == j)).any():
                if (change := conversion(spellings[k], targets[j])) is None:
                    raise InputError(
                        f"{place(int(rows.argmax()))}: the error is in {spellings[k]!r} and the value in "
                        f"{targets[j]!r}"
                    )
                errors[rows] *= abs(change[0])
    return errors, column


def with_errors(table: pd.DataFrame, errors: np.ndarray) -> pd.DataFrame:
    if "error_std" not in table:
        table = table.rename(columns={"error_variance": "error_std"})
    spent = [name for name in ("error_variance", "error_variance_units", "error_std_units") if name in table]
    return (table.drop(columns=spent) if spent else table).assign(error_std=errors)


def read_time_column(
    table: pd.DataFrame, place: Place, settings: Settings, units: str | None, spare: np.ndarray
) -> np.ndarray:
    """The rows that are `spare` need no time, and borrow that of the first that has one."""
    column = table["time"]
    empty = column.isna().to_numpy()
    if (
        column.dtype.kind in "iuM"
        and not empty.any()
        and isinstance(column.dtype, np.dtype)
        and units is None
        and settings.empty
    ):
        return as_times(column.to_numpy(), "time")
    from assim.observations.dates import read_times

    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        empty = empty | column.isin([*ABSENT, "NA", "N/A", "NaN", "NaT", "NULL", "None", "#N/A"]).to_numpy()
    reject(empty & ~spare, place, lambda row: "time is empty")
    if not empty.any():
        return read_times(column, place, settings, units)
    if empty.all():
        return np.zeros(len(column), np.int64)
    rows = np.where(empty, empty.argmin(), np.arange(len(column)))
    return read_times(column.iloc[rows], lambda row: place(rows[row]), settings, units)


def tidy_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy whose named index is columns, and whose standard columns have their standard spelling."""
    table = frame.reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    names = [str(column).strip() for column in table.columns]
    table.columns = pd.Index([column_key(name) if column_key(name) in RESERVED else name for name in names])
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"{source_of(table)}: column {twice!r} appears twice")
    return table


def _check_variables(table: pd.DataFrame, spare: np.ndarray, place: Place) -> None:
    codes, names = categories(table["variable"])
    if (codes < 0).any():
        reject((codes < 0) & ~spare, place, lambda row: "variable is empty")
        table["variable"] = np.array([*names, "none"], object)[codes]


def _check_options(table: pd.DataFrame, place: Place) -> None:
    """The optional columns, which say how to treat an observation."""
    for column in (name for name in _POSITIVE if name in table):
        table[column] = sizes = numbers(table, column, place)
        reject((sizes <= 0) | np.isinf(sizes), place, lambda row: f"{column} must be positive and finite")  # noqa: B023
    if "thin" in table and "superob" in table:
        reject(
            (table["thin"].notna() & table["superob"].notna()).to_numpy(),
            place,
            lambda row: "give thin or superob, not both",
        )
    if "passive" in table and table["passive"].dtype != bool:
        codes, words = categories(table["passive"])
        known = np.array([word.lower() in _TRUTHS for word in words] + [True])
        reject(~known[codes], place, lambda row: f"passive is {words[codes[row]]!r}, not true or false")
        table["passive"] = np.array([_TRUTHS[word.lower()] for word in words] + [False])[codes]
    if OPERATOR in table:
        codes, ways = categories(table[OPERATOR])
        known = np.array([callable(way) or way in INTERPOLATIONS for way in ways] + [True])
        reject(
            ~known[codes],
            place,
            lambda row: (
                f"unknown {OPERATOR} {ways[codes[row]]!r}; {suggest(ways[codes[row]], INTERPOLATIONS)}"
            ),
        )
    if "error_block" in table:
        blocks, labels = categories(table["error_block"])
        table["error_block"] = spread(
            blocks, [None if label.lower() in ABSENT else label for label in labels]
        )
    if "error_correlation" in table:
        require_column(table, "error_block", ", to say which errors error_correlation is between")
        blocks = table["error_block"].cat.codes.to_numpy()
        table["error_correlation"] = shares = numbers(table, "error_correlation", place)
        reject(
            (blocks >= 0) & ~((shares >= 0) & (shares < 1)),
            place,
            lambda row: f"error_correlation is {shares[row]:g}, and must be at least 0 and below 1",
        )
        first = pd.Series(shares).groupby(blocks).transform("first").to_numpy()
        reject(
            (blocks >= 0) & (shares != first),
            place,
            lambda row: (
                f"error_correlation is {shares[row]:g}, but {first[row]:g} earlier in its error_block"
            ),
        )


def standardise(
    frame: pd.DataFrame,
    place: Place | None = None,
    settings: Settings | None = None,
    time_units: str | None = None,
) -> pd.DataFrame:
    """A checked copy, with the standard columns in lower case and errors as `error_std`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"observations must be a pandas DataFrame or a path, not {type(frame).__name__}")
    table = tidy_columns(frame)
    place = place or row_namer(table)
    for pair in _SYNONYMS:
        both = [name for name in table.columns if name.lower() in pair]
        if (
            len(both) > 1
            and (np.abs(numbers(table, both[0], place) - numbers(table, both[1], place)) > 0).any()
        ):
            raise InputError(
                f"{source_of(table)}: columns {both[0]!r} and {both[1]!r} mean the same but differ"
            )

    require_column(table, "variable")
    require_column(table, "value")
    values = numbers(table, "value", place)
    spare = np.isnan(values) | (_marked(table) != Status.USED)
    reject(
        np.isinf(values) & ~spare,
        place,
        lambda row: f"value is {values[row]}; leave a missing value empty or NaN",
    )
    named = table["variable"]
    # Text that is empty or begins with a blank sorts before "!"; this spares a large table the full look.
    if not isinstance(named.dtype, pd.StringDtype) or named.isna().any() or (named < "!").any():
        _check_variables(table, spare, place)
    errors, column = error_std(table, place)
    usable = (errors > 0) & np.isfinite(errors)
    reject(
        ~spare & ~usable,
        place,
        lambda row: (
            f"{column} is {numbers(table, column, place)[row]:g}, and must be positive and finite"
            + "; error_floor sets a least error" * bool(errors[row] == 0)
        ),
    )
    table = with_errors(table, np.where(usable, errors, np.nan)).assign(value=values)
    if "time" in table:
        table["time"] = read_time_column(table, place, settings or Settings(), time_units, spare)
    _check_options(table, place)
    return table
