"""Particle learning of variances (Carvalho, Johannes, Lopes and Polson 2010)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from assim.errors import InputError, suggest
from assim.kernels.exact.kalman import Gaussians, as_system, forward
from assim.methods.base import Setup
from assim.methods.learning.rao_blackwell import ConditionalMethod, ConditionalSteps, Marginals, MixedNormals
from assim.models.conditional import times
from assim.models.laws import GaussianMixture, Law, Normal
from assim.models.priors import InverseGamma, as_priors
from assim.store.schema import ROOT, Rows
from assim.streams import Purpose, generator


@dataclass(frozen=True)
class ParticleLearning(ConditionalMethod):
    """Filter the state and learn noise variances at once, for the models of `RaoBlackwellisedFilter`.

    priors: an `InverseGamma` law for each unknown variance, under "system" or "observation", or under
        "system.0", "system.1", ... where there are several. In a linear model the variance replaces the
        square of that law's std or scale. For a mixture, or in another model, it multiplies the variance.

    Each particle carries the sufficient statistics of its variances, which are drawn afresh at every step.
    They are output as `system_variance`, `system_0_variance` and so on.
    """

    particles: int = 1000
    _: KW_ONLY
    priors: Mapping[str, Any]
    resampling: str = "systematic"
    quantiles: Sequence[float] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "priors", as_priors(self.priors))
        for name, law in self.priors.items():
            if not isinstance(law, InverseGamma):
                raise InputError(f"the prior of {name!r} must be an assim.InverseGamma, not {law!r}")

    def steps(self, setup: Setup) -> ConditionalSteps:
        return _LearningSteps(setup, self)


def _unit_scale(law: Law) -> Law:
    if isinstance(law, GaussianMixture):
        return law
    return replace(law, std=1.0) if isinstance(law, Normal) else replace(law, scale=1.0)  # type: ignore[type-var]


class _LearningSteps(ConditionalSteps):
    state_names = ("latent", "x", "x_std", "shapes", "scales", "variances")

    def __init__(self, setup: Setup, method: ParticleLearning) -> None:
        super().__init__(setup, method)
        self._priors, own, rng = list(method.priors.values()), self.conditional, np.random.default_rng(0)
        example = own.system_given(
            own.move_latent(own.initial_latent(2, rng), 1, rng), 1, self.values.shape[1]
        )
        self._noises = example.noise.shape[2]
        counts = {"system": self._noises, "observation": self.values.shape[1]}
        names = [
            role if count == 1 else f"{role}.{k}" for role, count in counts.items() for k in range(count)
        ]
        for name in method.priors:
            if name not in names:
                raise InputError(f"{type(self.model).__name__} has no noise {name!r}; {suggest(name, names)}")
        self._learnt = [names.index(name) for name in method.priors]  # among system, then observation noises
        if isinstance(own, MixedNormals):
            own.laws = tuple(_unit_scale(law) if k in self._learnt else law for k, law in enumerate(own.laws))
        self.variables = (*own.variables, *(f"{name.replace('.', '_')}_variance" for name in method.priors))
        self.dimension = len(self.variables)
        if self._truth is not None:  # a twin has no true values for the variances
            known = self._truth[:, : len(own.variables)]
            self._truth = np.pad(known, ((0, 0), (0, len(self._priors))), constant_values=np.nan)

    def arrays(self) -> list[tuple[str, tuple[str, ...], int | slice]]:
        super().arrays()  # for its checks of the model's names
        if len(set(self.variables)) < len(self.variables):
            raise InputError(f"a learnt variance shares its name with a variable: {self.variables}")
        return [(name, (), k) for k, name in enumerate(self.variables)]

    def points(self) -> np.ndarray:
        return np.hstack([super().points(), self.state["variances"]])

    def _draw_variances(self, t: int) -> None:
        gammas = generator(self.seed, Purpose.PARAMETERS, t).standard_gamma(self.state["shapes"])
        self.state["variances"] = self.state["scales"] / np.maximum(gammas, 1e-100)

    def start(self) -> None:
        latent, mean, std = self.draw_start()
        shapes, scales = np.array([[(law.shape, law.scale) for law in self._priors]] * len(mean), float).T.mT
        self.state = {"latent": latent, "x": mean, "x_std": std, "shapes": shapes, "scales": scales}
        self._draw_variances(0)

    def advance(self, t: int, rows: Rows | None) -> float:
        """Resample by p(y_t | x_{t−1}, θ), draw the noises given y_t, add their squares, and draw θ."""
        rng, y, size = generator(self.seed, Purpose.FORECAST, t), self.values[t - 1], self.method.particles
        system, state = self.move_latent(t, rng), self.state
        factors = np.ones((size, self._noises + len(y)))
        factors[:, self._learnt] = np.sqrt(state["variances"])
        # x_t = centre + effect · z, with z standard normal. The first step leaves x_0 in z too.
        centre = times(system.transition, state["x"]) + system.offset
        effect = system.noise * factors[:, None, : self._noises]
        if t == 1:
            effect = np.concatenate([effect, system.transition * state["x_std"][:, None]], axis=2)
        count = effect.shape[2]
        of_z = as_system(
            np.zeros((1, count, count)),
            np.zeros((1, count)),
            np.eye(count)[None],
            np.einsum("...kj,...jq->...kq", system.observation, effect),
            times(system.observation, centre) + system.bias,
            system.std * factors[:, self._noises :],
        )
        found = forward(of_z, y[None], Gaussians(np.zeros((size, count)), np.zeros((size, count, count))))
        even = np.full(size, 1 / size)
        weights, term = self.weigh(t, even, found)
        if rows is not None:
            predicted = Marginals(even, centre, np.sqrt(np.square(effect).sum(axis=2)))
            rows |= self.state_rows("forecast", *self.summary(predicted))
            self.record(t, rows, term, (even, weights), found, of_z)
        chosen = np.arange(size) if np.isnan(y).all() else self.choose(t, weights)
        state = self.state = {name: own.take(chosen, axis=0) for name, own in state.items()}
        z = found.filtered.means[chosen] + times(
            found.filtered.roots[chosen].mT, rng.standard_normal((size, count))
        )
        state["x"] = centre[chosen] + times(effect[chosen], z)
        errors = (y - of_z.bias[chosen] - times(of_z.observation[chosen], z)) / of_z.std[chosen]
        squares = np.square(np.hstack([z[:, : self._noises], errors])[:, self._learnt]) * state["variances"]
        state["shapes"] += 0.5 * ~np.isnan(squares)
        state["scales"] += 0.5 * np.nan_to_num(squares)
        self._draw_variances(t)
        if rows is not None:
            rows |= self.state_rows(ROOT, *self.summary(Marginals(even, state["x"], 0 * state["x"])))
        return term
