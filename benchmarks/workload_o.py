"""Workload O, an ocean: 100 members, 4 variables on 50 levels in float32, 30% land, 5,300 observations."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

MEMBERS, LEVELS, ROWS, COLUMNS, OBSERVATIONS, RADIUS = 100, 50, 48, 64, 5300, "200 km"
MEANS = {"temp": 12.0, "salt": 35.0, "u": 0.0, "v": 0.0}
LON, LAT, DEPTH = 150 + np.arange(COLUMNS) / 4, 20 + np.arange(ROWS) / 4, 10 * np.arange(LEVELS) + 5.0


def wet_levels() -> np.ndarray:
    """A fifth of the columns are a shelf that slopes from 5 levels to all."""
    relief = gaussian_filter(np.random.default_rng(5).normal(size=(ROWS, COLUMNS)), 5, mode="wrap")
    coast, edge = np.quantile(relief, [0.3, 0.5])
    return np.interp(relief, [coast, edge], [5, LEVELS], left=0).astype(int)


def fields(rng: np.random.Generator, *shape: int) -> np.ndarray:
    noise = rng.standard_normal((MEMBERS, *shape), np.float32)
    smooth = gaussian_filter(noise, [0, *[3] * len(shape)], mode="wrap", truncate=3)
    return smooth / smooth.std()


def prior() -> xr.Dataset:
    """On fixed depths, with NaN on land and under the floor."""
    rng, wet = np.random.default_rng(1), np.arange(LEVELS)[:, None, None] < wet_levels()
    dims = ("member", "depth", "lat", "lon")
    variables = {
        name: (dims, np.where(wet, mean + fields(rng, *wet.shape), np.nan)) for name, mean in MEANS.items()
    }
    return xr.Dataset(variables, {"depth": ("depth", DEPTH, {"units": "m"}), "lat": LAT, "lon": LON})


def observations() -> pd.DataFrame:
    """Of temperature and salinity, each a little off a wet point, so that it needs all of its stencil."""
    rng, wet = np.random.default_rng(2), np.arange(LEVELS)[:, None, None] < wet_levels()
    level, row, column = np.unravel_index(
        rng.choice(np.flatnonzero(wet[1:, :-1, :-1]), OBSERVATIONS), wet[1:, :-1, :-1].shape
    )
    names = rng.choice(["temp", "salt"], OBSERVATIONS)
    places = {"depth": DEPTH[level] + 2, "lat": LAT[row] + 0.05, "lon": LON[column] + 0.05}
    values = pd.Series(names).map(MEANS) + rng.normal(size=OBSERVATIONS)
    return pd.DataFrame({"variable": names, "value": values, "error_std": 1.0} | places)
