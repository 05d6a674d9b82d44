"""Files of bare numbers, whose form a model's conventions tell."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from assim.errors import InputError
from assim.state.conventions.plugin import NAMED, installed

BinaryFields = Mapping[str, Mapping[str, Any]]


def binary_form(path: Path) -> tuple[str, BinaryFields] | None:
    """The name of the conventions that know this file, and its fields."""
    for name, family in installed().items() if path.suffix != ".nc" and path.is_file() else ():
        if (fields := family.binary_fields(path)) is not None:
            size = max(
                own["offset"] + np.dtype(own["dtype"]).itemsize * int(np.prod(own["shape"]))
                for own in fields.values()
            )
            if path.stat().st_size != size:
                raise InputError(
                    f"cannot read {path}: it has {path.stat().st_size} bytes, and should have {size}"
                )
            return name, fields
    return None


def companions(path: Path) -> list[Path]:
    form = binary_form(path)
    return installed()[form[0]].companions(path) if form else []


def mapped(path: Path, field: Mapping[str, Any], mode: Literal["r", "r+"]) -> np.memmap:
    return np.memmap(path, field["dtype"], mode, field["offset"], tuple(field["shape"]))


class _Field(BackendArray):
    def __init__(self, path: Path, field: Mapping[str, Any]) -> None:
        self._path, self._field = path.absolute(), field
        self.shape, self.dtype = tuple(field["shape"]), np.dtype(field["dtype"]).newbyteorder("=")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        return np.array(mapped(self._path, self._field, "r")[key], self.dtype)


def open_binary(path: Path, family: str, fields: BinaryFields) -> xr.Dataset:
    variables = {
        name: xr.Variable(field["dims"], indexing.LazilyIndexedArray(_Field(path, field)), field.get("attrs"))
        for name, field in fields.items()
    }
    return xr.Dataset(variables, attrs={NAMED: family})
