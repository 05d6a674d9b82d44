"""A run's arguments once they are parsed. `api.arguments` makes them."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from assim.methods.series import SeriesSetup
from assim.models.contracts.failures import OnFailure
from assim.models.contracts.simulation import Simulation
from assim.observations.bias_groups import bias_groups
from assim.observations.operators.targets import observed_names
from assim.observations.readers.large_table import LargeTable
from assim.runtime.twin import Twin, read_network
from assim.state.clock import Clock
from assim.store.input.catalogue import Catalogue


@dataclass(frozen=True)
class FieldSetup:
    """A run on a simulation or an archive, checked and in one form."""

    model: Simulation | Catalogue
    observations: pd.DataFrame | LargeTable | Twin
    truth: Simulation | None  # a twin's, unless it is the model
    clock: Clock
    kept: frozenset[int]  # the cycles at which the whole ensemble is stored
    seed: int
    on_failure: OnFailure

    @cached_property
    def table(self) -> pd.DataFrame | None:
        """The observations, or a twin's network if it has one. Of a large table, a row of each kind."""
        if isinstance(self.observations, LargeTable):
            return self.observations.examples
        if not isinstance(twin := self.observations, Twin):
            return twin
        return None if twin.network is None else read_network(twin, twin.network)

    @property
    def observed(self) -> set[str]:
        return set() if self.table is None else observed_names(self.table)

    @cached_property
    def biases(self) -> dict[str, float]:
        """Each `bias_group`, in sorted order, with its `bias_std` in the units of its values."""
        return {} if self.table is None else bias_groups(self.table)


Setup = SeriesSetup | FieldSetup
