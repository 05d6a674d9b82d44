"""The log-likelihood alone."""

import tempfile
from pathlib import Path
from typing import Any

from assim.methods.base import Method, Setup, check_method
from assim.parallel import open_backend
from assim.streams import check_seed


def log_likelihood(
    model: Any,
    observations: Any,
    method: Method,
    *,
    start: Any = None,
    times: Any = None,
    seed: int = 1,
    backend: str = "local",
    workers: int | None = 1,
) -> float:
    """The sum of the terms that `run` gives in `diagnostics`, without the cost of its summaries."""
    check_method(method)
    check_seed(seed)
    with open_backend(backend, workers) as pool, tempfile.TemporaryDirectory() as folder:
        return method.log_likelihood(Setup(model, observations, start, times, seed, None, pool, Path(folder)))
