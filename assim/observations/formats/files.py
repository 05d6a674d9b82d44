"""Find files, tell their format by their content, and hand each to its reader."""

import glob
import json
import os
import re
import warnings
from pathlib import Path

import pandas as pd

from assim.errors import InputError
from assim.observations.limits import check_observation_count
from assim.observations.settings import Settings
from assim.observations.table import Place
from assim.observations.text import read_bytes

_SIGNATURES = {
    b"PAR1": "parquet",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
}
_REFUSED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"BUFR": "BUFR; convert it to IODA or NetCDF",
    b"GRIB": "GRIB; convert it to NetCDF",
    b"\x0e\x03\x13\x01": "HDF4; convert it to NetCDF",
}


def expand(pattern: str | os.PathLike[str], folder: Path = Path()) -> list[Path]:
    """The file of that name, or else those that it matches as a glob, in sorted order."""
    text = os.fspath(Path(pattern).expanduser() if str(pattern).startswith("~/") else pattern)
    if "\0" in text or re.match(r"\w+://", text):
        raise InputError(f"cannot read {text!r}: observations must be local files")
    if os.path.lexists(folder / text) or not re.search(r"[*?\[]", text):
        return [folder / text]
    if not (matches := sorted(glob.glob(text, root_dir=folder, recursive=True))):  # noqa: PTH207
        raise InputError(f"no file matches {folder / text}")
    return [folder / match for match in matches]


def format_of(path: Path) -> str:
    if os.path.isdir(path):  # noqa: PTH112, since Path.is_dir raises on a name that is too long
        if any((path / name).exists() for name in (".zgroup", "zarr.json")):
            return "zarr"
        if next(path.glob("**/*.parquet"), None):
            return "parquet"
        raise InputError(
            f"{path} is a folder, but no Zarr store; for the files in it, write a glob such as "
            f"{path / '*.csv'}"
        )
    head = read_bytes(path, 64)
    if head[:4] in _REFUSED and not head[4:5].isalpha():
        raise InputError(f"{path} is {_REFUSED[head[:4]]}")
    return "dart" if b"obs_sequence" in head.replace(b"\0", b"")[:32] else _SIGNATURES.get(head[:4], "csv")


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(path.absolute(), format="parquet", partitioning="hive")
    check_observation_count(dataset.count_rows(), path)
    return dataset.to_table().to_pandas()


def _refuse_pickles(path: Path) -> None:
    """Reading an array with this codec would run whatever its writer put there."""
    for pattern in ("*/.zarray", "*/zarr.json", "zarr.json"):
        for metadata in path.glob(pattern):
            if re.search(
                r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(json.loads(metadata.read_bytes()))
            ):
                raise InputError(
                    f"{metadata.parent} is stored with the pickle codec, which is not safe to read"
                )


def _arrays(path: Path, kind: str, settings: Settings) -> tuple[pd.DataFrame, Place | None]:
    import xarray as xr

    from assim.observations.formats import cf, ioda

    if kind == "zarr":
        _refuse_pickles(path)
    else:
        import netCDF4

        with netCDF4.Dataset(path.absolute()) as file:
            if kind == "ioda" or ioda.is_ioda(file):
                return ioda.read_ioda(file, path, settings)
    options: dict = {"engine": "zarr", "consolidated": False} if kind == "zarr" else {"engine": "netcdf4"}
    with xr.open_dataset(path, decode_cf=False, cache=False, **options) as dataset, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        return cf.read_dataset(dataset, str(path), settings)


def read_file(path: Path, settings: Settings) -> tuple[pd.DataFrame, Place | None]:
    kind = settings.format or format_of(path)
    if kind == "csv":
        from assim.observations.formats.delimited import read_table

        return read_table(path, settings)
    if kind == "dart":
        from assim.observations.formats.dart import read_dart

        return read_dart(path, settings)
    try:
        return (_parquet(path), None) if kind == "parquet" else _arrays(path, kind, settings)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        RuntimeError,
        KeyError,
    ) as error:  # what the libraries make of a damaged file
        name = {"parquet": "Parquet", "zarr": "Zarr"}.get(kind, "NetCDF")
        raise InputError(f"cannot read {path} as {name}: {[*str(error).splitlines(), ''][0]}") from None
