import numpy as np
import pytest

from assim.kernels.search import Index, Metric, bounding_box, spatial_order


def gaspari_cohn(z):
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0.0))


def brute_force(columns, points, metric):
    gaps = np.nan_to_num(np.abs(columns[:, :, None] - points[:, None, :]))
    flat = np.minimum(gaps[:3], np.array(metric.periods)[:, None, None] - gaps[:3])
    distance = np.sqrt((flat**2).sum(axis=0))
    if metric.spherical:
        distance = np.arccos(np.clip(columns[:3].T @ points[:3], -1, 1))
    return gaspari_cohn(2 * distance / metric.radius) * (gaspari_cohn(2 * gaps[3]) if len(gaps) > 3 else 1)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("count", [0, 1, 9, 700])
@pytest.mark.parametrize(
    "space", ["line", "plane", "torus", "sphere", "whole sphere", "clustered", "everywhere"]
)
def test_tapers_equal_brute_force(space, count, layered):
    rng = np.random.default_rng(count)
    both = rng.uniform(0, 10, (3, count + 600))
    metric = Metric(2.5, (10.0, 10.0, np.inf) if space == "torus" else (np.inf,) * 3, False)
    both[1 if space == "line" else 2 :] = 0
    if "sphere" in space:
        both = rng.normal(size=both.shape)
        both /= np.linalg.norm(both, axis=0)
        metric = Metric(4.0 if space == "whole sphere" else 0.6, (np.inf,) * 3, True)
    if space == "clustered":
        both = np.round(both / 4) * 4
    if layered:
        both = np.vstack([both, rng.uniform(0, 4, count + 600)])
    if space == "everywhere":
        both[-1 if layered else 0, ::7] = np.nan
    points, columns = both[:, :count], np.ascontiguousarray(both[:, count:])
    points = points.take(spatial_order(np.ascontiguousarray(points)), 1)
    index, found = Index(points, metric), np.zeros((600, count))
    for run, (starts, indices, root_tapers) in index.neighbours(columns):
        for k, column in enumerate(range(run.start, run.stop)):
            own = slice(starts[k], starts[k + 1])
            assert (np.diff(indices[own]) > 0).all()
            found[column, indices[own]] = root_tapers[own] ** 2
    expected = brute_force(columns, points, metric)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert {*(expected[:5] > 1e-12).any(axis=0).nonzero()[0]} <= {
        *index.near_box(bounding_box(columns[:, :5]))
    }
