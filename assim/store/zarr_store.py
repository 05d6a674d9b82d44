"""A run's Zarr store, in format 2, which the most tools read.

Chunks are written first and metadata afterwards, each file swapped whole. Readers go by the metadata, so
they see whole cycles only.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.store.chunks import ZARR_COMPRESSOR, Chunks, Job, write_file
from assim.store.durable import sync
from assim.store.schema import ROOT, chunk_shape, growing, portable_attrs, split_evenly

Key = tuple[str, str]  # group and name


def stored_form(group: xr.Dataset) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """A group's variables as a file holds them, with dates as numbers, and its attributes."""
    variables, attrs = xr.conventions.encode_dataset_coordinates(group)
    stored = {}
    for name, found in variables.items():
        if found.dtype.kind in "mMO":
            found = xr.conventions.encode_cf_variable(xr.Variable(found.dims, found.values, found.attrs))
            found = found.astype(str) if found.dtype.kind == "O" else found
        stored[str(name)] = found
    return stored, portable_attrs(attrs) | {key: attrs[key] for key in attrs.keys() & {"coordinates"}}


class GrowingArray:
    """Rows go in by number. The chunks that they leave part-filled wait in memory for more."""

    def __init__(self, folder: Path, variable: xr.Variable) -> None:
        self.files = Chunks(folder, variable.dtype, chunk_shape(variable))
        self.dim, self.row_shape, self.span = variable.dims[0], variable.shape[1:], self.files.chunks[0]
        self.filled = 0  # where the next rows follow
        self.shown = 0  # the rows that readers know of
        self.synced = 0  # the rows of chunks that a checkpoint relies on
        self._open, self._rows, self._dirty = -1, np.empty(0), False

    def write(self, first: int, rows: np.ndarray) -> list[Job]:
        """Gives the writes of whole chunks, which the caller must run."""
        if rows.shape[1:] != self.row_shape:
            raise ValueError(f"rows of shape {rows.shape} do not fit {self.files.folder}")
        too_wide = rows.dtype.kind == "U" and rows.itemsize > self.files.dtype.itemsize
        if too_wide and (rows.astype(self.files.dtype) != rows).any():
            raise ValueError(f"text would be cut short in {self.files.folder}")
        jobs = []
        while len(rows):
            index, offset = divmod(first, self.span)
            taken, rows = rows[: self.span - offset], rows[self.span - offset :]
            if len(taken) == self.span and index != self._open:
                jobs += self._writes(index, taken)
            else:
                if index != self._open:
                    self.flush()
                    self._open, self._rows = index, self._read(index)
                self._rows[offset : offset + len(taken)], self._dirty = taken, True
            first += len(taken)
        return jobs

    def _writes(self, index: int, rows: np.ndarray) -> list[Job]:
        return self.files.writes((index,), rows, index * self.span < self.shown, index < self.synced)

    def flush(self) -> None:
        for job in self._writes(self._open, self._rows) if self._dirty else ():
            job()
        self._dirty = False

    def _read(self, index: int) -> np.ndarray:
        return self._rows if index == self._open else self.files.read((index,), (self.span, *self.row_shape))

    def rows(self, first: int, stop: int) -> np.ndarray:
        indices = range(first // self.span, -(-stop // self.span))
        blocks = [self.files.blank((0, *self.row_shape)), *map(self._read, indices)]
        return np.concatenate(blocks)[first % self.span :][: stop - first]

    def tail(self, length: int) -> np.ndarray:
        """The rows in the last chunk, if it is part-filled."""
        return self.rows(length - length % self.span, length)

    def paths(self, indices: range) -> Iterator[Path]:
        for index in indices:
            yield from (Path(path) for path, _ in self.files.cover((index,), (self.span, *self.row_shape)))

    def sync(self) -> None:
        """Put the whole chunks on the disk. A checkpoint keeps its own copy of the tail."""
        whole = self.shown // self.span
        if whole > self.synced:
            for path in filter(Path.exists, self.paths(range(self.synced, whole))):
                sync(path)
            for folder in (self.files.folder, *self.files.folder.parents[:3]):
                sync(folder)
        self.synced = whole


class ZarrStore:
    def __init__(self, path: Path, groups: Mapping[str, xr.Dataset]) -> None:
        self.path, self.arrays = path, dict[Key, GrowingArray]()
        self._metadata: dict[str, dict[str, Any]] = {}
        self._fixed: dict[str, xr.Variable] = {}  # by folder
        self._written: dict[str, bytes] = {}  # each metadata file, as it now is
        self._replacing = False
        for group, dataset in groups.items():
            prefix, (variables, attrs) = _prefix(group), stored_form(dataset)
            self._metadata |= {f"{prefix}.zgroup": {"zarr_format": 2}, f"{prefix}.zattrs": attrs}
            grows = growing(dataset)
            for name, found in variables.items():
                if name in grows:
                    self.arrays[group, name] = GrowingArray(path / prefix / name, found)
                    chunks = self.arrays[group, name].files.chunks
                else:
                    self._fixed[prefix + name] = found
                    chunks = split_evenly(found.shape, found.dtype.itemsize)
                filled = found.dtype.kind == "f" and name not in dataset.coords
                self._metadata[f"{prefix}{name}/.zarray"] = {
                    "zarr_format": 2,
                    "shape": list(found.shape),
                    "chunks": list(chunks),
                    "dtype": found.dtype.str,
                    "fill_value": "NaN" if filled else None,
                    "order": "C",
                    "filters": None,
                    "compressor": ZARR_COMPRESSOR.get_config(),
                    "dimension_separator": ".",
                }
                own = found.attrs | {"_ARRAY_DIMENSIONS": list(found.dims)}
                self._metadata[f"{prefix}{name}/.zattrs"] = own

    def lay_out(self) -> None:
        """Make the folders and write the coordinates, over any that are there."""
        self._replacing = self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        for folder in dict.fromkeys(key.rpartition("/")[0] for key in self._metadata):
            (self.path / folder).mkdir(exist_ok=True)
        for folder, found in self._fixed.items():
            files = Chunks(self.path / folder, found.dtype, split_evenly(found.shape, found.dtype.itemsize))
            for job in files.writes((), found.values, self._replacing):
                job()

    def move(self, path: Path) -> None:
        self.path.rename(path)
        for array in self.arrays.values():
            array.files = replace(array.files, folder=path / array.files.folder.relative_to(self.path))
        self.path = path

    def length(self, key: Key, done: int) -> int:
        return done if self.arrays[key].dim == "time" else self.arrays[key].filled

    def commit(self, attrs: Mapping[str, Any]) -> None:
        """Show readers the cycles that `attrs` counts as done."""
        for array in self.arrays.values():
            array.flush()
        for (group, name), array in self.arrays.items():
            array.shown = self.length((group, name), attrs["cycles_done"])
            self._metadata[f"{_prefix(group)}{name}/.zarray"]["shape"][0] = array.shown
        self._metadata[".zattrs"] |= attrs
        whole = {"zarr_consolidated_format": 1, "metadata": self._metadata}
        # The root's attributes follow the arrays that they count.
        order = sorted(self._metadata.items(), key=lambda item: item[0] == ".zattrs")
        for key, value in [*order, (".zmetadata", whole)]:
            content = _JSON.encode(value).encode()
            if content != self._written.get(key):
                write_file(f"{self.path}/{key}", content, self._replacing)
                self._written[key] = content
        self._replacing = True

    def nbytes(self) -> int:
        return sum(
            array.shown * math.prod(array.row_shape) * array.files.dtype.itemsize
            for array in self.arrays.values()
        )

    def roll_back(
        self, attrs: Mapping[str, Any], filled: Mapping[Key, int], tails: Mapping[Key, np.ndarray]
    ) -> None:
        """Return to a checkpoint. Nothing that it relies on is changed, so this may itself be cut short."""
        for key, array in self.arrays.items():
            array.filled = filled.get(key, 0)
            for path in array.paths(range(array.filled // array.span)):
                if not path.exists():
                    raise InputError(f"{path} is missing from the output, so the run cannot be resumed")
        self.lay_out()
        self.commit(attrs)
        for key, array in self.arrays.items():
            array.synced, tail = array.shown // array.span, np.asarray(tails.get(key, ()))
            corner = ((array.shown - len(tail)) // array.span,)
            for job in array.files.writes(corner, tail, True, len(tail) == array.span) if len(tail) else ():
                job()
            for path in array.files.folder.iterdir():
                index = path.name.partition(".")[0]
                if path.suffix == ".new" or (index.isdigit() and int(index) * array.span >= array.shown):
                    path.unlink()


def _prefix(group: str) -> str:
    return "" if group == ROOT else f"{group}/"


_JSON = json.JSONEncoder(default=lambda value: value.tolist())
