"""Data assimilation for large simulations."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from assim.api.analyse import analyse
    from assim.api.run import run
    from assim.diagnostics.summary import summarise
    from assim.errors import AssimWarning, InputError
    from assim.methods.ensemble.transform import ETKF, LETKF
    from assim.models.simulation import Member, Simulation
    from assim.observations.reading import read_observations
    from assim.observations.twin import Twin

# Names load on first use, so that `assim --help` does not wait for xarray and numba.
_HOMES = {
    "api.analyse": ["analyse"],
    "api.run": ["run"],
    "diagnostics.summary": ["summarise"],
    "errors": ["AssimWarning", "InputError"],
    "methods.ensemble.transform": ["ETKF", "LETKF"],
    "models.simulation": ["Member", "Simulation"],
    "observations.reading": ["read_observations"],
    "observations.twin": ["Twin"],
}

__all__ = [
    "ETKF",
    "LETKF",
    "AssimWarning",
    "InputError",
    "Member",
    "Simulation",
    "Twin",
    "analyse",
    "read_observations",
    "run",
    "summarise",
]


def __getattr__(name: str) -> object:
    if name == "models":
        return import_module("assim.models")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"assim.{home}"), name)
    raise AttributeError(f"module 'assim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "models"])
