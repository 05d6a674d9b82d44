"""Observations against a forecast ensemble, and what an analysis made of them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from assim.kernels.fields import moments
from assim.observations.located import Located
from assim.state.layout import Fields

# Rows of the summary fields.
FORECAST_MEAN, FORECAST_SPREAD, ANALYSIS_MEAN, ANALYSIS_SPREAD = range(4)


def as_table(observations: Located, rows: np.ndarray) -> pd.DataFrame:
    """These observations as a user's function sees them."""
    labels = {name.removeprefix("observation_"): values[rows] for name, values in observations.labels.items()}
    names = np.array(observations.operator.names)[observations.operator.variable[rows]]
    numbers = {"value": observations.value[rows], "error_std": observations.error_std[rows]}
    return pd.DataFrame(labels | {"variable": names} | numbers)


class Comparison:
    """`observations` are the given ones after the background check."""

    def __init__(
        self, observations: Located, equivalents: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        self.equivalents, self.weights = equivalents, weights  # (members, observations), (members,)
        if weights is None:
            self.mean, self.spread = np.empty((2, equivalents.shape[1]))
            moments(equivalents, self.mean, self.spread, 0)
        else:
            self.mean = weights @ equivalents
            self.spread = np.sqrt(weights @ (equivalents - self.mean) ** 2)
        self.observations = observations.screen(self.mean, self.spread)


@dataclass(frozen=True)
class Outcome:
    innovations: Comparison
    summary: Fields  # (4, *shape): mean and spread, before and after
    analysed: np.ndarray  # each observation's equivalent in the analysis
    extra: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # rows of the method's own output

    @property
    def observations(self) -> Located:
        return self.innovations.observations
