"""Local ensemble transforms: send each column by its cheapest route."""

from functools import cache

import numpy as np

from assim.kernels import lanes
from assim.kernels.ensemble import etkf
from assim.kernels.ensemble.letkf_lanes import make_plan, update_in_lanes
from assim.kernels.search import Neighbours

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
    starts, indices, root_tapers = neighbours
    counts = starts[1:] - starts[:-1]
    few, by_transform = _choose_routes(members, levels)
    noise = whitened if perturbations is None else perturbations
    left = counts > 0
    for in_observation_space in (True, False):
        wanted = counts <= min(few, _LARGEST_LANE_MATRIX) if in_observation_space else counts > few
        chosen = (wanted & left).nonzero()[0]
        if len(chosen) == 0 or (not in_observation_space and members > _LARGEST_LANE_MATRIX):
            continue
        size = int(counts[chosen].max()) if in_observation_space else members
        plan = make_plan(
            scheme, in_observation_space, by_transform and not in_observation_space, members, size
        )
        work = lanes.allocate(plan.slots), np.empty((2, lanes.WIDTH), np.intp)
        update_in_lanes(block, columns, neighbours, chosen, whitened, noise, plan, *work, left)
    for k in left.nonzero()[0]:
        rows, tapers = indices[starts[k] : starts[k + 1]], root_tapers[starts[k] : starts[k + 1], None]
        transform = etkf.Solution(whitened[rows] * tapers).transform(scheme, noise[rows] * tapers)
        transform.apply(block[:, :, columns[k]])
