"""The log-likelihood alone."""

import tempfile
from pathlib import Path
from typing import Any

from assim.kernels.blas import single_threaded
from assim.methods.base import Method, Setup, check_method
from assim.parallel import collective, open_backend
from assim.streams import check_seed


@collective
def log_likelihood(
    model: Any,
    observations: Any,
    method: Method,
    *,
    start: Any = None,
    times: Any = None,
    seed: int = 1,
    backend: Any = "local",
    workers: int | None = 1,
) -> float:
    """The sum of the terms that `run` gives in `diagnostics`, without the cost of its summaries."""
    check_method(method)
    check_seed(seed)
    with open_backend(backend, workers) as pool, tempfile.TemporaryDirectory() as folder, single_threaded():
        return method.log_likelihood(Setup(model, observations, start, times, seed, None, pool, Path(folder)))
