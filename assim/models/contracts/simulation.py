"""The contract of a large model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest, warn
from assim.state.layout import assimilated_names
from assim.state.variable import describe_variable
from assim.streams import Purpose, generator

TRUTH = -1  # the member index of a twin experiment's truth


def workdir_name(index: int) -> str:
    return "truth" if index == TRUTH else f"{index:04d}"


class Member:
    """What a `Simulation` may know of the member that it is working on.

    A run makes these itself. To try a model by hand, pass it `Member(0)`.

    Parameters
    ----------
    index : int
        The member's number, from 0, which is kept as `index`. The truth of a twin experiment has −1.
    seed : int, default 1
        The seed of the run.
    cycle : int, optional
        The cycle whose forecast this is, or None for the initial state. With `index` and `seed` it decides
        what `rng` draws.
    folder : pathlib.Path, default "members"
        The folder that holds each member's `workdir`.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold this member's pieces; by default this process alone.

    Examples
    --------
    >>> import assim
    >>> assim.Member(3).rng.normal() == assim.Member(3).rng.normal()
    True
    >>> assim.Member(3).workdir.name
    '0003'
    """

    def __init__(
        self,
        index: int,
        seed: int = 1,
        cycle: int | None = None,
        folder: Path = Path("members"),
        comm: Any = None,
    ) -> None:
        self.index = index
        self._seed, self._cycle, self._folder, self._comm = seed, cycle, folder, comm

    @property
    def comm(self) -> Any:
        """The mpi4py communicator of this member's `ranks`, also when that is 1."""
        if self._comm is not None:
            return self._comm
        try:
            return import_module("mpi4py.MPI").COMM_SELF
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"member.comm needs mpi4py and an MPI library: pip install 'assim[mpi]' mpich ({error})"
            ) from None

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
    """The base of a large model, whose state is an xarray Dataset.

    Write `initial`, and either `advance` or `advance_batch`. Floating-point variables are assimilated into,
    or those that `assimilated` names, and NaN marks points, such as land, that are left alone. Everything
    else in the Dataset is handed back to `advance` as it was returned.

    Attributes
    ----------
    assimilated : list of str, optional
        The variables to assimilate into. The others ride along: they are checkpointed and copied with their
        member, and may be observed, but are never analysed, checked for NaN or written to the output.
    thread_safe : bool, default False
        Set it to let members advance at the same time in one process.
    ranks : int, default 1
        The MPI ranks that share each member. With more than one, `initial` returns this rank's
        `assim.piece`, and `advance` steps it, talking to the others through `member.comm`.

    Examples
    --------
    >>> import xarray as xr
    >>> import assim
    >>> class Decay(assim.Simulation):
    ...     def initial(self, member):
    ...         return xr.Dataset({"heat": ("x", member.rng.normal(8.0, 1.0, 3))}, {"x": [0, 1, 2]})
    ...     def advance(self, state, start, end, member):
    ...         return state * 0.5 ** (end - start)
    >>> model, member = Decay(), assim.Member(0)
    >>> state = model.initial(member)
    >>> (model.advance(state, 0.0, 2.0, member) / state)["heat"].values
    array([0.25, 0.25, 0.25])
    """

    assimilated: Sequence[str] | None = None
    thread_safe = False
    ranks = 1

    @abstractmethod
    def initial(self, member: Member) -> xr.Dataset:
        """Make one member's state at the start of the run.

        Parameters
        ----------
        member : Member
            The member to make. Draw its differences from the others with `member.rng`.

        Returns
        -------
        xarray.Dataset
            The state, with the same variables and grid for every member.
        """

    def advance(self, state: xr.Dataset, start: Any, end: Any, member: Member) -> xr.Dataset:
        """Forecast one member.

        Parameters
        ----------
        state : xarray.Dataset
            The state at `start`, which may be changed in place.
        start, end : float or date
            The times from and to which to step, of the same kind as the run's times.
        member : Member
            The member's number, random numbers and folder.

        Returns
        -------
        xarray.Dataset
            The state at `end`.
        """
        stored = {name: state.variables[name] for name in assimilated_names(state)}
        packings = {name: describe_variable(name, found).packing for name, found in stored.items()}
        fields = {
            name: np.array(
                [packing.decode(stored[name].values) if packing else stored[name].values], order="C"
            )
            for name, packing in packings.items()
        }
        step: Callable[..., object] = self.advance_batch
        check_in_place(self, step(given := dict(fields), start, end, [member]), given, fields)
        return state.assign(
            {
                name: stored[name].copy(
                    data=packing.encode(fields[name], name)[0] if packing else fields[name][0]
                )
                for name, packing in packings.items()
            }
        )

    def advance_batch(
        self, fields: dict[str, np.ndarray], start: Any, end: Any, members: Sequence[Member]
    ) -> None:
        """Forecast several members in place, with no Dataset in between.

        Write this instead of `advance`. A member's result must not depend on which others are in the batch.
        If some floating-point variables are not `assimilated`, a batch is one member.

        Parameters
        ----------
        fields : dict of str to numpy.ndarray
            A contiguous array (len(members), *shape) for each floating-point variable.
        start, end : float or date
            The times that the fields hold before the call and after it.
        members : sequence of Member
            The member in each row of the arrays.
        """
        raise NotImplementedError(f"{type(self).__name__} needs an advance method")


def check_in_place(
    model: Simulation, returned: object, after: Mapping[str, np.ndarray], before: Mapping[str, np.ndarray]
) -> None:
    """Of the dict of arrays that `advance_batch` was given."""
    if returned is not None or any(after.get(name) is not values for name, values in before.items()):
        raise InputError(
            f"{type(model).__name__}.advance_batch must change its arrays in place and return None"
        )


def named_variables(model: object) -> list[str] | None:
    """Those that a simulation names in `assimilated`, unless it has that attribute for another purpose."""
    named = model.assimilated if isinstance(model, Simulation) else None
    names = [named] if isinstance(named, str) else list(named) if isinstance(named, Collection) else []
    return names if names and all(isinstance(name, str) for name in names) else None


def names_to_assimilate(state: xr.Dataset, named: Sequence[str] | None, model: str) -> list[str]:
    """In the state's order, so that the order of `named` changes no bits."""
    possible = assimilated_names(state)
    for name in (name for name in named or () if name not in possible):
        if name not in state.variables:
            why = f"the state lacks; {suggest(name, possible)}"
        elif (dtype := state.variables[name].dtype).kind == "f":
            why = "is a coordinate"
        else:
            why = f"holds {dtype}, not floating-point numbers"
        raise InputError(f"{model}.assimilated names {name!r}, which {why}")
    return [name for name in possible if named is None or name in named]


def advances_in_batches(model: Simulation) -> bool:
    """False if `advance` was overridden more recently than `advance_batch`, which would otherwise skip it."""
    for owner in (model, *type(model).__mro__):
        own = getattr(owner, "__dict__", {})
        if "advance_batch" in own or "advance" in own:
            return "advance_batch" in own and owner is not Simulation
    return False


def check_simulation(model: Any, method: str) -> Simulation:
    if not isinstance(model, Simulation):
        what = (
            f"the class {model.__name__}; call it first" if isinstance(model, type) else type(model).__name__
        )
        raise InputError(f"{method} needs an assim.Simulation, not {what}")
    if not advances_in_batches(model) and getattr(model.advance, "__func__", None) is Simulation.advance:
        raise InputError(f"{type(model).__name__} needs a method advance(state, start, end, member)")
    if model.assimilated is not None and named_variables(model) is None:
        warn(
            f"{type(model).__name__}.assimilated is no list of variables' names, so every floating-point "
            "variable is assimilated into"
        )
    return model
