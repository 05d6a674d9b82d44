"""Simulated series and twin experiments on a state-space model."""

import numpy as np
import pytest

import assim
from particle_models import COUPLED, LEVEL, Plain

FILTER = assim.ParticleFilter(2000)


def test_a_simulated_series_has_the_model_s_noise_and_can_grow():
    long = assim.simulate(LEVEL, 2000, seed=3)
    assert np.diff(long["level"]).std() == pytest.approx(0.3, rel=0.06)
    assert float((long["observations"] - long["level"]).std()) == pytest.approx(1, rel=0.06)
    assert assim.simulate(LEVEL, 10, seed=3).equals(long.isel(time=slice(10)))


@pytest.mark.parametrize(("model", "name"), [(LEVEL, "level"), (COUPLED, "state")])
@pytest.mark.parametrize("method", [FILTER, assim.KalmanFilter()], ids=["particle", "kalman"])
def test_a_twin_is_scored_against_the_simulated_truth(model, name, method):
    result, drawn = assim.run(model, assim.Twin(), method, times=range(1, 301)), assim.simulate(model, 300)
    np.testing.assert_array_equal(result["truth"][name], drawn[name])
    np.testing.assert_array_equal(result[name], assim.run(model, drawn["observations"], method)[name])
    squares = np.square(result[name].values - drawn[name].values).reshape(300, -1).mean(axis=1)
    scores = result["diagnostics"].to_dataset()
    np.testing.assert_allclose(scores["rmse"], np.sqrt(squares))
    assert squares.mean() == pytest.approx(float(np.square(scores["spread"]).mean()), rel=0.4)
    assert scores["rmse"].mean() < scores["forecast_rmse"].mean()


def test_another_model_can_make_the_truth():
    result = assim.run(Plain(), assim.Twin(truth=LEVEL), FILTER, times=range(1, 6))
    np.testing.assert_array_equal(result["truth"]["level"], assim.simulate(LEVEL, 5)["level"])


def test_a_forecast_without_data():
    result = assim.run(LEVEL, None, FILTER, times=[1, 2, 3])
    np.testing.assert_allclose(result["level_spread"], np.sqrt(1 + 0.09 * np.arange(1, 4)), rtol=0.06)


@pytest.mark.parametrize(
    ("model", "twin", "times", "message"),
    [
        (Plain(), assim.Twin(), [1], "needs a method observe"),
        (LEVEL, assim.Twin(), None, "needs times"),
        (LEVEL, assim.Twin(error_std=1.0), [1], "leave the twin's error_std out"),
        (LEVEL, assim.Twin(truth=assim.models.NonlinearGrowth()), [1], "none of the model's variables"),
    ],
)
def test_bad_twins(model, twin, times, message):
    with pytest.raises(assim.InputError, match=message):
        assim.run(model, twin, FILTER, times=times)


def test_an_experiment_file(cli, tmp_path):
    (tmp_path / "y.csv").write_text("y\n0.5\n1.5\n0.1\n")
    (tmp_path / "run.toml").write_text(
        '[model]\nname = "local_level"\nsystem = {name = "cauchy", scale = 0.05}\n'
        '[method]\nname = "parallel_mcf"\nparticles = 400\nislands = 4\nlag = 1\nquantiles = [0.5]\n'
        '[observations]\npath = "y.csv"\n[output]\npath = "run.nc"\n'
    )
    code, out, err = cli("run", tmp_path / "run.toml")
    model = assim.models.LocalLevel(assim.Cauchy(0, 0.05))
    assert code == 0, err
    assert f"{assim.log_likelihood(model, [0.5, 1.5, 0.1], assim.ParallelMCF(400, 4)):.6g}" in out + err
