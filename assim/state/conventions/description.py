"""What is known of a state beyond its arrays: positions, masks, levels, and what its variables measure."""

from collections.abc import Collection, Iterable

import numpy as np
import xarray as xr

from assim.errors import InputError, check_choice
from assim.state.conventions import staggering
from assim.state.conventions.facts import Flag, Levels, Provided, Vector
from assim.state.conventions.lookup import Lookup
from assim.state.coordinates import Connectivity
from assim.state.formulas import Formula, Operand, Stored, as_formula
from assim.state.meanings import NOMINAL
from assim.state.sphere import angles_of, unit_vectors

NEAR_SURFACE = " near the surface"  # ends the key of what a station without a height observes
_POSITION_ATTRS = {
    "degrees": (
        {"units": "degrees_east", "standard_name": "longitude"},
        {"units": "degrees_north", "standard_name": "latitude"},
    ),
    "radians": (
        {"units": "radian", "standard_name": "longitude"},
        {"units": "radian", "standard_name": "latitude"},
    ),
    "m": ({"units": "m", "axis": "X"}, {"units": "m", "axis": "Y"}),
}


class Description(Lookup):
    """What assim makes of one member. `describe` returns it, and a `Conventions` adds to it.

    ``model["P"]`` is a variable as a `Formula`, and ``"P" in model`` tells whether the member or its grid
    has it. A method that takes `names` passes over those that the member lacks.

    Parameters
    ----------
    state : xarray.Dataset
        One member, with the variables of its grid. No values are read until they are needed.
    varying : collection of str
        The variables that may differ between members or times.

    Attributes
    ----------
    state : xarray.Dataset
        The same, with any positions that were added.
    family, variant, title : str
        The name of the conventions, if any; what followed a colon in it; and their name for people.
    prognostic, fixed : list of str
        The variables to analyse by default, and those never to: the grid, terrain and accumulators.
    least : dict of str to float
        Lower bounds without which the model would not restart.
    misleading : dict of str to str
        For a variable that observations of the same name cannot mean, the standard name that they may.
    hints : list of str
        What the files lack, and what to give. These end the message when an observation cannot be placed.
    without_land : bool
        Set it for an atmosphere, whose zeros are never land.
    selected : dict of str to int
        The index to observe along a dimension such as a leapfrog scheme's time levels.

    Examples
    --------
    >>> import assim, xarray as xr
    >>> model = assim.describe(xr.Dataset({"theta": ("x", [-10.0, 5.0])}))
    >>> model.provide("air_potential_temperature", model["theta"] + 300, "K")
    >>> model.matching("the.*"), model.first("th", "theta")
    (['theta'], 'theta')
    """

    def __init__(self, state: xr.Dataset, varying: Collection[str]) -> None:
        super().__init__(state, varying)
        self.family, self.variant, self.title, self.without_land = "", "", "", False
        self.prognostic: list[str] = []
        self.fixed: list[str] = []
        self.least: dict[str, float] = {}
        self.misleading: dict[str, str] = {}
        self.hints: list[str] = []
        self.placed: dict[str, tuple[str, str]] = {}
        self.meshes: dict[tuple[str, ...], Connectivity] = {}
        self.masks: dict[str, list[Formula]] = {}
        self.flags: dict[str, list[Flag]] = {}
        self.levels: list[Levels] = []
        self.holders: dict[str, str] = {}  # of levels: depth, height, pressure or thickness
        self.provided: dict[str, Provided] = {}
        self.vectors: dict[str, Vector] = {}

    def place(
        self,
        names: Iterable[str],
        east: Operand,
        north: Operand,
        units: str = "degrees",
        shift: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """Give variables their horizontal positions, unless they have been given some already.

        Parameters
        ----------
        names : list of str
            The variables. Those that are staggered against the positions get interpolated ones.
        east, north : Formula or array
            The longitudes and latitudes, or x and y, over the same dimensions.
        units : {"degrees", "radians", "m"}, default "degrees"
            The units of both.
        shift : (float, float), default (0, 0)
            How many cells on the variables lie along the last two dimensions, where sizes do not tell.
        """
        check_choice("unit of positions", units, _POSITION_ATTRS)
        if not (names := [name for name in names if name in self.fields and name not in self.placed]):
            return
        formulas = [as_formula(own) * (180 / np.pi if units == "radians" else 1.0) for own in (east, north)]
        source, added = formulas[0].sizes, dict[tuple[str, ...], tuple[str, str]]()
        for name in names if source else ():
            target = {
                dim: size
                for dim, size in self.state[name].sizes.items()
                if dim in (*self.sizes(name), *source)
            }
            # Only a structured grid is staggered by a point.
            if (pairs := staggering.pair_dims(source, target, slack=int(len(source) > 1))) is None:
                continue
            if not pairs and not any(shift) and (own := self._own_positions([east, north], units)):
                added[tuple(source)] = own
            if (dims := tuple(pairs.get(dim, dim) for dim in source)) not in added:
                sizes = {dim: target[new] for dim, new in zip(source, dims, strict=True)}
                one, other = (self.evaluate(formula).transpose(*source) for formula in formulas)
                shifts = dict(zip(list(source)[-2:], shift, strict=False))
                values = staggering.staggered_positions(one, other, sizes, shifts, units != "m")
                added[dims] = self._add_positions(name, dims, values, units)
            self.placed[name] = added[dims]

    def _own_positions(self, given: list[Operand], units: str) -> tuple[str, str] | None:
        """The names of two variables that can serve as they are, once they have the attributes."""
        names = [own.name for own in given if isinstance(own, Stored) and own.name in self]
        for name, attrs in zip(names, _POSITION_ATTRS[units], strict=True) if len(names) == 2 else ():
            found = self.state.variables[name]
            found.attrs = {key: own for key, own in found.attrs.items() if key != "standard_name"} | attrs
        return (names[0], names[1]) if len(names) == 2 else None

    def _add_positions(
        self, name: str, dims: tuple[str, ...], values: list[np.ndarray], units: str
    ) -> tuple[str, str]:
        labels = [f"{word}_{name}_points" for word in (("x", "y") if units == "m" else ("lon", "lat"))]
        for label, own, attrs in zip(
            labels, values, _POSITION_ATTRS["m" if units == "m" else "degrees"], strict=True
        ):
            self.state.coords[label] = xr.Variable(dims, own, attrs)
        return labels[0], labels[1]

    def add_mesh(
        self,
        faces: np.ndarray | None,
        dims: tuple[str, ...],
        nodes: tuple[np.ndarray, np.ndarray] | None = None,
        face_dim: str = "",
        edge_dim: str = "",
        units: str = "degrees",
    ) -> None:
        """Give a mesh's own connectivity, so that what is outside the mesh is outside the domain.

        Parameters
        ----------
        faces : ndarray of int, shape (faces, corners), or None
            The nodes of each face, counted from 0, with −1 for none. None has the points triangulated.
        dims : tuple of str
            The dimensions of the nodes. It is empty if no variable lies on them.
        nodes : (ndarray, ndarray), optional
            Their positions, which variables on faces and edges need.
        face_dim, edge_dim : str, optional
            The dimensions of the faces and of the edges.
        units : {"degrees", "m"}, default "degrees"
            The units of the nodes' positions.
        """
        count = len(nodes[0]) if nodes else np.prod([self.state.sizes[dim] for dim in dims])
        if faces is not None and faces.max() >= count:
            raise InputError(
                f"the mesh's faces name node {faces.max()}, counted from 0, and it has {count} nodes"
            )
        self.meshes.setdefault(dims, Connectivity(faces, None, False))
        if faces is None or nodes is None:
            return
        for dim in filter(None, (face_dim, edge_dim)):
            self.meshes.setdefault((dim,), Connectivity(faces, np.array(nodes, np.float64), dim == face_dim))
        if face_dim in self.state.dims and dims:
            self.stagger(dims[0], face_dim, faces)
            parts = nodes if units == "m" else unit_vectors(*nodes)
            means = [(own[faces] * (faces >= 0)).sum(axis=1) / (faces >= 0).sum(axis=1) for own in parts]
            east, north = (
                xr.Variable(face_dim, own) for own in (means if units == "m" else angles_of(*means))
            )
            listed = [
                name
                for name in self.matching(dims=[face_dim])
                if "coordinates" not in {*self.state[name].attrs, *self.state[name].encoding}
            ]
            self.place(listed, east, north, units)

    def mask(self, names: Iterable[str], wet: Operand) -> None:
        """Mask points, such as land, that are the same in every member at every time.

        Parameters
        ----------
        names : list of str
            The variables. A staggered point is masked if any of its neighbours is.
        wet : Formula or array
            It is 1 where they hold data, and 0 where they do not.
        """
        for name in (name for name in names if name in self.fields):
            if (fitted := self.fit(wet, name)) is not None:
                self.masks.setdefault(name, []).append(fitted)

    def mask_dry(self, names: Iterable[str], flag: str, marks_dry: bool = False) -> None:
        """Mask the points that have fallen dry, which may differ by member and time.

        Parameters
        ----------
        names : list of str
            The variables. Those that lack one of the flag's dimensions are passed over.
        flag : str
            The variable that is not zero where they are wet.
        marks_dry : bool, default False
            Set it if the flag is the other way round.
        """
        dims = {dim for dim, size in self.array(flag).sizes.items() if size > 1}
        self.fixed.append(flag)
        for name in (name for name in names if name in self.fields and name != flag):
            if dims <= {*self.state.variables[name].dims} and flag in self.varying:
                self.flags.setdefault(name, []).append(Flag(flag, marks_dry))
            elif flag not in self.varying:
                self.mask([name], self[flag].apply(np.equal if marks_dry else np.not_equal, 0.0))

    def add_levels(
        self,
        dim: str,
        quantity: str,
        formula: Operand | None,
        ends: Iterable[Operand] = (),
        names: Iterable[str] | None = None,
        caveat: str = "",
    ) -> None:
        """Say where the levels along a dimension lie. Each member is observed on its own.

        Parameters
        ----------
        dim : str
            The dimension of the levels.
        quantity : {"depth", "height", "pressure"}
            What the formula gives, in metres or in pascals. A dimension may have both kinds.
        formula : Formula, array or None
            It is moved to the points of staggered variables. None says that the files lack its terms, and
            that the dimension's own coordinate is only nominal.
        ends : list of Formula, optional
            The sea's surface and floor, in the same quantity. The outer levels' values hold as far as these.
        names : list of str, optional
            The variables on these levels; by default all that have the dimension.
        caveat : str, optional
            A warning for when an observation is placed by them.
        """
        check_choice("quantity of levels", quantity, ("depth", "height", "pressure"))
        if formula is None and dim in self:
            self.state.variables[dim].attrs[NOMINAL] = 1
        elif formula is not None and dim in (formula := as_formula(formula)).sizes:
            own = tuple(self.matching(dims=[dim]) if names is None else names)
            self.levels.append(Levels(dim, quantity, formula, own, tuple(map(as_formula, ends)), caveat))

    def provide(
        self,
        standard_name: str,
        formula: Formula | str,
        units: str,
        near_surface: bool = False,
        caveat: str = "",
    ) -> None:
        """Say how to get a quantity. assim derives related ones, such as in situ from potential temperature.

        Parameters
        ----------
        standard_name : str
            Its name in CF's table. The first formula for a name stands.
        formula : Formula or str
            It, or the name of the variable that holds it. It lies on the points of its first variable.
        units : str
            The formula's units.
        near_surface : bool, default False
            Whether it is the value at 2 m or 10 m, for observations that give no vertical position.
        caveat : str, optional
            A warning for when it is observed.
        """
        if isinstance(formula, str) and formula not in self.fields:
            return
        formula = self[formula] if isinstance(formula, str) else formula
        # One of the grid file's variables alone would be the same in every member.
        homes = [leaf.name for leaf in formula.leaves() if leaf.name in self.fields]
        homes += self.fields if homes else []
        if like := next(
            (name for name in homes if {*formula.sizes} <= {*self.state.variables[name].dims}), ""
        ):
            key = standard_name + NEAR_SURFACE * near_surface
            self.provided.setdefault(key, Provided(formula, units, like, caveat))

    def provide_vector(
        self,
        kind: str,
        x: str,
        y: str,
        units: str = "m s-1",
        turn: tuple[Formula, Formula] | None = None,
        near_surface: bool = False,
        centres: str | None = None,
    ) -> None:
        """Name the components along the grid, from which the eastward and northward ones are rotated.

        Parameters
        ----------
        kind : str
            What follows ``eastward_`` in the standard name, such as "wind" or "sea_water_velocity".
        x, y : str
            The variables along the grid's last dimension, and along the one before.
        units : str, default "m s-1"
            The units of both.
        turn : (Formula, Formula), optional
            The cosine and sine of the angle from east to the grid's x, anticlockwise. By default they are
            worked out from the positions.
        near_surface : bool, default False
            As for `provide`.
        centres : str, optional
            For a grid whose lines are not at right angles, and components that are projections on them: a
            variable at the cells' centres, where they are combined.
        """
        if x in self.fields or y in self.fields:
            self.used.update(name for name in (x, y, centres) if name and name in self)
            self.vectors.setdefault(kind + NEAR_SURFACE * near_surface, Vector(x, y, units, turn, centres))
