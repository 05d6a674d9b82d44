"""What a `Description` collects."""

from typing import NamedTuple

from assim.state.formulas import Formula


class Levels(NamedTuple):
    dim: str
    quantity: str  # depth or height in metres, or pressure in pascals
    formula: Formula
    names: tuple[str, ...]  # of the variables that lie on them
    ends: tuple[Formula, ...]  # to which the outer levels' values hold: the sea's surface and floor
    caveat: str  # to warn of when they are used


class Provided(NamedTuple):
    formula: Formula
    units: str
    like: str  # the variable on whose points it lies
    caveat: str


class Vector(NamedTuple):
    x: str
    y: str
    units: str
    turn: tuple[Formula, Formula] | None  # the cosine and sine of the angle from east to the grid's x
    centres: str | None


class Flag(NamedTuple):
    """A variable that says, for each member and time, which points are dry."""

    name: str
    marks_dry: bool  # whether that is where it is not zero
