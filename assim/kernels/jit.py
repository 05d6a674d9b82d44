"""How every kernel is compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# No fastmath: it would reorder sums and drop the checks for NaN. No reference counts: callers own all
# the memory, and counting costs an atomic operation for each array in each call.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _source_stamp(folder: Path) -> str:
    """numba drops a cached function only when its own file changes, but kernels inline code from their
    neighbours. Stamping the cache with their folder and this one keeps stale code from running."""
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and may not allocate."""
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # no writable folder anywhere: compile in each process
        return compiled
    compiled._cache._cache_file._source_stamp = _source_stamp(Path(function.__code__.co_filename).parent)
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function that belongs inside its caller's loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
