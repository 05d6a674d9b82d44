"""The real business cycle model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from assim.errors import InputError, check_between, check_flag, check_positive
from assim.models.laws import Law, Normal, as_laws
from assim.models.perturbation import Policy, solve_perturbation
from assim.models.state_space import StateSpaceModel

_ERROR = Normal(0.0, 0.01)


@dataclass(frozen=True)
class RealBusinessCycle(StateSpaceModel):
    """An economy that maximises E Σ βᵗ log C_t, where

        C_t + K_{t+1} = A_t K_t^α + (1 − δ)K_t,   log A_{t+1} = ρ log A_t + N(0, σ²).

    `consumption`, `capital` and `technology` are log deviations from the steady state. They follow the
    second-order `policy`, and start from the stationary law of the first-order one.

    observation: the noise that the three are seen in; one law, or three. Leave a column NaN if it is unseen.
    pruning: square only the first-order part of the state, so that no path can explode.
    """

    beta: float = 0.99
    alpha: float = 0.33
    delta: float = 0.025
    rho: float = 0.9
    sigma: float = 0.0214
    observation: Law | Sequence[Law] = _ERROR
    pruning: bool = False

    variables = ("consumption", "capital", "technology")
    thread_safe = True

    def __post_init__(self) -> None:
        for name, lower in (("beta", 0), ("alpha", 0), ("rho", -1)):
            check_between(name, value := getattr(self, name), lower, 1)
            if value in (lower, 1):
                raise InputError(f"{name} must be strictly between {lower} and 1, not {value!r}")
        check_between("delta", self.delta, 0, 1)
        check_positive("sigma", self.sigma)
        check_flag("pruning", self.pruning)
        if len(as_laws("observation", self.observation)) not in (1, 3):
            raise InputError("observation must be one law, or three: for consumption, capital and technology")

    @property
    def steady_state(self) -> dict[str, float]:
        """In levels."""
        capital = (self.alpha / (1 / self.beta - 1 + self.delta)) ** (1 / (1 - self.alpha))
        return {
            "consumption": capital**self.alpha - self.delta * capital,
            "capital": capital,
            "technology": 1.0,
        }

    @cached_property
    def policy(self) -> Policy:
        """Its states are (capital, technology), and its control is consumption."""
        levels, alpha, kept = self.steady_state, self.alpha, 1 - self.delta

        def equations(next_x: np.ndarray, next_y: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[complex]:
            capital, next_capital = levels["capital"] * np.exp([x[0], next_x[0]])
            returns = alpha * np.exp(next_x[1]) * next_capital ** (alpha - 1) + kept
            resources = np.exp(x[1]) * capital**alpha + kept * capital
            return [
                self.beta * np.exp(y[0] - next_y[0]) * returns - 1,
                (levels["consumption"] * np.exp(y[0]) + next_capital - resources) / levels["capital"],
                next_x[1] - self.rho * x[1],
            ]

        return solve_perturbation(equations, [0.0, 0.0], [0.0], [0.0, 1.0])

    def _state(self, x: np.ndarray, first_order: np.ndarray | None) -> np.ndarray:
        consumption = self.policy.controls(x, self.sigma, first_order)
        return np.hstack([consumption, x] if first_order is None else [consumption, x, first_order])

    def initial(self, size: int, rng: np.random.Generator) -> np.ndarray:
        covariance = linalg.solve_discrete_lyapunov(
            self.policy.h_x, self.policy.shocks @ self.policy.shocks.T
        )
        x = self.sigma * rng.standard_normal((size, 2)) @ np.linalg.cholesky(covariance).T
        return self._state(x, x if self.pruning else None)

    def transition(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        shock = self.sigma * rng.standard_normal((len(x), 1)) * self.policy.shocks.T
        first_order = x[:, 3:] if self.pruning else None
        moved = self.policy.next_states(x[:, 1:3], self.sigma, first_order) + shock
        return self._state(moved, None if first_order is None else first_order @ self.policy.h_x.T + shock)

    @property
    def _laws(self) -> tuple[Law, ...]:
        laws = as_laws("observation", self.observation)
        return laws * (3 // len(laws))

    def log_likelihood(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        if len(y) != 3:
            raise InputError(
                f"RealBusinessCycle observes {self.variables}, but the data have {len(y)} columns"
            )
        seen = np.flatnonzero(~np.isnan(y))
        return sum((self._laws[k].log_likelihood(y[k], x[:, k]) for k in seen), np.zeros(len(x)))

    def observe(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([law.observe(x[:, k], rng) for k, law in enumerate(self._laws)], axis=1)
