"""Make one analysis of a stored ensemble."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assim.cli.commands import add_backend_flags, add_model_flags, roles_of
from assim.errors import InputError, check_choice, warn
from assim.parallel import collective, open_backend

if TYPE_CHECKING:
    from assim.api.analyse import Analysis


def configure(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "prior",
        nargs="+",
        metavar="PRIOR",
        help="NetCDF or Zarr, by path or URL: one in all, one a member, or a quoted pattern with ${member}",
    )
    add(
        "--observations",
        required=True,
        action="append",
        metavar="FILE",
        help="a file, or a quoted pattern; may be repeated",
    )
    add("--output", type=Path, metavar="PATH", help="a .zarr or .nc path for the whole ensemble")
    add("--beside", metavar="ENDING", help="write each PRIOR again in its own layout, as NAME<ENDING>.nc")
    add("--method", default="letkf", help="see `assim list` (default: letkf)")
    add("--radius", metavar="R", help="where the taper reaches zero, such as 15 or '2000 km'")
    add("--inflation", type=float, metavar="F", help="multiplies the analysis anomalies")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any key of an experiment's [method] or [observations], such as method.vertical_radius=100",
    )
    add("--member-dim", default="member", metavar="NAME", help="the members' dimension (default: member)")
    add("--variables", nargs="+", metavar="NAME", help="analyse only these (default: the prognostic ones)")
    add_model_flags(command)
    add("--time", metavar="DATE", help="of files with several records, analyse only this one")
    add("--seed", type=int, default=1)
    add("--overwrite", action="store_true", help="replace an existing output")
    add_backend_flags(command)


def execute(arguments: Namespace) -> None:
    if arguments.output is None and arguments.beside is None:
        raise InputError("give --output PATH, or --beside ENDING, or both (see assim analyse --help)")
    _analyse(arguments, backend=arguments.backend or "local")


def _method_and_table(arguments: Namespace) -> tuple[Any, Any]:
    from assim.api.analyse import check_analysis
    from assim.config.experiment import apply_setting
    from assim.config.observations_table import ObservationsTable
    from assim.config.registry import build_method

    given = {key: value for key in ("radius", "inflation") if (value := getattr(arguments, key)) is not None}
    content: dict[str, Any] = {
        "method": {"name": arguments.method, **given},
        "observations": {"path": arguments.observations},
    }
    for setting in arguments.set:
        check_choice("table in --set", setting.partition("=")[0].partition(".")[0].strip(), content)
        apply_setting(setting, content)
    keys, reading = content.values()
    if not isinstance(keys, dict) or not isinstance(reading, dict) or "sources" in reading:
        raise InputError("--set takes single keys, such as method.vertical_radius=100")
    method = build_method(keys.pop("name"), keys, Path())
    return check_analysis(method, arguments.seed), ObservationsTable(**reading).read(None, Path())


def _time(text: str | None) -> str | float | None:
    try:
        return text and float(text)
    except ValueError:
        return text


@collective
def _analyse(arguments: Namespace, *, backend: Any) -> None:
    from assim.api.analyse import PriorFiles, analyse_on
    from assim.api.inputs import input_paths
    from assim.api.provenance import result_attrs
    from assim.ensemble.posterior_file import check_writable, write_posterior
    from assim.ensemble.stored_layout import Reading
    from assim.store.input.member_files import files_of
    from assim.store.input.priors import open_ensemble, open_grid
    from assim.store.input.urls import local_paths
    from assim.store.output.run_files import locked
    from assim.store.output.target import Target

    began, output, member_dim = time.perf_counter(), arguments.output, arguments.member_dim
    files, roles = PriorFiles(arguments.prior, arguments.beside, arguments.overwrite), roles_of(arguments)
    files.refuse_outputs(outputs := [output] if output else [], local_paths(files_of(arguments.grid or [])))
    method, table = _method_and_table(arguments)
    files.refuse_outputs(outputs, input_paths(method, table))
    copies = list(files.copies.values())
    with ExitStack() as stack:
        if output:
            stack.enter_context(locked(output))
        target = output and Target(output, arguments.overwrite)
        pool = stack.enter_context(open_backend(backend, arguments.workers))
        prior = stack.enter_context(
            open_ensemble(files.groups, member_dim, pool.remote_map, arguments.conventions)
        )
        grid = stack.enter_context(open_grid(arguments.grid, arguments.conventions))
        if target:
            check_writable(prior, target)
        folder = (target.path if target else copies[0]).absolute().parent
        reading = Reading(member_dim, arguments.variables, grid, arguments.conventions, roles)
        done = analyse_on(pool, prior, table, method, reading, _time(arguments.time), arguments.seed, folder)
        analysed = time.perf_counter()
        with _writing(f"the files beside the priors, such as {copies[0] if copies else ''}"):
            files.write(done)
        if target:
            observations = done.observations()
            settings = {"prior": files.paths, "method": method, "observations": table}
            settings |= {
                key: value
                for key in ("grid", "conventions", "coordinates", "time")
                if (value := getattr(arguments, key))
            }
            observations.attrs |= result_attrs(arguments.seed, settings)
            with _writing(str(output)):
                write_posterior(done.ensemble, observations, target)
    counts, writing = done.describe(), time.perf_counter() - analysed
    if not done.counts()["used"]:
        warn(f"no observation was used, so the output equals the prior: {counts}")
    elif (done.is_suspect or done.left_out) and arguments.quiet:
        warn(f"observations: {counts}")
    if not arguments.quiet:
        layout = done.ensemble.layout
        about = [f"members: {done.ensemble.members}", *[f"conventions: {layout.title}"] * bool(layout.title)]
        print(*about, f"analysed: {', '.join(layout.variables)}", sep="\n")
        print(*_score_lines(done), f"observations: {counts}", sep="\n")
        print(f"time: reading and analysis {analysed - began:.2f} s, output {writing:.2f} s")
        for path in [output] * bool(output) + copies[:1]:
            more = len(copies) - 1 if path is not output else 0
            print(f"output: {path}" + f" and {more} more" * bool(more))


@contextmanager
def _writing(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {what}: {error.strerror or error}") from error
    except RuntimeError as error:  # which is all that HDF5 says of a full disk
        if not str(error).startswith("NetCDF:"):
            raise
        raise OSError(f"cannot write {what}: {error}; is the disk or the quota full?") from error


def _score_lines(done: "Analysis") -> Iterator[str]:
    import pandas as pd

    table = pd.DataFrame(
        {name: done.columns[name] for name in ("variable", "status", "value", "forecast", "analysis")}
    )
    for status, word in (("used", ""), ("passive", "passive ")):
        for name, rows in table[table["status"] == status].groupby("variable"):
            before, after = (
                ((rows["value"] - rows[role]) ** 2).mean() ** 0.5 for role in ("forecast", "analysis")
            )
            yield f"rms misfit to {word}{name}: forecast {before:.4g}, analysis {after:.4g}"
    for name, (offset, spread) in done.biases.items():
        yield f"offset of {name}: {offset:.4g} ± {spread:.2g}"
    for name, count in done.clipped.items():
        yield f"values of {name} set to a bound: {count}"
