"""The LETKF update of WIDTH columns at once, without eigenvectors.

With S the whitened, tapered observation anomalies (observations × members) and d the innovation scaled
alike, a row of the state with anomalies x becomes (Hunt, Kostelich and Szunyogh 2007, Physica D 230, 112)

    mean + x·A⁻¹Sᵀd + A^(−1/2) x,        A = I + SᵀS.

A is reduced to tridiagonal form, and A^(−1/2) x ≈ Σ wⱼ (A + sⱼ)⁻¹ x by the rules of `quadrature`. With few
observations the same is done with the smaller B = I + SSᵀ, by the Woodbury identity:

    x·A⁻¹Sᵀd = Sx·B⁻¹d,        A^(−1/2) x ≈ x − Sᵀ Σ wⱼ/(1 + sⱼ) (B + sⱼ)⁻¹ Sx.

The other schemes of `etkf` need only A⁻¹x, which is that sum with one term: no shift, and a weight of one.
"""

from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from assim.kernels.ensemble import lane_algebra as algebra
from assim.kernels.ensemble.etkf import HALF_GAIN, PERTURBED, SQUARE_ROOT
from assim.kernels.ensemble.lane_algebra import clear, dot, round_up, subtract_multiple
from assim.kernels.ensemble.quadrature import LIMITS, MOST_TERMS, SHIFTS, TERMS, WEIGHTS
from assim.kernels.jit import kernel, routine
from assim.kernels.lanes import (
    WIDTH,
    Lanes,
    fma,
    gather,
    lane_of,
    load,
    scatter,
    splat,
    store,
    where_greater,
)

_PANEL_ROWS = 24  # observations added to A at a time, so that the operands stay in the L1 cache


class Plan(NamedTuple):
    """Sizes, and the first slot of each work array."""

    scheme: int
    in_observation_space: bool
    by_transform: bool  # form the members × members map once, which pays when there are many levels
    members: int
    pitch: int
    matrix: int
    panel: int  # S, a row for each observation
    transform: int  # the panel's memory again, once A is formed
    diagonal: int
    below: int
    innovation: int  # Sᵀd or d, and then T⁻¹Qᵀ of it
    shifts: int
    weights: int
    pivots: int
    scratch: int
    reduced: int
    solved: int
    anomalies: int  # four rows
    increments: int  # four rows
    noise: int  # E, laid out like S
    cross: int  # EᵀS
    slots: int


@lru_cache(maxsize=1024)
def make_plan(scheme: int, in_observation_space: bool, by_transform: bool, members: int, size: int) -> Plan:
    """Lay out memory for matrices of up to `size` rows."""
    pitch = members + -members % 4 + 5  # odd, so that rows fall in different cache sets
    panel = (max(size if in_observation_space or by_transform else 0, _PANEL_ROWS) + 4) * pitch
    size += -size % 4
    lengths = [size * pitch, 0, panel, pitch, pitch, pitch, MOST_TERMS, MOST_TERMS, MOST_TERMS * size]
    lengths += [4 * pitch, pitch, pitch, 4 * pitch, 4 * pitch]
    lengths += [panel, 0 if in_observation_space else size * pitch] if scheme == PERTURBED else [0, 0]
    return Plan(scheme, in_observation_space, by_transform, members, pitch, 0, *accumulate(lengths))


@routine
def _fill_panel(
    memory: np.ndarray,
    plan: Plan,
    panel: int,
    whitened: np.ndarray,
    neighbours: tuple[np.ndarray, np.ndarray, np.ndarray],
    entries: np.ndarray,
    first: int,
    rows: int,
    offsets: np.ndarray,
) -> None:
    """Rows `first` onward of S, with d in the last slot of each; zeros past a column's own count."""
    starts, indices, root_tapers = neighbours
    members = plan.members
    for k in range(rows):
        for lane in range(WIDTH):
            place = starts[entries[lane]] + first + k
            present = place < starts[entries[lane] + 1]
            offsets[lane] = indices[place] * (members + 1) if present else 0
            memory[(plan.scratch + k) * WIDTH + lane] = root_tapers[place] if present else 0.0
        sources, taper = to_fixed_tuple(offsets, WIDTH), load(memory, plan.scratch + k)
        row = panel + k * plan.pitch
        for member in range(members):
            store(memory, row + member, gather(whitened, sources, member) * taper)
        clear(memory, row + members, row + round_up(members))
        store(memory, row + plan.pitch - 1, gather(whitened, sources, members) * taper)


@routine
def _factor(memory: np.ndarray, plan: Plan, size: int) -> tuple[int, Lanes]:
    """Prepare the solves. Returns the number of terms, and a bound on each lane's eigenvalues."""
    algebra.tridiagonalise(memory, plan.matrix, plan.pitch, size, plan.diagonal, plan.below, plan.scratch)
    bound = algebra.spectral_bound(memory, plan.diagonal, plan.below, size)
    terms = 0
    for lane in range(WIDTH):
        rule = 0
        while rule < len(LIMITS) - 1 and lane_of(bound, lane) > LIMITS[rule]:
            rule += 1
        terms = max(terms, TERMS[rule])
        for term in range(MOST_TERMS):
            memory[(plan.shifts + term) * WIDTH + lane] = SHIFTS[rule, term]
            memory[(plan.weights + term) * WIDTH + lane] = WEIGHTS[rule, term]
    if plan.scheme != SQUARE_ROOT:
        terms = 4
        clear(memory, plan.shifts, plan.shifts + terms)
        clear(memory, plan.weights, plan.weights + terms)
        store(memory, plan.weights, splat(1.0))
    if plan.in_observation_space:
        for term in range(terms):
            weight = load(memory, plan.weights + term) / (1.0 + load(memory, plan.shifts + term))
            store(memory, plan.weights + term, weight)
    algebra.factor_shifted(memory, plan.diagonal, plan.below, size, plan.shifts, terms, plan.pivots)
    algebra.reflect(memory, plan.matrix, plan.pitch, size, plan.innovation, np.bool_(True))
    algebra.solve(memory, plan.diagonal, plan.below, size, plan.innovation, plan.scratch)
    return terms, bound


@routine
def _increment(
    memory: np.ndarray,
    plan: Plan,
    size: int,
    terms: int,
    anomalies: int,
    result: int,
    result_step: int,
) -> None:
    """Analysis minus forecast for one row, which is linear in the row's anomalies."""
    members, pitch, reduced, solved = plan.members, plan.pitch, plan.reduced, plan.solved
    for k in range(round_up(size)):
        if plan.in_observation_space:
            store(memory, reduced + k, dot(memory, plan.panel + k * pitch, anomalies, members))
        else:
            store(memory, reduced + k, load(memory, anomalies + k))
    algebra.reflect(memory, plan.matrix, pitch, size, reduced, np.bool_(True))
    mean_shift = dot(memory, reduced, plan.innovation, size)
    algebra.sum_shifted_solves(
        memory, plan.below, size, plan.pivots, plan.weights, terms, reduced, solved, plan.scratch
    )
    algebra.reflect(memory, plan.matrix, pitch, size, solved, np.bool_(False))
    contracted = solved
    if plan.in_observation_space:
        contracted = reduced
        for member in range(round_up(members)):
            store(memory, contracted + member, load(memory, anomalies + member))
        for k in range(size):
            subtract_multiple(memory, contracted, load(memory, solved + k), plan.panel + k * pitch, members)
        for k in range(size if plan.scheme == PERTURBED else 0):
            subtract_multiple(
                memory, contracted, 0.0 - load(memory, solved + k), plan.noise + k * pitch, members
            )
    elif plan.scheme == PERTURBED:
        contracted = reduced
        for member in range(members):
            noise = dot(memory, plan.cross + member * pitch, solved, members)
            store(memory, contracted + member, load(memory, solved + member) + noise)
    share = 0.5 if plan.scheme == HALF_GAIN else 1.0
    for member in range(members):
        change = fma(share, load(memory, contracted + member) - load(memory, anomalies + member), mean_shift)
        store(memory, result + member * result_step, change)


@routine
def _read_anomalies(
    memory: np.ndarray, row: int, block: np.ndarray, places: tuple[int, ...], level: int
) -> None:
    members, levels, columns = block.shape
    # Measured from the first member, so that equal members have anomalies of exactly zero.
    origin, total = gather(block, places, level * columns), splat(0.0)
    for member in range(members):
        difference = gather(block, places, (member * levels + level) * columns) - origin
        store(memory, row + member, difference)
        total = total + difference
    mean = total / members
    for member in range(members):
        store(memory, row + member, load(memory, row + member) - mean)


@routine
def _add_increments(
    memory: np.ndarray, row: int, block: np.ndarray, places: tuple[int, ...], level: int, bound: Lanes
) -> None:
    members, levels, columns = block.shape
    for member in range(members):
        shift = (member * levels + level) * columns
        forecast = gather(block, places, shift)
        analysis = where_greater(LIMITS[-1], bound, forecast + load(memory, row + member), forecast)
        scatter(block, places, shift, analysis)


@routine
def _form_matrix(
    memory: np.ndarray,
    plan: Plan,
    whitened: np.ndarray,
    perturbations: np.ndarray,
    neighbours: tuple[np.ndarray, np.ndarray, np.ndarray],
    entries: np.ndarray,
    offsets: np.ndarray,
) -> int:
    """A and Sᵀd, or B and d. Returns the matrix's size."""
    members, pitch, starts, perturbed = plan.members, plan.pitch, neighbours[0], plan.scheme == PERTURBED
    count = 0
    for lane in range(WIDTH):
        count = max(count, starts[entries[lane] + 1] - starts[entries[lane]])
    size = count if plan.in_observation_space else members
    algebra.set_identity(memory, plan.matrix, pitch, size)
    clear(memory, plan.innovation, plan.innovation + pitch)
    if plan.in_observation_space:
        top, rows = np.intp(0), round_up(count)
        _fill_panel(memory, plan, plan.panel, whitened, neighbours, entries, top, rows, offsets)
        if perturbed:
            _fill_panel(memory, plan, plan.noise, perturbations, neighbours, entries, top, rows, offsets)
        algebra.add_gram(memory, plan.matrix, pitch, size, plan.panel, pitch, 1, members)
        for k in range(count):
            store(memory, plan.innovation + k, load(memory, plan.panel + (k + 1) * pitch - 1))
        return size
    clear(memory, plan.cross, plan.slots)
    for first in range(0, count, _PANEL_ROWS):
        rows = min(_PANEL_ROWS, count - first)
        _fill_panel(memory, plan, plan.panel, whitened, neighbours, entries, first, rows, offsets)
        algebra.add_gram(memory, plan.matrix, pitch, size, plan.panel, 1, pitch, rows)
        for k in range(rows):
            row = plan.panel + k * pitch
            subtract_multiple(memory, plan.innovation, 0.0 - load(memory, row + pitch - 1), row, members)
        if perturbed:
            _fill_panel(memory, plan, plan.noise, perturbations, neighbours, entries, first, rows, offsets)
            for i in range(0, size, 4):
                for j in range(0, size, 4):
                    corner = plan.cross + i * pitch + j
                    algebra.add_block_product(
                        memory, corner, pitch, plan.noise + i, plan.panel + j, 1, pitch, rows
                    )
    return size


@kernel
def update_in_lanes(
    block: np.ndarray,
    columns: np.ndarray,
    neighbours: tuple[np.ndarray, np.ndarray, np.ndarray],
    chosen: np.ndarray,
    whitened: np.ndarray,
    perturbations: np.ndarray,
    plan: Plan,
    memory: np.ndarray,
    integers: np.ndarray,
    declined: np.ndarray,
) -> None:
    """Update block[:, :, columns[chosen]] in place. `neighbours` lists the observations of `columns`.

    A column too ill-conditioned for the quadrature is left as it was and marked in `declined`.
    """
    members, levels, _ = block.shape
    pitch, anomalies, increments = plan.pitch, plan.anomalies, plan.increments
    entries, offsets = integers[0], integers[1]
    for group in range(0, len(chosen), WIDTH):
        for lane in range(WIDTH):
            entries[lane] = chosen[min(group + lane, len(chosen) - 1)]  # spare lanes repeat the last
        size = _form_matrix(memory, plan, whitened, perturbations, neighbours, entries, offsets)
        terms, bound = _factor(memory, plan, size)
        for lane in range(WIDTH):
            declined[entries[lane]] = not lane_of(bound, lane) < LIMITS[-1]
            offsets[lane] = columns[entries[lane]]
        places = to_fixed_tuple(offsets, WIDTH)
        clear(memory, anomalies, anomalies + 4 * pitch)

        if not plan.by_transform:
            for level in range(levels):
                _read_anomalies(memory, anomalies, block, places, level)
                _increment(memory, plan, size, terms, anomalies, increments, np.intp(1))
                _add_increments(memory, increments, block, places, level, bound)
            continue

        clear(memory, plan.transform + members * pitch, plan.transform + round_up(members) * pitch)
        for member in range(members):
            store(memory, anomalies + member, splat(1.0))
            target = plan.transform + member
            _increment(memory, plan, size, terms, anomalies, target, pitch)
            store(memory, anomalies + member, splat(0.0))
        for first in range(0, levels, 4):
            rows = min(4, levels - first)
            for k in range(rows):
                _read_anomalies(memory, anomalies + k * pitch, block, places, first + k)
            clear(memory, increments, increments + 4 * pitch)
            for member in range(0, members, 4):
                weights = plan.transform + member * pitch
                algebra.add_block_product(
                    memory, increments + member, pitch, anomalies, weights, pitch, 1, members
                )
            for k in range(rows):
                _add_increments(memory, increments + k * pitch, block, places, first + k, bound)
