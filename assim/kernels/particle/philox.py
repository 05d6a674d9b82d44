"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).

A `Stream` is (seed, purpose, step, lane). The seed is the key; the other three and an index, usually a
particle's, are the counter. So no draw depends on who makes it, or when.
"""

import numpy as np

from assim.kernels.jit import inline, routine
from assim.kernels.particle.elementary import from_bits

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
def uniform(high: np.uint64, low: np.uint64) -> float:
    bits = (high << np.uint64(20)) | (low >> np.uint64(12)) | _ONE
    return from_bits(bits) - (1.0 - 2.0**-53)


@routine
def fill_uniform(stream: Stream, first: int, out: np.ndarray) -> None:
    """52-bit uniforms strictly inside (0, 1), two from each index. The length of `out` is even."""
    half = len(out) // 2
    upper = out[half:]
    for i in range(half):
        a, b, c, d = philox(stream, first + i)
        out[i], upper[i] = uniform(a, b), uniform(c, d)
