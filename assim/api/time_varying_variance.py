"""The changing variance of a series, from the logarithms of its squares."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from assim.api.likelihood import log_likelihood
from assim.api.run import run
from assim.errors import InputError, check_choice, check_count, check_flag
from assim.methods.exact.grid import GridFilter
from assim.methods.exact.kalman import KalmanFilter
from assim.methods.exact.steps import ExactMethod
from assim.methods.learning.search import Search
from assim.models.components import Autoregressive, Component, Trend
from assim.models.laws import Law, LogChiSquare, Normal
from assim.models.linear import check_law
from assim.models.parameters import Interval
from assim.models.time_varying import single_series

_BOUNDS = {"std": Interval(0.0), "persistence": Interval(-1.0, 1.0), "level": Interval()}


def _log_squares(samples: np.ndarray, degrees: int) -> np.ndarray:
    """A zero has no logarithm, so it is raised to half the least positive value."""
    padded = np.pad(samples, (0, -len(samples) % degrees), constant_values=np.nan)
    squares = np.square(padded).reshape(-1, degrees).mean(axis=1)
    if len(np.unique(squares[squares > 0])) < 4:
        raise InputError("the series needs at least four different squares that are not zero or missing")
    return np.log(np.maximum(squares, squares[squares > 0].min() / 2))


@dataclass(frozen=True)
class _Problem:
    """z = level + trend + noise of mean zero. The level is 0 unless the trend is an autoregression."""

    z: np.ndarray
    law: LogChiSquare
    order: int | None  # None for the autoregression
    system: Law | None
    exact: bool

    @property
    def first(self) -> Normal:
        """The law of the trend's start: that of the first tenth of the data."""
        seen = self.z[~np.isnan(self.z)]
        early = seen[: max(len(seen) // 10, 4)]
        return Normal(float(early.mean()), float(early.std()) or math.sqrt(self.law.moments()[1]))

    def model(self, std: float = 1.0, persistence: float = 1.0, level: float = 0.0) -> Component:
        mean, variance = self.law.moments()
        noise = replace(self.law, location=level - mean) if self.exact else Normal(level, math.sqrt(variance))
        laws: dict[str, Any] = {
            "system": self.system or Normal(0.0, std),
            "prior": replace(self.first, mean=self.first.mean - level),
            "observation": noise,
            "variable": "trend",
        }
        return Trend(self.order, **laws) if self.order else Autoregressive([persistence], **laws)

    def best(self, start: dict[str, float], method: ExactMethod) -> dict[str, float]:
        def score(values: np.ndarray) -> float:
            return log_likelihood(self.model(**dict(zip(start, values, strict=True))), self.z, method)

        if not start:
            return {}
        search = Search(score, start, [_BOUNDS[name] for name in start])
        search.climb()
        search.warn_unless_converged()
        return dict(zip(start, search.values(search.z).tolist(), strict=True))

    def grid(self, std: float, level: float, cells: int | None) -> GridFilter:
        first, centre = self.first, np.nanquantile(self.z, 0.05)
        lower = min(first.mean - 5 * first.std, centre - 4) - level
        upper = max(first.mean + 5 * first.std, np.nanmax(self.z) + 4) - level
        cells = cells or int(np.clip(3 * (upper - lower) / std, 400, 3000))
        return GridFilter(float(lower), float(upper), cells, smooth=True)


def time_varying_variance(
    series: Any,
    *,
    paired: bool = True,
    form: str = "random_walk",
    order: int | None = None,
    system: Law | None = None,
    exact: bool = False,
    cells: int | None = None,
) -> xr.Dataset:
    """Smooth z = log y², which is the log variance plus log χ² noise. The series' mean is not removed.

    paired: take the mean square of each two samples, whose logarithm is nearer to Gaussian.
    form: "random_walk", a trend of `order` (2, or 1 if exact); or "autoregressive", of order 1 about a level.
    system: the law of the trend's noise; by default the Normal law of greatest likelihood.
    exact: use the log χ² law itself on a grid of `cells`, not its Gaussian approximation.

    The result holds, for each sample, `log_square`, the smoothed `trend` of it and `trend_spread`, the
    `variance`, and the series `rescaled` to unit variance. Its attributes are `log_likelihood` (of z),
    `aic`, and the parameters that were fitted: `std`, `persistence`, `level`.
    """
    check_flag("paired", paired)
    check_flag("exact", exact)
    check_choice("form", form, ("random_walk", "autoregressive"))
    walk = form == "random_walk"
    order = (2 if walk and not exact else 1) if order is None else order
    check_count("order", order)
    if order > 1 and (exact or not walk):
        raise InputError(f"order must be 1 {'with exact=True' if exact else 'in the autoregressive form'}")
    if system is not None:
        check_law("system", system)
    if not exact and (cells is not None or not isinstance(system, Normal | None)):
        raise InputError("cells, and a system law other than Normal, need exact=True")
    data, degrees = single_series(series), 2 if paired else 1
    samples = data.values[:, 0]
    problem = _Problem(
        _log_squares(samples, degrees), LogChiSquare(degrees), order if walk else None, system, exact
    )
    start = {} if walk else {"persistence": 0.9, "level": float(np.nanmean(problem.z))}
    method: ExactMethod = KalmanFilter(smooth=True)
    if exact or system is None:  # the approximation also gives the grid its spacing, and a start
        start = replace(problem, system=None, exact=False).best({"std": 0.1**order} | start, method)
    if exact:
        std = system.std if isinstance(system, Normal) else start["std"]
        method = problem.grid(std, start.get("level", 0.0), cells)
    if exact or system is not None:
        start = problem.best(
            {name: own for name, own in start.items() if system is None or name != "std"}, method
        )
    result = run(problem.model(**start), problem.z, method, workers=1)
    total = float(result["diagnostics"]["log_likelihood"].sum())
    z, trend, spread = (
        np.repeat(np.asarray(own), degrees)[: len(samples)]
        for own in (
            problem.z,
            result["smoothed"]["trend"] + start.get("level", 0.0),
            result["smoothed"]["trend_spread"],
        )
    )
    variance = np.exp(trend - problem.law.moments()[0])
    arrays = {"log_square": z, "trend": trend, "trend_spread": spread, "variance": variance}
    arrays["rescaled"] = samples / np.sqrt(variance)
    # As Kitagawa counts: the starting values and two variances, and here also a persistence and a level.
    attrs = {"log_likelihood": total, "aic": -2 * total + 2 * (order + 2 + 2 * (not walk))} | start
    return xr.Dataset(
        {name: ("time", own) for name, own in arrays.items()}, {"time": data.clock.edges[1:]}, attrs
    )
