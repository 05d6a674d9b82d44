"""How whole Datasets are compressed when xarray writes them."""

from assim.store.chunks import ZARR_COMPRESSOR

__all__ = ["NETCDF_COMPRESSION", "ZARR_COMPRESSOR"]
NETCDF_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
