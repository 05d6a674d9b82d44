"""Small stored ensembles and their observations."""

import numpy as np
import pandas as pd
import xarray as xr


def ensemble(members=6, seed=0, shape=(7, 9)):
    """A masked float32 field with the members in the middle, a float64 one, and things to leave alone."""
    rng = np.random.default_rng(seed)
    heat = (rng.normal(size=(shape[0], members, shape[1])) + rng.normal(size=(members, 1))).astype("f4")
    heat[0, :, :2] = np.nan
    return xr.Dataset(
        {
            "heat": (("y", "member", "x"), heat, {"units": "K", "long_name": "heat"}),
            "depth": (("y", "x"), rng.uniform(size=shape), {"units": "m"}),
            "salt": (("member", "x", "y"), rng.normal(size=(members, *shape[::-1]))),
            "steps": ("member", np.arange(members) + 10),
        },
        {"x": np.arange(shape[1]) * 1.0, "y": ("y", np.arange(shape[0])[::-1] * 1.0, {"axis": "Y"})},
        {"title": "a prior"},
    )


def table(**more):
    return pd.DataFrame(
        {"variable": ["heat", "heat", "salt"], "x": [3.0, 6.5, 4.0], "y": [2.0, 3.0, 4.25]}
        | {"value": [1.5, -0.5, 0.7], "error_std": [0.5, 0.4, 0.6]}
        | more
    )


def kalman_mean(prior, observations):
    """The textbook update of the sample mean, in xarray and NumPy alone."""
    equivalents = np.stack(
        [
            prior[row.variable].astype(float).interp(x=row.x, y=row.y).values
            for row in observations.itertuples()
        ]
    )
    anomalies = equivalents - equivalents.mean(axis=1, keepdims=True)
    covariance = np.cov(equivalents) + np.diag(observations["error_std"] ** 2)
    weights = anomalies.T @ np.linalg.solve(covariance, observations["value"] - equivalents.mean(axis=1))
    weights = xr.DataArray(weights / (len(weights) - 1), dims="member")
    state = prior[["heat", "salt"]].astype(float)
    return state.mean("member") + (state * weights).sum("member", skipna=False)
