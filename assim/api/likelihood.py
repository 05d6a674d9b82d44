"""The log-likelihood alone."""

import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from assim.kernels.blas import single_threaded
from assim.methods.base import Method, Setup, check_method
from assim.models.state_space import StateSpaceModel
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
    # Only a simulation writes files, and making a folder takes longer than a short series does.
    workdir = nullcontext(".") if isinstance(model, StateSpaceModel) else tempfile.TemporaryDirectory()
    with workdir as folder, open_backend(backend, workers) as pool, single_threaded():
        return method.log_likelihood(Setup(model, observations, start, times, seed, None, pool, Path(folder)))
