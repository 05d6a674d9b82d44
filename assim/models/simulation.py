"""The contract of a large model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.state.layout import assimilated_names
from assim.streams import Purpose, generator

TRUTH = -1  # the member index of a twin experiment's truth


def workdir_name(index: int) -> str:
    return "truth" if index == TRUTH else f"{index:04d}"


class Member:
    """What a model may know of the member that it is working on.

    `index` counts from 0; the truth of a twin experiment has −1. To try a model by hand, pass `Member(0)`.
    """

    def __init__(
        self, index: int, seed: int = 1, cycle: int | None = None, folder: Path = Path("members")
    ) -> None:
        self.index = index
        self._seed, self._cycle, self._folder = seed, cycle, folder

    @cached_property
    def rng(self) -> np.random.Generator:
        """This member's own stream for this call. Draw from nothing else, or the run cannot be repeated."""
        if self._cycle is None:
            return generator(self._seed, Purpose.INITIAL, 0, self.index)
        return generator(self._seed, Purpose.FORECAST, self._cycle, self.index)

    @property
    def workdir(self) -> Path:
        """This member's own folder, the same in every cycle. It is made on first use.

        Its files are part of the member: they are checkpointed, and copied when the member is.
        """
        path = self._folder / workdir_name(self.index)
        path.mkdir(parents=True, exist_ok=True)
        return path


class Simulation(ABC):
    """A model whose state is an xarray Dataset. Write `initial` and `advance`.

    Floating-point variables are assimilated into; NaN marks points, such as land, that are left alone.
    Everything else in the Dataset is handed back to `advance` as it was returned.
    """

    thread_safe = False  # set it to let members advance at the same time in one process

    @abstractmethod
    def initial(self, member: Member) -> xr.Dataset:
        """One member's state at the start, drawn with `member.rng`."""

    def advance(self, state: xr.Dataset, start: Any, end: Any, member: Member) -> xr.Dataset:
        """The state at `end`, given the state at `start`, which may be changed in place."""
        fields = {name: np.array(state[name].values[None], order="C") for name in assimilated_names(state)}
        self.advance_batch(fields, start, end, [member])
        return state.assign({name: state[name].copy(data=values[0]) for name, values in fields.items()})

    def advance_batch(
        self, fields: dict[str, np.ndarray], start: Any, end: Any, members: Sequence[Member]
    ) -> None:
        """Write this instead of `advance` to step several members in place, with no Dataset in between.

        `fields` has a contiguous array (len(members), *shape) for each floating-point variable. A member's
        result must not depend on which others are in the batch.
        """
        raise NotImplementedError(f"{type(self).__name__} needs an advance method")


def advances_in_batches(model: Simulation) -> bool:
    """False if `advance` was overridden more recently than `advance_batch`, which would otherwise skip it."""
    for owner in (model, *type(model).__mro__):
        own = getattr(owner, "__dict__", {})
        if "advance_batch" in own or "advance" in own:
            return "advance_batch" in own and owner is not Simulation
    return False
