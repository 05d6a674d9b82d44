"""Trend, seasonal and autoregressive components, which add together."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from assim.errors import InputError, check_count
from assim.models.laws import Law, as_laws
from assim.models.linear import Linear, Matrices, as_array, check_law


def difference_coefficients(order: int) -> np.ndarray:
    """The c in x_t = Σ c_j x_{t−j}, whose differences of this order vanish."""
    return np.array([-((-1.0) ** j) * math.comb(order, j) for j in range(1, order + 1)])


class _Adding(Linear):
    thread_safe = True

    def __add__(self, other: Any) -> "Sum":
        """Add a component, or a law as the observation noise."""
        if not isinstance(other, _Adding | Law):
            return NotImplemented
        parts: list[Any] = []
        noises: list[Any] = []
        terms: tuple[Any, Any] = self, other
        for term in terms:
            if isinstance(term, Law):
                noises.append(term)
                continue
            noises += [] if term.observation is None else [term.observation]
            if isinstance(term, Sum):
                parts += term.components
            else:
                parts.append(term if term.observation is None else replace(term, observation=None))
        if len(noises) > 1:
            raise InputError("a sum has one observation noise, but more than one of its terms gives one")
        return Sum(parts, noises[0] if noises else None)


@dataclass(frozen=True, kw_only=True)
class Component(_Adding):
    """x_t = Σ c_j x_{t−j} + system noise. The state is (x_t, x_{t−1}, ...).

    prior: the law of x_0 and, independently, of each value before it; or a list of their laws.
    observation: the noise that the component is seen in, unless a sum gives it.
    """

    system: Law
    prior: Law | Sequence[Law]
    observation: Law | None = None  # type: ignore[assignment]
    variable: str

    @abstractmethod
    def recursion(self) -> np.ndarray: ...

    def __post_init__(self) -> None:
        check_law("system", self.system)
        if self.observation is not None:
            check_law("observation", self.observation)
        if not isinstance(self.variable, str) or not self.variable:
            raise InputError(f"variable must be a name, not {self.variable!r}")
        size, laws = len(self.recursion()), as_laws("prior", self.prior)
        if len(laws) not in (1, size):
            raise InputError(f"prior must be one law, or one for each of {size} states, not {len(laws)}")
        object.__setattr__(self, "prior", laws * (size // len(laws)) if size > 1 else laws[0])

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.variable,)

    @cached_property
    def matrices(self) -> Matrices:
        recursion = self.recursion()
        size = len(recursion)
        transition, first = np.eye(size, k=-1), np.eye(1, size)
        transition[0] = recursion
        return Matrices(transition[None], first.reshape(1, size, 1), first[None])


@dataclass(frozen=True)
class Trend(Component):
    """A curve whose differences of `order` 1, 2 or 3 are the system noise."""

    order: int = 1
    variable: str = field(default="trend", kw_only=True)

    def recursion(self) -> np.ndarray:
        check_count("order", self.order)
        if self.order > 3:
            raise InputError(f"a trend's order must be 1, 2 or 3, not {self.order}")
        return difference_coefficients(self.order)


@dataclass(frozen=True)
class Seasonal(Component):
    """A pattern whose sum over any `period` steps is the system noise."""

    period: int
    variable: str = field(default="seasonal", kw_only=True)

    def recursion(self) -> np.ndarray:
        check_count("period", self.period, least=2)
        return -np.ones(self.period - 1)


@dataclass(frozen=True)
class Autoregressive(Component):
    """x_t = Σ coefficients_j x_{t−j} + system noise."""

    coefficients: Sequence[float]
    variable: str = field(default="autoregressive", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "coefficients", tuple(self.recursion().tolist()))

    def recursion(self) -> np.ndarray:
        coefficients = as_array("coefficients", self.coefficients)
        if coefficients.ndim != 1 or not len(coefficients):
            raise InputError(f"coefficients must be a list such as [0.9], not {self.coefficients!r}")
        return coefficients


@dataclass(frozen=True)
class Sum(_Adding):
    """Components seen as their sum, in `observation` noise. `Trend(...) + Seasonal(...) + law` makes one.

    The state holds each component's present value, then their earlier values.
    """

    components: Sequence[Component]
    observation: Law | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        parts = tuple(self.components) if isinstance(self.components, Sequence) else ()
        if not parts or not all(isinstance(part, Component) for part in parts):
            raise InputError("components must be a list of Trend, Seasonal and Autoregressive models")
        if any(part.observation is not None for part in parts):
            raise InputError("give the observation noise to the sum, not to its components")
        if self.observation is not None:
            check_law("observation", self.observation)
        object.__setattr__(self, "components", parts)
        if len(set(self.variables)) < len(parts):
            raise InputError(f"two components share a name in {self.variables}; set `variable` on one")

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(part.variable for part in self.components)

    @property
    def system(self) -> tuple[Law, ...]:  # type: ignore[override]
        return tuple(part.system for part in self.components)

    @cached_property
    def prior(self) -> tuple[Law, ...]:  # type: ignore[override]
        laws = [law for part in self.components for law in as_laws("prior", part.prior)]
        return tuple(laws[k] for k in self._order)

    @cached_property
    def _order(self) -> np.ndarray:
        is_earlier = [lag > 0 for part in self.components for lag in range(len(part.recursion()))]
        return np.argsort(is_earlier, kind="stable")

    @cached_property
    def matrices(self) -> Matrices:
        blocks, first = np.zeros((len(self._order),) * 2), 0
        for part in self.components:
            own = part.matrices.transition[0]
            blocks[first : first + len(own), first : first + len(own)] = own
            first += len(own)
        loading = np.eye(len(blocks), len(self.components))
        return Matrices(
            blocks.take(self._order, 0).take(self._order, 1)[None], loading[None], loading.sum(1)[None, None]
        )
