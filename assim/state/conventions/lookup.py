"""Look up one member's variables, as arrays or as formulas, and move those between staggered grids."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import xarray as xr

from assim.errors import check_choice
from assim.state.conventions import staggering
from assim.state.formulas import Formula, Operand, Stored, as_formula, decoded
from assim.state.records import record_dims
from assim.state.references import FIXED


class Lookup:
    """The half of a `Description` that reads."""

    def __init__(self, state: xr.Dataset, varying: Collection[str]) -> None:
        self.state, self.varying, self.records = state.copy(), {*varying}, record_dims(state)
        self.fields = [
            str(name)
            for name, own in state.data_vars.items()
            if FIXED not in own.encoding and own.dtype.kind in "fiu"
        ]
        self.selected: dict[str, int] = {}
        self.used: set[str] = set()  # the variables that were looked up
        self._staggers: dict[tuple[str, str], np.ndarray] = {}

    def __contains__(self, name: object) -> bool:
        return name in self.state.variables

    def __getitem__(self, name: str) -> Formula:
        found: Formula = Stored(name, self.array(name), name in self.varying)
        for dim, index in self.selected.items():
            found = found.at(dim, index)
        return found

    def get(self, name: str) -> Formula | None:
        """Give a variable as a formula, if it is there.

        Parameters
        ----------
        name : str
            The name of the variable.

        Returns
        -------
        Formula or None
        """
        return self[name] if name in self.state.variables else None

    def array(self, name: str) -> xr.Variable:
        """Give a variable of the first member or of the grid, as it is stored.

        Parameters
        ----------
        name : str
            The name of the variable.

        Returns
        -------
        xarray.Variable
        """
        check_choice("variable", name, map(str, self.state.variables))
        self.used.add(name)
        return self.state.variables[name]

    def first(self, *names: str) -> str:
        """Choose among the names under which a model's versions write one thing.

        Parameters
        ----------
        *names : str
            The names, the best first.

        Returns
        -------
        str
            The first that is there, or else empty text.
        """
        return next((name for name in names if name in self), "")

    def matching(self, pattern: str = ".*", dims: Iterable[str] = ()) -> list[str]:
        """List some of the member's own numeric variables.

        Parameters
        ----------
        pattern : str, optional
            A regular expression that their whole name matches.
        dims : list of str, optional
            Dimensions that they all have.

        Returns
        -------
        list of str
        """
        wanted, variables = {*dims}, self.state.variables
        return [
            name for name in self.fields if re.fullmatch(pattern, name) and wanted <= {*variables[name].dims}
        ]

    def sizes(self, name: str) -> dict[str, int]:
        """Give a variable's dimensions in space.

        Parameters
        ----------
        name : str
            The name of the variable.

        Returns
        -------
        dict of str to int
            Its sizes, less those of time and those that are 1.
        """
        sizes = self.state.variables[name].sizes.items()
        return {
            str(dim): size for dim, size in sizes if size > 1 and dim not in (*self.records, *self.selected)
        }

    def evaluate(self, formula: Formula) -> xr.Variable:
        """Work a formula out for the first member.

        Parameters
        ----------
        formula : Formula
            Any formula of this state's variables.

        Returns
        -------
        xarray.Variable
        """
        fields = {name: decoded(name, self.state.variables[name]).reshape(-1) for name in formula.terms}
        return formula.evaluate(
            fields, min(formula.sizes, key=formula.sizes.__getitem__) if len(formula.sizes) > 2 else None
        )

    def stagger(self, dim: str, to: str, neighbours: np.ndarray | float) -> None:
        """Say how two dimensions lie against each other, where their sizes do not tell.

        One that is a point shorter or longer is taken to lie between the other's points, or around them.

        Parameters
        ----------
        dim, to : str
            The dimension of the cells' centres, say, and that of their faces.
        neighbours : ndarray of int, or float
            As for `Formula.averaged`; or how many cells on the points of `to` lie, such as 0.5.
        """
        if not isinstance(neighbours, np.ndarray):
            neighbours = staggering.neighbours(self.state.sizes[dim], self.state.sizes[to], neighbours)
        self._staggers[dim, to] = neighbours

    def fit(self, formula: Operand, name: str) -> Formula | None:
        """Move a formula to the points of a variable, which may be staggered against it.

        Parameters
        ----------
        formula : Formula or array
            What is to be moved.
        name : str
            The name of the variable.

        Returns
        -------
        Formula or None
            None if their grids do not go together.
        """
        moved, target = as_formula(formula), self.sizes(name)
        for (dim, to), neighbours in self._staggers.items():
            if to in target and dim not in target and to not in moved.sizes:
                moved = moved.averaged(dim, to, neighbours)
        own = {dim: size for dim, size in moved.sizes.items() if dim not in self.state.variables[name].dims}
        others = {dim: size for dim, size in target.items() if dim not in moved.sizes}
        if own.keys() & {*self.records} or (pairs := staggering.pair_dims(own, others)) is None:
            return None
        for dim, to in pairs.items():
            moved = moved.averaged(dim, to, staggering.neighbours(own[dim], target[to]))
        return moved
