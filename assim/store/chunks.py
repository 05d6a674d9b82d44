"""The chunk files of a Zarr format 2 array, read and written directly.

The zarr library spends milliseconds on each call, and a cycle would make hundreds.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np

ZARR_COMPRESSOR = numcodecs.Blosc("lz4", clevel=5, shuffle=numcodecs.Blosc.SHUFFLE)

Job = Callable[[], None]


def write_file(path: str, content: bytes, replace: bool, durable: bool = False) -> None:
    """With `replace`, a reader finds the old content or the new, never a part."""
    first = f"{path}.new" if replace else path
    with open(first, "wb") as file:  # noqa: PTH123  (pathlib would double the cost of a small file)
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    if replace:
        os.replace(first, path)  # noqa: PTH105


@dataclass(frozen=True)
class Chunks:
    """It may be sent to workers, which then write their own chunks."""

    folder: Path
    dtype: np.dtype
    chunks: tuple[int, ...]

    def blank(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, np.nan, self.dtype) if self.dtype.kind == "f" else np.zeros(shape, self.dtype)

    def cover(
        self, corner: tuple[int, ...], shape: tuple[int, ...]
    ) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Each file of a block that begins at chunk `corner` (or its first indices), and its box."""
        corner = (*corner, *[0] * (len(shape) - len(corner)))
        counts = [math.ceil(size / side) for size, side in zip(shape, self.chunks, strict=True)]
        for index in itertools.product(*map(range, counts)):
            key = ".".join(str(first + k) for first, k in zip(corner, index, strict=True)) or "0"
            box = tuple(slice(k * side, (k + 1) * side) for k, side in zip(index, self.chunks, strict=True))
            yield f"{self.folder}/{key}", box

    def writes(
        self, corner: tuple[int, ...], block: np.ndarray, replace: bool = False, durable: bool = False
    ) -> list[Job]:
        return [
            partial(self._write, path, block[box] if box else block, replace, durable)
            for path, box in self.cover(corner, block.shape)
        ]

    def _write(self, path: str, values: np.ndarray, replace: bool, durable: bool) -> None:
        if values.shape != self.chunks:
            values, part = self.blank(self.chunks), values
            values[tuple(map(slice, part.shape))] = part
        flat = np.ascontiguousarray(values, self.dtype).reshape(-1)
        # Blosc shuffles by item size, and text has four bytes to the letter.
        content = ZARR_COMPRESSOR.encode(flat.view(np.uint32) if self.dtype.kind == "U" else flat)
        write_file(path, content, replace, durable)

    def read(self, corner: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
        """A chunk that was never written is blank."""
        block = self.blank(shape)
        for path, box in self.cover(corner, shape):
            try:
                content = Path(path).read_bytes()
            except FileNotFoundError:
                continue
            chunk = np.frombuffer(ZARR_COMPRESSOR.decode(content), self.dtype).reshape(self.chunks)
            block[box] = chunk[tuple(map(slice, block[box].shape))]
        return block


def write_members(batch: Any, chunks: Chunks, row: int, name: str) -> None:
    for index, values in zip(batch.indices, batch.fields[name], strict=True):
        for job in chunks.writes((row, index), values[None, None]):
            job()
