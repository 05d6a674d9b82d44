"""The contract of a small model that runs with very many particles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from assim.errors import InputError


class StateSpaceModel(ABC):
    """A model whose state is a short vector. Write `initial`, `transition` and `log_likelihood`.

    Steps are t = 1..T. States are arrays (size, d), with a row for each particle.
    """

    variables: Sequence[str] | None = (
        None  # names for the leading components; those after them are not output
    )
    informative_missingness = False  # set it to have `log_likelihood` called where y is all NaN
    thread_safe = False

    @abstractmethod
    def initial(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the state at t = 0."""

    @abstractmethod
    def transition(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the state at t, given the state at t − 1."""

    @abstractmethod
    def log_likelihood(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        """log p(y | x) for each row of x. y is a vector, with NaN where a value is missing."""

    def observe(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        """Optional: draws of y given x, (size, k). Twin experiments and predicted observations use it."""
        raise NotImplementedError

    def log_transition(self, x: np.ndarray, previous: np.ndarray, t: int) -> np.ndarray:
        """Optional: log p(x at t | previous at t − 1), row by row. Proposals and some smoothers use it."""
        raise NotImplementedError


def offers(model: StateSpaceModel, method: str) -> bool:
    """Whether the model has written this optional method."""
    own = getattr(model, method, None)
    return own is not None and getattr(own, "__func__", own) is not getattr(StateSpaceModel, method, None)


def check_state_space(model: object, method: str) -> None:
    if not isinstance(model, StateSpaceModel):
        what = (
            f"the class {model.__name__}; call it first" if isinstance(model, type) else type(model).__name__
        )
        raise InputError(f"{method} needs an assim.StateSpaceModel, not {what}")
