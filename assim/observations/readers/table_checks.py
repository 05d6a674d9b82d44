"""Check a table that has the standard columns, and put each of them in one form."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.bias_groups import check_bias_columns
from assim.observations.readers.intervals import check_intervals
from assim.observations.readers.options import Options
from assim.observations.readers.time_column import (
    TimeHeading,
    drop_zone_column,
    read_interval_columns,
    read_time_column,
)
from assim.observations.status import Status
from assim.observations.table import (
    ABSENT,
    DATE_PARTS,
    EXPECTED,
    INTERPOLATIONS,
    OPERATOR,
    POSITION_NAMES,
    POSITIVE,
    RESERVED,
    ZONE_NAMES,
    Place,
    categories,
    column_key,
    marked,
    numbers,
    reject,
    require_column,
    row_namer,
    source_of,
    spread,
)
from assim.state.units import conversion

_SYNONYMS = (("lat", "latitude"), ("lon", "longitude"))
_TRUE, _FALSE = ("true", "yes", "1", "1.0"), ("false", "no", "0", "0.0")


def error_std(table: pd.DataFrame, place: Place) -> tuple[np.ndarray, str]:
    """In the values' units, with the sign of what the table gives; and the column that it came from."""
    column = "error_variance" if "error_variance" in table else "error_std"
    setting = "error_std, which a command takes as --set observations.error_std=NUMBER"
    require_column(table, column, f" (or 'error_variance'), and no setting {setting}")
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


def distinct_names(names: list[str], source: object, wanted: Collection[str] = ()) -> list[str]:
    """A repeated name is numbered, as note.1 and note.2, unless its column is one that is read."""
    if len({*names}) == len(names):
        return names
    read = {*RESERVED, *EXPECTED, *DATE_PARTS, *POSITION_NAMES, *ZONE_NAMES, *map(column_key, wanted)}
    read |= {f"{name}_{key}" for name in read for key in ("units", "flag", "error_std", "error_variance")}
    counts, seen, distinct = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered = f"{name}.{seen[name]}"
        if counts[name] > 1 and (column_key(name) in read or numbered in counts):
            raise InputError(f"{source}: column {name!r} appears twice")
        distinct.append(numbered if counts[name] > 1 else name)
    return distinct


def tidy_columns(frame: pd.DataFrame, wanted: Collection[str] = ()) -> pd.DataFrame:
    """A copy whose named index is columns, and whose standard columns have their standard spelling."""
    table = frame.reset_index(drop=not any(name and name not in frame for name in frame.index.names))
    names = [str(column).strip() for column in table.columns]
    names = [column_key(name) if column_key(name) in RESERVED else name for name in names]
    table.columns = pd.Index(distinct_names(names, source_of(table), wanted))
    return table


def _check_optional_columns(table: pd.DataFrame, place: Place) -> None:
    """The optional columns, which say how to treat an observation."""
    for column in (name for name in POSITIVE if name in table):
        table[column] = sizes = numbers(table, column, place)
        reject((sizes <= 0) | np.isinf(sizes), place, f"{column} must be positive and finite")
    if "thin" in table and "superob" in table:
        both = (table["thin"].notna() & table["superob"].notna()).to_numpy()
        reject(both, place, "give thin or superob, not both")
    if "passive" in table and table["passive"].dtype != bool:
        codes, words = categories(table["passive"])
        known = np.array([word.lower() in _TRUE + _FALSE for word in words] + [True])
        reject(~known[codes], place, lambda row: f"passive is {words[codes[row]]!r}, not true or false")
        table["passive"] = np.array([word.lower() in _TRUE for word in words] + [False])[codes]
    if OPERATOR in table:
        codes, ways = categories(table[OPERATOR])
        known = np.array([callable(way) or way in INTERPOLATIONS for way in ways] + [True])[codes]
        if not known.all():
            way = ways[codes[known.argmin()]]
            reject(~known, place, f"unknown {OPERATOR} {way!r}; {suggest(way, INTERPOLATIONS)}")
    if "error_block" in table:
        blocks, labels = categories(table["error_block"])
        table["error_block"] = spread(blocks, [None if one.lower() in ABSENT else one for one in labels])
    if "bias_group" in table:
        check_bias_columns(table, place)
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
            lambda k: f"error_correlation is {shares[k]:g}, but {first[k]:g} earlier in its error_block",
        )


def _read_times(
    table: pd.DataFrame, place: Place, options: Options, heading: TimeHeading, spare: np.ndarray
) -> None:
    """A row without a time has that of its interval's end."""
    read_interval_columns(table, place, options, heading)
    ended = table["time_end"].notna().to_numpy() if "time_end" in table else np.zeros(len(table), bool)
    timeless = table["time"].isna().to_numpy() if "time" in table else np.ones(len(table), bool)
    if ended.any() and timeless.all():
        table["time"] = table["time_end"]
        drop_zone_column(table)
        table["time"] = read_time_column(table, place, {}, TimeHeading(), spare)
    elif "time" in table:
        table["time"] = read_time_column(table, place, options, heading, spare | ended)
        if (ended & timeless).any():
            table["time"] = table["time"].mask(ended & timeless, table["time_end"])
    if "time_start" in table or "time_end" in table:
        check_intervals(table, place, spare)


def standardise(
    frame: pd.DataFrame,
    place: Place | None = None,
    options: Options | None = None,
    heading: TimeHeading | None = None,
) -> pd.DataFrame:
    """A checked copy, with the standard columns in lower case and errors as `error_std`."""
    table = tidy_columns(frame)
    place = place or row_namer(table)
    for pair in _SYNONYMS:
        both = [name for name in table.columns if name.lower() in pair]
        if len(both) > 1 and (abs(numbers(table, both[0], place) - numbers(table, both[1], place)) > 0).any():
            raise InputError(
                f"{source_of(table)}: columns {both[0]!r} and {both[1]!r} mean the same but differ"
            )

    require_column(table, "variable")
    require_column(table, "value")
    values = numbers(table, "value", place)
    spare = np.isnan(values) | (marked(table) != Status.USED)
    infinite = np.isinf(values) & ~spare
    reject(infinite, place, lambda row: f"value is {values[row]}; leave a missing value empty or NaN")
    named = table["variable"]
    # Text that is empty or begins with a blank sorts before "!"; this spares a large table the full look.
    if not isinstance(named.dtype, pd.StringDtype) or named.isna().any() or (named < "!").any():
        codes, names = categories(named)
        if (codes < 0).any():
            reject((codes < 0) & ~spare, place, "variable is empty")
            table["variable"] = np.array([*names, "none"], object)[codes]
    errors, column = error_std(table, place)
    usable = (errors > 0) & np.isfinite(errors)

    def describe(row: int) -> str:
        hint = "; error_floor sets a least error" if errors[row] == 0 else ""
        return f"{column} is {numbers(table, column, place)[row]:g}, and must be positive and finite{hint}"

    reject(~spare & ~usable, place, describe)
    table = with_errors(table, np.where(usable, errors, np.nan)).assign(value=values)
    _read_times(table, place, options or {}, heading or TimeHeading(), spare)
    _check_optional_columns(table, place)
    return table
