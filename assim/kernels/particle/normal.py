"""Normal draws by Box and Muller's method.

The standard draw is made in single precision, whose vectors are twice as wide and whose series are half as
long. Its rounding, about 1e-7, is far below the Monte Carlo error of any number of particles that fits.
"""

import math

import numpy as np

from assim.kernels.jit import inline, routine
from assim.kernels.particle.elementary import horner, multiply_add
from assim.kernels.particle.philox import Stream, philox, uniform

_F = np.float32
_BELOW_ONE = _F(1 - 2.0**-24)  # so that no draw is exactly zero
_ROOT_HALF = int(_F(math.sqrt(0.5)).view(np.int32))
_ANGLE_STEP = _F(math.pi / 2 / 2**22)
_RADIAL_BITS = np.uint64(0xFF000000)  # of the second word; the rest make the angle

# Taylor coefficients, highest power first.
_ATANH = tuple(_F(-4 / k) for k in (9, 7, 5, 3, 1))
_SIN = tuple(_F((-1) ** (k // 2) / math.factorial(k)) for k in (9, 7, 5, 3, 1))
_COS = tuple(_F((-1) ** (k // 2) / math.factorial(k)) for k in (8, 6, 4, 2, 0))


@inline
def _radius(u: np.float32) -> np.float32:
    """√(−2 log u), from u = 2ᵏm with m in [√½, √2), and log m = 2 atanh((m − 1)/(m + 1))."""
    bits = np.int32(_F(min(u, _BELOW_ONE)).view(np.int32) - _ROOT_HALF)
    m = np.int32((bits & 0x7FFFFF) + _ROOT_HALF).view(_F)
    s = (m - _F(1)) / (m + _F(1))
    return np.sqrt(s * horner(s * s, _ATANH) - _F(np.int32(bits >> 23)) * _F(2 * math.log(2)))


@inline
def _direction(bits: np.int32) -> tuple[np.float32, np.float32]:
    """22 bits place an angle within 45° of an axis, and two more choose the axis."""
    angle = (_F(np.int32(bits & 0x3FFFFF)) - _F(2**21 - 0.5)) * _ANGLE_STEP
    along, across = horner(angle * angle, _COS), angle * horner(angle * angle, _SIN)
    along = -along if bits & (1 << 22) else along
    return (across if bits & (1 << 23) else along), (along if bits & (1 << 23) else across)


@routine
def fill_normal(
    stream: Stream, first: int, mean: float, std: float, out: np.ndarray, spare: np.ndarray
) -> None:
    """Four from each index. The length of `out` is a multiple of 4, and `spare` is as long.

    A radius has 40 bits, so draws reach 7.5 standard deviations, beyond which lie 5e-14 of them.
    """
    quarter, half = len(out) // 4, len(out) // 2
    singles, angles = spare.view(_F), spare.view(np.int32)[len(out) :]
    later_singles, later_angles, upper = singles[quarter:], angles[quarter:], singles[half:]
    for i in range(quarter):
        a, b, c, d = philox(stream, first + i)
        singles[i], angles[i] = uniform(a, b & _RADIAL_BITS) + 2.0**-41, np.int32(b)
        later_singles[i], later_angles[i] = uniform(c, d & _RADIAL_BITS) + 2.0**-41, np.int32(d)
    for i in range(half):
        radius, (cos, sin) = _radius(singles[i]), _direction(angles[i])
        singles[i], upper[i] = radius * cos, radius * sin
    for i in range(len(out)):
        out[i] = multiply_add(std, np.float64(singles[i]), mean)
