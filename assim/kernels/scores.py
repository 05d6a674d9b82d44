"""The sums behind a cycle's scores."""

import math

import numpy as np

from assim.kernels.jit import inline, kernel
from assim.kernels.particle.elementary import to_bits

LIMBS = 67  # whole numbers of 32 bits and more, that between them span every double


@inline
def _add_exactly(value: float, limbs: np.ndarray) -> None:
    """A value ≥ 0 is its mantissa times 2^(exponent − 1075). Sums of whole numbers have no order."""
    bits = to_bits(value)
    exponent = bits >> 52 & 0x7FF
    mantissa, limb, shift = bits & (1 << 52) - 1 | (exponent > 0) << 52, exponent >> 5, exponent & 31
    low, high = (mantissa & 0xFFFFFFFF) << shift, mantissa >> 32 << shift
    limbs[limb] += low & 0xFFFFFFFF
    limbs[limb + 1] += (low >> 32) + (high & 0xFFFFFFFF)
    limbs[limb + 2] += high >> 32


@kernel
def squared_errors(summary: np.ndarray, truth: np.ndarray, limbs: np.ndarray) -> None:
    """Add to limbs (4, LIMBS), over unmasked points, for the rows (mean, spread, mean, spread): the
    squares of
    mean − truth, and of spread. The sums are exact, so they do not depend on how the points are shared."""
    for k in range(len(truth)):
        if truth[k] == truth[k] and summary[0, k] == summary[0, k]:
            for row in range(0, 4, 2):
                _add_exactly((np.float64(summary[row, k]) - truth[k]) ** 2, limbs[row])
                _add_exactly(np.float64(summary[row + 1, k]) ** 2, limbs[row + 1])


@kernel
def root_means(limbs: np.ndarray, points: np.ndarray, roots: np.ndarray) -> None:
    """roots (variables + 1, 4) from limbs (variables, 4, LIMBS). The last row is that of all together."""
    for score in range(4):
        together = 0.0
        for k in range(len(limbs)):
            total = 0.0
            for limb in range(LIMBS):
                if limbs[k, score, limb]:
                    total += math.ldexp(np.float64(limbs[k, score, limb]), 32 * limb - 1075)
            roots[k, score], together = np.sqrt(total / points[k]), together + total
        roots[-1, score] = np.sqrt(together / points[-1])


@kernel
def departures(
    status: np.ndarray,
    value: np.ndarray,
    error_std: np.ndarray,
    forecast: np.ndarray,
    spread: np.ndarray,
    analysis: np.ndarray,
    scores: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Counts by status, and over status 0 the root mean square departure: from the forecast and from the
    analysis in units of error_std, and from the forecast in units of its expected size."""
    before = after = expected = 0.0
    counts[:] = 0
    for k in range(len(status)):
        counts[status[k]] += 1
        if status[k] == 0:
            before += ((value[k] - forecast[k]) / error_std[k]) ** 2
            after += ((value[k] - analysis[k]) / error_std[k]) ** 2
            expected += (value[k] - forecast[k]) ** 2 / (error_std[k] ** 2 + spread[k] ** 2)
    for k, total in enumerate((before, after, expected)):
        scores[k] = np.sqrt(total / counts[0])


@kernel
def add_signal(draws: np.ndarray, error_std: np.ndarray, equivalents: np.ndarray) -> None:
    """draws = error_std · draws + equivalentsᵀ"""
    for k in range(len(draws)):
        for member in range(len(equivalents)):
            draws[k, member] = error_std[k] * draws[k, member] + equivalents[member, k]


@kernel
def rank_and_score(ordered: np.ndarray, value: np.ndarray, rank: np.ndarray, crps: np.ndarray) -> None:
    """For each row of sorted draws, (observations, members): how many lie below the value, and the fair
    continuous ranked probability score (Ferro 2014). A missing value or draw gives −1 and NaN."""
    members = ordered.shape[1]
    for k in range(len(value)):
        below, distance, width = 0, 0.0, 0.0
        for member in range(members):
            gap = ordered[k, member] - value[k]
            below += gap < 0
            distance += abs(gap)
            width += (2 * member + 1 - members) * gap
        crps[k] = (distance - width / (members - 1)) / members
        rank[k] = below if distance == distance else -1


@kernel
def gaussian_misfit(gram: np.ndarray, used: np.ndarray, error_std: np.ndarray) -> float:
    """−2 log N(innovation; 0, HPHᵀ + R), from gram = [S d]ᵀ[S d], which is overwritten; NaN if the
    observations are too precise for it. Eliminating I + SᵀS leaves dᵀ(I + SSᵀ)⁻¹d in the corner."""
    members, total = len(gram) - 1, 0.0
    for i in range(members + 1):
        total += gram[i, i]
    if not total < 1e6:
        return np.nan
    total = len(used) * np.log(2 * np.pi)
    for row in used:
        total += 2 * np.log(error_std[row])
    for i in range(members):
        pivot = gram[i, i] + 1.0
        total += np.log(pivot)
        for j in range(i + 1, members + 1):
            factor, source, target = gram[i, j] / pivot, gram[i, j:], gram[j, j:]
            for k in range(len(target)):
                target[k] -= factor * source[k]
    return total + gram[members, members] * (members - 1)
