"""An ensemble that is given as a Dataset, analysed tile by tile into a new one."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest, warn
from assim.observations.located import Operator
from assim.parallel.interface import Backend, T, TileJob, run_on_pieces
from assim.state.layout import Layout, assimilated_names
from assim.state.tiles import Tile, even_slices


class StoredEnsemble:
    def __init__(self, prior: xr.Dataset, member_dim: str, backend: Backend) -> None:
        if not isinstance(prior, xr.Dataset):
            raise InputError(f"the prior must be an xarray Dataset, not {type(prior).__name__}")
        if member_dim not in prior.dims:
            hint = suggest(member_dim, prior.dims)
            raise InputError(f"the prior has no dimension {member_dim!r}; set member_dim ({hint})")
        self.members = prior.sizes[member_dim]
        if self.members < 2:
            raise InputError(
                f"an analysis needs at least 2 members, and dimension {member_dim!r} has {self.members}"
            )
        self._prior, self._member_dim, self._backend = prior, member_dim, backend
        names = [name for name in assimilated_names(prior) if member_dim in prior[name].dims]
        self.layout = Layout(prior.isel({member_dim: 0}, drop=True), names)
        for name, found in prior.data_vars.items():
            if found.dtype.kind in "iu" and found.ndim > 1 and member_dim in found.dims:
                warn(
                    f"variable {name!r} is {found.dtype} and is left alone; convert it to float to analyse it"
                )
        self.fields = self.layout.allocate(self.members)
        sources = {name: prior.variables[name].transpose(member_dim, ...) for name in names}
        batches = even_slices(self.members, min(self.members, backend.workers))
        list(backend.map(partial(self._load, sources, members) for members in batches))

    def _load(self, sources: dict[str, xr.Variable], members: slice) -> None:
        for name, variable in self.layout.variables.items():
            for member in range(members.start, members.stop):
                self.fields[name][member] = sources[name][member].values
                if fault := variable.find_fault(self.fields[name][member : member + 1]):
                    raise InputError(f"member {member} of the prior has {fault[1]}")

    def observe(self, operator: Operator) -> np.ndarray:
        return operator(self.fields)

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]:
        def run(tile: Tile, job: TileJob[T]) -> T:
            return run_on_pieces(tile, job, [[part.of(self.fields[part.name]) for part in tile.parts]])[1]

        return self._backend.map(partial(run, *job) for job in jobs)

    def posterior(self) -> xr.Dataset:
        prior = self._prior
        data = {
            name: np.moveaxis(self.fields[name], 0, found.dims.index(self._member_dim))
            if name in self.fields
            else found.variable.copy().data
            for name, found in prior.data_vars.items()
        }
        return prior.copy(deep=True, data=data)
