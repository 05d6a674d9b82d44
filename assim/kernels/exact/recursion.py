"""Linear recursions, x_j = A x_{j−1} + B u_j, for simulation and for the Kalman–Bucy filter."""

import numpy as np

from assim.kernels.exact.square_root import at, plain
from assim.kernels.jit import inline, kernel


@inline
def _advance(decay: np.ndarray, gain: np.ndarray, state: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(state)):
        total = 0.0
        for j in range(len(u)):
            total += gain[i, j] * u[j]
        for j in range(len(state)):
            total += decay[i, j] * state[j]
        out[i] = total


@kernel
def _recur(
    decay: np.ndarray, gain: np.ndarray, inputs: np.ndarray, state: np.ndarray, out: np.ndarray
) -> None:
    for n in range(len(inputs)):
        _advance(at(decay, n), at(gain, n), out[n - 1] if n else state, inputs[n], out[n])


def recur(decay: np.ndarray, gain: np.ndarray, inputs: np.ndarray, state: np.ndarray) -> np.ndarray:
    """x_1..x_n, from decay (1 or n, d, d), gain (1 or n, d, k), inputs (n, k) and x_0 (d,)."""
    out = np.empty((len(inputs), len(state)))
    _recur(*map(plain, (decay, gain, inputs, state)), out)
    return out


@kernel
def _scalar_score(
    decay: float, gain: float, readout: float, inputs: np.ndarray, x: float, drop: int
) -> float:
    cross = square = 0.0
    for n in range(drop):
        x = decay * x + gain * inputs[n]
    rest = inputs[drop:]
    # Two steps at a time: the loop waits on the chain through x, and this halves it.
    for pair in range(len(rest) // 2):
        u, v = rest[2 * pair], rest[2 * pair + 1]
        between = decay * x + gain * u
        cross += x * u + between * v
        square += x * x + between * between
        x = decay * decay * x + gain * (decay * u + v)
    if len(rest) % 2:
        cross, square = cross + x * rest[-1], square + x * x
    return readout * (cross - 0.5 * readout * square)


@kernel
def _score(
    decay: np.ndarray,
    gain: np.ndarray,
    readout: np.ndarray,
    inputs: np.ndarray,
    states: np.ndarray,
    drop: int,
) -> float:
    total = 0.0
    for n in range(len(inputs)):
        x, u = states[n & 1], inputs[n]
        for i in range(len(u) if n >= drop else 0):
            predicted = 0.0
            for j in range(len(x)):
                predicted += readout[i, j] * x[j]
            total += predicted * (u[i] - 0.5 * predicted)
        _advance(decay, gain, x, u, states[1 - (n & 1)])
    return total


def score(
    decay: np.ndarray, gain: np.ndarray, readout: np.ndarray, inputs: np.ndarray, state: np.ndarray, drop: int
) -> float:
    """½ Σ_{j > drop} (|u_j|² − |u_j − C x_{j−1}|²), without the large part that would cancel."""
    decay, gain, readout, inputs = map(plain, (decay, gain, readout, inputs))
    if gain.size == 1:
        return _scalar_score(
            decay.item(), gain.item(), readout.item(), inputs.reshape(-1), state.item(), drop
        )
    return _score(decay, gain, readout, inputs, np.array([state, state]), drop)
