"""Means over time, weighted columns and anomalies from a mean surface."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from observation_cases import table
from shelf_model import shelf, tide

LEVELS = np.array([1000.0, 850, 700, 500, 300])
SHIFTS = np.random.default_rng(0).normal(size=6)


def analysed(prior, rows, method=None, **keywords):
    return assim.analyse(prior, rows, method or assim.ETKF(), return_observations=True, **keywords)


class River(assim.Simulation):
    """The flow grows at a steady rate of the member's own, so its mean is that at the interval's middle."""

    def initial(self, member):
        return xr.Dataset({"flow": 10 + member.rng.normal(), "rate": member.rng.normal()})

    def advance(self, state, start, end, member):
        return state.assign(flow=state.flow + state.rate * (end - start))


def river_members(count):
    return np.array([River().initial(assim.Member(k)).to_dataarray().values for k in range(count)]).T


def test_a_mean_over_time_is_the_kalman_update_by_that_mean():
    rows = table(
        "flow", [11.0, 12.0, 9.0], 0.5, time=8.0, time_start=[0, 2.6, np.nan], time_end=[8, 7.0, np.nan]
    )
    result = assim.run(River(), rows, assim.ETKF(members=9, asynchronous=4))
    flow, rate = river_members(9)
    state, seen = np.stack([flow + 8 * rate, rate]), flow + np.outer([4, 4.8, 8], rate)
    covariance = np.cov(state, seen)
    gain = covariance[:2, 2:] @ np.linalg.inv(covariance[2:, 2:] + 0.25 * np.eye(3))
    wanted = state.mean(axis=1) + gain @ (rows.value - seen.mean(axis=1))
    np.testing.assert_allclose(result["observations/forecast"], seen.mean(axis=1))
    np.testing.assert_allclose([result["flow"].item(), result["rate"].item()], wanted)


def test_a_mean_that_cannot_be_taken_is_told():
    rows = assim.read_observations(table("flow", 10.0, time=[1.0, 2, 3]), time_mean=1.0)
    with pytest.warns(assim.AssimWarning, match="asynchronous=24"):
        assim.run(River(), rows, assim.ETKF(members=5))
    rows.loc[2, "time_start"] = 0.5
    with pytest.warns(assim.AssimWarning, match="does not lie within one window"):
        result = assim.run(River(), rows, assim.ETKF(members=5, asynchronous=24))
    assert result["observations/status"].values.tolist() == ["used", "used", "outside_window"]


@pytest.mark.parametrize("method", [assim.ETKF(), assim.LETKF(radius=5)], ids=["global", "local"])
def test_an_annual_proxy_meets_the_mean_of_an_archives_months(method):
    ends = pd.date_range("2001-02-01", periods=24, freq="MS")
    values = np.random.default_rng(1).normal(size=(6, 24, 3))
    stored = xr.Dataset({"t": (("member", "time", "x"), values)}, {"time": ends, "x": [0.0, 1, 2]})
    rows = assim.read_observations(table(time=ends[[11, 23]], x=1.0), time_mean="1 year")
    result = assim.run(assim.models.Archive(stored), rows, method, start="2001-01-01", times=ends[[11, 23]])
    days = (ends - pd.Timedelta(days=1)).days_in_month.to_numpy().reshape(2, 12)
    means = (values[:, :, 1].reshape(6, 2, 12) * days).sum(axis=2) / 365
    np.testing.assert_allclose(result["observations/forecast"], means.mean(axis=0))
    np.testing.assert_allclose(result["observations/forecast_spread"], means.std(axis=0, ddof=1))
    np.testing.assert_allclose(result["forecast/t"], values[:, [11, 23]].mean(axis=0))


def test_a_mean_over_a_priors_records_integrates_between_them():
    days, series = pd.date_range("2020-01-01", periods=4), np.array([0.0, 2, 6, 0])
    prior = xr.Dataset({"t": (("member", "time"), SHIFTS[:, None] + series)}, {"time": days})
    starts = [days[0], days[1] - pd.Timedelta("12h"), pd.NaT, days[0] - pd.Timedelta("1h")]
    found = analysed(prior, table(time=days[[3, 2, 2, 1]], time_start=starts))[1]
    np.testing.assert_allclose(found.forecast - SHIFTS.mean(), [8 / 3, (0.75 + 4) / 1.5, 6, np.nan])


def air():
    values = 280 + 40 * np.log(LEVELS / 1000)[:, None] + np.arange(4.0) + SHIFTS[:, None, None]
    coords = {"p": ("p", LEVELS, {"units": "hPa"}), "x": np.arange(4.0)}
    return xr.Dataset({"t": (("member", "p", "x"), values, {"units": "K"})}, coords)


def test_a_kernel_sums_over_its_own_levels_in_any_units():
    weights, at = np.array([0.1, 0.5, 0.2, 0.0]), np.array([900.0, 600, 400, 5])
    kelvins = 280 + 40 * np.log(at / 1000) + 1.5 + SHIFTS.mean()
    kernels = [weights, "0.1, 0.5, 0.2, nan", "0.5 0.5", None]
    rows = table(x=1.5, pressure=[np.nan] * 3 + [700.0], units=["K", "degC", "K", "K"], offset=[0, 2.0, 0, 0])
    rows = rows.assign(
        kernel=kernels, kernel_levels=[at, "900 600 400 5", "900 200", None], value=[212.0, -5, 0, 267]
    )
    found = analysed(air(), rows.assign(error_std=5.0))[1]
    assert found.status.values.tolist() == ["used", "used", "outside_domain", "used"]
    departures = (found.value - found.forecast).values
    np.testing.assert_allclose(
        departures[:2], [212 - weights @ kelvins, -5 - 2 - weights @ (kelvins - 273.15)]
    )
    assert found.forecast_spread[0] == pytest.approx(0.8 * SHIFTS.std(ddof=1))


@pytest.mark.parametrize(("given", "changed"), [(np.nan, [700, 500]), (1000.0, [1000])])
def test_a_kernel_is_localised_at_its_centre_or_at_the_rows_own_level(given, changed):
    rows = table(value=260.0, x=1.0, pressure=given, kernel="0.5 0.5", kernel_levels="850 350")
    posterior = analysed(air(), rows, assim.LETKF(radius=9, vertical_radius="120 hPa"))[0]
    assert LEVELS[(posterior.t != air().t).any(["member", "x"]).values].tolist() == changed


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"kernel": "1 2", "kernel_levels": "900", "pressure": np.nan}, "row 0.* 2 weights and 1 levels"),
        (
            {"kernel": "1 x", "kernel_levels": "900 800", "pressure": np.nan},
            "kernel must be a list of numbers",
        ),
        ({"kernel": "0 0", "kernel_levels": "900 800", "pressure": np.nan}, "a weight that is not 0"),
        ({"kernel": "1 2", "kernel_levels": "900 800"}, "kernel_along = 'pressure'"),
    ],
)
def test_a_faulty_kernel_is_refused(columns, message):
    with pytest.raises(assim.InputError, match=message):
        analysed(air(), table(x=1.0, **columns))


def sea():
    return xr.concat([shelf(tide(k, 0), 15 + own) for k, own in enumerate(SHIFTS)], "member")


def test_a_kernel_follows_each_members_levels():
    rows = table(
        "sea_water_potential_temperature", 26.0, lon=4.9, lat=53.4, kernel="1 1", kernel_levels="10 30"
    )
    found = analysed(sea(), rows.assign(kernel_along="depth"))[1]
    assert found.forecast.item() == pytest.approx(2 * (15 + SHIFTS.mean()) - 4)


def test_a_sea_level_anomaly_is_taken_from_a_column_or_from_the_grids_mean_surface():
    prior, mean = sea(), np.mean([tide(k, 0) for k in range(6)])
    grid = xr.Dataset({"mdt": (100 * (prior.lon - 4) + 0 * prior.lat).assign_attrs(units="cm")})
    rows = table(
        "sla",
        10.0,
        50.0,
        lon=4.65,
        lat=53.4,
        units="cm",
        standard_name="sea_surface_height_above_mean_sea_level",
    )
    with pytest.raises(assim.InputError, match='mean_surface = "mdt"'):
        analysed(prior, rows, grid=grid)
    for given in ("mdt", 65.0):
        found = analysed(prior, assim.read_observations(rows, constants={"mean_surface": given}), grid=grid)[
            1
        ]
        assert (found.value.item(), found.forecast.item()) == pytest.approx((0.1, mean - 0.65))
    with pytest.raises(assim.InputError, match="has a variable 'mss'"):
        analysed(prior, rows.assign(mean_surface="mss"), grid=grid)


def test_a_superob_has_the_mean_of_its_rows_surfaces():
    rows = table("zeta", 0.0, lon=[4.65, 4.66], lat=53.4, mean_surface=[0.2, 0.4])
    found = analysed(sea(), assim.read_observations(rows, superob="300 km"))[1]
    assert found.forecast[found.status == "used"].item() == pytest.approx(
        np.mean([tide(k, 0) for k in range(6)]) - 0.3
    )
