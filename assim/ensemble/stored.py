"""An ensemble that is given as a Dataset or as files. Each process reads its own members."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from assim.ensemble.blow_ups import Peaks, find_blow_ups, warn_of_blow_up
from assim.ensemble.holder import holders
from assim.ensemble.interface import Ensemble, Leg, member_edges
from assim.ensemble.scratch import ScratchArray
from assim.ensemble.stored_batch import Origin, StoredBatch, is_unread
from assim.ensemble.transposition import Pieces
from assim.errors import InputError, suggest
from assim.netcdf.files import check_sources
from assim.observations.operators.observation_operator import Operator
from assim.parallel.interface import Backend, Station, T
from assim.state.layout import Fields, Layout
from assim.state.pieces import cut_layout
from assim.state.tiles import Tile
from assim.store.input.stacking import MEMBER_FILES
from assim.store.output.schema import split_evenly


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


class StoredEnsemble(Ensemble):
    phase, static, label = "reading", True, "member"
    batch_type = StoredBatch

    def __init__(
        self, prior: xr.Dataset, layout: Layout, member_dim: str, backend: Backend, folder: Path | None = None
    ) -> None:
        """`folder` is for scratch files."""
        check_sources(prior)
        self.layout, self.members, self.backend = layout, prior.sizes.get(member_dim, 1), backend
        self.prior, self.member_dim, self._folder = prior, member_dim, folder

    def start(self) -> None:
        self.edges = member_edges(self.members, self.backend.stations, self.backend)
        self.backend.step(_settle, self.label, self.edges, self._maker(list(self.layout.held)))

    def _maker(self, names: Sequence[str]) -> Callable[[range], StoredBatch]:
        """Makes room for these variables of some members."""
        layout, sources = cut_layout(self.layout, {}), [self.prior.variables[name] for name in names]
        layout.variables, layout.inputs = (
            {name: own[name] for name in names if name in own} for own in (layout.variables, layout.inputs)
        )
        layout.coords = {}
        unread = sum(source.nbytes for source in sources if is_unread(source)) // self.members
        return partial(
            self.batch_type, layout, member_dim=self.member_dim, unread=unread, folder=self._folder
        )

    def advance(self, leg: Leg) -> dict[int, int]:
        self._load(self.prior, "the prior")
        return {}

    def _load(self, prior: xr.Dataset, what: str, in_files: bool = True) -> None:
        """Unless its unread variables are `in_files`, they are read here and sent."""
        sources = {name: prior.variables[name] for name in self.layout.held}
        shares = [sources]
        if self.backend.here is None:
            cuts = [{self.member_dim: slice(*pair)} for pair in pairwise(self.edges.tolist())]
            shares = [
                {
                    name: _portable(source.isel(cut, missing_dims="ignore"), in_files)
                    for name, source in sources.items()
                }
                if count
                else {}
                for cut, count in zip(cuts, np.diff(self.edges), strict=True)
            ]
        origin = Origin(what, prior.encoding.get(MEMBER_FILES, ()))
        found = self.backend.step(_load, self.label, origin, self.backend.here is None, own=shares)
        blow_ups = find_blow_ups(self.layout, self.members, [own for own in found if own])
        for blow_up in sorted(blow_ups, key=lambda own: not own.certain)[:1]:
            who = f"{self.batch_type.noun} {origin.member(blow_up.member)}"
            if blow_up.certain:
                raise InputError(f"{who} has blown up: {blow_up.description}")
            warn_of_blow_up(who, blow_up)

    def call(self, function: Callable[..., T], *arguments: Any, only: int | None = None) -> list[T]:
        """function(batch, *arguments) in each process that has members, or in `only` the one that has
        that."""
        return [
            result
            for own in self.backend.step(_call, self.label, only, function, arguments)
            for result in own
        ]

    def _batch_here(self) -> StoredBatch:
        assert self.backend.here is not None
        return self.backend.here.worker.members[self.label]

    def _observe_here(self, operator: Operator) -> np.ndarray:
        return self._batch_here().observe(operator, self.backend.here)

    def _views_here(self, here: Station, tiles: Mapping[int, Tile]) -> Iterator[Iterable[tuple[int, Pieces]]]:
        batch = self._batch_here()
        return batch.slabs(tiles, self.keep_analysis) if batch.scratch else super()._views_here(here, tiles)

    def checksum(self) -> int:
        total = 0
        for first in np.unique(self.edges)[:-1].tolist():
            (total,) = self.call(StoredBatch.checksum, total, only=first)
        return total

    def posterior(self, names: Sequence[str] | None = None) -> xr.Dataset:
        """The prior with the values of these variables, or of all, here. Those in scratch files come as
        dask arrays, which keep the files."""
        names = list(self.layout.variables) if names is None else names
        batch = self._gathered(names) if self.backend.here is None else self._batch_here()
        data: dict[Hashable, ArrayLike] = {}
        for name, found in self.prior.data_vars.items():
            if name in batch.layout.variables:
                data[name] = self._analysed(batch, str(name), found.variable)
            elif name in self.layout.variables or (batch.scratch and is_unread(found.variable)):
                data[name] = (
                    found.data if found.chunks else found.variable.chunk(_chunks(found.variable)).data
                )
            else:
                data[name] = found.variable.copy().data
        posterior = self.prior.copy(deep=True, data=data)
        posterior.encoding.pop(MEMBER_FILES, None)
        return posterior

    def _gathered(self, names: Sequence[str]) -> StoredBatch:
        """A member at a time, so that a large ensemble needs room on the disk alone."""
        batch = self._maker(names)(range(self.members))
        for index in range(self.members) if names else ():
            for name, values in self.call(_member, names, index, only=index)[0].items():
                batch.fields[name][index] = values
            batch.release()
        return batch

    def _analysed(self, batch: StoredBatch, name: str, like: xr.Variable) -> np.ndarray:
        variable, values = self.layout.variables[name], batch.fields[name]
        if batch.scratch:
            values = _as_dask(batch.scratch.arrays[name], variable.encode, like.dtype)
        else:
            values = variable.encode(values).astype(like.dtype, copy=False)
        if self.member_dim not in like.dims:
            return values[0]
        return np.moveaxis(values, 0, like.dims.index(self.member_dim))


def _chunks(variable: xr.Variable) -> dict[Hashable, int]:
    return dict(zip(variable.dims, split_evenly(variable.shape, variable.dtype.itemsize), strict=True))


def _as_dask(array: ScratchArray, encode: Callable[[np.ndarray], np.ndarray], dtype: np.dtype) -> Any:
    import dask.array

    chunks, nothing = split_evenly(array.shape, array.dtype.itemsize), np.empty((0,) * array.ndim, dtype)
    values = dask.array.from_array(array, chunks, name=False, meta=nothing.astype(array.dtype), fancy=False)
    name = f"encoded-{values.name}"  # naming it saves dask from hashing the variable's mask and grid
    return values.map_blocks(lambda block: encode(block).astype(dtype, copy=False), name=name, meta=nothing)


def _portable(source: xr.Variable, in_files: bool) -> xr.Variable:
    """A variable from which another process can read its own values, and no others need travel."""
    if source.chunks is None:
        return source if in_files else source.compute()
    import dask
    from distributed import futures_of

    return source.compute() if futures_of(source.data) else source.copy(data=dask.optimize(source.data)[0])


def _settle(
    station: Station, _: None, label: str, edges: np.ndarray, make: Callable[[range], StoredBatch]
) -> tuple[None, dict]:
    for worker in station.workers:
        worker.members.pop(label, None)
    if indices := range(*edges[station.worker.rank :][:2].tolist()):
        station.worker.members[label] = make(indices)
    return None, {}


def _load(
    station: Station, sources: dict[str, xr.Variable], label: str, origin: Origin, remote: bool
) -> tuple[Peaks | None, dict]:
    if not sources:
        return None, {}
    batch = station.worker.members[label]
    with ExitStack() as stack:
        if remote and any(source.chunks for source in sources.values()):
            import dask

            stack.enter_context(
                dask.config.set(scheduler="synchronous")
            )  # the cluster's workers are all busy here
        batch.load(station, sources, origin)
    return batch.peaks(), {}


def _call(
    station: Station, _: None, label: str, only: int | None, function: Callable[..., T], arguments: tuple
) -> tuple[list[T], dict]:
    return [
        function(own, *arguments) for own in holders(station, label) if only is None or only in own.indices
    ], {}


def _member(batch: StoredBatch, names: Sequence[str], index: int) -> Fields:
    batch.release()
    return {name: batch.fields[name][index - batch.indices.start] for name in names}
