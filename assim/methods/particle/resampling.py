"""Weights, resampling and its remedies for duplicates, in NumPy: arrays in, arrays out."""

import math

import numpy as np

from assim.errors import warn

SCHEMES = ("systematic", "stratified", "multinomial", "residual", "deterministic")

# Σα = Σα² = 1, so Σ αⱼ xⱼ keeps the mean and covariance of independent xⱼ (Nakano, Ueno and Higuchi 2007).
MERGING = (3 / 4, (math.sqrt(13) + 1) / 8, -(math.sqrt(13) - 1) / 8)


def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to one, and the log of what they summed to. One must be finite, and none NaN."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top + math.log(total))


def effective_size(weights: np.ndarray) -> float:
    """(Σw)² / Σw²"""
    return min(float(weights.sum() ** 2 / np.square(weights).sum()), len(weights))


def ancestors(
    weights: np.ndarray, scheme: str, rng: np.random.Generator, size: int | None = None
) -> np.ndarray:
    """`size` ascending indices, of which size · wᵢ / Σw are i on average.

    The weights' distribution function is inverted at (j + u)/size, where u is drawn once (systematic),
    for each j (stratified), or is ½ (deterministic, and so not unbiased); or at independent points
    (multinomial). Residual resampling first gives each particle the whole part of its share.
    """
    size = len(weights) if size is None else size
    if scheme == "residual":
        shares = weights * (size / weights.sum())
        counts = np.floor(shares).astype(np.int64)
        if left := size - int(counts.sum()):
            counts += np.bincount(ancestors(shares - counts, "multinomial", rng, left), minlength=len(counts))
        return np.repeat(np.arange(len(counts)), counts)
    if scheme == "multinomial":
        spacings = np.cumsum(rng.standard_exponential(size + 1))
        points = spacings[:-1] / spacings[-1]
    else:
        offset = 0.5 if scheme == "deterministic" else rng.random(size if scheme == "stratified" else None)
        points = (np.arange(size) + offset) / size
    cumulative = np.cumsum(weights)
    last = np.searchsorted(cumulative, cumulative[-1])  # rounding must not choose a weight of zero
    return np.minimum(np.searchsorted(cumulative, points * cumulative[-1], side="right"), last)


def merging_ancestors(weights: np.ndarray, scheme: str, rng: np.random.Generator) -> np.ndarray:
    """(3, size): new particle i is Σⱼ MERGING[j] · x[result[j, i]]."""
    first, *others = (ancestors(weights, scheme, rng) for _ in MERGING)
    return np.stack([first, *map(rng.permutation, others)])


def duplicates(chosen: np.ndarray) -> np.ndarray:
    """Which of these ascending ancestors repeat the one before."""
    return np.concatenate([[False], chosen[1:] == chosen[:-1]])


def bandwidth(factor: float, particles: int, dimension: int) -> float:
    """Scott's rule, factor · N^(−1/(d + 4)): it multiplies the square root of the weighted covariance."""
    return float(factor * particles ** (-1 / (dimension + 4)))


def has_collapsed(ess: float, particles: int) -> bool:
    """Whether fewer than two particles, and under a tenth of them, carry the weight."""
    return ess < min(2.0, particles / 10)


def warn_of_collapse(place: str, ess: float, particles: int, remedies: str) -> None:
    warn(
        f"the weights collapsed at {place}: the effective sample size is {ess:.2f} of {particles} "
        f"particles, so the estimates and their spread are unreliable. Try {remedies}"
    )
