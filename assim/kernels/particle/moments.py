"""The weighted moments of one block."""

import math

import numpy as np

from assim.kernels.jit import inline, routine
from assim.kernels.lanes import WIDTH, fma, lane_of, load, splat, where_greater
from assim.kernels.particle.blocks import exponentiate, fill, largest, sums


@routine
def weigh_block(log_weights: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Fill `weights`, and put the top log weight and Σw in `out`."""
    first, unequal = log_weights[0], log_weights[-1] != log_weights[0] or log_weights[0] == -math.inf
    for i in range(0 if unequal else len(log_weights)):
        unequal |= log_weights[i] != first
    if unequal:
        out[0] = largest(log_weights)
        exponentiate(log_weights, out[0], weights)
        out[1] = sums(weights, weights)[0]
    else:  # as after resampling
        out[0], out[1] = first, len(weights)
        fill(weights, 1.0)


@inline
def _weighted_sum(values: np.ndarray, weights: np.ndarray, centre: float, squared: bool) -> float:
    """Σw(x − centre), or its square. A particle without weight may be infinite."""
    even = odd = splat(0.0)
    pairs = len(values) // (2 * WIDTH)
    for slot in range(0, 2 * pairs, 2):
        weight, other = load(weights, slot), load(weights, slot + 1)
        term = where_greater(weight, 0.0, load(values, slot) - centre, 0.0)
        next_term = where_greater(other, 0.0, load(values, slot + 1) - centre, 0.0)
        even = fma(weight * term if squared else weight, term, even)
        odd = fma(other * next_term if squared else other, next_term, odd)
    total = 0.0
    for lane in range(WIDTH):
        total += lane_of(even + odd, lane)
    for i in range(2 * pairs * WIDTH, len(values)):
        if weights[i] > 0.0:
            total += weights[i] * (values[i] - centre) * (values[i] - centre if squared else 1.0)
    return total


@routine
def row_moments(values: np.ndarray, total: float, work: np.ndarray) -> tuple[float, float]:
    """The mean and Σw(x − mean)², for the weights in work[0]."""
    mean = _weighted_sum(values, work[0], 0.0, False) / total if total > 0.0 else 0.0
    return mean, _weighted_sum(values, work[0], mean, True)
