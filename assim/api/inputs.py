"""Which files a piece of work reads, as far as its arguments tell, so that no output replaces them."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType

import pandas as pd
import xarray as xr

from assim.models.contracts.archive import Archive
from assim.observations.readers.large_table import LargeTable, ObservationFiles, settings_of
from assim.observations.readers.sources import files_of
from assim.runtime.twin import Twin

_DEEPEST = 6
_LONGEST = 100_000  # items of a list; a longer one holds data, not names


def input_paths(settings: object, observations: object = None) -> list[Path]:
    """Those that exist. `settings` is any nest of models, methods and Datasets."""
    names = {*_names(settings, 0, set()), *_matches(observations)}
    return [Path(name) for name in sorted(names) if os.path.lexists(name)]


def _matches(patterns: object) -> Iterator[str]:
    """For an argument that takes patterns, or a folder of files."""
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        yield from (names := list(_names(pattern, 0, set())))
        for name in names if isinstance(pattern, str | os.PathLike) else ():
            yield from glob.glob(name, recursive=True)  # noqa: PTH207
            with suppress(OSError):
                yield from map(str, Path(name).iterdir())


def _names(value: object, depth: int, seen: set[int]) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        if (name := os.path.expanduser(os.fsdecode(value))) and "\0" not in name:  # noqa: PTH111
            yield name
            if (pattern := re.sub(r"\$\{[^}]*\}", "*", glob.escape(name))) != glob.escape(name):
                yield from glob.glob(pattern) if Path(name).suffix in (".nc", ".zarr") else ()  # noqa: PTH207
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield from files_of(value)
    elif isinstance(value, LargeTable):
        yield from value.files
    elif isinstance(value, ObservationFiles):
        yield from _matches(settings_of(value)[0])
    elif isinstance(value, xr.Dataset | xr.DataArray | xr.DataTree):
        parts = [value, *(() if isinstance(value, xr.DataArray) else value.variables.values())]
        yield from (str(own.encoding["source"]) for own in parts if own.encoding.get("source"))
    elif isinstance(value, Archive):
        yield from _matches(value.path)
        yield from _matches(value.grid)
    elif depth < _DEEPEST and id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, Twin):
            yield from _matches(value.network)
        for item in _parts(value):
            yield from _names(item, depth + 1, seen)


def _parts(value: object) -> list[object]:
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, Mapping) else value) if len(value) < _LONGEST else []
    if isinstance(value, type | ModuleType | FunctionType):
        return []
    return list(getattr(value, "__dict__", {}).values())
