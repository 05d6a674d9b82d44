"""A particle filter that is fed one observation at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.errors import InputError, check_count
from assim.methods.particle.engine import Engine
from assim.methods.particle.estimates import Summary
from assim.methods.particle.filters import ParticleMethod
from assim.methods.particle.resampling import normalise
from assim.models.state_space import StateSpaceModel, check_state_space
from assim.streams import check_seed


@dataclass(frozen=True)
class Estimate:
    """The state at one step. Arrays have an entry for each of the model's variables."""

    step: int
    mean: np.ndarray
    spread: np.ndarray
    quantiles: np.ndarray  # (variables, the method's quantiles)
    ess: float | None = None
    log_likelihood: float | None = None  # this step's term
    predicted: "Estimate | None" = None  # before the observation
    smoothed: "Estimate | None" = None  # `lag` steps back, once there are that many


def _estimate(step: int, summary: Summary | None, *more: Any) -> Estimate:
    assert summary is not None
    return Estimate(step, summary.mean, summary.spread, summary.quantiles, *more)


class OnlineFilter:
    """Gives the numbers that `run` gives with the same seed. `observed` is the length of an observation."""

    def __init__(
        self, model: StateSpaceModel, method: ParticleMethod, *, observed: int = 1, seed: int = 1
    ) -> None:
        check_state_space(model, "OnlineFilter")
        check_count("observed", observed)
        check_seed(seed)
        if not isinstance(method, ParticleMethod):
            raise InputError(f"OnlineFilter needs a ParticleFilter or a ParallelMCF, not {method!r}")
        if method.smooth:
            raise InputError("an online filter never has all the observations; give lag in place of smooth")
        self._engine, self._observed, self._failed = Engine(method, model, observed, seed), observed, False
        self._engine.start()
        self.log_likelihood = 0.0

    def update(self, y: Any) -> Estimate:
        """Take one step. y is a number or a vector, with NaN for a missing value; None if all are."""
        try:
            values: np.ndarray = np.ma.filled(
                np.ma.array(np.full(self._observed, np.nan) if y is None else y, float), np.nan
            )
        except (TypeError, ValueError):
            raise InputError(f"an observation must be a number or a vector of numbers, not {y!r}") from None
        if values.ndim > 1 or values.size != self._observed:
            raise InputError(f"the filter has observed={self._observed}, but y has the shape {values.shape}")
        if np.isinf(values).any():
            raise InputError(f"a value is infinite at step {self._engine.done + 1}; leave a missing one NaN")
        engine, values = self._working(), values.flatten()
        self._failed = True
        report = engine.step(values if engine.is_weighed(values) else None)
        self._failed = False
        self.log_likelihood += report.log_likelihood
        smoothed = report.smoothed and _estimate(report.smoothed.step, report.smoothed.summary)
        predicted = _estimate(engine.done, report.predicted)
        return _estimate(engine.done, report.filtered, report.ess, report.log_likelihood, predicted, smoothed)

    def forecast(self, steps: int = 1) -> list[Estimate]:
        """The next steps without observations. The filter stays where it is."""
        check_count("steps", steps)
        engine = self._working()
        return [_estimate(t, summary) for t, summary in enumerate(engine.peek(steps), engine.done + 1)]

    @property
    def particles(self) -> np.ndarray:
        """A copy of the states, (particles, d)."""
        return self._working().particles()[0].T

    @property
    def weights(self) -> np.ndarray:
        return normalise(self._working().particles()[1])[0]

    def _working(self) -> Engine:
        if self._failed:
            raise InputError(
                f"the filter failed part-way through step {self._engine.done + 1}; make a new one"
            )
        return self._engine
