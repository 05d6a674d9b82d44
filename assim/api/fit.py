"""Maximum likelihood."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from assim.errors import InputError, warn
from assim.kernels.blas import single_threaded
from assim.methods.base import Method, Setup, check_method
from assim.methods.exact.steps import ExactMethod
from assim.methods.learning.likelihood import Likelihood
from assim.methods.learning.search import Fit, Search, as_table, intervals_of, quiet, starting_values
from assim.models.parameters import Family, prior_stds, with_values
from assim.observations.series import Series
from assim.parallel import collective, open_backend
from assim.streams import check_seed

_WIDER, _TELLING_GAIN = 10, 3.0  # a prior that fits loses about 2 by being so much wider


@collective
def fit(
    model: Any,
    observations: Any,
    method: Method,
    parameters: Mapping[str, float] | Sequence[str],
    *,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    start: Any = None,
    times: Any = None,
    seed: int = 1,
    backend: Any = "local",
    workers: int | None = 1,
) -> Fit:
    """Find the parameters that maximise the method's log-likelihood.

    model: a model, whose parameters go by names such as "system.std"; or a function that takes the
        parameters by name and returns a model.
    parameters: {name: starting value}, or a list of names that start at the model's own values.
    bounds: {name: (lower, upper)}, with None for an open side. A noise law's scale stays positive anyway.

    An exact method is climbed by BFGS, and gives standard errors from the observed information. A Monte
    Carlo method is searched by Nelder–Mead with the same seed at every trial (common random numbers); its
    surface is too rough for standard errors.
    """
    check_method(method)
    check_seed(seed)
    first = starting_values(model, parameters)
    family = Family(model, list(first))
    with open_backend(backend, workers) as pool, tempfile.TemporaryDirectory() as folder, single_threaded():
        setup = Setup(None, observations, start, times, seed, None, pool, Path(folder))
        likelihood = Likelihood(family, method, setup).prepared(example := family(first.values()))
        data = likelihood.setup.observations
        if isinstance(data, Series) and np.isnan(data.values).all() and not example.informative_missingness:
            raise InputError("every observation is missing, so there is nothing to fit")
        search = Search(likelihood, first, intervals_of(family, bounds))
        if isinstance(method, ExactMethod):
            search.climb()
            covariance = search.covariance()
        else:
            search.climb_rough()
            covariance = np.full((len(first),) * 2, np.nan)
        search.warn_unless_converged()
        values = search.values(search.z)
        fitted = family(values)
        best = likelihood.with_warnings(fitted, seed)
        _check_prior(likelihood, fitted, best, seed)
    estimates = dict(zip(first, values.tolist(), strict=True))
    return Fit(
        estimates, as_table(covariance, family.names), best, fitted, search.converged, search.evaluations
    )


def _check_prior(likelihood: Likelihood, model: Any, best: float, seed: int) -> None:
    """If the initial state is far from the data, the noise and dynamics are fitted to bridge the gap."""
    wider, gain = {name: _WIDER * std for name, std in prior_stds(model).items()}, 0.0
    if wider:
        with quiet(), suppress(InputError):
            gain = likelihood.with_warnings(with_values(model, wider), seed) - best
    if gain > _TELLING_GAIN:
        warn(
            f"the prior of the initial state is far from the data, which biases the estimates: one {_WIDER} "
            f"times as wide raises the log-likelihood by {gain:.3g}; give the model a prior that covers them"
        )
