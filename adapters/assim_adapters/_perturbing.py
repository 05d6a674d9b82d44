"""Give members that all start from one state a spread."""

import difflib
from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import assim
from assim_adapters._common import require_positive


def require_known(name: str, known: Collection[str], owner: object) -> None:
    if name not in known:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(sorted(known)[:20])}"
        raise assim.InputError(f"{owner} has no variable {name!r}; {hint}")


def check_perturbation(std: Mapping[str, float] | None, length: float, variables: Collection[str]) -> None:
    if isinstance(variables, str) or not variables:
        raise assim.InputError(f"variables must be a list of names, not {variables!r}")
    if not isinstance(std, Mapping | None):
        raise assim.InputError(f"initial_std must map variables to sizes, such as {{'h': 0.1}}, not {std!r}")
    for name, size in (std or {}).items():
        require_known(name, variables, "initial_std: the list `variables`")
        require_positive(initial_std=size)
    if length:
        require_positive(initial_length=length)


def smooth_noise(shape: tuple[int, ...], length: float, rng: np.random.Generator) -> np.ndarray:
    """Of variance 1 everywhere, and correlation exp(−d² / 4·length²) at a distance of d grid points."""
    noise = rng.standard_normal(shape)
    for axis, size in enumerate(shape) if length else ():
        impulse = np.zeros(2 * int(4 * length + 1) + 1)
        impulse[len(impulse) // 2] = 1
        weights = gaussian_filter1d(impulse, length, mode="constant")
        variance = np.convolve(np.ones(size), weights**2)[len(weights) // 2 :][:size]
        noise = gaussian_filter1d(noise, length, axis, mode="constant")
        noise /= np.sqrt(variance).reshape(-1, *[1] * (len(shape) - axis - 1))
    return noise


def perturbed(
    state: xr.Dataset, std: Mapping[str, float] | None, length: float, rng: np.random.Generator
) -> xr.Dataset:
    """What is no data stays as it is, as does a value that the noise would take out of its valid range."""
    for name, size in sorted((std or {}).items()):
        found = state[name]
        if found.dtype.kind != "f" or found.attrs.get("scale_factor", 1) != 1:
            raise assim.InputError(f"initial_std cannot perturb {name!r}, which is packed or {found.dtype}")
        values = (found.values + size * smooth_noise(found.shape, length, rng)).astype(found.dtype)
        kept = assim.find_missing(found) | assim.find_missing(found.copy(data=values))
        state = state.assign({name: found.copy(data=np.where(kept, found.values, values))})
    return state
