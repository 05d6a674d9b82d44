"""Models that are linear and Gaussian once a latent part of the state is known."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from assim.errors import InputError
from assim.kernels.exact.kalman import System, as_system
from assim.models.laws import Cauchy, GaussianMixture, Laplace, Law, Normal, PearsonVII, StudentT, as_laws
from assim.models.linear import check_law
from assim.models.state_space import StateSpaceModel

GAUSSIAN_GIVEN_A_DRAW = (Normal, Cauchy, StudentT, PearsonVII, Laplace, GaussianMixture)


def draw_normals(laws: Sequence[Law], size: int, rng: np.random.Generator) -> np.ndarray:
    """(2, size, laws): means and standard deviations such that a Normal draw with them has each law."""
    found = np.empty((2, size, len(laws)))
    for k, law in enumerate(laws):
        law = law.as_student() if isinstance(law, PearsonVII) else law
        if isinstance(law, Normal):
            own: tuple[Any, Any] = law.mean, law.std
        elif isinstance(law, Cauchy):
            own = law.location, law.scale / np.maximum(np.abs(rng.standard_normal(size)), 1e-50)
        elif isinstance(law, StudentT):
            precision = np.maximum(rng.standard_gamma(law.degrees / 2, size), 1e-100) * (2 / law.degrees)
            own = law.location, law.scale / np.sqrt(precision)
        elif isinstance(law, Laplace):
            own = law.location, law.scale * np.sqrt(2 * rng.standard_exponential(size))
        elif isinstance(law, GaussianMixture):
            chosen = np.searchsorted(np.cumsum(law.weights)[:-1], rng.random(size), side="right")
            own = np.take(law.means, chosen), np.take(law.stds, chosen)
        else:
            raise InputError(f"{type(law).__name__} is not a mixture of Normal laws; use ParticleFilter")
        found[0, :, k], found[1, :, k] = own
    return found


class Columns(NamedTuple):
    """Two parts side by side in one state, with the named components of both in front."""

    first: np.ndarray
    second: np.ndarray

    @staticmethod
    def of(sizes: tuple[int, int], named: tuple[int, int]) -> "Columns":
        if any(count > size for count, size in zip(named, sizes, strict=True)):
            raise InputError(f"the model names {named} variables in parts of {sizes} components")
        counts = [*named, sizes[0] - named[0], sizes[1] - named[1]]
        owner = np.repeat([0, 1, 0, 1], counts)
        return Columns(np.flatnonzero(owner == 0), np.flatnonzero(owner == 1))

    def join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        x = np.empty((len(first), len(self.first) + len(self.second)))
        x[:, self.first], x[:, self.second] = first, second
        return x


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(1 or size, m, n) by (size, n)"""
    return np.einsum("...ij,...j->...i", matrices, vectors)


class ConditionallyLinearModel(StateSpaceModel):
    """A latent process u of any kind, and given it

        x_t = transition · x_{t−1} + offset + noise · N(0, I),
        y_t = observation · x_t + bias + std · N(0, I).

    Write `initial_latent`, `move_latent` and `given`, and set `prior` to a law for each component of x_0.
    `RaoBlackwellisedFilter` samples only u; the model also runs under every particle method.
    """

    prior: Law | Sequence[Law]
    linear_variables: Sequence[str] = ("x",)  # names for the leading components of x
    latent_variables: Sequence[str] = ()  # and of u

    @abstractmethod
    def initial_latent(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of u at t = 0, (size, m)."""

    @abstractmethod
    def move_latent(self, u: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of u at t, given u at t − 1."""

    @abstractmethod
    def given(self, u: np.ndarray, t: int) -> dict[str, Any]:
        """transition (d, d), noise (d, q), observation (k, d), std (k,), and optionally offset (d,) and
        bias (k,). One that depends on u has a first axis more, of length size."""

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.linear_variables, *self.latent_variables)

    @cached_property
    def columns(self) -> Columns:
        example = np.asarray(self.initial_latent(2, np.random.default_rng(0)))
        if example.ndim != 2:
            raise InputError(
                f"{type(self).__name__}.initial_latent must return (size, m), not {example.shape}"
            )
        sizes = len(as_laws("prior", getattr(self, "prior", None))), example.shape[1]  # type: ignore[arg-type]
        return Columns.of(sizes, (len(self.linear_variables), len(self.latent_variables)))

    def system_given(self, u: np.ndarray, t: int, width: int | None = None) -> System:
        """What `given` returns, checked, with a first axis on each array."""
        found, name, size = self.given(u, t), f"{type(self).__name__}.given", len(self.columns.first)
        if not isinstance(found, dict) or set(found) | {"offset", "bias"} != set(System._fields):
            raise InputError(
                f"{name} must return a dict of transition, noise, observation, std, offset and bias"
            )
        parts = {key: np.asarray(value, np.float64) for key, value in found.items()}
        count, noises = (parts[key].shape[-1] if parts[key].ndim else 1 for key in ("std", "noise"))
        width = count if width is None else width
        shapes = (size, size), (size,), (size, noises), (width, size), (width,), (width,)
        for key, shape in zip(System._fields, shapes, strict=True):
            part = parts.setdefault(key, np.zeros(shape))
            if part.shape not in (shape, (1, *shape), (len(u), *shape)):
                raise InputError(
                    f"{name} returned {key} of the shape {part.shape} at step {t}, not {shape} or "
                    f"{(len(u), *shape)}"
                )
            if not np.isfinite(part).all() or (key == "std" and not (part > 0).all()):
                wanted = "positive" if key == "std" else "finite"
                raise InputError(f"{name} returned {key} that is not {wanted} at step {t}")
            parts[key] = part if part.ndim > len(shape) else part[None]
        return as_system(*(parts[key] for key in System._fields))

    def initial(self, size: int, rng: np.random.Generator) -> np.ndarray:
        x = np.stack([law.sample(size, rng) for law in as_laws("prior", self.prior)], axis=1)
        return self.columns.join(x, self.initial_latent(size, rng))

    def transition(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        u = self.move_latent(x[:, self.columns.second], t, rng)
        own = self.system_given(u, t)
        noise = times(own.noise, rng.standard_normal((len(x), own.noise.shape[2])))
        return self.columns.join(times(own.transition, x[:, self.columns.first]) + own.offset + noise, u)

    def _signal(self, x: np.ndarray, t: int, width: int | None) -> tuple[np.ndarray, np.ndarray]:
        own = self.system_given(x[:, self.columns.second], t, width)
        return times(own.observation, x[:, self.columns.first]) + own.bias, own.std

    def log_likelihood(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        mean, std = self._signal(x, t, len(y))
        terms = -0.5 * np.square((y - mean) / std) - np.log(std * math.sqrt(2 * math.pi))
        return terms[:, ~np.isnan(y)].sum(axis=1)

    def observe(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        mean, std = self._signal(x, t, None)
        return mean + std * rng.standard_normal(mean.shape)


@dataclass(frozen=True, kw_only=True)
class TrendVolatility(ConditionallyLinearModel):
    """y = trend + N(0, exp log_variance), where the second differences of both are noise.

    trend_noise: Normal, Cauchy or another mixture of Normal laws. volatility_noise: any law.
    The priors are of each value at t = 0, and of its slope: its difference from the value before.
    """

    trend_noise: Law
    volatility_noise: Law
    trend_prior: Law
    slope_prior: Law
    volatility_prior: Law
    volatility_slope_prior: Law

    linear_variables, latent_variables = ("trend",), ("log_variance",)
    thread_safe = True

    def __post_init__(self) -> None:
        for field in fields(self):
            check_law(field.name, getattr(self, field.name))
        if not isinstance(self.trend_noise, GAUSSIAN_GIVEN_A_DRAW):
            raise InputError(
                f"trend_noise must be a Normal law or a mixture of them, not {self.trend_noise!r}"
            )

    @property
    def prior(self) -> Sequence[Law]:  # type: ignore[override]
        return self.trend_prior, self.slope_prior

    def initial_latent(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """The log variance, its difference, and the mean and standard deviation of the trend's noise."""
        laws = self.volatility_prior, self.volatility_slope_prior
        return np.stack([*(law.sample(size, rng) for law in laws), *np.zeros((2, size))], axis=1)

    def move_latent(self, u: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        slope = u[:, 1] + self.volatility_noise.sample(len(u), rng)
        return np.stack(
            [u[:, 0] + slope, slope, *draw_normals([self.trend_noise], len(u), rng)[..., 0]], axis=1
        )

    def given(self, u: np.ndarray, t: int) -> dict[str, Any]:
        return {
            "transition": [[1.0, 1.0], [0.0, 1.0]],
            "offset": u[:, [2, 2]],
            "noise": u[:, [3, 3], None],
            "observation": [[1.0, 0.0]],
            "std": np.exp(np.clip(u[:, :1], -600, 600) / 2),  # a long gap lets some particles run far
        }
