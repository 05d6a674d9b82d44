"""Cycle a model through a method, as an experiment file describes."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from assim.cli.commands import add_backend_flags
from assim.errors import InputError


def configure(command: ArgumentParser) -> None:
    command.add_argument("experiment", type=Path, metavar="EXPERIMENT.toml")
    command.add_argument(
        "--output", type=Path, metavar="PATH", help="a .zarr or .nc path, in place of output.path"
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, such as method.members=40",
    )
    command.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_backend_flags(command)


def execute(arguments: Namespace) -> None:
    from assim.api.run import run
    from assim.cli.experiment import read_experiment
    from assim.diagnostics.summary import summarise

    path = arguments.experiment
    experiment = read_experiment(path, arguments.set)
    if arguments.output is None and experiment.output.path is None:
        raise InputError(f"{path}: missing key 'output.path'; add it, or give --output")
    output = arguments.output or path.parent / str(experiment.output.path)
    try:
        keywords = experiment.arguments(path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    keywords |= {
        flag: value for flag in ("backend", "workers") if (value := getattr(arguments, flag)) is not None
    }
    with run(
        **keywords, output=output, overwrite=arguments.overwrite, progress=not arguments.quiet
    ) as result:
        if not arguments.quiet:
            print(f"{summarise(result)}\noutput: {output}")
