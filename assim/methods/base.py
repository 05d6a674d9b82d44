"""What the loop asks of a method."""

import re
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from assim.parallel.interface import Backend
from assim.state.clock import Clock
from assim.store.schema import Rows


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


class Method(ABC):
    """A method's settings, as a frozen dataclass."""

    @abstractmethod
    def steps(self, setup: Setup) -> Steps: ...

    @classmethod
    def name(cls) -> str:
        """The class in snake case, as experiment files spell it."""
        return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", cls.__name__).lower()
