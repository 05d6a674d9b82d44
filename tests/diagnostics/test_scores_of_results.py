import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import assim
from assim.diagnostics import departures, verification
from assim_adapters.lorenz import Lorenz96
from cluster_models import drift_run


@pytest.fixture(scope="module")
def result():
    return drift_run(cycles=6)


def test_observation_scores_equal_the_plain_formulas_in_any_size_of_block(result, monkeypatch):
    monkeypatch.setattr(departures, "_ROWS", 7)
    rows = (
        result["observations"]
        .to_dataset(inherit=False)
        .to_dataframe()
        .query("variable == 'heat' and status == 'used' and observation_time > 2")
    )
    before, after = rows["value"] - rows["forecast"], rows["value"] - rows["analysis"]
    expected = {
        "count": len(rows),
        "forecast_bias": -before.mean(),
        "rmse": (after**2).mean() ** 0.5,
        "forecast_spread": (rows["forecast_spread"] ** 2).mean() ** 0.5,
        "innovation_ratio": (before**2 / (rows["forecast_spread"] ** 2 + 0.25)).mean() ** 0.5,
        "forecast_crps": rows["crps"].mean(),
        "desroziers_error_std": (before * after).mean() ** 0.5,
    }
    found = assim.diagnostics.observation_scores(result, burn_in=2).loc["heat", "used"]
    assert found[list(expected)].to_dict() == pytest.approx(expected)
    by_time = assim.diagnostics.observation_scores(result, by_time=True, burn_in=2).loc["heat", "used"]
    np.testing.assert_allclose(by_time["bias"], -after.groupby(rows["observation_time"]).mean())
    assert by_time.index.tolist() == [3, 4, 5, 6]
    ranks = assim.diagnostics.rank_histogram(result, "heat", burn_in=2)
    np.testing.assert_array_equal(ranks, np.bincount(rows["rank"], minlength=8))


def test_state_scores_equal_xarray_s(result, monkeypatch):
    monkeypatch.setattr(verification, "_VALUES", 80)
    weights = 1 + result["y"]
    error = result["forecast/heat"] - result["truth/heat"]
    found = assim.diagnostics.state_scores(result, weights=weights, by_time=True).loc["heat"]
    np.testing.assert_allclose(found["forecast_bias"], error.weighted(weights).mean(["x", "y"]))
    np.testing.assert_allclose(found["forecast_rmse"], (error**2).weighted(weights).mean(["x", "y"]) ** 0.5)
    plain = assim.diagnostics.state_scores(
        result, result["truth"].to_dataset().transpose("x", ...).sortby("time", False)
    )
    for score in ("rmse", "spread"):
        assert plain[score]["salt"] == pytest.approx(
            result[f"diagnostics/{score}_salt"].mean().item(), rel=1e-6
        )


@pytest.mark.parametrize(("error", "spread"), [(0.0, 1.0), (-1.5, 0.4), (3.0, 2.0)])
def test_the_crps_is_its_integral(error, spread):
    law = stats.norm(error, spread)
    expected = (
        integrate.quad(lambda x: law.cdf(x) ** 2, -30, 0)[0]
        + integrate.quad(lambda x: law.sf(x) ** 2, 0, 30)[0]
    )
    assert verification.normal_crps(np.array(error), np.array(spread)) == pytest.approx(expected)


def test_merging_ranks_keeps_a_flat_histogram_flat():
    np.testing.assert_allclose(departures.merge_ranks(np.full(37, 10), 5), 74)


@pytest.mark.parametrize("stated", [0.5, 2.0])
def test_desroziers_recovers_a_wrongly_stated_error(stated):
    times, method = np.arange(1, 201) * 0.05, assim.ETKF(30, inflation=1.06)
    made = assim.run(Lorenz96(), assim.Twin(error_std=1.0), method, times=times)["observations"]
    table = (
        made.to_dataset(inherit=False)
        .to_dataframe()
        .rename(columns=lambda name: name.removeprefix("observation_"))
    )
    table = table.drop(columns=["row", "status", "rank", "crps", "forecast", "forecast_spread", "analysis"])
    estimates = [stated]
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the filter has diverged")
            run = assim.run(Lorenz96(), table.assign(error_std=estimates[-1]), method)
        estimates.append(assim.diagnostics.observation_scores(run, burn_in=40)["desroziers_error_std"].item())
    # The 6400 errors have a sample standard deviation within 3.5% of 1, at four standard errors.
    assert estimates[1] == pytest.approx(1, abs=0.1) and estimates[2] == pytest.approx(1, abs=0.035)


@pytest.mark.parametrize(("width", "honest"), [(1.0, True), (0.5, False)])
def test_ranks_of_passive_observations_are_flat_only_if_the_spread_is_honest(width, honest):
    rng, x = np.random.default_rng(3), np.arange(2000.0)
    prior = xr.Dataset({"a": (("member", "x"), width * rng.normal(size=(9, 2000)))}, {"x": x, "time": 1})
    values = rng.normal(0, np.hypot(1, 0.3), 2000)
    table = pd.DataFrame(
        {"time": 1, "variable": "a", "x": x, "value": values, "error_std": 0.3, "passive": x > 0}
    )
    result = assim.run(assim.models.Archive(prior), table, assim.LETKF(radius=0.5))
    counts = assim.diagnostics.rank_histogram(result, status="passive")
    assert len(counts) == 10 and (stats.chisquare(counts).pvalue > 1e-4) == honest
    scores = assim.diagnostics.observation_scores(result).loc["a", "passive"]
    assert scores["count"] == 1999 and scores["rmse"] == pytest.approx(scores["forecast_rmse"])


def test_bad_input_is_named(result, tmp_path):
    truth = result["truth"].to_dataset()
    truth.to_netcdf(tmp_path / "plain.nc")
    for call, message in [
        (
            lambda: assim.diagnostics.state_scores(result, truth.isel(time=slice(3))),
            "the truth has no time 4",
        ),
        (
            lambda: assim.diagnostics.state_scores(result, truth.assign_coords(x=truth["x"] + 1)),
            "not on the grid",
        ),
        (lambda: assim.diagnostics.state_scores(result, xr.Dataset()), "no truth for any of heat, salt"),
        (
            lambda: assim.diagnostics.state_scores(result, weights=xr.DataArray([1], dims="z")),
            "dimensions of the weights",
        ),
        (lambda: assim.diagnostics.observation_scores(result, burn_in=6), "has 6 cycles"),
        (lambda: assim.diagnostics.rank_histogram(result, "heet"), "did you mean 'heat'"),
        (lambda: assim.diagnostics.rank_histogram(result, status="passive"), "no ranks of passive"),
        (lambda: assim.diagnostics.observation_scores(tmp_path / "plain.nc"), "not the result of a run"),
        (lambda: assim.open_result(tmp_path / "absent.zarr"), "No such file"),
    ]:
        with pytest.raises(assim.InputError, match=message):
            call()
