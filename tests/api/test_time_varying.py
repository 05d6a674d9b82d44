import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.arima_process import arma_pacf

import assim
from assim import InputError, Normal
from assim.diagnostics.spectra import parcor, spectrum
from assim.models import TimeVaryingAutoregressive


def test_published_variance(published_series):
    y = published_series("MYE1F")
    found = assim.time_varying_variance(y, system=Normal(0, 6.6e-6**0.5))
    assert found.attrs["log_likelihood"] == pytest.approx(-2195.73114, abs=1e-4)
    assert found.attrs["aic"] == pytest.approx(4399.4623, abs=2e-4)
    assert_allclose(found["trend"][[0, 1299, 2599]], [0.191894, 4.475180, 1.464154], atol=1e-5)
    assert_allclose(found["trend_spread"][[0, 1299, 2599]] ** 2, [0.088075, 0.026035, 0.100896], atol=1e-5)
    assert_allclose(found["variance"], np.exp(found["trend"] + 0.57721), rtol=1e-5)
    assert assim.time_varying_variance(y).attrs["std"] ** 2 == pytest.approx(6.596e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("block", "breaks", "ratio", "variance", "score", "aic", "coefficients"),
    [
        (20, (), 1.6e-6, 14.307138, -7284.5204, 14589.041, (1.23878, -1.52496)),
        (20, (630, 1026), 6e-7, 13.841305, -7471.4111, 14962.822, (0.87121, -1.25696)),
        (40, (), 1.26e-5, 14.311692, -7279.6037, 14579.207, (1.05791, -0.93239)),
        (40, (630, 1026), 6e-7, 14.364113, -7485.6401, 14991.280, (1.07934, -1.00310)),
    ],
)
def test_published_autoregression(published_series, block, breaks, ratio, variance, score, aic, coefficients):
    found = assim.time_varying_ar(published_series("MYE1F"), 8, block=block, breaks=breaks, ratio=ratio)
    assert found.attrs["variance"] == pytest.approx(variance, abs=1e-5)
    assert found.attrs["log_likelihood"] == pytest.approx(score, abs=1e-3)
    assert found.attrs["aic"] == pytest.approx(aic, abs=2e-3)
    assert_allclose(found["coefficient"][49, :2], coefficients, atol=1e-4)


def test_published_free_maximum(published_series):
    found = assim.time_varying_ar(published_series("MYE1F"), 8, block=20, breaks=(630, 1026))
    assert found.attrs["log_likelihood"] == pytest.approx(-7467.427, abs=2e-3)


LOG_VARIANCE = 2 * np.sin(np.arange(601) / 60)
SWELLING = np.exp(LOG_VARIANCE / 2) * np.random.default_rng(0).normal(size=601)


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("form", ["random_walk", "autoregressive"])
def test_the_variance_is_found_and_removed(paired, form):
    y = SWELLING.copy()
    y[100], y[200] = np.nan, 0.0
    found = assim.time_varying_variance(y, paired=paired, form=form)
    assert np.std(np.log(found["variance"]) - LOG_VARIANCE) < 0.5
    assert np.nanstd(found["rescaled"]) == pytest.approx(1, abs=0.12)
    assert np.isnan(found["rescaled"]).sum() == 1


@pytest.mark.parametrize(
    "settings", [{"paired": False}, {"paired": True}, {"form": "autoregressive", "system": Normal(0, 0.25)}]
)
def test_the_exact_law_beats_its_approximation(settings):
    rough = assim.time_varying_variance(SWELLING, order=1, **settings)
    exact = assim.time_varying_variance(SWELLING, exact=True, **settings)
    assert exact.attrs["aic"] < rough.attrs["aic"]
    errors = [np.sqrt(np.mean(np.square(np.log(own["variance"]) - LOG_VARIANCE))) for own in (exact, rough)]
    assert errors[0] < 0.4
    if settings.get("paired") is False:  # for pairs the gain is too small to show on one path
        assert errors[0] < errors[1]


@pytest.mark.parametrize("degrees", [1, 2])
def test_the_exact_likelihood_matches_dense_quadrature(degrees):
    y, x = SWELLING[:200], np.linspace(-16, 12, 701)
    squares, offset = np.square(y).reshape(-1, degrees).mean(axis=1), [1.27036, 0.57722][degrees - 1]
    early = np.log(squares[: len(squares) // 10])
    mass, move = (
        stats.norm.pdf(x, early.mean(), early.std()) * 0.04,
        stats.norm.pdf(x, x[:, None], 0.3) * 0.04,
    )
    for square in squares:
        mass = mass @ move * square * stats.chi2.pdf(square, degrees, scale=np.exp(x + offset) / degrees)
    found = assim.time_varying_variance(y, paired=degrees == 2, exact=True, system=Normal(0, 0.3), cells=2000)
    assert found.attrs["log_likelihood"] == pytest.approx(np.log(mass.sum()), abs=0.005)


def test_parcor_and_spectrum():
    coefficients, frequencies = np.array([0.9, -0.5, 0.2]), np.linspace(0, 0.5, 9)
    polynomial = np.append(1, -coefficients)
    assert_allclose(parcor(coefficients), arma_pacf(polynomial, [1], 4)[1:])
    response = signal.freqz(1, polynomial, frequencies, fs=1)[1]
    assert_allclose(spectrum(coefficients, 2.0, frequencies), 2 * np.abs(response) ** 2)


def switching():
    rng, y = np.random.default_rng(2), np.zeros(800)
    for n in range(2, 800):
        y[n] = (1.4 if n < 400 else -0.6) * y[n - 1] - 0.8 * y[n - 2] + rng.normal()
    return y, np.repeat([1.4, -0.6], 20)


@pytest.mark.parametrize("difference", [1, 2])
def test_breaks_known_and_unknown(difference):
    (y, truth), settings = switching(), {"block": 20, "difference": difference}
    smooth, known, unknown = (
        assim.time_varying_ar(y, 2, **settings, **more)
        for more in ({}, {"breaks": [420]}, {"break_probability": 0.01})
    )
    errors = [np.abs(own["coefficient"][:, 0] - truth).max() for own in (smooth, known, unknown)]
    assert errors[0] > 0.3 and max(errors[1:]) < 0.15
    assert unknown.attrs["aic"] < smooth.attrs["aic"] - 30
    peaks = unknown["spectrum"].idxmax("frequency")[[5, 35]]
    assert_allclose(peaks, np.arccos(np.array([1.4, -0.6]) * 1.8 / 3.2) / (2 * np.pi), atol=0.01)


def test_a_series_of_small_numbers_gives_the_same_coefficients():
    y = switching()[0]
    large, small = (assim.time_varying_ar(y * unit, 2, block=20, breaks=[420]) for unit in (1, 1e-5))
    assert_allclose(small["coefficient"], large["coefficient"], atol=0.005)


def test_the_smoothness_prior_is_ridge_regression():
    y, order = switching()[0][:60], 3
    laws = {"coefficient_noise": Normal(0, 1e-10), "sample_noise": Normal(0, 2.0)}
    model = TimeVaryingAutoregressive(y, order, difference=1, block=20, smoothness=(2.0, 1.5), **laws)
    result = assim.run(model, model.observations, assim.KalmanFilter())
    design = np.stack([y[order - j : -j] for j in (1, 2, 3)], axis=1)
    penalty = np.diag(0.01 + 3 * (4 + np.arange(1, 4) ** 4 * 2.25))
    wanted = np.linalg.solve(design.T @ design / 4 + penalty, design.T @ y[order:] / 4)
    assert_allclose([result[name][-1] for name in model.variables], wanted, atol=1e-8)


def test_strong_smoothness_leaves_white_noise():
    y = switching()[0][:200]
    found = assim.time_varying_ar(y, 2, block=20, ratio=1e-4, smoothness=(1e4, 0))
    assert found.attrs["variance"] == pytest.approx(np.mean(y[4:] ** 2), rel=1e-3)
    wanted = stats.norm.logpdf(y[4:], 0, found.attrs["variance"] ** 0.5).sum()
    assert found.attrs["log_likelihood"] == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize("smoothness", [None, (0.1, 0.01)])
def test_samples_that_start_the_filter_are_not_scored_after_a_leading_gap(smoothness):
    """The coefficients barely move, and the empty blocks have the same smoothness prior wherever they are."""
    y, gap = np.random.default_rng(0).normal(size=200), np.full(10, np.nan)
    late, early = (
        assim.time_varying_ar(own, 2, difference=1, block=5, ratio=1e-14, smoothness=smoothness).attrs
        for own in (np.r_[gap, y], np.r_[y, gap])
    )
    assert late == pytest.approx(early, rel=1e-5)


def test_an_infinite_regressor_is_refused():
    with pytest.raises(InputError, match="infinite"):
        TimeVaryingAutoregressive(
            np.r_[np.inf, SWELLING], 2, coefficient_noise=Normal(), sample_noise=Normal()
        )


def test_gaps_and_the_plot(tmp_path):
    y = switching()[0][:395]
    y[100:110] = np.nan
    found = assim.time_varying_ar(y, 2, block=10)
    assert_allclose(found["coefficient"].mean("time"), [1.4, -0.8], atol=0.1)
    figure = assim.diagnostics.plot_spectrum(found)
    assert_allclose(figure.axes[0].lines[1].get_ydata(), found["parcor"][:, 1])
    figure.savefig(tmp_path / "spectrum.png")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: assim.time_varying_variance(np.zeros(50)), "four different squares"),
        (lambda: assim.time_varying_variance(np.ones((50, 2))), "one series"),
        (lambda: assim.time_varying_variance(SWELLING, exact=True, order=2), "order must be 1"),
        (lambda: assim.time_varying_variance(SWELLING, system=assim.Cauchy()), "need exact=True"),
        (lambda: assim.time_varying_ar(SWELLING[:16], 8), "more than 16 samples"),
        (lambda: assim.time_varying_ar(np.zeros(50), 2), "no samples are left"),
        (lambda: assim.time_varying_ar(SWELLING, 2, breaks=[700]), "each break"),
        (lambda: assim.time_varying_ar(SWELLING, 2, difference=3), "1 or 2"),
        (lambda: assim.time_varying_ar(SWELLING, 2, smoothness=(0, 0)), "not both zero"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
