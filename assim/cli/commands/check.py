"""Try an experiment before it is queued: the model's contract, the observations and the memory."""

import os
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from assim.errors import InputError


def configure(command: ArgumentParser) -> None:
    command.add_argument("experiment", type=Path, metavar="EXPERIMENT.toml")
    command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for assim run")


def execute(arguments: Namespace) -> None:
    from assim.api.checking import check_run
    from assim.cli.experiment import read_experiment
    from assim.kernels import blas
    from assim.methods.base import Setup
    from assim.models.failures import OnFailure
    from assim.parallel.local import LocalBackend
    from assim.store.target import check_suffix
    from assim.streams import check_seed

    path, failed = arguments.experiment, []
    experiment = read_experiment(path, arguments.set)
    try:
        given = experiment.arguments(path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    check_seed(experiment.seed)
    if (
        experiment.output.path is not None
        and (output := check_suffix(experiment.output_path(path, None))).exists()
    ):
        print(f"{'note':<9}{'output':<14}{output} exists, so the run needs --resume or --overwrite")
    # Beside the experiment if that can be, since a launcher may start the model on another node.
    near = path.absolute().parent if os.access(path.absolute().parent, os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(prefix="assim-check-", dir=near, ignore_cleanup_errors=True) as folder,
        LocalBackend(1) as backend,
        blas.single_threaded(),
    ):
        shared = {
            key: given[key] for key in ("model", "observations", "start", "times", "seed", "keep_members")
        }
        policy = OnFailure(timeout=given["on_failure"] and given["on_failure"].timeout)
        for line in check_run(
            given["method"], Setup(**shared, backend=backend, workdir=Path(folder), on_failure=policy)
        ):
            print(f"{line.verdict:<9}{line.topic:<14}{line.text}", flush=True)
            failed += [line] * (line.verdict == "failed")
    if failed:
        raise InputError(f"{path}: {failed[0].topic}: {failed[0].text}")
