"""Output: in memory, in Zarr and in NetCDF."""
