"""What a state is made of, worked out once a run from one member."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.conventions.describing import describe
from assim.state.conventions.description import Description
from assim.state.coordinate_finder import Finder
from assim.state.coordinates import HORIZONTAL, coordinate_variables, moving_levels
from assim.state.formulas import Formula, decoded
from assim.state.levels import LevelFinder
from assim.state.packing import is_packed
from assim.state.quantities import Part, Quantity, QuantityFinder
from assim.state.references import FIXED, RIDES, cell_variables, named_grid
from assim.state.units import conversion
from assim.state.variable import Variable, describe_variable

Fields = dict[str, np.ndarray]  # for each variable, a contiguous array (members, *shape) of its own dtype
ABOVE = " above "  # in an observed name, between a quantity and the variable that holds its mean


def assimilated_names(state: xr.Dataset) -> list[str]:
    """The floating-point and packed data variables, less coordinates and their cell bounds."""
    grid = cell_variables(state) | coordinate_variables(state)
    return [
        str(name)
        for name, found in state.data_vars.items()
        if (found.dtype.kind == "f" or is_packed(found.variable))
        and name not in grid
        and RIDES not in found.encoding
    ]


class Surveyor:
    """Makes each `Variable` of a state when it is first asked for, since that reads it."""

    def __init__(
        self,
        state: xr.Dataset,
        model: Description,
        names: list[str],
        described: Mapping[str, Variable],
        from_file: bool,
    ) -> None:
        self._state, self._model, self._described, self._from_file = state, model, described, from_file
        self._finder = Finder(model.state, names, model.placed, model.meshes)
        self._levels = LevelFinder(model, self.first_values)
        self.masked, self.placed = cache(self._masked), cache(self._placed)
        self._evaluate = cache(model.evaluate)

    def _masked(self, name: str) -> Variable:
        model = self._model
        variable = self._described.get(name) or describe_variable(
            name, self._state.variables[name], self._from_file
        )
        if flags := tuple(model.flags.get(name, ())):
            own = {
                flag: xr.Variable(model.state[flag].dims, decoded(flag, model.array(flag)))
                for flag, _ in flags
            }
            dry = replace(variable, flags=flags).dry(own)
            variable = replace(variable, flags=flags, first_dry=dry, masked=variable.masked & ~dry)
        for wet in model.masks.get(name, ()):
            land = ~(self._evaluate(wet).set_dims(variable.dims).values > 0.999)
            variable = replace(variable, masked=variable.masked | land, covered=True)
        return variable

    def first_values(self, formula: Formula) -> dict[str, np.ndarray]:
        """The first member's terms of a formula, as a holder of members would have them."""
        found = {}
        for name in formula.terms:
            values = decoded(name, self._state.variables[name])
            if (variable := self.masked(name)).hides:
                dry = False if variable.first_dry is None else variable.first_dry
                values = np.where(variable.masked | dry, np.nan, values)
            found[name] = values.reshape(-1)
        return found

    def _placed(self, name: str) -> Variable:
        (coordinates, alternatives), levels = self._levels(name, self._finder.placing(name))
        return replace(self.masked(name), coordinates=coordinates, alternatives=alternatives, levels=levels)


class Layout:
    def __init__(
        self,
        state: xr.Dataset,
        names: list[str],
        described: Mapping[str, Variable] | None = None,
        from_file: bool = False,
        model: Description | None = None,
        observed: Collection[str] | None = (),
    ) -> None:
        """The `names` are analysed. If they are already `described`, their masks are not read from `state`.

        Values `from_file` are held to their valid range even if these are all within it. Of the other
        variables, and of the quantities that have standard names, the layout has only what is `observed`;
        None asks for every standard name.
        """
        if not names:
            raise InputError("the state has no floating-point variable to assimilate into")
        model = model or describe(state)
        self.title = model.title
        self.family, self.hints, self.misleading = model.family, model.hints, model.misleading
        self.without_land = model.without_land
        self.least = {name: least for name, least in model.least.items() if name in names}
        surveyor = Surveyor(state, model, names, described or {}, from_file)
        self.variables = {name: surveyor.placed(name) for name in names}
        finder = QuantityFinder(model, surveyor.placed, names)
        self.quantities: dict[str, Quantity] = {
            name: found
            for name in (finder.names() if observed is None else sorted(observed))
            if (found := finder(name))
        }
        self.lacking = finder.lacking  # why some quantities cannot be had
        for name in sorted(name for name in observed or () if ABOVE in name):
            self._add_anomaly(name, model)
        self.observable = finder.names()
        self.unanalysed = [name for name in model.fields if name in model.varying and name not in names]
        parts = [part for found in self.quantities.values() for part in found.every_part()]
        terms = [term for part in parts for term in part.formula.terms]
        terms += [term for grid in self.grids for own in grid.verticals for term in own.terms]
        terms += [flag.name for name in (*names, *terms) for flag in surveyor.masked(name).flags]
        # What the operators read of each member beside the analysed variables.
        self.inputs = {name: surveyor.masked(name) for name in dict.fromkeys(terms) if name not in names}
        view, dims = model.state, {dim for variable in self.variables.values() for dim in variable.dims}
        placing = {
            one.name
            for variable in self.variables.values()
            for one in variable.coordinates
            if not one.numbered
        }
        marked = {*state.coords, *coordinate_variables(state), *placing} - {*names}
        self.coords = {
            str(name): found.compute()
            for name, found in (
                dict(view.variables) | {dim: state.variables[dim] for dim in state.indexes}
            ).items()
            if name in marked and dims.issuperset(found.dims) and (found.ndim or name != "time")
        }
        across = (own for grid in self.grids for own in grid.coordinates if own.kind in HORIZONTAL)
        # The horizontal coordinates that are no axes: those of curvilinear grids, meshes and stations.
        self.positions = list(dict.fromkeys(own.name for own in across if own.dims != (own.name,)))
        self.named_grid = named_grid(view, names, self.coords)  # the output keeps these too

    def quantity(self, name: str) -> Quantity:
        """Also of an analysed variable."""
        if name in self.quantities:
            return self.quantities[name]
        return Quantity((Part.of(variable := self.variables[name]),), str(variable.attrs.get("units") or ""))

    def _add_anomaly(self, key: str, model: Description) -> None:
        name, _, surface = key.partition(ABOVE)
        if name not in (*self.variables, *self.quantities):
            return
        whole = self.quantity(name)
        grid, mean = whole.parts[0].grid, model.get(surface)
        units = str(model.array(surface).attrs.get("units", whole.units)) if mean else ""
        change = conversion(units, whole.units or units)
        if (
            not (mean and change and (mean := model.fit(mean * change[0] + change[1], grid.name)))
            or whole.function
        ):
            self.lacking[key] = (
                f"neither it nor its grid has a variable {surface!r} on the points of {grid.name!r}, "
                "in like units"
            )
        else:
            self.quantities[key] = replace(
                whole, parts=(Part(whole.parts[0].formula - mean, grid), *whole.parts[1:])
            )

    @property
    def grids(self) -> list[Variable]:
        """All that observations may be placed on."""
        parts = (part for found in self.quantities.values() for part in found.every_part())
        return [*self.variables.values(), *(part.grid for part in parts)]

    @property
    def held(self) -> dict[str, Variable]:
        """All that is kept of each member."""
        return self.variables | self.inputs

    def allocate(self, members: int) -> Fields:
        return {name: np.empty((members, *found.shape), found.dtype) for name, found in self.held.items()}

    @contextmanager
    def hinting(self) -> Iterator[None]:
        """End the message of an error with what the files are known to lack."""
        try:
            yield
        except InputError as error:
            if hints := [hint for hint in self.hints if hint not in str(error)]:
                raise InputError("; ".join([str(error), *hints])) from None
            raise


def simulated_layout(
    state: xr.Dataset,
    names: list[str],
    observed: Collection[str],
    described: Mapping[str, Variable] | None = None,
) -> Layout:
    """A model is free to move its levels, also where it holds them as a coordinate."""
    varying = {str(name) for name, found in state.data_vars.items() if FIXED not in found.encoding}
    return Layout(
        state,
        names,
        described,
        model=describe(state, varying=varying | moving_levels(state)),
        observed=observed,
    )
