"""The settings that the ensemble methods share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from assim.errors import InputError, check_between, check_count, check_flag, check_positive
from assim.methods.base import Method, Setup, Steps
from assim.methods.bounds import Bounds, read_bounds
from assim.methods.ensemble.analysis import Analyser
from assim.methods.ensemble.innovations import Innovations
from assim.methods.ensemble.offline import OfflineSteps
from assim.methods.ensemble.static import Static
from assim.methods.ensemble.steps import EnsembleSteps
from assim.methods.ensemble.updates import Scheme
from assim.methods.parameters import Prior, check_priors
from assim.models.archive import Archive
from assim.state.geometry import parse_length
from assim.state.layout import Layout


@dataclass(frozen=True)
class Localised(Method):
    """members: the ensemble size; `analyse` takes it from the prior.
    radius: the distance at which the Gaspari-Cohn taper reaches zero: a number in coordinate units, or
        text with a unit such as "2000 km". Without it every observation reaches every point.
    vertical_radius: the same along depth, height or pressure. Without it a column's levels share one solve.
    influence: for an observed variable, the only state variables that it may change.
    bounds: (lower, upper) for a variable. Analysed values beyond them are clipped, and counted.
    correlation: given the table of one `error_block`, its errors' correlation matrix.
    static: a Dataset or file of states from a long run, for `EnOI` and for `additive`.
    """

    members: int | None = None
    radius: float | str | None = None
    _: KW_ONLY
    vertical_radius: float | str | None = None
    influence: Mapping[str, Sequence[str]] | None = None
    bounds: Bounds | None = None
    correlation: Callable[[pd.DataFrame], np.ndarray] | None = None
    static: Static | None = None

    least_members: ClassVar[int] = 2

    def __post_init__(self) -> None:
        if self.members is not None:
            check_count("members", self.members, least=self.least_members)
        if self.radius is not None:
            parse_length(self.radius)
        if self.vertical_radius is not None and self.radius is None:
            raise InputError(
                "vertical_radius needs a radius too; give a large one to localise in the vertical alone"
            )
        lists = self.influence.values() if isinstance(self.influence, Mapping) else [self.influence or ()]
        if not isinstance(self.influence, Mapping | None) or any(isinstance(names, str) for names in lists):
            raise InputError(
                f"influence must map observed variables to lists of variables, not {self.influence!r}"
            )
        read_bounds(self.bounds)
        if self.correlation is not None and not callable(self.correlation):
            raise InputError(f"correlation must be a function of a block's table, not {self.correlation!r}")

    def steps(self, setup: Setup) -> Steps:
        if isinstance(setup.model, Archive):
            return OfflineSteps(self, setup)
        if self.members is None and self.least_members > 1:
            raise InputError(f"{type(self).__name__} needs members, the ensemble size, to run a model")
        return EnsembleSteps(self, self.members or 1, setup)

    def check_without_model(self) -> None:
        """Refuse the settings that mean something only while a model runs."""
        for name in ("lag", "asynchronous", "priors"):
            if getattr(self, name, None):
                raise InputError(f"{name} needs a model to run; leave it out to analyse a stored ensemble")

    @abstractmethod
    def analyser(self, layout: Layout, members: int, seed: int, static_prior: bool = False) -> Any:
        """`static_prior` says that every analysis will start from the same ensemble."""


@dataclass(frozen=True)
class EnsembleMethod(Localised):
    """inflation: multiplies the anomalies after the analysis, where an observation reached; or "adaptive".
    rotate: mix the members after each analysis by a random rotation that keeps mean and covariance.
    lag: let each analysis correct this many earlier ones too, into the `smoothed` group.
    relax_spread, relax_perturbations: from 0 to 1, how far to go back toward the forecast's.
    additive: for a variable, the standard deviation of noise to add; with `static`, a factor on its
    anomalies.
    asynchronous: compare observations with the model at their own times; a number gives that many time slots.
    priors: for an attribute of the model, its prior. It is then estimated with the state.
    """

    inflation: float | Literal["adaptive"] = 1.0
    rotate: bool = False
    lag: int = 0
    _: KW_ONLY
    relax_spread: float = 0.0
    relax_perturbations: float = 0.0
    additive: Mapping[str, float] | None = None
    asynchronous: bool | int = False
    priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inflation != "adaptive":
            check_positive("inflation, unless 'adaptive',", self.inflation)
        check_flag("rotate", self.rotate)
        check_count("lag", self.lag, least=0)
        check_between("relax_spread", self.relax_spread, 0, 2)
        check_between("relax_perturbations", self.relax_perturbations, 0, 1)
        if not isinstance(self.additive, Mapping | None):
            raise InputError(
                f"additive must map variables to sizes, such as {{'x': 0.1}}, not {self.additive!r}"
            )
        for name, size in (self.additive or {}).items():
            check_positive(f"additive for {name!r}", size)
        if self.static is not None and not self.additive:
            raise InputError(
                f"{type(self).__name__} uses static only for additive inflation; give additive too"
            )
        if not isinstance(self.asynchronous, bool):
            check_count("asynchronous, unless true or false,", self.asynchronous)
        check_priors(self.priors)

    def analyser(self, layout: Layout, members: int, seed: int, static_prior: bool = False) -> Analyser:
        return Analyser(self, layout, members, seed)

    @abstractmethod
    def scheme(self, innovations: Innovations, perturbations: Callable[[], np.ndarray]) -> Scheme: ...
