"""Ensemble transforms by LAPACK: for a global analysis, and for columns that the lanes decline."""

from typing import NamedTuple

import numpy as np

# What becomes of a row's anomalies x, with A = I + SᵀS and E the perturbations of the observations.
SQUARE_ROOT = 0  # A^(−1/2) x (Wang, Bishop and Julier 2004)
HALF_GAIN = 1  # (x + A⁻¹x) / 2 (Sakov and Oke 2008)
PERTURBED = 2  # (I + EᵀS) A⁻¹x (Burgers, van Leeuwen and Evensen 1998)

# Forming SᵀS squares the condition number; past this norm the SVD of S itself is worth its price.
_LARGEST_GRAM_NORM = 1e6


class Transform(NamedTuple):
    """A row with anomalies x gains left · rightᵀ x + mean_weights · x."""

    left: np.ndarray  # (members, rank)
    right: np.ndarray  # (members, rank)
    mean_weights: np.ndarray  # (members,)

    def apply(self, rows: np.ndarray) -> None:
        """Update `rows`, (members, rows), in place."""
        anomalies, (left, right, mean_weights) = anomalies_of(rows), self
        if rows.shape[1] > len(rows) and 2 * right.shape[1] > len(rows):
            rows += (left @ right.T + mean_weights) @ anomalies
        else:
            increment = left @ (right.T @ anomalies)
            increment += mean_weights @ anomalies
            rows += increment


class Solution:
    """The eigenvectors of A, from `whitened` = [S d], (observations, members + 1): the anomalies and the
    innovation, over error_std·√(members − 1)."""

    def __init__(self, whitened: np.ndarray) -> None:
        anomalies, innovation = self._anomalies, self._innovation = whitened[:, :-1], whitened[:, -1]
        count, members = anomalies.shape
        self._left = None  # such that Sᵀ = vectors · leftᵀ
        self._orthonormal = True
        if count >= members and (gram := whitened.T @ whitened).trace() < _LARGEST_GRAM_NORM:
            self._squares, self._vectors = np.linalg.eigh(gram[:-1, :-1])
        elif count < members and (gram := anomalies @ anomalies.T).trace() < _LARGEST_GRAM_NORM:
            self._squares, self._left = np.linalg.eigh(gram)
            self._vectors, self._orthonormal = anomalies.T @ self._left, False
        else:
            left, singular, right = np.linalg.svd(anomalies, full_matrices=False)
            # Rounding gives the null space of S singular values, which very precise data would then fit.
            singular[singular < singular[0] * max(count, members) * np.finfo(float).eps] = 0
            self._squares, self._vectors, self._left = singular**2, right.T, left * singular
        self._mean_weights = self._vectors @ self._project(innovation)

    def _project(self, rows: np.ndarray) -> np.ndarray:
        """rows · S A⁻¹ = result · vectorsᵀ, for rows over the observations."""
        along = rows @ self._anomalies @ self._vectors if self._left is None else rows @ self._left
        return along / (1 + self._squares)

    def transform(self, scheme: int, perturbations: np.ndarray | None = None) -> Transform:
        """`perturbations` has the shape of `whitened`, whose last column it does not use."""
        if scheme == SQUARE_ROOT:
            root = np.sqrt(1 + self._squares)
            left = self._vectors * (1 / root - 1 if self._orthonormal else -1 / (root * (root + 1)))
        elif scheme == HALF_GAIN:
            left = self._project(self._anomalies.T) / -2
        else:
            assert perturbations is not None
            left = self._project((perturbations[:, :-1] - self._anomalies).T)
        return Transform(left, self._vectors, self._mean_weights)

    def gain(self) -> np.ndarray:
        """A⁻¹Sᵀ, (members, observations)."""
        left = self._anomalies @ self._vectors if self._left is None else self._left
        return self._vectors / (1 + self._squares) @ left.T

    def log_determinant(self) -> float:
        return float(np.log1p(self._squares).sum())

    def misfit(self) -> float:
        """dᵀ(I + SSᵀ)⁻¹d"""
        residual = self._innovation - self._anomalies @ self._mean_weights
        return float(residual @ residual + self._mean_weights @ self._mean_weights)


def anomalies_of(rows: np.ndarray) -> np.ndarray:
    """Departures from the mean over axis 0, exactly zero where the members are equal."""
    anomalies = rows - rows[0]
    anomalies -= anomalies.sum(axis=0) / len(rows)
    return anomalies
