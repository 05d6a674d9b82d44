"""Laws for parameters. `support` tells the methods which transformation frees one of its bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from assim.errors import InputError, check_between, check_positive
from assim.models.laws import Law, Normal


@dataclass(frozen=True)
class Uniform(Law):
    """Equal density from `lower` to `upper`."""

    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        check_between("lower", self.lower)
        check_between("upper", self.upper)
        if self.lower >= self.upper:
            raise InputError(f"lower must be below upper, not {self.lower!r} and {self.upper!r}")

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def sample(self, size: Any, rng: np.random.Generator) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * rng.random(size)

    def log_density(self, x: Any) -> np.ndarray:
        return np.where((x >= self.lower) & (x <= self.upper), -np.log(self.upper - self.lower), -np.inf)

    def cdf(self, x: Any) -> np.ndarray:
        return np.clip((x - self.lower) / (self.upper - self.lower), 0.0, 1.0)

    def survival(self, x: Any) -> np.ndarray:
        return np.clip((self.upper - x) / (self.upper - self.lower), 0.0, 1.0)

    def moments(self) -> tuple[float, float]:
        return (self.lower + self.upper) / 2, (self.upper - self.lower) ** 2 / 12


class _OnLogScale(Law):
    """The exponential of the law `_log`."""

    @property
    def _log(self) -> Law:
        raise NotImplementedError

    def sample(self, size: Any, rng: np.random.Generator) -> np.ndarray:
        return np.exp(self._log.sample(size, rng))

    def log_density(self, x: Any) -> np.ndarray:
        return np.where(x > 0, self._log.log_density(_safe_log(x)) - _safe_log(x), -np.inf)

    def cdf(self, x: Any) -> np.ndarray:
        return np.where(x > 0, self._log.cdf(_safe_log(x)), 0.0)

    def survival(self, x: Any) -> np.ndarray:
        return np.where(x > 0, self._log.survival(_safe_log(x)), 1.0)


def _safe_log(x: Any) -> np.ndarray:
    return np.log(np.where(x > 0, x, 1.0))


@dataclass(frozen=True)
class LogUniform(_OnLogScale):
    """From `lower` to `upper`, with a uniform logarithm."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        check_positive("lower", self.lower)
        Uniform(self.lower, self.upper)

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def _log(self) -> Law:
        return Uniform(math.log(self.lower), math.log(self.upper))

    def moments(self) -> tuple[float, float]:
        mean = (self.upper - self.lower) / math.log(self.upper / self.lower)
        return mean, mean * ((self.upper + self.lower) / 2 - mean)


@dataclass(frozen=True)
class LogNormal(_OnLogScale):
    """The law of exp(Normal(location, scale))."""

    location: float = 0.0
    scale: float = 1.0

    support = 0.0, math.inf

    def __post_init__(self) -> None:
        check_between("location", self.location)
        check_positive("scale", self.scale)

    @property
    def _log(self) -> Law:
        return Normal(self.location, self.scale)

    def moments(self) -> tuple[float, float]:
        mean = math.exp(self.location + self.scale**2 / 2)
        return mean, mean**2 * math.expm1(self.scale**2)


@dataclass(frozen=True)
class InverseGamma(Law):
    """The density ∝ x^−(shape + 1) exp(−scale / x): the conjugate prior of a variance."""

    shape: float
    scale: float

    support = 0.0, math.inf

    def __post_init__(self) -> None:
        check_positive("shape", self.shape)
        check_positive("scale", self.scale)

    def sample(self, size: Any, rng: np.random.Generator) -> np.ndarray:
        # A small shape gives draws that underflow.
        return self.scale / np.maximum(rng.standard_gamma(self.shape, size), 1e-100)

    def _rate(self, x: Any) -> np.ndarray:
        return np.where(x > 0, self.scale / np.where(x > 0, x, 1.0), np.inf)

    def log_density(self, x: Any) -> np.ndarray:
        constant = self.shape * math.log(self.scale) - math.lgamma(self.shape)
        return constant - (self.shape + 1) * _safe_log(x) - self._rate(x)

    def cdf(self, x: Any) -> np.ndarray:
        return special.gammaincc(self.shape, self._rate(x))

    def survival(self, x: Any) -> np.ndarray:
        return special.gammainc(self.shape, self._rate(x))

    def moments(self) -> tuple[float, float]:
        mean = self.scale / (self.shape - 1) if self.shape > 1 else math.nan
        return mean, mean**2 / (self.shape - 2) if self.shape > 2 else math.inf


def support_of(law: Law) -> tuple[float, float]:
    return getattr(law, "support", (-math.inf, math.inf))


def as_priors(priors: Any) -> dict[str, Law]:
    """{name: law}. Inner mappings join their keys with dots, which is how TOML reads `system.std = ...`."""
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(f"priors must map each parameter's name to a law, not be {priors!r}")
    found: dict[str, Law] = {}
    for name, law in priors.items():
        if isinstance(law, Mapping):
            found |= as_priors({f"{name}.{key}": inner for key, inner in law.items()})
        elif isinstance(law, Law):
            found[str(name)] = law
        else:
            raise InputError(f"the prior of {name!r} must be a law such as assim.Uniform(0, 1), not {law!r}")
    return found
