"""Where work runs. Methods see only `Backend`."""

import os

from assim.errors import check_choice, check_count
from assim.parallel.interface import Backend
from assim.parallel.local import LocalBackend

BACKENDS = ("local",)


def open_backend(name: str, workers: int | None) -> Backend:
    check_choice("backend", name, BACKENDS)
    if workers is not None:
        check_count("workers", workers)
    return LocalBackend(workers or usable_cores())


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
