"""The `assim` command. Heavy imports wait until a command needs them."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from assim import __version__
from assim.errors import AssimWarning, InputError, suggest

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _add_shared(command: argparse.ArgumentParser) -> None:
    command.add_argument("--backend", help="where the work runs: local (default)")
    command.add_argument("--workers", type=int, metavar="N", help="threads (default: all usable cores)")
    command.add_argument("--overwrite", action="store_true", help="replace an existing output")
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(prog="assim", description="Data assimilation for large simulations.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"assim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = add("run", "cycle a model through a method, as an experiment file describes")
    run.add_argument("experiment", type=Path, metavar="EXPERIMENT.toml")
    run.add_argument("--output", type=Path, metavar="PATH", help="a .zarr or .nc path, in place of output.path")
    run.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key, such as method.members=40"
    )
    _add_shared(run)

    analyse = add("analyse", "make one analysis of a stored ensemble")
    analyse.add_argument("prior", type=Path, nargs="+", metavar="PRIOR", help="NetCDF or Zarr: one in all, or one a member")
    analyse.add_argument("--observations", type=Path, required=True, metavar="FILE")
    analyse.add_argument("--output", type=Path, required=True, metavar="PATH", help="a .zarr or .nc path")
    analyse.add_argument("--method", default="letkf", help="see `assim list` (default: letkf)")
    analyse.add_argument("--radius", metavar="R", help="where the taper reaches zero, such as 15 or '2000 km'")
    analyse.add_argument("--inflation", type=float, metavar="F", help="multiplies the analysis anomalies")
    analyse.add_argument("--member-dim", default="member", metavar="NAME", help="the members' dimension (default: member)")
    analyse.add_argument("--seed", type=int, default=1)
    _add_shared(analyse)

    add("list", "list the models, methods and back ends, with their settings")
    return parser, commands.choices


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser, commands = build_parser()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        flags = commands[arguments.command]._option_string_actions
        raise InputError(f"unknown argument {unknown[0]!r}; {suggest(unknown[0], flags)}")
    return arguments


def _show_warning(message: Warning | str, category: type[Warning], *place: object, **more: object) -> None:
    kind = "" if issubclass(category, AssimWarning) else f"{category.__name__}: "
    print(f"assim: warning: {kind}{message}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = _parse(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("default", AssimWarning)
            warnings.showwarning = _show_warning
            import_module(f"assim.cli.{arguments.command}_command").execute(arguments)
    except InputError as error:
        message = "; ".join([str(error), *getattr(error, "__notes__", [])])
        print("assim: error:", " ".join(message.split("\n")), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("assim: interrupted", file=sys.stderr)
        return 1
    return 0
