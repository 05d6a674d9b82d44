"""Move probability about a grid (rows, columns). A grid of one dimension has one row."""

import math

import numpy as np

from assim.kernels.jit import inline, kernel


@kernel
def add_shifted(mass: np.ndarray, shifts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[i + di, j + dj] += weight · mass[i, j] for each shift (di, dj). What falls outside is lost.

    Every term is positive, so the farthest tail keeps its relative accuracy.
    """
    rows, columns = mass.shape
    for i in range(rows):
        for tap in range(len(weights)):
            down, along, weight = shifts[tap, 0], shifts[tap, 1], weights[tap]
            if 0 <= i + down < rows and abs(along) < columns:
                source = mass[i, max(0, -along) : columns - max(0, along)]
                target = out[i + down, max(0, along) :]
                for j in range(len(source)):
                    target[j] += weight * source[j]


@inline
def _split(position: float) -> tuple[int, float]:
    """The cell at or below a position, and the share of the one above."""
    nearest = math.floor(position + 0.5)
    if abs(position - nearest) < 1e-9:  # rounding must not smear what lands on a centre
        return nearest, 0.0
    below = math.floor(position)
    return below, position - below


@kernel
def carry(values: np.ndarray, targets: np.ndarray, transpose: bool, out: np.ndarray) -> None:
    """Add each cell's mass to the cells around its target, in shares that keep its mean there.

    targets is (rows, columns, 2), in cells. The transpose interpolates `values` at the targets.
    """
    rows, columns = values.shape
    for i in range(rows):
        for j in range(columns):
            if not (-1 < targets[i, j, 0] < rows and -1 < targets[i, j, 1] < columns):
                continue
            row, down = _split(targets[i, j, 0])
            column, along = _split(targets[i, j, 1])
            for a in range(max(row, 0), min(row + 2, rows)):
                for b in range(max(column, 0), min(column + 2, columns)):
                    share = (down if a > row else 1 - down) * (along if b > column else 1 - along)
                    if transpose:
                        out[i, j] += share * values[a, b]
                    else:
                        out[a, b] += share * values[i, j]
