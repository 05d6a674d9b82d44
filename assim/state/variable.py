"""One variable of a state: its form, its mask and its packing."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from assim.errors import InputError, warn
from assim.kernels.fields import first_fault
from assim.state.conventions.facts import Flag
from assim.state.coordinates import Coordinate
from assim.state.packing import APPLY_RANGE, Packing, find_packing
from assim.state.references import REFERENCES


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict
    encoding: dict
    masked: np.ndarray  # bool, of `shape`: NaN in every member at every time
    coordinates: tuple[Coordinate, ...] = ()  # between them, they place its points along every dimension
    alternatives: tuple[Coordinate, ...] = ()  # other coordinates by which an observation may be placed
    packing: Packing | None = None  # how a model or file holds it, if not as plain floats with NaN
    levels: tuple[Coordinate, ...] = ()  # its true depths or heights and pressures, where it has only others
    covered: bool = False  # whether a model holds numbers of its own under the mask, such as 0 on land
    flags: tuple[Flag, ...] = ()  # that mask more of it, in some members and at some times
    first_dry: np.ndarray | None = None  # where they do so in the first member

    @cached_property
    def _packed_mask(self) -> bytes:
        """A mask travels in a size that grows with its coasts, and not with the state."""
        return zlib.compress(np.packbits(self.masked).data)

    def __getstate__(self) -> dict:
        packed = self._packed_mask
        return self.__dict__ | {"masked": packed}

    def __setstate__(self, state: dict) -> None:
        bits = np.unpackbits(
            np.frombuffer(zlib.decompress(state["masked"]), np.uint8), count=math.prod(state["shape"])
        )
        self.__dict__.update(state, masked=bits.view(bool).reshape(state["shape"]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def verticals(self) -> list[Coordinate]:
        return [
            found
            for found in (*self.coordinates, *self.levels, *self.alternatives)
            if found.kind == "vertical"
        ]

    def length(self, dim: str) -> int:
        return self.shape[self.dims.index(dim)]

    def stride(self, dim: str) -> int:
        """The step in the flat index from one point to the next along `dim`."""
        return math.prod(self.shape[self.dims.index(dim) + 1 :])

    def unravel(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Flat indices, as indices along each dimension."""
        return dict(zip(self.dims, np.unravel_index(points, self.shape), strict=True))

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Values as a model or file holds them, as floats with NaN under the mask."""
        return stored if self.packing is None else self.packing.decode(stored)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `decode`."""
        return values if self.packing is None else self.packing.encode(values, self.name)

    @property
    def hides(self) -> bool:
        """Whether a model's own values must be kept aside while a mask covers them."""
        return self.covered or bool(self.flags)

    def dry(self, flags: Mapping[str, xr.Variable]) -> np.ndarray:
        """Where one member is dry, given its flags."""
        dry = np.zeros(self.shape, bool)
        for name, marks_dry in self.flags:
            flag = flags[name].squeeze([dim for dim in flags[name].dims if dim not in self.dims])
            values = flag.set_dims(self.dims).values
            dry |= (values != 0) if marks_dry else (values == 0) | np.isnan(values)
        return dry

    def find_fault(self, values: np.ndarray, dry: np.ndarray | None = None) -> tuple[int, str] | None:
        """The first member of `values` that breaks the mask, and how. With `dry`, they are one member's."""
        masked = self.masked
        if dry is not None and self.first_dry is not None:  # there, the first member shows no mask
            masked = masked | dry | (self.first_dry & np.isnan(values[0]))
        fault = first_fault(values.reshape(len(values), self.size), masked.reshape(-1))
        if fault < 0:
            return None
        member, point = divmod(fault, self.size)
        why = ", which is masked (NaN) in the first member" if self.masked.flat[point] else ""
        if not why and self.packing and np.isnan(values.flat[fault]):
            why = ", or a fill value" + " or one outside its valid range" * bool(self.packing.valid)
        where = ", ".join(f"{dim}[{index}]" for dim, index in self.unravel(np.array(point)).items())
        return member, f"{values.flat[fault]} in {self.name!r}{' at ' * bool(where)}{where}{why}"


def describe_variable(name: str, found: xr.Variable, from_file: bool = False) -> Variable:
    """With no coordinates yet."""
    if found.size == 0:
        raise InputError(f"variable {name!r} is empty: its sizes are {dict(found.sizes)}")
    if found.dtype.kind == "f" and found.dtype.itemsize not in (4, 8):
        raise InputError(f"variable {name!r} is {found.dtype}; use float32 or float64")
    stored = found.values
    packing = find_packing(name, stored, found.attrs, found.encoding, bool(found.encoding.get(APPLY_RANGE)))
    if packing and not (from_file or found.encoding.get(APPLY_RANGE)):
        packing = packing.of_model(stored)
    values = stored if packing is None else packing.decode(stored)
    if packing and packing.outside(stored).any() and np.isnan(values).all():
        warn(f"no value of {name!r} is within its valid range, so all of it is masked")
    return Variable(
        name=name,
        dims=tuple(map(str, found.dims)),
        shape=found.shape,
        dtype=values.dtype.newbyteorder("="),
        attrs=dict(found.attrs),
        encoding={key: found.encoding[key] for key in found.encoding.keys() & {"coordinates", *REFERENCES}},
        masked=np.array(np.isnan(values), order="C"),
        packing=packing and packing.blank_as_in(stored),
    )
