"""Find stored states, and open them without reading their values."""

import glob
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from assim.errors import InputError, warn
from assim.models.contracts.archive import Patterns
from assim.netcdf.files import first_line, opening
from assim.observations.readers.pickle_codec import refuse_pickled_arrays
from assim.store.files import is_zarr_store
from assim.store.input.binary import binary_form, open_binary
from assim.store.input.urls import Location, as_location, matching_urls
from assim.store.lazy import name_read_errors

_HARMLESS = (
    "Duplicate dimension names|Unable to decode time axis into full|Ambiguous reference date|"
    "variable .* has multiple fill"
)
_CHUNK_CACHE = 1 << 20  # bytes a variable; NetCDF's own default, times a file for each member, is gigabytes


def matching(pattern: Path) -> list[Path]:
    """A file or store, a folder's NetCDF files, or a glob's matches, with member2 before member10."""
    pattern = pattern.expanduser()
    if pattern.is_dir() and not is_zarr_store(pattern):
        pattern /= "*.nc"
    if pattern.exists() or not glob.has_magic(str(pattern)):
        return [pattern]
    folder = next(parent for parent in pattern.parents if parent.exists())  # its name may hold brackets
    found = list(folder.glob(str(pattern.relative_to(folder))))
    if not found:
        raise InputError(f"no file matches {pattern}")
    return sorted(found, key=by_numbers)


def by_numbers(location: Location) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(location))


def located(pattern: str | PathLike[str]) -> Sequence[Location]:
    location = as_location(pattern)
    return (
        matching(location) if isinstance(location, Path) else sorted(matching_urls(location), key=by_numbers)
    )


def members_in(patterns: Patterns) -> list[Location]:
    listed = [patterns] if isinstance(patterns, str | PathLike) else patterns
    found = [location for pattern in listed for location in located(pattern)]
    resolved = [one.resolve() if isinstance(one, Path) else one.rstrip("/") for one in found]
    counts = Counter(resolved)
    if twice := [one for one, same in zip(found, resolved, strict=True) if counts[same] > 1]:
        raise InputError(f"{twice[0]} is given twice")
    named = {Path(one): one for one in found}
    for path, location in named.items():
        for ending in re.finditer(r"(?<=.)\D", path.stem):
            if original := named.get(path.with_stem(path.stem[: ending.start()])):
                warn(
                    f"{location} is taken as a member; if it is an analysis of {original}, narrow the pattern"
                )
                return found
    return found


@contextmanager
def small_chunk_cache() -> Iterator[None]:
    import netCDF4

    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(_CHUNK_CACHE)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*before)


def _open_path(path: Path, **options: Any) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    if form := binary_form(path):
        return open_binary(path, *form)
    if not path.is_dir():
        with opening(path, "NetCDF or Zarr"), small_chunk_cache():
            return xr.open_dataset(path, engine="netcdf4", **options)
    refuse_pickled_arrays(path)
    opened = xr.open_dataset(path, engine="zarr", consolidated=False, **options)
    for metadata in path.glob("*/.zarray"):  # zarr passes over an array that it cannot make sense of
        if metadata.parent.name not in opened.variables and not (path / "zarr.json").exists():
            raise InputError(f"cannot read {path}: {metadata.relative_to(path)} is damaged")
    # A store lists its variables in no fixed order, and an analysis's last bits depend on the order.
    return opened[sorted(opened.variables, key=str)]


def open_dataset(given: str | PathLike[str], **decoding: Any) -> xr.Dataset:
    """A path or a URL, lazily. The Dataset and its slices can be sent to other processes."""
    location, options = as_location(given), {"cache": False, "decode_timedelta": False, **decoding}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _HARMLESS)
            if isinstance(location, Path):
                opened = _open_path(location, **options)
            else:
                from assim.store.input.remote_datasets import open_url

                opened = open_url(location, **options)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # a damaged file makes the libraries raise errors of every kind
        if "decode time" in str(error) and not decoding:  # such as "months since", which has no fixed length
            return open_dataset(location, decode_times=False)
        raise InputError(f"cannot read {location} as NetCDF or Zarr: {first_line(error)}") from None
    for found in opened.variables.values():
        if len({*found.dims}) < found.ndim:  # xarray can do next to nothing with a dimension that repeats
            found.dims = tuple(
                f"{dim}_{k + 1}" if dim in found.dims[:k] else dim for k, dim in enumerate(found.dims)
            )
            opened._dims |= found.sizes
    name_read_errors(opened.variables, location)
    return opened
