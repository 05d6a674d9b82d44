from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import assim
from assim import AssimWarning, InputError, KalmanBucyFilter
from assim.kernels.exact.recursion import recur, score
from assim.methods.exact.kalman_bucy import steady_filter
from assim.methods.learning.quasi_likelihood import drift_information, noise_information
from assim.models import HiddenOrnsteinUhlenbeck
from exact_twins import total

SCALAR = HiddenOrnsteinUhlenbeck(1.5, 0.3, 1.0, 0.02, step=1e-4)
QUICK = replace(SCALAR, step=1e-3)


def plane(theta=1.0, phi=0.6, noise=0.2, **more):
    a, b = [[theta, -1], [0.5, 2]], [[phi, 0], [0.2, 0.4]]
    return HiddenOrnsteinUhlenbeck(
        a, b, [[1, 0], [0.5, 1]], [[noise, 0], [0.1, 0.3]], **{"step": 0.002} | more
    )


def test_published_standard_errors():
    assert SCALAR.riccati() == pytest.approx(0.005429925, rel=1e-6)
    assert steady_filter(SCALAR)[0] == pytest.approx(15.074813, rel=1e-6)
    drift = drift_information(lambda own: replace(SCALAR, a=own[0], b=own[1]), np.array([1.5, 0.3]))
    noise = noise_information(lambda own: replace(SCALAR, sigma=own[0]), np.array([0.02]))
    assert_allclose(drift, [[0.3216551, -2.837457], [-2.837457, 82.09878]], rtol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(linalg.block_diag(1e6 * noise, 100 * drift))))
    assert_allclose(errors, [1.414214e-5, 0.2114830, 0.01323739], rtol=1e-6)


def test_values_in_two_dimensions():
    assert_allclose(plane().riccati(), [[0.0919134, 0.0196619], [0.0196619, 0.0385420]], atol=1e-6)
    found = drift_information(lambda own: plane(*own), np.array([1.0, 0.6]))
    assert_allclose(found, [[0.3537958, -0.8271553], [-0.8271553, 3.1386503]], atol=1e-6)
    # Σ's determinant is (0.3 σ₁₁)² and the trace form gives 2/σ₁₁² + (σ₂₁/σ₁₁σ₂₂)².
    assert noise_information(lambda own: plane(noise=own[0]), np.array([0.2])) == pytest.approx(50 + 25 / 9)


def test_information_about_c_matches_whittles_integral():
    def density(gain, frequency):
        own = replace(plane(), c=[[1, 0], [gain, 1]]).coefficients
        response = own.c @ np.linalg.solve(1j * frequency * np.eye(2) + own.a, own.b)
        return own.noise + response @ response.conj().T

    def integrand(frequency):
        part = np.linalg.solve(density(0.5, frequency), density(0.501, frequency) - density(0.499, frequency))
        return np.trace(part @ part).real / 0.002**2 / (2 * np.pi)

    found = drift_information(lambda own: replace(plane(), c=[[1, 0], [own[0], 1]]), np.array([0.5]))
    assert found == pytest.approx(integrate.quad(integrand, 0, np.inf, epsabs=1e-6)[0], rel=1e-5)


def test_the_differential_riccati_equation():
    model, times = plane(initial_std=[1.0, 0.2]), [0.0, 0.05, 0.7, 3.0]
    a, b, c, sigma = model.coefficients

    def slope(_, flat):
        own = flat.reshape(2, 2)
        return (b @ b.T - a @ own - own @ a.T - own @ c.T @ np.linalg.solve(sigma @ sigma.T, c) @ own).ravel()

    wanted = integrate.solve_ivp(slope, (0, 3), [1, 0, 0, 0.04], t_eval=times, rtol=1e-10, atol=1e-12).y.T
    assert_allclose(model.riccati(times).reshape(4, 4), wanted, atol=1e-8)
    assert_allclose(model.riccati([1e9])[0], model.riccati(), atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2), st.integers(0, 9))
def test_the_kernels_match_a_loop(seed, size, width, drop):
    rng = np.random.default_rng(seed)
    decay, gain, readout = (
        0.4 * rng.normal(size=shape) for shape in ((size, size), (size, width), (width, size))
    )
    inputs, states = rng.normal(size=(12, width)), [rng.normal(size=size)]
    for u in inputs:
        states.append(decay @ states[-1] + gain @ u)
    assert_allclose(recur(decay[None], gain[None], inputs, states[0]), states[1:], atol=1e-10)
    gained = (inputs**2 - (inputs - states[:-1] @ readout.T) ** 2)[drop:].sum() / 2
    assert score(decay, gain, readout, inputs, states[0], drop) == pytest.approx(gained, abs=1e-9)


def test_simulation_is_exact_at_a_long_step():
    path = HiddenOrnsteinUhlenbeck(2.0, 1.0, 3.0, 0.5, step=1.5).simulate(200_000)
    x, increments = path["x"].to_numpy(), path["increments"].to_numpy()[:, 0]
    integral = 2 * 0.25 * (3 - 1 + np.exp(-3)) / 4
    assert x.var() == pytest.approx(0.25, rel=0.015)  # the Monte Carlo error of each is near 0.35%
    assert increments.var() == pytest.approx(9 * integral + 0.25 * 1.5, rel=0.015)
    assert np.mean(x * increments) == pytest.approx(3 * 0.25 * (1 - np.exp(-3)) / 2, rel=0.025)


def test_the_steady_filter_is_the_published_recursion():
    model = plane(initial_mean=[1.0, -1.0])
    y, (a, _, c, sigma) = model.simulate(50)["increments"].to_numpy(), model.coefficients
    gain, means = model.riccati() @ c.T @ np.linalg.inv(sigma @ sigma.T), [np.array([1.0, -1.0])]
    for increment in y:
        means.append(linalg.expm(-(a + gain @ c) * 0.002) @ (means[-1] + gain @ increment))
    result = assim.run(model, y, KalmanBucyFilter(steady=True))
    assert_allclose(np.stack([result["x0"], result["x1"]], axis=1), means[1:], atol=1e-12)
    wanted = stats.multivariate_normal.logpdf(
        y - 0.002 * np.array(means[:-1]) @ c.T, cov=sigma @ sigma.T * 0.002
    )
    assert total(result) == pytest.approx(wanted.sum())


def test_it_approaches_the_kalman_filter_of_the_same_model_with_gaps():
    model = plane(initial_std=0.5, step=0.001)
    y = model.simulate(1500)["increments"].to_numpy().copy()
    y[300:500, 0], y[450:700, 1] = np.nan, np.nan
    found, wanted = (assim.run(model, y, method) for method in (KalmanBucyFilter(), assim.KalmanFilter()))
    assert total(found) == pytest.approx(total(wanted), abs=0.15)
    for name in ("x0", "x1"):
        assert_allclose(found[name], wanted[name], atol=0.003)
        assert_allclose(found[f"{name}_spread"], wanted[f"{name}_spread"], atol=1e-5)


def test_estimates_scatter_as_their_standard_errors_say():
    truth, scores = {"noise": 0.2, "theta": 1.0, "phi": 0.6}, []
    for seed in range(16):
        y = plane(step=0.002).simulate(50_000, seed)["increments"]
        found = assim.fit_ornstein_uhlenbeck(plane, y, {"theta": 1.5, "phi": 0.4}, {"noise": 0.5})
        assert found.converged
        scores.append(
            [(found.parameters[name] - truth[name]) / found.standard_errors[name] for name in truth]
        )
    bias = [0.002 * 0.19 / (2 * 0.04) * np.sqrt(2 * 50_000), 0, 0]  # E σ̂² = σ² + h Var X
    assert np.abs(np.mean(scores, axis=0) - bias).max() < 3 / 4
    assert (np.abs(np.std(scores, axis=0) - 1) < 3 / np.sqrt(32)).all()


def test_the_fit_maximises_the_filters_own_likelihood():
    y = QUICK.simulate(20_000)["increments"].to_numpy()
    found = assim.fit_ornstein_uhlenbeck(
        QUICK, y, {"a": 5.0, "b": 0.05}, {"sigma": 3.0}, bounds={"sigma": (0, None)}
    )
    assert found.parameters["sigma"] == pytest.approx(np.sqrt(np.mean(y**2) / 1e-3), rel=1e-6)
    wanted = assim.fit(
        replace(QUICK, sigma=found.parameters["sigma"]), y, KalmanBucyFilter(steady=True), ["a", "b"]
    )
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-4)
    assert found.parameters["a"] == pytest.approx(wanted.parameters["a"], abs=0.005)


def test_dropping_terms_forgets_a_wrong_start():
    y, wrong = QUICK.simulate(100_000)["increments"], replace(QUICK, initial_mean=1.0)
    right, kept, dropped, chosen = (
        assim.fit_ornstein_uhlenbeck(model, y, ["a", "b"], ["sigma"], drop=drop)
        for model, drop in ((QUICK, 0), (wrong, 0), (wrong, 500), (wrong, "auto"))
    )
    shifts = [abs(own.parameters["b"] - right.parameters["b"]) / 0.0132 for own in (kept, dropped, chosen)]
    assert shifts[0] > 1.2 and max(shifts[1:]) < 0.25
    assert 130 <= chosen.dropped <= 1100  # the filter's time constant is 66 steps


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(SCALAR, a=-1.5), "unstable"),
        (lambda: replace(plane(), a=[[0, 1], [-1, 0]]), "unstable"),
        (lambda: replace(plane(), sigma=[[1, 2], [2, 4]]), "singular"),
        (lambda: replace(SCALAR, sigma=0), "singular"),
        (lambda: replace(plane(), c=[1, 2, 3]), "shapes"),
        (lambda: assim.fit_ornstein_uhlenbeck(SCALAR, [0.1, np.nan], ["a"]), "increment 2 is missing"),
        (lambda: assim.fit_ornstein_uhlenbeck(SCALAR, [0.1] * 5, ["sigma"]), "belongs in noise_parameters"),
        (lambda: assim.fit_ornstein_uhlenbeck(SCALAR, [0.1] * 5, ["a"], ["b"]), "only sigma"),
        (lambda: assim.fit_ornstein_uhlenbeck(SCALAR, [0.1] * 5, ["a"], drop=5), "too few"),
        (lambda: assim.run(assim.models.LocalLevel(), [0.1], KalmanBucyFilter()), "LocalLevel lacks"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_warnings():
    with pytest.warns(AssimWarning, match="too long for the Kalman–Bucy"):
        assim.run(replace(SCALAR, step=0.1), [0.1], KalmanBucyFilter())
    with pytest.warns(AssimWarning, match="identified"):
        found = assim.fit_ornstein_uhlenbeck(QUICK, QUICK.simulate(5000)["increments"], ["b", "c"])
    assert np.isnan(found.standard_errors["b"])
