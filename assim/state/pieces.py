"""A member that lies in pieces, on several ranks."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr

from assim.errors import InputError, check_choice
from assim.state.boxes import Cut, Selection, indices_of, outer, shape_of
from assim.state.conventions.describing import describe
from assim.state.coordinates import coordinate_variables
from assim.state.layout import Layout, simulated_layout
from assim.state.references import named_in
from assim.state.variable import Variable, describe_variable

Piece: TypeAlias = dict[str, Cut]  # which indices of each split dimension a rank holds
_MARK = "assim_piece"


def piece(state: xr.Dataset, **indices: range | np.ndarray) -> xr.Dataset:
    """Mark a Dataset as one rank's piece of a member, for a `Simulation` that sets `ranks`.

    Between them, a member's pieces must hold each point of each variable once, with no halos. A variable
    that lacks a split dimension is held by several ranks, and must have the same values on each.

    Parameters
    ----------
    state : xarray.Dataset
        This rank's part of every variable and coordinate.
    **indices : range or array of int
        For each split dimension, by its name, the indices of the whole that `state` holds, in its order.

    Returns
    -------
    xarray.Dataset
        The same variables, for `initial` to return. `advance` may return a plain Dataset.

    Examples
    --------
    >>> import numpy as np, xarray as xr, assim
    >>> rows = range(4, 7)
    >>> mine = xr.Dataset({"heat": (("y", "x"), np.zeros((3, 5)))}, {"y": rows, "x": range(5)})
    >>> assim.piece(mine, y=rows)["heat"].shape
    (3, 5)
    """
    if not isinstance(state, xr.Dataset):
        raise InputError(f"assim.piece takes an xarray Dataset, not {type(state).__name__}")
    own: Piece = {}
    for dim, given in indices.items():
        check_choice("dimension of a piece", dim, map(str, state.dims))
        found = np.asarray(given)
        if found.ndim != 1 or not len(found) or found.dtype.kind not in "iu" or found.min() < 0:
            raise InputError(
                f"a piece's {dim} must be a range or an array of indices from 0, and not empty: {given!r}"
            )
        if len(found) != state.sizes[dim]:
            raise InputError(
                f"a piece lists {len(found)} indices of {dim!r}, but holds {state.sizes[dim]}; leave halos "
                "out"
            )
        if (counts := np.bincount(found := found.astype(np.int64))).max() > 1:
            raise InputError(f"a piece lists {dim}[{counts.argmax()}] twice")
        own[dim] = slice(int(found[0]), int(found[-1]) + 1) if (np.diff(found) == 1).all() else found
    marked = state.copy(deep=False)
    marked.encoding = {**state.encoding, _MARK: own}
    return marked


def piece_of(state: xr.Dataset) -> Piece:
    """Empty for a whole member."""
    return state.encoding.get(_MARK, {})


def same_piece(one: Piece, other: Piece) -> bool:
    return one.keys() == other.keys() and all(
        np.array_equal(indices_of(one[dim]), indices_of(other[dim])) for dim in one
    )


def select(own: Piece, dims: Sequence[Hashable], shape: Sequence[int]) -> Selection:
    """A piece's part of an array. Only the lengths of the dimensions that are not split count in `shape`."""
    return tuple(own.get(str(dim), slice(0, size)) for dim, size in zip(dims, shape, strict=True))


def split_sizes(pieces: Sequence[Piece]) -> dict[str, int]:
    return {dim: 1 + max(int(indices_of(own[dim]).max()) for own in pieces) for dim in pieces[0]}


def holders_of(pieces: Sequence[Piece], dims: Sequence[Hashable]) -> list[int]:
    """For each piece, the first that holds the same part of a variable with these dimensions."""
    firsts: dict[tuple[bytes, ...], int] = {}
    keys = (tuple(indices_of(own[str(dim)]).tobytes() for dim in dims if dim in own) for own in pieces)
    return [firsts.setdefault(key, rank) for rank, key in enumerate(keys)]


def check_pieces(pieces: Sequence[Piece], variables: Mapping[str, Mapping[str, int]], model: str) -> None:
    """`variables` gives the sizes of each, when whole."""
    for rank, own in enumerate(pieces):
        if not own and len(pieces) > 1:
            raise InputError(
                f"{model} has ranks = {len(pieces)}, so its initial must return assim.piece(...); rank "
                f"{rank} did not"
            )
        if own.keys() != pieces[0].keys():
            raise InputError(
                f"{model}'s pieces must split the same dimensions, but rank 0 names {list(pieces[0])} and "
                f"rank {rank} {list(own)}"
            )
    repeated = holders_of(pieces, list(pieces[0])) != list(range(len(pieces)))
    for name, sizes in variables.items():
        dims = [dim for dim in sizes if dim in pieces[0]]
        if not dims:
            continue
        held, firsts = np.zeros([sizes[dim] for dim in dims], bool), holders_of(pieces, dims)
        for rank in range(len(pieces)) if repeated else sorted(set(firsts)):
            cuts = [indices_of(pieces[rank][dim]) for dim in dims]
            if beyond := [dim for dim, cut in zip(dims, cuts, strict=True) if cut.max() >= sizes[dim]]:
                raise InputError(
                    f"rank {rank} of {model} holds indices beyond the {sizes[beyond[0]]} of {beyond[0]!r}"
                )
            if (twice := held[box := outer(select(pieces[rank], dims, held.shape))]).any():
                at = [
                    cut[k] for cut, k in zip(cuts, np.unravel_index(twice.argmax(), twice.shape), strict=True)
                ]
                raise InputError(
                    f"{model}'s pieces overlap: rank {rank} and an earlier one both hold "
                    f"{_point(name, dims, at)}; leave halos out"
                )
            held[box] = True
        if not held.all():
            raise InputError(
                f"{model}'s pieces leave a gap: no rank holds "
                f"{_point(name, dims, np.unravel_index(held.argmin(), held.shape))}"
            )


def _point(name: str, dims: Sequence[str], at: Iterable[np.integer]) -> str:
    return f"{name!r} at " + ", ".join(f"{dim}[{index}]" for dim, index in zip(dims, at, strict=True))


class Survey(NamedTuple):
    """What one rank tells of its piece of the first member."""

    piece: Piece
    variables: dict[str, Variable]
    grid: xr.Dataset  # what places them, and what their levels and masks are worked out from

    @classmethod
    def of(cls, state: xr.Dataset, names: Sequence[str], observed: Collection[str] = ()) -> Self:
        used = describe(state).used
        marked = {*state.coords, *coordinate_variables(state), *named_in(state.variables.values()), *observed}
        others = [name for name, found in state.data_vars.items() if found.ndim > 2 and name not in marked]
        grid = state.drop_vars({*names, *others} - used)
        return cls(
            piece_of(state), {name: describe_variable(name, state.variables[name]) for name in names}, grid
        )


def join_layout(surveys: Sequence[Survey], model: str, observed: Collection[str] = ()) -> Layout:
    """The layout of the whole member, from its grid and masks alone."""
    first, pieces = surveys[0], [survey.piece for survey in surveys]
    check_pieces(pieces, {}, model)
    sizes = split_sizes(pieces)

    def whole_sizes(dims: Iterable[Hashable], shape: Sequence[int]) -> dict[str, int]:
        return {str(dim): sizes.get(str(dim), size) for dim, size in zip(dims, shape, strict=True)}

    def joined(name: Hashable, parts: list[xr.Variable]) -> np.ndarray:
        own = whole_sizes(parts[0].dims, parts[0].shape)
        values = np.zeros(list(own.values()), parts[0].dtype)
        for rank, part in reversed(list(enumerate(parts))):
            selection = select(pieces[rank], list(own), values.shape)
            if (part.dims, part.shape) != (parts[0].dims, shape_of(selection)):
                raise InputError(
                    f"{model}'s {name!r} has sizes {dict(part.sizes)} on rank {rank} and "
                    f"{dict(parts[0].sizes)} "
                    "on rank 0; name each split dimension in assim.piece"
                )
            values[outer(selection)] = part.values
        return values

    for rank, survey in enumerate(surveys):
        if strays := ({*survey.variables, *survey.grid.coords} ^ {*first.variables, *first.grid.coords}):
            raise InputError(f"{model} has {min(map(str, strays))!r} on only one of ranks 0 and {rank}")
    shapes = {name: whole_sizes(found.dims, found.shape) for name, found in first.variables.items()}
    check_pieces(pieces, shapes, model)
    dims, skeleton = {dim for own in shapes.values() for dim in own}, {}
    for name, found in first.variables.items():
        skeleton[name] = xr.Variable(
            found.dims,
            np.broadcast_to(found.dtype.type(0), list(shapes[name].values())),
            found.attrs,
            found.encoding,
        )
    named = named_in([*skeleton.values(), *first.grid.variables.values()]) | describe(first.grid).used
    for key, own in first.grid.variables.items():
        placing = dims.issuperset(own.dims) or key in named
        if placing and all(key in survey.grid.variables for survey in surveys):
            values = joined(key, [survey.grid.variables[key] for survey in surveys])
            skeleton[str(key)] = xr.Variable(own.dims, values, own.attrs, own.encoding)
    variables = {}
    for name, found in first.variables.items():
        parts = [survey.variables[name] for survey in surveys]
        masked = joined(name, [xr.Variable(part.dims, part.masked) for part in parts])
        packings = [part.packing for part in parts if part.packing]  # a piece may have no fill
        packing = max(packings, key=lambda own: own.valid is not None, default=None)
        variables[name] = replace(found, shape=masked.shape, masked=masked, packing=packing)
    state = xr.Dataset(skeleton, attrs=first.grid.attrs).set_coords(
        [name for name in first.grid.coords if name in skeleton]
    )
    return simulated_layout(state, list(variables), observed, variables)


def cut_layout(layout: Layout, own: Piece) -> Layout:
    """What the holder of a piece needs to check it: no coordinates but those of the dimensions."""

    def cut(found: Variable) -> Variable:
        selection = select(own, found.dims, found.shape)
        masked, dry = (
            None
            if mask is None
            else np.ascontiguousarray(mask[outer(selection)]).reshape(shape_of(selection))
            for mask in (found.masked, found.first_dry)
        )
        assert masked is not None
        return replace(
            found,
            shape=masked.shape,
            masked=masked,
            first_dry=dry,
            coordinates=(),
            alternatives=(),
            levels=(),
        )

    part = copy(layout)
    part.variables, part.inputs = (
        {name: cut(found) for name, found in kind.items()} for kind in (layout.variables, layout.inputs)
    )
    part.named_grid, part.quantities = {}, {}
    part.coords = {
        name: found[own.get(name, slice(None))]
        for name, found in layout.coords.items()
        if found.dims == (name,)
    }
    return part
