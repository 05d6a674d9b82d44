"""What the ensemble Kalman filters share."""

from abc import abstractmethod
from dataclasses import dataclass

from assim.errors import InputError, check_count, check_flag, check_positive
from assim.methods.base import Method, Setup, Steps
from assim.methods.ensemble.analysis import Innovations, TileUpdates
from assim.methods.ensemble.steps import EnsembleSteps
from assim.state.geometry import parse_length


@dataclass(frozen=True)
class EnsembleMethod(Method):
    """members: the ensemble size; `analyse` takes it from the prior.
    radius: the distance at which the Gaspari-Cohn taper reaches zero: a number in coordinate units, or
        text with a unit such as "2000 km". Without it every observation reaches every point.
    inflation: multiplies the anomalies after the analysis, where an observation reached.
    rotate: mix the members after each analysis by a random rotation that keeps mean and covariance.
    """

    members: int | None = None
    radius: float | str | None = None
    inflation: float = 1.0
    rotate: bool = False

    def __post_init__(self) -> None:
        if self.members is not None:
            check_count("members", self.members, least=2)
        if self.radius is not None:
            parse_length(self.radius)
        check_positive("inflation", self.inflation)
        check_flag("rotate", self.rotate)

    def steps(self, setup: Setup) -> Steps:
        if self.members is None:
            raise InputError(f"{type(self).__name__} needs members, the ensemble size, to run a model")
        return EnsembleSteps(self, self.members, setup)

    @abstractmethod
    def updates(self, innovations: Innovations) -> TileUpdates:
        """How one set of observations changes each tile."""
