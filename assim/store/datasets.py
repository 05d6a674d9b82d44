"""Open stored states and ensembles without reading their values."""

import glob
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from assim.errors import InputError, warn
from assim.models.archive import Patterns
from assim.state.coordinates import coordinate_variables

Part = tuple[str, xr.Dataset]  # what to call it in a message, and one or more members

_CHUNK_CACHE = 1 << 20  # bytes a variable; NetCDF's own default, times a file for each member, is gigabytes


def matching(pattern: Path) -> list[Path]:
    """A file or store, a folder's NetCDF files, or a glob's matches, with member2 before member10."""
    pattern = pattern.expanduser()
    if pattern.is_dir() and not any((pattern / mark).exists() for mark in (".zgroup", "zarr.json")):
        pattern /= "*.nc"
    if pattern.exists() or not glob.has_magic(str(pattern)):
        return [pattern]
    folder = next(parent for parent in pattern.parents if parent.exists())  # its name may hold brackets
    found = list(folder.glob(str(pattern.relative_to(folder))))
    if not found:
        raise InputError(f"no file matches {pattern}")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path)))


def members_in(patterns: Patterns) -> list[Path]:
    listed = [patterns] if isinstance(patterns, str | PathLike) else patterns
    paths = [path for pattern in listed for path in matching(Path(pattern))]
    resolved = Counter(path.resolve() for path in paths)
    if twice := [path for path in paths if resolved[path.resolve()] > 1]:
        raise InputError(f"{twice[0]} is given twice")
    named = set(paths)
    for path in paths:
        for ending in re.finditer(r"(?<=.)\D", path.stem):
            if (original := path.with_stem(path.stem[: ending.start()])) in named:
                warn(f"{path} is taken as a member; if it is an analysis of {original}, narrow the pattern")
                return paths
    return paths


@contextmanager
def _small_chunk_cache() -> Iterator[None]:
    import netCDF4

    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(_CHUNK_CACHE)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*before)


def open_dataset(path: Path, **decoding: Any) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    engine: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    )
    try:
        with _small_chunk_cache():
            opened = xr.open_dataset(path, cache=False, decode_timedelta=False, **engine, **decoding)
    except (OSError, ValueError, OverflowError) as error:
        if "decode time" in str(error) and not decoding:  # such as "months since", which has no fixed length
            return open_dataset(path, decode_times=False)
        raise InputError(f"cannot read {path} as NetCDF or Zarr: {str(error).splitlines()[0]}") from None
    # A store lists its variables in no fixed order, and an analysis's last bits depend on the order.
    return opened[sorted(opened.variables, key=str)] if path.is_dir() else opened


class _Stacked(BackendArray):
    """Variables joined along their first dimension. `xarray.concat` would read them all."""

    def __init__(self, pieces: list[xr.Variable], counts: list[int], member_dim: str) -> None:
        self._pieces, self._edges, self._member_dim = pieces, list(accumulate(counts, initial=0)), member_dim
        self.dims = tuple(dim for dim in pieces[0].dims if dim != member_dim)
        self.shape = (self._edges[-1], *(pieces[0].sizes[dim] for dim in self.dims))
        self.dtype = np.result_type(*(piece.dtype for piece in pieces))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        members = np.atleast_1d(np.arange(self.shape[0])[key[0]])
        box = dict(zip(self.dims, key[1:], strict=True))
        kept = [dim for dim, cut in box.items() if isinstance(cut, slice)]
        shape = np.broadcast_to(0, self.shape[1:])[key[1:]].shape
        values = np.empty((len(members), *shape), self.dtype)
        owners = np.searchsorted(self._edges, members, "right") - 1
        for owner in np.unique(owners):
            piece, own = self._pieces[owner], members[owners == owner] - self._edges[owner]
            if self._member_dim in piece.dims:
                run = piece.isel(box | {self._member_dim: slice(own.min(), own.max() + 1)}).compute()
                values[owners == owner] = run.transpose(self._member_dim, *kept).values[own - own.min()]
            else:
                values[owners == owner] = piece.isel(box).compute().transpose(*kept).values
        return values if isinstance(key[0], slice) else values[0]


def grid_names(state: xr.Dataset) -> set[Any]:
    """The coordinates, however they are marked, and their cell bounds."""
    bounds = {found.attrs.get("bounds", found.encoding.get("bounds")) for found in state.variables.values()}
    return {*state.coords} | coordinate_variables(state) | (bounds & {*state.variables})


def check_alike(part: Part, first: Part, member_dim: str) -> None:
    """The same variables, sizes, units and grid."""
    (label, own), (first_label, model) = part, first
    if strays := sorted(map(str, own.variables.keys() ^ model.variables.keys())):
        has, lacks = (label, first_label) if strays[0] in own.variables else (first_label, label)
        raise InputError(f"{has} has a variable {strays[0]!r}, and {lacks} has not")
    grid = grid_names(model)
    for name, wanted in model.variables.items():
        found = own.variables[name]
        sizes = [
            {dim: size for dim, size in one.sizes.items() if dim != member_dim} for one in (found, wanted)
        ]
        if sizes[0] != sizes[1] or (member_dim in found.dims) != (member_dim in wanted.dims):
            raise InputError(
                f"{name!r} has sizes {dict(found.sizes)} in {label}, "
                f"but {dict(wanted.sizes)} in {first_label}"
            )
        for key in ("units", "scale_factor", "add_offset"):
            if str(found.attrs.get(key)) != str(wanted.attrs.get(key)):
                raise InputError(
                    f"{name!r} has {key} {found.attrs.get(key)!r} in {label}, "
                    f"but {wanted.attrs.get(key)!r} in {first_label}"
                )
        shared = name in grid and wanted.ndim and member_dim not in wanted.dims
        if shared and not wanted.equals(found.transpose(*wanted.dims)):
            raise InputError(f"{label} has other values of coordinate {name!r} than {first_label}")


def stack(parts: Sequence[Part], member_dim: str) -> xr.Dataset:
    """All the parts' members as one ensemble, still unread."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    for part in parts[1:]:
        check_alike(part, parts[0], member_dim)
    counts = [found.sizes.get(member_dim, 1) for _, found in parts]
    grid, variables = grid_names(first), {}
    for name, variable in first.variables.items():
        pieces = [found.variables[name] for _, found in parts]
        if member_dim in first.dims:
            varies = member_dim in variable.dims
        elif variable.ndim == 0 and (name in grid or variable.dtype.kind != "f"):
            varies = name == member_dim or not all(variable.equals(piece) for piece in pieces[1:])
        else:
            varies = name not in grid
        if not varies:
            variables[name] = variable
            continue
        if name == "time" != member_dim and member_dim not in first.dims:
            warn(f"the members are of different times: {', '.join(str(one.values) for one in pieces[:3])}")
        joined = _Stacked(pieces, counts, member_dim)
        variables[name] = xr.Variable(
            (member_dim, *joined.dims), indexing.LazilyIndexedArray(joined), variable.attrs, variable.encoding
        )
    coords = {name: variables.pop(name) for name in first.coords}
    return xr.Dataset(variables, coords, first.attrs)


@contextmanager
def open_ensemble(paths: Sequence[Path], member_dim: str) -> Iterator[xr.Dataset]:
    """One file that holds all the members, or several that hold one or more each."""
    with ExitStack() as files:
        yield stack([(str(path), files.enter_context(open_dataset(path))) for path in paths], member_dim)
