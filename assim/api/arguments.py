"""Parse a user's arguments, once, into a typed `Setup`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from assim.api.simulate import draw_series
from assim.ensemble.archived import Replay
from assim.errors import InputError
from assim.methods.base import Method
from assim.methods.particle.settings import ParticleMethod
from assim.methods.particle.smoothers.settings import ForwardFiltered
from assim.methods.series import SeriesSetup
from assim.models.contracts.archive import Archive
from assim.models.contracts.failures import STOP, OnFailure
from assim.models.contracts.simulation import Simulation, check_simulation
from assim.models.contracts.state_space import StateSpaceModel, check_state_space, offers, state_dimension
from assim.models.library.ornstein_uhlenbeck import HiddenOrnsteinUhlenbeck
from assim.observations.readers.large_table import LargeTable, ObservationFiles, open_observations
from assim.observations.readers.sources import Source
from assim.observations.series import Series, as_series
from assim.observations.table import require_column
from assim.runtime.setup import FieldSetup, Setup
from assim.runtime.twin import Twin
from assim.state.clock import Clock, TimeLike, TimesLike, as_times, time_before
from assim.store.input.catalogue import Catalogue, like
from assim.streams import check_seed

Model: TypeAlias = Simulation | StateSpaceModel | Archive
Tabular: TypeAlias = Source | ObservationFiles | Sequence[ObservationFiles] | LargeTable
Observations: TypeAlias = Tabular | pd.Series | Series | np.ndarray | Sequence[float] | Twin | None


def check_method(method: Method, seed: int) -> None:
    if not isinstance(method, Method):
        raise InputError(f"method must be made like assim.LETKF(members=20), not {method!r}")
    check_seed(seed)


def parse_setup(
    model: Model,
    observations: Observations,
    method: Method,
    start: TimeLike | None,
    times: TimesLike | None,
    seed: int,
    keep_members: str | TimesLike | None = None,
    on_failure: OnFailure = STOP,
) -> Setup:
    """Reads and checks all that it can before a simulation is first called."""
    method.check_model(model)
    if not isinstance(model, Simulation | Archive):
        if keep_members is not None and isinstance(method, ParticleMethod | ForwardFiltered):
            raise InputError("keep_members is for a Simulation; assim.OnlineFilter gives the particles")
        return _series_setup(model, observations, start, times, seed)
    if isinstance(model, Archive) and on_failure != STOP:
        raise InputError("on_failure is for a model that runs; leave it out with an Archive")
    source = Catalogue(model) if isinstance(model, Archive) else model
    truth = _truth_of(observations, source) if isinstance(observations, Twin) else None
    table = observations if isinstance(observations, Twin) else _table_of(observations)
    if isinstance(source, Catalogue):
        stored = truth.catalogue if isinstance(truth, Replay) else None
        start, times = _archive_times(stored if source.archive.static else source, table, start, times)
    if times is not None:
        clock = Clock(start, times)
    elif isinstance(table, Twin) or observations is None:
        raise InputError("without observation times to follow, a run needs times: when to analyse")
    else:
        clock = Clock.at_observations(start, _times_of(table))
    return FieldSetup(source, table, truth, clock, _kept_cycles(keep_members, clock), seed, on_failure)


def _table_of(observations: Any) -> pd.DataFrame | LargeTable:
    nothing = pd.DataFrame(np.empty((0, 4)), columns=["time", "variable", "value", "error_std"])
    table = open_observations(nothing if observations is None else observations)
    require_column(table.examples if isinstance(table, LargeTable) else table, "time")
    return table


def _times_of(table: pd.DataFrame | LargeTable) -> np.ndarray:
    return as_times(
        table.distinct_times() if isinstance(table, LargeTable) else table["time"].to_numpy(), "time"
    )


def _truth_of(twin: Twin, model: Simulation | Catalogue) -> Simulation | None:
    if isinstance(model, Catalogue):
        if twin.truth is None:
            raise InputError("a twin on an Archive needs truth: an Archive of one member, or a model")
        if isinstance(twin.truth, Archive):
            return Replay(twin.truth)
    return None if twin.truth is None else check_simulation(twin.truth, "a twin's truth")


def _archive_times(
    stored: Catalogue | None,
    table: pd.DataFrame | LargeTable | Twin,
    start: TimeLike | None,
    times: TimesLike | None,
) -> tuple[TimeLike | None, TimesLike | None]:
    """The times default to those `stored`, or else to the observations', and none is lost to the start."""
    if stored is not None:
        start = None if start is None else like(start, stored.times, "start")[0]
        if times is None:
            times = stored.times if start is None else stored.times[stored.times > start]
        positions = [stored.position_of(time) for time in np.atleast_1d(np.asarray(times))]
        return time_before(
            stored.times, positions[0]
        ) if positions and start is None else start, stored.times[positions]
    if times is None and not isinstance(table, Twin):
        known = _times_of(table)
        known = np.unique(known[~pd.isna(known)])
    else:
        known = as_times([] if times is None else times, "times")
    return time_before(known) if start is None and len(known) else start, times


def _kept_cycles(keep_members: str | TimesLike | None, clock: Clock) -> frozenset[int]:
    if keep_members is None:
        return frozenset()
    if isinstance(keep_members, str) and keep_members in ("all", "last"):
        return frozenset(range(len(clock)) if keep_members == "all" else [len(clock) - 1])
    times = as_times(keep_members, "keep_members, unless 'all' or 'last',")
    if len(strays := times[~clock.is_analysis_time(times)]):
        raise InputError(f"keep_members asks for time {strays[0]}, which is not an analysis time")
    return frozenset(clock.cycles_of(times).tolist())


def _series_setup(
    model: StateSpaceModel,
    observations: Observations,
    start: TimeLike | None,
    times: TimesLike | None,
    seed: int,
) -> SeriesSetup:
    if observations is None and times is not None:  # a forecast without data
        width = draw_series(model, 1, 0)[1].shape[1] if offers(model, "observe") else 1
        return SeriesSetup(
            model, replace(as_series(np.full((1, width), np.nan), start, times), rows=0), None, seed
        )
    if isinstance(observations, ObservationFiles):
        raise InputError(
            "ObservationFiles is for a Simulation or an Archive; assim.read_series reads a series"
        )
    if not isinstance(twin := observations, Twin):
        uneven = isinstance(model, HiddenOrnsteinUhlenbeck)
        return SeriesSetup(model, as_series(observations, start, times, uneven), None, seed)
    for field in fields(twin):
        value = getattr(twin, field.name)
        if field.name != "truth" and (value is not None if field.default is None else value != field.default):
            raise InputError(
                f"a StateSpaceModel makes its own observations; leave the twin's {field.name} out"
            )
    if times is None:
        raise InputError("a twin experiment needs times, such as times=range(1, 101)")
    source = check_state_space(model if twin.truth is None else twin.truth, "the twin of a StateSpaceModel")
    states, values = draw_series(source, len(as_times(times, "times")), seed)
    series = as_series(values[:, 0] if values.shape[1] == 1 else values, start, times)
    return SeriesSetup(model, series, _as_seen_by(model, source, states), seed)


def _as_seen_by(model: StateSpaceModel, source: StateSpaceModel, states: np.ndarray) -> np.ndarray:
    """The true states in the order of the model's variables; NaN for one that the truth lacks."""
    if model.variables is not None and source.variables is not None:
        known = dict(zip(source.variables, states.T, strict=False))
        if not known.keys() & set(model.variables):
            raise InputError(f"the twin's truth has none of the model's variables {list(model.variables)}")
        return np.stack([known.get(name, np.full(len(states), np.nan)) for name in model.variables], axis=1)
    if states.shape[1] != (dimension := state_dimension(model)):
        raise InputError(
            f"the twin's truth has {states.shape[1]} state components, but the model has {dimension}"
        )
    return states
