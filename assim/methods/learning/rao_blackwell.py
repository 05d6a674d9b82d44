"""Particle filters for conditionally linear Gaussian models."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from assim.errors import InputError, check_between, check_choice
from assim.kernels.blas import single_threaded
from assim.kernels.exact.kalman import Gaussians, Pass, System, forward
from assim.methods.base import Method, Setup, Stopwatch
from assim.methods.exact import structure
from assim.methods.exact.mixtures import summarise
from assim.methods.exact.steps import Summary
from assim.methods.particle import resampling
from assim.methods.particle.filters import check_particles
from assim.methods.series import SeriesSteps, as_quantiles
from assim.models.conditional import GAUSSIAN_GIVEN_A_DRAW, ConditionallyLinearModel, draw_normals, times
from assim.models.linear import Linear, at_step
from assim.store.schema import ROOT, Rows, column
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, generator


class ConditionalMethod(Method):
    particles: int
    resampling: str
    quantiles: Sequence[float]

    def __post_init__(self) -> None:
        check_particles(self.particles)
        check_choice("resampling", self.resampling, resampling.SCHEMES)
        object.__setattr__(self, "quantiles", as_quantiles(self.quantiles))

    @abstractmethod
    def steps(self, setup: Setup) -> "ConditionalSteps": ...

    def log_likelihood(self, setup: Setup) -> float:
        steps = self.steps(setup)
        steps.start()
        with single_threaded():
            return float(np.sum([steps.advance(t, None) for t in range(1, len(steps.clock) + 1)]))


@dataclass(frozen=True)
class RaoBlackwellisedFilter(ConditionalMethod):
    """Each particle samples the latent process, and carries a Kalman filter for the rest of the state.

    It runs a `ConditionallyLinearModel`, or a linear model whose laws are mixtures of Normal ones: Cauchy,
    StudentT, PearsonVII, Laplace and GaussianMixture. The settings are those of `ParticleFilter`.
    """

    particles: int = 1000
    resampling: str = "systematic"
    threshold: float = 0.5
    _: KW_ONLY
    quantiles: Sequence[float] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("threshold", self.threshold, 0, 1)

    def steps(self, setup: Setup) -> "ConditionalSteps":
        return _RaoBlackwellSteps(setup, self)


class MixedNormals(ConditionallyLinearModel):
    """A linear model whose latent process is the mean and standard deviation that each noise has drawn."""

    def __init__(self, model: Linear) -> None:
        self._matrices, self.prior = model.matrices, structure.laws_of(model, "prior")
        self._noises = len(system := structure.laws_of(model, "system"))
        self.laws = system + structure.laws_of(model, "observation")
        self.linear_variables = model.variables or [f"state_{k}" for k in range(len(self.prior))]

    def initial_latent(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.zeros((size, 2 * len(self.laws)))

    def move_latent(self, u: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        return np.hstack(list(draw_normals(self.laws, len(u), rng)))

    def error_means(self, u: np.ndarray) -> np.ndarray:
        """The mean that each observation noise has drawn."""
        return u[:, self._noises : len(self.laws)]

    def given(self, u: np.ndarray, t: int) -> dict[str, Any]:
        transition, loading, observation = (at_step(part, t) for part in self._matrices)
        (means, stds), count = np.hsplit(u, 2), self._noises
        return {
            "transition": transition,
            "offset": times(loading, means[:, :count]),
            "noise": loading * stds[:, None, :count],
            "observation": observation,
            "bias": self.error_means(u),
            "std": stds[:, count:],
        }


class Marginals(NamedTuple):
    """For each particle: its weight, and the mean and standard deviation of each of some quantities."""

    weights: np.ndarray
    means: np.ndarray
    stds: np.ndarray


class ConditionalSteps(SeriesSteps):
    """`state` holds arrays with a row for each particle."""

    phases = ("filter",)
    state_names: tuple[str, ...]

    def __init__(self, setup: Setup, method: ConditionalMethod) -> None:
        self.name, self.method, self.seed = type(method).__name__, method, setup.seed
        super().__init__(setup, self.name, method.quantiles)
        self.values, self.state = self.series.values, dict[str, np.ndarray]()
        self.conditional = self.as_conditional(self.model)
        self.dimension, self._warned = len(self.conditional.variables), False

    def as_conditional(self, model: Any) -> ConditionallyLinearModel:
        if isinstance(model, ConditionallyLinearModel):
            for name in ("initial", "transition", "log_likelihood"):
                if structure.overrides(model, ConditionallyLinearModel, name):
                    raise InputError(
                        f"{self.name} would ignore {type(model).__name__}.{name}; use ParticleFilter"
                    )
            return model
        if not isinstance(model, Linear):
            need = "a linear Gaussian part (assim.ConditionallyLinearModel)"
            raise structure.lacks(self.name, model, need, "ParticleFilter runs any state-space model")
        structure.linear_matrices(model, self.name, self.values)
        need = "laws that are mixtures of Normal ones"
        structure.check_laws(model, self.name, GAUSSIAN_GIVEN_A_DRAW, need, "use ParticleFilter")
        return MixedNormals(model)

    @abstractmethod
    def advance(self, t: int, rows: Rows | None) -> float:
        """Do a step, and return its log-likelihood. Given `rows`, `record` the step in them."""

    def draw_start(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The latent state, and the mean and standard deviation of the linear one."""
        rng, size = generator(self.seed, Purpose.INITIAL), self.method.particles
        mean, std = draw_normals(structure.laws_of(self.conditional, "prior"), size, rng)  # type: ignore[arg-type]
        return self._checked_latent(self.conditional.initial_latent(size, rng), 0), mean, std

    def _checked_latent(self, u: Any, t: int) -> np.ndarray:
        u, shape = np.asarray(u, np.float64), (self.method.particles, len(self.conditional.columns.second))
        if u.shape != shape or not np.isfinite(u).all():
            raise InputError(
                f"{type(self.model).__name__}'s latent state must be finite and of the shape {shape}; at "
                f"step {t} it has the shape {u.shape}"
            )
        return u

    def move_latent(self, t: int, rng: np.random.Generator) -> System:
        self.state["latent"] = self._checked_latent(
            self.conditional.move_latent(self.state["latent"], t, rng), t
        )
        return self.conditional.system_given(self.state["latent"], t, self.values.shape[1])

    def weigh(self, t: int, before: np.ndarray, found: Pass) -> tuple[np.ndarray, float]:
        if np.isnan(self.values[t - 1]).all():
            return before, 0.0
        with np.errstate(divide="ignore"):
            logs = np.log(before) + found.terms
        if not np.isfinite(logs.max()):
            raise InputError(f"{self.name} overflowed at step {t}: no particle has a finite likelihood")
        weights, term = resampling.normalise(logs)
        if not self._warned and resampling.has_collapsed(
            ess := resampling.effective_size(weights), len(weights)
        ):
            self._warned = True
            resampling.warn_of_collapse(
                self.place(t), ess, len(weights), "more particles, or heavier-tailed noise"
            )
        return weights, term

    def choose(self, t: int, weights: np.ndarray) -> np.ndarray:
        return resampling.ancestors(
            weights, self.method.resampling, generator(self.seed, Purpose.RESAMPLING, t)
        )

    def points(self) -> np.ndarray:
        """The reported quantities of which each particle holds one value."""
        return self.state["latent"][:, : len(self.conditional.latent_variables)]

    def summary(self, linear: Marginals) -> Summary:
        shown, points = len(self.conditional.linear_variables), self.points()
        means = np.hstack([linear.means[:, :shown], points])
        return summarise(
            linear.weights, means, np.hstack([linear.stds[:, :shown], 0 * points]), self.quantiles
        )

    def record(
        self,
        t: int,
        rows: Rows,
        term: float,
        weights: tuple[np.ndarray, np.ndarray],
        found: Pass,
        system: System,
    ) -> None:
        """The observations and the diagnostics. A bias is part of the signal, unless it is a noise's mean."""
        (before, after), bias = weights, system.bias
        if linear := isinstance(self.conditional, MixedNormals):
            bias = bias - self.conditional.error_means(self.state["latent"])
        forecast, analysis = (
            times(system.observation, own.means) + bias for own in (found.predicted, found.filtered)
        )
        stds = np.sqrt(
            np.square(np.einsum("...kj,...ij->...ki", system.observation, found.predicted.roots)).sum(2)
        )
        mean, spread, _ = summarise(before, forecast, stds, ())
        if linear:
            mean = structure.expected_values(structure.laws_of(self.model, "observation"), mean)
        rows |= self.data_rows(
            t - 1, np.array([term]), forecast=mean, forecast_spread=spread, analysis=(after @ analysis)[None]
        )
        rows["diagnostics", "ess"] = np.array([resampling.effective_size(after)])

    def groups(self) -> dict[str, xr.Dataset]:
        states = {name: self.state_group(name) for name in (ROOT, "forecast")}
        return states | self.data_groups(ess=column("time", long_name="effective sample size"))

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        rows: Rows = {}
        with stopwatch("filter"), single_threaded():
            self.advance(cycle + 1, rows)
        return 1, self.scored(rows)

    def save(self, snapshot: Snapshot) -> None:
        for name in self.state_names:
            snapshot.put(name, self.state[name])

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self.state = {name: snapshot.get(name) for name in self.state_names}


class _RaoBlackwellSteps(ConditionalSteps):
    state_names = ("latent", "means", "roots", "weights")
    method: RaoBlackwellisedFilter

    def start(self) -> None:
        latent, mean, std = self.draw_start()
        roots, weights = std[:, None] * np.eye(std.shape[1]), np.full(len(std), 1 / len(std))
        self.state = {"latent": latent, "means": mean, "roots": roots, "weights": weights}

    def advance(self, t: int, rows: Rows | None) -> float:
        system, before = self.move_latent(t, generator(self.seed, Purpose.FORECAST, t)), self.state["weights"]
        parts = Gaussians(self.state["means"], self.state["roots"])
        found = forward(system, self.values[t - 1 : t], parts, record=rows is not None)
        after, term = self.weigh(t, before, found)
        if rows is not None:
            for group, weights, own in (("forecast", before, found.predicted), (ROOT, after, found.filtered)):
                rows |= self.state_rows(group, *self.summary(Marginals(weights, own.means, own.spreads)))
            self.record(t, rows, term, (before, after), found, system)
        self.state["weights"] = after
        if resampling.effective_size(after) <= self.method.threshold * len(after):
            chosen = self.choose(t, after)
            self.state = {name: own.take(chosen, axis=0) for name, own in self.state.items()}
            self.state["weights"] = np.full(len(after), 1 / len(after))
        return term
