import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import assim


def quantiles(law, count, steps=3):
    levels = (np.arange(count) + 0.5) / count
    return xr.DataArray(np.tile(law.ppf(levels), (steps, 1)), {"time": range(steps), "quantile": levels})


@pytest.mark.parametrize("other", [stats.norm(0.02), stats.norm(1, 2), stats.norm(30)])
def test_it_is_the_integral_summed_over_time(other):
    exact = integrate.quad(lambda x: (stats.norm.cdf(x) - other.cdf(x)) ** 2, -15, 45, points=[0, 30])[0]
    found = assim.diagnostics.distribution_distance(quantiles(stats.norm(), 400), quantiles(other, 300).T)
    assert found == pytest.approx(3 * exact, rel=0.01)


def test_two_atoms():
    atom = 0 * quantiles(stats.norm(), 10)
    assert assim.diagnostics.distribution_distance(atom, atom + 2) == pytest.approx(6)


def test_bad_arrays():
    one = quantiles(stats.norm(), 10)
    with pytest.raises(assim.InputError, match="same times"):
        assim.diagnostics.distribution_distance(one, one[:2])
    with pytest.raises(assim.InputError, match="many quantiles"):
        assim.diagnostics.distribution_distance(one, one[:, 0])
