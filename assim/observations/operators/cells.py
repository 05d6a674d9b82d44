"""The cells of a curvilinear or unstructured grid: (cells, 4) flat indices; a triangle repeats its last."""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError

from assim.observations.operators.interpolation import WIDEST_SEAM

_LONGEST_EDGE = 5.0  # times that of the triangles around it; a longer one spans a bay or an island


def _quadrilaterals(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between two lines of points, or between each pair of them."""
    return np.stack([one[..., :-1], one[..., 1:], other[..., 1:], other[..., :-1]], -1).reshape(-1, 4)


def _bridges(nodes: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    """Cells that the index arithmetic does not give: between the last row and the first, as at a global
    grid's seam, and between the halves of a row that folds on itself, as a tripolar grid's does."""

    def distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.linalg.norm(nodes[one] - nodes[other], axis=1)

    def adjacent(edge: np.ndarray, inner: np.ndarray, across: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        gap = distance(edge, across)
        near = gap <= WIDEST_SEAM * np.fmax(distance(edge, inner), distance(across, beyond))
        # The far side must lie outwards, and not merely close by, as it does in a grid of thin cells.
        outwards = ((nodes[across] - nodes[edge]) * (nodes[edge] - nodes[inner])).sum(axis=1)
        return near & (outwards >= 0.5 * gap * distance(edge, inner))

    def between(edge: np.ndarray, across: np.ndarray, near: np.ndarray) -> np.ndarray:
        return _quadrilaterals(edge, across)[near[:-1] & near[1:]]

    found = [between(index[-1], index[0], adjacent(index[-1], index[-2], index[0], index[1]))]
    length = index.shape[1]
    around = np.arange(length + 1) % length
    for edge, inner in ((index[-1], index[-2]), (index[0], index[1])):
        # The pivot depends on the grid's halo, and on whether the fold passes through points or between them.
        mirrors = [(pivot - around) % length for pivot in range(length - 3, length + 2)]
        gaps = [np.nan_to_num(distance(edge[around], edge[mirror])).sum() for mirror in mirrors]
        mirror = mirrors[int(np.argmin(gaps))]
        near = adjacent(edge[around], inner[around], edge[mirror], inner[mirror]) & (mirror != around)
        ring = distance(edge[around], edge[mirror]) <= WIDEST_SEAM * distance(edge[around], inner[around])
        if near.sum() >= max(4, length // 8):
            found.append(between(edge[around], edge[mirror], near | ring))
    return found


def structured_cells(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    index = np.arange(len(nodes)).reshape(shape)
    found = [_quadrilaterals(index[:-1], index[1:])]
    if min(shape) > 2:
        found += _bridges(nodes, index) + _bridges(nodes, index.T)
    cells = np.concatenate(found)
    lost = np.isnan(nodes[:, 0])[cells]
    three = lost.sum(axis=1) == 1
    triangles = cells[three][~lost[three]].reshape(-1, 3)
    return np.concatenate([cells[~lost.any(axis=1)], triangles[:, [0, 1, 2, 2]]])


def _triangulate(points: np.ndarray, spherical: bool) -> np.ndarray:
    if not spherical:
        return Delaunay(points - points.mean(axis=0)).simplices
    centre = points.mean(axis=0)
    centre /= max(np.linalg.norm(centre), 1e-300)
    if (points @ centre).min() <= 0.01:
        hull = ConvexHull(points)
        return hull.simplices[hull.equations[:, 3] < -1e-9]
    # The stereographic projection keeps circles, so it has the sphere's Delaunay triangles. Unlike the hull,
    # it does not lose a fine mesh to rounding.
    tangents = np.linalg.svd(centre[None])[2][1:]
    return Delaunay(points @ tangents.T / (1 + points @ centre)[:, None]).simplices


def unstructured_cells(nodes: np.ndarray, plane: np.ndarray | None) -> np.ndarray:
    """Delaunay triangles of the points on `plane`, or else of `nodes` on the sphere."""
    known = (~np.isnan(nodes[:, 0])).nonzero()[0]
    try:
        triangles = known[_triangulate((nodes if plane is None else plane)[known], plane is None)]
    except (QhullError, ValueError):  # too few points, or all on one line: only the points themselves
        return np.empty((0, 4), np.intp)
    corners = nodes[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    local = np.full(len(nodes), np.inf)
    np.minimum.at(local, triangles, longest[:, None])
    return triangles[longest <= _LONGEST_EDGE * local[triangles].max(axis=1)][:, [0, 1, 2, 2]]


def faces_cells(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Of a grid (faces, y, x), such as a cubed sphere: each face's own, and triangles across the seams."""
    index = np.arange(len(nodes)).reshape(shape)
    depths = [np.minimum(np.arange(size), np.arange(size)[::-1]) for size in shape[1:]]
    depth = np.broadcast_to(np.minimum.outer(*depths), shape).reshape(-1)
    rims = np.flatnonzero(depth < 2)
    seams = rims[unstructured_cells(nodes[rims], None)]
    faces = seams // (shape[1] * shape[2])
    seams = seams[(faces != faces[:, :1]).any(axis=1) | (depth[seams] == 0).all(axis=1)]
    cells = np.concatenate([_quadrilaterals(index[:, :-1], index[:, 1:]), seams])
    return cells[~np.isnan(nodes[cells, 0]).any(axis=1)]


def connected_cells(nodes: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mesh's own faces, and which each cell is. One of over four corners is cut into triangles."""
    faces = np.take_along_axis(faces, np.argsort(faces < 0, axis=1, kind="stable"), 1)
    faces = np.pad(faces, ((0, 0), (0, max(0, 4 - faces.shape[1]))), constant_values=-1)
    counts = np.where((np.isnan(nodes[faces, 0]) & (faces >= 0)).any(axis=1), 0, (faces >= 0).sum(axis=1))
    fans = [((counts > k + 1) & (counts != 4), [0, k, k + 1, k + 1]) for k in range(1, faces.shape[1] - 1)]
    kinds = [(counts == 4, [0, 1, 2, 3]), *fans]
    cells = np.concatenate([faces[own][:, corners] for own, corners in kinds])
    return cells, np.concatenate([np.flatnonzero(own) for own, _ in kinds])
