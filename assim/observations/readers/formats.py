"""The readers of general formats, as pyproject.toml registers them. Each imports its library on first use."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from assim.netcdf.classic import SIGNATURES
from assim.netcdf.files import open_netcdf
from assim.observations.readers.limits import check_observation_count
from assim.observations.readers.options import Options
from assim.observations.readers.pickle_codec import refuse_pickled_arrays
from assim.observations.readers.raw_table import Content

NETCDF_SIGNATURES = (b"\x89HDF", *SIGNATURES)


@dataclass(frozen=True)
class Format:
    """A bundled reader. It gives way to any other that recognises the same file."""

    title: str
    read: Callable[[Path, Options], Content]
    recognises: Callable[[Path, bytes], bool] | None = None
    series: bool = False  # whether it is a product whose files may be one station's time series
    plain: bool = False  # whether it is a product that reads as an ordinary table too

    def __call__(self, path: Path, options: Options) -> Content:
        return self.read(path, options)


def _csv(path: Path, options: Options) -> Content:
    from assim.observations.readers.delimited import read_table

    return read_table(path, options)


def _dart(path: Path, options: Options) -> Content:
    from assim.observations.readers.dart import read_dart

    return read_dart(path, options)


def _parquet(path: Path, options: Options) -> Content:
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(path.absolute(), format="parquet", partitioning="hive")
    check_observation_count(dataset.count_rows(), path)
    return dataset.to_table().to_pandas()


def _netcdf(path: Path, options: Options) -> Content:
    with open_netcdf(path) as file:
        from assim.observations.readers.ioda import is_ioda, read_ioda

        if options.get("format") == "ioda" or is_ioda(file):
            return read_ioda(file, path, options)
    return xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)


def _zarr(path: Path, options: Options) -> Content:
    refuse_pickled_arrays(path)
    return xr.open_dataset(path, engine="zarr", consolidated=False, decode_cf=False, cache=False)


def _is_zarr(path: Path, head: bytes) -> bool:
    return not head and any((path / name).exists() for name in (".zgroup", "zarr.json"))


def _is_parquet(path: Path, head: bytes) -> bool:
    return head.startswith(b"PAR1") if head else not _is_zarr(path, head) and any(path.glob("**/*.parquet"))


CSV = Format("CSV", _csv)  # whatever no other reader recognises
DART = Format("DART", _dart, lambda path, head: b"obs_sequence" in head[:64].replace(b"\0", b"")[:32])
IODA = Format("NetCDF", _netcdf)  # it is told from other NetCDF once the file is open
NETCDF = Format("NetCDF", _netcdf, lambda path, head: head.startswith(NETCDF_SIGNATURES))
PARQUET = Format("Parquet", _parquet, _is_parquet)
ZARR = Format("Zarr", _zarr, _is_zarr)
GENERAL = {"csv": CSV, "dart": DART, "ioda": IODA, "netcdf": NETCDF, "parquet": PARQUET, "zarr": ZARR}
