"""Draws and densities of the noise laws. A law is a row of numbers, whose first is its kind:

NORMAL, CAUCHY, LAPLACE   location, scale, log of the normalising constant
STUDENT                   location, scale · √degrees, log constant, degrees
LOG_CHI_SQUARE            location, 1, log constant, degrees
POISSON                   0, rate (a density only)
MIXTURE                   the count of components, then each one's weight, mean and std
"""

import math

import numpy as np

from assim.kernels.jit import routine
from assim.kernels.particle.elementary import circle, fast_exp, fast_log, ordinary_log, relative_weight
from assim.kernels.particle.normal import fill_normal
from assim.kernels.particle.philox import Stream, fill_uniform

NORMAL, CAUCHY, LAPLACE, STUDENT, LOG_CHI_SQUARE, POISSON, MIXTURE = range(7)

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_SECOND_LANE = 1 << 31


@routine
def draw(law: np.ndarray, stream: Stream, first: int, out: np.ndarray, spare: np.ndarray) -> None:
    """Fill `out`, whose length is a multiple of 4. `spare` is as long."""
    kind, location, scale = law[0], law[1], law[2]
    if kind == NORMAL:
        fill_normal(stream, first, location, scale, out, spare)
        return
    second = stream[0], stream[1], stream[2], stream[3] + _SECOND_LANE
    if kind == MIXTURE or (kind == LOG_CHI_SQUARE and law[4] == 1):
        fill_normal(second, first, 0.0, 1.0, spare, out)
    fill_uniform(stream, first, out)
    if kind == CAUCHY:
        for i in range(len(out)):
            cos, sin = circle(0.5 * (out[i] - 0.5))
            out[i] = location + scale * sin / cos
    elif kind == LAPLACE:
        for i in range(len(out)):
            size = ordinary_log(2.0 * min(out[i], 1.0 - out[i]))
            out[i] = location + scale * math.copysign(size, out[i] - 0.5)
    elif kind == STUDENT:  # Bailey (1994): Box and Muller's method with another radius
        fill_uniform(second, first, spare)
        power = -2.0 / law[4]
        for i in range(len(out)):
            radius = math.sqrt(fast_exp(power * ordinary_log(out[i])) - 1.0)
            out[i] = location + scale * radius * circle(spare[i])[0]
    elif kind == LOG_CHI_SQUARE and law[4] == 2:
        for i in range(len(out)):
            out[i] = location + ordinary_log(-ordinary_log(out[i]))
    elif kind == LOG_CHI_SQUARE:
        for i in range(len(out)):
            out[i] = location + fast_log(spare[i] * spare[i])
    else:
        last = 3 * int(law[1]) - 1
        for i in range(len(out)):
            left, at = out[i], 2
            while at < last and left >= law[at]:
                left, at = left - law[at], at + 3
            out[i] = law[at + 1] + law[at + 2] * spare[i]


@routine
def add_log_likelihood(law: np.ndarray, y: float, signal: np.ndarray, out: np.ndarray) -> None:
    """out += log p(y | signal): the log density of y − signal, or of a count with mean rate · signal."""
    kind, centre, inverse, constant = law[0], y - law[1], 1.0 / law[2], law[3]
    if kind == NORMAL:
        for i in range(len(out)):
            z = (centre - signal[i]) * inverse
            out[i] += constant - 0.5 * z * z
    elif kind in (CAUCHY, STUDENT):
        power = 1.0 if kind == CAUCHY else (law[4] + 1.0) / 2.0
        for i in range(len(out)):
            z = (centre - signal[i]) * inverse
            out[i] += constant - power * fast_log(1.0 + z * z)
    elif kind == LAPLACE:
        for i in range(len(out)):
            out[i] += constant - abs(centre - signal[i]) * inverse
    elif kind == LOG_CHI_SQUARE:
        half = law[4] / 2.0
        for i in range(len(out)):
            z = centre - signal[i]
            out[i] += constant + half * (z - fast_exp(z))
    elif kind == POISSON:
        rate = law[2]
        constant = -math.lgamma(y + 1.0) if y >= 0 and y == np.floor(y) else -math.inf
        for i in range(len(out)):
            mean = 0.0 if signal[i] < 0.0 else rate * signal[i]
            out[i] += constant - mean + (y * fast_log(mean) if y > 0 else 0.0)
    else:
        _add_mixture(law, y, signal, out)


@routine
def _add_mixture(law: np.ndarray, y: float, signal: np.ndarray, out: np.ndarray) -> None:
    stop = 2 + 3 * int(law[1])
    for i in range(len(out)):
        # Exponents are taken relative to the largest, so that a far observation keeps a finite density.
        top, total = -1e308, 0.0
        for at in range(2, stop, 3):
            top = max(top, -0.5 * ((y - signal[i] - law[at + 1]) / law[at + 2]) ** 2)
        for at in range(2, stop, 3):
            exponent = -0.5 * ((y - signal[i] - law[at + 1]) / law[at + 2]) ** 2
            total += law[at] / law[at + 2] * relative_weight(exponent - top)
        out[i] += top + fast_log(total / _ROOT_TWO_PI)
