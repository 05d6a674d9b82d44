"""Twin experiments: observe a simulated truth."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError, check_choice, check_count, check_positive
from assim.models.contracts.archive import Archive
from assim.models.contracts.simulation import Simulation
from assim.models.contracts.state_space import StateSpaceModel
from assim.models.distributions.observation_errors import Noise
from assim.observations.located import Located, locate
from assim.observations.readers.sources import read_observations
from assim.observations.treatments import digest_treatments
from assim.state.clock import Clock, Time
from assim.state.geometry import Geometry
from assim.state.layout import Layout
from assim.state.variable import Variable
from assim.streams import Purpose, generator


@dataclass(frozen=True, eq=False)
class Twin:
    """A twin experiment (OSSE). Give it to `run` in place of observations, to simulate and observe a truth.

    A `StateSpaceModel` makes its own observations, so it takes `truth` alone.

    Parameters
    ----------
    error_std : float or mapping of str to float, optional
        The standard deviation of the noise added to each observation: one number, or one for each variable.
    variables : list of str, optional
        The variables to observe; by default all, or those that `error_std` names.
    stride : int, optional
        Observe every so many grid points along each dimension; by default every one.
    count : int, optional
        Instead, observe this many unmasked grid points of each variable, drawn once.
    network : pandas.DataFrame or path, optional
        Instead, observe the rows of this table, which has `variable` and the positions.
    truth : Simulation, StateSpaceModel or Archive, optional
        What makes the truth, if it is not the model that forecasts.
    noise : Law or mapping of str to Law, optional
        The law of the errors in units of error_std, or one for each variable; by default normal.
    per_cycle : int, default 1
        How many times to observe in each window, evenly spaced up to the analysis time.

    Examples
    --------
    >>> import assim
    >>> from assim_adapters.lorenz import Lorenz96
    >>> twin = assim.Twin(error_std=1.0, stride=2)
    >>> result = assim.run(Lorenz96(), twin, assim.LETKF(10, 15), times=[0.05, 0.1])
    >>> result["diagnostics/observations_used"].values.tolist()
    [20, 20]
    """

    error_std: float | Mapping[str, float] | None = None
    variables: Sequence[str] | None = None
    stride: int | None = None
    count: int | None = None
    network: pd.DataFrame | str | os.PathLike[str] | None = None
    truth: Simulation | StateSpaceModel | Archive | None = None
    noise: Noise = None
    per_cycle: int = 1

    def __post_init__(self) -> None:
        given = [name for name in ("stride", "count", "network") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"a twin takes one of stride, count and network, not {' and '.join(given)}")
        if given and given[0] != "network":
            check_count(given[0], getattr(self, given[0]))
        if self.network is not None and self.variables is not None:
            raise InputError("a twin's network names its own variables; leave variables out")
        check_count("per_cycle", self.per_cycle)
        if isinstance(self.error_std, Mapping) and not self.error_std:
            raise InputError("the twin's error_std names no variable")
        if self.error_std is not None:
            for error in self.error_std.values() if isinstance(self.error_std, Mapping) else [self.error_std]:
                check_positive("the twin's error_std", error)


def _grid_points(twin: Twin, variable: Variable, rng: np.random.Generator) -> pd.DataFrame:
    wanted = np.zeros(variable.shape, bool)
    wanted[(slice(None, None, twin.stride),) * len(variable.shape)] = True
    flat = np.flatnonzero(wanted & ~variable.masked)
    if twin.count is not None:
        if twin.count > len(flat):
            raise InputError(
                f"the twin's count is {twin.count}, but {variable.name!r} has {len(flat)} unmasked points"
            )
        flat = np.sort(rng.choice(flat, twin.count, replace=False))
    index = dict(zip(variable.dims, np.unravel_index(flat, variable.shape or 1), strict=False))
    positions = {
        found.name: found.values[tuple(index[dim] for dim in found.dims)] for found in variable.coordinates
    }
    return pd.DataFrame({"variable": [variable.name] * len(flat), **positions})


def _grid_network(twin: Twin, layout: Layout, seed: int, unobserved: Sequence[str]) -> pd.DataFrame:
    if twin.error_std is None:
        raise InputError("a twin on a simulation needs error_std, the size of the noise that it adds")
    everything = [name for name in layout.variables if name not in unobserved]
    names = twin.variables or (twin.error_std if isinstance(twin.error_std, Mapping) else everything)
    rng, parts = generator(seed, Purpose.NETWORK), []
    for name in [names] if isinstance(names, str) else names:
        check_choice("twin variable", name, layout.variables)
        parts.append(_grid_points(twin, layout.variables[name], rng))
    return read_network(twin, pd.concat(parts, ignore_index=True))


def read_network(twin: Twin, network: pd.DataFrame | str | os.PathLike[str]) -> pd.DataFrame:
    if isinstance(network, pd.DataFrame):
        network = network.drop(columns="value", errors="ignore")
    errors: dict[str, Any] = {} if twin.error_std is None else {"error_std": twin.error_std}
    network = read_observations(network, constants={"value": 0.0}, **errors)
    if "time" in network:
        raise InputError(
            "a twin observes its network at every analysis time; remove the network's time column"
        )
    return network


class TwinWindows:
    """`network` is observed `per_cycle` times in each window, and `sample` has a row for each of those."""

    def __init__(
        self,
        twin: Twin,
        layout: Layout,
        geometry: Geometry | None,
        clock: Clock,
        seed: int,
        unobserved: Sequence[str],
        table: pd.DataFrame | None,
    ) -> None:
        """`table` is the twin's own network, once read."""
        self.twin, times = twin, clock.edges[1:]
        if twin.per_cycle > 1:
            times = np.concatenate(
                [split_window(*clock.window(k), twin.per_cycle) for k in range(len(clock))]
            )
        encoded, self.time_attrs = clock.encode(times)
        self._times = encoded.reshape(len(clock), twin.per_cycle)
        table = _grid_network(twin, layout, seed, unobserved) if table is None else table
        self.network = locate(table, layout, geometry, measured=False)
        self.treatments = digest_treatments(table, self.network, np.array([0, len(table)]), timed=False)
        sample = self.network.take(np.tile(np.arange(len(self.network)), twin.per_cycle))
        if sample.error_block is not None:  # errors at different times are independent
            shift = np.repeat(np.arange(twin.per_cycle), len(self.network)) * (sample.error_block.max() + 1)
            sample = replace(
                sample, error_block=np.where(sample.error_block < 0, -1, sample.error_block + shift)
            )
        self.sample = sample
        self.sample = self.window(0)

    def window(self, cycle: int) -> Located:
        """With no values yet."""
        return self.with_values(cycle, self.sample.value)

    def with_values(self, cycle: int, values: np.ndarray) -> Located:
        labels = self.sample.labels | {"observation_time": self._times[cycle].repeat(len(self.network.value))}
        return self.sample.with_values(values, labels)


def split_window(start: Any, end: Any, parts: int) -> list[Time]:
    """The ends of a window's equal parts."""
    return [start + (end - start) * k / parts for k in range(1, parts)] + [end]
