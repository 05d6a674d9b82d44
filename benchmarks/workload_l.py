"""Workload L: one analysis of smooth members of spread 1 on a square grid of unit spacing.

As a script it serves timings of the default size. It needs only NumPy and SciPy until `prior` is called,
so that the peers can build the same problem.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from harness import serve, timed


@dataclass
class Workload:
    side: int = 256
    members: int = 40
    observations: int = 10_000
    levels: int = 1
    radius: float = 10.0

    def __post_init__(self) -> None:
        rng = np.random.default_rng(1)
        self.states = np.empty((self.members, self.levels, self.side, self.side))
        for state in self.states:
            state[:] = gaussian_filter(rng.standard_normal(state.shape), (0, 3, 3), mode="wrap")
        self.states /= np.sqrt(np.vdot(self.states, self.states) / self.states.size)
        self.y, self.x = rng.integers(self.side, size=(2, self.observations))
        self.values = rng.standard_normal(self.observations)

    @property
    def columns(self) -> int:
        return self.side**2

    @cached_property
    def prior(self):
        import xarray as xr

        axis = np.arange(float(self.side))
        coords = {"depth": np.arange(float(self.levels)), "y": axis, "x": axis}
        return xr.Dataset({"t": (("member", "depth", "y", "x"), self.states)}, coords)

    @cached_property
    def table(self):
        import pandas as pd

        places = {"x": self.x, "y": self.y, "depth": 0}
        return pd.DataFrame({"variable": "t", **places, "value": self.values, "error_std": 1.0})

    def analysis(self, method: str = "LETKF", workers: int = 1):
        """A function that makes the whole call."""
        import assim

        chosen = getattr(assim, method)(radius=self.radius)
        return lambda: assim.analyse(self.prior, self.table, chosen, workers=workers)

    def sample(self, count: int):
        """For columns spread over the grid: the column, its observations' rows, and their tapers."""
        for column in np.linspace(0, self.columns - 1, min(count, self.columns)).astype(int):
            y, x = divmod(column, self.side)
            z = 2 * np.hypot(self.y - y, self.x - x) / self.radius
            rows = np.flatnonzero(z < 2)
            z = z[rows]
            near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
            far = (2 - z) ** 4 * (z**2 + 2 * z - 0.5) / (12 * np.maximum(z, 1))
            yield self.states[:, :, y, x], rows, np.where(z <= 1, near, far)

    def whitened(self, rows: np.ndarray, tapers: np.ndarray) -> np.ndarray:
        equivalents = self.states[:, 0, self.y[rows], self.x[rows]]
        return (equivalents - equivalents.mean(axis=0)) * np.sqrt(tapers / (self.members - 1))


if __name__ == "__main__":
    serve({"analyse": timed(Workload().analysis())})
