"""Interpolation along each column's own levels, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from assim.kernels.levels import AVERAGE, LOGARITHMIC, MASKED, NEAREST, OUTSIDE
from assim.observations.operators.sampled import Sampled
from assim.state.profiles import Known

seeds = st.integers(0, 2**32)


def sample(levels, values, weights, at, end=None, flags=0, ends=()):
    count = len(values)
    spans = np.array([[at, at if end is None else end]], float)
    own = np.array([0, count]), np.arange(count), np.asarray(weights, float)
    ends = tuple(Known(np.reshape(end, (-1, 1)).astype(float)) for end in ends)
    found = Sampled(
        np.zeros(1, int),
        Known(values),
        Known(levels),
        ends,
        count,
        *own,
        spans,
        np.array([int(at * 1e3) % 13]),
        flags,
        1e-9,
    )
    return tuple(part[0] for part in found.sample({}))


def columns(rng, levels=9, gaps=True):
    """Four that cover 20 to 80, run either way, and lack some levels."""
    z = np.sort(np.c_[rng.uniform(1, 20, 4), rng.uniform(20, 80, (4, levels - 2)), rng.uniform(80, 99, 4)])
    z[:, 1:-1][gaps & (rng.random((4, levels - 2)) < 0.4)] = np.nan
    z = np.pad(z, ((0, 0), (rng.integers(3), rng.integers(3))), constant_values=np.nan)
    return np.array([own[:: rng.choice([1, -1])] for own in z]), rng.dirichlet(np.ones(4))


def interpolated(z, values, at):
    order = np.argsort(z)[: np.isfinite(z).sum()]
    return np.interp(at, z[order], values[order])


@given(seeds, st.booleans())
def test_each_column_is_interpolated_on_its_own(seed, logarithmic):
    z, weights = columns(rng := np.random.default_rng(seed))
    values, at, scale = rng.normal(size=z.shape), rng.uniform(20, 80), np.log if logarithmic else np.array
    wanted = weights @ [interpolated(scale(own), row, scale(at)) for own, row in zip(z, values, strict=True)]
    assert sample(z, values, weights, at, flags=LOGARITHMIC * logarithmic) == (pytest.approx(wanted), 0)


@given(seeds)
def test_a_layer_is_the_integral_of_each_profile(seed):
    z, weights = columns(rng := np.random.default_rng(seed))
    values, (top, end) = rng.normal(size=z.shape), np.sort(rng.uniform(20, 80, 2))
    means = []
    for own, row in zip(z, values, strict=True):
        knots = np.unique(np.r_[top, own[(own > top) & (own < end)], end])
        means.append(np.trapezoid(interpolated(own, row, knots), knots) / (end - top))
    assert sample(z, values, weights, top, end, AVERAGE)[0] == pytest.approx(weights @ means)


@given(seeds)
def test_a_slope_is_exact_as_far_as_the_interpolated_floor_and_no_farther(seed):
    rng = np.random.default_rng(seed)
    z, weights, offsets = (
        np.outer(rng.uniform(10, 100, 4), np.linspace(0, 1, 6)),
        rng.dirichlet(np.ones(4)),
        rng.normal(size=4),
    )
    floor, values = weights @ z[:, -1], 0.3 * z + offsets[:, None]
    at = floor * rng.uniform(0.5, 1)
    assert sample(z, values, weights, at)[0] == pytest.approx(0.3 * at + weights @ offsets)
    assert sample(z, values, weights, floor + 0.01)[1] == OUTSIDE


def test_a_thermocline_over_a_steep_slope_is_not_mixed_along_the_levels():
    z = np.outer([100.0, 1000.0], np.linspace(0, 1, 201))
    found = [sample(z, 20 * np.exp(-z / 80), [0.5, 0.5], at)[0] for at in (50, 100, 100.001, 300)]
    assert found == pytest.approx(20 * np.exp(-np.array([50, 100, 100, 300]) / 80), abs=0.01)


def test_masks_ends_and_the_nearest_level():
    z, values = np.array([[5.0, 15, 25]]), np.array([[1.0, 2, 3], [11, 12, np.nan]])
    assert sample(z, values, [0.75, 0.25], 25) == (3, 0)
    assert sample(z, values, [0.25, 0.75], 25)[1] == MASKED
    assert sample(z, values, [0.0, 1.0], 19) == (12, 0)
    assert sample(z, values[:1], [1.0], 29, ends=[[30]]) == (3, 0)
    assert sample(z, values[:1], [1.0], 31, ends=[[30]])[1] == OUTSIDE
    assert sample(z, values[:1], [1.0], 21, flags=NEAREST) == (3, 0)
    assert sample(z * np.nan, values[:1], [1.0], 10)[1] == MASKED
