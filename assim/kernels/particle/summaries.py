"""Weighted moments and quantiles whose bits do not depend on how the blocks are shared out."""

import math

import numpy as np

from assim.kernels.jit import inline, kernel
from assim.kernels.particle.blocks import Span, exponentiate, extent
from assim.kernels.particle.elementary import to_bits
from assim.kernels.particle.moments import row_moments, weigh_block

# Bins widen with the distance from a centre, as floating-point numbers do, so any tail is covered.
_OCTAVES, _SPLIT = 24, 7
_SIDE = _OCTAVES << _SPLIT
BINS = 2 * _SIDE


@kernel
def moments(
    values: np.ndarray, log_weights: np.ndarray, span: Span, work: np.ndarray, out: np.ndarray
) -> None:
    """For each block: the top log weight and Σw, then each row's mean and Σw(x − mean)²."""
    for block in range(span[1], span[2]):
        start, n = extent(span, block)
        own = out[block - span[1]]
        weigh_block(log_weights[start : start + n], work[0, :n], own)
        for row in range(len(values)):
            own[2 + 2 * row], own[3 + 2 * row] = row_moments(values[row, start : start + n], own[1], work)


@kernel
def traced_moments(
    states: np.ndarray,
    link: np.ndarray,
    front: np.ndarray,
    log_weights: np.ndarray,
    span: Span,
    work: np.ndarray,
    index: np.ndarray,
    passed: np.ndarray,
    out: np.ndarray,
) -> None:
    """`moments` of states[:, link[front]], where one worker holds them all. Sets `passed` at those indices,
    and keeps them in `index` unless that is shorter than `front`."""
    for block in range(span[1], span[2]):
        start, n = extent(span, block)
        own, chosen = out[block - span[1]], index[start if len(index) == len(front) else 0 :]
        weigh_block(log_weights[start : start + n], work[0, :n], own)
        leads, values, first_row = front[start:], work[1, :n], states[0]
        for i in range(n):
            at = link[leads[i]]
            chosen[i], values[i], passed[at] = at, first_row[at], True
        for row in range(len(states)):
            for i in range(n if row else 0):
                values[i] = states[row, chosen[i]]
            own[2 + 2 * row], own[3 + 2 * row] = row_moments(values, own[1], work)


@kernel
def pool_moments(blocks: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """Fill out (2, rows) with means and standard deviations. Returns the top log weight and Σw."""
    top, total = -math.inf, 0.0
    for block in range(len(blocks)):
        top = max(top, blocks[block, 0])
    for block in range(len(blocks)):
        blocks[block, 0] = math.exp(blocks[block, 0] - top)
        total += blocks[block, 0] * blocks[block, 1]
    for row in range(out.shape[1]):
        mean = squares = 0.0
        for own in blocks:
            mean += own[0] * own[1] / total * own[2 + 2 * row]
        for own in blocks:
            if own[0] * own[1] > 0.0:
                squares += own[0] * (own[3 + 2 * row] + own[1] * (own[2 + 2 * row] - mean) ** 2)
        out[0, row], out[1, row] = mean, math.sqrt(squares / total)
    return top, total


@kernel
def whole_weights(
    log_weights: np.ndarray, top: float, total: float, work: np.ndarray, out: np.ndarray
) -> None:
    """Weights as integers that sum to about 2⁶², and do so in any order."""
    scale, width = 2.0**62 / total, work.shape[1]
    for start in range(0, len(out), width):
        weights, target = work[0, : min(width, len(out) - start)], out[start:]
        exponentiate(log_weights[start:], top, weights)
        for i in range(len(weights)):
            target[i] = np.int64(weights[i] * scale)


@inline
def _bin(value: float, centre: float, spread: float) -> np.uint64:
    lowest = (to_bits(spread) >> (52 - _SPLIT)) - ((_OCTAVES - 4) << _SPLIT)
    distance = min(max((to_bits(abs(value - centre)) >> (52 - _SPLIT)) - lowest, 0), _SIDE - 1)
    return np.uint64(_SIDE - 1 - distance if value < centre else _SIDE + distance)


@kernel
def histogram(
    values: np.ndarray, weights: np.ndarray, centre: float, spread: float, work: np.ndarray, out: np.ndarray
) -> None:
    """Add to out (BINS, 2) the weight and the count in each bin."""
    bins = work[0].view(np.uint64)
    for start in range(0, len(values), len(bins)):
        own, own_weights = values[start : start + len(bins)], weights[start:]
        for i in range(len(own)):
            bins[i] = _bin(own[i], centre, spread)
        for i in range(len(own)):
            out[bins[i], 0] += own_weights[i]
            out[bins[i], 1] += 1


@kernel
def choose_bins(histogram: np.ndarray, levels: np.ndarray, wanted: np.ndarray, ranks: np.ndarray) -> int:
    """Flag the bins that hold these ascending quantiles, and give the weight at which each is reached
    among the particles of those bins alone. Returns how many particles those are."""
    total = 0
    for own in histogram:
        total += own[0]
    at = below = skipped = count = 0
    for k in range(len(levels)):
        # A little low, so that rounding does not pass a level that equal weights reach exactly.
        rank = total if levels[k] == 1.0 else max(int(levels[k] * (1.0 - 1e-12) * total), 1)
        while below + histogram[at, 0] < rank:
            below += histogram[at, 0]
            skipped += 0 if wanted[at] else histogram[at, 0]
            at += 1
        count += 0 if wanted[at] else histogram[at, 1]
        wanted[at], ranks[k] = True, rank - skipped
    return count


@kernel
def collect(
    values: np.ndarray,
    weights: np.ndarray,
    centre: float,
    spread: float,
    wanted: np.ndarray,
    work: np.ndarray,
    out_values: np.ndarray,
    out_weights: np.ndarray,
) -> int:
    """Copy out the particles of the wanted bins, with runs of one value as one, and count them."""
    bins, count = work[0].view(np.uint64), 0
    for start in range(0, len(values), len(bins)):
        own, own_weights = values[start : start + len(bins)], weights[start:]
        for i in range(len(own)):
            bins[i] = _bin(own[i], centre, spread)
        for i in range(len(own)):
            if wanted[bins[i]] and own_weights[i] > 0:
                if count and out_values[count - 1] == own[i]:
                    out_weights[count - 1] += own_weights[i]
                else:
                    out_values[count], out_weights[count] = own[i], own_weights[i]
                    count += 1
    return count
