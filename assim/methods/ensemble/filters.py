"""The ensemble Kalman filters. Their settings are those of `EnsembleMethod` and `Localised`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from assim.errors import check_positive
from assim.kernels.ensemble import etkf, letkf, serial
from assim.methods.ensemble.base import EnsembleMethod, Localised
from assim.methods.ensemble.innovations import Innovations
from assim.methods.ensemble.interpolation import Interpolator
from assim.methods.ensemble.updates import Scheme
from assim.state.layout import Layout


def _transforming(innovations: Innovations, scheme: int, *perturbations: np.ndarray) -> Scheme:
    kernel = partial(letkf.update_columns, scheme)
    return Scheme(
        innovations,
        lambda: innovations.solution.transform(scheme, *perturbations).apply,
        kernel,
        innovations.whitened,
        *perturbations,
    )


@dataclass(frozen=True)
class ETKF(EnsembleMethod):
    """The ensemble transform Kalman filter with the symmetric square root; with a radius, the LETKF."""

    def scheme(self, innovations: Innovations, perturbations: Callable[[], np.ndarray]) -> Scheme:
        return _transforming(innovations, etkf.SQUARE_ROOT)


@dataclass(frozen=True)
class LETKF(ETKF):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

    Each column of the state gets its own ETKF analysis, in which the inverse error variance of each
    observation is multiplied by the Gaspari-Cohn taper of its distance.
    """


@dataclass(frozen=True)
class EnKF(EnsembleMethod):
    """The stochastic filter (Burgers, van Leeuwen and Evensen 1998), with centred perturbations.

    Each member assimilates its own noisy copy of the observations. It is localised as the LETKF is.
    """

    def scheme(self, innovations: Innovations, perturbations: Callable[[], np.ndarray]) -> Scheme:
        return _transforming(innovations, etkf.PERTURBED, perturbations())


@dataclass(frozen=True)
class DEnKF(EnsembleMethod):
    """The deterministic filter (Sakov and Oke 2008): the anomalies get half the Kalman gain.

    That overstates the spread a little, like a built-in inflation. It is localised as the LETKF is.
    """

    def scheme(self, innovations: Innovations, perturbations: Callable[[], np.ndarray]) -> Scheme:
        return _transforming(innovations, etkf.HALF_GAIN)


@dataclass(frozen=True)
class EAKF(EnsembleMethod):
    """The serial ensemble adjustment filter (Anderson 2003): one observation at a time.

    The taper multiplies each observation's regression onto the state and onto the later observations.
    """

    def scheme(self, innovations: Innovations, perturbations: Callable[[], np.ndarray]) -> Scheme:
        whitened, placement = innovations.whitened, innovations.placement
        turns = [serial.local_turns(whitened, placement.points, placement.index)] if self.radius else []
        return Scheme(
            innovations,
            lambda: serial.global_transform(whitened, *turns).apply,
            serial.update_columns,
            *turns,
        )


@dataclass(frozen=True)
class EnOI(Localised):
    """Ensemble optimal interpolation (Evensen 2003): one model run, corrected with a static covariance.

    static: the states whose anomalies stand for the forecast's errors. A stored prior can serve instead.
    scale: multiplies those anomalies.
    The gain is worked out once, and again only when the network or its errors change.
    """

    _: KW_ONLY
    scale: float = 1.0

    least_members: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("scale", self.scale)

    def analyser(self, layout: Layout, members: int, seed: int, static_prior: bool = False) -> Interpolator:
        return Interpolator(self, layout, static_prior)
