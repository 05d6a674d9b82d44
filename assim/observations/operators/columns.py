"""Place observations on whole columns, so that each member can be interpolated along its own levels."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from assim.errors import InputError
from assim.kernels import levels as kernel
from assim.observations.operators.interpolation import Stencil
from assim.observations.operators.sampled import Sampled
from assim.observations.operators.stencils import Placed, Placer, Request, vertical_of
from assim.observations.status import Status
from assim.state.boxes import unravel
from assim.state.formulas import Formula, as_formula
from assim.state.profiles import Known
from assim.state.quantities import Part
from assim.state.variable import Variable

_STATUSES = np.array([Status.USED, Status.OUTSIDE_DOMAIN, Status.MASKED], np.int8)  # by the kernel's faults


class OnColumns(NamedTuple):
    groups: list[Sampled]  # whose rows count among those that were asked for
    status: np.ndarray  # of each row, as the first member has it
    certain: np.ndarray  # whether that holds for every member at every time


class _Columns(NamedTuple):
    """Horizontal stencils as compressed sparse rows."""

    rows: np.ndarray
    lengths: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    guesses: np.ndarray  # of each row's level

    @classmethod
    def of(cls, rows: np.ndarray, stencil: Stencil, kept: np.ndarray, levels: np.ndarray) -> "_Columns":
        counts = (stencil.weights > 0) & kept[:, None]
        return cls(
            rows[kept],
            counts.sum(axis=1)[kept],
            stencil.points[counts],
            stencil.weights[counts],
            levels[kept].astype(np.intp),
        )


def _sampled(request: Request, own: _Columns, field: Formula | None) -> Sampled:
    """Of a field on the members' levels; or else of the level's number, on the first member's."""
    grid, level = request.variable, request.level
    points, columns = np.unique(own.points, return_inverse=True)
    along = level.coordinate.along[0] if level else None
    index = {dim: at for dim, at in zip(grid.dims, unravel(points, grid.shape), strict=False) if dim != along}
    flags = kernel.NEAREST * request.nearest + kernel.AVERAGE * request.is_average
    spans, tolerance, formulas = np.zeros((len(own.rows), 2)), 0.0, [as_formula(0.0)]
    if level is not None:
        found, at = level.coordinate, level.at[own.rows]
        spans = np.sort(np.stack([at, at if level.bottom is None else level.bottom[own.rows]], axis=1))
        formulas = [found.formula, *found.ends] if field and found.formula else found.first_formulas
        flags += kernel.LOGARITHMIC * found.logarithmic + kernel.TO_ZERO * found.is_length
        tolerance = found.tolerance
    levels, *ends = (formula.on(index) for formula in formulas)
    if field is None:
        numbers = np.arange(grid.length(along) if along else 1)
        places = points[:, None] + numbers * (grid.stride(along) if along else 0)
        masks = [own.reshape(-1)[places] for own in (grid.masked, grid.first_dry) if own is not None]
    profiles = field.on(index) if field else Known(np.where(np.any(masks, axis=0), np.nan, numbers))
    starts = np.r_[0, np.cumsum(own.lengths)]
    return Sampled(
        own.rows,
        profiles,
        levels,
        tuple(ends),
        len(points),
        starts,
        columns,
        own.weights,
        spans,
        own.guesses,
        flags,
        tolerance,
    )


def _first_level(request: Request, rows: np.ndarray, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """The fractional number of each row's level in the first member, and its status there."""
    number, status = np.zeros(len(rows)), np.full(len(rows), Status.OUTSIDE_DOMAIN, np.int8)
    if stencil.inside.any():
        first = _sampled(request, _Columns.of(rows, stencil, stencil.inside, number), None)
        found, faults = first.sample({})
        if (faults == kernel.OUTSIDE).any():  # another member's levels may reach them
            found = replace(first, tolerance=np.inf).sample({})[0]
        number[stencil.inside], status[stencil.inside] = np.nan_to_num(found), _STATUSES[faults]
    return number, status


def _with_level(grid: Variable, stencil: Stencil, number: np.ndarray) -> Stencil:
    if (vertical := vertical_of(grid)) is None:
        return stencil
    dim = vertical.along[0]
    number = number.clip(0, grid.length(dim) - 1)
    sides, share = np.stack([np.floor(number), np.ceil(number)], axis=1).astype(np.intp), number % 1
    return stencil.times(
        Stencil(sides * grid.stride(dim), np.stack([1 - share, share], axis=1), stencil.inside)
    )


def _on_land(grid: Variable, stencil: Stencil) -> np.ndarray:
    """Whether the nearest column is masked at every level, for good."""
    vertical, nearest = vertical_of(grid), stencil.nearest().points
    steps = np.arange(grid.length(vertical.along[0])) * grid.stride(vertical.along[0]) if vertical else 0
    return grid.masked.reshape(-1)[nearest + steps].all(axis=1)


def place_on_columns(
    placer: Placer,
    part: Part,
    rows: np.ndarray,
    needed: np.ndarray,
    nearest: np.ndarray,
    on_placed: Callable[[Placed], None] | None,
) -> OnColumns:
    """`on_placed` is told of each run of the table's `rows`, with its stencils in the first member."""
    grid, count = part.grid, len(rows)
    found = OnColumns([], np.full(count, Status.OUTSIDE_DOMAIN, np.int8), np.ones(count, bool))
    if (needed & placer.by_index(rows)).any():
        raise InputError(
            f"flat_index can place only observations of an analysed variable, and not of {grid.name!r}"
        )
    for request, runs in placer.requests(grid, rows, needed, nearest, profile=False):
        moves, kept = bool(grid.flags or (request.level and request.level.coordinate.terms)), []
        for run in runs:
            stencil, at = placer.across(request, run)
            number, status = _first_level(request, run, stencil)
            certain = ~stencil.inside | ((status == Status.MASKED) & _on_land(grid, stencil)) | (not moves)
            found.status[run], found.certain[run] = status, certain
            kept.append(_Columns.of(run, stencil, (status == Status.USED) | ~certain, number))
            if on_placed is not None:
                on_placed(Placed(run, _with_level(grid, stencil, number), status == Status.MASKED, at))
        if len((joined := _Columns(*map(np.concatenate, zip(*kept, strict=True)))).rows):
            found.groups.append(_sampled(request, joined, part.formula))
    return found
