"""Workload P: a bootstrap filter for a random walk in Gaussian noise, with systematic resampling at
every step. NumPy alone, so that peers can import it."""

import numpy as np

SYSTEM_STD, OBSERVATION_STD = 0.014**0.5, 1.048**0.5
LOG_CONSTANT = -np.log(OBSERVATION_STD * np.sqrt(2 * np.pi))

_rng = np.random.default_rng(0)
SERIES = np.cumsum(SYSTEM_STD * _rng.standard_normal(400)) + OBSERVATION_STD * _rng.standard_normal(400)


def numpy_filter(particles):
    """The best plain NumPy filter that we found: in place, the fastest generator, O(m) resampling."""
    rng, total = np.random.Generator(np.random.SFC64(1)), 0.0
    x, work = rng.standard_normal(particles), np.empty(particles)
    for y in SERIES:
        rng.standard_normal(out=work)
        work *= SYSTEM_STD
        x += work
        np.subtract(x, y, out=work)
        work *= work
        work *= -0.5 / OBSERVATION_STD**2
        top = work.max()
        work -= top
        np.cumsum(np.exp(work, out=work), out=work)
        total += top + np.log(work[-1] / particles) + LOG_CONSTANT
        work *= particles / work[-1]
        work += rng.random()
        begun = np.bincount(work[:-1].astype(np.intp), minlength=particles)[:particles]
        x = x.take(np.cumsum(begun, out=begun), mode="clip")
    return total
