"""The one driver of a cycle on fields: of a simulation, of an archive, or of a single stored prior."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from assim.ensemble.equivalents import Comparison, Outcome, moments_of
from assim.ensemble.interface import Ensemble, Leg
from assim.ensemble.lagged_states import Ring
from assim.ensemble.regions import Regions
from assim.ensemble.row_table import RowTable
from assim.methods.base import FieldMethod, Stopwatch
from assim.methods.observation_bias import ObservationBias
from assim.methods.time_means import Stretch, TimeMeans
from assim.models.distributions.observation_errors import check_noise
from assim.observations.located import Located, Operator, Status
from assim.state.clock import Clock
from assim.state.coordinates import Coordinate
from assim.state.geometry import Geometry
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.output.schema import Rows
from assim.streams import Streams

Columns = dict[tuple[str, str], xr.Variable]  # arrays of the output with no rows yet, by group and name


class Window(NamedTuple):
    """One cycle's forecast and observations."""

    leg: Leg
    observations: Located
    # For observations at their own times: the forecast in parts, each with the rows to take at its end.
    stretches: Sequence[Stretch] = ()


class Analyser(ABC):
    """A method at work on an `Ensemble`. Subclasses write `analyse`."""

    geometry: Geometry | None = None
    regions: Regions  # they keep the last analysis's summary fields, until the next cycle

    def __init__(self, method: FieldMethod, ensemble: Ensemble, seed: int, clock: Clock) -> None:
        self.ensemble, self.clock, self.streams = ensemble, clock, Streams(seed)
        self.ring, self.noise = Ring(ensemble.layout, method.lag, len(clock)), method.noise
        check_noise(self.noise, self.ring.names)
        self._time_means = TimeMeans(ensemble, clock, method.asynchronous)
        self.bias: ObservationBias | None = None
        self._dries = any(variable.flags for variable in ensemble.layout.held.values())

    def estimate_biases(self, groups: Collection[str]) -> None:
        """Call it before the start."""
        self.bias = ObservationBias(sorted(groups), localised=self.geometry is not None) if groups else None

    def compare(self, observations: Located, equivalents: RowTable) -> Comparison:
        return Comparison(observations, equivalents)

    def start(self) -> None:
        self.ensemble.start()
        if self.ring.lag:
            self.ensemble.copy_fields(self.ring.copies)

    def cycle(self, window: Window, stopwatch: Stopwatch) -> Outcome:
        with stopwatch(self.ensemble.phase):
            self.regions.release()
            window = Window(window.leg, *self._time_means(*window))
            equivalents = self.forecast(window)
        with stopwatch("analysis"):
            if equivalents is None:
                equivalents = self.ensemble.observe(window.observations.operator)
            if self.bias:
                compare = partial(self.compare, equivalents=equivalents)
                window = window._replace(observations=self.bias.corrected(window.observations, compare))
            outcome = self.analyse(self.on_mean_levels(window), equivalents)
            outcome.extra |= self.bias.rows() if self.bias else {}
            if self._dries:
                self._mark_dry(window.observations, outcome.observations.status)
            if self.ring.lag:
                self.ensemble.copy_fields(self.ring.sources(window.leg.cycle))
        return outcome

    def forecast(self, window: Window) -> RowTable | None:
        """Gives the equivalents if they are taken on the way."""
        if not window.stretches:
            self.ensemble.advance(window.leg)
            return None
        ensemble, observations = self.ensemble, window.observations
        equivalents = RowTable.by_station(
            ensemble.backend, "equivalents on the way", ensemble.members, len(observations)
        )
        equivalents.clear()
        begun = np.zeros(len(observations), bool)
        for leg, rows, shares in window.stretches:
            if leg and (donors := ensemble.advance(leg)):
                equivalents.copy_members(donors)
            if len(rows):
                equivalents.put(rows, ensemble.observe(observations.operator.take(rows)), shares, begun[rows])
                begun[rows] = True
        return equivalents

    def _mark_dry(self, observations: Located, status: np.ndarray) -> None:
        """An equivalent that is NaN does not tell whether a member's levels fell short, or it was dry."""
        lost = np.flatnonzero((status == Status.OUTSIDE_DOMAIN) & (observations.status != status))
        for rows, found in observations.operator.take(lost).samples():
            asking = Operator.of(len(rows), replace(found, rows=np.arange(len(rows)), tells_masked=True))
            share = self.ensemble.observe(asking, "masks").describe(partial(moments_of, None))[0]
            status[lost[rows[share > 0]]] = Status.MASKED

    def on_mean_levels(self, window: Window) -> Window:
        """Have localisation measure along the levels of the forecast's mean, if they move."""
        if not self._moving:
            return window
        layout, observations = self.ensemble.layout, window.observations
        terms = {term for found in self._moving for term in found.terms}
        terms |= {*observations.heights.reads()} if observations.heights else set()
        means = {
            name: self.ensemble.mean_at(name, np.arange(layout.held[name].size)) for name in sorted(terms)
        }
        self.regions.move_levels(
            {
                own: own.formula.evaluate(means, own.along[0]).transpose(*own.dims).values
                for own in self._moving
                if own.formula
            }
        )
        if observations.heights is None:
            return window
        points, heights = (
            observations.points.copy(),
            observations.heights({name: own[None] for name, own in means.items()})[0],
        )
        points[3] = np.where(np.isnan(heights), points[3], heights)
        return window._replace(observations=replace(observations, points=points))

    @cached_property
    def _moving(self) -> list[Coordinate]:
        found = (
            map(self.geometry.vertical_of, self.ensemble.layout.variables.values()) if self.geometry else ()
        )
        return list(dict.fromkeys(own for own in found if own and own.terms))

    @abstractmethod
    def analyse(self, window: Window, equivalents: RowTable) -> Outcome:
        """Correct the members, given their equivalents (members, observations)."""

    @abstractmethod
    def columns(self) -> Columns:
        """The method's own arrays, for which `Outcome.extra` or `member_rows` has rows."""

    def member_rows(self) -> Rows:
        return self.ensemble.member_rows()

    def save(self, snapshot: Snapshot) -> None:
        self.ensemble.save(snapshot)
        if self.bias:
            self.bias.save(snapshot)

    def restore(self, snapshot: Snapshot) -> None:
        self.ensemble.restore(snapshot)
        if self.bias:
            self.bias.restore(snapshot)
