"""The ensemble transform by LAPACK: for a global analysis, and for columns that the lanes decline."""

from typing import NamedTuple

import numpy as np

# Forming SᵀS squares the condition number; past this norm the SVD of S itself is worth its price.
_LARGEST_GRAM_NORM = 1e6


class Transform(NamedTuple):
    """A^(−1/2) = I + V diag(contraction) Vᵀ, and the weights A⁻¹Sᵀd of the mean's increment."""

    vectors: np.ndarray  # V, (members, rank)
    contraction: np.ndarray  # (rank,)
    mean_weights: np.ndarray  # (members,)
    log_determinant: float  # of A
    misfit: float  # dᵀ(I + SSᵀ)⁻¹d


def solve_transform(whitened: np.ndarray) -> Transform:
    """The symmetric square root of the ETKF (Wang, Bishop and Julier 2004), for A = I + SᵀS.

    `whitened` is [S d], (observations, members + 1): anomalies and innovation over error_std·√(members − 1).
    """
    anomalies, innovation = whitened[:, :-1], whitened[:, -1]
    count, members = anomalies.shape
    if count >= members and np.trace(gram := whitened.T @ whitened) < _LARGEST_GRAM_NORM:
        squares, vectors = np.linalg.eigh(gram[:-1, :-1])
        weights = vectors @ (gram[-1, :-1] @ vectors / (1 + squares))
        contraction = 1 / np.sqrt(1 + squares) - 1
    elif count < members and np.trace(gram := anomalies @ anomalies.T) < _LARGEST_GRAM_NORM:
        squares, left = np.linalg.eigh(gram)
        vectors = anomalies.T @ left  # of length √squares, which the contraction allows for
        weights = vectors @ (innovation @ left / (1 + squares))
        contraction = -1 / (1 + squares + np.sqrt(1 + squares))
    else:
        left, singular, right = np.linalg.svd(anomalies, full_matrices=False)
        # Rounding gives the null space of S singular values, which very precise data would then fit.
        singular[singular < singular[0] * max(count, members) * np.finfo(float).eps] = 0
        squares, vectors = singular**2, right.T
        weights = vectors @ (innovation @ left * singular / (1 + squares))
        contraction = 1 / np.sqrt(1 + squares) - 1
    residual = innovation - anomalies @ weights
    misfit = residual @ residual + weights @ weights
    return Transform(vectors, contraction, weights, float(np.log1p(squares).sum()), float(misfit))


def anomalies_of(rows: np.ndarray) -> np.ndarray:
    """Departures from the mean over axis 0, exactly zero where the members are equal."""
    anomalies = rows - rows[0]
    anomalies -= anomalies.sum(axis=0) / len(rows)
    return anomalies


def apply_transform(rows: np.ndarray, transform: Transform, inflation: float) -> None:
    """Update `rows`, (members, rows), in place."""
    anomalies = anomalies_of(rows)
    vectors, scaled = transform.vectors, transform.vectors * (inflation * transform.contraction)
    if rows.shape[1] > len(rows) and 2 * vectors.shape[1] > len(rows):
        change = scaled @ vectors.T + transform.mean_weights
        change.flat[:: len(rows) + 1] += inflation - 1
        rows += change @ anomalies
    else:
        increment = scaled @ (vectors.T @ anomalies)
        increment += transform.mean_weights @ anomalies
        if inflation != 1:
            increment += (inflation - 1) * anomalies
        rows += increment
