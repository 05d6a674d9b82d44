"""The observation operator: from members' fields to their equivalents of the observations."""

import pickle
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from assim.errors import InputError
from assim.kernels.fields import interpolate
from assim.observations.operators.sampled import Sampled, entries_of, runs
from assim.state.layout import Fields
from assim.state.profiles import Change, Known, Read


class UserFunction:
    """Pickles even if it is a lambda or a closure."""

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self.function = function

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(self.function)

    def __setstate__(self, state: bytes) -> None:
        self.function = pickle.loads(state)


@dataclass(frozen=True)
class Derived:
    """Observations that are a user's function of state variables, each interpolated to their positions."""

    name: str
    function: UserFunction
    rows: np.ndarray  # ascending
    inputs: dict[str, "Operator"]  # by argument; a row for each observation, or for each of its levels
    levels: dict[str, int]  # of the inputs that are whole profiles
    columns: dict[str, np.ndarray]  # arguments from the table

    def fill(self, fields: Fields, result: np.ndarray) -> None:
        arguments = {name: operator(fields, len(result)) for name, operator in self.inputs.items()}
        for name, levels in self.levels.items():
            arguments[name] = arguments[name].reshape(len(result), -1, levels)
        # A member at a time, so that the bits cannot depend on how the members are shared among workers.
        for member, equivalents in enumerate(result):
            own = {name: values[member] for name, values in arguments.items()}
            # It may be dry there, or its levels may not reach.
            known = ~np.any([np.isnan(at).reshape(len(at), -1).all(axis=1) for at in own.values()], axis=0)
            if known.any():
                equivalents[self.rows[known]] = self._call(
                    {name: at[known] for name, at in own.items()}, known
                )

    def _call(self, own: dict[str, np.ndarray], known: np.ndarray) -> np.ndarray:
        try:
            returned = np.asarray(
                self.function.function(**own, **{k: v[known] for k, v in self.columns.items()})
            )
        except Exception as error:
            error.add_note(f"raised by the operator of {self.name!r}")
            raise
        if returned.shape != (known.sum(),) or returned.dtype.kind not in "fiub":
            raise InputError(
                f"the operator of {self.name!r} returned {returned.dtype} of shape {returned.shape}, "
                f"not a number for each of its {known.sum()} observations"
            )
        if not (finite := np.isfinite(returned)).all():
            given = ", ".join(f"{name} = {np.ravel(at[finite.argmin()])[0]:g}" for name, at in own.items())
            raise InputError(
                f"the operator of {self.name!r} returned {returned[finite.argmin()]} for {given}"
            )
        return returned

    def take(self, rows: np.ndarray) -> "Derived":
        (kept, new_rows), inputs = entries_of(self.rows, rows), {}
        for name, operator in self.inputs.items():
            levels = self.levels.get(name, 1)
            inputs[name] = operator.take((kept[:, None] * levels + np.arange(levels)).reshape(-1))
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, rows=new_rows, inputs=inputs, columns=columns)


@dataclass(frozen=True)
class Combined:
    """Observations of a `Quantity`. Each is one sample of it, or once superobbed, a mean of several."""

    rows: np.ndarray  # of each sample, ascending
    inputs: dict[int, "Operator"]  # the quantity's parts; each has a row for each sample
    function: Callable[..., np.ndarray] | None
    place: np.ndarray | None  # of each sample, for a function that depends on it
    shares: np.ndarray | None = None

    def fill(self, fields: Fields, result: np.ndarray) -> None:
        parts = [operator(fields, len(result)) for operator in self.inputs.values()]
        firsts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        for equivalents, *own in zip(result, *parts, strict=True):
            with np.errstate(invalid="ignore"):
                keywords = {} if self.place is None else {"place": self.place}
                values = self.function(*own, **keywords) if self.function else sum(own[1:], own[0])
            equivalents[self.rows[firsts]] = (
                values if self.shares is None else np.add.reduceat(values * self.shares, firsts)
            )

    def _with(self, kept: np.ndarray, rows: np.ndarray, shares: np.ndarray | None) -> "Combined":
        inputs = {number: operator.take(kept) for number, operator in self.inputs.items()}
        return Combined(rows, inputs, self.function, None if self.place is None else self.place[kept], shares)

    def take(self, rows: np.ndarray) -> "Combined":
        kept, new_rows = entries_of(self.rows, rows)
        return self._with(kept, new_rows, None if self.shares is None else self.shares[kept])

    def merged(self, rows: np.ndarray, into: np.ndarray, shares: np.ndarray) -> "Combined":
        """Each row of `into` becomes the sum of shares × rows that go into it. The others stay."""
        samples, which = entries_of(self.rows, rows)
        unchanged = np.flatnonzero(~np.isin(self.rows, into))
        targets = np.r_[self.rows[unchanged], into[which]]
        order = np.argsort(targets, kind="stable")
        factors = np.r_[np.ones(len(unchanged)), shares[which]]
        factors *= 1.0 if self.shares is None else self.shares[np.r_[unchanged, samples]]
        return self._with(np.r_[unchanged, samples][order], targets[order], factors[order])


@dataclass(frozen=True)
class Operator:
    """A sparse matrix with a row for each observation, whose weights sum to one, and the rows that are
    no fixed weights.

    A row that has no entries and is none of those gives NaN.
    """

    names: tuple[str, ...]  # of what is observed: state variables, or else names that have a function
    variable: np.ndarray  # index into names
    starts: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    derived: tuple[Derived | Combined | Sampled, ...] = ()
    offsets: np.ndarray | None = None  # added to the equivalents

    @classmethod
    def of(cls, count: int, *derived: Derived | Combined | Sampled) -> "Operator":
        """With no matrix."""
        return cls(
            ("",),
            np.zeros(count, np.int8),
            np.zeros(count + 1, np.int8),
            np.empty(0, np.int32),
            np.empty(0),
            derived,
        )

    @classmethod
    def picking(cls, name: str, flat: np.ndarray) -> "Operator":
        """A row for each of these points of one variable."""
        return cls((name,), np.zeros(len(flat), np.int8), np.arange(len(flat) + 1), flat, np.ones(len(flat)))

    @property
    def functions(self) -> list[Derived]:
        """The user's."""
        return [found for found in self.derived if isinstance(found, Derived)]

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        filled = self.starts[1:] > self.starts[:-1]
        return {name: ((self.variable == code) & filled).nonzero()[0] for code, name in enumerate(self.names)}

    def __call__(self, fields: Fields, members: int | None = None) -> np.ndarray:
        """Each member's equivalent of each observation: (members, observations)."""
        members = len(next(iter(fields.values()))) if members is None else members
        result = np.empty((members, len(self.variable)))
        result.fill(np.nan)
        if not members:
            return result
        for name, rows in self._rows.items():
            if len(rows):
                values = fields[name].reshape(members, -1)
                interpolate(values, rows, self.starts, self.points, self.weights, result)
        for derived in self.derived:
            derived.fill(fields, result)
        return result if self.offsets is None else result + self.offsets

    def __getitem__(self, rows: slice) -> "Operator":
        first, stop, _ = rows.indices(len(self.variable))
        if self.derived or self.offsets is not None:
            return self.take(np.arange(first, stop))
        starts = self.starts[first : stop + 1]
        entries = slice(starts[0], starts[-1])
        return Operator(
            self.names, self.variable[rows], starts - starts[0], self.points[entries], self.weights[entries]
        )

    def take(self, rows: np.ndarray) -> "Operator":
        derived = tuple(part for found in self.derived if len((part := found.take(rows)).rows))
        offsets = None if self.offsets is None else self.offsets[rows]
        if not len(self.points):
            starts = np.zeros(len(rows) + 1, self.starts.dtype)
            return replace(
                self, variable=self.variable[rows], starts=starts, derived=derived, offsets=offsets
            )
        lengths = self.starts[rows + 1] - self.starts[rows]
        entries, starts = runs(self.starts[rows], lengths), np.r_[0, np.cumsum(lengths)]
        return Operator(
            self.names,
            self.variable[rows],
            starts,
            self.points[entries],
            self.weights[entries],
            derived,
            offsets,
        )

    def _entries(self) -> Iterator[tuple[str, np.ndarray]]:
        """For each variable that the matrix reads, which entries do."""
        codes = np.repeat(self.variable, np.diff(self.starts))
        for code, name in enumerate(self.names):
            if (own := codes == code).any():
                yield name, own

    def samples(self) -> Iterator[tuple[np.ndarray, Sampled]]:
        """Each part that follows the members' levels, with the rows that its own go into."""
        for found in self.derived:
            if isinstance(found, Sampled):
                yield found.rows, found
            else:
                yield from (
                    (found.rows[rows], own) for one in found.inputs.values() for rows, own in one.samples()
                )

    def _reads(self) -> Iterator[tuple[str, np.ndarray | Read]]:
        yield from ((name, self.points[own]) for name, own in self._entries())
        for found in self.derived:
            if isinstance(found, Sampled):
                yield from ((read.name, read) for read in found.reads())
            else:
                yield from (read for operator in found.inputs.values() for read in operator._reads())

    def reads(self, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
        """The flat indices that are read of each variable, or of these, in ascending order."""
        found: dict[str, list[np.ndarray]] = {}
        for name, read in self._reads():
            if names is None or name in names:
                found.setdefault(name, []).append(read.points.reshape(-1) if isinstance(read, Read) else read)
        return {name: np.unique(np.concatenate(points)) for name, points in found.items()}

    def compact(self) -> tuple[dict[str, np.ndarray], "Operator"]:
        """`reads`, and the same operator for fields that hold those points alone."""
        reads = self.reads()

        def renumbered(read: Read) -> Read:
            return Read(read.name, np.searchsorted(reads[read.name], read.points), np.zeros_like(read.steps))

        return reads, self._mapped(renumbered, reads)

    def with_fixed(self, reads: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray]) -> "Operator":
        """For fields that lack some variables, whose `values` at their `reads` are given here."""

        def fixed(read: Read) -> Read | Known:
            if read.name not in values:
                return read
            return Known(values[read.name][np.searchsorted(reads[read.name], read.points)])

        return self._mapped(fixed, None)

    def _mapped(self, change: Change, reads: Mapping[str, np.ndarray] | None) -> "Operator":
        """With `reads`, the matrix's points are renumbered as places in those."""
        points = self.points if reads is None else np.empty_like(self.points)
        for name, own in () if reads is None else self._entries():
            points[own] = np.searchsorted((reads or {})[name], self.points[own])
        derived = []
        for found in self.derived:
            if isinstance(found, Sampled):
                derived.append(found.mapped(change))
            else:
                inputs: Any = {name: one._mapped(change, reads) for name, one in found.inputs.items()}
                derived.append(replace(found, inputs=inputs))  # type: ignore[arg-type]
        return replace(self, points=points, derived=tuple(derived))
