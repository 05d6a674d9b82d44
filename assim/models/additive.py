"""Models made of a mean function and independent noises, whose structure the exact filters can use."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from assim.errors import InputError
from assim.models.laws import Law, as_laws
from assim.models.state_space import StateSpaceModel


class AdditiveModel(StateSpaceModel):
    """x_t = drift(x_{t−1}, t) + loading(t) · v_t and y_t = signal(x_t, t) + w_t.

    `prior`, `system` and `observation` hold the laws of x_0, v and w: one for each component.
    """

    prior: Law | Sequence[Law]
    system: Law | Sequence[Law]
    observation: Law | Sequence[Law]

    @abstractmethod
    def drift(self, x: np.ndarray, t: int) -> np.ndarray:
        """(size, d)"""

    @abstractmethod
    def signal(self, x: np.ndarray, t: int) -> np.ndarray:
        """(size, k)"""

    def loading(self, t: int) -> np.ndarray:
        """(d, noises); by default the noises go to the leading components."""
        return np.eye(len(as_laws("prior", self.prior)), len(as_laws("system", self.system)))

    def drift_jacobian(self, x: np.ndarray, t: int) -> np.ndarray:
        """Optional: the derivative of the drift at one state (d,), as (d, d)."""
        raise NotImplementedError

    def signal_jacobian(self, x: np.ndarray, t: int) -> np.ndarray:
        """Optional: the derivative of the signal at one state (d,), as (k, d)."""
        raise NotImplementedError

    def initial(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([law.sample(size, rng) for law in as_laws("prior", self.prior)], axis=1)

    def transition(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        noise = np.stack([law.sample(len(x), rng) for law in as_laws("system", self.system)], axis=1)
        return self.drift(x, t) + noise @ self.loading(t).T

    def log_likelihood(self, x: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        laws, signal, total = as_laws("observation", self.observation), self.signal(x, t), np.zeros(len(x))
        if len(y) != len(laws):
            raise InputError(
                f"{type(self).__name__} observes {len(laws)} values a step, but the data have {len(y)}"
            )
        for k in np.flatnonzero(~np.isnan(y)):
            total += laws[k].log_likelihood(y[k], signal[:, k])
        return total

    def observe(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(as_laws("observation", self.observation), self.signal(x, t).T, strict=True)
        return np.stack([law.observe(signal, rng) for law, signal in pairs], axis=1)

    def log_transition(self, x: np.ndarray, previous: np.ndarray, t: int) -> np.ndarray:
        loading = self.loading(t)
        if loading.shape[0] != loading.shape[1] or np.linalg.det(loading) == 0:
            raise InputError(
                f"{type(self).__name__} has no transition density: some components have no noise"
            )
        noise = np.linalg.solve(loading, (x - self.drift(previous, t)).T)
        terms = [law.log_density(row) for law, row in zip(as_laws("system", self.system), noise, strict=True)]
        return np.sum(terms, axis=0) - np.linalg.slogdet(loading)[1]
