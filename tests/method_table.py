"""Every method and every kind of model, by their names in the table of docs/methods.md."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import assim
from assim import Normal, models
from cluster_models import Drift, values_of
from particle_models import Plain

_RNG = np.random.default_rng(0)
STORED = xr.Dataset(
    {
        "heat": (("time", "member", "y", "x"), _RNG.normal(size=(3, 6, 3, 12))),
        "salt": (("time", "member", "x"), _RNG.normal(size=(3, 6, 12))),
    },
    {"time": [1, 2, 3], "x": np.arange(12.0), "y": np.arange(3.0)},
)
PRIOR = STORED.isel(time=0, drop=True)
TABLE = pd.DataFrame({"time": [1, 2, 3], "variable": "salt", "x": 4.5, "value": 0.3, "error_std": 2.0})
SERIES = np.array([0.3, np.nan, -0.2])
_VARIANCE = {"observation": assim.InverseGamma(3, 2)}

MODELS = {
    "simulation": Drift(),
    "archive": models.Archive(STORED),
    "`analyse`": PRIOR,
    "Gaussian": models.LocalLevel(),
    "mixture": models.LocalLevel(assim.GaussianMixture([0.9, 0.1], [0, 0], [0.1, 2])),
    "heavy tails": models.LocalLevel(assim.Cauchy(0, 0.1)),
    "nonlinear": models.NonlinearGrowth(),
    "conditional": models.TrendVolatility(
        trend_noise=Normal(),
        volatility_noise=Normal(0, 0.1),
        trend_prior=Normal(),
        slope_prior=Normal(),
        volatility_prior=Normal(),
        volatility_slope_prior=Normal(0, 0.1),
    ),
    "diffusion": models.HiddenOrnsteinUhlenbeck(1.0, 1.0, 1.0, 3.0, step=0.01),
    "general": Plain(),
}


def method_for(name, kind):
    many = 6 if kind == "simulation" else 20_000  # enough that workers share a series' particles
    return {
        **{own: getattr(assim, own)(6, 4) for own in ("LETKF", "ETKF", "EnKF", "DEnKF", "EAKF")},
        "EnOI": assim.EnOI(radius=4, static=PRIOR),
        "LocalParticleFilter": assim.LocalParticleFilter(6, 4),
        "ParticleFilter": assim.ParticleFilter(many, threshold=1),
        "ParallelMCF": assim.ParallelMCF(many, 2, threshold=1),
        "TwoFilterSmoother": assim.TwoFilterSmoother(200),
        "BackwardSmoother": assim.BackwardSmoother(200),
        "RaoBlackwellisedFilter": assim.RaoBlackwellisedFilter(200),
        "ParticleLearning": assim.ParticleLearning(200, priors=_VARIANCE),
        "KalmanFilter": assim.KalmanFilter(smooth=True),
        "ExtendedKalmanFilter": assim.ExtendedKalmanFilter(smooth=True),
        "GaussianSumFilter": assim.GaussianSumFilter(4, smooth=True),
        "GridFilter": assim.GridFilter(-40, 40, 400, smooth=True),
        "KalmanBucyFilter": assim.KalmanBucyFilter(),
    }[name]


@cache
def documented():
    """{(method, kind of model): whether it works}"""
    page = (Path(__file__).parents[1] / "docs" / "methods.md").read_text()
    rows = page.partition("## What runs on what")[2].partition("\n| Method |")[2].partition("\n\n")[0]
    (kinds, _, *body) = [[cell.strip() for cell in row.strip("| ").split("|")] for row in rows.splitlines()]
    return {
        (name.strip("` "), kind): {"yes": True, "–": False}[cell]
        for names, *cells in body
        for name in names.split(",")
        for kind, cell in zip(kinds, cells, strict=True)
    }


def outcome(name, kind, **keywords):
    """The result's values, or the reason for the refusal."""
    model, method = MODELS[kind], method_for(name, kind)
    try:
        with warnings.catch_warnings(action="ignore", category=assim.AssimWarning):
            if model is PRIOR:
                posterior = assim.analyse(PRIOR, TABLE, method, **keywords)
                return None if posterior is None else values_of(xr.DataTree(posterior))
            data = SERIES if isinstance(model, assim.StateSpaceModel) else TABLE
            return values_of(assim.run(model, data, method, **keywords))
    except assim.InputError as error:
        return str(error)


def cells_that_differ_on(backend):
    found = {cell: outcome(*cell, backend=backend) for cell in documented()}
    # Under MPI, `analyse` gives its result to the first rank alone.
    return [cell for cell, own in found.items() if own is not None and own != outcome(*cell, workers=1)]
