"""An ensemble too large for memory, kept in temporary files that are mapped as arrays."""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from assim.state.layout import Fields, Layout

Box = tuple[slice, ...]  # with a start and a stop along every axis


class ScratchArray:
    """The file goes when this object does. A pickled copy reads the same file, and does not own it."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, folder: Path | None) -> None:
        """In a `folder` the file has no name, so that a killed job leaves nothing; no copy can read it."""
        self.shape, self.dtype, self.ndim = shape, dtype, len(shape)
        descriptor, name = tempfile.mkstemp(".scratch", "assim-", folder)
        self._path, self._descriptor, self._owner = Path(name), descriptor, os.getpid()
        weakref.finalize(self, _remove, self._path, descriptor, self._owner)
        if folder is not None:
            self._path.unlink()
        size = math.prod(shape) * dtype.itemsize
        try:
            # Now, because a full disk under a mapped file kills the process without a word.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(descriptor, 0, size)
            os.ftruncate(descriptor, size)
        except OSError as error:
            raise OSError(
                f"cannot keep {size / 1e9:.3g} GB of members in {self._path.parent}: {error.strerror}"
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_owner": None}

    def map(self) -> tuple[mmap.mmap, np.ndarray]:
        if self._owner is None:
            with self._path.open("r+b") as file:
                pages = mmap.mmap(file.fileno(), 0)
        else:
            pages = mmap.mmap(self._descriptor, 0)
        return pages, np.frombuffer(pages, self.dtype).reshape(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self.map()[1][key])

    def _runs(self, box: Box, values: np.ndarray) -> Iterator[tuple[memoryview, int]]:
        """The stretches of `values` that lie together in the file, and where."""
        cut = [axis for axis, size in enumerate(self.shape) if values.shape[axis] < size]
        offsets, step, inner = np.zeros(1, np.int64), self.dtype.itemsize, max(cut, default=0)
        for axis in reversed(range(self.ndim)):
            own = np.arange(box[axis].start, box[axis].stop) if axis < inner else np.array([box[axis].start])
            offsets, step = np.add.outer(own * step, offsets).reshape(-1), step * self.shape[axis]
        rows = values.reshape(len(offsets), -1, copy=False).view(np.uint8)
        return ((row.data, offset) for row, offset in zip(rows, offsets.tolist(), strict=True))

    def _move(self, transfer: Callable[..., int], box: Box, values: np.ndarray) -> np.ndarray:
        for run, offset in self._runs(box, values):
            done = 0
            while done < len(run):
                if not (moved := transfer(self._descriptor, [run[done:]], offset + done)):
                    raise OSError(f"the scratch file in {self._path.parent} has been cut short")
                done += moved
        return values

    def read(self, box: Box) -> np.ndarray:
        """Not through the map: the system would bring in up to 2 MB around each of a thin box's rows."""
        return self._move(os.preadv, box, np.empty([cut.stop - cut.start for cut in box], self.dtype))

    def write(self, box: Box, values: np.ndarray) -> None:
        self._move(os.pwritev, box, values)


def _remove(path: Path, descriptor: int, owner: int) -> None:
    os.close(descriptor)
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


class Scratch:
    """`fields` work like arrays in memory, and take up memory only from one `release` to the next."""

    def __init__(self, layout: Layout, members: int, folder: Path | None) -> None:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        self.arrays = {
            name: ScratchArray((members, *found.shape), found.dtype, folder)
            for name, found in layout.held.items()
        }
        mapped = {name: array.map() for name, array in self.arrays.items()}
        self._pages = [pages for pages, _ in mapped.values()]
        self.fields: Fields = {name: values for name, (_, values) in mapped.items()}

    def release(self) -> None:
        """Hand the pages back to the system. Nothing is lost, so other threads may be at work on them."""
        for pages in self._pages:
            pages.madvise(mmap.MADV_DONTNEED)
