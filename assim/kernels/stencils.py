"""Build interpolation stencils: for each position, a row of grid points and a row of their weights."""

import numpy as np

from assim.kernels.jit import inline, kernel

ROUNDING = 1e-9  # of a cell
_POLAR_LATITUDE, _POLAR_SPAN = 75.0, 30.0  # beyond both, a cell's edges are no straight lines in longitude
_CROWDED = 512  # cells in a bucket; beyond that, a tree is quicker


@kernel
def bracket(
    nodes: np.ndarray,
    index: np.ndarray,
    period: float,
    tolerance: float,
    positions: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    inside: np.ndarray,
) -> None:
    """The two of the ascending `nodes` around each position. A period of 0 is none."""
    last, lowest = len(nodes) - 1, nodes[0] - tolerance
    scale = last / (nodes[last] - nodes[0])
    for k, at in enumerate(positions):
        if period:
            at -= period * np.floor((at - lowest) / period)
        inside[k] = lowest <= at <= nodes[last] + tolerance
        at = min(at, nodes[last]) if at > nodes[0] else nodes[0]
        cell = min(int((at - nodes[0]) * scale), last - 1)  # right on an even axis
        if not nodes[cell] <= at < nodes[cell + 1]:
            cell, length = 0, last
            while length > 1:
                half = length >> 1
                cell += half if nodes[cell + half] <= at else 0
                length -= half
        share = (
            (at - nodes[cell]) / (nodes[cell + 1] - nodes[cell]) if index[cell] != index[cell + 1] else 0.0
        )
        points[k, 0], points[k, 1] = index[cell], index[cell + 1]
        weights[k, 0], weights[k, 1] = 1.0 - share, share


@kernel
def outer(
    points: np.ndarray,
    weights: np.ndarray,
    other_points: np.ndarray,
    other_weights: np.ndarray,
    all_points: np.ndarray,
    all_weights: np.ndarray,
) -> None:
    """Every pair of corners: their flat indices add, and their weights multiply."""
    width = other_points.shape[1]
    for k in range(len(points)):
        for i in range(points.shape[1]):
            for j in range(width):
                all_points[k, i * width + j] = points[k, i] + other_points[k, j]
                all_weights[k, i * width + j] = weights[k, i] * other_weights[k, j]


@kernel
def unmask(
    points: np.ndarray, weights: np.ndarray, masked: np.ndarray, average: bool, on_mask: np.ndarray
) -> None:
    for k in range(len(points)):
        total = heaviest = heaviest_masked = 0.0
        for j in range(points.shape[1]):
            if masked[points[k, j]]:
                heaviest_masked, weights[k, j] = max(heaviest_masked, weights[k, j]), 0.0
            total, heaviest = total + weights[k, j], max(heaviest, weights[k, j])
        on_mask[k] = total < 0.5 - ROUNDING if average else heaviest < heaviest_masked
        if heaviest_masked > 0.0 and total > 0.0:
            for j in range(points.shape[1]):
                weights[k, j] /= total


@kernel
def squeeze(points: np.ndarray, weights: np.ndarray, placed: np.ndarray, lengths: np.ndarray) -> int:
    """Move the entries that count to the front of the flat arrays. Returns how many there are."""
    width, filled = len(points) // len(placed), 0
    for k in range(len(placed)):
        first = filled
        for j in range(k * width, (k + 1) * width if placed[k] else 0):
            points[filled], weights[filled] = points[j], weights[j]
            filled += weights[j] > 0.0
        lengths[k] = filled - first
    return filled


@kernel
def scatter(
    rows: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    all_points: np.ndarray,
    all_weights: np.ndarray,
) -> None:
    """Copy squeezed rows to their places in a compressed sparse row matrix."""
    taken = 0
    for row in rows:
        for j in range(starts[row], starts[row + 1]):
            all_points[j], all_weights[j] = points[taken], weights[taken]
            taken += 1


@inline
def _across(x: float, y: float, side_x: float, side_y: float, t: float, triangle: bool) -> tuple:
    """The s at which the line from (x, y) along a side passes the origin, and how far outside that is."""
    s = -(x * side_x + y * side_y) / (side_x * side_x + side_y * side_y)
    excess = max(max(-s, -t), (s + t if triangle else max(s, t)) - 1)
    return s, excess if s == s else np.inf


@inline
def _invert(x: tuple, y: tuple, triangle: bool, weights: np.ndarray) -> float:
    """The weights that give the origin from four corners, and how far outside the cell it is, in cells.

    A quadrilateral is a + e s + f t + g s t for s and t from 0 to 1; eliminating s leaves a quadratic in t.
    A triangle, whose last corner is repeated, is a + e s + f t with s + t at most 1.
    """
    ex, ey, fx, fy = x[1] - x[0], y[1] - y[0], x[3] - x[0], y[3] - y[0]
    gx, gy = (0.0, 0.0) if triangle else (x[2] - x[3] - ex, y[2] - y[3] - ey)
    square, constant = gx * fy - gy * fx, y[0] * ex - x[0] * ey
    linear = (ex * fy - ey * fx) - (x[0] * gy - y[0] * gx)
    root = -(linear + np.copysign(np.sqrt(linear * linear - 4 * square * constant), linear)) / 2
    t = constant / root
    s, least = _across(x[0] + fx * t, y[0] + fy * t, ex + gx * t, ey + gy * t, t, triangle)
    if least > 0.0:
        up = root / square
        across, excess = _across(x[0] + fx * up, y[0] + fy * up, ex + gx * up, ey + gy * up, up, triangle)
        if excess < least:
            least, s, t = excess, across, up
    # On an edge to within rounding, the far corners get no weight at all: they may be masked.
    s = 0.0 if s < 1e-14 else 1.0 if s > 1 - 1e-14 else s
    t = 0.0 if t < 1e-14 else 1.0 if t > 1 - 1e-14 else t
    if triangle:
        total = max(s + t, 1.0)
        weights[0], weights[1], weights[2], weights[3] = max(1 - s - t, 0.0), s / total, t / total, 0.0
    else:
        weights[0], weights[1], weights[2], weights[3] = (1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t
    return least


@inline
def _offsets(values: np.ndarray, cell: np.ndarray, at: float, period: float) -> tuple:
    a, b, c, d = values[cell[0]] - at, values[cell[1]] - at, values[cell[2]] - at, values[cell[3]] - at
    if period and max(abs(a), abs(b), abs(c), abs(d)) > period / 2:
        a, b = a - period * np.rint(a / period), b - period * np.rint(b / period)
        c, d = c - period * np.rint(c / period), d - period * np.rint(d / period)
    return a, b, c, d


@inline
def _span(at: tuple) -> float:
    return max(max(at[0], at[1]), max(at[2], at[3])) - min(min(at[0], at[1]), min(at[2], at[3]))


@inline
def _in_cell(
    values: np.ndarray,
    cell: np.ndarray,
    periods: tuple,
    spherical: bool,
    one: float,
    other: float,
    weights: np.ndarray,
) -> float:
    x, y = _offsets(values[0], cell, one, periods[0]), _offsets(values[1], cell, other, periods[1])
    width, height = _span(x), _span(y)
    torn = 0 < 0.47 * periods[0] < width or 0 < 0.47 * periods[1] < height
    if torn or (spherical and width > _POLAR_SPAN and abs(other) > _POLAR_LATITUDE):
        return np.inf
    return _invert(x, y, cell[2] == cell[3], weights)


@kernel
def in_cells(
    values: np.ndarray,
    cells: np.ndarray,
    periods: tuple,
    spherical: bool,
    positions: np.ndarray,
    weights: np.ndarray,
    excess: np.ndarray,
) -> None:
    """Each position in its own cell, in the plane of the coordinates `values`, (2, grid points)."""
    for k in range(len(cells)):
        excess[k] = _in_cell(
            values, cells[k], periods, spherical, positions[0, k], positions[1, k], weights[k]
        )


@kernel
def find_cells(
    values: np.ndarray,
    cells: np.ndarray,
    periods: tuple,
    spherical: bool,
    buckets: tuple,
    own_bucket: np.ndarray,
    order: np.ndarray,
    positions: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Each position in the first cell of its bucket that holds it, or −1.

    buckets: where each one's entries start; and for each entry, its cell and a box around that.
    """
    starts, members, boxes = buckets
    for k in order:  # by bucket, so that the grid is read from end to end
        found[k], bucket, one, other = -1, own_bucket[k], positions[0, k], positions[1, k]
        if starts[bucket + 1] - starts[bucket] > _CROWDED:
            continue
        for j in range(starts[bucket], starts[bucket + 1]):
            near = (
                (boxes[j, 0] <= one) & (one <= boxes[j, 1]) & (boxes[j, 2] <= other) & (other <= boxes[j, 3])
            )
            if (
                near
                and _in_cell(values, cells[members[j]], periods, spherical, one, other, weights[k])
                <= ROUNDING
            ):
                found[k] = members[j]
                break
