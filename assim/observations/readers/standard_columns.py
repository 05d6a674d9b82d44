"""Bring a file's table into the standard form, by the user's settings.

Every setting ends as a column, so that it stays with its rows through filtering, joining and pickling.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.readers.error_profiles import errors_along, is_profile
from assim.observations.readers.fill_values import blank_fills, holds_numbers, warn_of_fills
from assim.observations.readers.intervals import set_time_means
from assim.observations.readers.options import (
    Options,
    asked_variables,
    listed,
    mapped_columns,
    named_variables,
)
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.table_checks import error_std, standardise, tidy_columns, with_errors
from assim.observations.readers.time_column import TimeHeading, joined_time, time_columns
from assim.observations.readers.time_zones import zone_in_headings
from assim.observations.status import Status
from assim.observations.table import (
    INTERVAL,
    KERNELS,
    OPERATOR,
    ZONE_NAMES,
    Place,
    categories,
    column_key,
    find_column,
    flag_among,
    mark,
    marked,
    numbers,
    reject,
    require_column,
    row_namer,
    set_units,
    source_of,
    spread,
)
from assim.state.units import parse_length

_T = TypeVar("_T")

_HORIZONTAL = ("lat", "lon", "latitude", "longitude", "x", "y", "site", "flat_index")


def map_columns(raw: RawTable, options: Options) -> tuple[pd.DataFrame, dict[str, str], str | None]:
    """The table under the standard names; its header's units, by those names; and its header's time zone."""
    table = tidy_columns(raw.frame, [*mapped_columns(options), *asked_variables(options)])
    units = {find_column(table, name) or name: unit for name, unit in raw.units.items()}
    sources: dict[str, list[str]] = {}
    for target, names in options.get("columns", {}).items():
        if target == "time" and raw.product and not (isinstance(names, str) and names in table):
            continue  # the reader has joined those columns already
        for name in listed(names):
            if (found := find_column(table, name)) is None:
                raise InputError(
                    f"{source_of(table)}: no column {name!r} to be the {target}; "
                    f"{suggest(name, table.columns)}"
                )
            if target != "time" or column_key(found) not in ZONE_NAMES:  # that is found by its name
                sources.setdefault(target, []).append(found)
    taken = {name for names in sources.values() for name in names}
    if "time" not in sources and "time" not in options.get("constants", {}):
        names = [name for name in time_columns(table) if name not in taken]
        sources |= {"time": names} if names else {}
    timed = [] if raw.product else sources.get("time", [])
    if not timed and not raw.product:
        timed = [name for key in INTERVAL for name in sources.get(key, [key]) if name in table]
    zone = zone_in_headings(timed, [units.get(name, "") for name in timed])
    if all(names == [target] for target, names in sources.items()):
        return table, units, zone
    moved, moved_units = {}, {}
    for target, names in sources.items():
        moved[target] = joined_time(table, names) if len(names) > 1 else table[names[0]]
        if target in ("time", *INTERVAL) and raw.product and pd.api.types.is_datetime64_dtype(moved[target]):
            moved[target] = moved[target].dt.tz_localize("UTC")  # as all of a product's times are
        if f"{names[0]}_units" in table:
            moved[f"{target}_units"] = table[f"{names[0]}_units"]
        moved_units[target] = units.get(names[-1], "")
    gone = {*sources, *(name for names in sources.values() for name in names)}
    gone |= {"error_std", "error_variance"} if {"error_std", "error_variance"} & {*sources} else set()
    spent = [name for name in table if str(name).removesuffix("_units") in gone]
    table = table.drop(columns=spent).assign(**moved)
    return table, {name: unit for name, unit in (units | moved_units).items() if unit and name in table}, zone


def _lengthen(
    table: pd.DataFrame, units: dict[str, str], options: Options, place: Place
) -> tuple[pd.DataFrame, Place]:
    """A table with a column for each variable, as one with a row for each value."""
    reverse = {new: old for old, new in options.get("rename", {}).items()}
    wanted = listed(options.get("variables")) or list(options.get("rename", {}))
    wanted = [reverse.get(name, name) for name in wanted]
    columns = {name: found for name in wanted if (found := find_column(table, name))}
    if not columns:
        return table, place
    shared, parts = table.drop(columns=list({*columns.values()})), []
    for name, column in columns.items():
        part = shared.assign(variable=name, value=numbers(table, column, place))
        for key in ("error_std", "error_variance", "flag"):
            if own := find_column(table, f"{name}_{key}"):
                part[key] = table[own]
                if own in units and key != "flag":
                    set_units(part, f"{key}_units", units[own])
        set_units(part, "units", units.get(column, ""))
        parts.append(part)
    longer = pd.concat(parts, ignore_index=True)
    longer.attrs = table.attrs
    return longer, lambda row: place(row % len(table))


def _counted(table: pd.DataFrame) -> np.ndarray:
    return table["value"].notna().to_numpy() & (marked(table) == Status.USED)


class Arranger:
    """Arranges the tables of one call, and remembers their variables so as to catch a misspelt one."""

    # Of the table in hand:
    _place: Place
    _names: list[tuple[str, str]]  # each variable's name in the file and in the state
    _codes: np.ndarray  # each row's variable among those

    def __init__(self, options: Options) -> None:
        self._options, self._rename = options, options.get("rename", {})
        self._seen: dict[str, None] = {}
        self._columns: dict[str, None] = {}
        self._platforms: dict[str, None] = {}
        self._unlocated: dict[str, None] = {}
        self._products = False  # whether any was read; a table without rows cannot show a name to be wrong

    def _each(self, setting: Mapping[str, _T] | _T | None) -> list[_T | None]:
        """Its value for each variable; a mapping may use the file's name or the state's."""
        if not isinstance(setting, Mapping):
            return [setting] * len(self._names)
        return [setting.get(old, setting.get(new)) for old, new in self._names]

    def _fill(
        self, table: pd.DataFrame, column: str, values: Sequence[Hashable], numeric: bool = False
    ) -> None:
        """Set a column for the variables that have a value, and leave the rest of it."""
        given = np.array([value is not None for value in values] + [False])[self._codes]
        if not given.any():
            return
        new = np.array([*values, None], float)[self._codes] if numeric else spread(self._codes, values)
        if column in table and not given.all():
            if numeric:
                new = np.where(given, new, numbers(table, column, self._place))
            else:
                new = table[column].astype(object).mask(given, np.asarray(new))
        table[column] = new

    def _fill_by_platform(self, table: pd.DataFrame, column: str, values: Mapping[str, Hashable]) -> None:
        codes, platforms = categories(table["platform"]) if "platform" in table else (self._codes, [])
        self._platforms |= dict.fromkeys(platforms)
        if values.keys() & platforms:
            own = pd.Series([*map(values.get, platforms), None]).take(codes).set_axis(table.index)
            table[column] = own.fillna(table[column]) if column in table else own

    def _fill_lengths(self, table: pd.DataFrame, column: Literal["area_radius", "thin", "superob"]) -> None:
        sizes: list[float | str | None] = self._each(self._options.get(column))
        lengths = [(None, None) if size is None else parse_length(size, column) for size in sizes]
        self._fill(table, column, [number for number, _ in lengths], numeric=True)
        self._fill(table, f"{column}_units", [unit for _, unit in lengths])

    def _among(self, names: Sequence[str | bool]) -> np.ndarray:
        """Whether each row's variable is one of these, by either of its names. True stands for all."""
        chosen = [True in names or old in names or new in names for old, new in self._names]
        return np.array([*chosen, False])[self._codes]

    def _select(self, table: pd.DataFrame) -> pd.DataFrame:
        self._codes, names = categories(table["variable"])
        self._names = [(name, self._rename.get(name, name)) for name in names]
        self._seen |= {name: None for pair in self._names for name in pair}
        if self._rename:
            table["variable"] = pd.Series([new for _, new in self._names] + [None]).take(self._codes).array
        if wanted := self._options.get("variables"):
            rows = self._among(wanted).nonzero()[0]
            place, self._codes = self._place, self._codes[rows]
            self._place = lambda row: place(rows[row])
            return table.iloc[rows].reset_index(drop=True)
        return table

    def _units(self, table: pd.DataFrame, units: dict[str, str]) -> str | None:
        """Returns those of the time."""
        stated = self._options.get("units")
        if isinstance(stated, Mapping):
            units = units | {own: unit for name, unit in stated.items() if (own := find_column(table, name))}
            self._columns |= dict.fromkeys(map(column_key, table.columns))
        for name, unit in units.items():
            if name == "value" and ("units" not in table or (isinstance(stated, Mapping) and name in stated)):
                set_units(table, "units", unit)
            elif name not in table or name in ("time", "value", "flag"):
                continue
            elif name in (*KERNELS, *INTERVAL) or holds_numbers(table[name]):
                set_units(table, f"{name}_units", unit)
        if "error_variance_units" in table:
            codes, squares = categories(table["error_variance_units"])
            roots = pd.Series(spread(codes, [_root(square) for square in squares]), table.index, object)
            table["error_std_units"] = roots.where(codes >= 0, table.get("error_std_units"))
        if any(self._each(stated)) and "error_std_units" in table and "units" in table:
            # The error's units were as misnamed as the value's, if they were the same.
            differ = table["error_std_units"].astype(object) != table["units"].astype(object)
            table["error_std_units"] = table["error_std_units"].where(differ)
        self._fill(table, "units", self._each(stated))
        return units.get("time")

    def _stds(self, table: pd.DataFrame, key: Literal["error_std", "representation_error"]) -> np.ndarray:
        """What that setting gives each row; NaN for none."""
        setting: Any = self._options.get(key)
        each: list[Any] = [setting] * len(self._names) if is_profile(setting) else self._each(setting)
        stds = np.array([None if is_profile(own) else own for own in [*each, None]], float)[self._codes]
        for code, own in enumerate(each):
            if is_profile(own) and (rows := self._codes == code).any():
                stds[rows] = errors_along(own, table, rows.nonzero()[0], self._place)
                fault = f"the row has no level, and {key} varies with it"
                reject(rows & np.isnan(stds) & _counted(table), self._place, fault)
        return stds

    def _errors(self, table: pd.DataFrame, placeholders: bool) -> pd.DataFrame:
        """The settings' errors replace the file's; then come the representation error and the floor."""
        options = self._options
        replaced = "error_std" in options or "relative_error" in options
        if not (replaced or placeholders or "error_floor" in options or "representation_error" in options):
            return table
        errors = np.full(len(table), np.nan)
        if "error_std" in table or "error_variance" in table or not replaced:
            errors = error_std(table, self._place)[0]
        given = self._stds(table, "error_std")
        if "relative_error" in options:
            shares = np.array([*self._each(options["relative_error"]), None], float)[self._codes]
            relative = shares * np.abs(numbers(table, "value", self._place))
            given = np.where(np.isnan(relative), given, np.hypot(np.nan_to_num(given), relative))
        errors = np.where(np.isnan(given), errors, given)
        if "representation_error" in options:
            added = self._stds(table, "representation_error")
            errors = np.where((errors >= 0) & ~np.isnan(added), np.hypot(errors, added), errors)
        floor = np.array([*self._each(options.get("error_floor")), None], float)[self._codes]
        errors = np.where((errors >= 0) & (errors < floor), floor, errors)
        table = with_errors(table, errors)
        if "relative_error" in options:
            fault = "relative_error gives a value of 0 no error; error_floor sets a least one"
            reject((given == 0) & (errors == 0) & _counted(table), self._place, fault)
        if placeholders:
            usable = (errors > 0) & np.isfinite(errors)
            mark(table, ~usable & table["value"].notna().to_numpy(), Status.NO_ERROR)
        return table

    def _quality(self, table: pd.DataFrame) -> None:
        options = self._options
        if "flag" in options.get("columns", {}) and "good_flags" not in options:
            raise InputError(
                f"columns names {options['columns']['flag']!r} as the flag, so good_flags must say which "
                "flags pass"
            )
        for code, good in enumerate(self._each(options.get("good_flags"))):
            if good is not None and (own := self._codes == code).any():
                require_column(table, "flag", ", which good_flags needs")
                mark(table, own & ~flag_among(table["flag"], listed(good)), Status.FLAGGED)
        for code, ends in enumerate(self._each(options.get("valid_range"))):
            if ends is not None:
                values = numbers(table, "value", self._place)
                outside = (values < ends[0]) | (values > ends[1])
                mark(table, (self._codes == code) & outside, Status.OUT_OF_RANGE)
        self._fill(table, "background_check", self._each(options.get("background_check")), numeric=True)
        if "passive" in options:
            table["passive"] = self._among(listed(options["passive"]))

    def _biases(self, table: pd.DataFrame) -> None:
        """Each variable has groups of its own, since one platform's sensors do not share an offset."""
        options = self._options
        for code, by in enumerate(self._each(options.get("bias"))):
            if not by or not (rows := self._codes == code).any():
                continue
            name = self._names[code][1]
            groups = np.full(len(table), name, object)
            if isinstance(by, str):
                require_column(table, column := find_column(table, by) or by, ", by which bias groups rows")
                codes, labels = categories(table[column].convert_dtypes())  # 7.0, beside a gap, is 7
                fault = f"{column} is empty, and bias groups rows by it"
                reject(rows & _counted(table) & (codes < 0), self._place, fault)
                groups = np.array([f"{name}:{label}" for label in labels] + [None], object)[codes]
            table["bias_group"] = np.where(rows, groups, table.get("bias_group"))
        if "bias_std" in options and "bias" not in options:
            require_column(table, "bias_group", ", and no setting bias, for bias_std to apply to")
        self._fill(table, "bias_std", self._each(options.get("bias_std")), numeric=True)

    def __call__(self, raw: RawTable, from_file: bool) -> pd.DataFrame:
        options, time_units = self._options, None
        table, units, zone = map_columns(raw, options)
        self._seen |= dict.fromkeys([*raw.offered, *(self._rename.get(name, name) for name in raw.offered)])
        self._place = raw.place or row_namer(table)
        blank_fills(table, options)
        for name, value in options.get("constants", {}).items():
            if not isinstance(value, Mapping):
                table[find_column(table, name) or name] = value
        if "variable" not in table and "value" not in table:
            table, self._place = _lengthen(table, units, options, self._place)
        require_column(table, "variable")
        require_column(table, "value")
        self._unlocated |= dict.fromkeys(raw.unlocated)
        self._products |= raw.product
        if options or raw.placeholders or units:
            table = self._select(table)
            for name, value in options.get("constants", {}).items():
                if isinstance(value, Mapping):
                    numeric = not any(isinstance(one, str) for one in value.values())
                    self._fill(table, name, self._each(value), numeric)
                    self._fill_by_platform(table, name, value)
            time_units = self._units(table, units)
            self._quality(table)
            table = self._errors(table, raw.placeholders)
            self._fill(table, OPERATOR, self._each(options.get("operator")))
            self._fill_lengths(table, "area_radius")
            self._fill_lengths(table, "thin")
            self._fill_lengths(table, "superob")
            self._biases(table)
        table = standardise(table, self._place, options, TimeHeading(time_units, zone))
        if "time_mean" in options:
            set_time_means(table, self._codes, self._each(options["time_mean"]))
        if from_file and not raw.product and "valid_range" not in options and "good_flags" not in options:
            warn_of_fills(table["value"].to_numpy(), "value", self._place)
        return table

    def check_names(self, source: str) -> None:
        named = list(named_variables(self._options))
        if isinstance(units := self._options.get("units"), Mapping):
            named += [("units", name) for name in units if column_key(name) not in self._columns]
        for setting, name in named:
            known = self._seen | (self._platforms if setting.startswith("constants.") else {})
            if name not in known and (known or self._products):
                raise InputError(
                    f"{setting} names {name!r}, which is not in {source}; {suggest(name, known)}"
                )
        for name, value in self._options.get("constants", {}).items() if len(self._unlocated) > 1 else ():
            if column_key(name) in _HORIZONTAL and not isinstance(value, Mapping):
                each = ", ".join(f'"{platform}" = ...' for platform in list(self._unlocated)[:5])
                raise InputError(
                    f"{source}: constants.{name} puts {len(self._unlocated)} stations in one place; give "
                    f"each its own, as {name} = {{{each}}}"
                )


def _root(units: str) -> str | None:
    """The cm of cm2. None unless they are plainly a square."""
    found = re.fullmatch(r"(?:\((.+)\)|(°?[^\W\d²]+))(?:²|(?:\^|\*\*)?2)", units)
    return found and (found[1] or found[2])
