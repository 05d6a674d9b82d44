import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import assim
from assim import AssimWarning, InputError, KalmanFilter, Normal, ParticleFilter
from assim.models import LocalLevel
from exact_twins import level_posterior, moments, observed

Y = observed(LocalLevel(Normal(0, 0.5)), 30)
PRIORS = {"system.std": assim.LogNormal(-0.5, 0.7), "observation.std": assim.Uniform(0.2, 2.5)}
SHORT = {"draws": 10, "warmup": 0, "chains": 3}


@pytest.fixture
def arviz(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    if hasattr(arviz, "Numba"):  # ArviZ 0.23's own numba code fails on NumPy 2.4
        arviz.Numba.disable_numba()
    return arviz


def test_the_chains_sample_the_exact_posterior(arviz, tmp_path):
    """With so few particles that the likelihood is noisy, and read back from a file by ArviZ."""
    result = assim.particle_mh(
        LocalLevel(), Y, ParticleFilter(100), PRIORS, draws=1500, warmup=300, workers=1
    )
    result.to_netcdf(tmp_path / "posterior.nc")
    data = arviz.from_netcdf(tmp_path / "posterior.nc")
    stds = np.meshgrid(np.linspace(0.005, 3, 300), np.linspace(0.2, 2.5, 200))
    weights = level_posterior(Y, *stds, stats.lognorm.logpdf(stds[0], 0.7, scale=np.exp(-0.5)))[0]
    errors = [arviz.mcse(data, method=method) for method in ("mean", "sd")]
    for name, values in zip(PRIORS, stds, strict=True):
        mean, spread = moments(weights, values)
        assert errors[0][name] < 0.08 * spread and arviz.rhat(data)[name] < 1.05
        assert data.posterior[name].mean() == pytest.approx(mean, abs=3.5 * errors[0][name].item())
        assert data.posterior[name].std() == pytest.approx(spread, abs=3.5 * errors[1][name].item())
    assert list(arviz.summary(data).index) == list(PRIORS)
    assert 0.1 < result["sample_stats"]["accepted"].mean() < 0.5


def test_without_data_the_chain_samples_the_prior(arviz):
    """It would not if the Jacobian of either transformation were wrong."""
    result = assim.particle_mh(
        LocalLevel(), [np.nan], KalmanFilter(), PRIORS, draws=3000, warmup=200, chains=1
    )
    for name, law in PRIORS.items():
        ranks = law.cdf(result["posterior"][name].to_numpy())
        assert ranks.mean() == pytest.approx(0.5, abs=3.5 * (12 * arviz.ess(ranks)) ** -0.5)
        assert ranks.std() == pytest.approx(12**-0.5, abs=0.025)


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("backend", ["local", pytest.param("dask", marks=pytest.mark.slow)])
def test_the_workers_do_not_change_the_draws(backend):
    alone = assim.particle_mh(LocalLevel(), Y, ParticleFilter(50), PRIORS, **SHORT, workers=1)
    shared = assim.particle_mh(
        LocalLevel(), Y, ParticleFilter(50), PRIORS, **SHORT, workers=2, backend=backend
    )
    xr.testing.assert_identical(alone, shared)
    assert len(np.unique(alone["posterior"]["system.std"][:, -1])) == 3


def test_warns_of_chains_that_disagree():
    with pytest.warns(AssimWarning, match="the chains disagree"):
        assim.particle_mh(LocalLevel(), Y, KalmanFilter(), PRIORS, **SHORT)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (LocalLevel(prior=assim.Cauchy()), {}, "needs Normal noise"),
        (LocalLevel(), {"initial": {"system.std": 1}}, "a value to each"),
        (LocalLevel(), {"initial": dict.fromkeys(PRIORS, 9)}, "not inside"),
        (LocalLevel(), {"chains": 0}, "chains must be"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(InputError, match=message):
        assim.particle_mh(model, Y, KalmanFilter(), PRIORS, **settings)
