"""One module for each command. Heavy imports wait inside `execute`, so that `assim --help` is quick."""

from argparse import ArgumentParser


def add_backend_flags(command: ArgumentParser) -> None:
    command.add_argument("--backend", help="where the work runs: local (default), dask or mpi")
    command.add_argument(
        "--workers", type=int, metavar="N", help="threads or dask processes (default: all usable cores)"
    )
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
