"""Stored output in the place of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from typing import Any

import xarray as xr

from assim.errors import InputError, check_flag
from assim.state.conventions.plugin import Conventions

Patterns = str | PathLike[str] | Sequence[str | PathLike[str]]


def are_patterns(value: object) -> bool:
    listed = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(one, str | PathLike) for one in listed)


@dataclass(frozen=True, eq=False)
class Archive:
    """Priors read from stored output, for a reanalysis in which no model runs.

    Pass it to `run` in the place of a model.

    Parameters
    ----------
    path : path, sequence of paths or xarray.Dataset
        A NetCDF file, a Zarr store, a folder, a pattern such as "run/member*/day_*.nc", a list of those, or a
        Dataset. A path may be an fsspec URL. The members at a time are those of every file that
        holds that time. Where a member is several files, a pattern has ${member} for its number.
    static : bool, default False
        Make one prior for all times, in which every stored state is a member. If the method's `members` is
        smaller, that many are drawn by the seed.
    first, last : float or date, optional
        Use only the stored times from and to these.
    variables : sequence of str, optional
        The variables to analyse. By default they are a known model's prognostic fields, or else the
        floating-point ones.
    member_dim : str, default "member"
        The name of the members' dimension.
    time_dim : str, default "time"
        The name of the time coordinate.
    coordinates : mapping, optional
        What the coordinates measure, such as {"longitude": "glamt"}, as for `with_coordinates`.
    grid : path, sequence of paths or xarray.Dataset, optional
        The positions, masks and connectivity that the stored states lack.
    conventions : str or Conventions, optional
        The model's family, such as "nemo", if its files do not tell it.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import assim
    >>> heat = ("member", "time", "x"), np.random.default_rng(1).normal(size=(10, 3, 5))
    >>> stored = xr.Dataset({"heat": heat}, {"time": [1.0, 2.0, 3.0], "x": np.arange(5.0)})
    >>> archive = assim.models.Archive(stored, first=2.0)
    >>> assim.run(archive, None, assim.ETKF())["time"].values
    array([2., 3.])
    """

    path: Patterns | xr.Dataset
    _: KW_ONLY
    static: bool = False
    first: Any = None
    last: Any = None
    variables: Sequence[str] | None = None
    member_dim: str = "member"
    time_dim: str = "time"
    coordinates: Mapping[str, str | Sequence[str]] | None = None
    grid: Patterns | xr.Dataset | None = None
    conventions: str | Conventions | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, xr.Dataset) and not are_patterns(self.path):
            raise InputError(f"an Archive takes paths, patterns or a Dataset, not {type(self.path).__name__}")
        check_flag("static", self.static)
        if self.member_dim == self.time_dim:
            raise InputError(
                f"member_dim and time_dim are both {self.time_dim!r}; static=True makes times members"
            )
