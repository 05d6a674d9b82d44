"""The records of a file: which dimension they lie along, and their times."""

import re

import cftime
import numpy as np
import xarray as xr

from assim.state import calendars
from assim.state.clock import as_times

CALENDAR = (
    "assim_calendar"  # the attribute of a coordinate that counts nanoseconds since 1970 in that calendar
)
REAL = "proleptic_gregorian"  # the calendar of datetime64
_NAME = re.compile(r"(?i)(\w+_)?time(_counter|_?\d*)?")


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.ndim == 1 and variable.size:
        return isinstance(variable.values[0], cftime.datetime)
    return variable.dtype.kind == "M"


def _is_time(variable: xr.Variable) -> bool:
    marks = [str(variable.attrs.get(key)).lower() for key in ("axis", "cartesian_axis", "standard_name")]
    return _holds_dates(variable) or not {"t", "time"}.isdisjoint(marks)


def record_dims(state: xr.Dataset) -> list[str]:
    """The dimensions of time."""
    return [
        str(dim)
        for dim in state.dims
        if _NAME.fullmatch(str(dim)) or (dim in state.variables and _is_time(state.variables[dim]))
    ]


def record_times(state: xr.Dataset, stated: xr.Variable | None) -> xr.Variable | None:
    """The dates that a model's conventions have `stated`, or else CF's, or else the numbers of its axis."""
    if stated is not None:
        return xr.Variable(
            stated.dims, as_times(stated.values.reshape(-1), "the times of the records").reshape(stated.shape)
        )
    for dim in record_dims(state):
        along = [own for name, own in state.variables.items() if own.dims == (dim,)]
        own = [state.variables[dim]] if dim in state.variables and state.variables[dim].ndim == 1 else []
        if found := [one for one in own + along if _holds_dates(one)] or own:
            return found[0].to_base_variable()
    return None


def nanoseconds(dates: np.ndarray, calendar: str) -> np.ndarray:
    """Since 1970 in that calendar, in which the dates keep their labels. NaN for one that it lacks."""
    found, known = (
        np.full(len(dates), np.nan),
        ~np.isnat(dates) if dates.dtype.kind == "M" else dates == dates,
    )
    offsets, exists = calendars.offsets_from(cftime.datetime(1970, 1, 1, calendar=calendar), dates[known])
    found[known] = np.where(exists, offsets * 1e3, np.nan)
    return found


def as_coordinate(times: xr.Variable) -> xr.Variable:
    """With dates of any calendar as numbers to interpolate in."""
    if times.dtype.kind != "O":
        return times
    calendar = times.values[0].calendar
    return xr.Variable(
        times.dims, nanoseconds(times.values, calendar), {"standard_name": "time", CALENDAR: calendar}
    )
