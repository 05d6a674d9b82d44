"""Everything that programs may rely on, as lines of text. Run this file to pin new lines."""

import inspect
import typing
from importlib.metadata import entry_points
from pathlib import Path

import pydantic

import assim
from assim.cli import build_parser
from assim.config.experiment import Experiment
from assim.config.registry import methods, models
from assim.methods.base import Method
from assim.observations.readers.options import KEYS
from assim.observations.readers.series_file import SERIES_KEYS
from assim.observations.status import STATUS_NAMES

PINNED = Path(__file__).with_suffix(".txt")

# Of the classes that users write or call into. Other classes promise their constructors and fields.
MEMBERS = {
    "Simulation": "initial advance advance_batch thread_safe ranks",
    "EnsembleFilter": "transform",
    "Conventions": "recognises describe times part binary_fields companions title variants",
    "Description": "get array first matching sizes evaluate stagger fit place add_mesh mask "
    "mask_dry add_levels "
    "provide provide_vector",
    "Formula": "apply at averaged running_sum",
    "RestartFiles": "read write",
    "Member": "rng workdir comm",
    "StateSpaceModel": "initial transition log_likelihood observe log_transition propose look_ahead adapt "
    "review variables informative_missingness thread_safe",
    "AdditiveModel": "drift signal loading drift_jacobian signal_jacobian",
    "ConditionallyLinearModel": "initial_latent move_latent given linear_variables latent_variables",
    "CompiledModel": "observation parameters",
    "Law": "sample log_density log_likelihood observe cdf survival moments",
    "OnlineFilter": "update forecast particles weights",
    "HiddenOrnsteinUhlenbeck": "simulate riccati",
    "RealBusinessCycle": "policy steady_state",
    "TimeVaryingAutoregressive": "observations",
}


def call_lines(name, function):
    """A line an argument, so that a new optional one takes no line away, and a new required one does."""
    if isinstance(function, type) and issubclass(function, BaseException):
        yield f"{name} is a {function.__base__.__name__}"
        return
    arguments = list(inspect.signature(function).parameters.values())
    required = [own.name for own in arguments if own.default is own.empty and own.kind != own.VAR_KEYWORD]
    yield f"{name}({', '.join(required)})"
    for place, own in enumerate(arguments):
        if own.default is not own.empty:
            position = "" if own.kind == own.KEYWORD_ONLY else f" at {place}"
            yield f"{name}: {own.name}={own.default!r}{position}"


def objects():
    public = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (assim, assim.models, assim.diagnostics)
        for name in package.__all__
    }
    return public | {
        point.value.replace(":", "."): point.load() for point in entry_points(group="assim.models")
    }


def members():
    return {
        f"{name}.{member}": getattr(found, member)
        for name, found in objects().items()
        for member in MEMBERS.get(name.rpartition(".")[2], "").split()
    }


def is_method(found):
    return isinstance(found, type) and issubclass(found, Method)


def python_lines():
    for name, found in (objects() | members()).items():
        yield from call_lines(name, found) if callable(found) else [name]


def returned_lines():
    """What users read from the objects that functions give them."""
    model = assim.models.LocalLevel()
    returned = {
        "fit": assim.fit(model, [0.1, 0.9, -0.4, 1.3, 2.6, 1.8, 3.5], assim.KalmanFilter(), ["system.std"]),
        "OnlineFilter.update": assim.OnlineFilter(model, assim.ParticleFilter(20)).update(0.1),
    }
    for name, found in returned.items():
        yield from (f"assim.{name} gives .{key}" for key in dir(found) if not key.startswith("_"))


def key_lines(table, prefix=""):
    for key, field in table.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, pydantic.BaseModel)]
        if inner:
            yield from key_lines(inner[0], f"{prefix}{key}.")
        else:
            yield f"key {prefix}{key}" + ("" if field.is_required() else f"={field.default!r}")


def command_lines():
    for name, command in build_parser()[1].items():
        for action in command._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"assim {name} {flag}" + (" (required)" if action.required else "")


def lines():
    found = [*python_lines(), *key_lines(Experiment), *command_lines()]
    found += [f"key observations.{key}" for key in (*KEYS, *SERIES_KEYS)]
    found += [f"model {name}" for name in models()] + [f"method {name}" for name in methods()]
    found += returned_lines()
    return {*found, *(f"status {name}" for name in STATUS_NAMES)}


def pinned():
    return set(PINNED.read_text().splitlines())


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | lines())))
