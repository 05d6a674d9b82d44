"""Cycle a model through a method."""

import os
import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from assim.api.arguments import Model, Observations, check_method, parse_setup
from assim.api.inputs import input_paths
from assim.api.provenance import describe, fixed_settings, result_attrs, unkept_arguments
from assim.diagnostics.summary import describe_counts, totals
from assim.errors import InputError, as_flag, warn
from assim.methods.base import Method, Steps
from assim.models.contracts.failures import STOP, OnFailure
from assim.observations.readers.selection import LeftOut, describe_left_out, left_out_attrs
from assim.parallel import BackendLike, collective, open_backend, signals
from assim.parallel.interface import WorkerLost
from assim.runtime.checkpointer import Schedule, check_settings
from assim.runtime.field_cycle import FieldSteps
from assim.runtime.loop import Storage, run_cycles
from assim.runtime.runners import steps_for
from assim.state.clock import Clock, TimeLike, TimesLike
from assim.store.output.chunking import Chunking
from assim.store.output.ownership import followed, mark, refuse_inputs
from assim.store.output.run_files import RunFiles, locked
from assim.store.output.target import check_suffix

_MOST_LOSSES = 3  # of workers, or of one job of a queue, with no checkpoint between them


@collective
def run(
    model: Model,
    observations: Observations,
    method: Method,
    *,
    start: TimeLike | None = None,
    times: TimesLike | None = None,
    seed: int = 1,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    keep_members: str | TimesLike | None = None,
    checkpoint_every: int | str = "auto",
    zarr_format: int | None = None,
    chunks: Mapping[str, int] | None = None,
    shards: Mapping[str, int] | None = None,
    on_failure: OnFailure | None = None,
    backend: BackendLike = "local",
    workers: int | None = None,
    progress: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Forecast and analyse, cycle after cycle.

    With an output, SIGUSR1, SIGTERM and a first Ctrl-C checkpoint the run and raise `Stopped`.

    Parameters
    ----------
    model : Simulation, StateSpaceModel or Archive
        What forecasts, or the stored priors that stand for its forecasts.
    observations : table, series, path, ObservationFiles, Twin or None
        For a simulation or an archive, whatever `read_observations` takes, or `ObservationFiles`. Of files
        with over 250,000 rows, those far from the grid or outside the cycles are only counted. For a
        state-space model, an array (steps,) or (steps, k), a pandas or xarray series, or its file. None
        forecasts without data.
    method : object
        The method's settings, such as ``assim.LETKF(members=20)``.
    start : number or date, optional
        The time of the initial state. For a simulation it is 0 by default, and required when times are dates.
    times : sequence of numbers or dates, optional
        The analysis times; by default the distinct times of the observations after `start`.
    seed : int, default 1
        The key of every random number. The same seed gives the same bits on any workers.
    output : path, optional
        A path that ends in .zarr or .nc. A large result is then read from it lazily.
    overwrite : bool, default False
        Whether to replace an existing output, once the new one is complete.
    resume : bool, default False
        Whether to go on from the output's checkpoint, or extend a finished run. Without either, it starts.
    keep_members : "last", "all" or sequence of times, optional
        The analysis times at which to store the whole ensemble.
    checkpoint_every : int or str, default "auto"
        A number of cycles, a wall time such as "30 min", "auto" (2% of the time) or "never".
    zarr_format : {2, 3}, optional
        The format of a Zarr output, or of the store that holds a NetCDF output's cycles until the run ends.
        It is 2 by default. Format 3 joins a large array's chunks into shards, and so makes far fewer files.
    chunks : mapping of str to int, optional
        The chunks' lengths by dimension, such as ``{"depth": 1, "x": -1}``, where -1 is the whole dimension.
        The others are cut to give about 2 MB.
    shards : mapping of str to int, optional
        The same for format 3's shards, rounded up to whole chunks. The others are cut to give about 64 MB.
        A resumed run keeps the `zarr_format`, `chunks` and `shards` with which it began.
    on_failure : OnFailure, optional
        How to retry or replace members that fail. By default the run stops.
    backend : str, or a dask Client or cluster, default "local"
        "local", "dask", "mpi" (make the call on every rank), or a dask scheduler's address.
    workers : int, optional
        How many threads or dask processes to use; None is one for each usable core.
    progress : bool, default False
        Whether to show a bar on a terminal, and log lines elsewhere.
    settings : mapping, optional
        Anything more to record in the result's `settings` attribute.

    Returns
    -------
    xarray.DataTree
        The analysis mean and spread in the root, each (time, ...), with the groups `forecast`,
        `observations` and `diagnostics`, and others that the settings ask for.

    Examples
    --------
    >>> import assim
    >>> from assim_adapters.lorenz import Lorenz96
    >>> result = assim.run(Lorenz96(), assim.Twin(1.0), assim.LETKF(10, 15), times=[0.05, 0.1, 0.15])
    >>> result["x"].dims, result["diagnostics/rmse"].shape
    (('time', 'site'), (3,))
    """
    check_method(method, seed)
    overwrite, resume = as_flag("overwrite", overwrite), as_flag("resume", resume)
    if not isinstance(on_failure, OnFailure | None):
        raise InputError(f"on_failure must be made like assim.OnFailure(retries=1), not {on_failure!r}")
    if output is None and (resume or checkpoint_every not in ("auto", "never")):
        raise InputError("resume and checkpoint_every need an output, beside which the checkpoints are kept")
    schedule, chunking = Schedule(checkpoint_every), Chunking(zarr_format, chunks, shards)
    if output is None and chunking != Chunking():
        raise InputError("zarr_format, chunks and shards need an output")
    folder = None if output is None else followed(check_suffix(output)).absolute().parent
    # Now, before a call of the model can change it.
    recorded = describe({"model": model, "method": method, "observations": observations}, folder)

    left_out: LeftOut = Counter()  # known once the steps are made

    def attrs(clock: Clock) -> dict[str, Any]:
        policy = {"on_failure": on_failure} if on_failure else {}
        made = result_attrs(seed, dict(settings or {}) | recorded | {"start": clock.edges[0]} | policy)
        return made | left_out_attrs(left_out)

    with ExitStack() as stack:
        storage = None
        if output is None:
            workdir = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        else:
            stack.enter_context(signals.noted())
            inputs = input_paths([model, method], observations)
            if not resume:  # what is resumed is known to be this run's own
                refuse_inputs([check_suffix(output)], inputs)
            files = RunFiles(output, overwrite, resume, chunking, killed=stack.enter_context(locked(output)))
            refuse_inputs(files.reserved(), () if files.record else inputs)
            stack.callback(mark, files.workdir)  # at the end, since only a model that needs it makes it
            fixed = fixed_settings(
                model, observations, method, seed, keep_members, settings, files.path.parent
            )
            fixed["output"] = asdict(files.chunking)
            check_settings(files, fixed)
            if files.record and "table" not in fixed["model"] and (unkept := unkept_arguments(model)):
                warn(
                    f"cannot tell whether the model's {unkept[0]} has changed since the checkpoint; "
                    f"keep it as self.{unkept[0]}"
                )
            storage, workdir = Storage(files, fixed, schedule), files.workdir
        parse = partial(
            parse_setup, model, observations, method, start, times, seed, keep_members, on_failure or STOP
        )
        parsed = [parse()]  # before any worker starts
        pool = stack.enter_context(open_backend(backend, workers))

        def make_steps(folder: Path) -> Steps:
            """The table of observations is large, so it is let go, and read again after a loss."""
            nonlocal left_out
            steps = steps_for(method, parsed.pop() if parsed else parse(), pool, folder)
            left_out = steps.source.left_out if isinstance(steps, FieldSteps) else left_out
            return steps

        # By the checkpoint that each sent the run back to, and by job: all may reach their walltime in turn.
        losses: Counter[tuple[int, str | None]] = Counter()
        while True:
            own = workdir if storage else workdir / str(losses.total())
            try:
                result = run_cycles(
                    partial(make_steps, own), pool, attrs, storage, (on_failure or STOP).tolerant, progress
                )
                break
            except WorkerLost as error:
                done = storage.files.record.done if storage and storage.files.record else 0
                job = getattr(error, "job", None)
                losses[done, job] += 1
                if losses[done, job] == _MOST_LOSSES:
                    walltime = "" if job is None else ", or the walltime may end before a checkpoint"
                    raise WorkerLost(
                        f"{error}, the last of {_MOST_LOSSES} since cycle {done + 1} began; "
                        f"the model may crash its process, or use more memory than the job has{walltime}"
                    ) from None
                warn(f"{error}; going on from cycle {done + 1}")
                pool.recover()
    counts = totals(result["diagnostics"].to_dataset(), "observations_")
    if not counts["used"] and (left_out or sum(counts.values()) > counts["missing"]):
        told = describe_counts(counts) + f"; {describe_left_out(left_out)}" * bool(left_out)
        warn(f"no observation was used, so this is a forecast without data: {told}")
    return result
