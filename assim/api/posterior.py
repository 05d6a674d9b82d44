"""The posterior of a model's parameters, by Markov chains."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim import __version__
from assim.api.provenance import result_attrs
from assim.errors import InputError, check_count, warn
from assim.methods.base import Method, Setup, check_method
from assim.methods.learning.chain import Draws, Sampler, run_chains, split_r_hat
from assim.methods.learning.likelihood import Likelihood
from assim.methods.learning.search import starting_values
from assim.models.laws import Law
from assim.models.parameters import Family, Interval
from assim.models.priors import as_priors, support_of
from assim.observations.series import Series
from assim.parallel import collective, open_backend
from assim.streams import Purpose, check_seed, generator

_WORST_R_HAT = 1.1


@collective
def particle_mh(
    model: Any,
    observations: Any,
    method: Method,
    priors: Mapping[str, Law],
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    initial: Mapping[str, float] | None = None,
    start: Any = None,
    times: Any = None,
    seed: int = 1,
    backend: Any = "local",
    workers: int | None = None,
) -> xr.DataTree:
    """Particle marginal Metropolis–Hastings. With an exact method it is plain Metropolis–Hastings.

    model: as for `assim.fit`. priors: {name: law}.
    draws, warmup: for each chain; the warm-up tunes the proposal and is not kept.
    initial: {name: value} for every chain to start at; by default each starts from draws of the prior.
    workers: chains run side by side. The result does not depend on them.

    The result has ArviZ's layout: `posterior` and `sample_stats` over (chain, draw), and `observed_data`.
    """
    check_method(method)
    check_seed(seed)
    check_count("draws", draws, least=4)
    check_count("warmup", warmup, least=0)
    check_count("chains", chains)
    _check_unbiased(method)
    laws = as_priors(priors)
    family = Family(model, list(laws))
    intervals = [family.narrowed(name, *support_of(law)) for name, law in laws.items()]
    first = None if initial is None else _first_values(starting_values(model, initial), laws, intervals)
    example = _example(family, list(laws.values()), intervals, first)
    setup = Setup(None, observations, start, times, seed, None, None, Path())  # type: ignore[arg-type]
    likelihood = Likelihood(family, method, setup).prepared(example)
    sampler = Sampler(likelihood, list(laws.values()), intervals, first, warmup, draws)
    with open_backend(backend, workers) as pool:
        shares = pool.call(run_chains, sampler, chains, thread_safe=getattr(example, "thread_safe", False))
    found = [chain for share in shares for chain in share]
    settings = {
        "model": example if first is not None else model,
        "method": method,
        "priors": laws,
        "warmup": warmup,
    }
    return _as_tree(found, family.names, likelihood.setup.observations, result_attrs(seed, settings))


def _check_unbiased(method: Method) -> None:
    settings = {"resampling": "deterministic", "merging": True}
    biased = [f"{name}={value!r}" for name, value in settings.items() if getattr(method, name, None) == value]
    biased += ["regularisation"] if getattr(method, "regularisation", 0) else []
    if biased:
        warn(f"{biased[0]} biases the likelihood, so the chains sample only an approximate posterior")


def _first_values(
    initial: Mapping[str, float], laws: Mapping[str, Law], intervals: list[Interval]
) -> np.ndarray:
    if set(initial) != set(laws):
        raise InputError(f"initial must give a value to each of {list(laws)}, not to {list(initial)}")
    for name, interval in zip(laws, intervals, strict=True):
        if not interval.lower < initial[name] < interval.upper:
            raise InputError(f"{name!r} starts at {initial[name]:g}, which is not inside {tuple(interval)}")
    return np.array([initial[name] for name in laws])


def _example(family: Family, laws: list[Law], intervals: list[Interval], first: np.ndarray | None) -> Any:
    """Any model of the family. Some draws of the prior may be refused, as an unstable drift is."""
    if first is not None:
        return family(first)
    rng = generator(0, Purpose.PRIOR_SAMPLE)
    pairs = zip(laws, intervals, strict=True)
    *others, last = np.array([np.clip(law.sample(100, rng), *own) for law, own in pairs]).T
    for values in others:
        try:
            return family(values)
        except InputError:
            continue
    return family(last)


def _as_tree(found: list[Draws], names: tuple[str, ...], data: Any, attrs: dict[str, Any]) -> xr.DataTree:
    values, log_likelihood, log_posterior, accepted = (np.array([own[k] for own in found]) for k in range(4))
    dims = ("chain", "draw")
    coords = {dim: np.arange(size) for dim, size in zip(dims, accepted.shape, strict=True)}
    library = {"inference_library": "assim", "inference_library_version": __version__}
    stats = {"lp": log_posterior, "log_likelihood_estimate": log_likelihood, "accepted": accepted}
    groups = {
        "/": xr.Dataset(attrs=attrs | {"title": "Posterior of a model's parameters"}),
        "posterior": xr.Dataset(
            {name: (dims, values[..., k]) for k, name in enumerate(names)}, coords, library
        ),
        "sample_stats": xr.Dataset({name: (dims, own) for name, own in stats.items()}, coords, library),
    }
    if isinstance(data, Series):
        columns = {name: ("time", data.values[:, k]) for k, name in enumerate(data.names)}
        groups["observed_data"] = xr.Dataset(columns, {"time": data.clock.edges[1:]}, library)
    if refusals := [reason for own in found for reason in own.refusals]:
        warn(f"{len(refusals)} proposals were taken to have no likelihood; the first because {refusals[0]}")
    ratio, name = max((split_r_hat(values[..., k]), name) for k, name in enumerate(names))
    if ratio > _WORST_R_HAT:
        warn(
            f"the chains disagree on {name!r} (R-hat {ratio:.2f}; {accepted.mean():.0%} of proposals "
            "accepted); use more draws, a longer warmup or more particles"
        )
    return xr.DataTree.from_dict(groups)
