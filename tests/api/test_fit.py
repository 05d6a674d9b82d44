import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_hess3

import assim
from assim import AssimWarning, InputError, KalmanFilter, Normal
from assim.models import Autoregressive, LocalLevel
from assim.models.parameters import Interval, with_values

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
STDS = ["system.std", "observation.std"]


def level(system, observation):
    return LocalLevel(Normal(0, system**0.5), Normal(0, observation**0.5), Normal(0, 1e5))


@pytest.mark.parametrize("start", [(1e3, 1e4), (1.0, 1.0), (1e-6, 1e9)])
def test_the_nile(start):
    """Durbin and Koopman's estimates, from starts near and far."""
    names = ["system", "observation"]
    found = assim.fit(
        level,
        NILE,
        KalmanFilter(),
        dict(zip(names, start, strict=True)),
        bounds=dict.fromkeys(names, (0, None)),
    )
    values = np.array(list(found.parameters.values()))
    assert found.converged
    assert_allclose(values, [1469.1, 15099], rtol=2e-3)
    curvature = approx_hess3(values, lambda own: assim.log_likelihood(level(*own), NILE, KalmanFilter()), 2.0)
    assert_allclose(found.covariance, np.linalg.inv(-curvature), rtol=0.02)
    assert found.aic == -2 * assim.log_likelihood(found.model, NILE, KalmanFilter()) + 4
    assert "standard error" in str(found)


def test_published_maximum(published_series):
    found = assim.fit(LocalLevel(), published_series("PfilterSample"), KalmanFilter(), STDS)
    assert found.log_likelihood == pytest.approx(-593.468792, abs=1e-5)
    assert_allclose(np.square(list(found.parameters.values())), [0.019803, 0.98655], rtol=5e-4)


def test_a_mean_and_a_spread_have_their_textbook_errors():
    y = 300 + 5 * np.random.default_rng(0).normal(size=200)
    model = LocalLevel(Normal(0, 1e-9), Normal(), Normal(0, 1e-9))
    found = assim.fit(model, y, KalmanFilter(), ["observation.mean", "observation.std"])
    assert_allclose(list(found.parameters.values()), [y.mean(), y.std()], rtol=1e-5)
    assert_allclose(list(found.standard_errors.values()), y.std() / np.sqrt([200, 400]), rtol=2e-3)


def test_an_estimate_at_its_bound_has_no_standard_error():
    model, y = Autoregressive([0.1], system=Normal(0, 100), prior=Normal(0, 300)) + Normal(0, 50), NILE - 900
    name = "components.0.coefficients.0"
    with pytest.warns(AssimWarning, match="coefficients.0: the likelihood is as high at a bound"):
        found = assim.fit(
            model, y, KalmanFilter(), [name, "components.0.system.std"], bounds={name: (0, 0.3)}
        )
    assert found.parameters[name] == pytest.approx(0.3, abs=1e-3)
    assert np.isnan(found.standard_errors[name]) and found.standard_errors["components.0.system.std"] > 0


def test_a_scale_keeps_its_bound_at_zero_when_that_side_is_left_open():
    y = np.random.default_rng(0).normal(size=200)
    with pytest.warns(AssimWarning, match="system.std: the likelihood is as high at a bound"):
        found = assim.fit(LocalLevel(), y - y.mean(), KalmanFilter(), STDS, bounds={"system.std": (None, 5)})
    assert np.isnan(found.standard_errors["system.std"])


def test_refuses_data_that_are_all_missing():
    with pytest.raises(InputError, match="every observation is missing"):
        assim.fit(LocalLevel(), [np.nan] * 5, assim.ParticleFilter(10), STDS)


def test_parameters_that_the_data_cannot_separate():
    with pytest.warns(AssimWarning, match="identified"):
        assim.fit(level(1e3, 1e4), NILE, KalmanFilter(), {"prior.mean": 500, "observation.mean": 100})


def test_on_a_grid_trial_values_raise_no_warnings():
    y = np.repeat([0.0, 2.0], 30) + np.random.default_rng(0).normal(size=60)
    found = assim.fit(LocalLevel(Normal(0, 3)), y, assim.GridFilter(-6, 8, 400), ["system.std"])
    wanted = assim.fit(LocalLevel(), y, KalmanFilter(), ["system.std"])
    assert found.parameters == pytest.approx(wanted.parameters, rel=0.005)
    assert found.standard_errors == pytest.approx(wanted.standard_errors, rel=0.02)


@given(st.sampled_from([(-np.inf, np.inf), (2, np.inf), (-np.inf, -3), (-1, 4)]), st.floats(-8, 8))
def test_intervals(ends, z):
    own = Interval(*ends)
    assert own.lower < own.bound(z) < own.upper and own.lower < own.bound(1e3 * z) < own.upper
    assert own.free(own.bound(z)) == pytest.approx(z, abs=1e-9)
    assert np.exp(own.log_slope(z)) == pytest.approx(
        (own.bound(z + 1e-4) - own.bound(z - 1e-4)) / 2e-4, rel=1e-5
    )


def test_a_changed_model_is_a_copy_with_fresh_matrices():
    model = Autoregressive([0.5], system=Normal(), prior=Normal())
    assert model.matrices.transition.item() == 0.5
    for checked in (True, False):
        assert with_values(model, {"coefficients.0": 0.9}, checked).matrices.transition.item() == 0.9
    assert model.coefficients == (0.5,)


def test_a_plain_class_is_constructed_again():
    class Level(assim.AdditiveModel):
        prior, observation = Normal(0, 1e5), Normal(0, 15099**0.5)

        def __init__(self, log_std):
            self.log_std, self.system = log_std, Normal(0, np.exp(log_std))

        def drift(self, x, t):
            return x

        signal = drift

    found = assim.fit(Level(4.0), NILE, assim.ExtendedKalmanFilter(), ["log_std"])
    assert found.model.system.std**2 == pytest.approx(1469.1, rel=2e-3)


def test_a_variance_goes_by_three_names():
    for name, value in (("std", 3.0), ("variance", 9.0), ("log_variance", np.log(9))):
        assert with_values(LocalLevel(), {f"system.{name}": value}).system.std == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "parameters", "bounds", "message"),
    [
        (LocalLevel(), ["system.sdt"], None, "no parameter 'system.sdt'; did you mean 'std'"),
        (LocalLevel(), ["system"], None, "such as 'system.std'"),
        (LocalLevel(), [], None, "at least one"),
        (LocalLevel(), {"system.std": -1}, None, "positive"),
        (LocalLevel(), STDS, {"system.std": (2, 3)}, "not inside its bounds"),
        (LocalLevel(), STDS, {"system.std": (None, 0)}, "must be positive, but its bounds"),
        (
            LocalLevel(assim.GaussianMixture([0.9, 0.1], [0, 0], [1, 9])),
            ["system.weights.1"],
            None,
            "sum to 1",
        ),
        (LocalLevel(), STDS, {"system": (2, 3)}, "not a parameter"),
        (LocalLevel(), STDS, {"system.std": 3}, r"must be \(lower, upper\)"),
        (LocalLevel(assim.Cauchy()), ["system.scale"], None, "needs Normal noise"),
        (level, ["system"], None, "starting values"),
        (level, {"system": 1}, None, "cannot take"),
    ],
)
def test_refusals(model, parameters, bounds, message):
    with pytest.raises(InputError, match=message):
        assim.fit(model, NILE, KalmanFilter(), parameters, bounds=bounds)


def test_standard_errors_of_correlated_parameters_do_not_depend_on_the_units():
    def errors(shift):
        level = -0.5 + shift
        model = assim.models.StochasticVolatility(
            0.05 * level, 0.95, assim.Normal(0, 0.3), assim.Normal(level, 1)
        )
        y, grid = assim.simulate(model, 300)["observations"], assim.GridFilter(level - 7, level + 7, 100)
        found = assim.fit(model, y, grid, ["intercept", "persistence", "system.std"]).standard_errors
        return found["persistence"], found["system.std"]

    assert errors(-12) == pytest.approx(errors(0), rel=0.03)


def test_a_prior_far_from_the_data_is_told():
    y = assim.simulate(LocalLevel(), 100)["observations"] + 20
    with pytest.warns(assim.AssimWarning, match="prior of the initial state is far from the data"):
        assim.fit(LocalLevel(), y, assim.KalmanFilter(), ["system.std"])
