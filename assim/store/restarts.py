"""Change a member's variables in its own files, and leave those files valid for its model."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.netcdf.files import open_netcdf
from assim.store.input.assembly import Place
from assim.store.input.binary import BinaryFields, mapped
from assim.store.input.datasets import open_dataset

Key = tuple[int | slice, ...]
Merge = Callable[[str, xr.Variable, np.ndarray], np.ndarray]  # the name, what is stored, and what is new
_CHECKSUM = "checksum"  # as FMS writes it: MOM6, SIS2 and FV3 stop if it is wrong


class OpenFile:
    """Its arrays, as they are stored."""

    def __init__(self, arrays: Any, forms: Mapping[Any, Any]) -> None:
        self.arrays, self._forms = arrays, forms

    def attrs(self, name: str) -> dict[str, Any]:
        form = self._forms[name]
        return dict(
            form.get("attrs", {})
            if isinstance(form, Mapping)
            else form.attrs
            if isinstance(form, xr.Variable)
            else vars(form)
        )

    def checksum(self, name: str) -> int:
        """The sum of the values' bit patterns, less those of fills."""
        values = np.asarray(self.arrays[name][...], np.float64)
        return int(values[values != self.attrs(name).get("_FillValue")].view(np.uint64).sum(dtype=np.uint64))

    def set_checksum(self, name: str, text: str | None) -> None:
        array = self.arrays[name]
        if not hasattr(array, "setncattr"):
            array.attrs.pop(_CHECKSUM, None) if text is None else array.attrs.update({_CHECKSUM: text})
        elif text is None:
            array.delncattr(_CHECKSUM)
        else:
            array.setncattr(_CHECKSUM, text)


@contextmanager
def opened_to_change(path: Path, binary: BinaryFields | None) -> Iterator[OpenFile]:
    if binary is not None:
        arrays = {name: mapped(path, field, "r+") for name, field in binary.items()}
        yield OpenFile(arrays, binary)
        for array in arrays.values():
            array.flush()
    elif path.is_dir():
        import zarr

        with open_dataset(path, decode_cf=False) as stored:
            yield OpenFile(zarr.open_group(path, mode="r+", use_consolidated=False), stored.variables)
    else:
        with open_netcdf(path, "r+") as file:
            file.set_auto_maskandscale(False)
            yield OpenFile(file, file.variables)


def _share(
    place: Place, shape: Sequence[int], new: xr.Variable, select: Mapping[str, int]
) -> tuple[Key, np.ndarray] | None:
    """Where a file takes its part of the new values, and that part. None if it has not what is selected."""
    key: list[int | slice] = []
    box: dict[str, int | slice] = {dim: start for dim, start in place.starts.items() if dim in new.dims}
    for dim, size in zip(place.dims, shape, strict=True):
        start = place.starts.get(dim, 0)
        if dim in new.dims:
            box[dim] = slice(start, start + size)
        elif not 0 <= select[dim] - start < size:
            return None
        key.append(slice(None) if dim in new.dims else select[dim] - start)
    return tuple(key), new.isel(box).transpose(*(dim for dim in place.dims if dim in new.dims)).values


def _stated_checksum(file: OpenFile, name: str) -> int | None:
    try:
        return int(str(file.attrs(name)[_CHECKSUM]), 16) if file.arrays[name].dtype.itemsize == 8 else None
    except ValueError:
        return None


def rewrite(
    files: Sequence[OpenFile],
    places: Mapping[str, Sequence[Place]],
    variables: Iterable[tuple[str, xr.Variable]],
    select: Mapping[str, int],
    merge: Merge,
) -> None:
    """The variables lack the dimensions in `select`. A checksum that was right stays so; others go."""
    for name, new in variables:
        summed = [(files[place.file], place.name) for place in places[name]]
        summed = [(file, own) for file, own in summed if _CHECKSUM in file.attrs(own)]
        before, changed = sum(file.checksum(own) for file, own in summed) % 2**64, False
        for place in places[name]:
            array = files[place.file].arrays[place.name]
            if (share := _share(place, array.shape, new, select)) is None:
                continue
            stored = np.array(array[share[0] or ...], array.dtype.newbyteorder("="))
            old = xr.Variable(
                [f"axis {k}" for k in range(stored.ndim)], stored, files[place.file].attrs(place.name)
            )
            if (values := merge(name, old, share[1])) is not stored:
                array[share[0] or ...], changed = values, True
        after = sum(file.checksum(own) for file, own in summed if changed) % 2**64
        for file, own in summed if changed else ():
            # Fortran pads with blanks, and FMS compares the text.
            file.set_checksum(own, f"{after:16X}" if _stated_checksum(file, own) == before else None)


@contextmanager
def opened_together(
    paths: Sequence[Path], binaries: Sequence[BinaryFields | None]
) -> Iterator[list[OpenFile]]:
    with ExitStack() as stack:
        yield [stack.enter_context(opened_to_change(*own)) for own in zip(paths, binaries, strict=True)]
