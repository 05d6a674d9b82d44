"""Two standard nonlinear models. Each has a NumPy form, and a compiled one for the fused filter."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.errors import InputError, check_between
from assim.kernels.particle.elementary import fast_exp
from assim.models.additive import AdditiveModel
from assim.models.compiled import CompiledModel
from assim.models.laws import Law, Normal
from assim.models.linear import check_law

_LOG_TWO_PI = math.log(2 * math.pi)
_STANDARD, _SLOW = Normal(), Normal(0.0, 0.25)
_VARIANCE_FIVE, _VARIANCE_TEN = Normal(0.0, math.sqrt(5)), Normal(0.0, math.sqrt(10))


def _check(model: object, numbers: tuple[str, ...], laws: tuple[str, ...]) -> None:
    for name in numbers:
        check_between(name, getattr(model, name))
    for name in laws:
        check_law(name, getattr(model, name))


@dataclass(frozen=True)
class StochasticVolatility(AdditiveModel, CompiledModel):
    """x_t = intercept + persistence · x_{t−1} + v_t and y_t = ε_t exp(x_t / 2), with standard normal ε.

    Its variable is `log_variance`.
    """

    intercept: float = 0.0
    persistence: float = 0.95
    system: Law = _SLOW
    prior: Law = _STANDARD

    observation = _STANDARD
    variables = ("log_variance",)
    thread_safe = True

    def __post_init__(self) -> None:
        _check(self, ("intercept", "persistence"), ("system", "prior"))

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.intercept, self.persistence

    def drift(self, x: np.ndarray, t: int) -> np.ndarray:
        return (self.intercept + self.persistence * x[:, 0])[:, None]

    def signal(self, x: np.ndarray, t: int) -> np.ndarray:
        return np.zeros((len(x), 1))

    def log_likelihood(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        if len(y) != 1:
            raise InputError(f"{type(self).__name__} observes 1 value a step, but the data have {len(y)}")
        return -0.5 * (_LOG_TWO_PI + x[:, 0] + y[0] ** 2 * np.exp(np.minimum(-x[:, 0], 600.0)))

    def observe(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(x), 1)) * np.exp(x[:, :1] / 2)

    @staticmethod
    def particle_transition(x: Any, noise: Any, t: int, parameters: Any) -> tuple[float]:
        return (parameters[0] + parameters[1] * x[0] + noise[0],)

    @staticmethod
    def particle_log_likelihood(x: Any, y: Any, t: int, parameters: Any) -> float:
        return -0.5 * (_LOG_TWO_PI + x[0] + y[0] * y[0] * fast_exp(min(-x[0], 600.0)))


@dataclass(frozen=True)
class NonlinearGrowth(AdditiveModel, CompiledModel):
    """Kitagawa's (1987) growth model. Its variable is `x`.

    x_t = persistence · x_{t−1} + growth · x_{t−1}/(1 + x_{t−1}²) + forcing · cos(1.2 t) + v_t,
    y_t = gain · x_t² + w_t.
    """

    persistence: float = 0.5
    growth: float = 25.0
    forcing: float = 8.0
    gain: float = 0.05
    system: Law = _STANDARD
    observation: Law = _VARIANCE_TEN
    prior: Law = _VARIANCE_FIVE

    variables = ("x",)
    thread_safe = True

    def __post_init__(self) -> None:
        _check(self, ("persistence", "growth", "forcing", "gain"), ("system", "observation", "prior"))

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.persistence, self.growth, self.forcing, self.gain

    def drift(self, x: np.ndarray, t: int) -> np.ndarray:
        x = x[:, 0]
        moved = self.persistence * x + self.growth * x / (1 + x * x) + self.forcing * math.cos(1.2 * t)
        return moved[:, None]

    def signal(self, x: np.ndarray, t: int) -> np.ndarray:
        return (self.gain * x[:, 0] ** 2)[:, None]

    @staticmethod
    def particle_transition(x: Any, noise: Any, t: int, parameters: Any) -> tuple[float]:
        persistence, growth, forcing, _ = parameters
        return (
            persistence * x[0] + growth * x[0] / (1 + x[0] * x[0]) + forcing * math.cos(1.2 * t) + noise[0],
        )

    @staticmethod
    def particle_signal(x: Any, t: int, parameters: Any) -> tuple[float]:
        return (parameters[3] * x[0] * x[0],)
