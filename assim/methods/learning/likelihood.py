"""The log-likelihood as a function of a model's parameters."""

from dataclasses import dataclass, replace
from typing import Any, Self

from assim.errors import InputError
from assim.methods.base import Method, Setup
from assim.methods.particle.filters import ParticleMethod
from assim.models.parameters import Family
from assim.models.state_space import StateSpaceModel
from assim.observations.series import Series, as_series
from assim.observations.twin import Twin


@dataclass(frozen=True)
class Likelihood:
    family: Family
    method: Method
    setup: Setup

    def prepared(self, model: Any) -> Self:
        """With the data read once. `model` is any of the family."""
        setup = self.setup
        if isinstance(setup.observations, Twin):
            raise InputError("a Twin would draw new data for each trial model; simulate the data first")
        if not isinstance(model, StateSpaceModel):
            return self
        series = as_series(setup.observations, setup.start, setup.times)
        return replace(self, setup=replace(setup, observations=series, start=None, times=None))

    def with_warnings(self, model: Any, seed: int) -> float:
        return self.method.log_likelihood(replace(self.setup, model=model, seed=seed))

    def __call__(self, values: Any, seed: int | None = None) -> float:
        model, data, seed = (
            self.family(values),
            self.setup.observations,
            self.setup.seed if seed is None else seed,
        )
        if (
            isinstance(self.method, ParticleMethod)
            and isinstance(data, Series)
            and self.setup.backend.workers == 1
        ):
            return self.method.quiet_log_likelihood(model, data.values, seed)
        return self.with_warnings(model, seed)
