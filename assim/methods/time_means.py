"""Observations that are means over an interval, whose equivalents are gathered during a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from assim.ensemble.interface import Ensemble, Leg
from assim.errors import warn
from assim.observations.located import Located, Status
from assim.state.clock import Clock, TimesLike, as_times

_SLACK = 1e-6  # of a window


class Stretch(NamedTuple):
    """A part of a forecast, and the observations to take at its end."""

    leg: Leg | None  # None stays at the window's start
    rows: np.ndarray
    shares: np.ndarray | None = None  # of each row's mean, if it is one of several samples


def _shares(nodes: np.ndarray, start: np.ndarray, end: np.ndarray, held: bool) -> np.ndarray:
    """(means, nodes): the weights of the mean from `start` to `end`. Values are linear between the nodes, or
    else each is `held` for all the time since the one before."""
    lower, upper = (np.clip(own[:, None], nodes[:-1], nodes[1:]) for own in (start, end))
    later = 1.0 if held else ((lower + upper) / 2 - nodes[:-1]) / np.diff(nodes)
    shares = np.zeros((len(start), len(nodes)))
    shares[:, 1:] = (upper - lower) * later
    shares[:, :-1] += (upper - lower) * (1 - later)
    return shares / shares.sum(axis=1, keepdims=True)


class TimeMeans:
    def __init__(self, ensemble: Ensemble, clock: Clock, slots: bool | int) -> None:
        self._ensemble, self._clock, self._slots = ensemble, clock, slots
        self._warn = cache(warn)  # each message once

    def _in_window(self, times: TimesLike, leg: Leg) -> np.ndarray:
        """From 0 at its start to 1 at its end."""
        start, end = self._clock.offsets_of(self._clock.edges[leg.cycle : leg.cycle + 2])
        return (self._clock.offsets_of(as_times(times, "the interval of a mean")) - start) / (end - start)

    def __call__(
        self, leg: Leg, observations: Located, stretches: Sequence[Stretch]
    ) -> tuple[Located, Sequence[Stretch]]:
        """The observations, less the means that the window does not hold, and how to take them."""
        if observations.interval is None or self._ensemble.static:
            return observations, stretches
        interval, counted = observations.interval, np.isin(observations.status, (Status.USED, Status.PASSIVE))
        rows = np.flatnonzero(counted & ~pd.isna(interval[:, 0]))
        if not len(rows := rows[interval[rows, 0] < interval[rows, 1]]):
            return observations, stretches
        start, end = (self._in_window(interval[rows, side], leg) for side in (0, 1))
        if not (held := (start >= -_SLACK) & (end <= 1 + _SLACK)).all():
            observations = self._reject(observations, rows[~held])
        if not len(rows := rows[held]):
            return observations, stretches
        if stored := self._ensemble.stored_legs(leg):
            stretches = [Stretch(own, np.arange(len(observations) * (own is stored[-1]))) for own in stored]
        elif isinstance(self._slots, bool):
            self._warn(
                "means over time are compared with the forecast at one time, since it does not stop "
                "on the way; "
                "give an ensemble Kalman method a number of stops, such as asynchronous=24"
            )
            return observations, stretches
        nodes = np.r_[0.0, self._in_window([own.leg.end for own in stretches if own.leg], leg)]
        shares, found = _shares(nodes, start[held], end[held], held=bool(stored)), []
        for own, share in zip([Stretch(None, rows[:0]), *stretches], shares.T, strict=True):
            every = np.zeros(len(observations))
            every[own.rows], every[rows] = 1.0, share
            found.append(Stretch(own.leg, taken := np.flatnonzero(every), every[taken]))
        return observations, found

    def _reject(self, observations: Located, rows: np.ndarray) -> Located:
        self._warn(
            "means over an interval that does not lie within one window are outside_window; choose "
            "analysis times "
            "whose windows hold the intervals, with each row's time at its interval's end"
        )
        status = observations.status.copy()
        status[rows] = Status.OUTSIDE_WINDOW
        return replace(observations, status=status)
