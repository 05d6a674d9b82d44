"""Kernels of the smoothers that pair particles of one step with particles of the next.

Particle i of one set meets particle (i + shift) modulo the size of the other, which has been shuffled.
"""

import math

import numpy as np

from assim.kernels.jit import kernel
from assim.kernels.particle.blocks import BLOCK, exponentiate, fill, largest, sums
from assim.kernels.particle.elementary import fast_log, ordinary_log
from assim.kernels.particle.noise import add_log_likelihood
from assim.kernels.particle.philox import Stream, fill_uniform


@kernel
def shuffle(values: np.ndarray, stream: Stream, work: np.ndarray) -> None:
    """Fisher and Yates's shuffle of the columns."""
    for start in range(0, values.shape[1], BLOCK):
        n = min(BLOCK, values.shape[1] - start)
        uniforms, partners = work[0, : n + n % 2], work[1].view(np.uint64)
        fill_uniform(stream, start, uniforms)
        for i in range(n):
            partners[i] = np.int64(uniforms[i] * (start + i + 1))
        for row in values:
            own = row[start:]
            for i in range(n):
                own[i], row[partners[i]] = row[partners[i]], own[i]


@kernel
def pair_log_density(
    laws: np.ndarray, ends: np.ndarray, origins: np.ndarray, shift: int, work: np.ndarray, out: np.ndarray
) -> None:
    """out[i] = Σₖ log densityₖ(ends[k, i] − origins[k, i + shift])."""
    start = 0
    while start < len(out):
        at = (start + shift) % origins.shape[1]
        n = min(BLOCK, len(out) - start, origins.shape[1] - at)
        own, negative = out[start : start + n], work[0, :n]
        fill(own, 0.0)
        for k in range(len(laws)):
            end, origin = ends[k, start:], origins[k, at:]
            for i in range(n):
                negative[i] = origin[i] - end[i]
            add_log_likelihood(laws[k], 0.0, negative, own)
        start += n


@kernel
def add_pairs(
    log_pairs: np.ndarray,
    log_factors: np.ndarray,
    shift: int,
    top: float,
    work: np.ndarray,
    totals: np.ndarray,
) -> float:
    """Add exp(log_pairs[i] + log_factors[i] − top) to totals[0, i] and totals[1, i + shift].

    Returns `top`, which rises, with the totals rescaled, if a pair passes it.
    """
    size, start = len(log_pairs), 0
    while start < size:
        at = (start + shift) % size
        n = min(BLOCK, size - start, size - at)
        terms, weights, pairs, factors = work[0, :n], work[1, :n], log_pairs[start:], log_factors[start:]
        for i in range(n):
            terms[i] = pairs[i] + factors[i]
        highest = largest(terms)
        if highest > top + 30.0:
            scale, top = math.exp(top - highest), highest
            for i in range(size):
                totals[0, i] *= scale
                totals[1, i] *= scale
        exponentiate(terms, top, weights)
        ends, origins = totals[0, start:], totals[1, at:]
        for i in range(n):
            ends[i] += weights[i]
            origins[i] += weights[i]
        start += n
    return top


@kernel
def accept(
    trial: np.ndarray,
    pool: np.ndarray,
    shift: int,
    stream: Stream,
    work: np.ndarray,
    current: np.ndarray,
    chosen: np.ndarray,
) -> int:
    """With chance exp(trial[i] − current[i]), chosen[i] becomes pool[i + shift]. Counts those that do."""
    start = count = 0
    while start < len(trial):
        at = (start + shift) % len(pool)
        n = min(BLOCK, len(trial) - start, len(pool) - at)
        uniforms, new, old = work[0, : n + n % 2], trial[start:], current[start:]
        offered, own = pool[at:], chosen[start:]
        fill_uniform(stream, start, uniforms)
        for i in range(n):
            uniforms[i] = new[i] - old[i] - ordinary_log(uniforms[i])
        for i in range(n):
            count += uniforms[i] > 0.0
            stay, go = old[i], new[i]
            old[i] = go if uniforms[i] > 0.0 else stay
        for i in range(n):
            kept, other = own[i], offered[i]
            own[i] = other if uniforms[i] > 0.0 else kept
        start += n
    return count


@kernel
def effective_logs(weights: np.ndarray, out: np.ndarray) -> float:
    """Logs of the weights, scaled to sum to their effective sample size, which is returned."""
    total, squares = sums(weights, weights)
    for i in range(len(weights)):
        out[i] = fast_log(weights[i] * (total / squares))
    return total * total / squares
