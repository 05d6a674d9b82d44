"""What a global particle filter does to a tile."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from assim.kernels.fields import weighted_moments
from assim.methods.particle.resampling import MERGING
from assim.state.tiles import Tile


@dataclass(frozen=True)
class Summarise:
    """Mean and spread under each row of `weights`, then quantiles under the last, of the levels in
    `spans`."""

    weights: np.ndarray
    spans: list[slice]
    quantiles: tuple[float, ...]

    def __call__(self, tile: Tile, block: np.ndarray) -> tuple[bool, np.ndarray]:
        own = (
            block
            if self.spans[0].stop == block.shape[1]
            else np.hstack([block[:, span] for span in self.spans])
        )
        rows = np.ascontiguousarray(own).reshape(len(own), -1)
        summary = np.empty((2 * len(self.weights) + len(self.quantiles), rows.shape[1]))
        for k, weights in enumerate(self.weights):
            weighted_moments(rows, weights, summary[2 * k], summary[2 * k + 1])
        if self.quantiles:
            order = rows.argsort(axis=0, kind="stable")
            cumulative, points = self.weights[-1][order].cumsum(axis=0), np.arange(rows.shape[1])
            for k, level in enumerate(self.quantiles, 2 * len(self.weights)):
                place = ((cumulative < level * cumulative[-1]) | (cumulative == 0)).sum(axis=0)
                summary[k] = rows[order[place, points], points]
        return False, summary.reshape(len(summary), *own.shape[1:])


class Jitter(NamedTuple):
    """Noise with the weighted covariance of one island, times bandwidth², for the slots that get
    duplicates."""

    island: slice
    scales: np.ndarray  # of each particle's anomaly, such that their outer products sum to that covariance
    weights: np.ndarray
    slots: np.ndarray
    normals: np.ndarray  # (slots, particles), or (slots, values) if one tile holds a state smaller than that

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        own = np.nan_to_num(rows[self.island])
        root = self.scales[:, None] * (own - self.weights @ own)
        return self.normals @ (root if self.normals.shape[1] == len(root) else np.linalg.qr(root, mode="r"))


@dataclass(frozen=True)
class Renew:
    """Resample the fields, and make the duplicates differ again. Levels after `current` are earlier times."""

    ancestors: np.ndarray  # (1, particles), or (3, particles) to merge
    jitters: list[Jitter]
    current: int

    def __call__(self, tile: Tile, block: np.ndarray) -> tuple[bool, None]:
        noises = [jitter(block[:, : self.current].reshape(len(block), -1)) for jitter in self.jitters]
        renewed = block[self.ancestors[0]]
        # As differences, so that a slot with three equal parents keeps its bits.
        renewed += sum(
            share * (block[others] - renewed)
            for share, others in zip(MERGING[1:], self.ancestors[1:], strict=False)
        )
        for jitter, noise in zip(self.jitters, noises, strict=True):
            renewed[jitter.slots, : self.current] += noise.reshape(len(noise), self.current, block.shape[2])
        block[...] = renewed
        return True, None
