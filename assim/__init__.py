"""Data assimilation for large simulations."""

from importlib import import_module
from typing import Any

from assim import _public

__version__ = "0.1.0"
__all__ = sorted(_public.TOP)


def __getattr__(name: str) -> Any:
    return import_module("assim.models") if name == "models" else _public.load(__name__, _public.TOP, name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "models"])
