"""A static ensemble: states from a long run, whose anomalies stand for the forecast's errors."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.layout import Fields, Layout
from assim.state.tiles import Part, Tile
from assim.store.datasets import open_dataset
from assim.streams import Purpose, generator

Static = xr.Dataset | Path


def read_static(static: Static, layout: Layout, names: list[str]) -> Fields:
    """The named variables, each (samples, *shape). The samples lie along the one dimension left over."""
    if isinstance(static, str | os.PathLike):
        with open_dataset(Path(static)) as opened:
            return read_static(opened, layout, names)
    fields, sample_dims = {}, set()
    for name in names:
        variable = layout.variables[name]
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
        fields[name] = np.array(found.transpose(..., *variable.dims).values, variable.dtype, order="C")
        if len(fields[name]) < 2:
            raise InputError(f"a static ensemble needs at least 2 samples, not {len(fields[name])}")
        fields[name][:, variable.masked] = np.nan
        if fault := variable.find_fault(fields[name]):
            raise InputError(f"sample {fault[0]} of the static ensemble has {fault[1]}")
    for name, coordinate in layout.coords.items():
        if coordinate.ndim and coordinate.dtype.kind in "iuf" and name in static.coords:
            own = static.variables[name].transpose(*coordinate.dims).values
            if not np.allclose(own, coordinate.values, rtol=1e-6, atol=0, equal_nan=True):
                raise InputError(
                    f"the static ensemble has other values of coordinate {name!r} than the state"
                )
    return fields


def static_block(static: Fields, tile: Tile, samples: np.ndarray | slice) -> np.ndarray:
    """These samples on a tile. Levels of variables that `static` lacks are left unset."""
    pieces = [(part, part.of(static[part.name])[samples]) for part in tile.parts if part.name in static]
    block = tile.allocate(len(pieces[0][1]))
    for part, piece in pieces:
        part.pack(piece, block)
    return block


@dataclass(frozen=True)
class AdditiveNoise:
    """One tile's additive inflation: white noise, or a `block` of static samples, times each variable's
    scale."""

    scales: dict[str, float]
    block: np.ndarray | None
    seed: int
    cycle: int
    tile: int

    def __call__(self, part: Part, shape: tuple[int, ...]) -> np.ndarray | None:
        if part.name not in self.scales:
            return None
        if self.block is not None:
            return self.scales[part.name] * self.block[:, part.levels]
        stream = (self.tile << 24) + part.levels.start
        rng = generator(self.seed, Purpose.ADDITIVE_INFLATION, self.cycle, stream)
        return self.scales[part.name] * rng.standard_normal(shape)
