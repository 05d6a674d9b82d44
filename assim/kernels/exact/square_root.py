"""A Gaussian held as a mean and a triangular root, so that no rounding can make a variance negative.

The covariance is rootᵀ root, with root lower triangular. Each row of a root is one independent source of
variation. The shift matrices of trends, seasons and autoregressions leave a root all but triangular, so the
rotations, which skip zeros, cost O(d²) a step for them.
"""

import math

import numba
import numpy as np

from assim.kernels.jit import inline, routine

_NOTHING = 1e-150  # its square is still a normal number


def plain(array: np.ndarray) -> np.ndarray:
    """float64, contiguous and writeable: with one type for every array, each kernel compiles once."""
    array = np.ascontiguousarray(array, np.float64)
    return array if array.flags.writeable else array.copy()


@numba.njit(inline="always")  # without reference counts, only an inlined function may return a view
def at(arrays: np.ndarray, index: int) -> np.ndarray:
    """One array may stand for all steps, or for all particles."""
    return arrays[index if len(arrays) > 1 else 0]


@inline
def _rotate(work: np.ndarray, pivot: int, row: int) -> None:
    a, b = work[pivot, pivot], work[row, pivot]
    length = math.sqrt(a * a + b * b)
    work[row, pivot] = 0.0
    if length < _NOTHING:
        return
    inverse = 1.0 / length
    cosine, sine = a * inverse, b * inverse
    work[pivot, pivot] = length
    for i in range(pivot):
        p, q = work[pivot, i], work[row, i]
        work[pivot, i] = cosine * p + sine * q
        work[row, i] = cosine * q - sine * p


@routine
def triangularise(work: np.ndarray) -> None:
    """Givens rotations turn (rows ≥ d, d) into a root above zeros, with the same workᵀ work."""
    rows, size = work.shape
    for back in range(size):
        pivot = size - 1 - back
        for row in range(pivot):
            if work[row, pivot] != 0.0:
                _rotate(work, pivot, row)
        for row in range(size, rows):
            if work[row, pivot] != 0.0:
                _rotate(work, pivot, row)


@routine
def predict(
    transition: np.ndarray,
    offset: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    root: np.ndarray,
    new_mean: np.ndarray,
    work: np.ndarray,
) -> None:
    """new_mean = F mean + offset, and work = a root of F P Fᵀ + noise noiseᵀ, above zeros.

    noise is (d, q) and work (d + q, d). Given work (2d + q, 2d) and new_mean (2d,), the state is led by the
    z in x = mean + rootᵀ z of the step before, which is what the smoother needs.
    """
    size, noises = noise.shape
    lead = work.shape[1] - size
    for i in range(work.size):
        work.flat[i] = 0.0
    for i in range(lead):
        work[lead + i, i] = 1.0
        new_mean[i] = 0.0
    for i in range(size):
        total, own = offset[i], np.uintp(lead + i)
        for j in range(size):
            entry = transition[i, j]
            if entry != 0.0:
                total += entry * mean[j]
                for row in range(j, size):
                    work[np.uintp(lead + row), own] += entry * root[np.uintp(row), j]
        new_mean[own] = total
        for j in range(noises):
            work[np.uintp(lead + size + j), own] = noise[i, j]
    triangularise(work)


@routine
def update(
    observation: np.ndarray,
    value: float,
    std: float,
    mean: np.ndarray,
    root: np.ndarray,
    projected: np.ndarray,
    gain: np.ndarray,
) -> tuple[float, float]:
    """Condition on value = observation · x + N(0, std²), in place (Carlson 1973).

    `observation` acts on the last components of the state, `projected` is scratch, and `gain` gets the gain.
    Returns the innovation and its variance.
    """
    size = len(mean)
    lead = size - len(observation)
    for i in range(size):
        projected[i] = 0.0
        gain[i] = 0.0
    innovation = value
    for j in range(len(observation)):
        entry, own = observation[j], np.uintp(lead + j)
        if entry != 0.0:
            innovation -= entry * mean[own]
            for row in range(lead + j, size):
                projected[np.uintp(row)] += entry * root[np.uintp(row), own]
    variance = std * std
    before, inverse_before = std, 1.0 / std
    for row in range(size):
        part = projected[row]
        if part != 0.0:
            variance += part * part
            after = math.sqrt(variance)
            inverse = 1.0 / after
            keep, take = before * inverse, part * inverse * inverse_before
            for i in range(row + 1):
                old = root[row, i]
                root[row, i] = keep * old - take * gain[i]
                gain[i] += part * old
            before, inverse_before = after, inverse
    inverse = 1.0 / variance
    for i in range(size):
        gain[i] *= inverse
        mean[i] += gain[i] * innovation
    return innovation, variance


@inline
def copy_gaussian(mean: np.ndarray, root: np.ndarray, to_mean: np.ndarray, to_root: np.ndarray) -> None:
    for row in range(len(to_mean)):
        to_mean[row] = mean[row]
        for i in range(len(to_mean)):
            to_root[row, i] = root[row, i]
