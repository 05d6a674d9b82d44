"""The two-filter smoother: p(x_t | all y) ∝ p(x_t | y before t) p(y from t on | x_t)."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr

from assim.errors import InputError, check_count
from assim.kernels.particle import noise, pairs
from assim.kernels.particle.fused import MOVE, WEIGH, Program
from assim.methods.base import Setup, Steps
from assim.methods.particle import cloud
from assim.methods.particle.backward import ForwardFiltered
from assim.methods.particle.estimates import Summary, describe_here
from assim.methods.particle.resampling import has_collapsed, warn_of_collapse
from assim.methods.particle.stored import StoredSteps, other_seed, spaced_shifts
from assim.methods.particle.team import Partition
from assim.models.laws import Cauchy
from assim.models.state_space import checked
from assim.store.schema import Placed, Rows, column
from assim.streams import Purpose

_WIDTH = 3.0  # of the artificial prior, in standard deviations of the forward filter
_PILOTS = 512


@dataclass(frozen=True)
class TwoFilterSmoother(ForwardFiltered):
    """Join a forward and a backward filter (Kitagawa 1996), at a cost linear in the particles.

    The backward filter follows γ_t(x) p(y from t on | x), for a wide artificial prior γ (Briers, Doucet
    and Maskell 2010). Each forward particle at t is paired with a few backward ones at t + 1, with the
    weight p(x_{t+1} | x_t) / γ(x_{t+1}). Both filters' particles then estimate each state.

    partners: how many particles of the other filter each particle is paired with.
    """

    particles: int = 1000
    _: KW_ONLY
    partners: int = 8
    resampling: str = "systematic"
    threshold: float = 0.5
    quantiles: Sequence[float] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("partners", self.partners)

    def steps(self, setup: Setup) -> Steps:
        return _TwoFilterSteps(self, setup)


def _reversed(program: Program | None) -> Program | None:
    """A linear model run backward, x_{t−1} = F⁻¹(x_t − G v): a proposal in proportion to the density."""
    if program is None or program.transition_address:
        return None
    singular_values = np.linalg.svd(program.transition, compute_uv=False)
    if singular_values.min() < 0.5:  # the inverse would throw particles far outside the prior
        return None
    inverse = np.linalg.inv(program.transition)
    steps = min((len(found) for found in program[:2] if len(found) > 1), default=1)
    return program._replace(transition=inverse, loading=-inverse[:steps] @ program.loading[:steps])


class _TwoFilterSteps(StoredSteps):
    def __init__(self, method: TwoFilterSmoother, setup: Setup) -> None:
        super().__init__(method.filter(), setup, type(method).__name__, tracked=False)
        self._shifts = spaced_shifts(self.size, min(method.partners, self.size))

    def groups(self) -> dict[str, xr.Dataset]:
        groups = super().groups()
        groups["diagnostics"]["smoothed_ess"] = column(
            "time", long_name="effective size of the joined filters"
        )
        return groups | {"smoothed": self.state_group("smoothed")}

    def smooth(self) -> Rows:
        steps = len(self.stored)
        last = max((t for t in range(1, steps + 1) if self.observation(t) is not None), default=1)
        summaries = [
            describe_here(stored[: self.reported], stored[-1], self.quantiles)
            for stored in self.stored[last - 1 :]
        ]
        sizes = np.full(steps, np.nan)
        if last > 1:
            summaries = self._join(last, sizes) + summaries
            if has_collapsed(least := float(np.nanmin(sizes)), self.size):
                place = f"{self.place(int(np.nanargmin(sizes)) + 1)} of the smoother"
                warn_of_collapse(place, least, self.size, "more particles or more partners")
        return self.summary_rows("smoothed", summaries, 0) | {
            ("diagnostics", "smoothed_ess"): Placed(0, sizes)
        }

    def _join(self, last: int, sizes: np.ndarray) -> list[Summary]:
        """The estimates for the steps before the last observation."""
        backward, summaries, waiting = _BackwardFilter(self, last), [], None
        for t in range(last, 1, -1):
            later, log_prior = backward.resample(t)
            earlier = self.resampled(self.stored[t - 2][:-1], self.stored[t - 2][-1], t, 1)
            ends, origins = self.density.ends(later, t), self.density.origins(earlier, t)
            sums, top, log_factors = np.zeros((2, self.size)), -math.inf, -log_prior
            for shift in self._shifts:
                top = pairs.add_pairs(
                    self.density.pairs(ends, origins, shift, t), log_factors, shift, top, self.work, sums
                )
            if not sums[0].sum() > 0:
                raise InputError(
                    f"the forward and backward filters do not meet at {self.place(t)}; try more particles"
                )
            if waiting is not None:
                summaries.append(self._estimate([waiting, (later, sums[0])], sizes, t))
            waiting = earlier, sums[1]
            if t > 2:
                backward.step_back(later, log_prior, t)
        assert waiting is not None
        return [self._estimate([waiting], sizes, 1), *reversed(summaries)]

    def _estimate(self, sets: list[tuple[np.ndarray, np.ndarray]], sizes: np.ndarray, t: int) -> Summary:
        """Each weighted set counts by its effective size."""
        states, log_weights = (
            np.empty((self.reported, len(sets), self.size)),
            np.empty((len(sets), self.size)),
        )
        sizes[t - 1] = 0.0
        for k, (own, weights) in enumerate(sets):
            states[:, k] = own[: self.reported]
            sizes[t - 1] += pairs.effective_logs(weights, log_weights[k])
        return describe_here(states.reshape(self.reported, -1), log_weights.reshape(-1), self.quantiles)


class _BackwardFilter:
    """Its artificial prior at each step is a product of Cauchy laws around the forward filter."""

    def __init__(self, steps: _TwoFilterSteps, last: int) -> None:
        self._steps, dimension = steps, steps.dimension
        forward = [describe_here(stored[:-1], stored[-1], ()) for stored in steps.stored[:last]]
        self._centres, spreads = (np.array([own[k] for own in forward]) for k in range(2))
        self._scales = _WIDTH * np.maximum(spreads, np.median(spreads, axis=0))
        if not (self._scales > 0).all():
            raise InputError(
                "the forward filter has no spread to start a backward one from; try more particles"
            )
        shape = cloud.Shape(dimension, steps.series.values.shape[1], 0, False, False)
        self._cloud = cloud.Cloud(
            0, steps.model, Partition(steps.size, 1, 1), shape, other_seed(steps.seed, 2)
        )
        self._forward, self._reversed = self._cloud.program, _reversed(self._cloud.program)
        self._zeros = np.zeros((dimension, steps.size))
        standard = Cauchy().sample(self._zeros.shape, self._cloud.streams.at(Purpose.INITIAL))
        self._cloud.x[...] = self._centres[-1, :, None] + self._scales[-1, :, None] * standard
        self._cloud.unsettled.fill(0.0)
        self._weigh(last)

    def _log_prior(self, x: np.ndarray, t: int) -> np.ndarray:
        laws, out = np.zeros((len(x), 5)), np.empty(x.shape[1])
        laws[:, 0], laws[:, 1], laws[:, 2] = noise.CAUCHY, self._centres[t - 1], self._scales[t - 1]
        pairs.pair_log_density(laws, x, self._zeros, 0, self._steps.work, out)
        return out

    def _weigh(self, t: int) -> None:
        log_weights = self._cloud.log_weights
        if (y := self._steps.observation(t)) is not None:
            with np.errstate(all="ignore"):
                cloud.advance(self._cloud, WEIGH, y, t)
        np.fmax(log_weights, -np.inf, out=log_weights)  # the prior reaches outside the model's domain
        if not -np.inf < log_weights.max() < np.inf:
            raise InputError(
                f"the backward filter has lost all its weight at {self._steps.place(t)}; try more particles"
            )

    def resample(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Equally weighted states in random order, and their log prior."""
        states = self._steps.resampled(self._cloud.x, self._cloud.log_weights, t, 2)
        pairs.shuffle(states, self._steps.stream(t, 0), self._steps.work)
        return states, self._log_prior(states, t)

    def step_back(self, later: np.ndarray, log_prior: np.ndarray, t: int) -> None:
        """From the states at t to those at t − 1."""
        own = self._cloud
        own.x[...], own.unsettled = later, -log_prior
        if self._reversed is not None:
            own.program = self._reversed
            own.run_kernel(MOVE, self._zeros[0], t)
            own.program = self._forward
        else:
            with np.errstate(all="ignore"):
                self._propose(later, t)
        own.unsettled += self._log_prior(own.x, t - 1)
        self._weigh(t - 1)

    def _propose(self, later: np.ndarray, t: int) -> None:
        """Cauchy noise about a robust regression of x_{t−1} on x_t, fitted to a few runs of the model."""
        own, model, rng = self._cloud, self._steps.model, self._cloud.streams.at(Purpose.SMOOTHING, t)
        centre, scale = self._centres[t - 2], self._scales[t - 2]
        before = rng.standard_normal((_PILOTS, len(centre)))
        after = checked(
            model, "transition", model.transition(centre + scale * before, t, rng), before.shape, t
        )
        finite = np.isfinite(after).all(axis=1)
        before, after = before[finite], (after[finite] - self._centres[t - 1]) / self._scales[t - 1]
        design = np.column_stack([np.ones(len(after)), after])
        misfits = np.abs(after - np.median(after, axis=0))
        for _ in range(2):
            typical = np.argsort((misfits / np.median(misfits, axis=0)).max(axis=1))[: len(misfits) * 9 // 10]
            fit = np.linalg.lstsq(design[typical], before[typical])[0]
            misfits = np.abs(before - design @ fit)
        standard = Cauchy().sample(later.shape[::-1], rng)
        mean = fit[0] + (later.T - self._centres[t - 1]) / self._scales[t - 1] @ fit[1:]
        earlier = centre + scale * (mean + np.median(misfits, axis=0) * standard)
        own.x[...] = earlier.T
        density = model.log_transition(later.T.copy(), earlier, t)
        own.unsettled += checked(model, "log_transition", density, own.unsettled.shape, t)
        own.unsettled += np.log1p(np.square(standard)).sum(axis=1)
