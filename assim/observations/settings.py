"""The keywords of `read_observations`, which are also the keys of the experiment file's [observations]."""

import re
import zoneinfo
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from assim.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    is_finite_number,
    suggest,
)
from assim.state.calendars import check_calendar
from assim.state.units import parse_length

FORMATS = ("csv", "parquet", "netcdf", "zarr", "ioda", "dart")
INTERPOLATIONS = ("linear", "nearest")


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


def _check_length(name: str, value: Any) -> None:
    parse_length(value, name)


def _check_constant(name: str, value: Any) -> None:
    if np.ndim(value) or isinstance(value, Mapping):
        raise InputError(f"{name} must be a single value, not {value!r}")


# These take one value, or a value for each variable.
_BY_VARIABLE: dict[str, Callable[[str, Any], None]] = {
    "error_std": check_positive,
    "error_floor": check_positive,
    "operator": _check_operator,
    "area_radius": _check_length,
    "valid_range": _check_range,
    "good_flags": _check_scalars,
    "background_check": check_positive,
    "thin": _check_length,
    "superob": _check_length,
}


def _items(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        yield from ((f"{name}.{key}", item) for key, item in value.items())
    elif value is not None:
        yield name, value


@dataclass(frozen=True)
class Settings:
    format: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    variables: Any = None
    rename: Mapping[str, str] = field(default_factory=dict)
    units: Any = None
    error_std: Any = None
    error_floor: Any = None
    fill_values: Any = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    calendar: str | None = None
    operator: Any = None
    area_radius: Any = None
    valid_range: Any = None
    good_flags: Any = None
    background_check: Any = None
    thin: Any = None
    superob: Any = None
    passive: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        for key in given:
            if key not in KEYS:
                raise InputError(f"unknown setting {key!r} for observations; {suggest(key, KEYS)}")
        return cls(**{key: value for key, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name, example in (
            ("columns", "value = 'TEMP'"),
            ("constants", "depth = 0"),
            ("rename", "TEMP = 'sst'"),
        ):
            value = getattr(self, name)
            if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
                choose = "; `variables` chooses what to read" * (name == "columns")
                raise InputError(f"{name} must be a mapping such as {{{example}}}, not {value!r}{choose}")
        checks = _BY_VARIABLE | {"units": _check_text, "rename": _check_text, "columns": _check_names}
        for name, check in checks.items():
            for key, value in _items(name, getattr(self, name)):
                check(key, value)
        for name, constant in self.constants.items():
            for key, value in _items(f"constants.{name}", constant):
                _check_constant(key, value)
        for name, value in self.columns.items():
            if not isinstance(value, str) and name != "time":
                raise InputError(f"columns.{name} must be one column's name; only time may join several")
        plain: dict[str, Callable[[str, Any], Any]] = {
            "format": lambda name, value: check_choice(name, value, FORMATS),
            "variables": _check_names,
            "fill_values": _check_scalars,
            "decimal": lambda name, value: check_choice(name, value, ".,"),
            "header_line": lambda name, value: check_count(name, value, 0),
            "day_first": check_flag,
            "calendar": lambda name, value: check_calendar(value),
            "passive": check_flag if isinstance(self.passive, bool) else _check_names,
            **dict.fromkeys(["encoding", "delimiter", "time_format", "timezone"], _check_text),
        }
        for name, check in plain.items():
            if getattr(self, name) is not None:
                check(name, getattr(self, name))
        if self.delimiter is not None and (
            self.delimiter in '"\r\n\0' or not self.delimiter.isascii() or len(self.delimiter) > 1
        ):
            raise InputError(f"delimiter must be one character such as ';', not {self.delimiter!r}")
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                if zone_minutes(self.timezone) is None:
                    raise InputError(
                        f"unknown timezone {self.timezone!r}; write 'Asia/Tokyo' or '+09:00', for one"
                    ) from None

    @property
    def empty(self) -> bool:
        return all(
            value is None or (isinstance(value, Mapping) and not value) for value in vars(self).values()
        )

    @property
    def mapped(self) -> list[str]:
        """The file's columns that `columns` names."""
        return [name for names in self.columns.values() for name in listed(names)]

    def named_variables(self) -> Iterator[tuple[str, str]]:
        """(setting, name) for each variable that a setting names."""
        mappings = {name: getattr(self, name) for name in (*_BY_VARIABLE, "rename")}
        mappings |= {f"constants.{name}": value for name, value in self.constants.items()}
        for setting, value in mappings.items():
            yield from ((setting, name) for name in (value if isinstance(value, Mapping) else ()))
        yield from (("variables", name) for name in listed(self.variables))
        yield from (("passive", name) for name in listed(self.passive) if isinstance(name, str))


KEYS = tuple(found.name for found in fields(Settings))
