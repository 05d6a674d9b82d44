"""What the loop asks of a method."""

import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.models.failures import STOP, OnFailure
from assim.parallel.interface import Backend
from assim.state.clock import Clock
from assim.store.incidents import Incident
from assim.store.schema import Rows
from assim.store.snapshot import Snapshot


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - began


@dataclass(frozen=True)
class Setup:
    """A run's arguments, as the user gave them, and its workers."""

    model: Any
    observations: Any
    start: Any
    times: Any
    seed: int
    keep_members: Any
    backend: Backend
    workdir: Path
    on_failure: OnFailure = STOP
    failures: list[Incident] = field(default_factory=list)  # the loop moves these to the output


class Steps(ABC):
    """A method at work on one run."""

    clock: Clock
    phases: tuple[str, ...]  # what `step` times

    @abstractmethod
    def start(self) -> None:
        """Make the initial state."""

    @abstractmethod
    def groups(self) -> dict[str, xr.Dataset]:
        """The output's groups, with no rows yet."""

    @abstractmethod
    def step(self, cycle: int, stopwatch: Stopwatch) -> tuple[int, Rows]:
        """Do this cycle, or several if they are very quick. Returns how many, and their output."""

    @abstractmethod
    def save(self, snapshot: Snapshot) -> None:
        """Put all that the next cycle needs, in a form that does not depend on the workers."""

    @abstractmethod
    def restore(self, snapshot: Snapshot, done: int) -> None:
        """In place of `start`: take up what `save` put after `done` cycles."""

    @abstractmethod
    def observation_digests(self, done: int) -> np.ndarray:
        """A uint64 for each of the first cycles, which changes if its observations do."""


def digest_rows(values: np.ndarray) -> np.ndarray:
    """A uint64 for each row of a 2-D array. All NaNs count as one."""
    frame = pd.DataFrame(np.where(np.isnan(values), np.nan, values))
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


class Method(ABC):
    """A method's settings, as a frozen dataclass."""

    @abstractmethod
    def steps(self, setup: Setup) -> Steps: ...

    def log_likelihood(self, setup: Setup) -> float:
        """Methods that can skip their summaries override this."""
        steps, done, total = self.steps(setup), 0, 0.0
        steps.start()
        while done < len(steps.clock):
            count, rows = steps.step(done, Stopwatch())
            done, total = done + count, total + np.sum(rows["diagnostics", "log_likelihood"])
        return float(total)


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise InputError(f"method must be made like assim.LETKF(members=20), not {method!r}")
