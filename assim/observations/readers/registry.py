"""Find the reader of a file, bundled or not, and call it.

A reader is a function of a path, and of `options` if it names that argument. One in the entry-point group
`assim.readers` may have the attribute `recognises`, a function of the path and of the file's first bytes.
"""

import importlib
import inspect
import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import pandas as pd
import xarray as xr

from assim.errors import InputError, check_choice, warn
from assim.observations.readers.containers import GZIP, is_packed, is_workbook, stored_head, unpacked_file
from assim.observations.readers.formats import GENERAL, IODA, NETCDF, PARQUET, Format
from assim.observations.readers.options import SELECTION, Options, Reader
from assim.observations.readers.raw_table import Content, RawTable
from assim.observations.readers.text import read_bytes
from assim.observations.readers.workbook import sheet_as_csv
from assim.plugins import load_plugin, plugin_names

PRODUCTS = (
    *("aeronet", "altimetry", "argo", "bufr", "coops", "copernicus", "ghrsst"),
    *("gtspp", "igra", "jma", "madis", "ndbc", "usgs", "wyoming"),
)
_PACKAGE = "assim.observations.readers.products"
_HEAD_BYTES = 4096
_PRODUCT_HEAD_BYTES, _HEAD_ROWS = 1 << 15, 200  # since pages of comments may come before a header
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or one with a password; save it as plain .xlsx",
    b"BUFR": "BUFR of an edition before the second, or damaged",
    b"GRIB": "GRIB; convert it to NetCDF",
    b"\x0e\x03\x13\x01": "HDF4; convert it to NetCDF",
}


def _load(name: str) -> Reader:
    try:
        if name in plugin_names("readers"):
            reader = load_plugin("readers", name, yielding=_PACKAGE)
        else:  # a checkout that is not installed has no entry points
            reader = GENERAL.get(name) or importlib.import_module(f"{_PACKAGE}.{name}").READER
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot load the reader {name!r}: {error!r}") from error
    if not callable(reader):
        raise InputError(f"the reader {name!r} is {type(reader).__name__}, not a function")
    return reader


def _takes_options(reader: Reader) -> bool:
    try:
        return "options" in inspect.signature(reader).parameters
    except ValueError:  # a built-in that does not tell
        return False


def as_raw_table(content: Content, source: str, options: Options) -> RawTable:
    if isinstance(content, pd.DataFrame):
        stated = content.attrs.get("units")
        pairs = stated.items() if isinstance(stated, Mapping) else ()
        units = {name: str(unit) for name, unit in pairs if unit}
        content = RawTable(content.copy(deep=False), units=units)
    elif isinstance(content, xr.Dataset | xr.DataArray):
        from assim.observations.readers.cf import read_dataset

        content = read_dataset(content, source, options)
    elif not isinstance(content, RawTable):
        raise InputError(f"{source}: a reader returns a DataFrame or a Dataset, not {type(content).__name__}")
    content.frame.attrs = {"source": source}
    return content


class Readers:
    """Those of one call, so that a plug-in is loaded once however many files there are."""

    def __init__(self, options: Options) -> None:
        self._options = options
        if not callable(given := options.get("format", "csv")) and given not in [*GENERAL, *PRODUCTS]:
            check_choice("format", given, {*GENERAL, *PRODUCTS, *plugin_names("readers")})

    @cached_property
    def _installed(self) -> dict[str, Reader]:
        readers = {}
        for name in dict.fromkeys([*plugin_names("readers"), *GENERAL, *PRODUCTS]):
            try:
                readers[name] = _load(name)
            except InputError as error:
                warn(f"{error}; files are read without it")
        return readers

    def _recognises(self, name: str, path: Path, head: bytes) -> bool:
        try:
            recognises = getattr(self._installed[name], "recognises", None)
            return recognises is not None and bool(recognises(path, head))
        except Exception as error:
            warn(f"the reader {name!r} is passed over for {path}, since its `recognises` raised {error!r}")
            return False

    def _only_claim(self, names: list[str], path: Path, head: bytes) -> str | None:
        claims = [name for name in names if self._recognises(name, path, head)]
        if len(claims) > 1:
            raise InputError(
                f"the readers {' and '.join(map(repr, claims))} each recognise {path}; set format"
            )
        return claims[0] if claims else None

    def _name_for(self, path: Path) -> str:
        """Readers from outside go first, then the products, then the general formats."""
        folder = os.path.isdir(path)  # noqa: PTH112, since Path.is_dir raises on a name that is too long
        head = b"" if folder else stored_head(path, _HEAD_BYTES)
        if head.startswith(GZIP):
            head = read_bytes(path, _HEAD_BYTES)
        bundled = [name for name, reader in self._installed.items() if isinstance(reader, Format)]
        if name := self._only_claim([name for name in self._installed if name not in bundled], path, head):
            return name
        if not folder and is_workbook(path):
            head = sheet_as_csv(path, self._options.get("sheet"), rows=_HEAD_ROWS)
        elif not folder:
            head = read_bytes(path, _PRODUCT_HEAD_BYTES)
        products = [name for name in bundled if name not in GENERAL]
        general = (name for name in bundled if name in GENERAL and self._recognises(name, path, head))
        if name := self._only_claim(products, path, head) or next(general, None):
            return name
        if folder:
            glob = path / "*.csv"
            raise InputError(
                f"{path} is a folder, but no Zarr store; for the files in it, write a glob such as {glob}"
            )
        if head[:4] in _REFUSED and not head[4:5].isalpha():
            raise InputError(f"{path} is {_REFUSED[head[:4]]}")
        return "csv"

    def choose(self, path: Path) -> tuple[str, Reader]:
        """The file's reader, and its name."""
        if callable(given := self._options.get("format") or self._name_for(path)):
            return getattr(given, "__name__", type(given).__name__), given
        return given, _load(given)


def _is_plain(path: Path) -> bool:
    return os.path.isdir(path) or not is_packed(path)  # noqa: PTH112


def _call(path: Path, plain: Path, reader: Reader, source: str, options: Options, arrays: bool) -> RawTable:
    own = {key: value for key, value in options.items() if key != SELECTION or isinstance(reader, Format)}
    content = reader(plain, options=own) if _takes_options(reader) else reader(plain)
    if not isinstance(content, xr.Dataset | xr.DataArray):
        raw = as_raw_table(content, source, options)
        if plain == path or (place := raw.place) is None:
            return raw
        return replace(raw, place=lambda row: place(row).replace(str(plain), str(path)))
    with content, warnings.catch_warnings():
        if not arrays:
            raise InputError(f"{source}: the reader of a time series returns a DataFrame")
        warnings.filterwarnings("ignore", ".*multiple fill values")
        return as_raw_table(content, source, options)


def read_file(path: Path, name: str, reader: Reader, options: Options, arrays: bool = True) -> RawTable:
    """Without `arrays`, the reader must give a table."""
    title = reader.title if isinstance(reader, Format) else None
    source = str(path) if title else f"{path} (reader {name!r})"
    try:
        by_library = reader in (IODA, NETCDF, PARQUET) and not _is_plain(path)
        with unpacked_file(path) if by_library else nullcontext(path) as plain:
            return _call(path, plain, reader, source, options, arrays)
    except (MemoryError, Warning):  # a warning is raised only if the user asks for that
        raise
    except Exception as error:
        if isinstance(error, InputError) and (title or source in str(error)):
            raise
        reason = [*str(error).splitlines(), ""][0]
        kind = "" if isinstance(error, InputError) else f": {type(error).__name__}"
        cause = f" as {title}" if title else kind
        raise InputError(f"cannot read {source}{cause}: {reason}") from error
