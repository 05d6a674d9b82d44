"""A model with the Basic Model Interface 2.0 (bmipy), such as a Landlab component."""

import importlib
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

import assim
from assim_adapters._perturbing import check_perturbation, perturbed, require_known
from assim_adapters._templates import check_parameters, names_in, placeholders, read_template, write_filled

_CARRIED = "carried.npz"
_AXES = ("z", "y", "x")


def _factory(component: Any) -> Callable[[], Any]:
    if isinstance(component, str):
        module, _, name = component.partition(":")
        if not module or not name:
            raise assim.InputError(f"component must read like 'package.module:Class', not {component!r}")
        try:
            component = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise assim.InputError(f"cannot import component {component!r}: {error}") from None
    if any(base.__module__.startswith("landlab.core") for base in getattr(component, "__mro__", ())):
        return importlib.import_module("landlab.bmi").wrap_as_bmi(component)
    if not callable(component) or (isinstance(component, type) and not hasattr(component, "update_until")):
        raise assim.InputError(f"component {component!r} is neither a BMI class nor a Landlab component")
    return component


def _filled(getter: Callable[..., Any], key: Any, size: int, dtype: Any = float) -> np.ndarray:
    """BMI's getters fill an array and return it, but some models do only the one or the other."""
    buffer = np.empty(size, dtype)
    returned = getter(key, buffer)
    return np.array(buffer if returned is None else returned)


def _value(model: Any, name: str) -> np.ndarray:
    size = model.get_var_nbytes(name) // model.get_var_itemsize(name)
    return _filled(model.get_value, name, size, model.get_var_type(name))


def _grid(model: Any, name: str, ending: str) -> tuple[dict[str, int], dict[str, xr.Variable]]:
    """The sizes and coordinates of a variable's grid, whose names get this ending."""
    grid = model.get_var_grid(name)
    kind = model.get_grid_type(grid)
    if kind == "scalar":
        return {}, {}
    if (location := model.get_var_location(name)) != "node":
        raise assim.InputError(f"{name!r} lies on {location}s, and BMI gives positions only for nodes")
    rank = model.get_grid_rank(grid)
    axes = _AXES[len(_AXES) - rank :]

    def coordinate(axis: str, dims: Any, values: np.ndarray) -> dict[str, xr.Variable]:
        return {axis + ending: xr.Variable(dims, values, {"axis": axis.upper()})}

    if kind in ("unstructured", "points"):
        sizes = {f"node{ending}": model.get_grid_size(grid)}
    else:
        shape = _filled(model.get_grid_shape, grid, rank, np.int32).tolist()
        dims = axes if kind != "structured_quadrilateral" else ("k", "j", "i")[-rank:]
        sizes = {dim + ending: size for dim, size in zip(dims, shape, strict=True)}
    coordinates: dict[str, xr.Variable] = {}
    for k, axis in enumerate(axes):
        getter = getattr(model, f"get_grid_{axis}")
        if kind == "uniform_rectilinear":
            origin, spacing = (
                _filled(own, grid, rank)[k] for own in (model.get_grid_origin, model.get_grid_spacing)
            )
            coordinates |= coordinate(axis, axis + ending, origin + spacing * np.arange(shape[k]))
        elif kind == "rectilinear":
            coordinates |= coordinate(axis, axis + ending, _filled(getter, grid, shape[k]))
        else:
            values = _filled(getter, grid, math.prod(sizes.values()))
            coordinates |= coordinate(axis, tuple(sizes), values.reshape(*sizes.values()))
    return sizes, coordinates


@dataclass(frozen=True)
class BMI(assim.Simulation):
    """BMI can neither save a model nor set its clock, so each forecast starts a new one and sets its values.

    component: "package.module:Class" or a class: a BMI model, or a Landlab component, which is wrapped.
    config: its configuration file. If that has the placeholder ${start}, the new model begins there;
        if not, it is first run from its own start, which costs more with every cycle.
    variables: the input variables to assimilate into. The other input variables are carried along.
    initial_std, initial_length: noise to add at the start, smoothed over this many grid points.
    parameters: more values for the placeholders in `config`.
    coordinates: what the grid's x, y and z measure, as for `assim.with_coordinates`.
    start: the time to give ${start} and ${end} for the initial state.
    Times are numbers, in the model's own units.
    """

    component: str | Callable[..., Any]
    config: Path
    variables: Sequence[str]
    _: KW_ONLY
    initial_std: Mapping[str, float] | None = None
    initial_length: float = 0.0
    parameters: Mapping[str, int | float | str] | None = None
    coordinates: Mapping[str, str | Sequence[str]] | None = None
    start: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "config", Path(self.config).expanduser().absolute())
        check_perturbation(self.initial_std, self.initial_length, self.variables)
        check_parameters(self.parameters)
        read_template(self.config)
        _factory(self.component)

    @contextmanager
    def _model(self, member: assim.Member, start: float, end: float) -> Iterator[Any]:
        config = self.config
        if names_in(read_template(config)):
            values = (
                placeholders(member, start, end) | {"directory": config.parent} | dict(self.parameters or {})
            )
            write_filled(self.config, config := member.workdir / config.name, values)
        model = _factory(self.component)()
        model.initialize(str(config))
        try:
            yield model
        finally:
            model.finalize()

    def _state(self, model: Any, member: assim.Member) -> xr.Dataset:
        inputs = model.get_input_var_names()
        for name in self.variables:
            require_known(name, inputs, f"the input of {model.get_component_name()}")
        np.savez(member.workdir / _CARRIED, **self._carried(model))  # type: ignore[arg-type]
        state, first = xr.Dataset(), model.get_var_grid(self.variables[0])
        for name in self.variables:
            grid, units = model.get_var_grid(name), model.get_var_units(name)
            sizes, coordinates = _grid(model, name, "" if grid == first else f"_{grid}")
            values, shape = _value(model, name), tuple(sizes.values())
            if values.dtype.kind != "f" or values.size != math.prod(shape):
                raise assim.InputError(
                    f"{name!r} has {values.size} values of {values.dtype}, not floats on a grid {shape}"
                )
            attrs = {"units": units} if units not in ("", "-", "none") else {}
            state = state.assign_coords(coordinates).assign(
                {name: (tuple(sizes), values.reshape(shape), attrs)}
            )
        return assim.with_coordinates(state, **self.coordinates) if self.coordinates else state

    def _carried(self, model: Any) -> dict[str, np.ndarray]:
        carried = {}
        for name in sorted({*model.get_input_var_names()} - {*self.variables}):
            with suppress(KeyError):  # Landlab lists optional inputs that the grid does not have
                carried[name] = _value(model, name)
        return carried

    def initial(self, member: assim.Member) -> xr.Dataset:
        with self._model(member, self.start, self.start) as model:
            return perturbed(self._state(model, member), self.initial_std, self.initial_length, member.rng)

    def advance(self, state: xr.Dataset, start: Any, end: Any, member: assim.Member) -> xr.Dataset:
        if not isinstance(start, numbers.Real):
            raise assim.InputError(f"a BMI model counts time in numbers, not dates such as {start}")
        with self._model(member, cast(float, start), end) as model:
            _run_until(model, float(start), end - start)
            with np.load(member.workdir / _CARRIED, allow_pickle=False) as carried:
                for name, values in carried.items():
                    model.set_value(name, values)
            for name in self.variables:
                model.set_value(name, state[name].values.ravel())
            _run_until(model, end, end - start)
            return self._state(model, member)


def _run_until(model: Any, time: float, window: float) -> None:
    slack = 1e-6 * window
    if model.get_current_time() < time - slack:
        model.update_until(float(time))
    if abs((reached := model.get_current_time()) - time) > slack:
        raise assim.InputError(
            f"{model.get_component_name()} is at time {reached:g}, not {time:g}; the run's times must be "
            f"no earlier than the model's start, and whole steps of {model.get_time_step():g} from it"
        )
