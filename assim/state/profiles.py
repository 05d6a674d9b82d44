"""A formula on chosen columns of the grid: from one member's fields to an array (columns, levels).

Either side of the result may be 1, where the formula does not vary along it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from assim.kernels.levels import gather

FlatFields: TypeAlias = Mapping[str, np.ndarray]  # one member's variables, each along one axis


@dataclass(frozen=True, eq=False)
class Read:
    """A variable's values at the flat indices first + steps."""

    name: str
    first: np.ndarray  # (columns, 1 or levels)
    steps: np.ndarray  # (levels,)

    @cached_property
    def key(self) -> tuple:
        """The same for two that read the same."""
        return self.name, self.first.shape, self.first.tobytes(), self.steps.tobytes()

    @property
    def points(self) -> np.ndarray:
        return self.first + self.steps

    def __call__(self, fields: FlatFields) -> np.ndarray:
        gather(
            fields[self.name], self.first, self.steps, result := np.empty((len(self.first), len(self.steps)))
        )
        return result

    def take(self, columns: np.ndarray) -> "Read":
        return self if len(self.first) == 1 else Read(self.name, self.first[columns], self.steps)

    def reads(self) -> Iterator["Read"]:
        yield self

    def mapped(self, change: "Change") -> "Profiles":
        return change(self)


@dataclass(frozen=True, eq=False)
class Known:
    values: np.ndarray

    def __call__(self, fields: FlatFields) -> np.ndarray:
        return self.values

    def take(self, columns: np.ndarray) -> "Known":
        return self if len(self.values) == 1 else Known(self.values[columns])

    def reads(self) -> Iterator[Read]:
        return iter(())

    def mapped(self, change: "Change") -> "Profiles":
        return self


@dataclass(frozen=True, eq=False)
class Computed:
    function: Callable[..., np.ndarray]
    arguments: tuple["Profiles", ...]

    def __call__(self, fields: FlatFields) -> np.ndarray:
        with np.errstate(all="ignore"):  # land may hold anything
            return np.asarray(self.function(*(own(fields) for own in self.arguments)), np.float64)

    def take(self, columns: np.ndarray) -> "Computed":
        return Computed(self.function, tuple(own.take(columns) for own in self.arguments))

    def reads(self) -> Iterator[Read]:
        return (read for own in self.arguments for read in own.reads())

    def mapped(self, change: "Change") -> "Profiles":
        return computed(self.function, *(own.mapped(change) for own in self.arguments))


Profiles: TypeAlias = Read | Known | Computed
Change: TypeAlias = Callable[[Read], Profiles]


def together(profiles: Sequence[Profiles], fields: FlatFields) -> list[np.ndarray]:
    """The values of each, with what they share read once."""
    reads = {read.key: read for own in profiles for read in own.reads()}
    values = {key: Known(read(fields)) for key, read in reads.items()}
    return [own.mapped(lambda read: values[read.key])({}) for own in profiles]


def computed(function: Callable[..., np.ndarray], *arguments: Profiles) -> Profiles:
    """At once, if no member's values go into it."""
    found = Computed(function, arguments)
    return Known(found({})) if all(isinstance(own, Known) for own in arguments) else found
