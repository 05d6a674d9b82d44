"""One analysis of an ensemble, without a model."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
import xarray as xr

from assim.diagnostics.summary import describe_counts
from assim.errors import InputError, warn
from assim.kernels import blas
from assim.methods.base import Method, check_method
from assim.methods.ensemble.base import Localised
from assim.methods.plausibility import warn_of_absurd_departure, warn_of_equal_members
from assim.methods.recorder import observation_columns, observation_group
from assim.methods.stored import StoredEnsemble, layout_of, with_members
from assim.models.archive import Patterns, are_patterns
from assim.observations.located import STATUS_NAMES, UNPLACED, Status, locate
from assim.observations.reading import Source, read_observations
from assim.parallel import collective_on_first, open_backend
from assim.parallel.interface import Backend
from assim.store.datasets import members_in, open_ensemble
from assim.streams import check_seed


class _Options(TypedDict, total=False):
    member_dim: str
    variables: Sequence[str] | None
    seed: int
    backend: Any
    workers: int | None


@overload
def analyse(
    prior: xr.Dataset | Patterns,
    observations: Source,
    method: Method,
    *,
    return_observations: Literal[False] = False,
    **options: Unpack[_Options],
) -> xr.Dataset: ...


@overload
def analyse(
    prior: xr.Dataset | Patterns,
    observations: Source,
    method: Method,
    *,
    return_observations: Literal[True],
    **options: Unpack[_Options],
) -> tuple[xr.Dataset, xr.Dataset]: ...


@collective_on_first
def analyse(
    prior: xr.Dataset | Patterns,
    observations: Source,
    method: Method,
    *,
    member_dim: str = "member",
    variables: Sequence[str] | None = None,
    seed: int = 1,
    backend: Any = "local",
    workers: int | None = None,
    return_observations: bool = False,
) -> xr.Dataset | tuple[xr.Dataset, xr.Dataset]:
    """The posterior ensemble: a new Dataset with the prior's dimensions, coordinates, attributes and dtypes.

    The prior is a Dataset, or its files: a path, a folder, a pattern or a list of those.

    Floating-point variables with the dimension `member_dim` are analysed, or those that `variables` names,
    and the rest are copied. Every observation counts, whatever its time. With `return_observations`, a second
    Dataset gives each observation's status and equivalents; without it, those that cannot be placed cause a
    warning.

    A large prior that is dask-backed or lazily opened goes through a scratch file in TMPDIR, from which the
    posterior is then read lazily. Under backend="mpi", ranks other than 0 return None.
    """
    checked, table = check_analysis(method, seed), read_observations(observations)
    given: Any = prior
    opened = open_ensemble(members_in(given), member_dim) if are_patterns(given) else nullcontext(given)
    with opened as ensemble, open_backend(backend, workers) as pool:
        done = analyse_on(pool, ensemble, table, checked, member_dim, variables, seed)
    if return_observations:
        return done.posterior, observation_group(done.columns)
    if done.is_suspect:
        warn(f"observations: {describe_counts(done.counts())}; return_observations=True lists them")
    return done.posterior


class Analysis(NamedTuple):
    posterior: xr.Dataset
    names: list[str]  # of the analysed variables
    columns: dict[str, np.ndarray]  # of the observations
    status: np.ndarray
    clipped: dict[str, int]

    def counts(self) -> Counter[str]:
        totals = np.bincount(self.status, minlength=len(Status)).tolist()
        return Counter(dict(zip(STATUS_NAMES.tolist(), totals, strict=True)))

    @property
    def is_suspect(self) -> bool:
        rejected = ~np.isin(self.status, (Status.MISSING, Status.PASSIVE))
        none_used = rejected.any() and not (self.status == Status.USED).any()
        return bool(none_used or np.isin(self.status, UNPLACED).any())


def check_analysis(method: Method, seed: int) -> Localised:
    check_method(method)
    check_seed(seed)
    if not isinstance(method, Localised):
        raise InputError(
            f"analyse needs an ensemble Kalman method such as LETKF, not {type(method).__name__}"
        )
    method.check_without_model()
    if getattr(method, "inflation", None) == "adaptive":
        raise InputError("adaptive inflation learns from cycle to cycle; give a single analysis a number")
    return method


def analyse_on(
    backend: Backend,
    prior: xr.Dataset,
    table: pd.DataFrame,
    method: Localised,
    member_dim: str,
    variables: Sequence[str] | None,
    seed: int,
    folder: Path | None = None,
) -> Analysis:
    """`folder` is for scratch files."""
    members = with_members(prior, member_dim, method.least_members).sizes.get(member_dim, 1)
    if method.members not in (None, members):
        raise InputError(f"the method has members={method.members}, but the prior has {members}")
    with blas.single_threaded():
        layout = layout_of(prior, member_dim, variables)
        analyser = method.analyser(layout, members, seed, static_prior=True)
        located = locate(table, layout, analyser.geometry)
        ensemble = StoredEnsemble(layout, prior, member_dim, backend, folder)
        ensemble.load(prior)
        outcome = analyser(ensemble, located)
    if not warn_of_equal_members(outcome):
        warn_of_absurd_departure(outcome)
    clipped = {
        name.removeprefix("clipped_"): int(count.sum())
        for (_, name), count in outcome.extra.items()
        if name.startswith("clipped_")
    }
    columns, status = observation_columns(located, outcome), outcome.observations.status
    return Analysis(ensemble.posterior(prior), list(layout.variables), columns, status, clipped)
