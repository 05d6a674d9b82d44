"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).

A `Stream` is (seed, purpose, step, lane). The seed is the key; the other three and an index, usually a
particle's, are the counter. So no draw depends on who makes it, or when.
"""

import math

import numpy as np

from assim.kernels.jit import inline, routine
from assim.kernels.particle.elementary import circle, from_bits, multiply_add, ordinary_log

Stream = tuple[int, int, int, int]

SYSTEM, SELECTION, BACKWARD = 1, 2, 3  # purposes

_LOW = np.uint64(0xFFFFFFFF)
_ONE = np.uint64(1023 << 52)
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
    bits = (high << np.uint64(20)) | (low >> np.uint64(12)) | _ONE
    return from_bits(bits) - (1.0 - 2.0**-53)


@routine
def fill_uniform(stream: Stream, first: int, out: np.ndarray) -> None:
    """52-bit uniforms strictly inside (0, 1), two from each index. The length of `out` is even."""
    half = len(out) // 2
    upper = out[half:]
    for i in range(half):
        a, b, c, d = philox(stream, first + i)
        out[i], upper[i] = _uniform(a, b), _uniform(c, d)


@inline
def _polar(high: np.uint64, low: np.uint64) -> tuple[float, float]:
    """64 bits make a uniform of 40 for a radius, and one of 24, in (1, 2), for an angle in turns."""
    radial = (high << np.uint64(20)) | ((low >> np.uint64(12)) & np.uint64(0xFF000))
    angular = (low & np.uint64(0xFFFFFF)) << np.uint64(28)
    return from_bits(radial | _ONE) - (1.0 - 2.0**-41), from_bits(angular | _ONE | np.uint64(1 << 27))


@routine
def fill_normal(stream: Stream, first: int, mean: float, std: float, out: np.ndarray) -> None:
    """Box and Muller's method, four from each index. It reaches 7.5 standard deviations, beyond which
    lie 5e-14 of the draws. The length of `out` is a multiple of 4."""
    quarter, half = len(out) // 4, len(out) // 2
    second, upper, fourth = out[quarter:], out[half:], out[half + quarter :]
    for i in range(quarter):
        a, b, c, d = philox(stream, first + i)
        out[i], upper[i] = _polar(a, b)
        second[i], fourth[i] = _polar(c, d)
    for i in range(half):
        radius, (cos, sin) = std * math.sqrt(-2.0 * ordinary_log(out[i])), circle(upper[i])
        out[i], upper[i] = multiply_add(radius, cos, mean), multiply_add(radius, sin, mean)
