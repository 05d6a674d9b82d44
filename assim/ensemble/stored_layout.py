"""The layout of a stored ensemble: which of its records and variables are analysed, and what they mean."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, check_choice, warn
from assim.state.clock import as_times
from assim.state.conventions.describing import Roles, describe
from assim.state.conventions.description import Description
from assim.state.conventions.plugin import Choice, find_conventions
from assim.state.coordinates import is_angle, moving_levels
from assim.state.layout import Layout, assimilated_names
from assim.state.records import REAL, as_coordinate, nanoseconds, record_dims, record_times
from assim.state.references import FIXED
from assim.store.input.catalogue import describe_time


class Reading(NamedTuple):
    """What a user says of a stored ensemble."""

    member_dim: str = "member"
    variables: Sequence[str] | None = None
    grid: xr.Dataset | None = None
    conventions: Choice = None
    coordinates: Roles | None = None


def first_member(prior: xr.Dataset, member_dim: str) -> xr.Dataset:
    return prior.isel({member_dim: 0}, drop=True, missing_dims="ignore")


def times_of(prior: xr.Dataset, reading: Reading) -> xr.Variable | None:
    first = first_member(prior, reading.member_dim)
    family = find_conventions(reading.conventions, [first])[1]
    return record_times(first, family.times(first))


def choose_record(prior: xr.Dataset, reading: Reading, time: Any, table: pd.DataFrame) -> dict[str, int]:
    """The one record to analyse, if not all: that of the `time`, or the latest for a table without times."""
    first = first_member(prior, reading.member_dim)
    dims = [dim for dim in record_dims(first) if first.sizes[dim] > 1 or time is not None]
    if time is not None and not dims:
        raise InputError(f"time is {time}, but the prior has no dimension of times")
    if not dims:
        return {}
    times = times_of(first, reading)
    times = (
        times
        if times is not None and times.ndim == 1
        else xr.Variable(dims[0], np.arange(first.sizes[dims[0]]))
    )
    dim, values = str(times.dims[0]), times.values
    if time is not None:
        return {dim: _position(values, time)}
    columns = {str(name).lower() for name in table}
    along = {
        "time",
        "flat_index",
        dim.lower(),
        *(str(name).lower() for name in first.coords if first[name].dims == (dim,)),
    }
    if columns & along or all(
        name in first and dim not in first[name].dims for name in table["variable"].unique()
    ):
        return {}
    latest = len(values) - 1 - int(values[::-1].argmax())
    warn(
        f"the observations have no times, so of the prior's {len(values)} records only the latest "
        "is analysed, "
        f"that of {describe_time(values[latest])}; --time chooses one"
    )
    return {dim: latest}


def _position(times: np.ndarray, time: Any) -> int:
    if times.dtype.kind in "MO":
        calendar = times[0].calendar if times.dtype.kind == "O" else REAL
        if (wanted := as_times([time], "time", calendar)).dtype.kind != "O":
            raise InputError(
                f"time is {time}, but the prior's records have dates, such as {describe_time(times[0])}"
            )
        gaps = np.abs(nanoseconds(times, calendar) - nanoseconds(wanted, calendar)) / 1e9
    elif (wanted := as_times([time], "time")).dtype.kind in "iuf":
        gaps = np.abs(times - wanted) / (1e-6 * np.maximum(np.abs(wanted), 1))
    else:
        raise InputError(
            f"time is {time}, but the prior's records have numbers, from {times[0]} to {times[-1]}"
        )
    if not gaps.min() <= 1:
        raise InputError(
            f"the prior has no record of {time}; the nearest is {describe_time(times[np.nanargmin(gaps)])}"
        )
    return int(gaps.argmin())


def describe_stored(
    prior: xr.Dataset, reading: Reading, over_time: bool = False
) -> tuple[xr.Dataset, Description]:
    """The first member, and what it means. Priors `over_time` may differ in all but their grid."""
    first, member_dim = first_member(prior, reading.member_dim), reading.member_dim
    if (
        any(first.sizes[dim] > 1 for dim in record_dims(first))
        and (times := times_of(first, reading)) is not None
        and times.ndim
    ):
        first = first.assign_coords({times.dims[0]: as_coordinate(times)})
    varying = [
        name for name, found in prior.variables.items() if member_dim in found.dims and name != member_dim
    ]
    if over_time or not any(name in prior.data_vars for name in varying):
        varying = [
            *(name for name, found in prior.data_vars.items() if FIXED not in found.encoding),
            *moving_levels(first),
        ]
    return first, describe(
        first,
        reading.grid,
        reading.conventions,
        reading.coordinates,
        [str(name) for name in varying if name in first.variables],
    )


def _holds_integers(variable: xr.Variable) -> bool:
    """xarray opens integers that have a fill value, such as flags, as floats."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    packed = {"scale_factor", "add_offset"} & {*variable.attrs, *variable.encoding}
    return variable.dtype.kind in "iuf" and stored.kind in "iu" and not packed


def _is_position(prior: xr.Dataset, name: str, member_dim: str) -> bool:
    """Longitudes that differ between members belong to floats, and are analysed."""
    found = prior.variables[name]
    return is_angle(name, found) and (
        member_dim not in found.dims or found[{member_dim: 0}].equals(found[{member_dim: -1}])
    )


def analysed_names(
    prior: xr.Dataset, reading: Reading, model: Description, observed: Collection[str]
) -> list[str]:
    varying = [
        name for name, found in prior.data_vars.items() if reading.member_dim in found.dims
    ] or prior.data_vars
    names = [name for name in assimilated_names(model.state) if name in varying]
    if reading.variables is not None:
        variables = [reading.variables] if isinstance(reading.variables, str) else reading.variables
        for name in variables:
            check_choice("variable to analyse", name, names)
        return [name for name in names if name in variables]
    whole = [str(name) for name in varying if _holds_integers(prior.variables[name])]
    placing = {own for pair in model.placed.values() for own in pair}
    names = [
        name
        for name in names
        if name not in (*whole, *model.fixed, *placing) and not _is_position(prior, name, reading.member_dim)
    ]
    if any(name in model.prognostic for name in names):
        named = {
            *observed,
            *(
                term
                for name in observed
                if name in model.provided
                for term in model.provided[name].formula.terms
            ),
        }
        return [name for name in names if name in model.prognostic or name in named]
    for name in (
        name
        for name in whole
        if name not in (*model.used, *model.fixed) and not model.family and model.sizes(name)
    ):
        warn(f"variable {name!r} holds integers and is left alone; to analyse it, store it as floats")
    return names


def layout_of(
    prior: xr.Dataset, reading: Reading, observed: Collection[str] = (), over_time: bool = False
) -> Layout:
    first, model = describe_stored(prior, reading, over_time)
    return Layout(
        first, analysed_names(prior, reading, model, observed), from_file=True, model=model, observed=observed
    )
