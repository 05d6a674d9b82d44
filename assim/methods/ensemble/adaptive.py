"""Inflation that each column learns from its own innovations.

A column's log variance factor θ takes one Newton step a cycle on the tapered log-likelihood of the
innovations, under a Gaussian prior about its last value: the Bayesian update of Anderson (2009, Tellus A
61, 72) and Miyoshi (2011, Mon. Weather Rev. 139, 1519), here on a log scale and for a factor that is
applied after the analysis.
"""

import numpy as np

_PRIOR_VARIANCE = 0.015  # smaller reacts too late to a lean filter's troubles, and larger is noisy
_LONGEST_STEP = 0.1  # one wild observation must not blow the ensemble up
_LARGEST = 2 * np.log(2.0)


def evidence(whitened: np.ndarray) -> np.ndarray:
    """Each observation's score and Fisher information for θ, (observations, 2)."""
    variance = np.square(whitened[:, :-1]).sum(axis=1)
    squared_innovation = whitened[:, -1] ** 2 * (whitened.shape[1] - 2)
    share = variance / (1 + variance)
    return np.stack([share * (squared_innovation / (1 + variance) - 1) / 2, share**2 / 2], axis=1)


def learn(log_factors: np.ndarray, reached: np.ndarray, sums: np.ndarray) -> np.ndarray:
    step = np.clip(sums[0] / (1 / _PRIOR_VARIANCE + sums[1]), -_LONGEST_STEP, _LONGEST_STEP)
    return np.where(reached, np.clip(log_factors + step, 0.0, _LARGEST), log_factors)
