"""Local times: the zone that a heading or a cell names, and the hour that comes twice in autumn."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.readers.options import zone_minutes

Fault = Callable[[int, str], InputError]  # for one of the rows or spellings, and a reason

_LOCAL = re.compile(
    r"(?i:\b(?:local\w*|lokal\w*|ortszeit|lst|ldt|standard|daylight|summer|eastern|central|mountain|pacific)\b)"
    r"|\b(?:[ACEHMNP][SD]T|[CEMP]T|AK[SD]T|A[CEW][SD]T|NZ[SD]T|[BDGIS]ST|[EW]ES?T|MES?Z|MSK|LT)\b|現地|地方時"
)
_STANDARD = re.compile(r"(?i)\b(lst|standard)\b")
_DAYLIGHT = re.compile(r"(?i)\b(ldt|daylight)\b")
_DEFINITE = re.compile(r"(?i)\b(?:(?:utc|gmt) ?[-+][\d:]+|utc|gmt|cest|cet|jst|kst)(?![a-z])")
_DAY = np.timedelta64(1, "D")
CHOOSE_ZONE = "set timezone, as 'America/Chicago' for clocks that change, or '-06:00' for those that do not"


class Zone(NamedTuple):
    name: str  # an offset, or a name in the time zone database
    standard: bool = False  # whether its clocks stay on standard time all year


def is_definite(name: str) -> bool:
    """Whether this says what a clock shows, with no more to know."""
    if zone_minutes(name) is not None:
        return True
    try:  # the database has an EST too, but files write that for clocks that change as well
        return "/" in name and bool(zoneinfo.ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return False


def zone_in_headings(names: Iterable[str], units: Iterable[str]) -> str | None:
    """What the time's headings say of its zone, be that "JST" or only "local"."""
    said = [unit for unit in units if unit and " since " not in unit]
    if definite := next(filter(is_definite, said), None):
        return definite
    texts = [*said, *(re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name) for name in names)]
    if found := next(filter(None, map(_DEFINITE.search, texts)), None):
        return found[0] if is_definite(found[0]) else found.string
    vague = (text for text in texts if _LOCAL.search(text))
    return next(vague, None) or next((unit for unit in said if re.fullmatch(r"[A-Z]{1,4}T", unit)), None)


def means_standard_time(words: str) -> bool:
    return bool(_STANDARD.search(words)) and not _DAYLIGHT.search(words)


def offsets_of(timezone: str) -> dict[str, int]:
    """Minutes east of Greenwich, by the abbreviations that the zone has in winter and in summer."""
    if "/" not in timezone and (minutes := zone_minutes(timezone)) is not None:
        return {timezone: minutes}
    days = [datetime.datetime(2020, month, 1, tzinfo=zoneinfo.ZoneInfo(timezone)) for month in (1, 7)]
    found = {str(day.tzname()): int(pd.Timedelta(day.utcoffset()).total_seconds() // 60) for day in days}
    return found | {"LST": min(found.values()), "LDT": max(found.values())}


def _standard_offsets(local: np.ndarray, name: str) -> np.ndarray:
    days, codes = np.unique(local.astype("M8[D]"), return_inverse=True)
    noons = (pd.DatetimeIndex(days) + pd.Timedelta(hours=12)).to_pydatetime()
    zone, none = zoneinfo.ZoneInfo(name), datetime.timedelta(0)
    offsets = [(zone.utcoffset(noon) or none) - max(zone.dst(noon) or none, none) for noon in noons]
    return np.array(offsets, "m8[us]")[codes]


def to_utc(local: np.ndarray, zone: Zone, fault: Fault) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later time that each may mean. They differ in the hour that comes twice."""
    name = "CET" if zone.name.lower() == "cet" else zone.name
    if (minutes := zone_minutes(name)) is not None and name != "CET":
        shift = datetime.timedelta(minutes=minutes)
        times = local - (shift if local.dtype == object else np.timedelta64(shift))
        return times, times
    if local.dtype == object:
        raise fault(0, f"is a date that {name} has no clock for; set timezone to an offset, such as '+09:00'")
    if zone.standard:
        times = local - _standard_offsets(local, name)
        return times, times
    one, other = (
        pd.DatetimeIndex(local).tz_localize(name, np.full(len(local), summer), "NaT").tz_convert(None)
        for summer in (True, False)
    )
    if one.hasnans:
        winter = min(offsets_of(name).values())
        raise fault(
            int(one.isna().argmax()),
            f"never comes in {name}, as clocks go forward; if the file keeps standard time all year, set "
            f"timezone = '{written_offset(winter)}'",
        )
    return np.minimum(one.to_numpy(), other.to_numpy()), np.maximum(one.to_numpy(), other.to_numpy())


def written_offset(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _readings(early: np.ndarray, late: np.ndarray) -> Iterator[np.ndarray]:
    """Each way in which these rows run steadily forward or back, through one change of the clocks."""
    for direction in (slice(None), slice(None, None, -1)):
        first, second = early[direction], late[direction]
        twice = np.flatnonzero(first != second)
        back = twice[1:][first[twice[1:]] <= first[twice[:-1]]]
        # Without a step back, the rows may all be before the change or all after it.
        for change in back[:1] if len(back) else (0, len(first)):
            times = np.where(np.arange(len(first)) < change, first, second)
            if (times[1:] > times[:-1]).all():
                yield times[direction]


def settle(early: np.ndarray, late: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The times, with NaT for those that come twice and that the order of their series' rows leaves open."""
    twice = early != late
    times = np.where(twice, np.datetime64("NaT", "ns"), early)
    for rows in pd.Series(series).groupby(series).indices.values():
        while (open_ := rows[twice[rows]]).size:
            near = rows[np.abs(early[rows] - early[open_[0]]) < _DAY]
            readings = list(_readings(early[near], late[near]))
            if len(readings) == 1 and not twice[near].all():
                times[near] = readings[0]
            twice[near] = False
    return times
