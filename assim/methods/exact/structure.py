"""What the exact filters need of a model, and what they say when it is not there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from assim.errors import InputError
from assim.kernels.exact.kalman import Gaussians, System, as_system
from assim.methods.series import SeriesSteps
from assim.models.additive import AdditiveModel
from assim.models.laws import Law, Normal, Poisson, as_laws
from assim.models.linear import Linear, Matrices
from assim.store.schema import Rows

ROLES = ("prior", "system", "observation")


def lacks(method: str, model: object, need: str, advice: str) -> InputError:
    return InputError(f"{method} needs {need}, which {type(model).__name__} lacks; {advice}")


def overrides(model: object, base: type, name: str) -> bool:
    return getattr(getattr(model, name), "__func__", None) is not getattr(base, name)


def check_additive(model: Any, method: str, own_likelihood: bool = False) -> None:
    """The filters read the laws, so a model that goes round them would be filtered as another model."""
    if not isinstance(model, AdditiveModel):
        need = "a drift, a signal and noise laws (assim.AdditiveModel)"
        raise lacks(method, model, need, "ParticleFilter runs any state-space model")
    for name in ("initial", "transition") + (() if own_likelihood else ("log_likelihood",)):
        if overrides(model, AdditiveModel, name):
            advice = "use GridFilter or ParticleFilter" if name == "log_likelihood" else "use ParticleFilter"
            raise InputError(
                f"{method} works from a model's noise laws, but {type(model).__name__} has its own "
                f"{name}(); {advice}"
            )


def laws_of(model: AdditiveModel, role: str) -> tuple[Law, ...]:
    return as_laws(f"{type(model).__name__}'s {role}", getattr(model, role, None))  # type: ignore[arg-type]


def check_width(model: AdditiveModel, values: np.ndarray) -> None:
    if (width := len(laws_of(model, "observation"))) != values.shape[1]:
        raise InputError(
            f"{type(model).__name__} observes {width} values a step, but the data have {values.shape[1]}"
        )


def check_steps(model: AdditiveModel, steps: int) -> None:
    if isinstance(model, Linear):
        model.check_matrices(steps)


def check_laws(
    model: AdditiveModel, method: str, kinds: tuple[type, ...], need: str, advice: str
) -> list[tuple[Law, ...]]:
    found = [laws_of(model, role) for role in ROLES]
    for role, laws in zip(ROLES, found, strict=True):
        for law in laws:
            if type(law) not in kinds:  # a subclass may be any other law
                raise InputError(
                    f"{method} needs {need}, but {type(model).__name__}'s {role} law is "
                    f"{type(law).__name__}; {advice}"
                )
    return found


def linear_matrices(model: Any, method: str, values: np.ndarray) -> Matrices:
    """The matrices of a linear model, checked against its laws and the data."""
    check_additive(model, method)
    if not isinstance(model, Linear) or any(
        overrides(model, Linear, name) for name in ("drift", "signal", "loading")
    ):
        need = "the matrices of a linear model (assim.models.LinearModel)"
        raise lacks(method, model, need, "use ExtendedKalmanFilter, GridFilter or ParticleFilter")
    check_width(model, values)
    model.check_matrices(len(values))
    return Matrices(*(part[: len(values)] for part in model.matrices))


def means_and_stds(laws: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([law.mean for law in laws], float), np.array([law.std for law in laws], float)


class GaussianLaws(NamedTuple):
    """The means and the standard deviations of each."""

    prior: tuple[np.ndarray, np.ndarray]
    system: tuple[np.ndarray, np.ndarray]
    observation: tuple[np.ndarray, np.ndarray]


def gaussian_laws(model: AdditiveModel, method: str) -> GaussianLaws:
    advice = "use GridFilter, ParticleFilter or, for a linear model, RaoBlackwellisedFilter"
    return GaussianLaws(*map(means_and_stds, check_laws(model, method, (Normal,), "Normal noise", advice)))


def gaussian_prior(laws: GaussianLaws) -> Gaussians:
    mean, std = laws.prior
    return Gaussians(mean[None].copy(), np.diag(std)[None])


def gaussian_system(laws: GaussianLaws, matrices: Matrices) -> System:
    (mean, std), (bias, error), (transition, loading, observation) = laws.system, laws.observation, matrices
    offset = (loading * mean).sum(axis=2)
    return as_system(transition, offset, loading * std, observation, bias[None], error[None])


def expected_values(laws: Sequence[Law], signal: np.ndarray) -> np.ndarray:
    """The mean of the observations, given that of the signal (..., k)."""
    factors = [law.rate if isinstance(law, Poisson) else 1.0 for law in laws]
    return signal * factors + [0.0 if isinstance(law, Poisson) else centre_of(law) for law in laws]


def signal_rows(steps: SeriesSteps, first: int, terms: Any, signals: Any) -> Rows:
    """`data_rows`, from each step's predicted mean and spread and filtered mean of the signal, (3, k)."""
    mean, spread, analysis = np.array(signals).transpose(1, 0, 2)
    if not np.isnan(mean).all():
        mean = expected_values(laws_of(steps.model, "observation"), mean)
    return steps.data_rows(first, np.array(terms), forecast=mean, forecast_spread=spread, analysis=analysis)


def centre_of(law: Law) -> float:
    """The mean, or the location of a law that has none."""
    mean = law.moments()[0]
    return mean if np.isfinite(mean) else getattr(law, "location", 0.0)


def evaluate(model: AdditiveModel, name: str, x: np.ndarray, t: int, width: int) -> np.ndarray:
    """The model's drift or signal, checked."""
    found = np.asarray(getattr(model, name)(x, t), np.float64)
    if found.shape != (len(x), width):
        raise InputError(
            f"{type(model).__name__}.{name} returned the shape {found.shape} at step {t}, "
            f"not {(len(x), width)}"
        )
    if not np.isfinite(found).all():
        where = x[np.flatnonzero(~np.isfinite(found).all(axis=1))[0]]
        raise InputError(f"{type(model).__name__}.{name} is not finite at step {t}, for the state {where}")
    return found


def loading_at(model: AdditiveModel, t: int, shape: tuple[int, int]) -> np.ndarray:
    loading = np.asarray(model.loading(t), np.float64)
    if loading.shape != shape or not np.isfinite(loading).all():
        raise InputError(
            f"{type(model).__name__}.loading must be finite and of the shape {shape}, a column for each "
            f"system law; at step {t} it has the shape {loading.shape}"
        )
    return loading
