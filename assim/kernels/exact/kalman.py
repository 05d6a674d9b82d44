"""The square-root Kalman filter and smoother."""

import math
from typing import NamedTuple

import numpy as np

from assim.kernels.exact.square_root import at, copy_gaussian, plain, predict, triangularise, update
from assim.kernels.jit import inline, kernel, routine

_SETTLED = 1e-13  # a change of the root in one step that is little more than rounding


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
    return System(*map(plain, parts))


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
    variances: np.ndarray  # (n, k), likewise
    terms: np.ndarray  # (n,), the log-likelihoods
    predicted: Gaussians
    filtered: Gaussians


class _Work(NamedTuple):
    mean: np.ndarray  # (d,)
    root: np.ndarray  # (d + q, d)
    projected: np.ndarray  # (d,)
    gains: np.ndarray  # (k, d)
    entries: np.ndarray  # (d · d, 2), where the transition is not zero


@inline
def _term(innovation: float, variance: float, log_variance: float) -> float:
    return -0.5 * (log_variance + innovation * innovation / variance)


@inline
def _has_settled(old: np.ndarray, new: np.ndarray) -> bool:
    for row in range(len(old)):
        for i in range(row + 1):
            if not abs(new[row, i] - old[row, i]) <= _SETTLED * (abs(old[row, i]) + abs(old[i, i])):
                return False
    return True


@routine
def _coast(system: System, values: np.ndarray, first: int, mean: np.ndarray, out: Pass, work: _Work) -> int:
    """Repeat the step before `first` for the mean alone, until a value is missing. Returns where it stopped.

    That step kept its root, so a full step would find the same gains again, and give these very bits.
    """
    size, width, count, new = len(mean), values.shape[1], 0, work.mean
    for i in range(size):
        for j in range(size):
            if system.transition[0, i, j] != 0.0:
                work.entries[count, 0], work.entries[count, 1] = i, j
                count += 1
    logs, variances = work.projected, out.variances[first - 1]
    for k in range(width):
        logs[k] = math.log(2 * math.pi * variances[k])
    for n in range(first, len(values)):
        for k in range(width):
            if np.isnan(values[n, k]):
                return n
        entry = 0
        for i in range(size):
            total = system.offset[0, i]
            while entry < count and work.entries[entry, 0] == i:
                j = work.entries[entry, 1]
                total += system.transition[0, i, j] * mean[j]
                entry += 1
            new[i] = total
        if len(out.predicted.means):
            copy_gaussian(new, out.predicted.roots[n - 1], out.predicted.means[n], out.predicted.roots[n])
        term = 0.0
        for k in range(width):
            innovation = values[n, k] - system.bias[0, k]
            for j in range(size):
                if system.observation[0, k, j] != 0.0:
                    innovation -= system.observation[0, k, j] * new[j]
            for i in range(size):
                mean[i] = new[i] = new[i] + work.gains[k, i] * innovation
            out.innovations[n, k], out.variances[n, k] = innovation, variances[k]
            term += _term(innovation, variances[k], logs[k])
        out.terms[n] = term
        if len(out.filtered.means):
            copy_gaussian(mean, out.filtered.roots[n - 1], out.filtered.means[n], out.filtered.roots[n])
    return len(values)


@kernel
def _forward(
    system: System, values: np.ndarray, state: Gaussians, steady: bool, out: Pass, work: _Work
) -> None:
    n = 0
    while n < len(out.terms):
        mean, root = at(state.means, n), at(state.roots, n)
        transition, offset, noise = at(system.transition, n), at(system.offset, n), at(system.noise, n)
        predict(transition, offset, noise, mean, root, work.mean, work.root)
        if len(out.predicted.means):
            copy_gaussian(work.mean, work.root, out.predicted.means[n], out.predicted.roots[n])
        y, rows, bias, std = at(values, n), at(system.observation, n), at(system.bias, n), at(system.std, n)
        term, repeats = 0.0, steady
        for k in range(len(y)):
            innovation = variance = np.nan
            if np.isnan(y[k]):
                repeats = False
            else:
                innovation, variance = update(
                    rows[k], y[k] - bias[k], std[k], work.mean, work.root, work.projected, work.gains[k]
                )
                term += _term(innovation, variance, math.log(2 * math.pi * variance))
            out.innovations[n, k], out.variances[n, k] = innovation, variance
        out.terms[n], repeats = term, repeats and _has_settled(root, work.root)
        copy_gaussian(work.mean, root if repeats else work.root, mean, root)
        if len(out.filtered.means):
            copy_gaussian(mean, root, out.filtered.means[n], out.filtered.roots[n])
        n = _coast(system, values, n + 1, mean, out, work) if repeats else n + 1


def forward(
    system: System, values: np.ndarray, state: Gaussians, record: bool = True, steady: bool = False
) -> Pass:
    """Predict and update `state` in place.

    It takes one Gaussian through the steps of values (n, k), or n Gaussians through one step, values (1, k).
    record: keep the predicted and filtered Gaussians.
    steady: there is one Gaussian and the system never changes, so the covariance may settle.
    """
    count, size, width = max(len(values), len(state.means)), state.means.shape[1], values.shape[1]
    kept = count if record else 0
    columns = np.empty((count, width)), np.empty((count, width)), np.empty(count)
    out = Pass(*columns, Gaussians.empty(kept, size), Gaussians.empty(kept, size))
    root, entries = np.empty((size + system.noise.shape[2], size)), np.empty((size * size, 2), np.uint32)
    work = _Work(np.empty(size), root, np.empty(max(size, width)), np.empty((width, size)), entries)
    _forward(system, plain(values), state, steady, out, work)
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
                    update(rows[k], y[k] - bias[k], std[k], joint_mean, work, scratch[0], scratch[1])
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
    values = plain(values)
    _backward(
        system, values, filtered, smoothed, *joint, np.zeros(size), np.empty((2 * size, size)), np.eye(size)
    )
    return smoothed
