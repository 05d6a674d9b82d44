"""The sums behind a cycle's scores."""

import numpy as np

from assim.kernels.jit import kernel


@kernel
def squared_errors(summary: np.ndarray, truth: np.ndarray, sums: np.ndarray) -> None:
    """Sums over unmasked points for the rows (mean, spread, mean, spread): of mean − truth, and of spread."""
    first_error = first_spread = second_error = second_spread = 0.0
    for k in range(len(truth)):
        if truth[k] == truth[k]:
            first_error += (np.float64(summary[0, k]) - truth[k]) ** 2
            first_spread += np.float64(summary[1, k]) ** 2
            second_error += (np.float64(summary[2, k]) - truth[k]) ** 2
            second_spread += np.float64(summary[3, k]) ** 2
    sums[0], sums[1], sums[2], sums[3] = first_error, first_spread, second_error, second_spread


@kernel
def root_means(sums: np.ndarray, points: np.ndarray) -> None:
    """sums: (variables + 1, 4). The last row becomes that of all the variables together."""
    sums[-1, :] = 0.0
    for k in range(len(sums)):
        for score in range(4):
            if k < len(sums) - 1:
                sums[-1, score] += sums[k, score]
            sums[k, score] = np.sqrt(sums[k, score] / points[k])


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
