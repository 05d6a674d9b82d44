"""What a run on a simulation records: the output's groups, and each cycle's rows."""

from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from assim.diagnostics.divergence import DivergenceWatch
from assim.diagnostics.scores import Scores
from assim.errors import InputError
from assim.kernels.scores import add_signal, rank_and_score
from assim.methods import plausibility
from assim.methods.comparison import Comparison, Outcome
from assim.methods.noise import Noise, add_noise
from assim.methods.observed import Observed
from assim.observations.located import STATUS_NAMES, Located
from assim.state.layout import Layout
from assim.store.schema import ROOT, Rows, column, field_group, spread_attrs
from assim.streams import Purpose

_OBSERVATION_NAMES = {
    "row": "row of the input table, counted from 0",
    "variable": "observed variable",
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "forecast": "equivalent in the forecast mean",
    "forecast_spread": "spread of the forecast equivalents",
    "analysis": "equivalent in the analysis mean",
    "rank": "how many forecast equivalents, with observation noise added, lie below the value; else -1",
    "crps": "fair continuous ranked probability score of those equivalents",
    "status": "what became of the observation",
}


@lru_cache
def _as_array(names: tuple[str, ...]) -> np.ndarray:
    return np.array(names, str)


def observation_columns(observations: Located, outcome: Outcome | None) -> dict[str, np.ndarray]:
    """Without an outcome, the columns have no rows."""
    if outcome is None:
        observations = observations[0:0]
        forecast = spread = analysed = np.empty(0)
    else:
        observations = outcome.observations
        forecast, spread, analysed = outcome.innovations.mean, outcome.innovations.spread, outcome.analysed
    return observations.labels | {
        "variable": _as_array(observations.operator.names).take(observations.operator.variable),
        "value": observations.value,
        "error_std": observations.error_std,
        "forecast": forecast,
        "forecast_spread": spread,
        "analysis": analysed,
        "status": STATUS_NAMES.take(observations.status),
    }


def observation_group(columns: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ("observation", values, {"long_name": _OBSERVATION_NAMES.get(name, name.replace("_", " "))})
            for name, values in columns.items()
        }
    )


def _no_ranks(count: int) -> dict[str, np.ndarray]:
    return {"rank": np.empty(count, np.int32), "crps": np.empty(count)}


class Recorder:
    def __init__(
        self, layout: Layout, observed: Observed, kept_members: int, analyser: Any = None, noise: Noise = None
    ) -> None:
        """`analyser.columns()` gives the method's own arrays, and `noise` is its law of the errors."""
        self._layout, self._observed, self._kept_members, self._noise = layout, observed, kept_members, noise
        self._own_columns = analyser.columns() if analyser else {}
        self._scores = Scores(layout, with_truth=observed.truth is not None)
        self._times, self._time_attrs = observed.clock.encode(observed.clock.edges[1:])
        self._watch = DivergenceWatch()
        self._minds_outliers = noise is None  # another law may expect them

    def groups(self) -> dict[str, xr.Dataset]:
        layout, windows = self._layout, self._observed.windows
        groups = {
            ROOT: field_group(layout, "analysis", spread_attrs),
            "forecast": field_group(layout, "forecast", spread_attrs),
            "observations": observation_group(observation_columns(windows.sample, None) | _no_ranks(0)),
            "diagnostics": self._scores.group(),
        }
        groups["observations"]["observation_time"].attrs |= windows.time_attrs
        if self._observed.truth is not None:
            groups["truth"] = field_group(layout, "truth")
        if self._kept_members:
            groups["members"] = field_group(layout, "analysis", members=self._kept_members).assign_coords(
                member_time=column("member_time", self._times.dtype, long_name="time", **self._time_attrs)
            )
        for (group, name), variable in self._own_columns.items():
            if name in groups[group].variables:
                raise InputError(f"the output cannot hold a variable named {name!r}; rename it in the model")
            groups[group][name] = variable
        return groups

    def rows(self, observations: Located, outcome: Outcome, log_likelihood: float, cycle: int = 0) -> Rows:
        columns, truth = observation_columns(observations, outcome), self._observed.truth
        columns |= self._ranks(outcome.innovations, cycle)
        rows = {("observations", name): values for name, values in columns.items()}
        for name in self._layout.variables:
            summary = outcome.summary[name]
            rows["forecast", name], rows["forecast", f"{name}_spread"] = summary[0:1], summary[1:2]
            rows[ROOT, name], rows[ROOT, f"{name}_spread"] = summary[2:3], summary[3:4]
            if truth is not None:
                rows["truth", name] = truth[name].copy()
        rows |= self._scores(outcome.summary, truth, outcome.observations, columns, log_likelihood)
        if self._watch.has_diverged(ratio := rows["diagnostics", "innovation_ratio"][0]):
            self._watch.warn(ratio, self._observed.clock.describe(cycle))
        if cycle == 0:
            plausibility.warn_of_equal_members(outcome)
        if self._minds_outliers and plausibility.may_be_absurd(ratio, len(observations)):
            when = f" in {self._observed.clock.describe(cycle)}"
            self._minds_outliers = not plausibility.warn_of_absurd_departure(outcome, when)
        return rows | outcome.extra

    def _ranks(self, comparison: Comparison, cycle: int) -> dict[str, np.ndarray]:
        observations, signal = comparison.observations, comparison.equivalents
        rng = self._observed.streams.at(Purpose.RANKING, cycle)
        if comparison.weights is not None:
            signal = signal[rng.choice(len(signal), len(signal), p=comparison.weights)]
        if self._noise is None:
            add_signal(draws := rng.standard_normal(signal.shape[::-1]), observations.error_std, signal)
        else:
            draws = add_noise(self._noise, observations, signal.T, rng)
        draws.sort(axis=1)
        columns = _no_ranks(len(observations))
        rank_and_score(draws, observations.value, columns["rank"], columns["crps"])
        return columns

    def member_time(self, cycle: int) -> Rows:
        return {("members", "member_time"): self._times[cycle : cycle + 1]}
