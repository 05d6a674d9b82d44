"""The observations in use, whitened against the forecast."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.kernels.ensemble import etkf
from assim.kernels.fields import whiten
from assim.kernels.scores import gaussian_misfit
from assim.methods.comparison import Comparison
from assim.methods.correlated import mix_blocks
from assim.methods.ensemble.placement import Placement
from assim.observations.located import Located, Status

Correlation = Callable[[pd.DataFrame], np.ndarray]

_USED = np.int8(Status.USED)
_FEW_MEMBERS = 128


class Innovations(Comparison):
    """`used` lists the rows that count, in the order of `placement` and `whitened`."""

    def __init__(
        self,
        observations: Located,
        equivalents: np.ndarray,
        place: Callable[[frozenset[str], np.ndarray], Placement],
        correlation: Correlation | None = None,
        centre: np.ndarray | None = None,
    ) -> None:
        """place(variables left out, points) gives their placement. With a `centre`, the equivalents are
        anomalies about it."""
        super().__init__(observations, equivalents if centre is None else centre + equivalents)
        self._place, self._correlation = place, correlation
        value = self.observations.value
        self._terms = (
            (equivalents, self.mean, value) if centre is None else (equivalents, 0 * centre, value - centre)
        )
        self._use((self.observations.status == _USED).nonzero()[0], frozenset())

    def _use(self, used: np.ndarray, left_out: frozenset[str]) -> None:
        observations, (equivalents, mean, value) = self.observations, self._terms
        self.placement = self._place(left_out, observations.points.take(used, 1))
        self.used = used = used[self.placement.order]
        self.whitened = np.empty((len(used), len(equivalents) + 1))
        if (k := whiten(equivalents, used, mean, value, observations.error_std, self.whitened)) >= 0:
            row = used[k]
            raise InputError(
                f"observation {observations.labels['row'][row]} is too extreme to use: value "
                f"{observations.value[row]:g} ± {observations.error_std[row]:g}, forecast {self.mean[row]:g}"
            )
        self._log_correlation = mix_blocks(self.whitened, observations, used, -0.5, self._correlation)

    def without(self, variables: frozenset[str]) -> "Innovations":
        """As if these variables had not been observed."""
        if not variables:
            return self
        operator, rest = self.observations.operator, copy(self)
        vars(rest).pop("solution", None)
        allowed = np.array([name not in variables for name in operator.names], bool)
        rest._use(np.sort(self.used[allowed[operator.variable[self.used]]]), variables)
        return rest

    @cached_property
    def solution(self) -> etkf.Solution:
        """The analysis without localisation."""
        return etkf.Solution(self.whitened)

    def log_likelihood(self) -> float:
        """log N(innovation; 0, HPHᵀ + R), with P the forecast's sample covariance, not localised."""
        if len(self.used) == 0:
            return 0.0
        if len(self.equivalents) <= _FEW_MEMBERS:
            quick = gaussian_misfit(self.whitened.T @ self.whitened, self.used, self.observations.error_std)
            if quick == quick:
                return -(quick + self._log_correlation) / 2
        misfit = self.solution.misfit() * (len(self.equivalents) - 1)
        log_errors = 2 * np.log(self.observations.error_std[self.used]).sum() + self._log_correlation
        return float(
            -(len(self.used) * np.log(2 * np.pi) + log_errors + self.solution.log_determinant() + misfit) / 2
        )
