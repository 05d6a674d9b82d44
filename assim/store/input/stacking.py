"""Join the members in several files into one ensemble, without reading their values."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import accumulate, chain
from pathlib import Path

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from assim.errors import InputError, warn
from assim.state.coordinates import moving_levels
from assim.state.packing import find_packing, same_rules, without_rules
from assim.store.files import Spread
from assim.store.input.assembly import PART, grid_names
from assim.store.input.member_files import ADVICE
from assim.store.input.urls import Location
from assim.store.lazy import read_through

Part = tuple[str, xr.Dataset]  # what to call it in a message, and one or more members
Opener = Callable[[], AbstractContextManager[list[Part]]]  # of one file

MEMBER_FILES = "assim_member_files"  # in an ensemble's encoding: each member's file, if there are several
_OWN_LEVELS = "assim_own_levels"  # in the encoding of a vertical coordinate that is not the first member's
_OPENING = threading.Lock()  # dask workers may be threads of one process, and HDF5 is not thread-safe


class _Stacked(BackendArray):
    """Variables joined along their first dimension. `xarray.concat` would read them all."""

    def __init__(self, pieces: list[xr.Variable], counts: list[int], member_dim: str) -> None:
        self._pieces, self._edges, self._member_dim = pieces, list(accumulate(counts, initial=0)), member_dim
        self.dims = tuple(dim for dim in pieces[0].dims if dim != member_dim)
        self.shape = (self._edges[-1], *(pieces[0].sizes[dim] for dim in self.dims))
        self.dtype = np.result_type(*(piece.dtype for piece in pieces))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        members = np.atleast_1d(np.arange(self.shape[0])[key[0]])
        box = dict(zip(self.dims, key[1:], strict=True))
        kept = [dim for dim, cut in box.items() if isinstance(cut, slice)]
        shape = np.broadcast_to(0, self.shape[1:])[key[1:]].shape
        values = np.empty((len(members), *shape), self.dtype)
        owners = np.searchsorted(self._edges, members, "right") - 1
        for owner in np.unique(owners):
            piece, own = self._pieces[owner], members[owners == owner] - self._edges[owner]
            if self._member_dim in piece.dims:
                run = piece.isel(box | {self._member_dim: slice(own.min(), own.max() + 1)}).compute()
                values[owners == owner] = run.transpose(self._member_dim, *kept).values[own - own.min()]
            else:
                values[owners == owner] = piece.isel(box).compute().transpose(*kept).values
        return values if isinstance(key[0], slice) else values[0]


def check_alike(part: Part, first: Part, member_dim: str) -> None:
    """The same variables, sizes, units and grid. Levels that differ by column may differ here too."""
    (label, own), (first_label, model) = part, first
    if own.encoding.get(PART) != model.encoding.get(PART):
        raise InputError(
            f"{label} and {first_label} are different parts of one grid, and no two members; {ADVICE}"
        )
    if strays := sorted(map(str, own.variables.keys() ^ model.variables.keys())):
        has, lacks = (label, first_label) if strays[0] in own.variables else (first_label, label)
        raise InputError(f"{has} has a variable {strays[0]!r}, and {lacks} has not; {ADVICE}")
    grid, levels = grid_names(model), moving_levels(model)
    for name, wanted in model.variables.items():
        found = own.variables[name]
        sizes = [
            {dim: size for dim, size in one.sizes.items() if dim != member_dim} for one in (found, wanted)
        ]
        if sizes[0] != sizes[1] or (
            (member_dim in found.dims) != (member_dim in wanted.dims) and name not in levels
        ):
            raise InputError(
                f"{name!r} has sizes {dict(found.sizes)} in {label}, "
                f"but {dict(wanted.sizes)} in {first_label}"
            )
        for key in ("units", "scale_factor", "add_offset"):
            if str(found.attrs.get(key)) != str(wanted.attrs.get(key)):
                raise InputError(
                    f"{name!r} has {key} {found.attrs.get(key)!r} in {label}, "
                    f"but {wanted.attrs.get(key)!r} in {first_label}"
                )
        shared = name in grid and wanted.ndim and member_dim not in (*wanted.dims, *found.dims)
        if shared and not wanted.equals(found.transpose(*wanted.dims)):
            if name in levels:
                found.encoding = found.encoding | {_OWN_LEVELS: True}
                continue
            raise InputError(f"{label} has other values of coordinate {name!r} than {first_label}")


def _read_blanked(name: str, part: xr.Variable) -> np.ndarray:
    packing = find_packing(name, values := part.values, part.attrs, part.encoding)
    return values if packing is None else np.where(packing.missing(values), np.nan, values)


def _blanked(name: str, piece: xr.Variable) -> xr.Variable:
    """With NaN for what its own file says is no data, which the joined variable's attributes cannot say."""
    piece = piece.copy(deep=False)
    if piece._in_memory:
        piece.data = _read_blanked(name, piece)
    else:
        read_through(piece, partial(_read_blanked, name))
    return without_rules(piece)


def _joined(parts: Sequence[Part], member_dim: str) -> xr.Dataset:
    first = parts[0][1]
    if len(parts) == 1:
        return first
    counts = [found.sizes.get(member_dim, 1) for _, found in parts]
    grid, variables = grid_names(first), {}
    for name, variable in first.variables.items():
        if name in first.indexes and name != member_dim:
            variables[name] = variable
            continue
        pieces = [found.variables[name] for _, found in parts]
        if any(_OWN_LEVELS in piece.encoding for piece in pieces):
            varies = True
        elif member_dim in first.dims:
            varies = member_dim in variable.dims
        elif variable.ndim == 0 and (name in grid or variable.dtype.kind != "f"):
            varies = name == member_dim or not all(variable.equals(piece) for piece in pieces[1:])
        else:
            varies = name not in grid
        if not varies:
            variables[name] = variable
            continue
        if name == "time" != member_dim and member_dim not in first.dims:
            warn(f"the members are of different times: {', '.join(str(one.values) for one in pieces[:3])}")
        if variable.dtype.kind == "f" and name not in grid and not same_rules(pieces):
            pieces = [_blanked(str(name), piece) for piece in pieces]
            variable = pieces[0]
        joined = _Stacked(pieces, counts, member_dim)
        variables[name] = xr.Variable(
            (member_dim, *joined.dims), indexing.LazilyIndexedArray(joined), variable.attrs, variable.encoding
        )
    coords = {name: variables.pop(name) for name in first.coords}
    return xr.Dataset(variables, coords, first.attrs)


def _checked_elsewhere(opener: Opener, first: Part, member_dim: str) -> list[Part]:
    """A file's parts, with all that joining them reads, so that the director need not open the file."""
    with _OPENING, opener() as parts:
        for part in parts:
            check_alike(part, first, member_dim)
            for variable in part[1].variables.values():
                if not variable.ndim:
                    variable.load()
        return [(label, own.drop_vars({*own.indexes} - {member_dim})) for label, own in parts]


@contextmanager
def stack(openers: Sequence[Opener], member_dim: str, spread: Spread | None) -> Iterator[xr.Dataset]:
    """All the files' members as one ensemble, still unread. With `spread`, other processes open and check
    all but the first."""
    with ExitStack() as files:
        here = openers[:1] if spread else openers
        parts = [part for opener in here for part in files.enter_context(opener())]
        for part in parts[1:]:
            check_alike(part, parts[0], member_dim)
        if spread:
            jobs = [partial(_checked_elsewhere, opener, parts[0], member_dim) for opener in openers[1:]]
            parts += chain.from_iterable(spread(jobs))
        joined = _joined(parts, member_dim).copy()
        labels = [label for label, own in parts for _ in range(own.sizes.get(member_dim, 1))]
        joined.encoding = {key: own for key, own in joined.encoding.items() if key != PART} | {
            MEMBER_FILES: labels if len({*labels}) > 1 else []
        }
        yield joined


def anchored(location: Location) -> Location:
    """As a process with another working folder must be told it."""
    return location.absolute() if isinstance(location, Path) else location
