"""Cycle a model through a method."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from assim.api.provenance import result_attrs
from assim.cycle import run_cycles
from assim.diagnostics.summary import describe_counts, totals
from assim.errors import InputError, warn
from assim.methods.base import Method, Setup, check_method
from assim.parallel import collective, open_backend
from assim.store.target import Target
from assim.streams import check_seed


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
    backend: str = "local",
    workers: int | None = None,
    progress: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Forecast and analyse, cycle after cycle.

    observations: a table or a file of them, a `Twin`, or None for a forecast without data.
    start: the time of the initial state; 0 by default, and required when times are dates.
    times: the analysis times; by default the distinct observation times after `start`.
    output: a path ending in .zarr or .nc. The result is read from it lazily; without one it is in memory.
    overwrite: replace an existing output, once the new one is complete.
    keep_members: "last", "all" or a list of analysis times at which to store the whole ensemble.
    workers: threads, by default the cores that this process may use. The result does not depend on them.
    progress: show a bar on a terminal, and log lines elsewhere.
    settings: anything more to record in the result's `settings` attribute.
    """
    check_method(method)
    check_seed(seed)
    if resume:
        raise InputError("this version keeps no checkpoints, so a run cannot be resumed")
    target = None if output is None else Target(output, overwrite)
    with ExitStack() as stack:
        workdir = (
            target.beside("members").absolute()
            if target
            else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        )
        pool = stack.enter_context(open_backend(backend, workers))
        steps = method.steps(Setup(model, observations, start, times, seed, keep_members, pool, workdir))
        recorded = {
            "model": model,
            "method": method,
            "observations": observations,
            "start": steps.clock.edges[0],
        }
        result = run_cycles(steps, result_attrs(seed, recorded | dict(settings or {})), target, progress)
    counts = totals(result["diagnostics"].to_dataset(), "observations_")
    if not counts["used"] and sum(counts.values()) > counts["missing"]:
        warn(f"no observation was used, so this is a forecast without data: {describe_counts(counts)}")
    return result
