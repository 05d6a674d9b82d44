"""assim run"""

from argparse import Namespace

from assim.api.run import run
from assim.cli.experiment import read_experiment
from assim.diagnostics.summary import summarise
from assim.errors import InputError


def execute(arguments: Namespace) -> None:
    path = arguments.experiment
    experiment = read_experiment(path, arguments.set)
    if arguments.output is None and experiment.output.path is None:
        raise InputError(f"{path}: missing key 'output.path'; add it, or give --output")
    output = arguments.output or path.parent / str(experiment.output.path)
    try:
        keywords = experiment.arguments(path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    keywords |= {flag: value for flag in ("backend", "workers") if (value := getattr(arguments, flag)) is not None}
    with run(**keywords, output=output, overwrite=arguments.overwrite, progress=not arguments.quiet) as result:
        if not arguments.quiet:
            print(f"{summarise(result)}\noutput: {output}")
