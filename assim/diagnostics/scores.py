"""A cycle's scores."""

import math

import numpy as np
import xarray as xr

from assim.kernels.fields import squared_errors
from assim.observations.located import STATUS_NAMES, Located, Status
from assim.state.layout import Fields, Layout

_FIELD_SCORES = {
    "forecast_rmse": "root mean square error of the forecast mean",
    "forecast_spread": "root mean square spread of the forecast",
    "rmse": "root mean square error of the analysis mean",
    "spread": "root mean square spread of the analysis",
}
_MISFITS = {"forecast_misfit": "forecast", "misfit": "analysis"}


class Scores:
    """Means over the unmasked points, unweighted: of each variable, and of all together."""

    def __init__(self, layout: Layout, with_truth: bool) -> None:
        self._layout = layout
        self._points = {
            name: found.size - int(found.masked.sum()) for name, found in layout.variables.items()
        }
        self._wanted = [
            (row, name) for row, name in enumerate(_FIELD_SCORES) if with_truth or "rmse" not in name
        ]

    def group(self) -> xr.Dataset:
        attrs = {"log_likelihood": {"long_name": "log-likelihood of this cycle's observations"}}
        for _, score in self._wanted:
            attrs[score] = {"long_name": _FIELD_SCORES[score]}
            for name, variable in self._layout.variables.items():
                units = {"units": str(variable.attrs["units"])} if "units" in variable.attrs else {}
                attrs[f"{score}_{name}"] = {"long_name": f"{_FIELD_SCORES[score]} of {name}", **units}
        for score, source in _MISFITS.items():
            attrs[score] = {"long_name": f"root mean square of (observation − {source}) / error_std"}
        counts = {
            f"observations_{status}": ("time", np.empty(0, np.int64), {"long_name": f"observations {status}"})
            for status in STATUS_NAMES
        }
        return xr.Dataset({name: ("time", np.empty(0), own) for name, own in attrs.items()} | counts)

    def __call__(
        self, summary: Fields, truth: Fields | None, observations: Located, equivalents: dict[str, np.ndarray]
    ) -> dict[str, float]:
        scores, totals = {}, [0.0] * 4
        for name, points in self._points.items():
            rows = summary[name].reshape(4, -1)
            sums = squared_errors(rows, rows[0] if truth is None else truth[name].reshape(-1))
            for row, score in self._wanted:
                scores[f"{score}_{name}"] = _root_mean(sums[row], points)
                totals[row] += sums[row]
        for row, score in self._wanted:
            scores[score] = _root_mean(totals[row], sum(self._points.values()))
        used = observations.status == Status.USED
        for score, source in _MISFITS.items():
            departures = ((observations.value - equivalents[source]) / observations.error_std)[used]
            scores[score] = _root_mean(departures @ departures, len(departures))
        counts = np.bincount(observations.status, minlength=len(Status))
        return scores | {
            f"observations_{status}": count for status, count in zip(STATUS_NAMES, counts, strict=True)
        }


def _root_mean(total: float, count: int) -> float:
    return math.sqrt(total / count) if count else math.nan
