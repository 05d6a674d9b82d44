"""Make one analysis of a stored ensemble."""

import time
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path
from typing import Any

from assim.cli.commands import add_backend_flags
from assim.errors import InputError, warn


def _misfit_lines(observations: Any) -> list[str]:
    used = observations.to_dataframe().query("status == 'used'")
    return [
        f"rms misfit to {name}: "
        + ", ".join(
            f"{role} {((rows['value'] - rows[role]) ** 2).mean() ** 0.5:.4g}"
            for role in ("forecast", "analysis")
        )
        for name, rows in used.groupby("variable")
    ]


def configure(command: ArgumentParser) -> None:
    command.add_argument(
        "prior", type=Path, nargs="+", metavar="PRIOR", help="NetCDF or Zarr: one in all, or one a member"
    )
    command.add_argument("--observations", type=Path, required=True, metavar="FILE")
    command.add_argument("--output", type=Path, required=True, metavar="PATH", help="a .zarr or .nc path")
    command.add_argument("--method", default="letkf", help="see `assim list` (default: letkf)")
    command.add_argument(
        "--radius", metavar="R", help="where the taper reaches zero, such as 15 or '2000 km'"
    )
    command.add_argument("--inflation", type=float, metavar="F", help="multiplies the analysis anomalies")
    command.add_argument(
        "--member-dim", default="member", metavar="NAME", help="the members' dimension (default: member)"
    )
    command.add_argument("--seed", type=int, default=1)
    command.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_backend_flags(command)


def execute(arguments: Namespace) -> None:
    from assim.api.analyse import analyse
    from assim.api.provenance import result_attrs
    from assim.cli.registry import build, find_method
    from assim.diagnostics.summary import describe_counts
    from assim.observations.reading import read_observations
    from assim.store.datasets import open_ensemble, write_ensemble
    from assim.store.target import Target

    began = time.perf_counter()
    given = {key: value for key in ("radius", "inflation") if (value := getattr(arguments, key)) is not None}
    method = build(find_method(arguments.method), given, "method", Path())
    if arguments.output.resolve() in [path.resolve() for path in arguments.prior]:
        raise InputError(f"output {arguments.output} is also a prior; write the analysis to another path")
    target = Target(arguments.output, arguments.overwrite, aside=True)
    table = read_observations(arguments.observations)
    with open_ensemble(arguments.prior, arguments.member_dim) as prior:
        read = time.perf_counter()
        posterior, observations = analyse(
            prior,
            table,
            method,
            member_dim=arguments.member_dim,
            seed=arguments.seed,
            backend=arguments.backend or "local",
            workers=arguments.workers,
            return_observations=True,
        )
        analysed = time.perf_counter()
        settings = {"prior": arguments.prior, "method": method, "observations": table}
        observations.attrs = result_attrs(arguments.seed, settings)
        write_ensemble(posterior, observations, target)
    counts = Counter(observations["status"].values.tolist())
    if not counts["used"]:
        warn(f"no observation was used, so the output equals the prior: {describe_counts(counts)}")
    if not arguments.quiet:
        spent = {
            "reading": read - began,
            "analysis": analysed - read,
            "output": time.perf_counter() - analysed,
        }
        phases = ", ".join(f"{phase} {seconds:.2f} s" for phase, seconds in spent.items())
        lines = [f"observations: {describe_counts(counts)}", f"time: {phases}", f"output: {arguments.output}"]
        print(*_misfit_lines(observations), *lines, sep="\n")
