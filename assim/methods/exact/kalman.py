"""The Kalman filter and the extended Kalman filter, with their smoothers."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from assim.errors import InputError
from assim.kernels.exact.kalman import Gaussians, Pass, System, as_system, backward, forward
from assim.methods.base import Setup
from assim.methods.exact import structure
from assim.methods.exact.steps import ExactMethod, ExactSteps, Summary, normal_summary
from assim.models.additive import AdditiveModel
from assim.models.linear import Linear
from assim.store.schema import ROOT, Rows

_DIFFERENCE_STEP = np.finfo(float).eps ** (1 / 3)


@dataclass(frozen=True, kw_only=True)
class KalmanFilter(ExactMethod):
    """The exact filter of a linear model with Normal noise, in square-root form."""

    def steps(self, setup: Setup) -> ExactSteps:
        return _KalmanSteps(setup, self)


@dataclass(frozen=True, kw_only=True)
class ExtendedKalmanFilter(ExactMethod):
    """The Kalman filter of an `AdditiveModel` with Normal noise, linearised about each estimate.

    It uses the model's `drift_jacobian` and `signal_jacobian`, or else central differences.
    """

    def steps(self, setup: Setup) -> ExactSteps:
        return _ExtendedSteps(setup, self)


def _has_jacobian(model: AdditiveModel, name: str) -> bool:
    if isinstance(model, Linear) and structure.overrides(model, Linear, name):
        return structure.overrides(model, Linear, f"{name}_jacobian")  # the matrix is no longer its slope
    return structure.overrides(model, AdditiveModel, f"{name}_jacobian")


class _GaussianSteps(ExactSteps):
    laws: structure.GaussianLaws
    state_names = Gaussians._fields
    history_names: tuple[str, ...] = Gaussians._fields

    @abstractmethod
    def advance(self, first: int, stop: int, record: bool) -> tuple[System, Pass]: ...

    @abstractmethod
    def whole_system(self) -> System: ...

    def start(self) -> None:
        self.state = structure.gaussian_prior(self.laws)._asdict()

    def summary(self, gaussians: Gaussians, first: int) -> Summary:
        with np.errstate(over="ignore", invalid="ignore"):
            mean, spread = self.checked(first, gaussians.means), self.checked(first, gaussians.spreads)
        return normal_summary(mean, spread, self.quantiles)

    def terms(self) -> np.ndarray:
        return self.advance(0, len(self.values), False)[1].terms

    def filter(self, first: int, stop: int) -> Rows:
        system, found = self.advance(first, stop, True)
        terms = self.checked(first, found.terms)
        self.remember(**found.filtered._asdict())
        rows = self.state_rows("forecast", *self.summary(found.predicted, first))
        rows |= self.state_rows(ROOT, *self.summary(found.filtered, first))
        forecast, analysis = (
            (system.observation * own.means[:, None]).sum(axis=2) + system.bias
            for own in (found.predicted, found.filtered)
        )
        spread = np.sqrt(np.square(system.observation @ found.predicted.roots.mT).sum(axis=2))
        return rows | self.data_rows(
            first,
            terms,
            forecast=forecast,
            forecast_spread=spread,
            analysis=analysis - self.laws.observation[0],
        )

    def smoother(self) -> Rows:
        filtered = Gaussians(*map(self.recall, Gaussians._fields))
        smoothed = backward(self.whole_system(), self.values, filtered)
        return self.state_rows("smoothed", *self.summary(smoothed, 0), first=0)


class _KalmanSteps(_GaussianSteps):
    def __init__(self, setup: Setup, method: KalmanFilter) -> None:
        super().__init__(setup, method)
        matrices = structure.linear_matrices(self.model, self.name, self.values)
        self.laws = structure.gaussian_laws(self.model, self.name)
        self.system = structure.gaussian_system(self.laws, matrices)
        self._steady = all(len(part) == 1 for part in self.model.matrices)
        self.dimension = matrices.transition.shape[1]
        self.stride = max(1, min(8192, 2**20 // self.dimension**2))

    def advance(self, first: int, stop: int, record: bool) -> tuple[System, Pass]:
        system = self.system.between(first, stop)
        return system, forward(system, self.values[first:stop], Gaussians(**self.state), record, self._steady)

    def whole_system(self) -> System:
        return self.system


class _ExtendedSteps(_GaussianSteps):
    history_names = Gaussians._fields + System._fields

    def __init__(self, setup: Setup, method: ExtendedKalmanFilter) -> None:
        super().__init__(setup, method)
        structure.check_additive(self.model, self.name)
        self.laws = structure.gaussian_laws(self.model, self.name)
        structure.check_width(self.model, self.values)
        structure.check_steps(self.model, len(self.values))
        self.dimension = len(self.laws.prior[0])
        (self.noise_mean, self.noise_std), (self.bias, self.std) = self.laws.system, self.laws.observation

    def _linearise(
        self, name: str, x: np.ndarray, spread: np.ndarray, t: int, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value and the Jacobian of the drift or the signal at x."""
        if _has_jacobian(self.model, name):
            jacobian = np.asarray(getattr(self.model, f"{name}_jacobian")(x.copy(), t), np.float64)
            if jacobian.shape != (width, len(x)) or not np.isfinite(jacobian).all():
                raise InputError(
                    f"{type(self.model).__name__}.{name}_jacobian must be finite and of the shape "
                    f"{(width, len(x))}; at step {t} it has the shape {jacobian.shape}"
                )
            return structure.evaluate(self.model, name, x[None].copy(), t, width)[0], jacobian
        # The spread gives the step its units where x is near zero; a vague prior must not make it long.
        scale = np.maximum(np.abs(x), np.minimum(spread, 1.0))
        steps = (x + _DIFFERENCE_STEP * np.where(scale > 0, scale, 1.0)) - x
        found = structure.evaluate(
            self.model, name, np.vstack([x, x + np.diag(steps), x - np.diag(steps)]), t, width
        )
        return found[0], (found[1 : len(x) + 1] - found[len(x) + 1 :]).T / (2 * steps)

    def _system_at(self, t: int, state: Gaussians) -> System:
        mean, spread = self.checked(t - 2, state.means)[0], state.spreads[0]
        loading = structure.loading_at(self.model, t, (self.dimension, len(self.noise_std)))
        moved, transition = self._linearise("drift", mean, spread, t, self.dimension)
        predicted = moved + loading @ self.noise_mean
        signal, observation = self._linearise("signal", predicted, spread, t, len(self.std))
        offset, bias = predicted - transition @ mean, signal - observation @ predicted + self.bias
        parts = transition, offset, loading * self.noise_std, observation, bias, self.std
        return as_system(*(part[None] for part in parts))

    def advance(self, first: int, stop: int, record: bool) -> tuple[System, Pass]:
        state, systems, passes = Gaussians(**self.state), [], []
        for t in range(first + 1, stop + 1):
            systems.append(self._system_at(t, state))
            found = forward(systems[-1], self.values[t - 1 : t], state, record)
            passes.append((*found[:3], *found.predicted, *found.filtered))
        system = System(*map(np.concatenate, zip(*systems, strict=True)))
        self.remember(**system._asdict())
        parts = list(map(np.concatenate, zip(*passes, strict=True)))
        return system, Pass(parts[0], parts[1], parts[2], Gaussians(*parts[3:5]), Gaussians(*parts[5:]))

    def whole_system(self) -> System:
        return System(*map(self.recall, System._fields))
