"""What the exact filters share: their settings, their output, and a history for the smoother."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from assim.errors import InputError, check_flag
from assim.kernels.blas import single_threaded
from assim.methods.base import Method, Setup, Stopwatch
from assim.methods.series import SeriesSteps, as_quantiles
from assim.store.schema import ROOT, Rows
from assim.store.snapshot import Snapshot


class Summary(NamedTuple):
    mean: np.ndarray  # (steps, d)
    spread: np.ndarray  # (steps, d)
    quantiles: np.ndarray | None  # (steps, reported or more, levels)


def normal_summary(mean: np.ndarray, spread: np.ndarray, levels: Sequence[float]) -> Summary:
    with np.errstate(invalid="ignore"):  # the quantile 0 or 1 of a point
        quantiles = mean[..., None] + spread[..., None] * special.ndtri(levels)
    return Summary(mean, spread, np.where(np.isnan(quantiles), mean[..., None], quantiles))


def stack_summaries(summaries: Sequence[Summary]) -> Summary:
    means, spreads, quantiles = zip(*summaries, strict=True)
    stacked = None if quantiles[0] is None else np.concatenate(quantiles)
    return Summary(np.concatenate(means), np.concatenate(spreads), stacked)


@dataclass(frozen=True, kw_only=True)
class ExactMethod(Method):
    """smooth: add the group "smoothed", the state given all the data. quantiles: probabilities to report."""

    smooth: bool = False
    quantiles: Sequence[float] = ()

    def __post_init__(self) -> None:
        check_flag("smooth", self.smooth)
        object.__setattr__(self, "quantiles", as_quantiles(self.quantiles))

    @abstractmethod
    def steps(self, setup: Setup) -> "ExactSteps": ...

    def log_likelihood(self, setup: Setup) -> float:
        steps = self.steps(setup)
        steps.start()
        with single_threaded():
            return float(np.sum(steps.checked(0, steps.terms())))


class ExactSteps(SeriesSteps):
    """Subclasses keep all that the next step needs in `state`, and what the smoother needs in `history`."""

    phases = ("filter", "smoother")
    stride = 64  # steps between chances to write and to checkpoint
    state_names: tuple[str, ...]
    history_names: tuple[str, ...]

    def __init__(self, setup: Setup, method: ExactMethod) -> None:
        self.name, self.smooth = type(method).__name__, method.smooth
        super().__init__(setup, self.name, method.quantiles)
        self.values = self.series.values
        self.state: dict[str, np.ndarray] = {}
        self.history: dict[str, list[np.ndarray]] = defaultdict(list)

    @abstractmethod
    def terms(self) -> np.ndarray:
        """Filter the whole series, for the log-likelihood of each step alone."""

    @abstractmethod
    def filter(self, first: int, stop: int) -> Rows: ...

    def smoother(self) -> Rows:
        """The rows of "smoothed", for methods that take `smooth`."""
        raise NotImplementedError

    def remember(self, **rows: np.ndarray) -> None:
        for name in rows if self.smooth else ():
            self.history[name].append(rows[name])

    def recall(self, name: str) -> np.ndarray:
        if len(self.history[name]) > 1:
            self.history[name] = [np.concatenate(self.history[name])]
        return self.history[name][0]

    def checked(self, first: int, values: np.ndarray) -> np.ndarray:
        """Values with a row for each step from `first`, if they are all finite."""
        if not np.isfinite(values).all():
            step = first + 1 + np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(
                f"{self.name} overflowed at step {step}: the model is explosive, or the data are far "
                "beyond its scale"
            )
        return values

    def groups(self) -> dict[str, xr.Dataset]:
        names = [ROOT, "forecast"] + ["smoothed"] * self.smooth
        return {name: self.state_group(name) for name in names} | self.data_groups()

    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        stop = min(cycle + self.stride, len(self.values))
        with single_threaded():
            with stopwatch("filter"):
                rows = self.filter(cycle, stop)
            if self.smooth and stop == len(self.values):
                with stopwatch("smoother"):
                    rows |= self.smoother()
        return stop - cycle, self.scored(rows)

    def save(self, snapshot: Snapshot) -> None:
        for name in self.state_names:
            snapshot.put(name, self.state[name])
        for name in self.history_names if self.smooth else ():
            snapshot.put(f"history of {name}", self.recall(name))

    def restore(self, snapshot: Snapshot, done: int) -> None:
        self.state = {name: snapshot.get(name) for name in self.state_names}
        for name in self.history_names if self.smooth else ():
            self.history[name] = [snapshot.get(f"history of {name}")]
