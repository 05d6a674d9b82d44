"""Backward simulation of whole paths."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr

from assim.errors import InputError, check_count
from assim.kernels.particle import indexing, pairs
from assim.methods.base import Method, Setup, Steps
from assim.methods.particle.estimates import describe_here
from assim.methods.particle.filters import ParticleFilter
from assim.methods.particle.stored import StoredSteps, spaced_shifts
from assim.methods.particle.transport import gathered
from assim.store.schema import Placed, Rows, column


class ForwardFiltered(Method):
    """A smoother whose first pass is a `ParticleFilter`."""

    particles: int
    resampling: str
    threshold: float
    quantiles: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantiles", self.filter().quantiles)

    def filter(self) -> ParticleFilter:
        return ParticleFilter(self.particles, self.resampling, self.threshold, quantiles=self.quantiles)

    def log_likelihood(self, setup: Setup) -> float:
        return self.filter().log_likelihood(setup)


@dataclass(frozen=True)
class BackwardSmoother(ForwardFiltered):
    """Filter forward, then draw whole paths backward (Godsill, Doucet and West 2004).

    A path's state at t is particle i with chance ∝ wᵢ p(its state at t + 1 | xᵢ). It is drawn in constant
    time, by Metropolis-Hastings steps that start at the true parent (Bunch and Godsill 2013).

    paths: how many to draw; by default as many as the particles.
    moves: Metropolis-Hastings steps for each state.
    keep_paths: write this many of the paths, as `<variable>_path` in the group "smoothed".
    """

    particles: int = 1000
    paths: int | None = None
    _: KW_ONLY
    moves: int = 4
    keep_paths: int = 100
    resampling: str = "systematic"
    threshold: float = 0.5
    quantiles: Sequence[float] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("paths", self.particles if self.paths is None else self.paths)
        check_count("moves", self.moves)
        check_count("keep_paths", self.keep_paths, least=0)

    def steps(self, setup: Setup) -> Steps:
        return _BackwardSteps(self, setup)


class _BackwardSteps(StoredSteps):
    def __init__(self, method: BackwardSmoother, setup: Setup) -> None:
        super().__init__(method.filter(), setup, type(method).__name__, tracked=True)
        self._paths, self._moves = int(method.paths or method.particles), int(method.moves)
        self._kept = min(method.keep_paths, self._paths)
        self._numbers = np.arange(self.size, dtype=np.float64)[None]

    def groups(self) -> dict[str, xr.Dataset]:
        groups = super().groups()
        smoothed = groups["smoothed"] = self.state_group("smoothed")
        for name, dims, _ in self.arrays() if self._kept else ():
            if "path" in smoothed or f"{name}_path" in smoothed:
                raise InputError(f"the drawn paths need the names 'path' and '{name}_path'; rename yours")
            empty = np.empty((*smoothed[name].shape, self._kept))
            smoothed[f"{name}_path"] = ("time", *dims, "path"), empty, {"long_name": f"drawn paths of {name}"}
        groups["diagnostics"]["acceptance_rate"] = column(
            "time", long_name="share of backward moves accepted"
        )
        groups["diagnostics"]["distinct_particles"] = column(
            "time", long_name="particles that the paths pass"
        )
        return groups

    def _pool(self, t: int) -> np.ndarray:
        """Indices drawn by the filter's weights at t, in random order: enough for every path and move."""
        pool = self.resampled(self._numbers, self.stored[t - 1][-1], t, 1)
        if (copies := -(-max(self._paths, self._moves) // self.size)) > 1:
            pool = np.tile(pool, copies)
        pairs.shuffle(pool, self.stream(t, 0), self.work)
        return _as_indices(pool[0])

    def smooth(self) -> Rows:
        steps, density, equal = len(self.stored), self.density, np.zeros(self._paths)
        summaries, kept = [], np.empty((steps, self.reported, self._kept))
        rates, distinct = np.full(steps, np.nan), np.empty(steps)
        chosen = self._pool(steps)[: self._paths]
        for t in range(steps, 0, -1):
            states = gathered(self.stored[t - 1][: self.dimension], chosen)
            summaries.append(describe_here(states[: self.reported], equal, self.quantiles))
            passed = np.zeros(self.size + 1, bool)
            indexing.mark(chosen, 0, passed)
            kept[t - 1], distinct[t - 1] = states[: self.reported, : self._kept], np.count_nonzero(passed)
            if t == 1:
                break
            chosen, pool = _as_indices(gathered(self.stored[t - 1][-2:-1], chosen)[0]), self._pool(t - 1)
            ends, origins = density.ends(states, t), density.origins(self.stored[t - 2][: self.dimension], t)
            current, offered = (
                density.pairs(ends, gathered(origins, chosen), 0, t),
                gathered(origins, pool),
            )
            accepted = 0
            for lane, shift in enumerate(spaced_shifts(len(pool), self._moves), 1):
                trial = density.pairs(ends, offered, shift, t)
                accepted += pairs.accept(
                    trial, pool, shift, self.stream(t - 1, lane), self.work, current, chosen
                )
            rates[t - 2] = accepted / (self._moves * self._paths)
        rows = self.summary_rows("smoothed", summaries[::-1], 0)
        for name, _, component in self.arrays() if self._kept else ():
            rows["smoothed", f"{name}_path"] = Placed(0, kept[:, component])
        rows["diagnostics", "acceptance_rate"] = Placed(0, rates)
        rows["diagnostics", "distinct_particles"] = Placed(0, distinct)
        return rows


def _as_indices(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values), np.uint32)
    indexing.to_indices(values, out)
    return out
