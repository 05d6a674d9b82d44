"""Files that hold too many observations to be one table, and are read a part at a time."""

import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from assim.docstrings import inherit_parameters
from assim.errors import AssimWarning, InputError
from assim.observations.bias_groups import bias_groups
from assim.observations.operators.targets import MEAN_SURFACE, STANDARD_NAME, mean_surfaces, observed_names
from assim.observations.operators.weighted_columns import ALONG, KERNEL
from assim.observations.readers import selection as selections
from assim.observations.readers.options import Options, check_options
from assim.observations.readers.selection import LeftOut, Selection
from assim.observations.readers.sources import Part, Source, SourceReader, join_tables, read_observations
from assim.observations.region import Region, region_around
from assim.observations.status import Status
from assim.observations.table import OPERATOR, PLACE, STATUS, categories, mark, source_of
from assim.state.clock import Clock
from assim.state.layout import Layout

_TELLING = ("variable", STANDARD_NAME, OPERATOR, STATUS, "units", "bias_group", "bias_std", ALONG)


@inherit_parameters(read_observations)
class ObservationFiles:
    """Files of observations and their settings, which `run` or `analyse` reads when it knows what it needs.

    Of large files it then reads only the part around the model's grid, and a run holds one window of them
    at a time. Small ones are read as `read_observations` would. A list of these is taken too.

    Examples
    --------
    >>> import assim, xarray as xr
    >>> from pathlib import Path
    >>> _ = Path("probes.csv").write_text("x,T\\n0.5,4.0\\n")
    >>> files = assim.ObservationFiles("probe*.csv", rename={"T": "heat"}, error_std=1.0)
    >>> prior = xr.Dataset({"heat": (("member", "x"), [[0.0, 0.0], [2.0, 2.0]])}, {"x": [0.0, 1.0]})
    >>> assim.analyse(prior, files, assim.ETKF())["heat"].mean("member").round(6).values.tolist()
    [3.0, 3.0]
    """

    def __init__(self, source: Source, **options: Unpack[Options]) -> None:
        self._source, self._options = source, check_options(options)


def settings_of(files: ObservationFiles) -> tuple[Source, Options]:
    return files._source, files._options


def _finest_unit(times: np.ndarray) -> np.ndarray:
    """0 for whole seconds, 1 for milliseconds and 2 for less, since the output counts in the finest."""
    if times.dtype.kind in "iuf":
        return np.zeros(len(times), np.int8)
    if times.dtype.kind == "M":
        parts = times.astype("M8[us]").astype(np.int64) % 10**6
    else:
        parts = np.array([time.microsecond for time in times])
    return (parts != 0).astype(np.int8) + (parts % 1000 != 0)


def _harmless(rows: pd.DataFrame) -> pd.DataFrame:
    """They lose their values. One that has a kernel is passive instead, or it would not get its level."""
    weighted = rows[KERNEL].notna().to_numpy() if KERNEL in rows else np.zeros(len(rows), bool)
    rows = rows.assign(value=rows["value"].where(weighted))
    mark(rows, weighted, Status.PASSIVE)
    return rows


class _Examples:
    """The first row of each kind: by its names and units, and by which of its cells are empty."""

    def __init__(self) -> None:
        self._kinds: set[Hashable] = set()
        self.tables: list[pd.DataFrame] = []

    def add(self, table: pd.DataFrame) -> None:
        if not len(table):
            return
        marks: dict[Hashable, tuple[np.ndarray, list[Any]]] = {}
        for name, column in table.items():
            if name in _TELLING or str(name).endswith("_units"):
                codes, values = categories(column)
                marks[name] = codes, [*values, None]
            elif name == MEAN_SURFACE and column.dtype.kind == "O":
                heights, codes, names = mean_surfaces(table)
                marks[name] = np.where(np.isnan(heights), codes, len(names)), [*names, 0.0, None]
            elif name == "time":
                marks[name] = _finest_unit(column.to_numpy()), [(column.dtype.kind, k) for k in range(3)]
            else:
                marks[name] = column.notna().to_numpy().view(np.int8), [None, column.dtype.kind]
        kinds = np.zeros(len(table), np.int64)
        for codes, values in marks.values():
            if codes.min() != codes.max():
                kinds = pd.factorize(kinds * (len(values) + 1) + codes)[0]
        new = []
        for row in np.sort(np.unique(kinds, return_index=True)[1]):
            kind = tuple((name, values[codes[row]]) for name, (codes, values) in marks.items())
            new += [row] * (kind not in self._kinds)
            self._kinds.add(kind)
        if new:
            self.tables.append(_harmless(table.take(new)))


class LargeTable:
    """It holds only `examples`: a row of each kind, which is never used. They tell what is observed. Put
    before any part of the files, they give it the whole's columns and names, and change no result."""

    def __init__(self, readers: list[SourceReader], examples: _Examples, only: Part | None) -> None:
        self._readers, self._examples, self._only = readers, examples, only
        self._firsts: list[int] = []  # the number of each part's first row
        self._sources: list[str] = []
        self.left_out: LeftOut = Counter()
        self.examples = self._joined()

    @property
    def files(self) -> list[str]:
        return [name for reader in self._readers for name in reader.files]

    def _joined(self) -> pd.DataFrame:
        table, files = join_tables(self._examples.tables), self.files
        table.attrs["source"] = files[0] + f" and {len(files) - 1} more" * (len(files) > 1)
        return table

    def _parts(self, domain: Region | None, clock: Clock | None) -> Iterator[Part]:
        if self._only is not None:  # so that one long file is not parsed twice
            yield self._take_only()
            return
        for reader in self._readers:
            yield from reader.parts(replace(reader.selection, domain=domain, clock=clock), in_pieces=True)
            reader.check_names(source_of(self.examples))

    def _take_only(self) -> Part:
        part, self._only = self._only, None
        assert part is not None
        return part

    def distinct_times(self) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AssimWarning)  # they come when the files are read for good
            parts = [self._only] if self._only else self._parts(None, None)
            return np.unique(
                np.concatenate([np.unique(own.table["time"]) for own in parts if len(own.table)])
            )

    def read(self, layout: Layout, clock: Clock | None) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """The rows that may be on this grid within these cycles, and their numbers among all that were read.

        When it ends, `examples` and `left_out` are complete.
        """
        known = observed_names(self.examples), bias_groups(self.examples)
        domain = region_around(layout, known[0], list(self.examples))
        self.left_out, self._firsts, self._sources, count = Counter(), [], [], 0
        for part in self._parts(domain, clock):
            self._examples.add(table := part.table)
            self.left_out += part.left_out
            rows = Selection(domain=domain, clock=clock).rows(table, self.left_out).nonzero()[0]
            self._firsts.append(count)
            self._sources.append(source_of(table) + ", of the part that was read" * bool(part.cut))
            if len(rows):
                yield table if len(rows) == len(table) else table.take(rows), count + rows
            count += len(table)
        self.examples = self._joined()
        if not observed_names(self.examples) <= known[0] or bias_groups(self.examples).keys() - known[1]:
            raise InputError(
                f"{source_of(self.examples)}: the files now have other variables or bias groups than when "
                "they were first opened; do not write to them while they are read"
            )

    def with_examples(self, parts: list[tuple[pd.DataFrame, np.ndarray]]) -> tuple[pd.DataFrame, np.ndarray]:
        """Some of what `read` gave as one table, and its rows' numbers, which are −1 for the examples."""
        table = join_tables([self.examples, *(own for own, _ in parts)])
        numbers = np.concatenate([np.full(len(self.examples), -1), *(own for _, own in parts)])
        source = source_of(self.examples)

        def place(row: int) -> str:
            if numbers[row] < 0:
                return source
            k = bisect_right(self._firsts, numbers[row]) - 1
            return f"{self._sources[k]}, row {numbers[row] - self._firsts[k]} (counting from 0)"

        table.attrs = {"source": source, PLACE: (len(table), place)}
        return table, numbers

    @property
    def functions(self) -> list[Callable]:
        """The user's operators."""
        ways = categories(self.examples[OPERATOR])[1] if OPERATOR in self.examples else []
        return list(filter(callable, ways))


def _one_value_tells_all(options: Options) -> bool:
    """Whether all the cells of a grid are in the same bias group."""
    given = options.get("bias")
    ways = given.values() if isinstance(given, dict) else [given]
    grouped = "bias" in options or "bias_std" in options or "bias_group" in options.get("columns", {})
    return not grouped or ("columns" not in options and {*ways} <= {True, False, None, "platform", "sensor"})


def _readers(observations: Any) -> list[SourceReader]:
    given = observations if isinstance(observations, list | tuple) else [observations]
    if not any(isinstance(one, ObservationFiles) for one in given):
        return [SourceReader(observations, {})]
    return [
        SourceReader(*settings_of(one)) if isinstance(one, ObservationFiles) else SourceReader(one, {})
        for one in given
    ]


def open_observations(observations: Any) -> pd.DataFrame | LargeTable:
    """As one table, unless the files hold more than `LARGE` rows. It looks at each file once."""
    if isinstance(observations, LargeTable):
        return observations
    readers = _readers(observations)
    if not any(isinstance(one, Path) for reader in readers for one in reader.sources):
        tables = [reader.table() for reader in readers]
        return tables[0] if len(tables) == 1 else read_observations(tables)
    examples, count, large = _Examples(), 0, False
    kept: list[list[Part]] = [[] for _ in readers]
    alone, only = sum(len(reader.sources) for reader in readers) == 1, None
    with warnings.catch_warnings(record=True) as caught:
        for reader, own in zip(readers, kept, strict=True):
            selection = replace(reader.selection, sample=_one_value_tells_all(reader.options))
            for part in reader.parts(selection, in_pieces=not selection.sample):
                count += len(part.table)
                large = large or part.sampled or count > selections.LARGE
                own.append(part)
                only = part if alone and not part.cut else None
                for waiting in kept if large else ():
                    for one in waiting:
                        examples.add(one.table)
                    waiting.clear()
                caught[:] = (
                    [] if large and only is None else caught
                )  # they come again with the second reading
    for said in caught:
        warnings.warn_explicit(said.message, said.category, said.filename, said.lineno)
    if large and examples.tables:
        found = LargeTable(readers, examples, only)
        for reader in readers:
            reader.check_names(source_of(found.examples))
        return found
    tables = [
        reader.table() if large else reader.joined(own) for reader, own in zip(readers, kept, strict=True)
    ]
    return tables[0] if len(tables) == 1 else read_observations(tables)
