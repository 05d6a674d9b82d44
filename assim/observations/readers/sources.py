"""Read observations into the standard table."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, warn
from assim.memory import release_freed_memory
from assim.observations.readers.options import SELECTION, Options, check_options
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.registry import Readers, as_raw_table, read_file
from assim.observations.readers.selection import (
    LeftOut,
    Selection,
    describe_left_out,
    left_out_attrs,
    left_out_of,
)
from assim.observations.readers.standard_columns import Arranger
from assim.observations.readers.table_checks import standardise
from assim.observations.table import RESERVED, source_of
from assim.state.clock import as_times

_InMemory: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray
_One: TypeAlias = _InMemory | str | os.PathLike[str]
Source: TypeAlias = _One | Sequence[_One]
_LARGE = 1 << 14  # rows
_TIME_KINDS = {"": "no times", "M": "real dates", "O": "dates of a model's calendar"}


def expand(pattern: str | os.PathLike[str], folder: Path = Path()) -> list[Path]:
    """The file of that name, or else those that it matches as a glob, in sorted order."""
    text = os.fspath(Path(pattern).expanduser() if str(pattern).startswith("~/") else pattern)
    if "\0" in text or re.match(r"\w+://", text):
        raise InputError(f"cannot read {text!r}: observations must be local files")
    if os.path.lexists(folder / text) or not re.search(r"[*?\[]", text):
        return [folder / text]
    if not (matches := sorted(glob.glob(text, root_dir=folder, recursive=True))):  # noqa: PTH207
        raise InputError(f"no file matches {folder / text}")
    return [folder / match for match in matches]


def files_of(table: pd.DataFrame | pd.Series) -> list[str]:
    """Those that it was read from."""
    return str(table.attrs.get("files", "")).splitlines()


def _sources(source: Source) -> Iterator[Path | _InMemory]:
    for one in source if isinstance(source, list | tuple) else [source]:
        if isinstance(one, str | os.PathLike):
            yield from expand(one)
        elif isinstance(one, _InMemory):
            yield one
        else:
            raise InputError(f"observations must be a pandas DataFrame or a path, not {type(one).__name__}")


def _read(source: Path | _InMemory, readers: Readers, options: Options) -> RawTable:
    if isinstance(source, Path):
        return read_file(source, *readers.choose(source), options)
    if not isinstance(source, pd.DataFrame):
        return as_raw_table(source, "the Dataset", options)
    frame = source.copy(deep=False)
    frame.attrs = {key: value for key, value in source.attrs.items() if key == "source"}
    return RawTable(frame)


def join_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    sources = list(dict.fromkeys(map(source_of, tables)))
    tables = [table for table in tables if len(table)] or tables[:1]
    kinds = {}
    for table in tables:
        kind = as_times(table["time"].to_numpy()[:1], "time").dtype.kind if "time" in table else ""
        kinds[_TIME_KINDS.get(kind, "numbers as times")] = source_of(table)
    if len(kinds) > 1:
        raise InputError(", but ".join(f"{source} has {words}" for words, source in kinds.items()))
    joined = pd.concat(tables, ignore_index=True)
    for name in [
        name for name, kind in joined.dtypes.items() if kind == np.dtype(object) and name not in RESERVED
    ]:
        # Identifiers are text in a file where one has a leading zero, and whole numbers in the others.
        if pd.api.types.infer_dtype(joined[name]) == "mixed-integer":
            joined[name] = joined[name].map(str, na_action="ignore")
    named = sources if len(sources) < 3 else [sources[0], f"{len(sources) - 1} more"]
    joined.attrs = {"source": " and ".join(named)}
    return standardise(joined)


class Part(NamedTuple):
    """The standardised rows of one source, or of a batch of a large grid's records."""

    table: pd.DataFrame
    left_out: LeftOut
    cut: bool  # whether a reader has passed over some of the source
    sampled: bool


class SourceReader:
    """Reads the sources of one call, which share their settings."""

    def __init__(self, source: Source, options: Options) -> None:
        self.options, self.selection = options, Selection.of(options)
        self._readers, self.sources = Readers(options), list(_sources(source))
        if not self.sources:
            raise InputError("the list of observation sources is empty")
        files = Counter(os.path.realpath(one) for one in self.sources if isinstance(one, Path))
        if twice := [path for path, count in files.items() if count > 1]:
            raise InputError(f"{twice[0]} is given twice, and its observations would count double")
        frames = [one for one in self.sources if isinstance(one, pd.DataFrame)]
        self.files = [*files, *(name for one in frames for name in files_of(one))]
        self._arrange = Arranger(options)
        self.check_names = self._arrange.check_names

    def _part(self, source: Path | _InMemory, selection: Selection) -> tuple[Part, int]:
        """And in how many pieces the source comes."""
        options: Any = {**self.options, SELECTION: selection}
        raw = _read(source, self._readers, options)
        table, left_out = self._arrange(raw, from_file=isinstance(source, Path)), +Counter(cells=raw.unread)
        if isinstance(source, pd.DataFrame):
            left_out += left_out_of(source.attrs)
        if not raw.sampled and not (kept := self.selection.rows(table, left_out)).all():
            table = table[kept].reset_index(drop=True)
        cut = bool(raw.unread or raw.sampled or raw.pieces > 1)
        return Part(table, left_out, cut, raw.sampled), raw.pieces

    def parts(self, selection: Selection, in_pieces: bool = False) -> Iterator[Part]:
        """Grids are cut by this selection, and rows only by the user's."""
        for source in self.sources:
            piece, pieces = 0, 1
            while piece < pieces:
                part, pieces = self._part(source, replace(selection, piece=piece if in_pieces else None))
                yield part
                del part  # so that two are never held
                piece += 1

    def joined(self, parts: list[Part]) -> pd.DataFrame:
        """The list is emptied."""
        left_out = sum((part.left_out for part in parts), Counter[str]())
        table = parts[0].table if len(parts) == 1 else join_tables([part.table for part in parts])
        parts.clear()
        self.check_names(source_of(table))
        table.attrs |= left_out_attrs(left_out)
        if left_out and not len(table) and (self.selection.region or self.selection.period):
            warn(f"{source_of(table)}: all was {describe_left_out(left_out)}")
        if self.files:
            table.attrs["files"] = "\n".join(
                self.files
            )  # as one text, since pandas copies attrs at every step
        if len(table) >= _LARGE and any(isinstance(one, Path) for one in self.sources):
            release_freed_memory()  # or the process keeps twice the table's size for good
        return table

    def table(self) -> pd.DataFrame:
        return self.joined(list(self.parts(self.selection)))


def read_observations(source: Source, **options: Unpack[Options]) -> pd.DataFrame:
    """Read observations into one checked table, which `run` and `analyse` take.

    The arguments marked "by variable" take one value, or a mapping from variable to value, in which a
    variable has the file's name or the state's. A name that matches nothing is an error.

    Parameters
    ----------
    source : DataFrame, Dataset, DataArray, path, or a list of these
        The observations. A path may be a glob. A file is CSV, an Excel workbook, Parquet, CF NetCDF, Zarr,
        IODA, DART obs_seq, a product such as Argo, GHRSST or BUFR, or whatever an installed reader
        recognises. It may be packed by gzip, bzip2 or zip.
    format : str or callable, optional
        The reader of the files, which by default is told from their content. It is "csv", "parquet",
        "netcdf", "zarr", "ioda", "dart", another name in the entry-point group `assim.readers`, such as
        "argo", or a function that takes the path and returns a DataFrame or a Dataset. A function that has
        an argument `options` also gets these keywords, as a dict.
    columns : mapping, optional
        It gives the file's column for each of ours, as in {"value": "TEMP"}. The time may be a list of
        columns, such as ["date", "hour"].
    variables : str or list of str, optional
        Only these variables are read. In a table with a column for each variable, they name the columns.
        A product's variables also go by their CF standard names.
    fill_values : number, str, or a list of these, optional
        These numbers and words mark a missing value, besides empty cells and words such as NA.
    encoding : str, optional
        A text file's encoding is needed if it is not Unicode, Windows-1252 or Shift-JIS.
    sheet : str, optional
        This sheet of an Excel workbook is read. It is needed if several have numbers.
    delimiter : str, optional
        This character separates the cells. By default it is found from the file.
    decimal : {".", ","}, optional
        The decimal mark is needed where numbers such as 1,234 leave it open.
    header_line : int, optional
        This line, counted from 1, holds the columns' names, and 0 says that none does.
    time_format : str, optional
        The times are read by this pattern of `strptime`, such as "%d/%m/%y".
    day_first : bool, optional
        It says whether 03/04/2020 is the third of April, where the file leaves that open.
    timezone : str, optional
        Times that state no zone are in this one, such as "Asia/Tokyo" or "+09:00". The default is UTC.
    calendar : str, optional
        The dates belong to this CF calendar, such as "360_day".
    units : str or mapping, optional
        These replace the file's units of the values, by variable. A mapping may also name a column, as in
        {"pressure": "hPa"}. Values are converted when they meet a state that has other units.
    constants : mapping, optional
        It adds columns that the file lacks, as in {"depth": 0}, each by variable or by `platform`.
    rename : mapping, optional
        It gives the state's name for each of the file's variables, as in {"TEMP": "sst"}.
    error_std : float or mapping, optional
        This standard deviation replaces the file's errors, by variable. It may vary with a column, as in
        {"depth": [0, 500], "std": [0.5, 0.1]}: linearly between those levels, and not beyond them. Depths
        and heights are in metres, unless the profile has other "units".
    relative_error : float or mapping, optional
        This share of a value's size replaces the file's error, by variable. With `error_std`, their
        variances add.
    representation_error : float or mapping, optional
        The square of this is added to each error's variance, by variable. It may vary as `error_std` may.
    error_floor : float or mapping, optional
        Smaller errors, zeros included, are raised to this, by variable.
    operator : {"linear", "nearest"}, callable or mapping, optional
        The observation operator is linear interpolation unless this says otherwise, by variable. A
        function's arguments are named after state variables or the table's columns.
    area_radius : float, str or mapping, optional
        The state is averaged over a disc of this radius, such as "25 km", by variable.
    valid_range : (float, float) or mapping, optional
        Values outside this range, in their own units, get the status `out_of_range`, by variable.
    good_flags : list or mapping, optional
        Rows whose `flag` is not among these get the status `flagged`, by variable. This replaces a
        product's own rule for its values, and adds to the flags that pass for its times and positions.
    background_check : float or mapping, optional
        A value is rejected if it is farther from the forecast than this many times
        √(spread² + error_std²), by variable.
    thin : float, str or mapping, optional
        Only the most precise observation is kept in each box of this size, level and cycle, by variable.
    superob : float, str or mapping, optional
        The observations in each box of this size, level and cycle are merged into their mean, weighted
        by their precision, by variable.
    passive : bool, str or list of str, optional
        These variables, or all if it is True, are scored but not assimilated.
    time_mean : str, float or mapping, optional
        A value is the mean over so long an interval, such as "1 day" or "1 month", that ends at its time, by
        variable. It is a number if the times are. It fills the columns `time_start` and `time_end`.
    bias : str, bool or mapping, optional
        An offset is estimated for each variable and each value of this column, such as "platform", by
        variable. True gives a variable one offset. It fills the column `bias_group`, as in "sst:Aqua".
    bias_std : float or mapping, optional
        This is the prior standard deviation of those offsets, in the values' units, by variable.
    region : mapping, optional
        Only rows in this box are kept, as in {"lon": [170, -160], "lat": [20, 50]}, where longitudes run
        east from the first. Any other column may be named too. Of a large grid, the rest is not read.
    period : (first, last), optional
        Only rows from the first time to the last, both included, are kept. Dates are in UTC, one without a
        time of day means its midnight, and None or "" leaves that end open.

    Returns
    -------
    DataFrame, shape (observations, columns)
        It has the columns `variable`, `value` and `error_std`, and the source's times, positions and other
        columns. A missing value is NaN. Rejected rows stay, with the reason in `observation_status`.
        What `region` and `period` leave out is counted in its `attrs`.

    Examples
    --------
    >>> import assim
    >>> import pandas as pd
    >>> buoys = pd.DataFrame({"lat": [20, 21], "lon": [-5, 140], "TEMP": [15.3, 99.0]})
    >>> table = assim.read_observations(buoys, rename={"TEMP": "sst"}, error_std=0.3, valid_range=(-2, 40))
    >>> table.loc[1, ["variable", "observation_status"]].tolist()
    ['sst', 'out_of_range']
    """
    return SourceReader(source, check_options(options)).table()
