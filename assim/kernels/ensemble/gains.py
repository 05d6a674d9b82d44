"""The local Kalman gains of a static ensemble, kept so that each later analysis is one sparse product."""

import numpy as np

from assim.kernels.jit import kernel, routine
from assim.kernels.search import Neighbours


@routine
def _subtract(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] -= factor * source[k]


@routine
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def local_gains(
    anomalies: np.ndarray,
    columns: np.ndarray,
    neighbours: Neighbours,
    whitened: np.ndarray,
    gains: np.ndarray,
    spread: np.ndarray,
    work: np.ndarray,
) -> None:
    """gains[entry, level] = taper · S_j A⁻¹x and spread[level, column] = √(x·A⁻¹x / (members − 1)).

    anomalies: (members, levels, all columns). work: (members + 1, members).
    A = I + Σ taper · S_jᵀS_j is factored as UᵀU.
    """
    members, levels, _ = anomalies.shape
    starts, indices, root_tapers = neighbours
    upper, vector = work[:members], work[members]
    for k, column in enumerate(columns):
        if starts[k + 1] == starts[k]:
            continue
        for i in range(members):
            upper[i, :] = 0.0
            upper[i, i] = 1.0
        for entry in range(starts[k], starts[k + 1]):
            row = whitened[indices[entry], :members]
            for i in range(members):
                _subtract(upper[i, i:], -(root_tapers[entry] ** 2) * row[i], row[i:])
        for i in range(members):
            scale = 1.0 / np.sqrt(upper[i, i])
            for j in range(i, members):
                upper[i, j] *= scale
            for j in range(i + 1, members):
                _subtract(upper[j, j:], upper[i, j], upper[i, j:])
        for level in range(levels):
            for i in range(members):
                vector[i] = anomalies[i, level, column]
            for i in range(members):
                vector[i] /= upper[i, i]
                _subtract(vector[i + 1 :], vector[i], upper[i, i + 1 :])
            spread[level, column] = np.sqrt(_dot(vector, vector) / (members - 1))
            for i in range(members - 1, -1, -1):
                vector[i] = (vector[i] - _dot(upper[i, i + 1 :], vector[i + 1 :])) / upper[i, i]
            for entry in range(starts[k], starts[k + 1]):
                gains[entry, level] = root_tapers[entry] ** 2 * _dot(vector, whitened[indices[entry]])


@kernel
def apply_gains(
    columns: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    gains: np.ndarray,
    innovation: np.ndarray,
    increment: np.ndarray,
) -> None:
    """increment[level, column] += Σ gains[entry, level] · innovation[indices[entry]]"""
    for k, column in enumerate(columns):
        for level in range(len(increment)):
            total = 0.0
            for entry in range(starts[k], starts[k + 1]):
                total += gains[entry, level] * innovation[indices[entry]]
            increment[level, column] += total
