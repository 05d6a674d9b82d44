"""The localised particle filter. It is one more scheme of the tiled ensemble analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from assim.errors import InputError, check_between, check_count
from assim.kernels.ensemble import transport
from assim.methods.base import Method, Setup, Steps, Stopwatch
from assim.methods.bounds import Bounds
from assim.methods.comparison import Outcome
from assim.methods.ensemble.base import EnsembleMethod
from assim.methods.ensemble.innovations import Innovations
from assim.methods.ensemble.steps import EnsembleSteps
from assim.methods.ensemble.updates import Scheme
from assim.methods.noise import check_noise, log_likelihoods
from assim.methods.parameters import Prior
from assim.methods.particle.resampling import has_collapsed, warn_of_collapse
from assim.methods.resident import check_simulation
from assim.models.laws import Law
from assim.store.schema import Rows, column


@dataclass(frozen=True)
class LocalParticleFilter(Method):
    """A particle filter for large states: local weights, and optimal transport in place of resampling.

    Each column weighs the particles by its tapered log-likelihood. Each value then moves, keeping its rank,
    to equal weights (Cheng and Reich 2015; Farchi and Bocquet 2018), with the weighted mean and variance.

    least_ess: flatten a column's weights until their ESS is this fraction of the particles.
    noise: the law of the observation errors in units of error_std, or one for each variable.
    The other settings are those of `LETKF`.
    """

    particles: int
    radius: float | str
    inflation: float = 1.0
    lag: int = 0
    _: KW_ONLY
    least_ess: float = 0.2
    noise: Law | Mapping[str, Law] | None = None
    vertical_radius: float | str | None = None
    influence: Mapping[str, Sequence[str]] | None = None
    bounds: Bounds | None = None
    relax_spread: float = 0.0
    additive: Mapping[str, float] | None = None
    asynchronous: bool | int = False
    priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        check_count("particles", self.particles, least=2)
        check_between("least_ess", self.least_ess, 0, 0.99)
        if self.radius is None:
            raise InputError("LocalParticleFilter needs a radius; without localisation, use ParticleFilter")
        self._transport()

    def _transport(self) -> "_Transport":
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return _Transport(members=settings.pop("particles"), **settings)

    def steps(self, setup: Setup) -> Steps:
        check_simulation(setup.model, "LocalParticleFilter")
        return _LocalSteps(self._transport(), self.particles, setup)


@dataclass(frozen=True)
class _Transport(EnsembleMethod):
    _: KW_ONLY
    least_ess: float = 0.0
    noise: Any = None

    def log_terms(self, innovations: Innovations) -> np.ndarray:
        terms = log_likelihoods(
            self.noise, innovations.observations, innovations.equivalents, innovations.used
        )
        if len(terms) and not np.isfinite(best := terms.max(axis=1)).all():
            row = innovations.observations.labels["row"][innovations.used[np.isfinite(best).argmin()]]
            raise InputError(
                f"observation {row} is impossible under every particle; check it and its noise law"
            )
        return terms

    def scheme(self, innovations: Innovations, perturbations: Callable[[], np.ndarray]) -> Scheme:
        terms = self.log_terms(innovations)
        terms = np.maximum(terms - terms.max(axis=1, keepdims=True), -1e30)
        everywhere = partial(transport.update_rows, self.least_ess, terms.sum(axis=0))
        return Scheme(
            innovations, lambda: everywhere, partial(transport.update_columns, self.least_ess), terms
        )


class _LocalSteps(EnsembleSteps):
    def __init__(self, method: _Transport, particles: int, setup: Setup) -> None:
        super().__init__(method, particles, setup, method.noise)
        check_noise(method.noise, self.ring.names)
        self._method, self._warned = method, False

    def groups(self) -> dict[str, Any]:
        groups = super().groups()
        groups["diagnostics"]["ess"] = column(
            "time", long_name="mean effective sample size of the columns", units="1"
        )
        return groups

    def log_likelihood(self, outcome: Outcome) -> float:
        """The global particle estimate, which is poor when there are many observations."""
        assert isinstance(outcome.innovations, Innovations)
        totals = self._method.log_terms(outcome.innovations).sum(axis=0)
        return float(logsumexp(totals) - np.log(len(totals)))

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        count, rows = super().step(cycle, stopwatch)
        ess = rows.setdefault(("diagnostics", "ess"), np.array([float(self.ensemble.members)]))[0]
        if has_collapsed(ess, self.ensemble.members) and not self._warned:
            self._warned = True
            remedies = "a smaller radius, a larger least_ess or more particles"
            warn_of_collapse(self.clock.describe(cycle), ess, self.ensemble.members, remedies)
        return count, rows
