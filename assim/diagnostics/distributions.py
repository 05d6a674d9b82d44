"""The distribution functions that the exact filters find."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from assim.errors import InputError


def grid_distribution(density: xr.DataArray, x: Any) -> np.ndarray:
    """P(variable ≤ x), (time, len(x)), from a `<variable>_density` of `GridFilter(density=True)`."""
    if density.ndim != 2 or not str(density.dims[1]).endswith("_grid"):
        raise InputError(f"{density.name} is not a density from GridFilter(density=True)")
    centres = density[density.dims[1]].to_numpy()
    width = centres[1] - centres[0]
    edges = np.append(centres - width / 2, centres[-1] + width / 2)
    return np.array([np.interp(x, edges, np.append(0.0, row.cumsum() * width)) for row in density.to_numpy()])


def normal_distribution(mean: xr.DataArray, spread: xr.DataArray, x: Any) -> np.ndarray:
    """P(variable ≤ x), (time, len(x)), from the mean and spread of `KalmanFilter`."""
    return special.ndtr((np.asarray(x) - mean.to_numpy()[:, None]) / spread.to_numpy()[:, None])
