"""Cycle a model through a method."""

import os
import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from assim.api.provenance import describe, fixed_settings, result_attrs, unkept_arguments
from assim.cycle import Storage, run_cycles
from assim.diagnostics.summary import describe_counts, totals
from assim.errors import InputError, warn
from assim.methods.base import Method, Setup, check_method
from assim.methods.resuming import Schedule, check_settings
from assim.models.failures import STOP, OnFailure
from assim.parallel import collective, open_backend, signals
from assim.parallel.interface import WorkerLost
from assim.state.clock import Clock
from assim.store.run_files import RunFiles, locked
from assim.store.target import check_suffix
from assim.streams import check_seed

_MOST_LOSSES = 3  # of workers, with no checkpoint between them


@collective
def run(
    model: Any,
    observations: Any,
    method: Method,
    *,
    start: Any = None,
    times: Any = None,
    seed: int = 1,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    keep_members: Any = None,
    checkpoint_every: int | str = "auto",
    on_failure: OnFailure | None = None,
    backend: Any = "local",
    workers: int | None = None,
    progress: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Forecast and analyse, cycle after cycle.

    observations: a table or a file of them, a `Twin`, or None for a forecast without data.
    start: the time of the initial state; 0 by default, and required when times are dates.
    times: the analysis times; by default the distinct observation times after `start`.
    output: a path ending in .zarr or .nc. A large result is read from it lazily.
    overwrite: replace an existing output, once the new one is complete.
    keep_members: "last", "all" or a list of analysis times at which to store the whole ensemble.
    resume: go on from the output's checkpoint, or extend a finished run; with neither there, start.
    checkpoint_every: a number of cycles, wall time such as "30 min", "auto" (2% of the time) or "never".
    on_failure: an `OnFailure`, to retry or replace members that fail. By default the run stops.
    backend: "local", "dask", "mpi" (call `run` on every rank), or a dask Client, cluster or address.
    workers: threads or dask processes, by default the usable cores. The result does not depend on them.
    progress: show a bar on a terminal, and log lines elsewhere.
    settings: anything more to record in the result's `settings` attribute.

    With an output, SIGUSR1 and SIGTERM checkpoint the run and raise `Stopped`.
    """
    check_method(method)
    check_seed(seed)
    if not isinstance(on_failure, OnFailure | None):
        raise InputError(f"on_failure must be made like assim.OnFailure(retries=1), not {on_failure!r}")
    if output is None and (resume or checkpoint_every not in ("auto", "never")):
        raise InputError("resume and checkpoint_every need an output, beside which the checkpoints are kept")
    schedule = Schedule(checkpoint_every)
    folder = None if output is None else check_suffix(output).absolute().parent
    # Now, before a call of the model can change it.
    recorded = describe({"model": model, "method": method, "observations": observations}, folder)

    def attrs(clock: Clock) -> dict[str, Any]:
        policy = {"on_failure": on_failure} if on_failure else {}
        return result_attrs(seed, dict(settings or {}) | recorded | {"start": clock.edges[0]} | policy)

    with ExitStack() as stack:
        storage = None
        if output is None:
            workdir = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        else:
            stack.enter_context(signals.noted())
            stack.enter_context(locked(output))
            files = RunFiles(output, overwrite, resume)
            fixed = fixed_settings(
                model, observations, method, seed, keep_members, settings, files.path.parent
            )
            check_settings(files, fixed)
            if files.record and "table" not in fixed["model"] and (unkept := unkept_arguments(model)):
                warn(
                    f"cannot tell whether the model's {unkept[0]} has changed since the checkpoint; "
                    f"keep it as self.{unkept[0]}"
                )
            storage, workdir = Storage(files, fixed, schedule), files.workdir
        pool = stack.enter_context(open_backend(backend, workers))
        losses: Counter[int] = Counter()  # by the checkpoint that each sent the run back to
        while True:
            own = workdir if storage else workdir / str(losses.total())
            setup = Setup(
                model, observations, start, times, seed, keep_members, pool, own, on_failure or STOP
            )
            try:
                result = run_cycles(method, setup, attrs, storage, progress)
                break
            except WorkerLost as error:
                done = storage.files.record.done if storage and storage.files.record else 0
                losses[done] += 1
                if losses[done] == _MOST_LOSSES:
                    raise WorkerLost(
                        f"{error}, the last of {_MOST_LOSSES} since cycle {done + 1} began; "
                        "the model may crash its process, or use more memory than the job has"
                    ) from None
                warn(f"{error}; going on from cycle {done + 1}")
                pool.recover()
    counts = totals(result["diagnostics"].to_dataset(), "observations_")
    if not counts["used"] and sum(counts.values()) > counts["missing"]:
        warn(f"no observation was used, so this is a forecast without data: {describe_counts(counts)}")
    return result
