"""Each kernel against plain NumPy."""

import numpy as np
import pytest

from assim.kernels import stencils


@pytest.mark.parametrize("power", [1, 3])
def test_bracket(power):
    rng = np.random.default_rng(0)
    nodes, values = np.linspace(0, 2, 17) ** power, rng.normal(size=17)
    at = np.r_[nodes, rng.uniform(-1, 9, 500), np.nan]
    points, weights, inside = np.empty((len(at), 2), np.intp), np.empty((len(at), 2)), np.empty(len(at), bool)
    stencils.bracket(nodes, np.arange(17), 0.0, 0.0, at, points, weights, inside)
    np.testing.assert_array_equal(inside, (at >= 0) & (at <= nodes[-1]))
    np.testing.assert_allclose(
        (values[points] * weights).sum(1)[:-1], np.interp(at[:-1], nodes, values), atol=1e-14
    )


def test_outer_unmask_squeeze_and_scatter():
    rng = np.random.default_rng(1)
    one, other = rng.integers(0, 10, (50, 2)), 10 * rng.integers(0, 10, (50, 3))
    shares, other_shares = rng.dirichlet([1, 1], 50), rng.dirichlet([1, 1, 1], 50)
    points, weights, masked = np.empty((50, 6), np.intp), np.empty((50, 6)), rng.random(100) < 0.2
    stencils.outer(one, shares, other, other_shares, points, weights)
    np.testing.assert_array_equal(points, (one[:, :, None] + other[:, None]).reshape(50, 6))
    np.testing.assert_array_equal(weights, (shares[:, :, None] * other_shares[:, None]).reshape(50, 6))

    open_, on_mask = weights * ~masked[points], np.empty(50, bool)
    expected = open_.max(1) < weights.max(1)
    stencils.unmask(points, weights, masked, False, on_mask)
    np.testing.assert_array_equal(on_mask, expected)
    np.testing.assert_allclose(weights[~on_mask], open_[~on_mask] / open_[~on_mask].sum(1)[:, None])

    kept, lengths = (weights > 0) & ~on_mask[:, None], np.empty(50, np.intp)
    reversed_rows = points[::-1][kept[::-1]], weights[::-1][kept[::-1]]
    count = stencils.squeeze(points.ravel(), weights.ravel(), ~on_mask, lengths)
    found = np.empty(count, np.intp), np.empty(count)
    stencils.scatter(
        np.arange(50)[::-1].copy(), points.ravel(), weights.ravel(), np.r_[0, lengths[::-1].cumsum()], *found
    )
    np.testing.assert_array_equal(found, reversed_rows)


def test_the_bilinear_map_is_inverted():
    rng = np.random.default_rng(2)
    corners = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])[:, None] + rng.uniform(-0.2, 0.2, (2, 400, 4))
    s, t = rng.uniform(-0.1, 1.1, (2, 400))
    expected = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], 1)
    weights, excess, cells = np.empty((400, 4)), np.empty(400), np.arange(1600).reshape(-1, 4)
    stencils.in_cells(
        corners.reshape(2, -1), cells, (0.0, 0.0), False, (corners * expected).sum(2), weights, excess
    )
    inside = (expected >= 0).all(1)
    np.testing.assert_array_equal(excess <= 0, inside)
    np.testing.assert_allclose(weights[inside], expected[inside], atol=1e-12)
