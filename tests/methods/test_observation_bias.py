"""Offsets of groups of observations, estimated with the state."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import assim
from assim_adapters.lorenz import Lorenz96
from cluster_models import assert_same_bits
from observation_cases import table

TIMES = 0.05 * np.arange(1, 201)


@given(st.integers(0, 2**32), st.sampled_from([assim.ETKF(), assim.EAKF(), assim.EnOI()]))
def test_one_analysis_has_the_mean_of_the_kalman_filter_on_state_and_offsets(seed, method):
    rng, groups = np.random.default_rng(seed), np.array(["a", "b", None, "a", "c", None, "b", "a"])
    values, x, errors = rng.normal(size=(7, 5)), rng.integers(5, size=8), rng.uniform(0.3, 1, 8)
    stds, measured = {"a": 2.0, "b": 0.5, "c": 1.0}, rng.normal(size=8)
    # In centimetres, against a state in metres.
    rows = table("t", 100 * measured, 100 * errors, x=x, units="cm", bias_group=groups)
    rows["bias_std"] = 100 * rows["bias_group"].map(stds)
    prior = xr.Dataset({"t": (("member", "x"), values, {"units": "m"})}, {"x": np.arange(5.0)})
    posterior, found = assim.analyse(prior, rows, method, return_observations=True)

    membership = (groups[:, None] == np.array([*stds])).astype(float)
    operator, covariance = (
        np.c_[np.eye(5)[x], membership],
        np.diag(np.r_[np.zeros(5), np.square([*stds.values()])]),
    )
    covariance[:5, :5], mean = np.cov(values.T), np.r_[values.mean(axis=0), np.zeros(3)]
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + np.diag(errors**2))
    wanted = mean + gain @ (measured - operator @ mean)
    np.testing.assert_allclose(posterior.t.mean("member"), wanted[:5], atol=1e-9)
    np.testing.assert_allclose(found.bias, membership @ wanted[5:], atol=1e-9)
    np.testing.assert_allclose(found.value + found.bias, measured)


@pytest.fixture(scope="module")
def twin():
    """Every fourth gauge of Lorenz-96 belongs to a platform that reads 2 too high."""
    result = assim.run(Lorenz96(), assim.Twin(error_std=1.0), assim.ETKF(members=2), times=TIMES[:1], seed=4)
    model, member, states = Lorenz96(), assim.Member(0), []
    state = model.initial(assim.Member(-1, seed=4))
    for end in TIMES:
        states.append((state := model.advance(state, end - 0.05, end, member))["x"].values)
    (dim,), truth = result["x"].dims[1:], np.array(states)
    platform = np.tile(
        np.where(np.arange(40) % 4, np.where(np.arange(40) % 4 == 1, "sound", "anchor"), "warm"), 200
    )
    value = truth.ravel() + np.random.default_rng(0).normal(size=8000) + 2 * (platform == "warm")
    rows = table("x", value, time=TIMES.repeat(40), **{dim: np.tile(result[dim].values, 200)})
    return truth, rows, rows.assign(bias_group=np.where(platform == "anchor", None, platform), bias_std=2.0)


def letkf(rows, **keywords):
    return assim.run(Lorenz96(), rows, assim.LETKF(members=15, radius=14, inflation=1.04), seed=4, **keywords)


def test_a_biased_sensor_is_found_and_the_error_is_lower_than_without(twin):
    truth, blind, aware = twin
    result = letkf(assim.read_observations(aware, background_check=5))
    found = result["diagnostics"].isel(time=-1)
    assert found["bias_group"].values.tolist() == ["sound", "warm"]
    # 2,000 rows of unit noise fix an offset to 0.022, and the forecast's errors about double that.
    np.testing.assert_allclose(found["bias"], [0, 2], atol=0.15)
    assert ((found["bias_spread"] > 0.02) & (found["bias_spread"] < 0.05)).all()
    with_it, without = (
        np.sqrt(np.mean((own["x"].values - truth)[50:] ** 2)) for own in (result, letkf(blind))
    )
    assert with_it < 0.3 and without > 2 * with_it


@pytest.mark.parametrize("name", ["run.zarr", "run.nc"])
def test_the_offsets_survive_a_resume(twin, tmp_path, name):
    rows = twin[2][:240]
    letkf(rows, times=TIMES[:3], output=tmp_path / name).close()
    with pytest.raises(assim.InputError, match="cannot resume"):
        letkf(rows.replace({"bias_group": {"warm": "hot"}}), output=tmp_path / name, resume=True)
    with letkf(rows, output=tmp_path / name, resume=True, workers=2) as resumed:
        assert resumed["diagnostics/bias"].shape == (6, 2)
        assert_same_bits(resumed, letkf(rows, workers=1))


def test_a_superob_holds_one_group_and_the_command_prints_the_offsets(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 1e-6 * np.random.default_rng(0).normal(size=(5, 3))
    xr.Dataset({"t": (("member", "x"), values)}, {"x": [0.0, 1, 2]}).to_netcdf("prior.nc")
    pd.DataFrame(table(value=[3.0, 5, -2], x=[0.5, 0.6, 0.7], platform=["a", "a", "b"])).to_csv(
        "rows.csv", index=False
    )
    settings = [f"--set=observations.{own}" for own in ("bias=platform", "bias_std=1", "superob=9")]
    code, out, err = cli(
        "analyse",
        "prior.nc",
        "--observations",
        "rows.csv",
        "--output",
        "out.nc",
        "--method",
        "etkf",
        *settings,
    )
    assert (
        (code, err) == (0, "") and "offset of t:a: 2.667 ± 0.58" in out and "offset of t:b: -1 ± 0.71" in out
    )


def test_a_particle_filter_refuses_to_estimate_them(twin):
    with pytest.raises(assim.InputError, match="make the offset part of the state"):
        assim.run(Lorenz96(), twin[2], assim.ParticleFilter(20))
