"""The contract of a small model that runs with very many particles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from assim.errors import InputError


class StateSpaceModel(ABC):
    """A model whose state is a short vector. Write `initial`, `transition` and `log_likelihood`.

    Steps are t = 1..T. States are arrays (size, d), with a row for each particle.
    """

    variables: Sequence[str] | None = None  # of the leading components; the others are not output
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

    def propose(
        self, x: np.ndarray, y: np.ndarray, t: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Optional, for `proposal=True`: draws of the state at t from some q(· | x, y), and for each
        draw log p(draw | x) − log q(draw | x, y)."""
        raise NotImplementedError

    def look_ahead(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        """Optional, for `auxiliary=True`: a guess at log p(y at t | x at t − 1), for each row of x."""
        raise NotImplementedError

    def adapt(self, mean: np.ndarray, covariance: np.ndarray, t: int) -> "StateSpaceModel":
        """Optional: the model that takes step t, given the weighted particles' mean (d,) and covariance
        (d, d) at t − 1. Return a changed copy; this one is asked again at the next step."""
        raise NotImplementedError

    def review(self, x: np.ndarray, weights: np.ndarray, t: int) -> None:
        """Optional: see all the particles after the last observation of a run, as to warn of something."""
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


def require(model: StateSpaceModel, signature: str, user: str) -> None:
    if not offers(model, signature.partition("(")[0]):
        raise InputError(f"{type(model).__name__} needs a method {signature} for {user}")


def checked(model: object, method: str, result: Any, shape: tuple[int, ...], t: int) -> np.ndarray:
    """What a model's method returned, as float64. Broadcasting must never hide a wrong shape."""
    values = np.asarray(result)
    if values.shape != shape or values.dtype.kind not in "fiub":
        found = "None" if result is None else f"{values.dtype} of shape {values.shape}"
        raise InputError(
            f"{type(model).__name__}.{method} must return real numbers of shape {shape}, "
            f"but at step {t} it returned {found}"
        )
    return values.astype(np.float64, copy=False)


def state_dimension(model: StateSpaceModel) -> int:
    shape = np.shape(model.initial(3, np.random.Generator(np.random.Philox(0))))
    if len(shape) != 2 or shape[0] != 3 or not shape[1]:
        raise InputError(
            f"{type(model).__name__}.initial must return the shape (size, d), but for size 3 it gave {shape}"
        )
    return shape[1]
