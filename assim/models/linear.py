"""Linear models with noises of any law."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from assim.errors import InputError
from assim.models.additive import AdditiveModel
from assim.models.laws import Law, Normal

_STANDARD = Normal()


class Matrices(NamedTuple):
    """Each has time first: one matrix for all steps, or one for each step."""

    transition: np.ndarray  # (1 or T, d, d)
    loading: np.ndarray  # (1 or T, d, noises)
    observation: np.ndarray  # (1 or T, k, d)


def at_step(matrices: np.ndarray, t: int) -> np.ndarray:
    return matrices[0 if len(matrices) == 1 else t - 1]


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
            if not isinstance(law := getattr(self, name), Law):
                raise InputError(f"{name} must be a noise law such as assim.Normal(0, 1), not {law!r}")

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(*np.ones((3, 1, 1, 1)))
