"""The model protocols, noise laws and statistical models."""

from typing import Any

from assim import _public

__all__ = sorted(_public.MODELS)


def __getattr__(name: str) -> Any:
    return _public.load(__name__, _public.MODELS, name)


def __dir__() -> list[str]:
    return __all__
