"""A cycle's scores."""

import numpy as np
import xarray as xr

from assim.ensemble.regions import SUMMARY, Region, Regions
from assim.kernels.scores import LIMBS, departures, root_means, squared_errors
from assim.observations.located import STATUS_NAMES, Located
from assim.state.layout import Layout
from assim.store.output.schema import Rows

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


TRUE_STATE = "truth"  # the key under which the regions keep a twin's truth


def _squares(region: Region, names: list[str], with_truth: bool) -> np.ndarray:
    limbs = np.zeros((len(names), 4, LIMBS), np.int64)
    for name, own in zip(names, limbs, strict=True):
        for number, (_, values) in region.patches[SUMMARY][name].items():
            summary = values[:4].reshape(4, -1)
            squared_errors(
                summary,
                region.patches[TRUE_STATE][name][number].values.ravel() if with_truth else summary[0],
                own,
            )
    return limbs


def _wet_points(region: Region, names: list[str], with_truth: bool) -> np.ndarray:
    """How many points of each variable have a score in this cycle."""
    counts = np.zeros(len(names))
    for k, name in enumerate(names):
        for number, (_, values) in region.patches[SUMMARY][name].items():
            truth = region.patches[TRUE_STATE][name][number].values[0] if with_truth else 0.0
            counts[k] += np.count_nonzero(~np.isnan(values[0] + truth))
    return counts


class Scores:
    """Means over the unmasked points, unweighted: of each variable, and of all together."""

    def __init__(self, layout: Layout, with_truth: bool) -> None:
        self._layout, self._dries = layout, any(found.flags for found in layout.variables.values())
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
        regions: Regions,
        observations: Located,
        columns: dict[str, np.ndarray],
        log_likelihood: float,
    ) -> Rows:
        values, counts = np.empty((len(self._keys), 1)), np.empty((len(_COUNTS), 1), np.int64)
        limbs = regions.each(_squares, list(self._layout.variables), "rmse" in self._wanted)
        if self._dries:
            wet = np.sum(
                regions.each(_wet_points, list(self._layout.variables), "rmse" in self._wanted), axis=0
            )
            self._points = np.append(wet, wet.sum())
        root_means(sum(limbs[1:], limbs[0]), self._points, values[:-4].reshape(-1, 4))
        forecast = columns["forecast"], columns["forecast_spread"]
        measured = observations.status, observations.value, observations.error_std
        departures(*measured, *forecast, columns["analysis"], values[-4:, 0], counts[:, 0])
        values[-1] = log_likelihood
        rows = dict(zip(self._keys, values, strict=True))
        for key in self._unwanted:
            del rows[key]
        rows.update(zip(_COUNTS, counts, strict=True))
        return rows
