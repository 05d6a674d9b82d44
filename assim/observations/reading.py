"""Read observations into the standard table."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, TypeVar, Unpack

import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.observations.arranging import Arranger
from assim.observations.formats.files import expand, read_file
from assim.observations.settings import Settings
from assim.observations.table import source_of, standardise
from assim.state.clock import as_times

_One: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | str | os.PathLike[str]
Source: TypeAlias = _One | Sequence[_One]
_T = TypeVar("_T")
_ByVariable: TypeAlias = _T | Mapping[str, _T]


class FileOptions(TypedDict, total=False):
    format: str
    columns: Mapping[str, str | Sequence[str]]
    variables: str | Sequence[str]
    fill_values: float | str | Sequence[float | str]
    encoding: str
    delimiter: str
    decimal: str
    header_line: int
    time_format: str
    day_first: bool
    timezone: str
    calendar: str
    units: _ByVariable[str]


class Options(FileOptions, total=False):
    constants: Mapping[str, Any]
    rename: Mapping[str, str]
    error_std: _ByVariable[float]
    error_floor: _ByVariable[float]
    operator: _ByVariable[str | Callable[..., Any]]
    area_radius: _ByVariable[float | str]
    valid_range: _ByVariable[Sequence[float]]
    good_flags: _ByVariable[Sequence[float | str]]
    background_check: _ByVariable[float]
    thin: _ByVariable[float | str]
    superob: _ByVariable[float | str]
    passive: bool | str | Sequence[str]


def _sources(source: Any) -> Iterator[Any]:
    for one in source if isinstance(source, list | tuple) else [source]:
        if isinstance(one, str | os.PathLike):
            yield from expand(one)
        elif isinstance(one, pd.DataFrame | xr.Dataset | xr.DataArray):
            yield one
        else:
            raise InputError(f"observations must be a pandas DataFrame or a path, not {type(one).__name__}")


def _read(source: Any, settings: Settings, arrange: Arranger) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        frame = source.copy(deep=False)
        frame.attrs = {key: value for key, value in source.attrs.items() if key == "source"}
        return arrange(frame, None, from_file=False)
    if isinstance(source, Path):
        frame, place = read_file(source, settings)
        frame.attrs["source"] = str(source)
        return arrange(frame, place, from_file=True)
    from assim.observations.formats.cf import read_dataset

    if isinstance(source, xr.DataArray):
        if source.name is None:
            raise InputError("a DataArray of observations needs a name: that of the variable it observes")
        source = source.to_dataset()
    return arrange(*read_dataset(source, "the Dataset", settings), from_file=False)


def _join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    sources = list(dict.fromkeys(map(source_of, tables)))
    tables = [table for table in tables if len(table)] or tables[:1]
    kinds = {}
    for table in tables:
        kind = as_times(table["time"].to_numpy()[:1], "time").dtype.kind if "time" in table else ""
        words = {"": "no times", "M": "real dates", "O": "dates of a model's calendar"}.get(
            kind, "numbers as times"
        )
        kinds[words] = source_of(table)
    if len(kinds) > 1:
        raise InputError(", but ".join(f"{source} has {words}" for words, source in kinds.items()))
    joined = pd.concat(tables, ignore_index=True)
    joined.attrs = {
        "source": " and ".join(sources) if len(sources) < 3 else f"{sources[0]} and {len(sources) - 1} more"
    }
    return standardise(joined)


def read_observations(source: Source, **options: Unpack[Options]) -> pd.DataFrame:
    """Read and check observations: a DataFrame, a Dataset, a file, a glob of files, or a list of these.

    Files are CSV, Parquet, CF NetCDF or Zarr, IODA or DART obs_seq. The table has `variable`, `value`,
    `error_std` and a column for each coordinate; `run` also needs `time`. An empty value is a missing one.

    What to read:
        columns: the file's column for each of ours, as {"value": "TEMP", "time": ["date", "hour"]}.
        variables: read only these. rename: the state's name for each of the file's.
        constants: columns that the file lacks, as {"depth": 0}.
        units: of the values, or by variable or column; they are converted to the state's.
        error_std: replaces the file's errors. error_floor: the least error.
    How it is written: format, encoding, delimiter, decimal, header_line, fill_values, time_format,
        day_first, timezone, calendar.
    How the state gives its equivalent:
        operator: "linear", "nearest", or a function whose arguments are named after state variables.
        area_radius: average over a disc. Columns such as depth_top and depth_bottom average over a layer.
    Quality control: valid_range, good_flags, background_check, thin, superob, passive.

    The errors, operators and checks take one value, or a mapping from variable to value.
    """
    settings = Settings.of(options)
    sources = list(_sources(source))
    if not sources:
        raise InputError("the list of observation sources is empty")
    files = Counter(os.path.realpath(one) for one in sources if isinstance(one, Path))
    if twice := [path for path, count in files.items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice, and its observations would count double")
    arrange = Arranger(settings)
    tables = [_read(one, settings, arrange) for one in sources]
    table = tables.pop() if len(tables) == 1 else _join(tables)
    arrange.check_names(source_of(table))
    return table
