"""Kitagawa's measure of the accuracy of a filter or smoother."""

import numpy as np
import xarray as xr

from assim.errors import InputError

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # two points integrate a quadratic exactly


def distribution_distance(one: xr.DataArray, other: xr.DataArray) -> float:
    """Σ_t ∫ (F_t(x) − G_t(x))² dx, from two results' `<variable>_quantile` arrays.

    Each distribution function runs straight between its quantiles, from 0 below the first to 1 above the
    last. So ask for many, such as (np.arange(100) + 0.5) / 100. Other dimensions are summed over too.
    """
    for found in (one, other):
        if (
            not isinstance(found, xr.DataArray)
            or "quantile" not in found.coords
            or found["quantile"].size < 2
        ):
            raise InputError(
                "distribution_distance needs arrays such as result['level_quantile'], with many quantiles"
            )
    dims = [dim for dim in one.dims if dim != "quantile"]
    try:
        xr.align(one, other, join="exact", exclude=["quantile"], copy=False)
        arrays = [found.sortby("quantile").transpose(*dims, "quantile") for found in (one, other)]
    except ValueError:
        raise InputError(
            "distribution_distance needs two arrays with the same times and dimensions"
        ) from None
    levels, total = [found["quantile"].values for found in arrays], 0.0
    for rows in zip(*(found.values.reshape(-1, found.shape[-1]) for found in arrays), strict=True):
        edges = np.sort(np.concatenate(rows))
        points = edges[:-1] + _GAUSS[:, None] * np.diff(edges)
        first, second = (
            np.interp(points, *own, left=0.0, right=1.0) for own in zip(rows, levels, strict=True)
        )
        total += np.sum(np.square(first - second) * np.diff(edges)) / 2
    return float(total)
