# The public names. `__init__.py` reads this file, and loads each on first use.
from . import diagnostics as diagnostics, models as models
from .api.analyse import analyse as analyse
from .api.fit import fit as fit
from .api.likelihood import log_likelihood as log_likelihood
from .api.posterior import particle_mh as particle_mh
from .api.run import run as run
from .api.time_varying_ar import time_varying_ar as time_varying_ar
from .api.time_varying_variance import time_varying_variance as time_varying_variance
from .diagnostics.reporting import report as report
from .diagnostics.results import open_result as open_result
from .diagnostics.summary import summarise as summarise
from .errors import AssimWarning as AssimWarning, InputError as InputError
from .kernels.particle.elementary import fast_exp as fast_exp, fast_log as fast_log
from .methods.ensemble.filters import (
    EAKF as EAKF,
    ETKF as ETKF,
    LETKF as LETKF,
    DEnKF as DEnKF,
    EnKF as EnKF,
    EnOI as EnOI,
)
from .methods.exact.gaussian_sum import GaussianSumFilter as GaussianSumFilter
from .methods.exact.grid import GridFilter as GridFilter
from .methods.exact.kalman import ExtendedKalmanFilter as ExtendedKalmanFilter, KalmanFilter as KalmanFilter
from .methods.exact.kalman_bucy import KalmanBucyFilter as KalmanBucyFilter
from .methods.field_particle.local import LocalParticleFilter as LocalParticleFilter
from .methods.learning.particle_learning import ParticleLearning as ParticleLearning
from .methods.learning.quasi_likelihood import fit_ornstein_uhlenbeck as fit_ornstein_uhlenbeck
from .methods.learning.rao_blackwell import RaoBlackwellisedFilter as RaoBlackwellisedFilter
from .methods.particle.backward import BackwardSmoother as BackwardSmoother
from .methods.particle.filters import ParallelMCF as ParallelMCF, ParticleFilter as ParticleFilter
from .methods.particle.online import OnlineFilter as OnlineFilter
from .methods.particle.two_filter import TwoFilterSmoother as TwoFilterSmoother
from .methods.series import simulate as simulate
from .models.additive import AdditiveModel as AdditiveModel
from .models.compiled import CompiledModel as CompiledModel
from .models.conditional import ConditionallyLinearModel as ConditionallyLinearModel
from .models.failures import OnFailure as OnFailure
from .models.laws import (
    Cauchy as Cauchy,
    GaussianMixture as GaussianMixture,
    Laplace as Laplace,
    Law as Law,
    LogChiSquare as LogChiSquare,
    Normal as Normal,
    PearsonVII as PearsonVII,
    Poisson as Poisson,
    StudentT as StudentT,
)
from .models.priors import (
    InverseGamma as InverseGamma,
    LogNormal as LogNormal,
    LogUniform as LogUniform,
    Uniform as Uniform,
)
from .models.simulation import Member as Member, Simulation as Simulation
from .models.state_space import StateSpaceModel as StateSpaceModel
from .observations.reading import read_observations as read_observations
from .observations.series import read_series as read_series
from .observations.twin import Twin as Twin
from .parallel.signals import Stopped as Stopped
from .state.conventions import with_coordinates as with_coordinates

__version__: str
