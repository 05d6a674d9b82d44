"""The keywords of `read_observations`, which are also the keys of the experiment file's [observations]."""

import re
import zoneinfo
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from assim.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    is_finite_number,
    suggest,
)
from assim.observations.readers.error_profiles import Profile, check_error, is_profile
from assim.observations.readers.intervals import parse_duration
from assim.observations.readers.raw_table import Content
from assim.observations.readers.selection import parse_period
from assim.observations.region import Region
from assim.observations.table import INTERPOLATIONS
from assim.state.calendars import check_calendar
from assim.state.clock import TimeLike
from assim.state.units import parse_length

Reader: TypeAlias = Callable[..., Content]
_Check: TypeAlias = Callable[[str, Any], Any]  # of an option's name, and whatever the user gave
_T = TypeVar("_T")
_ByVariable: TypeAlias = _T | Mapping[str, _T]


class FileOptions(TypedDict, total=False):
    format: str | Reader
    columns: Mapping[str, str | Sequence[str]]
    variables: str | Sequence[str]
    fill_values: float | str | Sequence[float | str]
    encoding: str
    sheet: str
    delimiter: str
    decimal: str
    header_line: int
    time_format: str
    day_first: bool
    timezone: str
    calendar: str
    units: _ByVariable[str]


class Options(FileOptions, total=False):
    constants: Mapping[str, _ByVariable[Hashable]]
    rename: Mapping[str, str]
    error_std: _ByVariable[float | Profile]
    relative_error: _ByVariable[float]
    representation_error: _ByVariable[float | Profile]
    error_floor: _ByVariable[float]
    operator: _ByVariable[str | Callable[..., ArrayLike]]
    area_radius: _ByVariable[float | str]
    valid_range: _ByVariable[Sequence[float]]
    good_flags: _ByVariable[Sequence[float | str]]
    background_check: _ByVariable[float]
    thin: _ByVariable[float | str]
    superob: _ByVariable[float | str]
    passive: bool | str | Sequence[str]
    time_mean: _ByVariable[float | str]
    bias: _ByVariable[bool | str]
    bias_std: _ByVariable[float]
    region: Mapping[str, Sequence[float]]
    period: Sequence[TimeLike | None]


# Beside the user's, for the bundled readers, which may then spare themselves the rest of a grid.
SELECTION = "selection"


KEYS = tuple(Options.__annotations__)


def listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | set | range | np.ndarray) else [value]


def zone_minutes(zone: str) -> int | None:
    """Minutes east of Greenwich, for an offset or an abbreviation that has only one meaning."""
    zone = zone.strip().lower()
    if offset := re.fullmatch(r"(?:utc|gmt)? ?([-+])([01]?\d):?([0-5]\d)?", zone):
        return int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))
    return {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "cet": 60, "cest": 120, "jst": 540, "kst": 540}.get(zone)


def _check_text(name: str, value: Any) -> None:
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} must be text, not {value!r}")


def _check_names(name: str, value: Any) -> None:
    for item in listed(value) or [value]:
        _check_text(name, item)


def _check_scalars(name: str, value: Any) -> None:
    if not all(isinstance(item, str) or is_finite_number(item) for item in listed(value) or [value]):
        raise InputError(f"{name} must be a number or text, or a list of them, not {value!r}")


def _check_range(name: str, value: Any) -> None:
    ends = listed(value)
    numeric = all(is_finite_number(end) or end in (np.inf, -np.inf) for end in ends)
    if len(ends) != 2 or not numeric or not ends[0] < ends[1]:
        raise InputError(f"{name} must be [lowest, highest], not {value!r}")


def _check_operator(name: str, value: Any) -> None:
    if not callable(value):
        check_choice(name, value, INTERPOLATIONS)


def _check_constant(name: str, value: Any) -> None:
    if np.ndim(value) or isinstance(value, Mapping):
        raise InputError(f"{name} must be a single value, not {value!r}")


def _check_delimiter(name: str, value: Any) -> None:
    _check_text(name, value)
    if value in '"\r\n\0' or not value.isascii() or len(value) > 1:
        raise InputError(f"delimiter must be one character such as ';', not {value!r}")


def _check_timezone(name: str, value: Any) -> None:
    _check_text(name, value)
    try:
        zoneinfo.ZoneInfo(value)
    except (KeyError, ValueError, OSError):
        if zone_minutes(value) is None:
            raise InputError(f"unknown timezone {value!r}; write 'Asia/Tokyo' or '+09:00', for one") from None


_MAPPINGS = {"columns": "value = 'TEMP'", "constants": "depth = 0", "rename": "TEMP = 'sst'"}  # with examples
# These take one value, or a value for each variable.
_BY_VARIABLE: dict[str, _Check] = {
    **dict.fromkeys(["error_std", "representation_error"], check_error),
    **dict.fromkeys(["relative_error", "error_floor", "background_check", "bias_std"], check_positive),
    **dict.fromkeys(["area_radius", "thin", "superob"], lambda name, value: parse_length(value, name)),
    "operator": _check_operator,
    "valid_range": _check_range,
    "good_flags": _check_scalars,
    "rename": _check_text,
    "time_mean": parse_duration,
    "bias": lambda name, value: (check_flag if isinstance(value, bool) else _check_text)(name, value),
}
_BY_KEY = _BY_VARIABLE | {"units": _check_text, "columns": _check_names}
_WHOLE: dict[str, _Check] = {
    **dict.fromkeys(["encoding", "sheet", "time_format"], _check_text),
    "variables": _check_names,
    "fill_values": _check_scalars,
    "delimiter": _check_delimiter,
    "decimal": lambda name, value: check_choice(name, value, ".,"),
    "header_line": lambda name, value: check_count(name, value, 0),
    "day_first": check_flag,
    "region": lambda name, value: Region.parse(value),
    "period": lambda name, value: parse_period(value),
    "timezone": _check_timezone,
    "calendar": lambda name, value: check_calendar(value),
    "passive": lambda name, value: (check_flag if isinstance(value, bool) else _check_names)(name, value),
}


def _check(name: str, value: Any, check: _Check) -> None:
    """The value, or each value of a mapping."""
    if isinstance(value, Mapping) and not (check is check_error and is_profile(value)):
        for key, item in value.items():
            check(f"{name}.{key}", item)
    elif value is not None:
        check(name, value)


def check_options(given: Mapping[str, Any]) -> Options:
    """Those that say something, with `variables` as a list. The registry of readers checks `format`."""
    kept: Any = {}
    for name, value in given.items():
        if name not in KEYS:
            raise InputError(f"unknown setting {name!r} for observations; {suggest(name, KEYS)}")
        if value is None or (name in _MAPPINGS and isinstance(value, Mapping) and not value):
            continue
        by_name = isinstance(value, Mapping) and all(isinstance(key, str) for key in value)
        if name in _MAPPINGS and not by_name:
            choose = "; `variables` chooses what to read" * (name == "columns")
            raise InputError(f"{name} must be a mapping such as {{{_MAPPINGS[name]}}}, not {value!r}{choose}")
        if name in _BY_KEY:
            _check(name, value, _BY_KEY[name])
        elif name in _WHOLE:
            _WHOLE[name](name, value)
        kept[name] = listed(value) if name == "variables" else value
    for name, constant in kept.get("constants", {}).items():
        _check(f"constants.{name}", constant, _check_constant)
    for name, value in kept.get("columns", {}).items():
        if not isinstance(value, str) and name != "time":
            raise InputError(f"columns.{name} must be one column's name; only time may join several")
    return kept


def mapped_columns(options: Options) -> list[str]:
    """The file's columns that `columns` names."""
    return [name for names in options.get("columns", {}).values() for name in listed(names)]


def asked_variables(options: Options) -> list[str]:
    return [*options.get("variables", ()), *options.get("rename", ())]


def good_flags_for(options: Options, name: str) -> list[float | str] | None:
    """The user's for the file's variable of that name; None where the file's own rule stands."""
    given = options.get("good_flags")
    if isinstance(given, Mapping):
        given = given.get(name, given.get(options.get("rename", {}).get(name, name)))
    return None if given is None else listed(given)


def named_variables(options: Options) -> Iterator[tuple[str, str]]:
    """(setting, name) for each variable that a setting names."""
    mappings = {
        name: options.get(name)
        for name, check in _BY_VARIABLE.items()
        if not (check is check_error and is_profile(options.get(name)))
    }
    mappings |= {f"constants.{name}": value for name, value in options.get("constants", {}).items()}
    for setting, value in mappings.items():
        yield from ((setting, name) for name in (value if isinstance(value, Mapping) else ()))
    yield from (("variables", name) for name in options.get("variables", ()))
    yield from (("passive", name) for name in listed(options.get("passive")) if isinstance(name, str))
