"""The experiment file's [observations] table: a `path`, and the keywords of `read_observations`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ConfigDict

from assim.api.arguments import Model
from assim.config.registry import load_from_file
from assim.config.tables import Table
from assim.errors import InputError, suggest
from assim.models.contracts.state_space import StateSpaceModel
from assim.observations.readers.large_table import LargeTable, ObservationFiles, open_observations
from assim.observations.readers.options import KEYS
from assim.observations.readers.series_file import SERIES_KEYS, read_series
from assim.observations.readers.sources import expand


def _function(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {name: _function(item, folder) for name, item in value.items()}
    return load_from_file(value, folder) if isinstance(value, str) and ".py:" in value else value


def _split(
    keys: Mapping[str, Any], known: tuple[str, ...], table: str, folder: Path
) -> tuple[list[Path], dict]:
    for key in keys:
        if key in (*KEYS, *SERIES_KEYS) and key not in known:
            what = "a time series" if known is SERIES_KEYS else "a simulation's observations"
            raise InputError(f"key '{table}.{key}' does not apply to {what}")
        if key != "path" and key not in known:
            raise InputError(f"unknown key '{table}.{key}'; {suggest(key, ['path', 'sources', *known])}")
    if "path" not in keys:
        raise InputError(f"missing key '{table}.path'")
    patterns = keys["path"] if isinstance(keys["path"], list) else [keys["path"]]
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{table}.path is {keys['path']!r}: it should be a file, a glob, or a list of them")
    options = {key: value for key, value in keys.items() if key != "path"}
    options |= {key: _function(options[key], folder) for key in options if key in ("operator", "format")}
    return [path for pattern in patterns for path in expand(pattern, folder)], options


class ObservationsTable(Table):
    """Each [[observations.sources]] has its own keys, and takes the rest from the table around it."""

    model_config = ConfigDict(extra="allow", strict=True)
    path: Any = None
    sources: list[dict[str, Any]] | None = None

    def read(self, model: Model | None, folder: Path) -> pd.DataFrame | LargeTable:
        shared = (self.model_extra or {}) | ({} if self.path is None else {"path": self.path})
        if isinstance(model, StateSpaceModel):
            paths, options = ([], {}) if self.sources else _split(shared, SERIES_KEYS, "observations", folder)
            if len(paths) != 1:
                raise InputError(
                    "a time series is one file: give observations.path, without sources or a glob of several"
                )
            return read_series(paths[0], **options)
        if not self.sources:
            paths, options = _split(shared, KEYS, "observations", folder)
            return open_observations(ObservationFiles(paths, **options))
        files = []
        for own in self.sources:
            if self.path is not None and "path" in own:
                raise InputError(
                    "with [[observations.sources]] that have a path, observations.path would go unread; "
                    "make it a source too"
                )
            paths, options = _split(shared | own, KEYS, "observations.sources", folder)
            files.append(ObservationFiles(paths, **options))
        return open_observations(files)
