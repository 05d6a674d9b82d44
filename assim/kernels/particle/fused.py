"""The fused filter step: noise, transition, likelihood and tally, a block at a time."""

import math
from typing import NamedTuple

import numpy as np

from assim.kernels.jit import inline, kernel, routine
from assim.kernels.particle.blocks import Span, copy, extent, fill, merge, spliced, tally_block
from assim.kernels.particle.callbacks import call_back
from assim.kernels.particle.noise import add_log_likelihood, draw
from assim.kernels.particle.philox import SYSTEM
from assim.kernels.particle.selection import Plan, make_plan, offspring

SETTLE, MOVE, WEIGH, TALLY = 1, 2, 4, 8  # the stages of `advance`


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
def signals(program: Program, x: np.ndarray, start: int, n: int, t: int, out: np.ndarray) -> None:
    """Fill a row of `out` for each observed value."""
    if program.signal_address:
        address, values, rows = program.signal_address, program.parameters, x[0, start : start + n]
        if call_back(address, rows, x.shape[1], out[0], out.shape[1], values, values, t) != 1:
            for k in range(len(program.observation_laws)):
                fill(out[k], math.nan)
    else:
        for k in range(len(program.observation_laws)):
            _combine(program.observation[_at(program.observation, t), k], x, start, out[k, :n], False)


@spliced
def _weigh(
    program: Program, x: np.ndarray, start: int, y: np.ndarray, t: int, work: np.ndarray, out: np.ndarray
) -> None:
    if program.likelihood_address:
        rows = x[0, start : start + len(out)]
        if call_back(program.likelihood_address, rows, x.shape[1], out, 0, y, program.parameters, t) != 1:
            fill(out, math.nan)
        return
    signals(program, x, start, len(out), t, work)
    for k in range(len(y)):
        if not math.isnan(y[k]):
            add_log_likelihood(program.observation_laws[k], y[k], work[k], out)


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


@kernel
def advance(
    program: Program,
    x: np.ndarray,
    log_weights: np.ndarray,
    span: Span,
    plan: Plan,
    stages: int,
    y: np.ndarray,
    seed: int,
    t: int,
    work: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """xᵢ ~ p(· | xᵢ), then log wᵢ += log p(y | xᵢ), in place. One call or several give the same bits."""
    for block in range(span[1], span[2]):
        start, n = extent(span, block)
        own = log_weights[start : start + n]
        if stages & SETTLE:
            _settle_block(own, plan.resampled[block], plan.offset[block])
        if stages & MOVE and not _move(program, x, start, n, start + span[3], seed, t, work):
            fill(own, math.nan)
        if stages & WEIGH:
            _weigh(program, x, start, y, t, work, own)
        if stages & TALLY:
            tally_block(own, work[0, :n], tallies[block - span[1]])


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
    swapped = False
    top, total, squares = merge(tallies)
    for row in range(len(series)):
        t = done + row + 1
        if make_plan(tallies, island, span[0], threshold, top + math.log(total), scheme, seed, t, plan):
            offspring(x, log_weights, span, plan, scheme, seed, t, work, indices, spare, span[3])
            x, spare, swapped = spare, x, not swapped
        stages = SETTLE | MOVE | TALLY | (WEIGH if weighed[row] else 0)
        advance(program, x, log_weights, span, plan, stages, series[row], seed, t, work, tallies)
        top, total, squares = merge(tallies)
        out[row, 0], out[row, 1], out[row, 2] = top, total, squares
        if not total > 0.0:
            break
    return swapped
