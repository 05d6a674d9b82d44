"""What every product shares: it offers variables, and those that the user names become rows with a status."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError, warn
from assim.observations.readers.options import Options, good_flags_for, listed, named_variables
from assim.observations.readers.raw_table import RawTable
from assim.observations.status import Status
from assim.observations.table import INTERVAL, column_key, flag_among, mark, set_units, spread

Flags = Sequence[float | str]
_VERTICALS = ("depth", "pressure", "altitude")


@dataclass(frozen=True)
class Readings:
    """One variable's. Each column is an array of their length, or one text or number for all."""

    value: np.ndarray
    units: str
    rows: np.ndarray  # where each is in the file
    columns: Mapping[str, Any]  # the time in UTC, the position, the platform, and any others
    flag: np.ndarray | None = None
    place_flags: Sequence[np.ndarray] = ()  # those of the time, the position and the depth
    out_of_range: np.ndarray | None = None
    levelled: np.ndarray | bool = False  # whether a row is nowhere without a depth, a pressure or an altitude


@dataclass(frozen=True)
class Offer:
    name: str
    standard_name: str | None
    read: Callable[[], Readings]
    usual: bool = False  # read if the user names none
    aliases: Sequence[str] = ()
    station: str = ""  # in a file that has columns of its own for each
    preferred: bool = False  # meant by a name that fits several, as the usual ones are too


@dataclass(frozen=True)
class Rules:
    """The producer's."""

    good: Flags | Callable[[str], bool] | None = None  # None lets every flag pass
    good_places: Flags = ()
    unchecked: float | str | None = None  # the flag of what nobody has looked at


def _fails(flags: np.ndarray, rules: Rules) -> np.ndarray:
    if rules.good is None:
        return np.zeros(len(flags), bool)
    good = filter(rules.good, map(str, pd.unique(flags))) if callable(rules.good) else rules.good
    return ~flag_among(flags, good)


def _component(speed: Offer, direction: Offer, part: Callable, rules: Rules) -> Readings:
    speeds, directions = speed.read(), direction.read()

    def beside(values: np.ndarray) -> np.ndarray:
        return pd.Series(values, directions.rows).reindex(speeds.rows).to_numpy()

    calm, flag, angles = speeds.value == 0, speeds.flag, directions.value
    if directions.out_of_range is not None:
        angles = np.where(directions.out_of_range, np.nan, angles)
    value = np.where(calm, 0.0, -speeds.value * part(np.radians(beside(angles))))
    if flag is not None and directions.flag is not None:
        theirs = beside(directions.flag)
        flag = np.where(_fails(theirs, rules) & ~_fails(flag, rules) & ~calm, theirs, flag)
    return replace(speeds, value=value, flag=flag)


def _winds(offers: Sequence[Offer], rules: Rules) -> Iterator[Offer]:
    """Models hold the wind's components, and reports its speed and the direction that it comes from."""
    first = {(offer.station, offer.standard_name): offer for offer in reversed(offers)}
    for (station, standard_name), speed in reversed(first.items()):
        if standard_name == "wind_speed" and (direction := first.get((station, "wind_from_direction"))):
            for name, part in (("eastward_wind", np.sin), ("northward_wind", np.cos)):
                if (station, name) not in first:
                    read = partial(_component, speed, direction, part, rules)
                    yield Offer(name, name, read, station=station)


def _meant(name: str, offers: Sequence[Offer], path: Path) -> list[Offer]:
    if exact := [offer for offer in offers if offer.name == name]:
        return exact
    stations: dict[str, list[Offer]] = {}
    for offer in offers:
        if column_key(name) in map(column_key, (offer.name, offer.standard_name or "", *offer.aliases)):
            stations.setdefault(offer.station, []).append(offer)
    chosen = []
    for fitting in stations.values():
        fitting = [offer for offer in fitting if offer.usual or offer.preferred] or fitting
        if len(names := dict.fromkeys(offer.name for offer in fitting)) > 1:
            raise InputError(f"{path}: {name!r} may be {' or '.join(map(repr, names))}; name one of those")
        chosen += fitting
    return chosen


def _wanted(offers: Sequence[Offer], options: Options, path: Path) -> dict[str, list[Offer]]:
    """By the name that the user gave. One that is not here may be in another file of the same call."""
    rename = options.get("rename", {})
    names = listed(options.get("variables") or options.get("columns", {}).get("value")) or list(rename)
    names = [old for name in names for old in [key for key in rename if rename[key] == name] or [name]]
    if not names:
        own = dict.fromkeys(offer.name for offer in offers)
        names = [offer.name for offer in offers if offer.usual] or list(own)[: len(own) == 1]
        if not names:
            listing = ", ".join(list(own)[:40]) + ", ..." * (len(own) > 40) or "no values"
            raise InputError(f"{path} holds {listing}; variables = [...] names those to read")
    wanted = {name: _meant(name, offers, path) for name in names}
    # A setting goes by the name on the rows, and under another it would be ignored.
    owners = {id(offer): name for name, meant in wanted.items() for offer in meant}
    others = [name for _, name in named_variables(options) if name not in rename.values()]
    for name in dict.fromkeys([*wanted, *others]):
        for offer in _meant(name, offers, path):
            if owners.get(id(offer), name) != name:
                raise InputError(f"{path}: {owners[id(offer)]!r} and {name!r} are one variable; use one name")
    return wanted


def _judge(frame: pd.DataFrame, found: Readings, rules: Rules, given: Flags | None, own: bool) -> None:
    """Mark the rows by the producer's rules. The user's flags are applied to the values later."""
    lost = frame.filter(["time", "latitude", "longitude"]).isna().any(axis=1)
    lost |= frame.filter(_VERTICALS).isna().all(axis=1) & found.levelled
    mark(frame, lost.to_numpy(), Status.MISSING)
    for flags in found.place_flags:
        mark(frame, ~flag_among(flags, [*rules.good_places, *(given or ())]), Status.FLAGGED)
    if found.flag is not None and given is None and own:
        mark(frame, _fails(found.flag, rules), Status.FLAGGED)
    if found.out_of_range is not None:
        mark(frame, found.out_of_range, Status.OUT_OF_RANGE)


def _warn_of_unchecked(found: Readings, rules: Rules, name: str, path: Path) -> None:
    """To reject a whole file for want of a check is seldom what the user expects."""
    present = ~np.isnan(found.value)
    if rules.unchecked is None or not present.any() or not isinstance(rules.good, Sequence):
        return
    flags = [*found.place_flags, *([] if found.flag is None else [found.flag])]
    if flags and np.any([flag_among(one, [rules.unchecked]) for one in flags], axis=0)[present].all():
        warn(
            f"{path}: all of {name!r} is flagged, since its producer has not checked it; "
            f"good_flags = {[rules.unchecked, *rules.good]} uses it all the same"
        )


def _frame(name: str, offer: Offer, found: Readings, options: Options) -> pd.DataFrame:
    count = len(found.value)
    same = np.zeros(count, np.int8)
    columns = {
        key: spread(same, [values or None]) if isinstance(values, str) else values
        for key, values in found.columns.items()
    }
    frame = pd.DataFrame(columns, pd.RangeIndex(count))
    for key in frame.columns.intersection(["time", *INTERVAL]):
        frame[key] = frame[key].dt.tz_localize("UTC")  # so that `timezone` leaves it alone
    frame["variable"], frame[str(options.get("columns", {}).get("value", "value"))] = name, found.value
    frame["standard_name"] = spread(same, [offer.standard_name])
    set_units(frame, "units", found.units)
    if found.flag is not None:
        frame["flag"] = found.flag
    return frame


def as_table(
    path: Path,
    options: Options,
    offers: Sequence[Offer],
    rules: Rules | None = None,
    row_word: str = "line",
    unlocated: Sequence[str] = (),
) -> RawTable:
    """The rows of the variables that `options` name. `unlocated` are the stations that lack a position."""
    rules = rules or Rules()
    offers = [*offers, *_winds(offers, rules)]
    wanted, frames, rows = _wanted(offers, options, path), [], []
    for name, meant in wanted.items():
        for offer in meant:
            found, given = offer.read(), good_flags_for(options, name)
            frames.append(_frame(name, offer, found, options))
            rows.append(found.rows)
            _judge(frames[-1], found, rules, given, own="flag" not in options.get("columns", {}))
            if given is None:
                _warn_of_unchecked(found, rules, name, path)
    nothing = pd.DataFrame({"variable": [], "value": [], "error_std": []})
    frame = frames[0] if len(frames) == 1 else pd.concat(frames or [nothing], ignore_index=True)

    def place(row: int) -> str:
        return f"{path}, {row_word} {np.concatenate(rows)[row]}"

    offered = [*(offer.name for offer in offers), *(name for name in wanted if wanted[name])]
    return RawTable(frame, place, offered=offered, placeholders=True, product=True, unlocated=unlocated)
