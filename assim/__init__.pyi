# The public names. `__init__.py` reads this file, and loads each on first use.
from . import diagnostics as diagnostics, models as models
from .api.analyse import analyse as analyse
from .api.fit import fit as fit
from .api.likelihood import log_likelihood as log_likelihood
from .api.posterior import particle_mh as particle_mh
from .api.restart_files import RestartFiles as RestartFiles
from .api.run import run as run
from .api.simulate import simulate as simulate
from .api.time_varying_ar import time_varying_ar as time_varying_ar
from .api.time_varying_variance import time_varying_variance as time_varying_variance
from .diagnostics.report import report as report
from .diagnostics.results import open_result as open_result
from .diagnostics.summary import summarise as summarise
from .errors import AssimWarning as AssimWarning, InputError as InputError
from .kernels.code_cache import cache_compiled as cache_compiled
from .kernels.particle.elementary import fast_exp as fast_exp, fast_log as fast_log
from .methods.deterministic.settings import (
    ExtendedKalmanFilter as ExtendedKalmanFilter,
    GaussianSumFilter as GaussianSumFilter,
    GridFilter as GridFilter,
    KalmanBucyFilter as KalmanBucyFilter,
    KalmanFilter as KalmanFilter,
)
from .methods.enkf.settings import (
    EAKF as EAKF,
    ETKF as ETKF,
    LETKF as LETKF,
    DEnKF as DEnKF,
    EnKF as EnKF,
    EnOI as EnOI,
    EnsembleFilter as EnsembleFilter,
)
from .methods.estimation.quasi_likelihood import fit_ornstein_uhlenbeck as fit_ornstein_uhlenbeck
from .methods.particle.fields.settings import LocalParticleFilter as LocalParticleFilter
from .methods.particle.resampling import resample as resample
from .methods.particle.settings import ParallelMCF as ParallelMCF, ParticleFilter as ParticleFilter
from .methods.particle.smoothers.settings import (
    BackwardSmoother as BackwardSmoother,
    TwoFilterSmoother as TwoFilterSmoother,
)
from .methods.particle.vectors.online import OnlineFilter as OnlineFilter
from .methods.particle.vectors.settings import (
    ParticleLearning as ParticleLearning,
    RaoBlackwellisedFilter as RaoBlackwellisedFilter,
)
from .models.contracts.additive import AdditiveModel as AdditiveModel
from .models.contracts.compiled import CompiledModel as CompiledModel
from .models.contracts.conditional import ConditionallyLinearModel as ConditionallyLinearModel
from .models.contracts.failures import OnFailure as OnFailure
from .models.contracts.simulation import Member as Member, Simulation as Simulation
from .models.contracts.state_space import StateSpaceModel as StateSpaceModel
from .models.distributions.base import Law as Law
from .models.distributions.laws import (
    Cauchy as Cauchy,
    GaussianMixture as GaussianMixture,
    Laplace as Laplace,
    LogChiSquare as LogChiSquare,
    Normal as Normal,
    PearsonVII as PearsonVII,
    Poisson as Poisson,
    StudentT as StudentT,
)
from .models.distributions.priors import (
    InverseGamma as InverseGamma,
    LogNormal as LogNormal,
    LogUniform as LogUniform,
    Uniform as Uniform,
)
from .netcdf.files import open_netcdf as open_netcdf
from .observations.readers.large_table import ObservationFiles as ObservationFiles
from .observations.readers.series_file import read_series as read_series
from .observations.readers.sources import read_observations as read_observations
from .parallel.signals import Stopped as Stopped
from .runtime.twin import Twin as Twin
from .state.conventions.describing import describe as describe
from .state.conventions.description import Description as Description
from .state.conventions.plugin import Conventions as Conventions
from .state.formulas import Formula as Formula
from .state.meanings import with_coordinates as with_coordinates
from .state.packing import find_missing as find_missing
from .state.pieces import piece as piece

__version__: str
