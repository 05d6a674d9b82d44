"""A NetCDF product's arrays, read at the points where one variable has values.

xarray refuses some of these files, and would unpack whole grids of which a cloudy day leaves little.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.netcdf.files import open_netcdf
from assim.observations.readers.containers import unpacked_file
from assim.observations.readers.formats import NETCDF_SIGNATURES, Format
from assim.observations.readers.grid_cuts import Cut, Field, Runs, Slab, cut_grid, read_slabs, with_cuts
from assim.observations.readers.limits import check_observation_count
from assim.observations.readers.options import Options, mapped_columns
from assim.observations.readers.products.offers import Offer, Readings, Rules, as_table
from assim.observations.readers.raw_table import RawTable
from assim.observations.table import spread
from assim.state.packing import Packing, find_packing

if TYPE_CHECKING:
    import netCDF4

_LONGEST = 9e12  # milliseconds from 1970, as far as datetime64[ns] reaches


class Outline(NamedTuple):
    dims: dict[str, tuple[str, ...]]  # by variable
    attrs: dict[str, Any]


def _variables(group: "netCDF4.Dataset", prefix: str = "") -> Iterator[tuple[str, "netCDF4.Variable"]]:
    yield from ((prefix + name, found) for name, found in group.variables.items())
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _unranged(packing: Packing) -> Packing:
    return Packing(packing.dtype, packing.fills, packing.scale, packing.offset, packing.unsigned)


class Arrays:
    """An open file. A variable in a group is named by its path."""

    def __init__(self, file: "netCDF4.Dataset", path: Path) -> None:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        self.path, self.attrs, self.variables = path, dict(file.__dict__), dict(_variables(file))
        self.runs: Runs = {}  # what is read of each dimension, if not all
        self.cuts: list[Cut] = []

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> "netCDF4.Variable":
        if name not in self.variables:
            raise InputError(f"{self.path} has no variable {name!r}; format = 'netcdf' reads it as plain CF")
        return self.variables[name]

    def first(self, *names: str) -> str | None:
        return next((name for name in names if name in self), None)

    def attribute(self, name: str, key: str) -> str:
        return str(self[name].__dict__.get(key, "")).strip()

    def label(self, *keys: str) -> str:
        """The first of these global attributes that says something."""
        return next(filter(None, (str(self.attrs.get(key, "")).strip() for key in keys)), "")

    def measured(self, along: Callable[[tuple[str, ...]], bool]) -> list[str]:
        """The numeric variables whose dimensions fit, less flags and times."""
        return [
            name
            for name, found in self.variables.items()
            if np.dtype(found.dtype).kind in "iuf"
            and along(found.dimensions)
            and " since " not in self.attribute(name, "units")
            and not found.__dict__.keys() & {"flag_values", "flag_masks"}
        ]

    def stored(self, name: str) -> np.ndarray:
        found = self[name]
        if self.runs.keys() & {*found.dimensions}:
            return read_slabs(
                found.__getitem__, [self.runs.get(dim, [slice(None)]) for dim in found.dimensions]
            )
        check_observation_count(int(found.size), f"{self.path}: {name!r}")
        return np.asarray(found[...])

    def field(self, name: str) -> Field:
        found = self[name]

        def read(slab: Slab) -> np.ndarray:
            stored = np.asarray(found[tuple(slab[dim] for dim in found.dimensions)])
            return _unranged(self.packing(name, stored)).decode(stored).astype(np.float64)

        return Field(dict(zip(found.dimensions, found.shape, strict=True)), read)

    def cut(self, name: str, latitude: str, longitude: str, options: Options) -> None:
        """From now on, read only the slabs in which that variable may be in the selection."""
        angles = {"latitude": self.field(latitude), "longitude": self.field(longitude)}
        cut = cut_grid(options, self.field(name), angles, f"{self.path}: {name!r}")
        self.runs = cut.runs if cut else {}
        self.cuts += [cut] if cut else []

    def words(self, name: str, ndim: int) -> np.ndarray:
        """Text along the first `ndim` dimensions, after which may come that of its characters."""
        stored = self.stored(name)
        if stored.dtype == "S1" and stored.ndim > ndim:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        distinct, codes = np.unique(stored, return_inverse=True)
        words = [one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in distinct]
        return np.array([word.split("\0")[0].strip() for word in words], str)[codes].reshape(stored.shape)

    def packing(self, name: str, stored: np.ndarray) -> Packing:
        return find_packing(name, stored, self[name].__dict__) or Packing(stored.dtype, ())

    def written(self, name: str) -> np.ndarray:
        stored = self.stored(name)
        return ~self.packing(name, stored).is_fill(stored) & (stored == stored)


@contextmanager
def _opened(path: Path) -> Iterator[Arrays]:
    with unpacked_file(path) as plain, open_netcdf(plain) as file:
        yield Arrays(file, path)


@lru_cache(maxsize=1)  # each product asks about the same file in turn
def _outline(path: Path, version: tuple[int, ...]) -> Outline:
    with suppress(InputError), _opened(path) as file:  # the general reader names the fault
        return Outline({name: found.dimensions for name, found in file.variables.items()}, file.attrs)
    return Outline({}, {})


def netcdf_product(
    title: str,
    test: Callable[[Outline], bool],
    offers: Callable[[Arrays, Options], list[Offer]],
    rules: Rules,
) -> Format:
    """A reader, from a test of a file's names and attributes, and what such a file offers."""

    def read(path: Path, options: Options) -> RawTable:
        with _opened(path) as file:
            raw = as_table(path, options, offers(file, options), rules, "sample (counting from 0)")
            return with_cuts(raw, file.cuts)

    def recognises(path: Path, head: bytes) -> bool:
        if not head.startswith(NETCDF_SIGNATURES):
            return False
        found = path.stat()
        return test(_outline(path.absolute(), (found.st_ino, found.st_size, found.st_mtime_ns)))

    return Format(title, read, recognises)


class Samples:
    """Some points of one variable, at which any other is looked up by the dimensions that they share."""

    def __init__(
        self, file: Arrays, name: str, where: np.ndarray | None = None, same: Mapping[str, str] | None = None
    ) -> None:
        """The points are by default those that are written. In `same`, one dimension follows another."""
        self.file, self._name = file, name
        where = file.written(name) if where is None else where
        self.rows = np.flatnonzero(where)
        dims = file[name].dimensions
        self._index = dict(zip(dims, np.unravel_index(self.rows, where.shape or 1), strict=False))
        self._sizes = dict(zip(dims, where.shape, strict=True))
        if file.runs:  # messages count the samples of the whole file
            at = [np.r_[tuple(file.runs[dim])].astype(np.intp)[self._index[dim]] for dim in dims]
            self.rows = np.ravel_multi_index(at, file[name].shape)
        for dim, followed in (same or {}).items():
            if dim not in self._index and followed in self._index:
                self._index[dim], self._sizes[dim] = self._index[followed], self._sizes[followed]

    def _fits(self, dim: str, size: int) -> bool:
        return size == 1 or self._sizes.get(dim) == size

    def reaches(self, name: str) -> bool:
        found = self.file[name]
        return all(map(self._fits, found.dimensions, found.shape))

    def pick(self, array: np.ndarray, name: str) -> np.ndarray:
        """From an array along the first dimensions of that variable."""
        dims = self.file[name].dimensions[: array.ndim]
        if not all(map(self._fits, dims, array.shape)):
            raise InputError(
                f"{self.file.path}: {name!r}, of shape {array.shape} along {', '.join(dims)}, does not fit "
                f"{self._name!r}"
            )
        at = tuple(0 if size == 1 else self._index[dim] for dim, size in zip(dims, array.shape, strict=True))
        return np.broadcast_to(array[at], len(self.rows)).copy()

    def checked(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, with NaN for fills; and which are outside the valid range."""
        stored = self.pick(self.file.stored(name), name)
        packing = self.file.packing(name, stored)
        values = _unranged(packing).decode(stored).astype(np.float64)
        return values, packing.outside(stored) & ~packing.is_fill(stored)

    def numbers(self, name: str) -> np.ndarray:
        return self.checked(name)[0]

    def text(self, name: str) -> pd.Categorical:
        dims = self.file[name].dimensions
        words = self.file.words(name, len(dims) - (bool(dims) and dims[-1] not in self._index))
        codes, distinct = pd.factorize(words.ravel())
        return spread(self.pick(codes.reshape(words.shape), name), [str(word) or None for word in distinct])

    def flags(self, name: str) -> np.ndarray:
        """Numbers or digits, as numbers. One that was never set is 0."""
        if np.dtype(self.file[name].dtype).kind in "iuf":
            return np.nan_to_num(self.numbers(name))
        words = self.text(name)
        digits = [float(word) if word.isdecimal() else 0.0 for word in words.categories]
        return np.array([*digits, 0.0])[words.codes]

    def times(self, name: str) -> np.ndarray:
        from assim.observations.readers.dates import decode_times

        units, calendar = (self.file.attribute(name, key) for key in ("units", "calendar"))
        origin, later = decode_times(np.arange(2), units, calendar, self.file.path)
        if not isinstance(origin, np.datetime64):
            raise InputError(f"{self.file.path}: {name!r} is not in the real calendar, or not since 1678")
        counted = self.numbers(name) * ((later - origin) / np.timedelta64(1, "ms"))
        return milliseconds(counted + origin.astype("M8[ms]").astype(np.int64)) + np.datetime64(0, "ms")

    def place(self, time: str, latitude: str, longitude: str) -> dict[str, Any]:
        north, east = self.numbers(latitude), self.numbers(longitude)
        return {
            "time": self.times(time),
            "latitude": np.where(np.abs(north) <= 90, north, np.nan),
            "longitude": np.where(np.abs(east) <= 360, east, np.nan),
        }

    def _any(self, name: str) -> dict[str, Any]:
        if np.dtype(self.file[name].dtype).kind not in "iuf":
            return {name: self.text(name)}
        if " since " in (units := self.file.attribute(name, "units")):
            return {name: self.times(name)}
        return {name: self.numbers(name), f"{name}_units": "" if units.startswith("deg") else units}

    def readings(self, columns: Mapping[str, Any], options: Options, **more: Any) -> Readings:
        """With the variables that the user's `columns` name beside the product's own."""
        named = [name for name in mapped_columns(options) if name in self.file and name not in columns]
        extras = {key: values for name in named for key, values in self._any(name).items()}
        value, outside = self.checked(self._name)
        units = self.file.attribute(self._name, "units")
        own: dict[str, Any] = {"value": value, "units": units, "out_of_range": outside} | more
        return Readings(rows=self.rows, columns={**columns, **extras}, **own)


def milliseconds(counts: np.ndarray) -> np.ndarray:
    """As lengths of time, with NaT for NaN and for what no date could be."""
    known = np.abs(counts) < _LONGEST
    lengths = np.rint(np.where(known, counts, 0)).astype(np.int64).astype("m8[ms]")
    return np.where(known, lengths, np.timedelta64("NaT", "ms"))
