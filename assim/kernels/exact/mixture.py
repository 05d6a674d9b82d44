"""Mixtures of Gaussians: their reduction to fewer components, and their quantiles."""

import math

import numpy as np

from assim.kernels.exact.kalman import Gaussians
from assim.kernels.exact.square_root import copy_gaussian, triangularise
from assim.kernels.jit import kernel, routine

_FAR = 1e300


@routine
def _square_and_invert(root: np.ndarray, inverse: np.ndarray, forms: np.ndarray) -> None:
    """forms = (covariance, precision). A direction without variance is given a trace of it."""
    size = len(root)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for row in range(size):
                total += root[row, i] * root[row, j]
            forms[0, i, j], inverse[i, j] = total, 0.0
    for i in range(size):
        floor = max(1e-7 * math.sqrt(forms[0, i, i]), 1e-60)
        pivot = root[i, i] if abs(root[i, i]) > floor else floor
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for row in range(j, i):
                total -= root[i, row] * inverse[row, j]
            inverse[i, j] = total / pivot
    for i in range(size):
        for j in range(size):
            total = 0.0
            for row in range(size):
                total += inverse[i, row] * inverse[j, row]
            forms[1, i, j] = total


@routine
def _cost(a: int, b: int, weights: np.ndarray, means: np.ndarray, forms: np.ndarray) -> float:
    size, divergence = means.shape[1], 0.0
    for i in range(size):
        apart = means[a, i] - means[b, i]
        for j in range(size):
            divergence += (forms[a, 0, i, j] - forms[b, 0, i, j]) * (forms[b, 1, i, j] - forms[a, 1, i, j])
            divergence += apart * (means[a, j] - means[b, j]) * (forms[a, 1, i, j] + forms[b, 1, i, j])
    cost = abs(divergence) * weights[a] * (weights[b] / (weights[a] + weights[b]))
    return cost if cost < _FAR else _FAR


@routine
def _merge(a: int, b: int, weights: np.ndarray, parts: Gaussians, work: np.ndarray) -> None:
    """Component a takes the weight, mean and covariance of the pair."""
    size, total = parts.means.shape[1], weights[a] + weights[b]
    own, other = math.sqrt(weights[a] / total), math.sqrt(weights[b] / total)
    for i in range(size):
        apart = parts.means[b, i] - parts.means[a, i]
        for row in range(size):
            work[row, i], work[size + row, i] = own * parts.roots[a, row, i], other * parts.roots[b, row, i]
        work[2 * size, i] = own * other * apart
        parts.means[a, i] += weights[b] / total * apart
    triangularise(work)
    copy_gaussian(parts.means[a], work, parts.means[a], parts.roots[a])
    weights[a], weights[b] = total, 0.0


@kernel
def _reduce(
    weights: np.ndarray,
    parts: Gaussians,
    most: int,
    owners: np.ndarray,
    partners: np.ndarray,
    costs: np.ndarray,
    forms: np.ndarray,
    work: np.ndarray,
) -> None:
    count = len(weights)
    for a in range(count):
        triangularise(parts.roots[a])
        _square_and_invert(parts.roots[a], work, forms[a])
        for b in range(a):
            costs[a, b] = costs[b, a] = _cost(a, b, weights, parts.means, forms)
    for _ in range(count - most):
        kept, least = -1, np.inf
        for a in range(count):
            if weights[a] == 0:
                continue
            if partners[a] < 0:
                for b in range(count):
                    if b != a and weights[b] > 0 and (partners[a] < 0 or costs[a, b] < costs[a, partners[a]]):
                        partners[a] = b
            if costs[a, partners[a]] < least:
                kept, least = a, costs[a, partners[a]]
        gone = partners[kept]
        _merge(kept, gone, weights, parts, work)
        _square_and_invert(parts.roots[kept], work, forms[kept])
        for a in range(count):
            if owners[a] == gone:
                owners[a] = kept
            if partners[a] == gone or partners[a] == kept:
                partners[a] = -1
            if a != kept and weights[a] > 0:
                costs[a, kept] = costs[kept, a] = _cost(a, kept, weights, parts.means, forms)
                if partners[a] >= 0 and costs[a, kept] < costs[a, partners[a]]:
                    partners[a] = kept


def reduce(weights: np.ndarray, parts: Gaussians, most: int) -> tuple[np.ndarray, Gaussians, np.ndarray]:
    """Merge pairs until `most` components are left, keeping the mixture's mean and covariance.

    The pair to go has the least w_a w_b / (w_a + w_b) times the sum of the two Kullback–Leibler divergences
    (after Kitagawa 1994). Weights must be positive; the roots need not be triangular.
    Returns the new weights and components, and the new component that each old one went to.
    """
    count, size = parts.means.shape
    weights, parts = weights.copy(), Gaussians(parts.means.copy(), parts.roots.copy())
    owners, partners = np.arange(count), np.full(count, -1)
    work = np.empty((count, count)), np.empty((count, 2, size, size)), np.empty((2 * size + 1, size))
    _reduce(weights, parts, most, owners, partners, *work)
    left = weights > 0
    return weights[left], Gaussians(parts.means[left], parts.roots[left]), (left.cumsum() - 1)[owners]


@kernel
def _quantile(weights: np.ndarray, means: np.ndarray, stds: np.ndarray, level: float, x: float) -> float:
    low, high = np.inf, -np.inf
    for i in range(len(weights)):
        low, high = min(low, means[i] - 40 * stds[i]), max(high, means[i] + 40 * stds[i])
    for _ in range(200):
        excess, density = -level, 0.0
        for i in range(len(weights)):
            if stds[i] > 0:
                z = (x - means[i]) / stds[i]
                excess += weights[i] * 0.5 * math.erfc(-z / math.sqrt(2))
                density += weights[i] * math.exp(-0.5 * z * z) / (stds[i] * math.sqrt(2 * math.pi))
            elif x >= means[i]:
                excess += weights[i]
        if abs(excess) < 1e-11 * min(level, 1 - level):
            break
        low, high = (x, high) if excess < 0 else (low, x)
        step = x - excess / density  # Newton's, unless it leaves the bracket
        x = step if low < step < high else 0.5 * (low + high)
        if not low < x < high:
            return high
    return x


def quantiles(
    weights: np.ndarray, means: np.ndarray, stds: np.ndarray, levels: tuple[float, ...]
) -> np.ndarray:
    """(variables, levels), from weights (n,) that sum to one and the marginals (n, variables)."""
    found = np.empty((means.shape[1], len(levels)))
    for k in range(len(found)):
        mean, std = np.ascontiguousarray(means[:, k]), np.ascontiguousarray(stds[:, k])
        if levels and not std.any():
            found[k] = np.quantile(mean, levels, weights=weights, method="inverted_cdf")
            continue
        for j, level in enumerate(levels):
            if 0 < level < 1:
                found[k, j] = _quantile(weights, mean, std, level, weights @ mean)
            else:
                found[k, j] = np.inf if level else -np.inf
    return found
