"""The changing spectrum of a series, from a time-varying autoregression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from assim.api.likelihood import log_likelihood
from assim.api.run import run
from assim.diagnostics.spectra import parcor, spectrum
from assim.errors import InputError, check_between, check_count, check_positive
from assim.kernels.exact.kalman import forward
from assim.methods.base import Setup
from assim.methods.exact import structure
from assim.methods.exact.gaussian_sum import GaussianSumFilter, GaussianSumSteps
from assim.methods.exact.kalman import KalmanFilter
from assim.methods.exact.mixtures import Branches
from assim.methods.exact.steps import ExactMethod, ExactSteps
from assim.methods.learning.search import Search
from assim.models.laws import Normal
from assim.models.linear import Matrices
from assim.models.parameters import Interval
from assim.models.time_varying import TimeVaryingAutoregressive, single_series

_PRIOR_RATIO, _BREAK_RATIO = 100.0, 1000.0  # variances over σ²
_JUMP_STD = 0.5  # of each coefficient at an unknown break


@dataclass(frozen=True, eq=False)
class _Jumping(TimeVaryingAutoregressive):
    """With a further noise for each coefficient, which moves its level and leaves its slope."""

    @property
    def system(self) -> tuple[Any, ...]:  # type: ignore[override]
        return super().system + (Normal(0.0, _JUMP_STD),) * self.order

    @cached_property
    def matrices(self) -> Matrices:
        own = super().matrices
        levels = np.tile(np.eye(self.order), (len(own.loading), self.difference, 1))
        return own._replace(loading=np.concatenate([own.loading, levels], axis=2))


@dataclass(frozen=True)
class _JumpFilter(GaussianSumFilter):
    """The jumps of `_Jumping` come all together or not at all: two branches, not 2^order."""

    probability: float = 0.0

    def steps(self, setup: Setup) -> ExactSteps:
        return _JumpSteps(setup, self)


class _JumpSteps(GaussianSumSteps):
    def __init__(self, setup: Setup, method: _JumpFilter) -> None:
        super().__init__(setup, method)
        means, stds = (np.array([own, own]) for own in structure.means_and_stds(self.laws["system"]))
        stds[0, -self.model.order :] = 0.0
        self._jumps = Branches(np.log([1 - method.probability, method.probability]), means, stds)

    def system_branches(self, t: int) -> Branches:
        return self._jumps


class _Likelihood:
    """Given the smoothness prior, and the first `order` usable samples, which only start the filter."""

    def __init__(self, model: TimeVaryingAutoregressive) -> None:
        self._model, self.observations = model, model.observations
        self._given = self.observations.copy()
        samples = self._given[:, : model.block]
        usable = ~np.isnan(samples)
        self._scored = usable & (usable.cumsum().reshape(usable.shape) > model.order)
        samples[self._scored] = np.nan
        if not np.any(self.observations[:, : model.block][self._scored]):
            raise InputError(
                "no samples are left to score: they are missing, follow missing ones, or are all zero"
            )
        self._given = self._given[: np.flatnonzero(~np.isnan(self._given).all(axis=1))[-1] + 1]
        # Multiples of σ² are vague only if σ² is not small, so a fixed autoregression sizes it first.
        targets = self.observations[:, : model.block][self._scored]
        design = model.matrices.observation[:, : model.block, : model.order][self._scored]
        residual = np.mean(np.square(targets - design @ np.linalg.lstsq(design, targets)[0]))
        self._unit = min(1.0, max(residual, 1e-12 * np.mean(np.square(targets))))

    def model(self, ratio: float, variance: float) -> TimeVaryingAutoregressive:
        return replace(
            self._model,
            coefficient_noise=Normal(0.0, math.sqrt(ratio * variance)),
            sample_noise=Normal(0.0, math.sqrt(variance)),
            coefficient_prior=Normal(0.0, math.sqrt(_PRIOR_RATIO * variance / self._unit)),
            break_std=math.sqrt(_BREAK_RATIO * variance / self._unit),
        )

    def concentrated(self, ratio: float) -> tuple[float, float]:
        """ℓ at the best σ², and that σ², when every variance is a multiple of it."""
        model = self.model(ratio, 1.0)
        laws = structure.gaussian_laws(model, "time_varying_ar")
        system = structure.gaussian_system(laws, model.matrices)
        found = forward(system, self.observations, structure.gaussian_prior(laws), record=False)
        errors, factors = found.innovations[self._scored], found.variances[self._scored]
        variance = float(np.mean(errors**2 / factors))
        return -0.5 * (len(errors) * (math.log(2 * math.pi * variance) + 1) + np.log(factors).sum()), variance

    def __call__(self, ratio: float, variance: float, method: ExactMethod) -> float:
        model = self.model(ratio, variance)
        return log_likelihood(model, self.observations, method) - log_likelihood(model, self._given, method)


def _best(function: Any, start: dict[str, float], rough: bool = False) -> list[float]:
    search = Search(lambda values: function(*values), start, [Interval(0.0)] * len(start))
    search.climb_rough() if rough else search.climb()
    search.warn_unless_converged()
    return search.values(search.z).tolist()


def _estimate(
    model: TimeVaryingAutoregressive, ratio: float | None, method: ExactMethod
) -> tuple[TimeVaryingAutoregressive, float, float]:
    """The model at the best σ², and at the best τ² unless that is given; τ² and ℓ."""
    settings = {field.name: getattr(model, field.name) for field in fields(model)}
    plain = replace(TimeVaryingAutoregressive(**settings), smoothness=None)
    simple, given = _Likelihood(plain), ratio is not None
    if ratio is None:
        scale = np.nanmean(np.square(model.observations[:, : model.block]))
        guess = max(10.0 ** np.arange(-14, 1) / scale, key=lambda ratio: simple.concentrated(ratio)[0])
        (ratio,) = _best(lambda ratio: simple.concentrated(ratio)[0], {"ratio": guess})
    total, variance = simple.concentrated(ratio)
    full, rough = _Likelihood(model), isinstance(method, _JumpFilter)
    if rough or model.smoothness is not None:
        if given:
            (variance,) = _best(lambda variance: full(ratio, variance, method), {"variance": variance}, rough)
        else:
            ratio, variance = _best(
                partial(full, method=method), {"ratio": ratio, "variance": variance}, rough
            )
        total = full(ratio, variance, method)
    return full.model(ratio, variance), ratio, float(total)


def time_varying_ar(
    series: Any,
    order: int,
    *,
    difference: int = 2,
    block: int = 1,
    ratio: float | None = None,
    breaks: Sequence[int] = (),
    break_probability: float = 0.0,
    smoothness: Sequence[float] | None = None,
    frequencies: int = 201,
) -> xr.Dataset:
    """Fit and smooth `assim.models.TimeVaryingAutoregressive`, with Kitagawa's conventions.

    ratio: τ², the variance of the coefficients' noise over σ², that of the samples; by default the best.
    break_probability: the chance in each block of an unknown break, at which all coefficients jump. It
        makes their noise a heavy-tailed mixture, which the Gaussian-sum filter and smoother follow.

    The result holds `coefficient`, `coefficient_spread` and `parcor` over (time, lag) and `spectrum` over
    (time, frequency), at the first sample of each block. Its attributes are `log_likelihood`, `aic`,
    `variance` (σ²) and `ratio`.
    """
    check_between("break_probability", break_probability, 0, 0.5)
    check_count("frequencies", frequencies, least=2)
    if ratio is not None:
        check_positive("ratio", ratio)
    data = single_series(series)
    model = (_Jumping if break_probability else TimeVaryingAutoregressive)(
        data.values[:, 0],
        order,
        coefficient_noise=Normal(),
        sample_noise=Normal(),
        difference=difference,
        block=block,
        breaks=breaks,
        smoothness=smoothness,
    )
    method = (
        _JumpFilter(4, break_probability, smooth=True) if break_probability else KalmanFilter(smooth=True)
    )
    model, ratio, total = _estimate(model, ratio, method)
    smoothed = run(model, model.observations, method, workers=1)["smoothed"]
    mean, spread = (
        np.stack([smoothed[name + end] for name in model.variables], axis=1) for end in ("", "_spread")
    )
    variance, cycles = model.sample_noise.moments()[1], np.linspace(0, 0.5, frequencies)
    by_lag = ("time", "lag")
    return xr.Dataset(
        {
            "coefficient": (by_lag, mean, {"long_name": "smoothed autoregressive coefficient"}),
            "coefficient_spread": (by_lag, spread, {"long_name": "its standard deviation"}),
            "parcor": (by_lag, parcor(mean), {"long_name": "partial autocorrelation"}),
            "spectrum": (
                ("time", "frequency"),
                spectrum(mean, variance, cycles),
                {"long_name": "power spectrum"},
            ),
        },
        {"time": data.clock.edges[1::block], "lag": np.arange(1, order + 1), "frequency": cycles},
        {"log_likelihood": total, "aic": -2 * total + 2 * (order + 2), "variance": variance, "ratio": ratio},
    )
