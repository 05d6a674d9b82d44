from .archive import Archive as Archive
from .business_cycle import RealBusinessCycle as RealBusinessCycle
from .components import Autoregressive as Autoregressive, Seasonal as Seasonal, Sum as Sum, Trend as Trend
from .conditional import TrendVolatility as TrendVolatility
from .counts import SeasonalCounts as SeasonalCounts
from .linear import LinearModel as LinearModel, LocalLevel as LocalLevel
from .nonlinear import NonlinearGrowth as NonlinearGrowth, StochasticVolatility as StochasticVolatility
from .ornstein_uhlenbeck import HiddenOrnsteinUhlenbeck as HiddenOrnsteinUhlenbeck
from .perturbation import solve_perturbation as solve_perturbation
from .self_organising import (
    SelfOrganising as SelfOrganising,
    SelfOrganisingGrowth as SelfOrganisingGrowth,
    SelfOrganisingVolatility as SelfOrganisingVolatility,
)
from .time_varying import TimeVaryingAutoregressive as TimeVaryingAutoregressive
