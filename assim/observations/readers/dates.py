"""Times as files spell them."""

import datetime
import re
import warnings
from collections.abc import Callable, Hashable

import cftime
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from assim.errors import InputError
from assim.observations.readers.options import Options, zone_minutes
from assim.observations.readers.time_zones import Fault
from assim.observations.table import Place
from assim.state import calendars
from assim.state.clock import as_times

_PARTS = (
    r"^(?P<date>.*?)(?:(?:[ t_,]+|日 ?)"
    r"(?P<clock>\d{1,2}[:時]\d{1,2}(?:[:分]\d{1,2}(?:[.,]\d+)?)?[分秒]?(?: ?[ap]m)?|\d{1,2} ?[ap]m)"
    r" ?(?P<zone>.*)|t(?P<compact>\d\d(?:\d\d){0,2})(?P<offset>z|[-+][\d:]+)?)?$"
)
_MONTHS: tuple[str, ...] = ("january", "february", "march", "april", "may", "june", "july")
_MONTHS += ("august", "september", "october", "november", "december")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年](\d\d?)(?:[-/.月](\d\d?)日?|月)?|(\d{4})(\d\d)(\d\d)", re.ASCII)
_UNREAD = "is neither a number nor a date such as 2020-01-31T06:00; time_format reads other spellings"

Times = tuple[np.ndarray, np.ndarray | bool]  # and which of them state no zone


def decode_times(values: np.ndarray, units: str, calendar: str | None, source: object) -> np.ndarray:
    """Numbers in CF units such as "days since 1950-01-01"; none may be missing."""
    codes, distinct = pd.factorize(values)
    calendar = calendars.check_calendar(calendar or "standard")
    if len(distinct) == 0:
        return np.empty(0, "M8[ns]")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cftime.CFWarning)
            whole = int(np.floor(distinct.min()))
            origin, later = cftime.num2date(np.array([whole, whole + 1]), units, calendar)
        # Counted from the earliest, to keep digits; and floats hold no more than milliseconds for sure.
        offsets = (distinct.astype(np.float64) - whole) * ((later - origin) // calendars.MICROSECOND)
        if not offsets.max() < 1e18:
            raise ValueError("they span more than 30,000 years")
        tick = 1000 if distinct.dtype.kind == "f" else 1
        offsets = np.rint(offsets / tick).astype(np.int64) * tick
        if calendar in calendars.REAL and origin.year > 1582:
            return as_times(np.datetime64(origin.isoformat(), "us") + offsets, "time")[codes]
        return np.array([origin + offset * calendars.MICROSECOND for offset in offsets.tolist()])[codes]
    except (ValueError, OverflowError, TypeError, IndexError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{source}: cannot read times in {units!r} ({reason})") from None


def _month(word: str) -> int:
    return next((k + 1 for k, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word)), 0)


def _day(text: str, day_first: bool | None) -> tuple[calendars.Day, bool] | str:
    """(year, month, day), and whether month and day may be the other way round; or else what is wrong."""
    text = _WEEKDAY.sub("", text)
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day = [*(int(part) for part in parts.groups() if part), 1][:3]
        return (year, month, day), False
    if parts := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})", text, re.ASCII):
        one, other, year = int(parts[1]), int(parts[3]), int(parts[4])
        dotted = parts[2] == "." and day_first is None  # by custom, the day comes first
        return ((year, other, one), False) if dotted else ((year, one, other), True)
    words = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    months = [_month(word) for word in words if not word.isdecimal()]
    numbers = sorted(filter(str.isdecimal, words), key=len, reverse=True)
    if len(months) == 1 and months[0] and [len(word) for word in numbers] in ([4], [4, 1], [4, 2]):
        return (int(numbers[0]), months[0], int([*numbers, "1"][1])), False
    if len(words) == 3 and all(months) and all(len(word) < 3 for word in numbers):
        return "has no four-digit year; say how it is written with time_format, such as '%d/%m/%y'"
    return _UNREAD


def _days(texts: list[str], day_first: bool | None, fault: Fault) -> list[calendars.Day]:
    days, open_ = [], []
    for k, text in enumerate(texts):
        if isinstance(found := _day(text, day_first), str):
            raise fault(k, found)
        days.append(found[0])
        open_ += [k] * found[1]
    if day_first is None and open_:
        day_first = any(days[k][1] > 12 for k in open_)
        telling = day_first or any(days[k][2] > 12 for k in open_)
        if not telling and (either := [k for k in open_ if days[k][1] != days[k][2]]):
            raise fault(either[0], "could be day/month or month/day; set day_first = true or false")
    for k in open_ if day_first else ():
        days[k] = days[k][0], days[k][2], days[k][1]
    return days


def _clock(text: str) -> int | None:
    """Microseconds into the day."""
    parts = re.findall(r"\d\d" if text.isdigit() else r"\d+(?:[.,]\d+)?", text)
    hour, minute, second = [*(float(part.replace(",", ".")) for part in parts), 0, 0, 0][:3]
    if text.endswith("m"):
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * text.endswith("pm")
    total = round(((hour * 60 + minute) * 60 + second) * 10**6)
    return total if minute < 60 and second < 61 and total <= calendars.DAY + 10**6 * (hour < 24) else None


def _each(texts: pa.Array, read: Callable[[str], int | None], fault: Fault, reason: str) -> np.ndarray:
    encoded = texts.dictionary_encode()
    codes, values = encoded.indices.to_numpy(), [read(text) for text in encoded.dictionary.to_pylist()]
    if None in values:
        raise fault(int((codes == values.index(None)).argmax()), reason)
    return np.array(values, np.int64)[codes]


def _spelt(texts: pa.Array, options: Options, fault: Fault) -> Times:
    tidy = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(texts, "NFKC")), r"\s+", " ")
    parts = pc.extract_regex(tidy, _PARTS)
    dates = parts.field("date").dictionary_encode()
    codes = dates.indices.to_numpy()

    def day_fault(k: int, reason: str) -> InputError:
        return fault(int((codes == k).argmax()), reason)

    def joined(one: str, other: str) -> pa.Array:
        return pc.binary_join_element_wise(parts.field(one), parts.field(other), pa.scalar("", texts.type))

    days = _days(dates.dictionary.to_pylist(), options.get("day_first"), day_fault)
    clock = _each(joined("clock", "compact"), _clock, fault, "has no such time of day")
    zones = joined("zone", "offset")
    unknown = "has a time zone that is unknown or has several meanings; write its offset, such as -05:00"
    clock -= 60 * 10**6 * _each(zones, lambda zone: zone_minutes(zone or "z"), fault, unknown)
    calendar = calendars.check_calendar(options.get("calendar") or "proleptic_gregorian")
    if None in (midnights := [calendars.day_in(calendar, *day) for day in days]):
        reason = "is no real date; for a model's calendar, set calendar"
        reason = f"is not in the {calendar} calendar" if "calendar" in options else reason
        raise day_fault(midnights.index(None), reason)
    local = pc.equal(zones, "").to_numpy(zero_copy_only=False)
    if calendar not in calendars.REAL:
        return calendars.dates_of(days, codes, clock, calendar, "time"), local
    dated = np.array([f"{year:04}-{month:02}-{day:02}" for year, month, day in days], "M8[us]")
    return dated[codes] + clock, local


def _by_format(texts: list[str], options: Options, fault: Fault) -> Times:
    pattern = options["time_format"]
    try:
        dates = pd.to_datetime(np.array(texts, object), format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"time_format {pattern!r} cannot be used: {error}") from None
    if dates.isna().any():
        raise fault(int(dates.isna().argmax()), f"does not fit time_format {pattern!r}")
    return dates.tz_convert(None).to_numpy(), "%z" not in pattern.lower()


def _iso(texts: pa.Array, options: Options) -> Times | None:
    """None unless all are ISO 8601, and all or none of them have a zone."""
    for zone in () if options.get("calendar") or options.get("time_format") else (None, "UTC"):
        try:
            pc.cast(texts[:10], pa.timestamp("us", zone))  # a failing cast is slow
            dates = pc.cast(texts, pa.timestamp("us", zone)).to_numpy()
        except pa.ArrowInvalid:
            continue
        return dates, zone is None
    return None


def _from_text(texts: pa.Array, options: Options, fault: Fault) -> Times:
    texts = pc.utf8_trim_whitespace(texts)
    if "time_format" in options:
        return _by_format(texts.to_pylist(), options, fault)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", texts[0].as_py()):
        numbers = pd.to_numeric(np.array(texts.to_pylist(), object), errors="coerce")
        if not np.isfinite(numbers).all():
            raise fault(int(np.isfinite(numbers).argmin()), "is not a number, as the first time is")
        return numbers, False
    if re.match(r"\d{4}/", texts[0].as_py()):
        texts = pc.replace_substring(texts, "/", "-", max_replacements=2)
    return _iso(texts, options) or _spelt(texts, options, fault)


def _read(column: pd.Series, options: Options, fault: Fault) -> Times:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy(), False
    if column.dtype.kind in "mbc":
        raise fault(0, f"is {column.dtype}; give numbers or dates")
    if column.dtype.kind == "M" or (column.dtype.kind in "iuf" and "time_format" not in options):
        return column.to_numpy(), column.dtype.kind == "M"
    if isinstance(column.dtype, pd.StringDtype) and (found := _iso(pa.array(column), options)):
        return found
    codes, distinct = pd.factorize(column)
    if isinstance(distinct[0], cftime.datetime):
        return as_times(np.asarray(distinct, object), "time", options.get("calendar"))[codes], False
    if distinct.dtype == object or distinct.dtype.kind in "iuf" or distinct.dtype == "category":
        distinct = [_written(value) for value in distinct]
    texts = pa.array(distinct, pa.large_string())
    texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
    times, local = _from_text(texts, options, lambda k, reason: fault(int((codes == k).argmax()), reason))
    return as_times(times, "time")[codes], np.broadcast_to(local, len(times))[codes]


def read_times(
    column: pd.Series, place: Place, options: Options, units: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A column without gaps, in one of the forms of `as_times`; and which of its dates state no zone."""

    def fault(row: int, reason: str) -> InputError:
        return InputError(f"{place(row)}: time {str(column.iloc[row])!r} {reason}")

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if len(column) == 0:
        typed = column.dtype.kind in "iuf" or column.dtype == "M8[ns]"
        return as_times(column.to_numpy() if typed else [], "time"), np.zeros(0, bool)
    (times, local), calendar = _read(column, options, fault), options.get("calendar")
    if times.dtype.kind in "iuf":
        if not np.isfinite(times).all():
            raise fault(int(np.isfinite(times).argmin()), "is not finite")
        if units and " since " in units:
            times = decode_times(times, units, calendar, place(0))
            local = not re.search(r"(?i)(z|utc|gmt|:\d[\d.]* ?[-+][\d:]+)$", units.strip())
    times = as_times(times, "time", None if calendar in calendars.REAL else calendar)
    return times, np.broadcast_to(local, len(times))


def _written(value: Hashable) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
