"""Kurisaki's two-step estimator for a hidden Ornstein–Uhlenbeck process."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from assim.errors import InputError, check_count, warn
from assim.kernels.blas import single_threaded
from assim.kernels.exact.recursion import score
from assim.methods.exact.kalman_bucy import steady_filter, warn_of_long_step
from assim.methods.exact.structure import check_width
from assim.methods.learning.search import (
    Fit,
    Search,
    as_table,
    intervals_of,
    invert_information,
    is_definite,
    starting_values,
)
from assim.models.ornstein_uhlenbeck import HiddenOrnsteinUhlenbeck
from assim.models.parameters import Family, Interval
from assim.observations.series import as_series

Builder = Callable[[np.ndarray], HiddenOrnsteinUhlenbeck]

_SETTLED = 0.1  # of a standard error


def _derivatives(
    function: Callable[[np.ndarray], Sequence[np.ndarray]], values: np.ndarray
) -> list[list[np.ndarray]]:
    """By parameter, the central differences of each array that `function` returns."""
    found = []
    for step in np.diag(1e-5 * np.where(np.abs(values) > 1e-12, np.abs(values), 1.0)):
        pairs = zip(function(values + step), function(values - step), strict=True)
        found.append([(above - below) / (2 * step.sum()) for above, below in pairs])
    return found


def noise_information(build: Builder, values: np.ndarray) -> np.ndarray:
    """Γ¹_ij = ½ tr(Σ⁻¹∂_iΣ Σ⁻¹∂_jΣ), the Fisher information in one increment."""
    noise = build(values).coefficients.noise
    slopes = _derivatives(lambda own: [build(own).coefficients.noise], values)
    parts = np.array([np.linalg.solve(noise, slope) for (slope,) in slopes])
    return np.einsum("iab,jba->ij", parts, parts) / 2


def drift_information(build: Builder, values: np.ndarray) -> np.ndarray:
    """Γ²_ij = E[∂_i(cm)ᵀ Σ⁻¹ ∂_j(cm)], the Fisher information in a unit of time.

    The filter's mean m and its derivatives form one linear system, driven by the innovation ν:
    dm = −am dt + K dν and d∂m = ((∂K c − ∂α)m − α∂m) dt + ∂K dν. A Lyapunov equation gives their covariance.
    """

    def parts(own: np.ndarray) -> list[np.ndarray]:
        return [*steady_filter(model := build(own)), model.coefficients.c]

    own, (rate, gain, c) = build(values).coefficients, parts(values)
    slopes, size, count = _derivatives(parts, values), len(rate), len(values)
    drift = linalg.block_diag(-own.a, *[-rate] * count)
    readouts = np.zeros((count, len(c), len(drift)))
    for k, (rate_slope, gain_slope, c_slope) in enumerate(slopes):
        block = slice((k + 1) * size, (k + 2) * size)
        drift[block, :size] = gain_slope @ c - rate_slope
        readouts[k, :, :size], readouts[k, :, block] = c_slope, c
    force = np.vstack([gain, *(slope[1] for slope in slopes)])
    covariance = linalg.solve_continuous_lyapunov(drift, -force @ own.noise @ force.T)
    return np.einsum("iab,jab->ij", readouts @ covariance, np.linalg.solve(own.noise, readouts))


def _as_increments(increments: Any) -> np.ndarray:
    values = as_series(increments).values
    if np.isnan(values).any():
        raise InputError(
            f"increment {np.argwhere(np.isnan(values))[0, 0] + 1} is missing; the quasi-likelihood needs "
            "them all, so use assim.fit with KalmanFilter"
        )
    return values


class _Step:
    """One of the two steps: the search over some of the parameters, with the others held."""

    def __init__(self, family: Family, values: np.ndarray, own: slice, intervals: Sequence[Interval]) -> None:
        self._family, self._values, self._own, self._intervals = family, values, own, intervals[own]
        self.names, self.evaluations, self.converged = family.names[own], 0, True

    @property
    def values(self) -> np.ndarray:
        return self._values[self._own]

    def build(self, own: np.ndarray) -> HiddenOrnsteinUhlenbeck:
        values = self._values.copy()
        values[self._own] = own
        if not isinstance(model := self._family(values), HiddenOrnsteinUhlenbeck):
            raise InputError(f"the model must be a HiddenOrnsteinUhlenbeck, not a {type(model).__name__}")
        return model

    def check_leaves_alone(self, coefficients: Sequence[str], advice: str) -> None:
        def chosen(own: np.ndarray) -> list[np.ndarray]:
            return [getattr(self.build(own).coefficients, name) for name in coefficients]

        for name, slopes in zip(self.names, _derivatives(chosen, self.values), strict=True):
            if changed := [which for which, slope in zip(coefficients, slopes, strict=True) if slope.any()]:
                raise InputError(f"{name!r} enters {changed[0]}, {advice}")

    def maximise(
        self, objective: Callable[[HiddenOrnsteinUhlenbeck], float], information: np.ndarray
    ) -> None:
        start = dict(zip(self.names, self.values, strict=True))
        search = Search(lambda own: objective(self.build(own)), start, self._intervals)
        information = information * np.outer(search.slopes(), search.slopes())
        search.climb(np.linalg.inv(np.linalg.cholesky(information)).T if is_definite(information) else None)
        search.warn_unless_converged()
        self._values[self._own] = search.values(search.z)
        self.evaluations, self.converged = self.evaluations + search.evaluations, search.converged


def _noise_objective(model: HiddenOrnsteinUhlenbeck, squares: np.ndarray, count: int) -> float:
    """Σ log N(ΔY_j; 0, hΣ), from the sum of the increments' outer products."""
    noise = model.coefficients.noise * model.step
    return -0.5 * (
        np.trace(np.linalg.solve(noise, squares)) + count * np.linalg.slogdet(2 * np.pi * noise)[1]
    )


class _DriftObjective:
    """What the filter's predictions add to the first step's objective."""

    def __init__(self, model: HiddenOrnsteinUhlenbeck, increments: np.ndarray) -> None:
        self._root = np.linalg.cholesky(model.coefficients.noise * model.step)
        self._inverse = np.linalg.inv(self._root)
        self._whitened, self.drop = np.dot(increments, self._inverse.T), 0

    def __call__(self, model: HiddenOrnsteinUhlenbeck) -> float:
        rate, gain = steady_filter(model)
        decay, readout = linalg.expm(-rate * model.step), self._inverse @ model.coefficients.c * model.step
        return score(decay, decay @ gain @ self._root, readout, self._whitened, model.start[0], self.drop)


def _settle(step: _Step, objective: _DriftObjective, count: int) -> None:
    """Double the number dropped, from the filter's time constant, until the estimate stops moving."""
    while True:
        before, model = step.values.copy(), step.build(step.values)
        memory = math.ceil(1 / (np.linalg.eigvals(steady_filter(model)[0]).real.min() * model.step))
        if (drop := max(2 * objective.drop, memory)) > count // 2:
            warn(f"the estimate had not settled with {objective.drop} of {count} terms dropped")
            return
        chance = 2 * math.sqrt((drop - objective.drop) / count)  # leaving out any data moves it so far
        objective.drop = drop
        information = drift_information(step.build, before) * model.step * (count - drop)
        step.maximise(objective, information)
        moved = step.values - before
        if math.sqrt(max(moved @ information @ moved, 0.0) / len(moved)) < _SETTLED + chance:
            return


def fit_ornstein_uhlenbeck(
    model: Any,
    increments: Any,
    parameters: Mapping[str, float] | Sequence[str],
    noise_parameters: Mapping[str, float] | Sequence[str] = (),
    *,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    drop: int | str = 0,
) -> Fit:
    """Estimate σ(θ₁) from the increments' squares, then a, b and c(θ₂) from the filter's predictions.

    Step 2 maximises −Σ r_jᵀΣ⁻¹r_j / 2h, with r_j = ΔY_j − h c m_{j−1} from the steady Kalman–Bucy filter.
    The covariances are (nΓ¹)⁻¹ and (TΓ²)⁻¹.

    model: a `HiddenOrnsteinUhlenbeck`, or a function from the parameters, by name, to one.
    parameters, noise_parameters: θ₂ and θ₁, as for `assim.fit`. Without θ₁, σ is taken as known.
    drop: how many leading terms step 2 leaves out, so that a wrong `initial_mean` is forgotten; or "auto".
    """
    first, second = starting_values(model, noise_parameters or {}), starting_values(model, parameters)
    if not second or set(first) & set(second):
        raise InputError("parameters must name at least one parameter, and none of noise_parameters")
    family, values = Family(model, [*first, *second]), np.array([*first.values(), *second.values()])
    intervals, data = intervals_of(family, bounds), _as_increments(increments)
    if drop != "auto":
        check_count('drop, unless it is "auto",', drop, least=0)
    count, dropped = len(data), 0 if drop == "auto" else int(drop)
    if dropped >= count - 1:
        raise InputError(f"dropping {dropped} of {count} increments leaves too few")
    noise = _Step(family, values, slice(len(first)), intervals)
    drift = _Step(family, values, slice(len(first), None), intervals)
    check_width(start := drift.build(drift.values), data)
    noise.check_leaves_alone("abc", "but noise_parameters may enter only sigma")
    drift.check_leaves_alone(["sigma"], "so it belongs in noise_parameters")
    with single_threaded():
        squares, blocks = data.T @ data, []
        if first:
            # The objective for one increment is of order one, however far off the start is.
            for weight in (1, count):
                noise.maximise(
                    lambda own, weight=weight: _noise_objective(own, squares, count) * weight / count,  # type: ignore[misc]
                    noise_information(noise.build, noise.values) * weight,
                )
            blocks.append(invert_information(noise_information(noise.build, noise.values) * count))
        objective = _DriftObjective(drift.build(drift.values), data)
        objective.drop = dropped
        drift.maximise(
            objective, drift_information(drift.build, drift.values) * start.step * (count - dropped)
        )
        if drop == "auto":
            _settle(drift, objective, count)
        fitted, kept = drift.build(drift.values), data[objective.drop :]
        blocks.append(
            invert_information(drift_information(drift.build, drift.values) * start.step * len(kept))
        )
        total = _noise_objective(fitted, kept.T @ kept, len(kept)) + objective(fitted)
    warn_of_long_step(fitted, steady_filter(fitted)[0], "use assim.fit with KalmanFilter")
    return Fit(
        dict(zip(family.names, values.tolist(), strict=True)),
        as_table(linalg.block_diag(*blocks), family.names),
        float(total),
        fitted,
        noise.converged and drift.converged,
        noise.evaluations + drift.evaluations,
        objective.drop,
    )
