"""The settings of the particle filters."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from importlib import import_module

import numpy as np

from assim.errors import InputError, check_between, check_choice, check_count, check_flag
from assim.methods.base import Method, Setup, Steps
from assim.methods.particle.engine import Engine, ZeroLikelihood
from assim.methods.particle.islands import EXCHANGES
from assim.methods.particle.resampling import SCHEMES
from assim.methods.particle.steps import ParticleSteps
from assim.methods.series import as_quantiles, name_step, series_of
from assim.models.laws import Law
from assim.models.simulation import Simulation
from assim.models.state_space import StateSpaceModel, check_state_space

_MOST_PARTICLES = 2**31 - 2**16  # ancestors are 32-bit


class ParticleMethod(Method):
    """What `ParticleFilter` and `ParallelMCF` share. The former is one island that exchanges nothing."""

    particles: int
    islands: int
    exchange: str
    resampling: str
    threshold: float
    lag: int
    smooth: bool
    quantiles: Sequence[float]
    sort: bool
    auxiliary: bool
    proposal: bool
    regularisation: float
    merging: bool
    moves: int
    move_lag: int
    noise: Law | Mapping[str, Law] | None
    island_threshold: float
    fraction: float

    def __post_init__(self) -> None:
        check_particles(self.particles)
        check_choice("resampling", self.resampling, SCHEMES)
        check_between("threshold", self.threshold, 0, 1)
        check_between("regularisation", self.regularisation, 0)
        if self.lag is None:
            object.__setattr__(self, "lag", 0)
        for name in ("lag", "moves", "move_lag"):
            check_count(name, getattr(self, name), least=0)
        for name in ("smooth", "sort", "auxiliary", "proposal", "merging"):
            check_flag(name, getattr(self, name))
        object.__setattr__(self, "quantiles", as_quantiles(self.quantiles))
        laws = self.noise.values() if isinstance(self.noise, Mapping) else [self.noise]
        if self.noise is not None and not all(isinstance(law, Law) for law in laws):
            raise InputError(
                f"noise must be a law such as assim.Cauchy(0, 1), or one for each variable, not "
                f"{self.noise!r}"
            )
        if self.lag and self.smooth:
            raise InputError("give lag for a fixed-lag smoother or smooth for a fixed-interval one, not both")
        if self.move_lag and not self.moves:
            raise InputError("move_lag needs moves, the number of Metropolis-Hastings sweeps")
        chosen = [name for name in ("regularisation", "merging", "moves") if getattr(self, name)]
        if len(chosen) > 1:
            raise InputError(f"{' and '.join(chosen)} each renew the resampled particles; choose one")
        if self.merging and (self.lag or self.smooth or self.auxiliary):
            raise InputError("a merged particle has no one ancestor, so no lag, smooth or auxiliary")

    def steps(self, setup: Setup) -> Steps:
        if isinstance(setup.model, Simulation):
            return import_module("assim.methods.field_particle.steps").FieldParticleSteps(self, setup)
        return ParticleSteps(self, setup)

    def log_likelihood(self, setup: Setup) -> float:
        if isinstance(setup.model, Simulation):
            return super().log_likelihood(setup)
        check_state_space(setup.model, type(self).__name__)
        series = series_of(setup)[0]
        values, place = series.values[: series.rows], partial(name_step, series)
        engine = Engine(
            self, setup.model, values.shape[1], setup.seed, setup.backend, summaries=False, place=place
        )
        engine.start()
        return engine.log_likelihood(values)

    def quiet_log_likelihood(self, model: StateSpaceModel, values: np.ndarray, seed: int) -> float:
        """For a search over parameters: values (steps, k) are not checked, the work stays in this thread,
        a collapse gives no warning, and an observation that no particle can explain gives −∞."""
        engine = Engine(self, model, values.shape[1], seed, summaries=False)
        engine.warns = False
        engine.start()
        try:
            return engine.log_likelihood(np.asarray(values, np.float64))
        except ZeroLikelihood:
            return -np.inf


def check_particles(particles: int) -> None:
    check_count("particles", particles)
    if particles > _MOST_PARTICLES:
        raise InputError(f"particles must be at most {_MOST_PARTICLES}, not {particles}")


@dataclass(frozen=True)
class ParticleFilter(ParticleMethod):
    """Kitagawa's Monte Carlo filter. Over several workers it still resamples globally and exactly.

    resampling: "systematic", "stratified", "multinomial", "residual" or "deterministic".
    threshold: resample when the ESS is at most this fraction of the particles; 1 is every step.
    lag: also estimate each state from the observations up to this many steps later.
    smooth: also estimate each state from all the observations, by the particles' ancestors.
    quantiles: probabilities, such as [0.025, 0.5, 0.975].
    sort: put the particles in the order of their first component before resampling.
    auxiliary: choose ancestors with an eye on the next observation (Pitt and Shephard 1999).
    proposal: draw from the model's `propose` in place of its `transition`.
    regularisation: jitter duplicates by this factor of the rule-of-thumb bandwidth.
    merging: make each new particle from three resampled ones (Nakano, Ueno and Higuchi 2007).
    moves: Metropolis-Hastings sweeps after each resampling (Gilks and Berzuini 2001).
    move_lag: the sweeps also move this many earlier states.
    noise: for a `Simulation`, the law of the observation errors, or one for each variable.
    """

    particles: int = 1000
    resampling: str = "systematic"
    threshold: float = 0.5
    lag: int = 0
    _: KW_ONLY
    smooth: bool = False
    quantiles: Sequence[float] = ()
    sort: bool = False
    auxiliary: bool = False
    proposal: bool = False
    regularisation: float = 0.0
    merging: bool = False
    moves: int = 0
    move_lag: int = 0
    noise: Law | Mapping[str, Law] | None = None

    islands = 1
    exchange = "weighted"
    island_threshold = 0.0
    fraction = 0.0


@dataclass(frozen=True)
class ParallelMCF(ParticleMethod):
    """Islands of particles that each resample alone. Other settings are those of `ParticleFilter`.

    particles: the total, a multiple of `islands`.
    exchange: "simple" averages the islands equally and "weighted" by their likelihoods; "crossover"
        also swaps particles between them; "migration" refills bad islands from good ones.
    island_threshold: migrate when the ESS of the islands' weights is below this fraction of the islands.
    fraction: the share of its particles that an island swaps at each crossover.
    """

    particles: int = 3200
    islands: int = 8
    exchange: str = "migration"
    _: KW_ONLY
    island_threshold: float = 0.9
    fraction: float = 0.1
    resampling: str = "systematic"
    threshold: float = 0.5
    lag: int = 0
    smooth: bool = False
    quantiles: Sequence[float] = ()
    sort: bool = False
    auxiliary: bool = False
    proposal: bool = False
    regularisation: float = 0.0
    merging: bool = False
    moves: int = 0
    move_lag: int = 0
    noise: Law | Mapping[str, Law] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("islands", self.islands)
        check_choice("exchange", self.exchange, EXCHANGES)
        check_between("island_threshold", self.island_threshold, 0, 1)
        check_between("fraction", self.fraction, 0, 1)
        if self.particles % self.islands:
            raise InputError(
                f"particles is the total, so it must be a multiple of islands: {self.particles} is not "
                f"a multiple of {self.islands}"
            )
