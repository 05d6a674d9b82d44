"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).

A `Stream` is (seed, purpose, step, lane). The seed is the key; the other three and an index, usually a
particle's, are the counter. So no draw depends on who makes it, or when.
"""

import math

import numpy as np

from assim.kernels.jit import inline, routine
from assim.kernels.particle.elementary import circle, from_bits, ordinary_log

Stream = tuple[int, int, int, int]

SYSTEM, SELECTION, BACKWARD = 1, 2, 3  # purposes

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_WEYL = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


@inline
def philox(stream: Stream, index: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """Four 32-bit words from the counter (index, lane, step, purpose)."""
    key0, key1 = np.uint64(stream[0]), np.uint64(stream[0]) >> _HALF
    a, b, c, d = np.uint64(index), np.uint64(stream[3]), np.uint64(stream[2]), np.uint64(stream[1])
    for _ in range(10):
        # The high halves hold rubbish between rounds: the vector multiply ignores them for free.
        first, second = (a & _LOW) * _MULTIPLIERS[0], (c & _LOW) * _MULTIPLIERS[1]
        a, b, c, d = (second >> _HALF) ^ b ^ key0, second, (first >> _HALF) ^ d ^ key1, first
        key0, key1 = key0 + _WEYL[0], key1 + _WEYL[1]
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


@inline
def _uniform(high: np.uint64, low: np.uint64) -> float:
    bits = (high << np.uint64(20)) | (low >> np.uint64(12)) | np.uint64(1023 << 52)
    return from_bits(bits) - (1.0 - 2.0**-53)


@routine
def fill_uniform(stream: Stream, first: int, out: np.ndarray) -> None:
    """52-bit uniforms strictly inside (0, 1), two from each index. The length of `out` is even."""
    half = len(out) // 2
    upper = out[half:]
    for i in range(half):
        a, b, c, d = philox(stream, first + i)
        out[i], upper[i] = _uniform(a, b), _uniform(c, d)


@routine
def fill_normal(stream: Stream, first: int, mean: float, std: float, out: np.ndarray) -> None:
    """Box and Muller's transform of `fill_uniform`, which reaches 8.5 standard deviations."""
    fill_uniform(stream, first, out)
    half = len(out) // 2
    upper = out[half:]
    # Short loops let the processor overlap many iterations of their long chains.
    for i in range(half):
        out[i] = std * math.sqrt(-2.0 * ordinary_log(out[i]))
    for i in range(half):
        cos, sin = circle(upper[i])
        out[i], upper[i] = mean + out[i] * cos, mean + out[i] * sin
