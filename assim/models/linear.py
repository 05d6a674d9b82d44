"""Linear models with noises of any law."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from assim.errors import InputError
from assim.models.additive import AdditiveModel
from assim.models.laws import Law, Normal, as_laws

_STANDARD = Normal()


class Matrices(NamedTuple):
    """Each has time first: one matrix for all steps, or one for each step."""

    transition: np.ndarray  # (1 or T, d, d)
    loading: np.ndarray  # (1 or T, d, noises)
    observation: np.ndarray  # (1 or T, k, d)


def at_step(matrices: np.ndarray, t: int) -> np.ndarray:
    if 1 < len(matrices) < t:
        raise InputError(f"the model has matrices for {len(matrices)} steps, and none for step {t}")
    return matrices[0 if len(matrices) == 1 else t - 1]


def check_law(name: str, law: object) -> None:
    if not isinstance(law, Law):
        raise InputError(f"{name} must be a noise law such as assim.Normal(0, 1), not {law!r}")


class Linear(AdditiveModel):
    """x_t = F x_{t−1} + G v_t and y_t = H x_t + w_t."""

    @property
    @abstractmethod
    def matrices(self) -> Matrices: ...

    def drift(self, x: np.ndarray, t: int) -> np.ndarray:
        return x @ at_step(self.matrices.transition, t).T

    def signal(self, x: np.ndarray, t: int) -> np.ndarray:
        return x @ at_step(self.matrices.observation, t).T

    def loading(self, t: int) -> np.ndarray:
        return at_step(self.matrices.loading, t)

    def drift_jacobian(self, x: np.ndarray, t: int) -> np.ndarray:
        return at_step(self.matrices.transition, t)

    def signal_jacobian(self, x: np.ndarray, t: int) -> np.ndarray:
        return at_step(self.matrices.observation, t)

    def check_matrices(self, steps: int = 1) -> None:
        """That they suit the laws, and last this many steps."""
        size, noises, width = (
            len(as_laws(role, getattr(self, role))) for role in ("prior", "system", "observation")
        )
        shapes = (size, size), (size, noises), (width, size)
        for name, found, shape in zip(Matrices._fields, self.matrices, shapes, strict=True):
            if found.shape[1:] != shape or not len(found):
                raise InputError(
                    f"the {name} matrix has the shape {found.shape[1:]}, but {size} prior, {noises} system "
                    f"and {width} observation laws call for {shape}"
                )
            at_step(found, steps)


@dataclass(frozen=True)
class LocalLevel(Linear):
    """A random walk, `level`, observed in noise."""

    system: Law = _STANDARD
    observation: Law = _STANDARD
    prior: Law = _STANDARD

    variables = ("level",)
    thread_safe = True

    def __post_init__(self) -> None:
        for name in ("system", "observation", "prior"):
            check_law(name, getattr(self, name))

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(*np.ones((3, 1, 1, 1)))


def as_array(name: str, value: Any) -> np.ndarray:
    """A copy of the user's numbers, which must all be finite."""
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with rows of one length") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold only finite numbers")
    return array


def _as_matrices(name: str, value: Any) -> np.ndarray:
    array = as_array(name, value)
    if array.ndim > 3:
        raise InputError(f"{name} must be a matrix, or one for each step, not of the shape {array.shape}")
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearModel(Linear):
    """x_t = F x_{t−1} + G v_t and y_t = H x_t + w_t, from the matrices.

    Each is one matrix, or an array with one for each step. G is by default the leading columns of the
    identity. `prior`, `system` and `observation` hold a law for each component of x_0, v and w; a single
    prior or observation law serves every component.
    """

    transition_matrix: Any
    observation_matrix: Any
    loading_matrix: Any = None
    system: Law | Sequence[Law]
    observation: Law | Sequence[Law]
    prior: Law | Sequence[Law]
    variables: Sequence[str] | None = None

    thread_safe = True

    def __post_init__(self) -> None:
        if isinstance(self.variables, str):
            raise InputError(f"variables must be a list of names, such as [{self.variables!r}]")
        for role, name in (("prior", "transition_matrix"), ("observation", "observation_matrix")):
            count = _as_matrices(name, getattr(self, name)).shape[1]
            if isinstance(law := getattr(self, role), Law) and count > 1:
                object.__setattr__(self, role, (law,) * count)
        self.check_matrices()

    @cached_property
    def matrices(self) -> Matrices:
        transition = _as_matrices("transition_matrix", self.transition_matrix)
        leading = np.eye(transition.shape[1], len(as_laws("system", self.system)))
        if self.loading_matrix is None and leading.shape[1] > len(leading):
            raise InputError("there are more system laws than state components, so give loading_matrix")
        loading = leading if self.loading_matrix is None else self.loading_matrix
        return Matrices(
            transition,
            _as_matrices("loading_matrix", loading),
            _as_matrices("observation_matrix", self.observation_matrix),
        )
