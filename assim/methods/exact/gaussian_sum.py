"""The Gaussian-sum filter and smoother (Sorenson and Alspach 1971; Kitagawa 1994)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from assim.errors import InputError, check_count
from assim.kernels.exact import mixture
from assim.kernels.exact.kalman import Gaussians, Pass, System, as_system, forward
from assim.methods.base import Setup
from assim.methods.exact import structure
from assim.methods.exact.information import NEGLIGIBLE, Likelihoods, combine, reduce_likelihoods
from assim.methods.exact.mixtures import Branches, branches_of, equivalents, parts_of, summarise
from assim.methods.exact.steps import ExactMethod, ExactSteps, Summary, stack_summaries
from assim.methods.particle.resampling import normalise
from assim.models.laws import GaussianMixture, Normal
from assim.models.linear import at_step
from assim.store.schema import ROOT, Rows

_MOST_BRANCHES = 4096  # the reduction compares every pair


@dataclass(frozen=True)
class GaussianSumFilter(ExactMethod):
    """The filter of a linear model whose laws are `Normal` or `GaussianMixture`.

    components: how many Gaussians are kept after each step. With enough of them it is exact.
    """

    components: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("components", self.components)

    def steps(self, setup: Setup) -> ExactSteps:
        return GaussianSumSteps(setup, self)


class _Step(NamedTuple):
    before: np.ndarray  # the branches' weights without the step's data
    after: np.ndarray
    term: float
    found: Pass
    system: System


class GaussianSumSteps(ExactSteps):
    state_names = ("weights", "means", "roots")
    history_names = (*state_names, "counts")

    def __init__(self, setup: Setup, method: GaussianSumFilter) -> None:
        super().__init__(setup, method)
        self.matrices = structure.linear_matrices(self.model, self.name, self.values)
        need, advice = "Normal or GaussianMixture noise", "use GridFilter or RaoBlackwellisedFilter"
        structure.check_laws(self.model, self.name, (Normal, GaussianMixture), need, advice)
        self.dimension, self.most = self.matrices.transition.shape[1], method.components
        self.laws = {role: structure.laws_of(self.model, role) for role in structure.ROLES}
        prior, system, observation = (
            math.prod(len(parts_of(law)) for law in laws) for laws in self.laws.values()
        )
        if (count := max(prior, self.most * system * observation)) > _MOST_BRANCHES:
            raise InputError(
                f"{self.name} would make {count:,} Gaussians a step, and can reduce {_MOST_BRANCHES:,}; "
                "use fewer components or fewer mixture laws, or RaoBlackwellisedFilter"
            )
        self._known: dict[tuple[str, bytes], Branches] = {}

    def _branches(self, role: str, acting: Any) -> Branches:
        if (key := (role, acting.tobytes())) not in self._known:
            self._known[key] = branches_of(self.laws[role], acting.tolist())
        return self._known[key]

    def system_branches(self, t: int) -> Branches:
        return self._branches("system", at_step(self.matrices.loading, t).any(axis=0))

    def _noises(self, t: int) -> tuple[np.ndarray, System]:
        """The log weight and the Gaussian system of each branch of a step."""
        transition, loading, observation = (at_step(part, t) for part in self.matrices)
        moves, errors = self.system_branches(t), self._branches("observation", ~np.isnan(self.values[t - 1]))
        move, error = np.divmod(np.arange(len(moves.means) * len(errors.means)), len(errors.means))
        system = System(
            transition[None],
            moves.means[move] @ loading.T,
            loading * moves.stds[move, None],
            observation[None],
            errors.means[error],
            errors.stds[error],
        )
        return moves.log_weights[move] + errors.log_weights[error], system

    def _keep(self, weights: np.ndarray, parts: Gaussians) -> None:
        left = weights > NEGLIGIBLE
        weights, parts = weights[left], Gaussians(parts.means[left], parts.roots[left])
        if len(weights) > self.most:
            weights, parts, _ = mixture.reduce(weights, parts, self.most)
        self.state = {"weights": weights, **parts._asdict()}

    def start(self) -> None:
        prior = self._branches("prior", np.ones(self.dimension, bool))
        roots = prior.stds[:, None] * np.eye(self.dimension)
        self._keep(np.exp(prior.log_weights), Gaussians(prior.means, roots))

    def _advance(self, t: int) -> _Step:
        log_weights, system = self._noises(t)
        old, branch = np.divmod(np.arange(len(self.state["weights"]) * len(log_weights)), len(log_weights))
        system = as_system(*(part if len(part) == 1 else part[branch] for part in system))
        parts = Gaussians(self.state["means"][old], self.state["roots"][old])
        found = forward(system, self.values[t - 1 : t], parts)
        log_weights = np.log(self.state["weights"])[old] + log_weights[branch]
        after, term = normalise(self.checked(t - 1, log_weights + found.terms[None])[0])
        self.checked(t - 1, parts.roots[None])
        self._keep(after, parts)
        if np.isnan(self.values[t - 1]).all():
            term = 0.0  # and not the rounding error of the weights' sum
        return _Step(normalise(log_weights)[0], after, term, found, system)

    def terms(self) -> np.ndarray:
        return np.array([self._advance(t).term for t in range(1, len(self.values) + 1)])

    def _summary(self, weights: np.ndarray, parts: Gaussians) -> Summary:
        shown = slice(self.reported)
        return summarise(weights, parts.means[:, shown], parts.spreads[:, shown], self.quantiles)

    def filter(self, first: int, stop: int) -> Rows:
        predicted, filtered, terms, signals = [], [], [], []
        for t in range(first + 1, stop + 1):
            step = self._advance(t)
            self.remember(**self.state, counts=np.array([len(self.state["weights"])]))
            predicted.append(self._summary(step.before, step.found.predicted))
            filtered.append(self._summary(step.after, step.found.filtered))
            terms.append(step.term)
            signals.append(equivalents(step.before, step.after, step.found, step.system))
        rows = self.state_rows("forecast", *stack_summaries(predicted))
        rows |= self.state_rows(ROOT, *stack_summaries(filtered))
        return rows | structure.signal_rows(self, first, terms, signals)

    def smoother(self) -> Rows:
        """The two-filter formula, p(x_t | all) ∝ p(x_t | y_1..t) p(y_t+1..T | x_t).

        States are measured from the filtered mean of their step, which keeps large numbers from cancelling.
        """
        cuts = np.cumsum(self.recall("counts"))[:-1]
        weights, means, roots = (np.split(self.recall(name), cuts) for name in self.state_names)
        centres = [own @ mean for own, mean in zip(weights, means, strict=True)]
        later, summaries = Likelihoods.flat(self.dimension), []
        for t in range(len(self.values), 0, -1):
            centre = centres[t - 1]
            filtered = weights[t - 1], Gaussians(means[t - 1] - centre, roots[t - 1])
            log_weights, parts = combine(*filtered, later)
            flat = Gaussians(*(part.reshape(-1, *part.shape[2:]) for part in parts))
            shares = normalise(self.checked(t - 1, log_weights.reshape(1, -1))[0])[0]
            summaries.append(self._summary(shares, Gaussians(flat.means + centre, flat.roots)))
            if t > 1:
                later = reduce_likelihoods(later, log_weights, parts, filtered, self.most)
                branch_weights, system = self._noises(t)
                system = system._replace(
                    offset=system.offset + (system.transition @ centres[t - 2] - centre),
                    bias=system.bias + system.observation @ centre,
                )
                later = later.back(branch_weights, system, self.values[t - 1])
        return self.state_rows("smoothed", *stack_summaries(summaries[::-1]), first=0)
