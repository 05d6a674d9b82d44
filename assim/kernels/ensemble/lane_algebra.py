"""Dense linear algebra on WIDTH independent symmetric matrices at once.

Every argument named for a vector or matrix is a slot number in `memory`. Matrices keep their lower
triangle by rows, `pitch` slots apart, in whole 4 × 4 blocks. Trailing rows of the identity change no
bit of any result, so problems of different sizes can share the lanes.
"""

import numpy as np

from assim.kernels.jit import inline, routine
from assim.kernels.lanes import (
    Lanes,
    Quad,
    copysign,
    dot4,
    fma,
    fma4,
    fnma,
    fnma4,
    load,
    load4,
    multiply4,
    splat,
    sqrt,
    store,
    store4,
    where_greater,
    zeros4,
)

# Beside a unit diagonal a smaller sum of squares is nothing, and its reciprocal could overflow.
_NEGLIGIBLE = 1e-200


@inline
def round_up(size: int) -> int:
    return (size + 3) & ~3


@routine
def clear(memory: np.ndarray, first: int, stop: int) -> None:
    for slot in range(first, stop):
        store(memory, slot, splat(0.0))


@routine
def set_identity(memory: np.ndarray, matrix: int, pitch: int, size: int) -> None:
    for i in range(round_up(size)):
        row = matrix + i * pitch
        clear(memory, row, row + round_up(i + 1))
        store(memory, row + i, splat(1.0))


@inline
def dot(memory: np.ndarray, a: int, b: int, length: int) -> Lanes:
    """a·b over `length` rounded up to a multiple of four."""
    s0, s1, s2, s3 = zeros4()
    for j in range(0, length, 4):
        x, y = load4(memory, a + j, 1), load4(memory, b + j, 1)
        s0, s1, s2, s3 = fma(x[0], y[0], s0), fma(x[1], y[1], s1), fma(x[2], y[2], s2), fma(x[3], y[3], s3)
    return (s0 + s1) + (s2 + s3)


@inline
def subtract_multiple(memory: np.ndarray, target: int, factor: Lanes, source: int, length: int) -> None:
    """target −= factor·source over `length` rounded up to a multiple of four."""
    for j in range(0, length, 4):
        store4(
            memory, target + j, 1, fnma4(factor, load4(memory, source + j, 1), load4(memory, target + j, 1))
        )


@inline
def add_block_product(
    memory: np.ndarray,
    block: int,
    pitch: int,
    a: int,
    b: int,
    outer: int,
    inner: int,
    length: int,
) -> None:
    """block[i, j] += Σₖ a[i·outer + k·inner] b[j·outer + k·inner], for i, j < 4 and k < length."""
    row0, row1 = load4(memory, block, 1), load4(memory, block + pitch, 1)
    row2, row3 = load4(memory, block + 2 * pitch, 1), load4(memory, block + 3 * pitch, 1)
    for k in range(length):
        x, y = load4(memory, a + k * inner, outer), load4(memory, b + k * inner, outer)
        row0, row1 = fma4(x[0], y, row0), fma4(x[1], y, row1)
        row2, row3 = fma4(x[2], y, row2), fma4(x[3], y, row3)
    store4(memory, block, 1, row0)
    store4(memory, block + pitch, 1, row1)
    store4(memory, block + 2 * pitch, 1, row2)
    store4(memory, block + 3 * pitch, 1, row3)


@inline
def add_gram(
    memory: np.ndarray, matrix: int, pitch: int, size: int, panel: int, outer: int, inner: int, length: int
) -> None:
    """matrix += P Pᵀ, where P[i, k] = panel[i·outer + k·inner]."""
    for i in range(0, size, 4):
        for j in range(0, i + 1, 4):
            block = matrix + i * pitch + j
            add_block_product(
                memory, block, pitch, panel + i * outer, panel + j * outer, outer, inner, length
            )


@inline
def _update_entries(
    memory: np.ndarray, slot: int, pitch: int, v: Quad, w: Quad, vj: Lanes, wj: Lanes
) -> Quad:
    entries = fnma4(vj, w, fnma4(wj, v, load4(memory, slot, pitch)))
    store4(memory, slot, pitch, entries)
    return entries


@inline
def _update_and_multiply(
    memory: np.ndarray, matrix: int, pitch: int, size: int, v: int, w: int, u: int, product: int
) -> None:
    """matrix −= v wᵀ + w vᵀ, then product = matrix·u, in one pass over the triangle."""
    for i in range(0, size, 4):
        rows = matrix + i * pitch
        vi, wi, ui = load4(memory, v + i, 1), load4(memory, w + i, 1), load4(memory, u + i, 1)
        sums = zeros4()
        for j in range(i):
            entries = _update_entries(
                memory, rows + j, pitch, vi, wi, load(memory, v + j), load(memory, w + j)
            )
            sums = fma4(load(memory, u + j), entries, sums)
            store(memory, product + j, dot4(entries, ui, load(memory, product + j)))
        for k in range(4):
            j = i + k
            entries = _update_entries(
                memory, rows + j, pitch, vi, wi, load(memory, v + j), load(memory, w + j)
            )
            sums = fma4(load(memory, u + j), entries, sums)
        store4(memory, product + i, 1, sums)


@routine
def tridiagonalise(
    memory: np.ndarray, matrix: int, pitch: int, size: int, diagonal: int, below: int, scratch: int
) -> None:
    """Householder reduction A = Q T Qᵀ, from the last row up (Golub and Van Loan, section 8.3.1).

    T goes to `diagonal` and `below` (below[i] joins i − 1 and i). Row i of the matrix becomes the
    vector u of the reflection I − u uᵀ. `scratch` has 4 × pitch slots.
    """
    zero = splat(0.0)
    v, w, u, product = scratch, scratch + pitch, scratch + 2 * pitch, scratch + 3 * pitch
    clear(memory, scratch, scratch + 4 * pitch)
    store(memory, below + size, zero)
    for i in range(size - 1, -1, -1):
        # The previous reflection is still owed to the matrix; row i needs it first.
        row = matrix + i * pitch
        vi, wi = load(memory, v + i), load(memory, w + i)
        store(memory, diagonal + i, fnma(vi + vi, wi, load(memory, row + i)))
        if i == 0:
            break
        for j in range(0, i, 4):
            entries = fnma4(wi, load4(memory, v + j, 1), load4(memory, row + j, 1))
            store4(memory, u + j, 1, fnma4(vi, load4(memory, w + j, 1), entries))
        store4(memory, u + i, 1, zeros4())
        store(memory, v + i, zero)
        store(memory, w + i, zero)

        squares, last = dot(memory, u, u, i), load(memory, u + i - 1)
        norm = copysign(sqrt(squares), last)
        scale = where_greater(squares, _NEGLIGIBLE, 1.0 / sqrt(fma(last, norm, squares)), 0.0)
        store(memory, below + i, zero - norm)
        store(memory, u + i - 1, last + norm)

        # u is scaled only afterwards, so that the long pass need not wait for the root and division.
        _update_and_multiply(memory, matrix, pitch, i, v, w, u, product)
        half = dot(memory, u, product, i) * (0.5 * scale * scale)
        scales = (scale, scale, scale, scale)
        for j in range(0, i, 4):
            direction = load4(memory, u + j, 1)
            reflector = multiply4(scales, direction)
            store4(memory, v + j, 1, reflector)
            store4(memory, row + j, 1, reflector)
            store4(memory, w + j, 1, multiply4(scales, fnma4(half, direction, load4(memory, product + j, 1))))
        store4(memory, w + i, 1, zeros4())
    store(memory, below, zero)


@routine
def reflect(memory: np.ndarray, matrix: int, pitch: int, size: int, vector: int, transposed: bool) -> None:
    """vector = Q·vector, or Qᵀ·vector, with Q as `tridiagonalise` left it."""
    for step in range(1, size):
        i = size - step if transposed else step
        reflector = matrix + i * pitch
        subtract_multiple(memory, vector, dot(memory, reflector, vector, i), reflector, i)


@routine
def spectral_bound(memory: np.ndarray, diagonal: int, below: int, size: int) -> Lanes:
    """Gershgorin's bound on the eigenvalues of T; NaN where T is not finite."""
    bound = poison = splat(0.0)
    for i in range(size):
        reach = copysign(load(memory, below + i), 1.0) + copysign(load(memory, below + i + 1), 1.0)
        edge = load(memory, diagonal + i) + reach
        bound = where_greater(edge, bound, edge, bound)
        poison = fma(edge, 0.0, poison)
    return bound + poison


@routine
def solve(memory: np.ndarray, diagonal: int, below: int, size: int, vector: int, scratch: int) -> None:
    """vector = T⁻¹·vector, for positive definite T."""
    pivot = value = splat(0.0)
    for i in range(size):
        link = load(memory, below + i)
        pivot = 1.0 / fnma(link * link, pivot, load(memory, diagonal + i))
        value = fnma(link, value, load(memory, vector + i)) * pivot
        store(memory, scratch + i, pivot)
        store(memory, vector + i, value)
    for i in range(size - 2, -1, -1):
        value = fnma(load(memory, below + i + 1) * load(memory, scratch + i), value, load(memory, vector + i))
        store(memory, vector + i, value)


@routine
def factor_shifted(
    memory: np.ndarray, diagonal: int, below: int, size: int, shifts: int, terms: int, pivots: int
) -> None:
    """The reciprocal LDLᵀ pivots of T + shiftⱼ I, in terms × size slots."""
    for term in range(0, terms, 4):
        shift, previous = load4(memory, shifts + term, 1), zeros4()
        for i in range(size):
            link, entry = load(memory, below + i), load(memory, diagonal + i)
            rest = fnma4(link * link, previous, shift)
            previous = (
                1.0 / (entry + rest[0]),
                1.0 / (entry + rest[1]),
                1.0 / (entry + rest[2]),
                1.0 / (entry + rest[3]),
            )
            store4(memory, pivots + term * size + 4 * i, 1, previous)


@routine
def sum_shifted_solves(
    memory: np.ndarray,
    below: int,
    size: int,
    pivots: int,
    weights: int,
    terms: int,
    vector: int,
    result: int,
    scratch: int,
) -> None:
    """result = Σⱼ weightⱼ (T + shiftⱼ I)⁻¹·vector. `scratch` has 4 × size slots."""
    clear(memory, result, result + round_up(size))
    for term in range(0, terms, 4):
        own_pivots, weight, value = pivots + term * size, load4(memory, weights + term, 1), zeros4()
        for i in range(size):
            entry = load(memory, vector + i)
            value = fnma4(load(memory, below + i), value, (entry, entry, entry, entry))
            value = multiply4(value, load4(memory, own_pivots + 4 * i, 1))
            store4(memory, scratch + 4 * i, 1, value)
        for i in range(size - 1, -1, -1):
            value = multiply4(value, load4(memory, own_pivots + 4 * i, 1))
            value = fnma4(load(memory, below + i + 1), value, load4(memory, scratch + 4 * i, 1))
            store(memory, result + i, dot4(value, weight, load(memory, result + i)))
