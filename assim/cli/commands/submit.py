"""Run an experiment as a SLURM job that requeues itself until the run is done."""

import re
import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from assim.cli.commands import add_run_flags
from assim.errors import InputError, check_choice, check_count
from assim.parallel import BACKENDS

_LONGEST_NOTICE = 65535  # seconds, for sbatch --signal


def configure(command: ArgumentParser) -> None:
    add_run_flags(command)
    add = command.add_argument
    add(
        "--nodes", type=int, default=1, metavar="N", help="nodes (default: 1); --workers counts over them all"
    )
    add("--time", default="01:00:00", help="time limit of each start, as sbatch takes it (default: 01:00:00)")
    add(
        "--notice",
        type=int,
        metavar="SECONDS",
        help="how long before the limit to stop; allow a cycle and a checkpoint (default: a tenth of --time)",
    )
    add("--partition", help="SLURM partition")
    add("--account", help="SLURM account")
    add("--sbatch", action="append", default=[], metavar="OPTION", help="more for sbatch: --sbatch=--mem=64G")
    add("--launcher", help="what starts the MPI ranks, such as 'srun --mpi=pmi2' (default: srun)")
    add(
        "--array", metavar="KEY=A,B,...", help="a job array: one run, and one output, for each value of a key"
    )
    add("--dry-run", action="store_true", help="print the script, and write and submit nothing")


def execute(arguments: Namespace) -> None:
    from assim.cli import slurm
    from assim.cli.experiment import read_experiment
    from assim.store.run_files import RunFiles

    path, tasks = arguments.experiment, []
    for setting, suffix in _array(arguments.array):
        experiment = read_experiment(path, [*arguments.set, *setting])
        base = experiment.output_path(path, arguments.output).absolute()
        output = base.with_name(f"{base.stem}{suffix}{base.suffix}")
        # What can be refused now should not wait in a queue first.
        RunFiles(output, overwrite=arguments.overwrite or arguments.resume, resume=False)
        try:
            experiment.check_model_and_method(path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        tasks.append([*(f"--set={own}" for own in setting), f"--output={output}"])

    backend = arguments.backend or experiment.backend
    workers = experiment.workers if arguments.workers is None else arguments.workers
    elsewhere = "://" in backend or (backend == "dask" and experiment.jobqueue is not None)
    resources, launcher, workers = _placement(arguments, backend, workers, elsewhere)
    command = [*launcher, sys.executable, "-P", "-m", "assim", "run", str(path.absolute())]
    command += [f"--backend={backend}", *([f"--workers={workers}"] if workers else [])]
    command += [f"--set={setting}" for setting in arguments.set]
    command += [
        "--requeue",
        *(f"--{flag}" for flag in ("resume", "overwrite", "quiet") if vars(arguments)[flag]),
    ]
    name = _plain(base.stem)
    options = [f"--job-name={name}", *resources, *_limits(arguments), "--requeue", "--open-mode=append"]
    options += (
        [f"--output={name}-%A_%a.log", f"--array=0-{len(tasks) - 1}"]
        if tasks[1:]
        else [f"--output={name}-%j.log"]
    )
    options += [f"--{flag}={value}" for flag in ("partition", "account") if (value := vars(arguments)[flag])]
    script = slurm.batch_script([*options, *arguments.sbatch], Path.cwd(), command, tasks)
    if arguments.dry_run:
        print(script, end="")
        return
    file = base.with_name(f"{base.name}.sbatch")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(script, errors="surrogateescape")
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    print(f"submitted job {slurm.submit(file)} from {file}")


def _plain(text: str) -> str:
    return re.sub(r"[^\w.+-]+", "_", text).strip("_") or "run"


def _array(setting: str | None) -> list[tuple[list[str], str]]:
    """For each run, its own --set and the end of its output's name."""
    if setting is None:
        return [([], "")]
    key, _, text = setting.partition("=")
    values = [value.strip() for value in re.findall(r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|[^,])+""", text)]
    if not key or len(values) < 2:
        raise InputError(f"--array takes a key and its values, such as method.radius=5,10, not {setting!r}")
    if len({_plain(value) for value in values}) < len(values):
        raise InputError(f"two values of --array {setting} would share an output")
    return [([f"{key}={value}"], f"-{_plain(value)}") for value in values]


def _placement(
    arguments: Namespace, backend: str, workers: int | None, elsewhere: bool
) -> tuple[list[str], list[str], int | None]:
    """What to ask sbatch for, what starts the command, and its workers."""
    nodes = arguments.nodes
    check_count("--nodes", nodes)
    if workers is not None:
        check_count("workers", workers)
    if not elsewhere:
        check_choice("backend", backend, BACKENDS)
    if arguments.launcher and backend != "mpi":
        raise InputError("--launcher starts MPI ranks, so it needs --backend mpi")
    if backend == "mpi" or (backend == "dask" and nodes > 1 and not elsewhere):
        workers = workers or nodes
        if workers < nodes:
            raise InputError(f"{nodes} nodes need at least as many workers, not {workers}")
        try:
            launcher = shlex.split(arguments.launcher or "srun --kill-on-bad-exit=1")
        except ValueError as error:
            raise InputError(f"--launcher {arguments.launcher!r}: {error}") from None
        return [f"--nodes={nodes}", f"--ntasks={workers}"], launcher if backend == "mpi" else [], workers
    if nodes > 1:
        raise InputError(f"this run would use one node, not {nodes}; use --backend mpi or --backend dask")
    cpus = f"--cpus-per-task={1 if elsewhere else workers or 1}"
    return (
        ["--nodes=1", "--ntasks=1", cpus],
        ["srun", "--mpi=none", cpus],
        workers if elsewhere else workers or 1,
    )


def _limits(arguments: Namespace) -> list[str]:
    from assim.cli.slurm import seconds_of

    limit = seconds_of(arguments.time)
    notice = min(max(limit // 10, 30), _LONGEST_NOTICE) if arguments.notice is None else arguments.notice
    if not 0 < notice < min(limit, _LONGEST_NOTICE + 1):
        raise InputError(
            f"--notice must be from 1 to {_LONGEST_NOTICE} s and shorter than --time, not {notice}"
        )
    # To the batch script, which has become the launcher or the run by `exec`; launchers pass it on.
    return [f"--time={arguments.time}", f"--signal=B:USR1@{notice}"]
