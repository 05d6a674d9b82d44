"""One module for each command. Heavy imports wait inside `execute`, so that `assim --help` is quick."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from assim.errors import InputError


def add_backend_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--backend", help="local (default), dask, mpi, or a dask scheduler's address")
    add("--workers", type=int, metavar="N", help="threads or dask processes (default: all usable cores)")
    add("--quiet", action="store_true", help="print only warnings and errors")


def add_model_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--grid",
        nargs="+",
        metavar="FILE",
        help="the positions, masks and connectivity that the members lack",
    )
    add("--conventions", metavar="NAME", help="the model's family, such as nemo, if its files do not tell it")
    add(
        "--coordinates",
        nargs="+",
        default=[],
        metavar="ROLE=NAME",
        help="such as longitude=glamt or mask=wet",
    )


def roles_of(arguments: Namespace) -> dict[str, list[str]]:
    roles: dict[str, list[str]] = {}
    for pair in arguments.coordinates:
        role, _, name = pair.partition("=")
        if not name:
            raise InputError(f"--coordinates takes ROLE=NAME, such as longitude=glamt, not {pair!r}")
        roles.setdefault(role, []).append(name)
    return roles


def add_run_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("experiment", type=Path, metavar="EXPERIMENT.toml")
    add("--output", type=Path, metavar="PATH", help="a .zarr or .nc path, in place of output.path")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, such as method.members=40",
    )
    existing = command.add_mutually_exclusive_group()
    existing.add_argument(
        "--resume", action="store_true", help="go on from the output's checkpoint, or extend a finished run"
    )
    existing.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_backend_flags(command)
