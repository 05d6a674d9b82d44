"""Turn a model into the fused kernel's `Program`, if it can be."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from assim.errors import InputError
from assim.kernels.particle import noise
from assim.kernels.particle.fused import Program
from assim.models import laws
from assim.models.additive import AdditiveModel
from assim.models.compiled import CompiledModel, callback_address, parameter_values, writes
from assim.models.laws import Law, as_laws
from assim.models.linear import Linear
from assim.models.state_space import StateSpaceModel, offers

_BYPASSED = ("transition", "log_likelihood", "drift", "signal", "loading")
_TWINS = {
    ("particle_transition",): ("drift", "loading", "transition"),
    ("particle_log_likelihood", "particle_signal"): ("signal", "log_likelihood"),
}
_NO_MATRICES = np.zeros((1, 1, 1))
_NO_LAWS = np.zeros((0, 5))


def _law_row(law: Any) -> list[float] | None:
    """Subclasses may change anything, so only these very classes have a row."""
    law = law.as_student() if type(law) is laws.PearsonVII else law
    kind = type(law)
    if kind is laws.Normal:
        return [noise.NORMAL, law.mean, law.std, -math.log(law.std * math.sqrt(2 * math.pi))]
    if kind is laws.Cauchy:
        return [noise.CAUCHY, law.location, law.scale, -math.log(math.pi * law.scale)]
    if kind is laws.Laplace:
        return [noise.LAPLACE, law.location, law.scale, -math.log(2 * law.scale)]
    if kind is laws.StudentT:
        width = law.scale * math.sqrt(law.degrees)
        return [noise.STUDENT, law.location, width, law.log_density(law.location), law.degrees]
    if kind is laws.LogChiSquare:
        half = law.degrees / 2
        return [noise.LOG_CHI_SQUARE, law.location, 1, half * math.log(half) - math.lgamma(half), law.degrees]
    if kind is laws.Poisson:
        return [noise.POISSON, 0, law.rate]
    if kind is laws.GaussianMixture:
        return [noise.MIXTURE, len(law.weights), *np.transpose([law.weights, law.means, law.stds]).flat]
    return None


def law_table(found: Sequence[Law], drawn: bool = False) -> np.ndarray | None:
    """A row for each law, or None if the kernels do not know one of them."""
    rows = [row for law in found if (row := _law_row(law)) and not (drawn and row[0] == noise.POISSON)]
    if len(rows) < len(found):
        return None
    width = max(5, *map(len, rows))
    return np.array([row + [0.0] * (width - len(row)) for row in rows], np.float64)


def _holder(model: object, name: str) -> int:
    """How far up the model's classes a name is defined."""
    spaces = [vars(model), *map(vars, type(model).__mro__)]
    return next((depth for depth, space in enumerate(spaces) if name in space), len(spaces))


def overrides(model: object, base: type, *names: str) -> bool:
    """Whether the model has its own version of one of these methods of `base`."""
    return any(getattr(getattr(model, name), "__func__", None) is not getattr(base, name) for name in names)


def build_program(model: StateSpaceModel, dimension: int, observed: int) -> Program | None:
    """None for a model that must run in NumPy, as one that overrides a method that the kernel bypasses."""
    if offers(model, "adapt"):
        return None
    if isinstance(model, CompiledModel):
        return _compiled_program(model, dimension, observed) if _is_compiled(model) else None
    if isinstance(model, Linear) and not overrides(model, Linear, *_BYPASSED):
        return _linear_program(model, dimension, observed)
    return None


def _is_compiled(model: CompiledModel) -> bool:
    """A model with both forms of a part runs in NumPy if a subclass has changed that form alone. If it has
    changed the compiled form alone, then other methods would silently run the old model."""
    compiled = True
    for own, twins in _TWINS.items():
        name = min(own, key=lambda name: _holder(model, name))
        depth, written = _holder(model, name), [twin for twin in twins if _is_written(model, twin)]
        if written and depth < min(_holder(model, twin) for twin in written):
            raise InputError(
                f"{type(model).__name__} changes {name} but inherits {written[0]}; change both, or that alone"
            )
        compiled &= all(_holder(model, twin) >= depth for twin in written)
    return compiled


def _is_written(model: object, name: str) -> bool:
    found = getattr(model, name, None)
    general = [getattr(base, name, None) for base in (CompiledModel, AdditiveModel)]
    return found is not None and getattr(found, "__func__", found) not in general


def _check_observed(model: object, expected: int, observed: int) -> None:
    if expected != observed:
        name = type(model).__name__
        raise InputError(f"{name} observes {expected} values a step, but the data have {observed}")


def _linear_program(model: Linear, dimension: int, observed: int) -> Program | None:
    system = law_table(as_laws("system", model.system), drawn=True)
    observation = law_table(as_laws("observation", model.observation))
    if system is None or observation is None:
        return None
    _check_observed(model, len(observation), observed)
    matrices = [np.array(found, np.float64, order="C") for found in model.matrices]
    shapes = (dimension, dimension), (dimension, len(system)), (observed, dimension)
    for name, found, shape in zip(model.matrices._fields, matrices, shapes, strict=True):
        if found.shape[1:] != shape or not len(found):
            raise InputError(
                f"the {name} matrices of {type(model).__name__} must have the shape "
                f"(1 or steps, {shape[0]}, {shape[1]}), not {found.shape}"
            )
    return Program(matrices[0], matrices[1], matrices[2], system, observation, np.zeros(1), 0, 0, 0)


def _compiled_program(model: CompiledModel, dimension: int, observed: int) -> Program | None:
    system = law_table(as_laws("system", model.system), drawn=True)
    role = "log_likelihood" if writes(model, "particle_log_likelihood") else "signal"
    observation = law_table(as_laws("observation", model.observation)) if role == "signal" else _NO_LAWS
    if system is None or observation is None:
        return None
    if model.observation is not None:
        _check_observed(model, len(as_laws("observation", model.observation)), observed)
    address = callback_address(model, role, dimension, observed)
    return Program(
        *(_NO_MATRICES, _NO_MATRICES, _NO_MATRICES, system, observation, parameter_values(model)),
        callback_address(model, "transition", dimension, len(system)),
        address if role == "signal" else 0,
        address if role == "log_likelihood" else 0,
    )


def last_step(program: Program) -> float:
    """The last step that has matrices."""
    return min((len(found) for found in program[:3] if len(found) > 1), default=math.inf)
