"""A cycle's scores."""

import numpy as np
import xarray as xr

from assim.kernels.scores import departures, root_means, squared_errors
from assim.observations.located import STATUS_NAMES, Located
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
_COUNTS = [("diagnostics", f"observations_{status}") for status in STATUS_NAMES]


class Scores:
    """Means over the unmasked points, unweighted: of each variable, and of all together."""

    def __init__(self, layout: Layout, with_truth: bool) -> None:
        self._layout = layout
        points = [found.size - int(found.masked.sum()) for found in layout.variables.values()]
        self._points = np.array([*points, sum(points)], float)
        self._wanted = [score for score in _FIELD_SCORES if with_truth or "rmse" not in score]
        endings = [*(f"_{name}" for name in layout.variables), ""]
        named = [(score + ending, score in self._wanted) for ending in endings for score in _FIELD_SCORES]
        named += [(score, True) for score in (*_DEPARTURES, "log_likelihood")]
        self._keys = [("diagnostics", name) for name, _ in named]
        self._unwanted = [("diagnostics", name) for name, wanted in named if not wanted]

    def group(self) -> xr.Dataset:
        attrs = {"log_likelihood": {"long_name": "log-likelihood of this cycle's observations"}}
        for score in self._wanted:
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
        values, counts = np.empty((len(self._keys), 1)), np.empty((len(_COUNTS), 1), np.int64)
        sums = values[:-4].reshape(-1, 4)
        for k, name in enumerate(self._layout.variables):
            own = summary[name].reshape(4, -1)
            squared_errors(own, own[0] if truth is None else truth[name].reshape(-1), sums[k])
        root_means(sums, self._points)
        forecast = columns["forecast"], columns["forecast_spread"]
        measured = observations.status, observations.value, observations.error_std
        departures(*measured, *forecast, columns["analysis"], values[-4:, 0], counts[:, 0])
        values[-1] = log_likelihood
        rows = dict(zip(self._keys, values, strict=True))
        for key in self._unwanted:
            del rows[key]
        rows.update(zip(_COUNTS, counts, strict=True))
        return rows
