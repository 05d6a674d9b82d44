"""A table's time: which columns hold it, and what it is in UTC."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError, warn
from assim.observations.readers import time_zones
from assim.observations.readers.intervals import with_gaps
from assim.observations.readers.options import Options, zone_minutes
from assim.observations.readers.time_zones import CHOOSE_ZONE, Fault, Zone, is_definite
from assim.observations.status import Status
from assim.observations.table import (
    ABSENT,
    DATE_PARTS,
    INTERVAL,
    TIME_NAMES,
    ZONE_NAMES,
    Place,
    categories,
    column_key,
    find_column,
    mark,
    reject,
    source_of,
)
from assim.state.clock import as_times

# The columns that tell one series from another. A drifter's place changes, so places are tried second.
_IDENTITIES = re.compile(r"(variable|platform|station|site|buoy|gauge|sensor|id|name)(_(id|no|name|code))?")
_PLACES = re.compile(r"lat(itude)?|lon(gitude)?|[xyz]|depth|height|altitude|pressure|level|flat_index")


class TimeHeading(NamedTuple):
    units: str | None = None  # such as "days since 1899-12-30"
    zone: str | None = None  # such as "JST" or "local"
    later: bool = False  # whether an hour that comes twice, but is listed once, is known to be the second


def joined_time(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """A date, or a year, month and day; then a time of day, or an hour, minute and second."""
    numeric = [table[name].dtype.kind in "iuf" for name in names]
    in_parts = all(numeric[:2]) and table[names[0]].max() < 10_000
    joints = ["", "-", "-", " ", ":", ":"] if in_parts else ["", " ", ":", ":"]
    if len(names) > len(joints):
        raise InputError(f"{source_of(table)}: cannot make a time of the columns {', '.join(names)}")
    parts = []
    for name, joint, counted in zip(names, joints, numeric, strict=False):
        codes, distinct = pd.factorize(table[name])
        texts = [f"{value:02.10g}" if counted else str(value).removesuffix(" 00:00:00") for value in distinct]
        if joint == " " and name == names[-1] and counted:  # bare hours, or all such as 0630
            hours = not (distinct > 24).any()
            texts = [f"{text}:00" if hours else f"{text:0>4}"[:-2] + f":{text[-2:]}" for text in texts]
        cells = np.array([joint + text for text in texts] + [None], object)
        parts.append(pd.Series(cells[codes], table.index))
    return parts[0].str.cat(parts[1:]) if len(table) else parts[0]


def _first(column: pd.Series) -> str:
    return str(next(iter(column.dropna()[:1]), "")).strip()


def _clock_column(table: pd.DataFrame) -> str | None:
    """The time of day, under "time" or a heading that adds only its zone, as "Local Time" does."""
    zoned = (
        name
        for name in table
        if "time" in (words := column_key(name).split("_"))
        and len(words) < 4
        and time_zones.zone_in_headings([name], [])
    )
    names = [name for name in (find_column(table, "time"), *zoned) if name]
    return next((name for name in names if ":" in _first(table[name])[:3]), None)


def time_columns(table: pd.DataFrame) -> list[str]:
    """Those that hold the time, when `columns` does not say."""
    found = {key: name for key in (*TIME_NAMES, *DATE_PARTS) if (name := find_column(table, key))}
    day = ("date",) if "date" in found else DATE_PARTS[:3]
    whole = next((key for key in TIME_NAMES if key in found), None)
    if found.keys() >= {*day} and whole in ("time", "date", None) and (clock := _clock_column(table)):
        dated = whole != "date" or ":" not in _first(table[found["date"]]).removesuffix("00:00:00")
        if dated and (whole != "time" or clock == found["time"]):
            return [*(found[key] for key in day), clock]
    if whole == "date" and "hour" in found:
        return [found[key] for key in ("date", "hour", "minute", "second") if key in found]
    if whole:
        return [found[whole]]
    parts = [found.get(key) for key in DATE_PARTS] + [None]
    return [str(name) for name in parts[: parts.index(None)]] if parts.index(None) > 1 else []


def _zone_column(table: pd.DataFrame) -> str | None:
    return next((name for name in table if column_key(name) in ZONE_NAMES), None)


def _common_zone(said: str | None, given: str | None, source: str) -> Zone | None:
    """That of the rows which name none. None if the heading says only that it is not UTC."""
    if given is None:
        return Zone(said or "UTC") if said is None or is_definite(said) else None
    if said and is_definite(said):
        stated, chosen = (time_zones.offsets_of(name).values() for name in (said, given))
        if {*stated}.isdisjoint(chosen):
            warn(f"{source}: the heading puts the times in {said}, but timezone puts them in {given}")
    return Zone(given, standard=time_zones.means_standard_time(said or ""))


def _named_zones(names: list[str], given: str | None) -> list[Zone | None]:
    """For the cells of a column of zones; None where one is unknown. `given` tells what EDT or LST is."""
    known = time_zones.offsets_of(given) if given else {}
    zones: list[Zone | None] = []
    for name in names:
        if re.fullmatch(r"[-+]?1?\d(\.\d+)?", name):  # hours
            name = time_zones.written_offset(round(60 * float(name)))
        elif not is_definite(name) and name.upper() in known:
            name = time_zones.written_offset(known[name.upper()])
        zones.append(Zone(name) if is_definite(name) else None)
    return [Zone(given)] if given and zones == [None] else zones


def _series(table: pd.DataFrame, *patterns: re.Pattern[str]) -> np.ndarray:
    """A number for each row that is the same within a series."""
    keys = [name for name in table if any(pattern.fullmatch(column_key(name)) for pattern in patterns)]
    if not keys:
        return np.zeros(len(table), int)
    return table.groupby(keys, dropna=False, sort=False, observed=True).ngroup().to_numpy()


def _in_utc(
    table: pd.DataFrame,
    times: np.ndarray,
    local: np.ndarray,
    said: str | None,
    given: str | None,
    fault: Fault,
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and which of them are in an hour that comes twice and that nothing settles: the later."""
    codes, names = np.full(len(table), -1), list[str]()
    if (column := _zone_column(table)) and zone_minutes(said or "") != 0:
        codes, names = categories(table[column].mask(table[column].astype(str).str.lower().isin(ABSENT)))
    zones = [*_named_zones(names, given), _common_zone(said, given, source_of(table))]
    early, late = times.copy(), times.copy()
    for code in np.unique(codes[local]):
        rows, zone = np.flatnonzero(local & (codes == code)), zones[code]
        if zone is None:
            name = said if code < 0 else names[code]
            advice = "write the zones as offsets, such as -05:00" if given else CHOOSE_ZONE
            raise fault(rows[0], f"is in the zone {name!r}, which may be one of several; {advice}")
        early[rows], late[rows] = time_zones.to_utc(
            times[rows],
            zone,
            lambda k, reason, rows=rows: fault(rows[k], reason),  # type: ignore[misc]
        )
    if not (twice := early != late).any():
        return early, twice
    settled = time_zones.settle(early, late, _series(table, _IDENTITIES))
    by_place = time_zones.settle(early, late, _series(table, _IDENTITIES, _PLACES))
    settled = np.where(np.isnat(settled), by_place, settled)
    return np.where(np.isnat(settled), late, settled), np.isnat(settled)


def read_interval_columns(table: pd.DataFrame, place: Place, options: Options, heading: TimeHeading) -> None:
    """`time_start` and `time_end` are read as `time` is, but may have gaps."""
    for name in (name for name in INTERVAL if name in table):
        column = table[name]
        given = ~_empty_times(column)
        if not given.any():
            del table[name]
            continue
        own = heading
        if f"{name}_units" in table:
            own = heading._replace(units=next(iter(categories(table.pop(f"{name}_units"))[1]), heading.units))
        rows, part = np.flatnonzero(given), table.assign(time=column)[given]
        times = read_time_column(
            part,
            lambda k, rows=rows, name=name: f"{place(rows[k])}, {name}",  # type: ignore[misc]
            options,
            own,
            spare=None,
        )
        table[name] = times if given.all() else with_gaps(times, given)


def drop_zone_column(table: pd.DataFrame) -> None:
    """Once the times are in UTC, it would apply a second time."""
    if (name := _zone_column(table)) and table["time"].dtype.kind in "MO":
        del table[name]


def _empty_times(column: pd.Series) -> np.ndarray:
    empty = column.isna().to_numpy()
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        return empty | column.isin([*ABSENT, "NA", "N/A", "NaN", "NaT", "NULL", "None", "#N/A"]).to_numpy()
    return empty


def read_time_column(
    table: pd.DataFrame, place: Place, options: Options, heading: TimeHeading, spare: np.ndarray | None
) -> np.ndarray:
    """In UTC. The table loses its column of zones, which would apply a second time.

    The rows that are `spare` need no time, and borrow that of the first that has one. A row whose hour comes
    twice may be marked as missing, unless `spare` is None.
    """
    column, zone_column = table["time"], _zone_column(table)
    empty = _empty_times(column)
    plain = column.dtype.kind in "iuM" and isinstance(column.dtype, np.dtype) and not empty.any()
    if plain and not (any(heading) or options or zone_column):
        return as_times(column.to_numpy(), "time")
    from assim.observations.readers.dates import read_times

    reject(empty if spare is None else empty & ~spare, place, "time is empty")
    if len(column) and empty.all():
        return np.zeros(len(column), np.int64)
    rows, timed = np.flatnonzero(~empty), table[~empty] if empty.any() else table

    def fault(k: int, reason: str) -> InputError:
        return InputError(f"{place(rows[k])}: time {str(column.iloc[rows[k]])!r} {reason}")

    times, local = read_times(timed["time"], lambda k: place(rows[k]), options, heading.units)
    said = time_zones.zone_in_headings([], [heading.units or ""]) or heading.zone
    if local.any() and (said or zone_column or "timezone" in options):
        times, open_ = _in_utc(timed, times, local, said, options.get("timezone"), fault)
        if open_.any() and not heading.later:
            error = fault(
                int(open_.argmax()),
                "comes twice or never, as clocks change, and the rows' order does not tell when it is; add "
                "its offset, such as +02:00",
            )
            if spare is None or open_.all():
                raise error
            lost = np.isin(np.arange(len(table)), rows[open_]) & ~spare
            mark(table, lost, Status.MISSING)
            if lost.any():
                warn(f"{error}; such rows ({lost.sum()}) have the status 'missing'")
    if zone_column and times.dtype.kind in "MO":
        del table[zone_column]
    return times[np.where(empty, 0, np.cumsum(~empty) - 1)] if empty.any() else times
