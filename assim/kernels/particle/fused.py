"""The fused filter step: noise, transition, likelihood and tally, a block at a time."""

import math
from typing import NamedTuple

import numpy as np

from assim.kernels.jit import inline, kernel, routine
from assim.kernels.particle.blocks import (
    SQUARES,
    TOP,
    TOTAL,
    Span,
    copy,
    extent,
    fill,
    merge,
    spliced,
    tally_and_fetch,
    tally_block,
)
from assim.kernels.particle.callbacks import call_back
from assim.kernels.particle.moments import row_moments, weigh_block
from assim.kernels.particle.noise import add_log_likelihood, draw
from assim.kernels.particle.philox import SYSTEM
from assim.kernels.particle.selection import WEIGHTS_AT_HAND, Plan, make_plan, offspring

# The stages of `advance`, in their order. BEFORE and AFTER describe the particles around the weighing.
RESAMPLE, SETTLE, MOVE, BEFORE, WEIGH, TALLY, AFTER, KEEP = (1 << k for k in range(8))
_FIT_THE_CACHE = 1 << 18  # particles


class Program(NamedTuple):
    """A model, as data. Where the address of a callback is 0, the matrices or laws do its work."""

    transition: np.ndarray  # (1 or steps, d, d)
    loading: np.ndarray  # (1 or steps, d, noises)
    observation: np.ndarray  # (1 or steps, k, d)
    system_laws: np.ndarray  # a row for each noise
    observation_laws: np.ndarray
    parameters: np.ndarray
    transition_address: int
    signal_address: int
    likelihood_address: int


@inline
def _at(matrices: np.ndarray, t: int) -> int:
    return 0 if len(matrices) == 1 else t - 1


@routine
def _combine(factors: np.ndarray, rows: np.ndarray, start: int, out: np.ndarray, begun: bool) -> None:
    """out = Σ factors[k] · rows[k], added to it if `begun`. Most factors of a large model are zero."""
    for k in range(len(factors)):
        factor, row = factors[k], rows[k, start:]
        if factor != 0.0 and begun:
            for i in range(len(out)):
                out[i] += factor * row[i]
        elif factor != 0.0:
            begun = True
            for i in range(len(out)):
                out[i] = factor * row[i]
    if not begun:
        fill(out, 0.0)


@spliced
def _move(
    program: Program, x: np.ndarray, start: int, n: int, first: int, seed: int, t: int, work: np.ndarray
) -> bool:
    noises, padded = len(program.system_laws), -(-n // 32) * 32  # whole vectors
    for k in range(noises):
        draw(program.system_laws[k], (seed, SYSTEM, t, k), first, work[k, :padded], work[noises, :padded])
    if program.transition_address:
        address, values, rows = program.transition_address, program.parameters, x[0, start : start + n]
        return call_back(address, rows, x.shape[1], work[0], work.shape[1], values, values, t) == 1
    transition = program.transition[_at(program.transition, t)]
    loading = program.loading[_at(program.loading, t)]
    if len(transition) == 1 and transition[0, 0] == 1.0:  # a random walk needs no copy
        _combine(loading[0], work, 0, x[0, start : start + n], True)
        return True
    for row in range(len(transition)):
        _combine(transition[row], x, start, work[noises + row, :n], False)
        _combine(loading[row], work, 0, work[noises + row, :n], True)
    for row in range(len(transition)):
        copy(work[noises + row], x[row, start : start + n])
    return True


@routine
def _signals(program: Program, x: np.ndarray, start: int, n: int, t: int, out: np.ndarray) -> None:
    """Fill a row of `out` for each observed value."""
    if program.signal_address:
        address, values, rows = program.signal_address, program.parameters, x[0, start : start + n]
        if call_back(address, rows, x.shape[1], out[0], out.shape[1], values, values, t) != 1:
            for k in range(len(program.observation_laws)):
                fill(out[k], math.nan)
    else:
        for k in range(len(program.observation_laws)):
            _combine(program.observation[_at(program.observation, t), k], x, start, out[k, :n], False)


@inline
def _sees_the_state(program: Program, t: int) -> bool:
    """Whether the signal is the state itself, which then needs no copy."""
    if program.signal_address or program.observation.shape[1:] != (1, 1):
        return False
    return program.observation[_at(program.observation, t), 0, 0] == 1.0


@spliced
def _weigh(
    program: Program, x: np.ndarray, start: int, y: np.ndarray, t: int, work: np.ndarray, out: np.ndarray
) -> None:
    if program.likelihood_address:
        rows = x[0, start : start + len(out)]
        if call_back(program.likelihood_address, rows, x.shape[1], out, 0, y, program.parameters, t) != 1:
            fill(out, math.nan)
        return
    direct = _sees_the_state(program, t)
    if not direct:
        _signals(program, x, start, len(out), t, work)
    for k in range(len(y)):
        if not math.isnan(y[k]):
            add_log_likelihood(program.observation_laws[k], y[k], x[0, start:] if direct else work[k], out)


@routine
def _describe(
    program: Program, x: np.ndarray, start: int, n: int, t: int, work: np.ndarray, out: np.ndarray
) -> None:
    """As `summaries.moments`, of the leading rows of x and then the signals, for the weights in work[0]."""
    observed = len(program.observation_laws)
    rows = len(out) // 2 - 1 - observed
    for row in range(rows):
        out[2 + 2 * row], out[3 + 2 * row] = row_moments(x[row, start : start + n], out[1], work)
    if _sees_the_state(program, t):
        out[4], out[5] = out[2], out[3]
        return
    _signals(program, x, start, n, t, work[3:])
    for row in range(rows, rows + observed):
        out[2 + 2 * row], out[3 + 2 * row] = row_moments(work[3 + row - rows, :n], out[1], work)


@routine
def _settle_block(log_weights: np.ndarray, resampled: bool, offset: float) -> None:
    if resampled:
        fill(log_weights, offset)
    else:
        for i in range(len(log_weights)):
            log_weights[i] += offset


@kernel
def settle(log_weights: np.ndarray, span: Span, resampled: np.ndarray, offset: np.ndarray) -> None:
    """Give the particles the log weights that a plan has left them."""
    for block in range(span[1], span[2]):
        start, n = extent(span, block)
        _settle_block(log_weights[start : start + n], resampled[block], offset[block])


@inline
def _is_uneven(tally: np.ndarray, n: int) -> bool:
    """If one block's weights are this uneven, a threshold of 1 is sure to resample its island."""
    return tally[TOTAL] ** 2 < (n - 1) * tally[SQUARES]


@kernel
def advance(
    program: Program,
    parents: np.ndarray,
    x: np.ndarray,
    log_weights: np.ndarray,
    span: Span,
    plan: Plan,
    scheme: int,
    stages: int,
    y: np.ndarray,
    seed: int,
    t: int,
    work: np.ndarray,
    indices: np.ndarray,
    tallies: np.ndarray,
    moments: np.ndarray,
) -> None:
    """xᵢ ~ p(· | xᵢ), then log wᵢ += log p(y | xᵢ), in place. One call or several give the same bits.

    RESAMPLE first fills x from `parents`, just ahead of the work, so that it is still in the cache.
    BEFORE and AFTER fill `moments`, (2, blocks, ...). KEEP puts an uneven block's weights in place of their
    logs, which spares the resampling an exp.
    """
    parent = span[1] if stages & RESAMPLE else span[2]
    for block in range(span[1], span[2]):
        start, n = extent(span, block)
        first, own, at = start + span[3], log_weights[start : start + n], block - span[1]
        # This block must be full, and its old weights spent.
        while parent < span[2] and (parent <= block or plan.slots[parent] < first + n):
            one = span[0], parent, parent + 1, span[3]
            offspring(parents, log_weights, one, plan, scheme, seed, t, work, indices, x, span[3])
            parent += 1
        if stages & SETTLE:
            _settle_block(own, plan.resampled[block], plan.offset[block])
        if stages & MOVE and not _move(program, x, start, n, first, seed, t, work):
            fill(own, math.nan)
        if stages & BEFORE:
            weigh_block(own, work[0, :n], moments[0, at])
            _describe(program, x, start, n, t, work, moments[0, at])
        if stages & WEIGH:
            _weigh(program, x, start, y, t, work, own)
        if stages & TALLY and parent < span[2] and len(log_weights) > _FIT_THE_CACHE:
            old, new = extent(span, parent)[0], plan.slots[parent] - span[3]
            ahead = parents[0, old:].ctypes.data, log_weights[old:].ctypes.data, x[0, new:].ctypes.data
            tally_and_fetch(own, work[0, :n], tallies[at], ahead)
        elif stages & TALLY:
            tally_block(own, work[0, :n], tallies[at])
        if stages & AFTER:
            moments[1, at, 0], moments[1, at, 1] = tallies[at, TOP], tallies[at, TOTAL]
            _describe(program, x, start, n, t, work, moments[1, at])
        if stages & KEEP and _is_uneven(tallies[at], n):
            copy(work[0], own)


@kernel
def sweep(
    program: Program,
    x: np.ndarray,
    spare: np.ndarray,
    log_weights: np.ndarray,
    span: Span,
    plan: Plan,
    threshold: float,
    scheme: int,
    seed: int,
    series: np.ndarray,
    weighed: np.ndarray,
    done: int,
    work: np.ndarray,
    indices: np.ndarray,
    tallies: np.ndarray,
    island: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Many steps of a bootstrap filter that has one island, all here. Fills each step's tally in `out`,
    up to the first that fails. Returns whether the particles have ended in `spare`."""
    swapped, no_moments = False, tallies.reshape(1, len(tallies), 3)
    top, total, squares = merge(tallies)
    for row in range(len(series)):
        t = done + row + 1
        stages = SETTLE | MOVE | TALLY | (WEIGH if weighed[row] else 0)
        if make_plan(tallies, island, span[0], threshold, top + math.log(total), scheme, seed, t, plan):
            x, spare, swapped, stages = spare, x, not swapped, stages | RESAMPLE
        for block in range(len(tallies) if row and threshold == 1.0 else 0):
            if _is_uneven(tallies[block], extent(span, block)[1]):
                plan.top[block] = WEIGHTS_AT_HAND
        stages |= KEEP if threshold == 1.0 and row + 1 < len(series) else 0
        step = scheme, stages, series[row], seed, t
        advance(program, spare, x, log_weights, span, plan, *step, work, indices, tallies, no_moments)
        top, total, squares = merge(tallies)
        out[row, 0], out[row, 1], out[row, 2] = top, total, squares
        if not total > 0.0:
            break
    return swapped
