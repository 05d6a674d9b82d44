"""What a result records of how it was made."""

import dataclasses
import datetime
import inspect
import json
import os
import zlib
from collections.abc import Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from assim import __version__
from assim.api.arguments import Model, Observations
from assim.methods.base import Method
from assim.models.contracts.simulation import named_variables
from assim.observations.readers.large_table import LargeTable, ObservationFiles, settings_of
from assim.observations.table import source_of
from assim.runtime.twin import Twin
from assim.state.clock import TimesLike
from assim.store.output.schema import FORMAT

_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "zarr", "netcdf4")
_TEXTUAL = (os.PathLike, np.datetime64, np.timedelta64, datetime.timedelta, np.dtype, complex)
_DEEPEST = 12  # objects may refer to each other in a ring
_MOST_READ = 1 << 27  # bytes


def describe(value: Any, folder: Path | None = None, depth: int = 0) -> Any:
    """A setting in JSON's terms, with paths taken from `folder` if one is given.

    An object is its class and those arguments of its constructor that it keeps under their own names.
    """

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike) and folder:
        return os.path.relpath(value, folder)
    if isinstance(value, _TEXTUAL) or hasattr(value, "isoformat"):
        return str(value)
    if depth > _DEEPEST:
        return {"class": type(value).__name__}
    inner = partial(describe, folder=folder, depth=depth + 1)
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, ObservationFiles):
        source, options = settings_of(value)
        return {"source": inner(source), "settings": inner(options)}
    if isinstance(value, LargeTable):
        return {"source": source_of(value.examples), "files": len(value.files)}
    if isinstance(value, pd.DataFrame):
        return {"source": str(value.attrs.get("source", "a table")), "rows": len(value)}
    if isinstance(value, xr.Dataset | xr.DataArray | pd.Series):
        return _describe_labelled(value)
    if isinstance(value, np.ndarray) and value.size > 100:
        return {"shape": list(value.shape), "checksum": _checksum(value)}
    if isinstance(value, np.ndarray) and not value.ndim:
        return inner(value[()])
    if isinstance(value, np.ndarray | list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, partial):
        return {"function": inner(value.func), "arguments": inner([value.args, value.keywords])}
    if callable(value) and hasattr(value, "__qualname__"):
        return {"function": value.__qualname__}
    return {"class": type(value).__name__} | {name: inner(getattr(value, name)) for name in _arguments(value)}


def _written_arguments(kind: type) -> list[str]:
    """Of the constructors that are not a dataclass's, which are compiled from a string."""
    constructors = [vars(owner).get("__init__") for owner in kind.__mro__]
    written = [
        own for own in constructors if inspect.isfunction(own) and own.__code__.co_filename != "<string>"
    ]
    arguments = [found for own in written for found in list(inspect.signature(own).parameters.values())[1:]]
    return [found.name for found in arguments if found.kind not in (found.VAR_POSITIONAL, found.VAR_KEYWORD)]


def _kept_as(value: Any, argument: str) -> list[str]:
    return [name for name in (argument, f"_{argument}") if name in getattr(value, "__dict__", {})]


def _arguments(value: Any) -> list[str]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    names = [field.name for field in fields if field.init and field.compare]
    names += [name for argument in _written_arguments(type(value)) for name in _kept_as(value, argument)]
    return [name for name in dict.fromkeys(names) if hasattr(value, name)]


def unkept_arguments(model: Model) -> list[str]:
    """Those that cannot be read back from the model, so that a change to them goes unseen."""
    return [name for name in _written_arguments(type(model)) if not _kept_as(model, name)]


def _checksum(values: np.ndarray) -> int:
    if values.dtype.hasobject:
        return int(pd.util.hash_array(values.reshape(-1).astype(str).astype(object)).sum() >> 32)
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _describe_labelled(value: xr.Dataset | xr.DataArray | pd.Series) -> dict[str, Any]:
    """Arrays that are large or in chunks are not read for this."""
    arrays = value.variables if isinstance(value, xr.Dataset) else {"values": value}
    described: dict[str, Any] = {"class": type(value).__name__}
    for name, found in arrays.items():
        described[str(name)] = {"shape": list(found.shape)}
        if found.nbytes <= _MOST_READ and not getattr(found, "chunks", None):
            described[str(name)]["checksum"] = _checksum(np.asarray(found))
    return described


def fixed_settings(
    model: Model,
    observations: Observations,
    method: Method,
    seed: int,
    keep_members: str | TimesLike | None,
    more: Mapping[str, Any] | None,
    folder: Path,
) -> dict[str, Any]:
    """What a resumed run must share with its checkpoint. Observed data are compared cycle by cycle."""
    twin = observations if isinstance(observations, Twin) else None
    kept = keep_members if isinstance(keep_members, str | None) else "at given times"
    fixed = {"seed": seed, "model": model, "method": method, "twin": twin, "keep_members": kept}
    described = describe(fixed, folder)
    if named := named_variables(model):  # which may be its class's, and so no argument
        described["assimilated"] = sorted(set(named))
    # A model need not keep its arguments, but the experiment file has them.
    experiment = (more or {}).get("experiment")
    if isinstance(experiment, Mapping) and not dataclasses.is_dataclass(model):
        described["model"]["table"] = describe(experiment.get("model"))
    return json.loads(json.dumps(described))


@cache
def _versions() -> str:
    return json.dumps({"assim": __version__} | {name: version(name) for name in _LIBRARIES})


def result_attrs(seed: int, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.11",
        "title": "Result of a data assimilation run",
        "source": f"assim {__version__}",
        "assim_format": FORMAT,
        "seed": int(seed),
        "settings": json.dumps(describe(settings), ensure_ascii=False),
        "versions": _versions(),
    }
