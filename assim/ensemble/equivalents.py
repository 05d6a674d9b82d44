"""Observations against a forecast ensemble, and what an analysis made of them.

The director holds a few numbers for each observation. The members' equivalents stay on the stations.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from assim.ensemble.row_table import BLOCK, RowTable, blocks
from assim.kernels.ensemble.products import anomalies_of
from assim.kernels.fields import moments, weighted_moments
from assim.models.distributions.observation_errors import Noise, log_likelihoods
from assim.observations.located import Located
from assim.observations.operators.observation_operator import Operator
from assim.observations.status import Status
from assim.parallel.interface import Station, T
from assim.state.boxes import Cut, shape_of
from assim.store.output.schema import Rows

_USED = np.int8(Status.USED)


class Sample(NamedTuple):
    """Some observations, as the station that gets their equivalents needs them."""

    observations: Located
    mean: np.ndarray
    rows: Cut  # of the cycle's
    used: np.ndarray  # which of these count, in the order of the analysis
    scale: float | None  # if the equivalents are static samples, the factor on their anomalies


SampleWork: TypeAlias = Callable[[Station, Sample, np.ndarray], T]  # the last is (members, observations)


def _on_sample(work: SampleWork[T], sample: Sample, station: Station, equivalents: np.ndarray) -> T:
    if sample.scale is not None:
        equivalents = sample.scale * anomalies_of(equivalents)
    return work(station, sample, np.ascontiguousarray(equivalents))


def moments_of(weights: np.ndarray | None, station: Station, equivalents: np.ndarray) -> np.ndarray:
    """The mean and the spread, (2, observations)."""
    found, equivalents = np.empty((2, equivalents.shape[1])), np.ascontiguousarray(equivalents)
    if weights is None:
        moments(equivalents, found[0], found[1], 0)
    else:
        weighted_moments(equivalents, weights, found[0], found[1])
    return found


class Comparison:
    """`observations` are the given ones after the background check."""

    def __init__(
        self,
        observations: Located,
        equivalents: RowTable,
        weights: np.ndarray | None = None,
        static: tuple[np.ndarray, float] | None = None,
    ) -> None:
        """With `static`, a mean and a factor, the equivalents give only the anomalies about that mean."""
        self.equivalents, self.weights, self._scale = equivalents, weights, None
        self.mean, self.spread = equivalents.describe(partial(moments_of, weights))
        if static is not None:
            (self.mean, self._scale), self.spread = static, static[1] * self.spread
        self.observations = observations.screen(self.mean, self.spread)
        self.used = (self.observations.status == _USED).nonzero()[0]

    def of(self, equivalents: RowTable) -> Self:
        """The same observations in use, against other equivalents."""
        other = copy(self)
        other.equivalents = equivalents
        return other

    @cached_property
    def _light(self) -> Located:
        """Without the stencils, which only the members' holders need."""
        operator, none = self.observations.operator, np.empty(0, np.int64)
        bare = Operator(
            operator.names, operator.variable, np.zeros(len(operator.variable) + 1, np.int8), none, none
        )
        labels = self.observations.labels  # a user's `correlation` sees them all
        labels = {"row": labels["row"]} if self.observations.error_block is None else labels
        return replace(
            self.observations, operator=bare, points=self.observations.points[:0], labels=labels, heights=None
        )

    def at_once(self, here: Station, used: np.ndarray, work: SampleWork[T]) -> T:
        """In the only process, where nothing travels and so nothing need be picked out."""
        sample = Sample(self.observations, self.mean, slice(0, len(self.mean)), used, self._scale)
        return _on_sample(work, sample, here, here.kept[self.equivalents.key][0].values)

    def _job(self, rows: Cut, work: SampleWork[T]) -> tuple[Cut, Callable[[Station, np.ndarray], T]]:
        used = np.arange(*shape_of((rows,)))
        if (
            isinstance(rows, np.ndarray) and self.observations.error_block is not None
        ):  # blocks go by the table's order
            rows, used = np.sort(rows), np.argsort(np.argsort(rows))
        own = self._light[rows] if isinstance(rows, slice) else self._light.take(rows)
        return rows, partial(_on_sample, work, Sample(own, self.mean[rows], rows, used, self._scale))

    def by_block(self, work: SampleWork[T]) -> list[T]:
        """On each block of all the observations."""
        if (here := self.equivalents.backend.here) is not None and len(self.mean) <= BLOCK:
            return [self.at_once(here, np.arange(len(self.mean)), work)]
        return self.equivalents.by_block([self._job(rows, work) for rows in blocks(len(self.mean))])

    def in_blocks(self, used: np.ndarray) -> list[np.ndarray]:
        """These rows in blocks that depend on them alone, and that part no correlated errors."""
        if len(used) <= BLOCK or self.observations.error_block is None:
            return [used[cut] for cut in blocks(len(used))]
        labels = self.observations.error_block[used]
        _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
        block_of = np.where(labels < 0, np.arange(len(used)), first[codes]) // BLOCK
        return [used[block_of == block] for block in np.unique(block_of)]

    def reduce(self, parts: Sequence[np.ndarray], work: SampleWork[T]) -> list[T]:
        """On each of these sets of rows."""
        if (here := self.equivalents.backend.here) is not None and len(parts) == 1:
            return [self.at_once(here, parts[0], work)]
        return self.equivalents.by_block([self._job(rows, work) for rows in parts])

    def on_stations(self, jobs: Sequence[tuple[np.ndarray, SampleWork[T]]]) -> list[T]:
        """A set of rows, and the work on it, for each station."""
        if (here := self.equivalents.backend.here) is not None:
            return [self.at_once(here, rows, work) for rows, work in jobs]
        return self.equivalents.run(
            [(rank, *self._job(rows, work)) for rank, (rows, work) in enumerate(jobs)]
        )

    def log_likelihoods(self, noise: Noise, used: np.ndarray) -> np.ndarray:
        """Of each member, given these observations."""
        return np.sum(self.reduce(self.in_blocks(used), partial(_log_likelihoods, noise)), axis=0)


def _log_likelihoods(noise: Noise, station: Station, sample: Sample, equivalents: np.ndarray) -> np.ndarray:
    terms, constant = log_likelihoods(noise, sample.observations, equivalents, sample.used)
    return terms.sum(axis=0) + constant


@dataclass
class Outcome:
    """The summary fields are left with the regions."""

    comparison: Comparison
    analysed: np.ndarray  # each observation's equivalent in the analysis
    log_likelihood: Callable[[], float]  # a single analysis does without it
    extra: Rows  # of the method's own output

    @property
    def observations(self) -> Located:
        return self.comparison.observations
