"""What a result records of how it was made."""

import dataclasses
import json
import os
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from assim import __version__
from assim.store.schema import FORMAT

_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "zarr", "netcdf4")


def describe(value: Any) -> Any:
    """A setting in JSON's terms. Of objects that are not dataclasses, only the type is known."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if isinstance(value, os.PathLike | np.datetime64) or hasattr(value, "isoformat"):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return {"source": value.attrs.get("source", "a table"), "rows": len(value)}
    if isinstance(value, np.ndarray) and value.size > 100:
        return {"shape": list(value.shape)}
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return [describe(item) for item in value]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {"class": type(value).__name__} | {
        field.name: describe(getattr(value, field.name)) for field in fields if field.init
    }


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
