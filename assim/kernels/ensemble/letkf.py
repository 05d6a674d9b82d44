"""Local ensemble transforms: send each column by its cheapest route."""

from functools import cache

import numpy as np

from assim.kernels import lanes
from assim.kernels.ensemble import etkf, large
from assim.kernels.ensemble.letkf_lanes import make_plan, update_in_lanes
from assim.kernels.jit import kernel
from assim.kernels.search import Neighbours

# Past this size the lanes' matrices outgrow the cache and LAPACK's blocked routines win.
_LARGEST_LANE_MATRIX = 320


@cache
def _choose_routes(members: int, levels: int) -> tuple[int, bool]:
    """The most observations to solve for in their own space, and whether to form the transform otherwise.

    Costs are in multiply-adds. The choice depends on a column alone, never on its neighbours.
    """

    def row_cost(size: int) -> float:
        return 4.0 * size**2 + 80 * size

    direct = levels * row_cost(members)
    by_transform = members * row_cost(members) + levels * members**2

    def cheaper_in_observation_space(count: int) -> bool:
        own = count**2 * members / 2 + 0.8 * count**3 + levels * (row_cost(count) + 4 * count * members)
        return own < count * members**2 / 2 + 0.8 * members**3 + min(direct, by_transform)

    return sum(map(cheaper_in_observation_space, range(1, members))), by_transform < direct


@kernel
def _sort_routes(
    starts: np.ndarray, few: int, most: int, chosen: np.ndarray, left: np.ndarray
) -> tuple[int, int, int]:
    """Row 0 of `chosen` lists the columns with 1 to `most` observations, and row 1 those with over `few`.

    Returns the two lengths, and the largest count of the first row. `left` marks all that have any.
    """
    small = size = big = 0
    for k in range(len(left)):
        count = starts[k + 1] - starts[k]
        left[k] = count > 0
        if 0 < count <= most:
            chosen[0, small], small, size = k, small + 1, max(size, count)
        elif count > few:
            chosen[1, big], big = k, big + 1
    return small, big, size


def update_columns(
    scheme: int,
    block: np.ndarray,
    columns: np.ndarray,
    neighbours: Neighbours,
    whitened: np.ndarray,
    perturbations: np.ndarray | None = None,
) -> None:
    """Update block[:, :, columns] in place; a column that no observation reaches keeps its bits.

    block: (members, levels, all columns), float64. The other arrays are as for `etkf.Solution`.
    """
    members, levels, _ = block.shape
    starts, indices, root_tapers = lists = tuple(neighbours)  # numba takes a plain tuple faster
    few, by_transform = _choose_routes(members, levels)
    noise = whitened if perturbations is None else perturbations
    chosen, left = np.empty((2, len(columns)), np.intp), np.empty(len(columns), bool)
    small, big, size = _sort_routes(starts, few, min(few, _LARGEST_LANE_MATRIX), chosen, left)
    routes = [(chosen[0, :small], make_plan(scheme, True, False, members, size))] if small else []
    if big and members <= _LARGEST_LANE_MATRIX:
        routes.append((chosen[1, :big], make_plan(scheme, False, by_transform, members, members)))
    for own, plan in routes:
        work = lanes.allocate(plan.slots), np.empty((2, lanes.WIDTH), np.intp)
        update_in_lanes(block, columns, lists, own, whitened, noise, plan, *work, left)
    for k in left.nonzero()[0]:
        rows, tapers = indices[starts[k] : starts[k + 1]], root_tapers[starts[k] : starts[k + 1], None]
        tapered, tapered_noise = (
            whitened[rows] * tapers,
            None if perturbations is None else noise[rows] * tapers,
        )
        column = np.ascontiguousarray(block[:, :, columns[k]])
        if not large.update_column(scheme, column, tapered, tapered_noise):
            etkf.Solution(tapered).transform(scheme, tapered_noise).apply(column)
        block[:, :, columns[k]] = column
