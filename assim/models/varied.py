"""Call a model with other parameter values for each particle.

Most NumPy code works as it is when a number becomes an array. Which shape of array it needs is found by
trial against the model built the plain way, so a model that works something out from its parameters
beforehand is never run with stale values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from assim.errors import warn
from assim.models.additive import AdditiveModel
from assim.models.parameters import Family, is_in_law, with_values

Call = Callable[[Any, np.ndarray, np.random.Generator], np.ndarray]  # of a model, its states and a generator


class _Affine(AdditiveModel):
    """For parameters in which the drift and the signal are linear, such as the entries of a matrix."""

    def __init__(
        self, family: Family, corners: Sequence[Any], origin: np.ndarray, values: np.ndarray
    ) -> None:
        laws = {name: values[:, k] for k, name in enumerate(family.names) if is_in_law(family.model, name)}
        own = with_values(family.model, laws, checked=False)
        self.prior, self.system, self.observation = own.prior, own.system, own.observation
        self._base, *self._corners = corners
        self._shares = (values - origin[0]) / (origin[1] - origin[0])

    def _blend(self, name: str, x: np.ndarray, t: int) -> np.ndarray:
        base = getattr(self._base, name)(x, t)
        pairs = zip(self._shares.T, self._corners, strict=True)
        return base + sum(share[:, None] * (getattr(own, name)(x, t) - base) for share, own in pairs if own)

    def drift(self, x: np.ndarray, t: int) -> np.ndarray:
        return self._blend("drift", x, t)

    def signal(self, x: np.ndarray, t: int) -> np.ndarray:
        return self._blend("signal", x, t)

    def loading(self, t: int) -> np.ndarray:
        return self._base.loading(t)


class Varied:
    """`trials` is (rows, parameters): valid values, all different, with more rows than the state is long."""

    def __init__(self, family: Family, trials: np.ndarray) -> None:
        self._family, self._trials = family, trials
        self._plain = [family(values) for values in trials]
        self._ways: dict[str, Callable[[np.ndarray], Any] | None] = {}

    def _with_arrays(self, shape: tuple[int, ...], values: np.ndarray) -> Any:
        arrays = {name: values[:, k].reshape(shape) for k, name in enumerate(self._family.names)}
        return with_values(self._family.model, arrays, checked=False)

    def _affine(self) -> Callable[[np.ndarray], Any]:
        family, (first, second) = self._family, self._trials[:2]
        corners = [
            None
            if is_in_law(family.model, name)
            else family(np.where(np.arange(len(first)) == k, second, first))
            for k, name in enumerate(family.names)
        ]
        return partial(_Affine, family, [self._plain[0], *corners], self._trials[:2])

    def _find_way(self, name: str, call: Call, x: np.ndarray) -> Callable[[np.ndarray], Any] | None:
        x = np.resize(x, (len(self._trials), x.shape[1]))
        wanted = np.array(
            [call(own, x.copy(), np.random.default_rng(0))[k] for k, own in enumerate(self._plain)]
        )
        makers: list[Callable[[], Any]] = [
            lambda: partial(self._with_arrays, (-1,)),
            lambda: partial(self._with_arrays, (-1, 1)),
            self._affine,
        ]
        for make in makers:
            try:
                found = np.asarray(call((way := make())(self._trials), x.copy(), np.random.default_rng(0)))
            except Exception:  # the model's code, on arrays that it was not written for
                continue
            scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0.0)
            if found.shape == wanted.shape and np.allclose(
                found, wanted, 1e-9, 1e-13 * scale, equal_nan=True
            ):
                return way
        warn(
            f"{type(self._family.model).__name__}.{name} does not work with an array of values for "
            f"{', '.join(self._family.names)}, so it is called for one particle at a time, which is slow"
        )
        return None

    def __call__(
        self, name: str, call: Call, values: np.ndarray, x: np.ndarray, rng: Any = None
    ) -> np.ndarray:
        if name not in self._ways:
            self._ways[name] = self._find_way(name, call, x)
        if way := self._ways[name]:
            return call(way(values), x, rng)
        return np.concatenate([call(self._family(own), x[k : k + 1], rng) for k, own in enumerate(values)])
