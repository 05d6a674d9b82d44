"""What assim makes of a model's files or of observations, as lines of text."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from assim.diagnostics.summary import describe_counts
from assim.ensemble.stored_layout import Reading, analysed_names, describe_stored, times_of
from assim.errors import InputError
from assim.observations.readers.formats import GENERAL
from assim.observations.readers.registry import Readers
from assim.observations.readers.sources import read_observations
from assim.observations.status import STATUS_NAMES
from assim.observations.table import RESERVED, given_status
from assim.state.conventions.describing import Roles
from assim.state.conventions.plugin import find_conventions
from assim.state.coordinates import HORIZONTAL, Coordinate
from assim.state.layout import Layout, assimilated_names
from assim.state.variable import Variable
from assim.store.input.assembly import open_member
from assim.store.input.catalogue import describe_time
from assim.store.input.datasets import open_dataset
from assim.store.input.member_files import first_member_files
from assim.store.input.priors import open_grid
from assim.store.input.urls import Location

_OF_OBSERVATIONS = {"featureType", "processing_level", "_ioda_layout", "cycle_number"}
_ROWS = {"obs", "observation", "N_PROF", "Location", "nlocs", "station", "profile", "recNum", "index"}


def _line(label: str, text: str, indent: int = 0) -> str:
    start = " " * indent + f"{label}: "
    return textwrap.fill(
        text,
        110,
        initial_indent=start,
        subsequent_indent=" " * (indent + 4),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _span(values: np.ndarray) -> str:
    known = values[~pd.isna(values)]
    if not known.size:
        return "no values"
    ends = (
        f"{own:.5g}" if values.dtype.kind == "f" else describe_time(own) for own in (known.min(), known.max())
    )
    return " to ".join(dict.fromkeys(ends))


def _is_product(file: Location) -> bool:
    try:
        return Path(file).is_file() and Readers({}).choose(Path(file))[0] not in GENERAL
    except InputError:
        return False


def _is_model(file: Location) -> bool:
    if _is_product(file):
        return False
    try:
        with open_dataset(file) as dataset:
            if find_conventions(None, [dataset])[0]:
                return True
            marks = (
                (_OF_OBSERVATIONS & {*dataset.attrs})
                | (_ROWS & {*dataset.dims})
                | ({"value"} & {*dataset.variables})
            )
            return not marks and bool(assimilated_names(dataset))
    except InputError:
        return Path(file).suffix in (".nc", ".nc4", ".data", ".zarr")  # so that the error is that of its kind


def inspect_files(
    patterns: Sequence[str],
    kind: str | None,
    member_dim: str,
    grid: list[str] | None,
    conventions: str | None,
    roles: Roles,
) -> Iterator[str]:
    files = first_member_files(patterns)
    yield f"files: {files[0]}" + f" and {len(files) - 1} more" * (len(files) > 1)
    if kind == "observations" or not (kind or grid or conventions or roles or _is_model(files[0])):
        yield from _observation_lines(list(map(str, files)))
        return
    with open_member(files, conventions) as member, open_grid(grid, conventions) as opened:
        yield from _model_lines(member.dataset, Reading(member_dim, None, opened, conventions, roles))


def _grid(variable: Variable) -> str:
    across = [own for own in variable.coordinates if own.kind in HORIZONTAL and not own.numbered]
    if not across:
        return "no positions"
    first, kind = across[0], "rectangular"
    if len(across) > 1 and first.dims == across[1].dims:
        kind = {1: "unstructured", 2: "curvilinear", 3: "faces of a cubed sphere"}[len(first.along)]
        kind += ", with its own connectivity" * bool(first.mesh and first.mesh.faces is not None)
        kind += ", moving" * (first.along != first.dims)
    return f"{kind}; " + ", ".join(f"{own.name} ({own.axis}) {_span(own.values)}" for own in across)


def _levels(found: Coordinate) -> str:
    if not found.quantity:
        return f"{found.name}, {'numbers' if found.counts else 'nominal'}"
    source = f", each member's own, from {', '.join(dict.fromkeys(found.terms))}" if found.terms else ""
    return f"{found.quantity} {_span(found.values)} {found.units or ''}".rstrip() + source


def _mask(variable: Variable) -> str:
    dry = f", and wherever {' or '.join(flag.name for flag in variable.flags)} says dry" * bool(
        variable.flags
    )
    count = np.count_nonzero(variable.masked)
    return (f"{count:,} of {variable.size:,} points" if count else "none") + dry


def _lacks(variable: Variable, first: xr.Dataset, layout: Layout) -> Iterator[str]:
    if _grid(variable) == "no positions" and variable.size > 1:
        yield "positions: give the file that has them as --grid, or name them with --coordinates"
    if (
        variable.verticals
        and variable.length(variable.verticals[0].along[0]) > 1
        and not any(own.quantity for own in variable.verticals)
    ):
        dim = variable.verticals[0].along[0]
        yield f"true levels along {dim}: name what holds them, as in --coordinates depth=NAME"
    if (
        not variable.hides
        and not layout.without_land
        and 0.01 < np.mean(first[variable.name].values == 0) < 1
    ):
        yield "a mask, if the values that are exactly 0 are land: give --grid, or --coordinates mask=NAME"


def _model_lines(prior: xr.Dataset, reading: Reading) -> Iterator[str]:
    first, model = describe_stored(prior, reading)
    yield f"conventions: {model.title or 'none but CF'}"
    if reading.member_dim in prior.dims:
        yield f"members: {prior.sizes[reading.member_dim]}"
    if (times := times_of(prior, reading)) is not None:
        yield f"records: {times.size}, {_span(times.values.reshape(-1))}"
    if not (names := analysed_names(prior, reading, model, ())):
        yield "analysed: nothing, so this may be a grid file"
        return
    layout = Layout(first, names, from_file=True, model=model, observed=None)
    yield _line("analysed", ", ".join(names))
    if others := [name for name in assimilated_names(first) if name not in names]:
        yield _line("left alone", ", ".join(others))
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, variable in layout.variables.items():
        sizes = ", ".join(f"{dim} {size}" for dim, size in zip(variable.dims, variable.shape, strict=True))
        true = variable.levels or variable.verticals[:1]
        alike.setdefault(
            (sizes, _grid(variable), "; ".join(map(_levels, true)) or "none", _mask(variable)), []
        ).append(name)
    for (sizes, *texts), own in alike.items():
        yield _line(", ".join(own), f"({sizes})")
        yield from (
            _line(label, text, 2) for label, text in zip(("grid", "levels", "mask"), texts, strict=True)
        )
    yield _line("standard names", ", ".join(layout.quantities) or "none")
    lacking = [text for variable in layout.variables.values() for text in _lacks(variable, first, layout)]
    caveats = [found.caveat for found in layout.quantities.values()]
    caveats += [found.caveat for grid in layout.grids for found in grid.levels]
    lacking += [
        *layout.hints,
        *(f"{name}: {why}" for name, why in layout.lacking.items()),
        *filter(None, caveats),
    ]
    yield from (_line("missing", text) for text in dict.fromkeys(lacking))


def _observation_lines(files: list[str]) -> Iterator[str]:
    try:
        table, has_errors = read_observations(files), True
    except InputError as error:
        try:
            table, has_errors = read_observations(files, error_std=1.0), False
        except InputError:
            yield _line("missing", str(error))
            return
    counts = Counter(STATUS_NAMES[given_status(table)].tolist())
    yield f"observations: {len(table):,}; {describe_counts(counts).replace(' used', ' usable', 1)}"
    usable = table[given_status(table) == 0]
    for name, rows in usable.groupby("variable", observed=True):
        more = [
            str(own)
            for column in ("units", "standard_name")
            if column in rows
            for own in rows[column].dropna().unique()
        ]
        yield _line(
            str(name), ", ".join([f"{len(rows):,} usable", _span(rows["value"].to_numpy()), *more]), 2
        )
    for column in (
        column
        for column in table
        if (column == "time" or column not in RESERVED) and not str(column).endswith("_units")
    ):
        if table[column].dtype.kind in "fiM" or column == "time":
            units = table[f"{column}_units"].dropna().unique() if f"{column}_units" in table else []
            yield _line(str(column), " ".join([_span(table[column].to_numpy()), *map(str, units)]), 2)
    if not has_errors:
        yield _line("missing", "the errors: give error_std, as in --set observations.error_std=0.5")
    if "time" not in table:
        yield _line("missing", "times, which a run needs and a single analysis does not")
