"""One analysis of an ensemble, without a model."""

from collections import Counter
from typing import Literal, TypedDict, Unpack, overload

import xarray as xr

from assim.diagnostics.summary import describe_counts
from assim.errors import InputError, warn
from assim.kernels import blas
from assim.methods.base import Method, check_method
from assim.methods.ensemble.analysis import Analyser
from assim.methods.ensemble.base import EnsembleMethod
from assim.methods.recorder import observation_columns, observation_group
from assim.methods.stored import StoredEnsemble
from assim.observations.located import Status, locate
from assim.observations.reading import Source, read_observations
from assim.parallel import open_backend
from assim.streams import check_seed


class _Options(TypedDict, total=False):
    member_dim: str
    seed: int
    backend: str
    workers: int | None


@overload
def analyse(
    prior: xr.Dataset,
    observations: Source,
    method: Method,
    *,
    return_observations: Literal[False] = False,
    **options: Unpack[_Options],
) -> xr.Dataset: ...


@overload
def analyse(
    prior: xr.Dataset,
    observations: Source,
    method: Method,
    *,
    return_observations: Literal[True],
    **options: Unpack[_Options],
) -> tuple[xr.Dataset, xr.Dataset]: ...


def analyse(
    prior: xr.Dataset,
    observations: Source,
    method: Method,
    *,
    member_dim: str = "member",
    seed: int = 1,
    backend: str = "local",
    workers: int | None = None,
    return_observations: bool = False,
) -> xr.Dataset | tuple[xr.Dataset, xr.Dataset]:
    """The posterior ensemble: a new Dataset with the prior's dimensions, coordinates, attributes and dtypes.

    Floating-point variables with the dimension `member_dim` are analysed, and the rest are copied.
    Every observation counts, whatever its time. With `return_observations`, a second Dataset gives each
    observation's status and equivalents; without it, observations that cannot be placed cause a warning.
    """
    check_method(method)
    check_seed(seed)
    if not isinstance(method, EnsembleMethod):
        raise InputError(
            f"analyse needs an ensemble Kalman method such as LETKF, not {type(method).__name__}"
        )
    table = read_observations(observations)
    with open_backend(backend, workers) as pool, blas.single_threaded():
        ensemble = StoredEnsemble(prior, member_dim, pool)
        if method.members not in (None, ensemble.members):
            raise InputError(f"the method has members={method.members}, but the prior has {ensemble.members}")
        analyser = Analyser(method, ensemble.layout, ensemble.members, seed)
        located = locate(table, ensemble.layout, analyser.geometry)
        outcome = analyser(ensemble, located)
        posterior = ensemble.posterior()
    if return_observations:
        return posterior, observation_group(observation_columns(located, outcome))
    if (located.status > Status.MISSING).any():
        counts = Counter(observation_columns(located, outcome)["status"].tolist())
        warn(f"observations: {describe_counts(counts)}; return_observations=True lists them")
    return posterior
