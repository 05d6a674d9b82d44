"""Names that installed packages add, assim itself among them, through entry points."""

import sys
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from assim.errors import InputError

Group = Literal["models", "methods", "readers", "resampling", "conventions"]


@lru_cache
def _scan(group: Group, search_path: tuple[str, ...]) -> dict[str, list[EntryPoint]]:
    """Reading every package's metadata takes milliseconds, so it is done once for each search path."""
    points: dict[str, dict[str, EntryPoint]] = {}
    for point in entry_points(group=f"assim.{group}"):
        points.setdefault(point.name, {})[point.value] = point
    return {name: list(points[name].values()) for name in sorted(points)}


def plugin_names(group: Group) -> list[str]:
    return list(_scan(group, tuple(sys.path)))


def load_plugin(group: Group, name: str, yielding: str | None = None) -> Any:
    """The entry points into the package `yielding` give way to another's of the same name."""
    points = _scan(group, tuple(sys.path))[name]
    point, *rivals = [one for one in points if not (yielding and one.value.startswith(yielding))] or points
    what = f"the entry point {name!r} of assim.{group}"
    if rivals:
        raise InputError(
            f"{what} is both {point.value} and {rivals[0].value}; uninstall one of their packages"
        )
    try:
        return point.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"cannot load {point.value}, {what}: {error}") from error
