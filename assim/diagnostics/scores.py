"""A cycle's scores."""

import math

import numpy as np
import xarray as xr

from assim.kernels.fields import squared_departures, squared_errors
from assim.observations.located import STATUS_NAMES, Located, Status
from assim.state.layout import Fields, Layout
from assim.store.schema import Rows

_FIELD_SCORES = {
    "forecast_rmse": "root mean square error of the forecast mean",
    "forecast_spread": "root mean square spread of the forecast",
    "rmse": "root mean square error of the analysis mean",
    "spread": "root mean square spread of the analysis",
}
_DEPARTURES = {
    "forecast_misfit": "root mean square of (observation - forecast) / error_std",
    "misfit": "root mean square of (observation - analysis) / error_std",
    "innovation_ratio": "root mean square of (observation - forecast) over its expected size",
}
_USED = int(Status.USED)
_COUNTS = [("diagnostics", f"observations_{status}") for status in STATUS_NAMES]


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
        attrs |= {score: {"long_name": meaning, "units": "1"} for score, meaning in _DEPARTURES.items()}
        counts = {
            f"observations_{status}": ("time", np.empty(0, np.int64), {"long_name": f"observations {status}"})
            for status in STATUS_NAMES
        }
        return xr.Dataset({name: ("time", np.empty(0), own) for name, own in attrs.items()} | counts)

    def __call__(
        self,
        summary: Fields,
        truth: Fields | None,
        observations: Located,
        columns: dict[str, np.ndarray],
        log_likelihood: float,
    ) -> Rows:
        scores, totals = {"log_likelihood": log_likelihood}, [0.0] * 4
        for name, points in self._points.items():
            own = summary[name].reshape(4, -1)
            sums = squared_errors(own, own[0] if truth is None else truth[name].reshape(-1))
            for row, score in self._wanted:
                scores[f"{score}_{name}"] = _root_mean(sums[row], points)
                totals[row] += sums[row]
        for row, score in self._wanted:
            scores[score] = _root_mean(totals[row], sum(self._points.values()))
        counts = np.bincount(observations.status, minlength=len(Status))
        compared = (
            columns[name] for name in ("value", "error_std", "forecast", "forecast_spread", "analysis")
        )
        sums = squared_departures(observations.status == _USED, *compared)
        scores |= {
            score: _root_mean(total, counts[_USED]) for score, total in zip(_DEPARTURES, sums, strict=True)
        }
        values = np.array(list(scores.values()))[:, None]
        rows = {("diagnostics", score): value for score, value in zip(scores, values, strict=True)}
        return rows | dict(zip(_COUNTS, counts[:, None], strict=True))


def _root_mean(total: float, count: int) -> float:
    return math.sqrt(total / count) if count else math.nan
