"""Fields that are worked out from a state's variables, such as its levels or its temperature."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.kernels.levels import running_sums
from assim.state.packing import find_packing
from assim.state.profiles import FlatFields, Known, Profiles, Read, computed

Index: TypeAlias = Mapping[str, np.ndarray]  # of some columns, along each dimension but that of the levels
_VANISHED = 0.01  # a layer thinner than this, in metres or pascals, holds no value


class Formula:
    """A field that is worked out from a member's variables, wherever observations need it.

    Indexing a `Description` gives one. Formulas combine with each other, with numbers and with xarray's
    arrays through ``+``, ``-``, ``*``, ``/`` and ``**``, and broadcast by the names of their dimensions.

    Attributes
    ----------
    sizes : dict of str to int
        Its dimensions, less those of length 1.

    Examples
    --------
    >>> import assim, xarray as xr
    >>> model = assim.describe(xr.Dataset({"h": (("k", "x"), [[10.0, 20.0], [30.0, 40.0]])}))
    >>> model.evaluate(model["h"].running_sum("k", 0.5) + 1).values.tolist()
    [[6.0, 11.0], [26.0, 41.0]]
    """

    sizes: dict[str, int]
    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self) -> None:
        self.sizes, self._parts = {}, tuple[Formula, ...]()

    def on(self, index: Index) -> Profiles:
        raise NotImplementedError

    def leaves(self) -> Iterator["Stored"]:
        for part in self._parts:
            yield from part.leaves()

    @property
    def terms(self) -> list[str]:
        """The variables that it reads of each member."""
        return list(dict.fromkeys(leaf.name for leaf in self.leaves() if leaf.fixed is None))

    def evaluate(self, fields: FlatFields, along: str | None = None) -> xr.Variable:
        """All of it. It is quicker if `along` names its levels."""
        across = {dim: size for dim, size in self.sizes.items() if dim != along}
        indices = np.indices(list(across.values())).reshape(len(across), math.prod(across.values()))
        sizes = across | {dim: size for dim, size in self.sizes.items() if dim == along}
        values = self.on(dict(zip(across, indices, strict=True)))(fields)
        values = np.broadcast_to(values, (indices.shape[1], self.sizes.get(along or "", 1)))
        return xr.Variable(list(sizes), values.reshape(list(sizes.values()))).transpose(*self.sizes)

    def apply(self, function: Callable[..., np.ndarray], *others: "Operand") -> "Formula":
        """Make the formula that is a function of this one, point by point.

        Parameters
        ----------
        function : callable
            It takes NumPy arrays that broadcast against each other. It must be defined in a module, so that
            it can be sent to workers.
        *others : Formula, array or float
            Its arguments after the first.

        Returns
        -------
        Formula
        """
        return _Applied(function, self, *map(as_formula, others))

    def at(self, dim: str, index: int) -> "Formula":
        """Take one index along a dimension, such as the top level.

        Parameters
        ----------
        dim : str
            The dimension, which the result lacks.
        index : int
            The index to take; −1 is the last.

        Returns
        -------
        Formula
        """
        return self.averaged(dim, "", np.array([[index % self.sizes[dim]]])) if dim in self.sizes else self

    def averaged(
        self, dim: str, to: str, neighbours: np.ndarray, weights: np.ndarray | None = None
    ) -> "Formula":
        """Move to other points, such as staggered ones, or a mesh's faces.

        Parameters
        ----------
        dim : str
            The dimension along which the values lie now.
        to : str
            The dimension of the new points, which may be the same.
        neighbours : ndarray of int, shape (new points, k)
            The indices along `dim` that each new point is the mean of; −1 is none. Masked ones are left out.
        weights : ndarray, shape (new points, k), optional
            Factors for a weighted sum, in the place of the mean.

        Returns
        -------
        Formula
        """
        return _Averaged(self, dim, to, neighbours, weights) if dim in self.sizes else self

    def running_sum(self, dim: str, share: float, backward: bool = False) -> "Formula":
        """Add up the thicknesses of layers.

        Parameters
        ----------
        dim : str
            The dimension of the layers.
        share : float
            How much of a layer's own thickness counts: 0.5 gives its centre, which is NaN if the layer has
            vanished, and 1 its far side.
        backward : bool, default False
            Whether to start from the last layer.

        Returns
        -------
        Formula
        """
        return _Summed(self, dim, share, backward) if dim in self.sizes else self * share

    def __add__(self, other: "Operand") -> "Formula":
        return self.apply(np.add, other)

    def __sub__(self, other: "Operand") -> "Formula":
        return self.apply(np.subtract, other)

    def __rsub__(self, other: "Operand") -> "Formula":
        return as_formula(other) - self

    def __mul__(self, other: "Operand") -> "Formula":
        return self.apply(np.multiply, other)

    def __truediv__(self, other: "Operand") -> "Formula":
        return self.apply(np.divide, other)

    def __rtruediv__(self, other: "Operand") -> "Formula":
        return as_formula(other) / self

    def __pow__(self, other: "Operand") -> "Formula":
        return self.apply(np.power, other)

    def __neg__(self) -> "Formula":
        return self.apply(np.negative)

    __radd__, __rmul__ = __add__, __mul__


Operand: TypeAlias = Formula | xr.Variable | xr.DataArray | float


def as_formula(value: Operand) -> Formula:
    if isinstance(value, Formula):
        return value
    fixed = value.variable if isinstance(value, xr.DataArray) else value
    fixed = fixed if isinstance(fixed, xr.Variable) else xr.Variable((), float(fixed))
    return Stored("", fixed, varies=False)


def decoded(name: str, variable: xr.Variable) -> np.ndarray:
    """As floats, with NaN for what is no data."""
    packing = find_packing(name, stored := variable.values, variable.attrs, variable.encoding)
    return np.asarray(stored if packing is None else packing.decode(stored), np.float64)


class Stored(Formula):
    """A variable: each member's own if it `varies`, and else the one that is given, read when needed."""

    def __init__(self, name: str, variable: xr.Variable, varies: bool) -> None:
        super().__init__()
        self.name, self.fixed = name, None if varies else variable
        self.sizes = {str(dim): size for dim, size in variable.sizes.items() if size > 1}

    def leaves(self) -> Iterator["Stored"]:
        yield self

    @cached_property
    def _values(self) -> np.ndarray:
        assert self.fixed is not None
        return decoded(self.name, self.fixed).reshape(-1)

    def on(self, index: Index) -> Profiles:
        if len(free := [dim for dim in self.sizes if dim not in index]) > 1:
            raise InputError(f"cannot tell which of {' and '.join(free)} holds the levels of {self.name!r}")
        first, steps, stride = np.zeros(1, np.intp), np.zeros(1, np.intp), 1
        for dim, size in reversed(self.sizes.items()):
            if dim in index:
                first = first + index[dim] * stride
            else:
                steps = np.arange(size) * stride
            stride *= size
        read = Read(self.name, first[:, None], steps)
        return read if self.fixed is None else Known(self._values[read.points])


class _Applied(Formula):
    def __init__(self, function: Callable[..., np.ndarray], *parts: Formula) -> None:
        self._function, self._parts, self.sizes = function, parts, {}
        for part in sorted(parts, key=lambda own: -len(own.sizes)):
            for dim, size in part.sizes.items():
                if self.sizes.setdefault(dim, size) != size:
                    raise InputError(
                        f"a formula's terms have {self.sizes[dim]} and {size} points along {dim!r}"
                    )

    def on(self, index: Index) -> Profiles:
        return computed(self._function, *(part.on(index) for part in self._parts))


def _mean(*values_and_weights: np.ndarray) -> np.ndarray:
    total, count = np.zeros(()), np.zeros(())
    for values, weights in zip(values_and_weights[::2], values_and_weights[1::2], strict=True):
        weights = weights * ~np.isnan(values)
        total, count = total + np.where(weights != 0, values, 0.0), count + weights
    return total / np.where(count > 0, count, np.nan)


def _weighted_sum(*values_and_weights: np.ndarray) -> np.ndarray:
    pairs = zip(values_and_weights[::2], values_and_weights[1::2], strict=True)
    return sum((np.where(weights != 0, values * weights, 0.0) for values, weights in pairs), np.zeros(()))


def _across_levels(
    combine: Callable[..., np.ndarray], neighbours: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    pairs = zip(neighbours.T, weights.T, strict=True)
    return combine(*(own for levels, factors in pairs for own in (values[:, levels], factors[None])))


class _Averaged(Formula):
    def __init__(
        self, source: Formula, dim: str, to: str, neighbours: np.ndarray, weights: np.ndarray | None
    ):
        if neighbours.max() >= source.sizes[dim]:
            raise InputError(
                f"the grid names point {neighbours.max()} of {dim!r}, which has {source.sizes[dim]}"
            )
        self._parts, self._dim, self._to = (source,), dim, to
        self._combine = _mean if weights is None else _weighted_sum
        self._neighbours = np.maximum(neighbours, 0).astype(np.intp)
        self._weights = (neighbours >= 0) * (1.0 if weights is None else weights)
        sizes = [(to, len(neighbours)) if own == dim else (own, size) for own, size in source.sizes.items()]
        self.sizes = {own: size for own, size in sizes if size > 1}

    def on(self, index: Index) -> Profiles:
        (source,), others = (
            self._parts,
            {dim: at for dim, at in index.items() if dim not in (self._to, self._dim)},
        )
        if self._to in self.sizes and self._to not in index:
            return computed(
                partial(_across_levels, self._combine, self._neighbours, self._weights), source.on(others)
            )
        at = index[self._to] if self._to in self.sizes else np.zeros(1, np.intp)
        parts = [source.on(others | {self._dim: own}) for own in self._neighbours[at].T]
        if len(parts) == 1 and (self._weights == 1).all():
            return parts[0]
        weights = [Known(own[:, None]) for own in self._weights[at].T]
        return computed(self._combine, *(own for pair in zip(parts, weights, strict=True) for own in pair))


def _running_sum(share: float, backward: bool, thickness: np.ndarray) -> np.ndarray:
    own = np.require(thickness[:, ::-1] if backward else thickness, requirements=["C", "W"])
    running_sums(own, float(share), _VANISHED if 0 < share < 1 else 0.0, total := np.empty(own.shape))
    return total[:, ::-1] if backward else total


def _pick(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, levels.astype(np.intp), 1)


class _Summed(Formula):
    def __init__(self, source: Formula, dim: str, share: float, backward: bool) -> None:
        self._parts, self._dim, self.sizes = (source,), dim, source.sizes
        self._sum = partial(_running_sum, share, backward)

    def on(self, index: Index) -> Profiles:
        whole = computed(
            self._sum, self._parts[0].on({dim: at for dim, at in index.items() if dim != self._dim})
        )
        return computed(_pick, whole, Known(index[self._dim][:, None])) if self._dim in index else whole
