"""Open a prior's files, and those of its grid."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import xarray as xr

from assim.models.contracts.archive import Patterns
from assim.state.conventions.plugin import Choice
from assim.store.files import Spread
from assim.store.input.assembly import open_member
from assim.store.input.member_files import check_counts, files_of
from assim.store.input.numbering import warn_of_gaps
from assim.store.input.stacking import Part, anchored, stack
from assim.store.input.urls import Location


@contextmanager
def _opened(label: str, files: Sequence[Location], conventions: Choice) -> Iterator[list[Part]]:
    with open_member(files, conventions) as member:
        yield [(label, member.dataset)]


def open_ensemble(
    groups: list[list[Location]], member_dim: str, spread: Spread | None = None, conventions: Choice = None
) -> AbstractContextManager[xr.Dataset]:
    """Each group of files holds one or more members."""
    check_counts(groups)
    warn_of_gaps([files[0] for files in groups])
    openers = [
        partial(_opened, str(files[0]), [anchored(file) if spread else file for file in files], conventions)
        for files in groups
    ]
    return stack(openers, member_dim, spread)


@contextmanager
def open_grid(
    grid: Patterns | xr.Dataset | None, conventions: Choice, **decoding: Any
) -> Iterator[xr.Dataset | None]:
    if grid is None or isinstance(grid, xr.Dataset):
        yield grid
        return
    with open_member(
        files_of(grid), conventions, lenient=True, **decoding or {"decode_times": False}
    ) as whole:
        yield whole.dataset
