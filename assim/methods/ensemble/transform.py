"""The ensemble transform Kalman filter, global and local."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from assim.kernels.ensemble import etkf, letkf
from assim.kernels.search import Index
from assim.methods.ensemble.analysis import Innovations, TileUpdates, Update
from assim.methods.ensemble.base import EnsembleMethod
from assim.state.tiles import Tile


@dataclass(frozen=True)
class ETKF(EnsembleMethod):
    """The ensemble transform Kalman filter with the symmetric square root. With a radius it is the LETKF."""

    def updates(self, innovations: Innovations) -> TileUpdates:
        inflation = float(self.inflation)

        def for_tile(tile: Tile) -> Update | None:
            if not tile.coordinates:
                return partial(_update_globally, innovations.transform, inflation)
            near = innovations.index.near_box(tile.bounds)
            if len(near) == 0:
                return None
            return partial(
                _update_locally, innovations.points.take(near, 1), innovations.whitened[near], inflation
            )

        return for_tile


@dataclass(frozen=True)
class LETKF(ETKF):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

    Each column of the state gets its own ETKF analysis, in which the inverse error variance of each
    observation is multiplied by the Gaspari-Cohn taper of its distance.
    """


def _update_globally(transform: etkf.Transform, inflation: float, tile: Tile, block: np.ndarray) -> None:
    etkf.apply_transform(block.reshape(len(block), -1), transform, inflation)


def _update_locally(
    points: np.ndarray, whitened: np.ndarray, inflation: float, tile: Tile, block: np.ndarray
) -> None:
    assert tile.geometry is not None
    columns = (~np.isnan(block[0]).all(axis=0)).nonzero()[0]
    index = Index(points, tile.geometry.metric)
    letkf.update_tile(block, columns, tile.points().take(columns, 1), index, whitened, inflation)
