"""Interpolation between the centres of a mesh's faces or edges, within the mesh's own outline."""

from dataclasses import replace

import numpy as np

from assim.observations.operators.interpolation import Stencil, single
from assim.observations.operators.mesh import Mesh
from assim.state.coordinates import Connectivity, Coordinate


class CentredMesh:
    """Linear between the centres, where those are neighbours of the face that holds the position. At the
    mesh's rim they are not, and the face's own value stands, or that of the nearest edge."""

    def __init__(self, one: Coordinate, other: Coordinate, mesh: Connectivity) -> None:
        assert mesh.faces is not None and mesh.nodes is not None
        nodes, own = (
            mesh.nodes[::-1] if one.axis in ("latitude", "y") else mesh.nodes,
            Connectivity(mesh.faces, None, False),
        )
        self._outline = Mesh(
            *(replace(found, values=at, mesh=own) for found, at in zip((one, other), nodes, strict=True))
        )
        self._centres = Mesh(replace(one, mesh=None), replace(other, mesh=None))
        self._faces = mesh.faces if mesh.on_faces else None

    def __call__(self, one: np.ndarray, other: np.ndarray, nearest: bool = False) -> Stencil:
        face = self._outline.faces_at(one, other)
        inside = face >= 0
        own = self._centres(one, other, True).points[:, 0] if self._faces is None else np.maximum(face, 0)
        if nearest:
            return single(own, inside)
        points, weights, linear = self._centres(one, other)
        if self._faces is not None:
            corners, around = self._faces[own][:, None, :, None], self._faces[points][:, :, None, :]
            linear &= (((corners == around) & (corners >= 0)).any(axis=(2, 3)) | (weights == 0)).all(axis=1)
        points[~linear], weights[~linear] = own[~linear, None], [1.0, 0.0, 0.0, 0.0]
        return Stencil(points, weights, inside)

    def areas(self) -> np.ndarray:
        return self._centres.areas() if self._faces is None else self._outline.face_areas()
