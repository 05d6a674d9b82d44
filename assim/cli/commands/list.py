"""List the models, methods and back ends, with their settings."""

import inspect
import textwrap
from argparse import ArgumentParser, Namespace
from typing import Any


def _entry(name: str, factory: Any) -> str:
    summary = (inspect.getdoc(factory) or "").partition("\n")[0]
    keys = ", ".join(
        key if found.default is found.empty or found.default is None else f"{key}={found.default!r}"
        for key, found in inspect.signature(factory).parameters.items()
    )
    return f"  {name}: {summary}\n" + textwrap.fill(
        keys, 100, initial_indent=" " * 6, subsequent_indent=" " * 6
    )


def configure(command: ArgumentParser) -> None:
    """It takes no arguments."""


def execute(arguments: Namespace) -> None:
    from assim.cli.registry import methods, models
    from assim.parallel import BACKENDS

    print("models")
    for name, load in sorted(models().items()):
        try:
            print(_entry(name, load()))
        except ImportError as error:
            print(f"  {name}: cannot be loaded ({error})")
    print("methods", *(_entry(name, method) for name, method in sorted(methods().items())), sep="\n")
    print("back ends\n ", ", ".join(BACKENDS))
