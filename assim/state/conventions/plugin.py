"""The contract of a model family's conventions, and the search among those that are installed."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr

from assim.errors import InputError, check_choice
from assim.plugins import load_plugin, plugin_names
from assim.state.conventions.description import Description

NAMED = "assim_conventions"  # the attribute by which a state names its conventions
PLAIN = "cf"  # the name that turns all of them off


class Conventions:
    """The base of what a family of models means by its files.

    Write `recognises` and `describe`, and name the class in the entry-point group ``assim.conventions``.
    CF's own attributes are read in any case.

    Attributes
    ----------
    title : str
        The family's name, for people.
    variants : tuple of str
        The words that a user may add after a colon, to say what the files do not.

    Examples
    --------
    >>> import assim, xarray as xr
    >>> class Pond(assim.Conventions):
    ...     def recognises(self, file):
    ...         return file.attrs.get("source") == "pond"
    ...     def describe(self, model):
    ...         model.prognostic = ["t"]
    >>> assim.describe(xr.Dataset({"t": ("x", [4.0, 5.0])}), conventions=Pond()).prognostic
    ['t']
    """

    title = ""
    variants: tuple[str, ...] = ()

    def recognises(self, file: xr.Dataset) -> bool:
        """Tell whether this family wrote a file.

        Parameters
        ----------
        file : xarray.Dataset
            The file, unread. Look at its names and attributes alone.

        Returns
        -------
        bool
        """
        return False

    def describe(self, model: Description) -> None:
        """Say what the variables mean.

        Parameters
        ----------
        model : Description
            One member and its grid, to add to.
        """

    def times(self, file: xr.Dataset) -> xr.Variable | None:
        """Give the dates of a file's records, if it does not follow CF.

        Parameters
        ----------
        file : xarray.Dataset
            The file, or a whole member.

        Returns
        -------
        xarray.Variable or None
            Dates, or text such as "2005-08-28 12:00", along the dimension of the records.
        """
        return None

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        """Say which part of the grid a file holds, if the model writes one for each tile or process.

        Parameters
        ----------
        file : xarray.Dataset
            The file, unread.
        name : str
            Its name, without the folder.

        Returns
        -------
        dict
            For each split dimension, which may be new: the index in the whole at which the file starts, the
            size of the whole, and optionally the widths of its halos before and after. The key "files" may
            give how many such files there must be.
        """
        return {}

    def binary_fields(self, path: Path) -> dict[str, dict[str, Any]] | None:
        """List what a file holds that is not NetCDF, if it is one of this family's.

        Parameters
        ----------
        path : pathlib.Path
            Any file that is given as a member or a grid.

        Returns
        -------
        dict or None
            For each variable its "dims", "shape", "dtype" and "offset" in bytes, and optionally "attrs".
        """
        return None

    def companions(self, path: Path) -> list[Path]:
        """List the files that belong to a binary one, and are copied with it.

        Parameters
        ----------
        path : pathlib.Path
            A file that has `binary_fields`.

        Returns
        -------
        list of pathlib.Path
            They differ from it only in their suffix.
        """
        return []


Choice = str | Conventions | None


@cache
def _load(name: str) -> Conventions:
    found = load_plugin("conventions", name)
    if not (isinstance(found, type) and issubclass(found, Conventions)):
        raise InputError(
            f"the conventions {name!r} are {found!r}, not a class derived from assim.Conventions"
        )
    return found()


def installed() -> dict[str, Conventions]:
    return {name: _load(name) for name in plugin_names("conventions")}


def find_conventions(choice: Choice, files: Sequence[xr.Dataset]) -> tuple[str, Conventions]:
    """Those that are chosen, or else those that recognise the first file that any do; and their name."""
    if isinstance(choice, Conventions):
        return choice.title or type(choice).__name__, choice
    if choice := choice or next((file.attrs[NAMED] for file in files if NAMED in file.attrs), None):
        name, _, variant = str(choice).strip().lower().partition(":")
        check_choice("conventions", name, [*plugin_names("conventions"), PLAIN])
        family = Conventions() if name == PLAIN else _load(name)
        if variant:
            check_choice(f"variant of the conventions {name}", variant, family.variants)
        return name + f":{variant}" * bool(variant), family
    for file in files:
        claims = [(name, family) for name, family in installed().items() if family.recognises(file)]
        if len(claims) > 1:
            names = " or ".join(name for name, _ in claims)
            raise InputError(f"the files may follow the conventions of {names}; choose with --conventions")
        if claims:
            return claims[0]
    return "", Conventions()
