"""A static ensemble: states from a long run, whose anomalies stand for the forecast's errors."""

import os
from collections.abc import Iterable
from contextlib import nullcontext
from copy import copy
from dataclasses import replace

import numpy as np
import xarray as xr

from assim.ensemble.drying import fill_dry
from assim.ensemble.regions import Region, Regions
from assim.ensemble.stored import StoredEnsemble
from assim.ensemble.stored_batch import StoredBatch
from assim.errors import InputError
from assim.parallel.interface import Backend
from assim.state.layout import Layout
from assim.state.variable import Variable
from assim.store.input.datasets import open_dataset

STATIC = "static"


class _StaticBatch(StoredBatch):
    noun = "sample"

    def mask(self, variable: Variable, values: np.ndarray) -> None:
        values[:, variable.masked] = np.nan


class StaticEnsemble(StoredEnsemble):
    """Some variables of a layout. The samples lie along the one dimension left over."""

    label, batch_type = STATIC, _StaticBatch

    def __init__(
        self,
        static: xr.Dataset | str | os.PathLike[str],
        layout: Layout,
        names: Iterable[str],
        backend: Backend,
    ) -> None:
        layout = copy(layout)
        with nullcontext(static) if isinstance(static, xr.Dataset) else open_dataset(static) as opened:
            held, layout.variables = (
                layout.held,
                {name: _flagged(layout.variables[name], opened) for name in names},
            )
            flags = {flag.name for own in layout.variables.values() for flag in own.flags}
            layout.inputs = {name: held[name] for name in sorted(flags - {*layout.variables})}
            super().__init__(opened, layout, _sample_dim(opened, layout), backend)
            if self.members < 2:
                raise InputError(f"a static ensemble needs at least 2 samples, not {self.members}")
            self.start()
            self._load(opened, "the static ensemble")
        self._version = 0

    def bring_to(self, regions: Regions) -> None:
        """Each region keeps the samples on its own tiles, under the key STATIC."""
        if self._version != regions.version:
            regions.collect(
                STATIC, {name: self.patches(name) for name in self.layout.variables}, self.members
            )
            self._version = regions.version


def _flagged(variable: Variable, static: xr.Dataset) -> Variable:
    """With those of its flags that the samples have too."""
    return replace(variable, flags=tuple(flag for flag in variable.flags if flag.name in static.variables))


def _sample_dim(static: xr.Dataset, layout: Layout) -> str:
    sample_dims = set()
    for name, variable in layout.variables.items():
        if name not in static:
            raise InputError(f"the static ensemble has no variable {name!r}")
        found, wanted = static.variables[name], dict(zip(variable.dims, variable.shape, strict=True))
        sample_dims |= set(found.dims) - set(wanted)
        if (
            len(sample_dims) != 1
            or found.ndim != len(wanted) + 1
            or not wanted.items() <= found.sizes.items()
        ):
            raise InputError(
                f"{name!r} of the static ensemble has sizes {dict(found.sizes)}; "
                f"it needs {wanted}, and one more dimension, the same in each variable, for the samples"
            )
    for name, coordinate in layout.coords.items():
        if coordinate.ndim and coordinate.dtype.kind in "iuf" and name in static.coords:
            own = static.variables[name].transpose(*coordinate.dims).values
            if not np.allclose(own, coordinate.values, rtol=1e-6, atol=0, equal_nan=True):
                raise InputError(
                    f"the static ensemble has other values of coordinate {name!r} than the state"
                )
    return str(sample_dims.pop())


def static_block(region: Region, number: int, samples: np.ndarray | slice) -> np.ndarray:
    """These samples on a tile. Levels of variables that the static ensemble lacks are left unset."""
    tile = region.tiles[number]
    pieces = [
        (part, region.view(STATIC, number, part)[samples])
        for part in tile.parts
        if part.name in region.patches[STATIC]
    ]
    block = tile.allocate(len(pieces[0][1]))
    for part, piece in pieces:
        part.pack(piece, block)
    if tile.dries:
        fill_dry(block)
        block[np.isnan(block)] = 0.0  # where every sample is dry, they know of no error
    return block
