"""The public names, by area, with the module that defines each.

Names load on first use, so that `assim --help` does not wait for xarray and numba.
"""

from importlib import import_module
from typing import Any

from assim._public import cluster, ensemble, exact, observations, offline, particle

_AREAS = (ensemble, particle, exact, observations, cluster, offline)
TOP = {name: home for area in _AREAS for home, names in area.TOP.items() for name in names}
MODELS = {name: home for area in _AREAS for home, names in area.MODELS.items() for name in names}


def load(package: str, homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(import_module(f"assim.{homes[name]}"), name)
