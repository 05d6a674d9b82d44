"""assim analyse"""

import time
from argparse import Namespace
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

from assim.api.analyse import analyse
from assim.api.provenance import result_attrs
from assim.cli.registry import build, find_method
from assim.diagnostics.summary import describe_counts
from assim.errors import InputError, warn
from assim.observations.reading import read_observations
from assim.store.datasets import open_ensemble, write_ensemble
from assim.store.target import Target


def _misfit_lines(observations: xr.Dataset) -> list[str]:
    used = observations.to_dataframe().query("status == 'used'")
    return [
        f"rms misfit to {name}: "
        + ", ".join(f"{role} {np.sqrt(((rows['value'] - rows[role]) ** 2).mean()):.4g}" for role in ("forecast", "analysis"))
        for name, rows in used.groupby("variable")
    ]


def execute(arguments: Namespace) -> None:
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
        phases = f"reading {read - began:.2f} s, analysis {analysed - read:.2f} s, output {time.perf_counter() - analysed:.2f} s"
        lines = [f"observations: {describe_counts(counts)}", f"time: {phases}", f"output: {arguments.output}"]
        print(*_misfit_lines(observations), *lines, sep="\n")
