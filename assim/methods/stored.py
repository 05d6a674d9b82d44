"""An ensemble that is given as a Dataset, and analysed tile by tile."""

import itertools
import math
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError, check_choice, suggest, warn
from assim.observations.located import Operator
from assim.parallel.interface import Backend, T, TileJob, run_on_pieces
from assim.parallel.local import LocalBackend
from assim.state.layout import Layout, assimilated_names
from assim.state.tiles import Part, Tile, even_slices
from assim.store.schema import split_evenly
from assim.store.scratch import Box, Scratch, ScratchArray

MOST_IN_MEMORY = 1 << 28  # bytes of a prior that is still unread; a larger one goes through scratch files
_READ_BYTES = 1 << 24
_SLAB_VALUES = 1 << 23
_OBSERVED_IN = 2  # batches of members for each worker, so that a lone one holds no second copy


def with_members(prior: xr.Dataset, member_dim: str, least: int) -> xr.Dataset:
    """Where one member is enough, a single state counts as an ensemble."""
    if not isinstance(prior, xr.Dataset):
        raise InputError(f"the prior must be an xarray Dataset, not {type(prior).__name__}")
    if member_dim not in prior.dims:
        if least == 1:
            return prior
        hint = suggest(member_dim, prior.dims)
        raise InputError(f"the prior has no dimension {member_dim!r}; set member_dim ({hint})")
    if prior.sizes[member_dim] < least:
        raise InputError(
            f"an analysis needs at least {least} member{'s' * (least > 1)}, "
            f"and dimension {member_dim!r} has {prior.sizes[member_dim]}"
        )
    return prior


def layout_of(prior: xr.Dataset, member_dim: str, variables: Sequence[str] | None = None) -> Layout:
    first = prior.isel({member_dim: 0}, drop=True, missing_dims="ignore")
    varying = [name for name, found in prior.data_vars.items() if member_dim in found.dims] or prior.data_vars
    names = [name for name in assimilated_names(first) if name in varying]
    if variables is not None:
        variables = [variables] if isinstance(variables, str) else variables
        for name in variables:
            check_choice("variable to analyse", name, names)
        return Layout(first, [name for name in names if name in variables])
    whole = [str(name) for name in varying if _holds_integers(first.variables[name])]
    for name in (name for name in whole if first.variables[name].size > 1):
        warn(f"variable {name!r} holds integers and is left alone; to analyse it, store it as floats")
    return Layout(first, [name for name in names if name not in whole])


def _holds_integers(variable: xr.Variable) -> bool:
    """xarray opens integers that have a fill value, such as flags, as floats."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    packed = {"scale_factor", "add_offset"} & {*variable.attrs, *variable.encoding}
    return variable.dtype.kind in "iuf" and stored.kind in "iu" and not packed


def _is_unread(variable: xr.Variable) -> bool:
    return not variable._in_memory


def _reading_boxes(variable: xr.Variable) -> Iterator[dict[Any, slice]]:
    """Boxes of whole chunks, so that no chunk is decompressed or computed twice."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    edges = []
    for axis, (dim, size) in enumerate(variable.sizes.items()):
        step = preferred.get(dim, 1)
        own = variable.chunks[axis] if variable.chunks else step if isinstance(step, tuple) else None
        edges.append(np.r_[0, np.cumsum(own)] if own else np.r_[0:size:step, size])
    sides = [int(np.diff(own).max()) for own in edges]
    for axis in reversed(range(variable.ndim)):
        together = max(1, _READ_BYTES // (math.prod(sides) * variable.dtype.itemsize))
        edges[axis] = np.unique(
            np.r_[edges[axis][::together], edges[axis][-1]].clip(max=variable.shape[axis])
        )
        sides[axis] = int(np.diff(edges[axis]).max())
    cuts = [[slice(*pair) for pair in itertools.pairwise(own.tolist())] for own in edges]
    return (dict(zip(variable.dims, box, strict=True)) for box in itertools.product(*cuts))


def _on_pieces(tile: Tile, job: TileJob[T], pieces: list[np.ndarray]) -> tuple[T, list[np.ndarray]]:
    changed, result = run_on_pieces(tile, job, [pieces])
    return result, pieces if changed else []


def _on_copy(tile: Tile, job: TileJob[T], pieces: list[np.ndarray]) -> tuple[T, list[np.ndarray]]:
    return run_on_pieces(tile, lambda *given: (False, job(*given)[1]), [pieces])[1], []


def _around(boxes: dict[str, Box], tile: Tile) -> dict[str, Box]:
    """For each variable, the least box that holds its present one and the tile's."""
    return boxes | {
        part.name: tuple(
            slice(min(old.start, new.start), max(old.stop, new.stop))
            for old, new in zip(boxes.get(part.name, part.box), part.box, strict=True)
        )
        for part in tile.parts
    }


def _slabs(jobs: Iterable[tuple[Tile, Any]], members: int) -> Iterator[tuple[list[Any], dict[str, Box]]]:
    """Runs of neighbouring tiles to read and write together, and each variable's box around them."""
    slab: list[Any] = []
    boxes: dict[str, Box] = {}
    for tile, job in jobs:
        wider = _around(boxes, tile).values()
        if (
            slab
            and members * sum(math.prod(cut.stop - cut.start for cut in box) for box in wider) > _SLAB_VALUES
        ):
            yield slab, boxes
            slab, boxes = [], {}
        slab.append((tile, job))
        boxes = _around(boxes, tile)
    yield slab, boxes


def _within(values: dict[str, np.ndarray], boxes: dict[str, Box], part: Part) -> np.ndarray:
    pairs = zip(part.box, boxes[part.name], strict=True)
    return values[part.name][:, *(slice(own.start - box.start, own.stop - box.start) for own, box in pairs)]


class StoredEnsemble:
    """The members lie in this process, in memory or in scratch files, and tiles go out to the workers."""

    keep_analysis = True  # if not, the analysis is only summarised, and the prior can be used again

    def __init__(
        self, layout: Layout, prior: xr.Dataset, member_dim: str, backend: Backend, folder: Path | None = None
    ) -> None:
        """Makes room for ensembles like `prior`, which `load` fills. `folder` is for scratch files."""
        self.layout, self.members = layout, prior.sizes.get(member_dim, 1)
        self._member_dim, self._backend = member_dim, backend
        sources = [prior.variables[name] for name in layout.variables]
        large = sum(source.nbytes for source in sources if _is_unread(source)) > MOST_IN_MEMORY
        self._scratch = Scratch(layout, self.members, folder) if large else None
        self.fields = self._scratch.fields if self._scratch else layout.allocate(self.members)

    def _release(self) -> None:
        if self._scratch:
            self._scratch.release()

    def _here(self, jobs: Iterable[Callable[[], None]]) -> None:
        """Jobs that write to the fields, which only this process's threads can."""
        threads = isinstance(self._backend, LocalBackend)
        deque(self._backend.map(jobs) if threads else (job() for job in jobs), 0)

    def load(self, prior: xr.Dataset, what: str = "the prior") -> None:
        sources = {name: prior.variables[name] for name in self.layout.variables}
        unread = {name: sources.pop(name) for name in list(sources) if _is_unread(sources[name])}
        self._here(
            partial(self._read, name, source, box, what)
            for name, source in unread.items()
            for box in _reading_boxes(source)
        )
        arrays = {name: self._ordered(name, source).values for name, source in sources.items()}
        batches = even_slices(self.members, min(self.members, self._backend.workers))
        self._here(partial(self._take, arrays, members, what) for members in batches)

    def _ordered(self, name: str, source: xr.Variable) -> xr.Variable:
        dims = (self._member_dim, *self.layout.variables[name].dims)
        return source.transpose(*dims) if self._member_dim in source.dims else source.set_dims(dims)

    def _read(self, name: str, source: xr.Variable, box: dict[Any, slice], what: str) -> None:
        try:
            piece = self._ordered(name, source.isel(box).compute())
        except (OSError, RuntimeError) as error:
            raise InputError(f"cannot read {name!r} of {what}: {error}") from error
        place = tuple(box.get(dim, slice(None)) for dim in piece.dims)
        self.fields[name][place] = self.layout.variables[name].decode(piece.values)
        self._release()

    def _take(self, arrays: dict[str, np.ndarray], members: slice, what: str) -> None:
        """A member at a time, so that it is checked while it is in the cache."""
        for member in range(members.start, members.stop):
            for name, variable in self.layout.variables.items():
                if name in arrays:
                    self.fields[name][member] = variable.decode(arrays[name][member])
                if fault := variable.find_fault(self.fields[name][member : member + 1]):
                    raise InputError(f"member {member} of {what} has {fault[1]}")
                self._release()

    def _one_by_one(self) -> Iterator[dict[str, np.ndarray]]:
        for member in range(self.members):
            yield {name: values[member : member + 1] for name, values in self.fields.items()}
            self._release()

    def checksum(self) -> int:
        total = 0
        for values in (values for member in self._one_by_one() for values in member.values()):
            total = zlib.crc32(values.data, total)
        return total

    def observe(self, operator: Operator) -> np.ndarray:
        if self._scratch is not None:
            return np.concatenate([operator(member) for member in self._one_by_one()])
        result = np.empty((self.members, len(operator.variable)))

        def fill(members: slice) -> None:
            result[members] = operator({name: values[members] for name, values in self.fields.items()})

        batches = even_slices(self.members, min(self.members, _OBSERVED_IN * self._backend.workers))
        self._here(partial(fill, members) for members in batches)
        return result

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]:
        if self._scratch is None:
            yield from self._run_tiles(jobs, lambda part: part.of(self.fields[part.name]))
            return
        arrays = self._scratch.arrays
        for slab, boxes in _slabs(jobs, self.members):
            whole = {name: (slice(0, self.members), *box) for name, box in boxes.items()}
            values = {name: arrays[name].read(box) for name, box in whole.items()}
            results = list(self._run_tiles(slab, partial(_within, values, boxes)))
            for name in values if self.keep_analysis else ():
                arrays[name].write(whole[name], values[name])
            del values
            yield from results

    def _run_tiles(
        self, jobs: Iterable[tuple[Tile, TileJob[T]]], piece_of: Callable[[Part], np.ndarray]
    ) -> Iterator[T]:
        sent: deque[list[np.ndarray]] = deque()
        run = _on_pieces if self.keep_analysis else _on_copy

        def with_pieces() -> Iterator[Callable[[], tuple[T, list[np.ndarray]]]]:
            for tile, job in jobs:
                sent.append([piece_of(part) for part in tile.parts])
                yield partial(run, tile, job, sent[-1])

        for result, pieces in self._backend.map(with_pieces()):
            for view, piece in zip(sent.popleft(), pieces, strict=False):
                if piece is not view:  # it has been to another process
                    view[...] = piece
            yield result

    def posterior(self, prior: xr.Dataset) -> xr.Dataset:
        """`prior` with these values. Those in scratch files come as dask arrays, which keep the files."""
        data: dict[Any, Any] = {}
        for name, found in prior.data_vars.items():
            if name in self.fields:
                data[name] = self._analysed(str(name), found.variable)
            elif self._scratch and _is_unread(found.variable):
                data[name] = (
                    found.data if found.chunks else found.variable.chunk(_chunks(found.variable)).data
                )
            else:
                data[name] = found.variable.copy().data
        return prior.copy(deep=True, data=data)

    def _analysed(self, name: str, like: xr.Variable) -> Any:
        variable, values = self.layout.variables[name], self.fields[name]
        if self._scratch:
            values = _as_dask(self._scratch.arrays[name], variable.encode, like.dtype)
        else:
            values = variable.encode(values).astype(like.dtype, copy=False)
        if self._member_dim not in like.dims:
            return values[0]
        return np.moveaxis(values, 0, like.dims.index(self._member_dim))


def _chunks(variable: xr.Variable) -> dict[Any, int]:
    return dict(zip(variable.dims, split_evenly(variable.shape, variable.dtype.itemsize), strict=True))


def _as_dask(array: ScratchArray, encode: Callable[[np.ndarray], np.ndarray], dtype: np.dtype) -> Any:
    import dask.array

    chunks, nothing = split_evenly(array.shape, array.dtype.itemsize), np.empty((0,) * array.ndim, dtype)
    values = dask.array.from_array(array, chunks, name=False, meta=nothing.astype(array.dtype), fancy=False)
    name = f"encoded-{values.name}"  # naming it saves dask from hashing the variable's mask and grid
    return values.map_blocks(lambda block: encode(block).astype(dtype, copy=False), name=name, meta=nothing)
