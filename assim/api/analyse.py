"""One analysis of an ensemble, without a model."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
import xarray as xr

from assim.api.arguments import Tabular, check_method
from assim.api.inputs import input_paths
from assim.diagnostics.plausibility import warn_of_absurd_departure, warn_of_equal_members
from assim.diagnostics.summary import describe_counts
from assim.diagnostics.unmasked_land import warn_of_unmasked_land
from assim.ensemble.interface import Leg
from assim.ensemble.restart_files import Beside, paths_beside, write_beside
from assim.ensemble.stored import StoredEnsemble, with_members
from assim.ensemble.stored_batch import StoredBatch
from assim.ensemble.stored_layout import Reading, choose_record, layout_of
from assim.errors import InputError, as_flag, warn
from assim.kernels import blas
from assim.methods.analyser import Window
from assim.methods.base import Method, Stopwatch
from assim.methods.enkf.settings import EnsembleMethod, Localised
from assim.models.contracts.archive import Patterns, are_patterns
from assim.observations.bias_groups import bias_groups
from assim.observations.located import STATUS_NAMES, UNPLACED, Located, Status, locate
from assim.observations.operators.targets import observed_names
from assim.observations.readers.large_table import LargeTable, open_observations
from assim.observations.readers.selection import LeftOut, describe_left_out, left_out_attrs, left_out_of
from assim.parallel import BackendLike, collective_on_first, open_backend
from assim.parallel.interface import Backend
from assim.runtime.field_cycle import analyser_for
from assim.runtime.recorder import observation_columns, observation_group
from assim.state.clock import Clock, TimeLike
from assim.state.conventions.describing import Roles
from assim.state.conventions.plugin import Conventions
from assim.state.geometry import Geometry
from assim.state.layout import Layout
from assim.store.input.member_files import member_files
from assim.store.input.priors import open_ensemble, open_grid
from assim.store.input.urls import is_url, local_paths
from assim.store.output.ownership import refuse_inputs


class _Options(TypedDict, total=False):
    member_dim: str
    variables: Sequence[str] | None
    seed: int
    backend: BackendLike
    workers: int | None
    grid: Patterns | xr.Dataset | None
    conventions: str | Conventions | None
    coordinates: Roles | None
    time: TimeLike | None
    beside: str | None
    overwrite: bool


@overload
def analyse(
    prior: xr.Dataset | Patterns,
    observations: Tabular,
    method: Method,
    *,
    return_observations: Literal[False] = False,
    **options: Unpack[_Options],
) -> xr.Dataset: ...


@overload
def analyse(
    prior: xr.Dataset | Patterns,
    observations: Tabular,
    method: Method,
    *,
    return_observations: Literal[True],
    **options: Unpack[_Options],
) -> tuple[xr.Dataset, xr.Dataset]: ...


@collective_on_first
def analyse(
    prior: xr.Dataset | Patterns,
    observations: Tabular,
    method: Method,
    *,
    member_dim: str = "member",
    variables: Sequence[str] | None = None,
    seed: int = 1,
    backend: BackendLike = "local",
    workers: int | None = None,
    return_observations: bool = False,
    grid: Patterns | xr.Dataset | None = None,
    conventions: str | Conventions | None = None,
    coordinates: Roles | None = None,
    time: TimeLike | None = None,
    beside: str | None = None,
    overwrite: bool = False,
) -> xr.Dataset | tuple[xr.Dataset, xr.Dataset]:
    """Make one analysis of an ensemble, without a model.

    A large prior that is dask-backed or lazily opened goes through a scratch file in TMPDIR, from which the
    posterior is then read lazily. Under backend="mpi", ranks other than 0 return None.

    Parameters
    ----------
    prior : xarray.Dataset, path or list of paths
        The ensemble, or its files: a path or fsspec URL, a folder, a pattern or a list of those. Where a
        member is several files, a pattern has ${member} for its number, as in "mem${member}/restart*.nc".
    observations : table, path or ObservationFiles
        Whatever `read_observations` takes. Every observation counts, whatever its time, unless the prior
        has several records. Of files with over 250,000 rows, those far from the grid are only counted.
    method : object
        An ensemble Kalman method, such as ``assim.LETKF(radius="300 km")``.
    member_dim : str, default "member"
        The dimension along which the members lie.
    variables : list of str, optional
        The variables to analyse; by default a known model's prognostic fields, or else the floating-point
        ones that have `member_dim`. The rest are copied.
    seed : int, default 1
        The key of the method's random numbers, if it draws any.
    backend : str, or a dask Client or cluster, default "local"
        "local", "dask", "mpi" (make the call on every rank), or a dask scheduler's address.
    workers : int, optional
        How many threads or dask processes to use; None is one for each usable core.
    return_observations : bool, default False
        Whether to return the observations too. If not, those that cannot be placed cause a warning.
    grid : path, list of paths or xarray.Dataset, optional
        The positions, masks and connectivity that the members lack.
    conventions : str or Conventions, optional
        The model's family, such as "nemo", if its files do not tell it.
    coordinates : mapping, optional
        What some variables of the prior or the grid measure, as for `with_coordinates`.
    time : date or float, optional
        Of a prior with several records, analyse only this one. The posterior then holds no other.
    beside : str, optional
        Also write each of the prior's files again, ready to restart from, with this ending to its name.
    overwrite : bool, default False
        Whether those may replace files that exist.

    Returns
    -------
    posterior : xarray.Dataset
        A new ensemble with the prior's dimensions, coordinates, attributes and types.
    observations : xarray.Dataset
        Only with `return_observations`: each observation's status and equivalents, (observation,).

    Examples
    --------
    >>> import pandas as pd, xarray as xr, assim
    >>> prior = xr.Dataset({"heat": (("member", "x"), [[0.0, 0.0], [2.0, 2.0]])}, {"x": [0.0, 1.0]})
    >>> table = pd.DataFrame({"variable": ["heat"], "x": 0.5, "value": 4.0, "error_std": 1.0})
    >>> assim.analyse(prior, table, assim.ETKF())["heat"].mean("member").round(6).values.tolist()
    [3.0, 3.0]
    """
    checked, table = check_analysis(method, seed), open_observations(observations)
    given: Any = prior
    if beside is not None and not are_patterns(given):
        raise InputError("beside needs the prior's files, and not a Dataset")
    with open_backend(backend, workers) as pool, ExitStack() as stack:
        files = PriorFiles(given, beside, as_flag("overwrite", overwrite)) if are_patterns(given) else None
        if files:
            files.refuse_outputs([], input_paths([method, grid], table))
        ensemble = (
            stack.enter_context(open_ensemble(files.groups, member_dim, pool.remote_map, conventions))
            if files
            else given
        )
        reading = Reading(
            member_dim, variables, stack.enter_context(open_grid(grid, conventions)), conventions, coordinates
        )
        done = analyse_on(pool, ensemble, table, checked, reading, time, seed)
        if files:
            files.write(done)
        posterior = done.ensemble.posterior()
    if return_observations:
        return posterior, done.observations()
    if done.is_suspect or (done.left_out and isinstance(table, LargeTable)):
        warn(f"observations: {done.describe()}; return_observations=True lists them")
    return posterior


class Analysis(NamedTuple):
    ensemble: StoredEnsemble  # good while the back end is open
    columns: dict[str, np.ndarray]  # of the observations
    status: np.ndarray
    clipped: dict[str, int]
    beside: Beside
    biases: dict[str, tuple[float, float]]  # each group's offset and its spread
    left_out: LeftOut

    def observations(self) -> xr.Dataset:
        return observation_group(self.columns, self.ensemble.layout).assign_attrs(
            left_out_attrs(self.left_out)
        )

    def describe(self) -> str:
        return describe_counts(self.counts()) + f"; {describe_left_out(self.left_out)}" * bool(self.left_out)

    def counts(self) -> Counter[str]:
        totals = np.bincount(self.status, minlength=len(Status)).tolist()
        return Counter(dict(zip(STATUS_NAMES.tolist(), totals, strict=True)))

    @property
    def is_suspect(self) -> bool:
        rejected = ~np.isin(self.status, (Status.MISSING, Status.PASSIVE))
        none_used = (rejected.any() or self.left_out) and not (self.status == Status.USED).any()
        return bool(none_used or np.isin(self.status, UNPLACED).any())


class PriorFiles:
    """A prior's files, and the copies that are to be written beside them."""

    def __init__(self, patterns: Patterns, beside: str | None, overwrite: bool) -> None:
        listed = patterns if isinstance(patterns, list | tuple) else [patterns]
        if beside is not None and (url := next(filter(is_url, listed), None)):
            raise InputError(f"--beside cannot write beside a URL, such as {url}; use --output")
        self.groups = member_files(patterns)
        self.paths = [path for group in self.groups for path in group]
        self.copies = {} if beside is None else paths_beside(local_paths(self.paths), beside, overwrite)

    def refuse_outputs(self, outputs: list[Path], inputs: list[Path]) -> None:
        """Neither these outputs nor the copies may replace an input, or each other."""
        on_disk, copies = local_paths(self.paths), list(self.copies.values())
        refuse_inputs(outputs, [*on_disk, *copies])
        refuse_inputs([*copies, *outputs], [*on_disk, *inputs])

    def write(self, done: Analysis) -> None:
        if self.copies:
            write_beside(done.ensemble, list(map(local_paths, self.groups)), self.copies, done.beside)


def check_analysis(method: Method, seed: int) -> Localised:
    check_method(method, seed)
    if not isinstance(method, Localised):
        raise InputError(
            f"analyse needs an ensemble Kalman method such as LETKF, not {type(method).__name__}"
        )
    method.check_without_model()
    if isinstance(method, EnsembleMethod) and method.inflation == "adaptive":
        raise InputError("adaptive inflation learns from cycle to cycle; give a single analysis a number")
    return method


def _locate(
    table: pd.DataFrame | LargeTable, layout: Layout, geometry: Geometry | None
) -> tuple[Located, LeftOut]:
    if not isinstance(table, LargeTable):
        return locate(table, layout, geometry), left_out_of(table.attrs)
    rows, numbers = table.with_examples(list(table.read(layout, None)))
    return locate(rows, layout, geometry).with_labels(row=numbers).take(numbers >= 0), table.left_out


def analyse_on(
    backend: Backend,
    prior: xr.Dataset,
    observations: pd.DataFrame | LargeTable,
    method: Localised,
    reading: Reading,
    time: TimeLike | None,
    seed: int,
    folder: Path | None = None,
) -> Analysis:
    """`folder` is for scratch files."""
    member_dim = reading.member_dim
    table = observations.examples if isinstance(observations, LargeTable) else observations
    members = with_members(prior, member_dim, method.least_members).sizes.get(member_dim, 1)
    if method.members not in (None, members):
        raise InputError(f"the method has members={method.members}, but the prior has {members}")
    with blas.single_threaded():
        record = choose_record(prior, reading, time, table)
        prior = prior.isel({dim: slice(k, k + 1) for dim, k in record.items()}) if record else prior
        ensemble = StoredEnsemble(
            prior, layout_of(prior, reading, observed_names(table)), member_dim, backend, folder
        )
        analyser = analyser_for(method, ensemble, seed, Clock(0, [1]))
        located, left_out = _locate(observations, ensemble.layout, analyser.geometry)
        analyser.estimate_biases(bias_groups(table))
        analyser.start()
        outcome = analyser.cycle(Window(Leg(0, 0, 1, ""), located), Stopwatch())
    warn_of_unmasked_land(analyser.regions, ensemble.layout)
    if not warn_of_equal_members(analyser.regions):
        warn_of_absurd_departure(outcome)
    analyser.regions.release()
    if any(variable.hides for variable in ensemble.layout.variables.values()):
        ensemble.call(StoredBatch.uncover)
    clipped = {
        name.removeprefix("clipped_"): int(count.sum())
        for (_, name), count in outcome.extra.items()
        if name.startswith("clipped_")
    }
    columns, status = observation_columns(located, outcome), outcome.observations.status
    columns |= {name: rows for (group, name), rows in outcome.extra.items() if group == "observations"}
    return Analysis(
        ensemble,
        columns,
        status,
        clipped,
        Beside(member_dim, reading.conventions, record),
        analyser.bias.estimates() if analyser.bias else {},
        left_out,
    )
