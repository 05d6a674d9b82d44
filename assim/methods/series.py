"""What every method on a state-space model shares: its data, and the form of its output."""

from collections.abc import Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError, check_between, check_count
from assim.methods.base import Setup, Steps, digest_rows
from assim.models.state_space import (
    StateSpaceModel,
    check_state_space,
    checked,
    offers,
    require,
    state_dimension,
)
from assim.observations.located import STATUS_NAMES, Status
from assim.observations.series import Series, as_series
from assim.observations.twin import Twin
from assim.state.clock import as_times
from assim.store.schema import ROOT, Placed, Rows, check_names, column
from assim.streams import Purpose, Streams, check_seed

_ROLES = {ROOT: "filtered", "forecast": "predicted", "smoothed": "smoothed", "truth": "true"}


def as_quantiles(quantiles: Any) -> tuple[float, ...]:
    if isinstance(quantiles, str) or np.ndim(quantiles) != 1:
        raise InputError(f"quantiles must be a list such as [0.025, 0.5, 0.975], not {quantiles!r}")
    for quantile in quantiles:
        check_between("each quantile", quantile, 0, 1)
    return tuple(sorted(set(map(float, quantiles))))


def _draw_series(model: StateSpaceModel, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """States (steps, d) and observations (steps, k). A longer series begins with the shorter one."""
    require(model, "observe(x, t, rng)", "a simulated series")
    streams, shape, states, values = Streams(seed), (1, state_dimension(model)), [], list[np.ndarray]()
    x = checked(model, "initial", model.initial(1, streams.at(Purpose.SIMULATION)), shape, 0)
    for t in range(1, steps + 1):
        rng = streams.at(Purpose.SIMULATION, t)
        x = checked(model, "transition", model.transition(x.copy(), t, rng), shape, t)
        y = model.observe(x.copy(), t, rng)
        y = checked(model, "observe", y, values[0].shape if values else (1, max(np.size(y), 1)), t)
        if not np.isfinite(x).all() or np.isinf(y).any():
            raise InputError(f"the simulated series of {type(model).__name__} is not finite at step {t}")
        states.append(x.copy())
        values.append(y.copy())
    return np.concatenate(states), np.concatenate(values)


def simulate(model: StateSpaceModel, steps: int, *, seed: int = 1) -> xr.Dataset:
    """Draw the model's variables and their `observations`, over `time` 1..steps. It needs `observe`.

    This is the series that a `Twin` makes with the same seed.
    """
    check_state_space(model, "simulate")
    check_count("steps", steps)
    check_seed(seed)
    states, values = _draw_series(model, steps, seed)
    arrays = {
        name: (("time", *dims), states[:, own]) for name, dims, own in _arrays_of(model, states.shape[1])
    }
    arrays["observations"] = (
        (("time",), values[:, 0]) if values.shape[1] == 1 else (("time", "observed"), values)
    )
    return xr.Dataset(arrays, {"time": np.arange(1, steps + 1)})


def series_of(setup: Setup) -> tuple[Series, np.ndarray | None]:
    """The observations, and the true states if a `Twin` makes them."""
    twin = setup.observations
    if not isinstance(twin, Twin):
        if twin is None and setup.times is not None:  # a forecast without data
            width = _draw_series(setup.model, 1, 0)[1].shape[1] if offers(setup.model, "observe") else 1
            return replace(as_series(np.full((1, width), np.nan), setup.start, setup.times), rows=0), None
        return as_series(twin, setup.start, setup.times), None
    for field in fields(twin):
        value = getattr(twin, field.name)
        if field.name != "truth" and (value is not None if field.default is None else value != field.default):
            raise InputError(
                f"a StateSpaceModel makes its own observations; leave the twin's {field.name} out"
            )
    if setup.times is None:
        raise InputError("a twin experiment needs times, such as times=range(1, 101)")
    source = setup.model if twin.truth is None else twin.truth
    check_state_space(source, "the twin of a StateSpaceModel")
    states, values = _draw_series(source, len(as_times(setup.times, "times")), setup.seed)
    series = as_series(values[:, 0] if values.shape[1] == 1 else values, setup.start, setup.times)
    return series, _as_seen_by(setup.model, source, states)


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


def _arrays_of(model: StateSpaceModel, dimension: int) -> list[tuple[str, tuple[str, ...], int | slice]]:
    if model.variables is None:
        return [("state", ("component",), slice(None))]
    if isinstance(model.variables, str) or not len(names := list(model.variables)):
        raise InputError(f"variables must be a list of names, not {model.variables!r}")
    if len(names) > dimension or len(set(names)) < len(names):
        raise InputError(
            f"variables must name at most the state's {dimension} components, each once: {names}"
        )
    check_names(names, names)
    return [(name, (), k) for k, name in enumerate(names)]


def name_step(series: Series, t: int) -> str:
    time = series.clock.edges[t]
    return f"step {t}" if isinstance(time, Real) and time == t else f"step {t} (time {time})"


class SeriesSteps(Steps):
    """Subclasses set `dimension` and call the helpers below from `groups` and `step`."""

    dimension: int  # of the state

    def __init__(self, setup: Setup, method: str, quantiles: Sequence[float] = ()) -> None:
        check_state_space(setup.model, method)
        self.model, self.quantiles = setup.model, tuple(quantiles)
        self.series, self._truth = series_of(setup)
        self.clock = self.series.clock
        self._times, self._time_attrs = self.clock.encode(self.clock.edges[1:])

    def observation_digests(self, done: int) -> np.ndarray:
        return digest_rows(self.series.values[:done])

    @property
    def reported(self) -> int:
        """How many of the state's leading components the output holds."""
        return self.dimension if self.model.variables is None else len(self.model.variables)

    def arrays(self) -> list[tuple[str, tuple[str, ...], int | slice]]:
        """Each array of the output: its name, its dimensions after time, and its part of the state."""
        return _arrays_of(self.model, self.dimension)

    def place(self, t: int) -> str:
        return name_step(self.series, t)

    def state_group(self, group: str) -> xr.Dataset:
        """Mean, spread and quantiles, for ROOT, "forecast" or "smoothed"; the values alone for "truth"."""
        sizes = {"time": 0, "component": self.dimension, "quantile": len(self.quantiles)}
        endings = {"": ("mean", ())}
        if group != "truth":
            endings["_spread"] = "standard deviation", ()
            endings |= {"_quantile": ("quantiles", ("quantile",))} if self.quantiles else {}  # type: ignore[dict-item]
        arrays = {}
        for name, own, _ in self.arrays():
            for ending, (what, more) in endings.items():
                dims = ("time", *own, *more)
                long_name = f"true {name}" if group == "truth" else f"{_ROLES[group]} {what} of {name}"
                arrays[name + ending] = dims, np.empty([sizes[dim] for dim in dims]), {"long_name": long_name}
        levels = "quantile", np.array(self.quantiles), {"long_name": "probability", "units": "1"}
        return xr.Dataset(arrays, {"quantile": levels} if "_quantile" in endings else {})

    def state_rows(
        self,
        group: str,
        mean: np.ndarray,
        spread: np.ndarray | None = None,
        quantiles: np.ndarray | None = None,
        first: int | None = None,
    ) -> Rows:
        """mean and spread are (steps, reported or more), and quantiles (steps, reported or more, levels).

        The rows follow those before, unless `first` places them, as a smoother must.
        """
        rows: Rows = {}
        for name, _, component in self.arrays():
            for ending, values in (
                ("", mean),
                ("_spread", spread),
                ("_quantile", quantiles if self.quantiles else None),
            ):
                if values is not None:
                    own = np.array(values[:, component])
                    rows[group, name + ending] = own if first is None else Placed(first, own)
        return rows

    def data_groups(self, **diagnostics: xr.Variable) -> dict[str, xr.Dataset]:
        """The groups "observations" and "diagnostics", the latter with the method's own columns."""
        observations = {
            "observation_time": column(
                "observation", self._times.dtype, long_name="time", **self._time_attrs
            ),
            "variable": column(
                "observation", np.array(self.series.names).dtype, long_name="observed variable"
            ),
            "value": column("observation", long_name="observed value"),
            "forecast": column("observation", long_name="predicted mean of the observation"),
            "forecast_spread": column("observation", long_name="predicted standard deviation of its signal"),
            "analysis": column("observation", long_name="filtered mean of its signal"),
            "status": column("observation", STATUS_NAMES.dtype, long_name="what became of the observation"),
        }
        shared = {
            "log_likelihood": column("time", long_name="log-likelihood of this step's observations"),
            "observations_used": column("time", np.int64, long_name="observations used"),
            "observations_missing": column("time", np.int64, long_name="observations missing"),
        }
        groups = {"observations": xr.Dataset(observations)}
        if self._truth is not None:
            groups["truth"] = self.state_group("truth")
            for prefix, role in (("", "filtered"), ("forecast_", "predicted")):
                for ending in ("", *(f"_{name}" for name, _, _ in self.arrays())):
                    shared[f"{prefix}rmse{ending}"] = column("time", long_name=f"error of the {role} mean")
                    shared[f"{prefix}spread{ending}"] = column("time", long_name=f"{role} spread")
        return groups | {"diagnostics": xr.Dataset(shared | diagnostics)}

    def data_rows(self, first: int, log_likelihood: np.ndarray, **equivalents: np.ndarray) -> Rows:
        """Rows of `data_groups` from step `first`. Equivalents are (steps, k), and NaN if not given."""
        steps = slice(first, first + len(log_likelihood))
        values = self.series.values[steps]
        missing = np.isnan(values)
        columns = {
            "observation_time": np.repeat(self._times[steps], values.shape[1]),
            "variable": np.tile(self.series.names, len(values)),
            "value": values,
            "status": STATUS_NAMES[np.where(missing, Status.MISSING, Status.USED)],
        }
        for name in ("forecast", "forecast_spread", "analysis"):
            columns[name] = equivalents.get(name, np.full(values.shape, np.nan))
        rows: Rows = {("observations", name): np.array(found).reshape(-1) for name, found in columns.items()}
        rows["diagnostics", "log_likelihood"] = np.array(log_likelihood)
        rows["diagnostics", "observations_used"] = (~missing).sum(axis=1)
        rows["diagnostics", "observations_missing"] = missing.sum(axis=1)
        return rows if self._truth is None else rows | self.state_rows("truth", self._truth[steps])

    def scored(self, rows: Rows) -> Rows:
        """A step's rows, with the scores of a twin experiment: root mean squares over the components."""
        for prefix, group in (("", ROOT), ("forecast_", "forecast")) if self._truth is not None else ():
            names = [name for name, _, _ in self.arrays()]
            errors = {name: rows[group, name] - rows["truth", name] for name in names}
            spreads = {name: rows[group, f"{name}_spread"] for name in names}
            for score, parts in ((f"{prefix}rmse", errors), (f"{prefix}spread", spreads)):
                known = [own for name, own in parts.items() if not np.isnan(errors[name]).all()]
                for ending, own in [("", known), *((f"_{name}", [parts[name]]) for name in names)]:
                    rows["diagnostics", score + ending] = np.sqrt(
                        np.square(np.column_stack(own)).mean(axis=1)
                    )
        return rows
