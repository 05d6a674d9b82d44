"""The two Lorenz models, stepped by the classical Runge-Kutta method."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import assim
from assim_adapters._common import compiled, equal_steps, require_positive


def _steps(start: Any, end: Any, dt: float) -> tuple[int, float]:
    if not isinstance(start, numbers.Real):
        raise assim.InputError(f"the Lorenz models count time in numbers, not dates such as {start}")
    return equal_steps(end - start, dt)


@compiled
def _step_lorenz63(
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    sigma: float,
    rho: float,
    beta: float,
    steps: int,
    dt: float,
) -> None:
    def tendency(x: float, y: float, z: float) -> tuple[float, float, float]:
        return sigma * (y - x), x * (rho - z) - y, x * y - beta * z

    for _ in range(steps):
        for k in range(len(xs)):
            x, y, z = xs[k], ys[k], zs[k]
            a = tendency(x, y, z)
            b = tendency(x + dt / 2 * a[0], y + dt / 2 * a[1], z + dt / 2 * a[2])
            c = tendency(x + dt / 2 * b[0], y + dt / 2 * b[1], z + dt / 2 * b[2])
            d = tendency(x + dt * c[0], y + dt * c[1], z + dt * c[2])
            xs[k] = x + dt / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
            ys[k] = y + dt / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
            zs[k] = z + dt / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])


@dataclass(frozen=True)
class Lorenz63(assim.Simulation):
    """Lorenz's (1963) convection model, with the scalar variables x, y and z."""

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    dt: float = 0.01
    initial_std: float = 2**0.5

    thread_safe = True

    def __post_init__(self) -> None:
        require_positive(dt=self.dt, initial_std=self.initial_std)

    def initial(self, member: assim.Member) -> xr.Dataset:
        start = member.rng.normal([1.509, -1.531, 25.46], self.initial_std)
        return xr.Dataset(
            {name: ((), value, {"units": "1"}) for name, value in zip("xyz", start, strict=True)}
        )

    def advance_batch(
        self, fields: dict[str, np.ndarray], start: Any, end: Any, members: Sequence[assim.Member]
    ) -> None:
        constants = float(self.sigma), float(self.rho), float(self.beta)
        _step_lorenz63(fields["x"], fields["y"], fields["z"], *constants, *_steps(start, end, self.dt))


@compiled
def _step_lorenz96(states: np.ndarray, forcing: np.ndarray, steps: int, dt: float) -> None:
    size = states.shape[1]
    stage, slope, total = np.empty(size + 3), np.empty(size), np.empty(size)  # stage has 2 + 1 halo points
    for member, x in enumerate(states):
        for _ in range(steps):
            slope[:] = 0.0
            total[:] = 0.0
            for reach, weight in ((0.0, 1.0), (dt / 2, 2.0), (dt / 2, 2.0), (dt, 1.0)):
                for k in range(size):
                    stage[k + 2] = x[k] + reach * slope[k]
                stage[0], stage[1], stage[size + 2] = stage[size], stage[size + 1], stage[2]
                for k in range(size):
                    slope[k] = (stage[k + 3] - stage[k]) * stage[k + 1] - stage[k + 2] + forcing[member]
                    total[k] += weight * slope[k]
            for k in range(size):
                x[k] += dt / 6 * total[k]


@dataclass(frozen=True)
class Lorenz96(assim.Simulation):
    """Lorenz's (1996) ring of weather: the variable x on the periodic coordinate site."""

    size: int = 40
    forcing: float = 8.0
    dt: float = 0.05
    initial_std: float = 0.001**0.5

    thread_safe = True

    def __post_init__(self) -> None:
        require_positive(dt=self.dt, initial_std=self.initial_std)
        if self.size < 4:
            raise assim.InputError(f"size must be at least 4, not {self.size}")

    def initial(self, member: assim.Member) -> xr.Dataset:
        x = member.rng.normal(0.0, self.initial_std, self.size)
        x[0] += 1.0
        site = ("site", np.arange(self.size), {"long_name": "site", "period": self.size})
        return xr.Dataset({"x": ("site", x, {"units": "1"})}, {"site": site})

    def advance_batch(
        self, fields: dict[str, np.ndarray], start: Any, end: Any, members: Sequence[assim.Member]
    ) -> None:
        _step_lorenz96(fields["x"], np.full(len(members), float(self.forcing)), *_steps(start, end, self.dt))
