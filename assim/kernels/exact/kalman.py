"""The square-root Kalman filter and smoother."""

from typing import NamedTuple

import numpy as np

from assim.kernels.exact.square_root import at, copy_gaussian, predict, triangularise, update
from assim.kernels.jit import kernel


class System(NamedTuple):
    """x' = transition x + offset + noise · N(0, I), and y = observation x' + bias + std · N(0, I).

    The first axis of each array runs over steps or particles, or has length 1 and serves them all.
    """

    transition: np.ndarray  # (·, d, d)
    offset: np.ndarray  # (·, d)
    noise: np.ndarray  # (·, d, q)
    observation: np.ndarray  # (·, k, d)
    bias: np.ndarray  # (·, k)
    std: np.ndarray  # (·, k)

    def between(self, first: int, stop: int) -> "System":
        return System(*(part if len(part) == 1 else part[first:stop] for part in self))


def as_system(*parts: np.ndarray) -> System:
    """With one type for every array, each kernel compiles once."""
    return System(*(np.require(part, np.float64, ["C", "W"]) for part in parts))


class Gaussians(NamedTuple):
    means: np.ndarray  # (n, d)
    roots: np.ndarray  # (n, d, d); each covariance is rootᵀ root

    @staticmethod
    def empty(count: int, size: int) -> "Gaussians":
        return Gaussians(np.empty((count, size)), np.empty((count, size, size)))

    @property
    def spreads(self) -> np.ndarray:
        return np.sqrt(np.square(self.roots).sum(axis=1))


class Pass(NamedTuple):
    """The values of a step are taken in turn, so each innovation is given the values before it."""

    innovations: np.ndarray  # (n, k), NaN where a value is missing
    variances: np.ndarray  # (n, k)
    predicted: Gaussians
    filtered: Gaussians

    @property
    def terms(self) -> np.ndarray:
        """log p of each value, (n, k); 0 where it is missing."""
        with np.errstate(over="ignore", invalid="ignore"):  # callers name the step that is not finite
            terms = -0.5 * (np.log(2 * np.pi * self.variances) + np.square(self.innovations) / self.variances)
        terms[self.variances == -1.0] = 0.0
        return terms


@kernel
def _forward(
    system: System,
    values: np.ndarray,
    state: Gaussians,
    out: Pass,
    new_mean: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
) -> None:
    recording = len(out.filtered.means) > 0
    for n in range(len(out.innovations)):
        mean, root = at(state.means, n), at(state.roots, n)
        predict(
            at(system.transition, n), at(system.offset, n), at(system.noise, n), mean, root, new_mean, work
        )
        if len(out.predicted.means):
            copy_gaussian(new_mean, work, out.predicted.means[n], out.predicted.roots[n])
        y, rows, bias, std = at(values, n), at(system.observation, n), at(system.bias, n), at(system.std, n)
        for k in range(len(y)):
            if np.isnan(y[k]):
                out.innovations[n, k], out.variances[n, k] = np.nan, -1.0
            else:
                found = update(rows[k], y[k] - bias[k], std[k], new_mean, work, scratch)
                out.innovations[n, k], out.variances[n, k] = found
        copy_gaussian(new_mean, work, mean, root)
        if recording:
            copy_gaussian(mean, root, out.filtered.means[n], out.filtered.roots[n])


def forward(system: System, values: np.ndarray, state: Gaussians, record: bool = True) -> Pass:
    """Predict and update `state` in place: one Gaussian through the steps of values (n, k), or n Gaussians
    through the one step of values (1, k). Without `record` the pass holds only the innovations."""
    count, size = max(len(values), len(state.means)), state.means.shape[1]
    kept = count if record else 0
    innovations, variances = np.empty((2, count, values.shape[1]))
    out = Pass(innovations, variances, Gaussians.empty(kept, size), Gaussians.empty(kept, size))
    work = np.empty((size + system.noise.shape[2], size))
    values = np.require(values, np.float64, ["C", "W"])
    _forward(system, values, state, out, np.empty(size), work, np.empty((2, size)))
    return out


@kernel
def _backward(
    system: System,
    values: np.ndarray,
    filtered: Gaussians,
    smoothed: Gaussians,
    joint_mean: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    z: np.ndarray,
    stack: np.ndarray,
    z_root: np.ndarray,
) -> None:
    steps, size = filtered.means.shape
    for t in range(steps - 1, -1, -1):
        mean, root = filtered.means[t], filtered.roots[t]
        if t < steps - 1:
            n = t + 1
            transition, offset, noise = at(system.transition, n), at(system.offset, n), at(system.noise, n)
            predict(transition, offset, noise, mean, root, joint_mean, work)
            y, rows, bias, std = values[n], at(system.observation, n), at(system.bias, n), at(system.std, n)
            for k in range(len(y)):
                if not np.isnan(y[k]):
                    update(rows[k], y[k] - bias[k], std[k], joint_mean, work, scratch)
            for i in range(size):
                for j in range(size):
                    joint_mean[i] += z[j] * work[size + j, i]
                    total = 0.0
                    for row in range(j + 1):
                        total += z_root[j, row] * work[size + row, i]
                    stack[j, i], stack[size + j, i] = work[j, i], total
            triangularise(stack)
            copy_gaussian(joint_mean, stack, z, z_root)
        for i in range(size):
            shift = 0.0
            for j in range(size):
                shift += z[j] * root[j, i]
                total = 0.0
                for row in range(i, j + 1):
                    total += z_root[j, row] * root[row, i]
                smoothed.roots[t, j, i] = total
            smoothed.means[t, i] = mean[i] + shift


def backward(system: System, values: np.ndarray, filtered: Gaussians) -> Gaussians:
    """The fixed-interval smoother, with no matrix inverse, so a singular covariance does no harm.

    Write x_t = mean_t + root_tᵀ z_t, where z_t is standard normal given y_1..y_t. Taking step t + 1 again
    with z_t in the state gives z_t = c + A z_{t+1} + B ε, with ε independent of all later data. So the
    smoothed law of z passes backward through maps that never expand it.
    """
    steps, size = filtered.means.shape
    smoothed = Gaussians.empty(steps, size)
    work = np.empty((2 * size + system.noise.shape[2], 2 * size))
    joint = np.empty(2 * size), work, np.empty((2, 2 * size))
    values = np.require(values, np.float64, ["C", "W"])
    _backward(
        system, values, filtered, smoothed, *joint, np.zeros(size), np.empty((2 * size, size)), np.eye(size)
    )
    return smoothed
