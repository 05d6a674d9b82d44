"""The LETKF on one tile: find each column's observations and send it by its cheapest route."""

from functools import cache

import numpy as np

from assim.kernels import lanes
from assim.kernels.ensemble import etkf
from assim.kernels.ensemble.letkf_lanes import make_plan, update_in_lanes
from assim.kernels.search import Index, Neighbours

# Past this size the lanes' matrices outgrow the cache and LAPACK's blocked routines win.
_LARGEST_LANE_MATRIX = 768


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


def update_tile(
    block: np.ndarray,
    columns: np.ndarray,
    points: np.ndarray,
    index: Index,
    whitened: np.ndarray,
    inflation: float,
) -> None:
    """Update block[:, :, columns] in place; a column that no observation reaches keeps its bits.

    block: (members, levels, all columns), float64. points: (3, len(columns)), where those columns lie.
    whitened: (observations, members + 1) as for `etkf.solve_transform`, in the order of `index`.
    """
    for run, neighbours in index.neighbours(points):
        _update_columns(block, columns[run], neighbours, whitened, inflation)


def _update_columns(
    block: np.ndarray, columns: np.ndarray, neighbours: Neighbours, whitened: np.ndarray, inflation: float
) -> None:
    members, levels, _ = block.shape
    starts, indices, root_tapers = neighbours
    counts = starts[1:] - starts[:-1]
    few, by_transform = _choose_routes(members, levels)
    left = counts > 0
    for in_observation_space in (True, False):
        wanted = counts <= min(few, _LARGEST_LANE_MATRIX) if in_observation_space else counts > few
        chosen = (wanted & left).nonzero()[0]
        if len(chosen) == 0 or (not in_observation_space and members > _LARGEST_LANE_MATRIX):
            continue
        size = int(counts[chosen].max()) if in_observation_space else members
        transform = by_transform and not in_observation_space
        plan = make_plan(members, size, size if in_observation_space or transform else 0)
        work = lanes.allocate(plan.slots), np.empty((2, lanes.WIDTH), np.intp)
        route = in_observation_space, transform
        update_in_lanes(block, columns, neighbours, chosen, whitened, inflation, *route, plan, *work, left)
    for k in left.nonzero()[0]:
        own = slice(starts[k], starts[k + 1])
        solution = etkf.solve_transform(whitened[indices[own]] * root_tapers[own, None])
        etkf.apply_transform(block[:, :, columns[k]], solution, inflation)
