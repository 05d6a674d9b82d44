"""One variable from the parts that several files hold, without reading them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class Extent(NamedTuple):
    """A file's place along one dimension of the whole."""

    start: int
    size: int  # of the whole
    before: int = 0  # the widths of its halos, which other files own
    after: int = 0


class _Mosaic(BackendArray):
    def __init__(
        self, pieces: Sequence[tuple[xr.Variable, Mapping[str, Extent]]], sizes: Mapping[str, int]
    ) -> None:
        self._pieces, self._dims = pieces, list(sizes)
        self.shape, self.dtype = tuple(sizes.values()), pieces[0][0].dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        wanted = [np.arange(size)[cut] for size, cut in zip(self.shape, key, strict=True)]
        along = dict(zip(self._dims, map(np.atleast_1d, wanted), strict=True))
        # A model writes no file for a part that is all land.
        values = np.full(
            [len(own) for own in along.values()], np.nan if self.dtype.kind == "f" else 0
        ).astype(self.dtype)
        for halos in (
            (True, False)
            if any(own[2:] != (0, 0) for _, extents in self._pieces for own in extents.values())
            else (True,)
        ):
            for piece, extents in self._pieces:
                self._copy(piece, extents, along, values, halos)
        return values.reshape([len(own) for own in wanted if own.ndim])

    def _copy(
        self,
        piece: xr.Variable,
        extents: Mapping[str, Extent],
        along: Mapping[str, np.ndarray],
        values: np.ndarray,
        halos: bool,
    ) -> None:
        source, target = {}, []
        for dim, indices in along.items():
            start, _, before, after = extents.get(dim, Extent(0, 0))
            inside = np.flatnonzero(
                (indices >= start + before * (not halos))
                & (indices < start + piece.sizes.get(dim, 1) - after * (not halos))
            )
            if not len(inside):
                return
            own = indices[inside] - start
            source[dim] = slice(own[0], own[-1] + 1, own[1] - own[0] if len(own) > 1 else 1)
            target.append(slice(inside[0], inside[-1] + 1))
        values[tuple(target)] = (
            piece.isel(source, missing_dims="ignore").compute().set_dims(self._dims).values
        )


def mosaic(pieces: Sequence[tuple[xr.Variable, Mapping[str, Extent]]], dims: Sequence[str]) -> xr.Variable:
    """A piece that lacks one of `dims` is one long there. Halos count only where no piece owns them."""
    first, extents = pieces[0]
    sizes = {dim: extents[dim].size if dim in extents else first.sizes[dim] for dim in dims}
    encoding = {
        key: value for key, value in first.encoding.items() if key not in ("original_shape", "chunksizes")
    }
    based = [(piece.to_base_variable(), own) for piece, own in pieces]
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Mosaic(based, sizes)), first.attrs, encoding)
