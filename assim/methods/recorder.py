"""What a run on a simulation records: the output's groups, and each cycle's rows."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from assim.diagnostics.scores import Scores
from assim.methods.observed import Observed
from assim.observations.located import STATUS_NAMES, Located
from assim.state.layout import Layout
from assim.store.schema import ROOT, Rows, column, field_group, spread_attrs

if TYPE_CHECKING:
    from assim.methods.ensemble.analysis import Outcome

_OBSERVATION_NAMES = {
    "row": "row of the input table, counted from 0",
    "variable": "observed variable",
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "forecast": "equivalent in the forecast mean",
    "forecast_spread": "spread of the forecast equivalents",
    "analysis": "equivalent in the analysis mean",
    "status": "what became of the observation",
}


def observation_columns(observations: Located, outcome: "Outcome | None") -> dict[str, np.ndarray]:
    """Without an outcome, the columns have no rows."""
    if outcome is None:
        observations = observations[0:0]
        forecast = spread = analysed = np.empty(0)
    else:
        forecast, spread, analysed = outcome.innovations.mean, outcome.innovations.spread, outcome.analysed
    return observations.labels | {
        "variable": np.array(observations.operator.names, str)[observations.operator.variable],
        "value": observations.value,
        "error_std": observations.error_std,
        "forecast": forecast,
        "forecast_spread": spread,
        "analysis": analysed,
        "status": STATUS_NAMES[observations.status],
    }


def observation_group(columns: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ("observation", values, {"long_name": _OBSERVATION_NAMES.get(name, name.replace("_", " "))})
            for name, values in columns.items()
        }
    )


class Recorder:
    def __init__(self, layout: Layout, observed: Observed, kept_members: int) -> None:
        self._layout, self._observed, self._kept_members = layout, observed, kept_members
        self._scores = Scores(layout, with_truth=observed.truth is not None)
        self._times, self._time_attrs = observed.clock.encode(observed.clock.edges[1:])

    def groups(self) -> dict[str, xr.Dataset]:
        layout, windows = self._layout, self._observed.windows
        groups = {
            ROOT: field_group(layout, "analysis", spread_attrs),
            "forecast": field_group(layout, "forecast", spread_attrs),
            "observations": observation_group(observation_columns(windows.sample, None)),
            "diagnostics": self._scores.group(),
        }
        groups["observations"]["observation_time"].attrs |= windows.time_attrs
        if self._observed.truth is not None:
            groups["truth"] = field_group(layout, "truth")
        if self._kept_members:
            groups["members"] = field_group(layout, "analysis", members=self._kept_members).assign_coords(
                member_time=column("member_time", self._times.dtype, long_name="time", **self._time_attrs)
            )
        return groups

    def rows(self, observations: Located, outcome: "Outcome", log_likelihood: float) -> Rows:
        columns, truth = observation_columns(observations, outcome), self._observed.truth
        rows = {("observations", name): values for name, values in columns.items()}
        for name, summary in outcome.summary.items():
            rows["forecast", name], rows["forecast", f"{name}_spread"] = summary[0:1], summary[1:2]
            rows[ROOT, name], rows[ROOT, f"{name}_spread"] = summary[2:3], summary[3:4]
            if truth is not None:
                rows["truth", name] = truth[name].copy()
        scores = self._scores(outcome.summary, truth, observations, columns) | {
            "log_likelihood": log_likelihood
        }
        return rows | {("diagnostics", name): np.array([score]) for name, score in scores.items()}

    def member_time(self, cycle: int) -> Rows:
        return {("members", "member_time"): self._times[cycle : cycle + 1]}
