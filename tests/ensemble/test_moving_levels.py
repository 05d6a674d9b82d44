"""Levels and dry cells that are each member's own, in an analysis, an archive and a simulation."""

import gsw
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from cluster_cases import launch, mpiexec, script
from cluster_models import assert_same_bits
from shelf_model import FLOOR, LAND, SIGMA, Shelf, heights, profiles, shelf, shelf_run, tide

WARMTH = 15 + np.random.default_rng(0).normal(size=7)


def prior_at(time, tides=tide):
    return xr.concat([shelf(tides(k, time), own) for k, own in enumerate(WARMTH)], "member")


def rows(variable="temp", **columns):
    return pd.DataFrame({"lat": 53.4} | columns).assign(variable=variable, value=14.0, error_std=0.3)


def analysed(prior, table, method=None, **keywords):
    method = method or assim.LETKF(radius="60 km")
    return assim.analyse(prior, table, method, return_observations=True, **keywords)


def test_each_member_is_observed_on_its_own_levels():
    found = analysed(prior_at(0), rows(lon=[4.33, 5.02, 4.52, 4.05], depth=[10, 60, 70, 0.5]))[1]
    assert found.status.values.tolist() == ["used", "used", "outside_domain", "masked"]
    np.testing.assert_allclose(found.forecast[:2], WARMTH.mean() - [1, 6])
    np.testing.assert_allclose(found.forecast_spread[:2], WARMTH.std(ddof=1))


def test_a_level_may_still_be_named_by_its_own_coordinate():
    found = analysed(prior_at(0), rows(lon=[5.0, 5.0], sigma=[SIGMA[2], np.nan], depth=[np.nan, 30]))[1]
    z = np.mean([heights(tide(k, 0))[2, 4, 10] for k in range(7)])
    np.testing.assert_allclose(found.forecast, WARMTH.mean() + 0.1 * np.array([z, -30]))


def test_dry_members_keep_their_bits_and_the_wet_ones_are_analysed_as_their_own_ensemble_would_be():
    prior, table = prior_at(0), rows(lon=[4.3], depth=[5.0])
    posterior, wet = analysed(prior, table, assim.ETKF())[0], prior.wet.values[:, 0, 0] == 1
    assert 1 < wet.sum() < 7 and (posterior.temp.values[~wet, :, :, :2] == LAND).all()
    xr.testing.assert_identical(posterior[["h", "wet"]], prior[["h", "wet"]])
    # A dry member counts as the mean of the wet ones.
    filled = prior.where(prior.wet == 1).fillna(prior.isel(member=wet).mean("member")).drop_vars("wet")
    wanted = analysed(filled, table, assim.ETKF())[0].temp.values
    np.testing.assert_allclose(posterior.temp.values[wet], wanted[wet])
    assert (posterior.temp.values[wet, :, :, 0] != prior.temp.values[wet, :, :, 0]).all()


def test_a_member_that_is_not_finite_where_it_is_wet_is_still_refused():
    prior = prior_at(0)
    prior.temp[3, 2, 4, 6] = np.nan
    with pytest.raises(
        assim.InputError, match=r"member 3 .* nan in 'temp' at sigma\[2\], lat\[4\], lon\[6\]"
    ):
        analysed(prior, rows(lon=[4.3], depth=[5.0]))


@pytest.mark.parametrize("given", ["depth", "sigma"])
def test_localisation_measures_along_the_mean_levels(given):
    zeta = np.array([30.0, 1, 2, 3, 4, 5, 4])  # the first member's are far from the mean
    prior, z = prior_at(0, lambda k, time: zeta[k]), heights(zeta.mean())
    table = rows(lon=[5.0], **{given: [-z[3, 4, 10] if given == "depth" else SIGMA[3]]})
    posterior = analysed(prior, table, assim.LETKF(radius="1e5 km", vertical_radius="12 m"))[0]
    changed = (posterior.temp != prior.temp).any("member").values
    np.testing.assert_array_equal(changed, np.abs(z - z[3, 4, 10]) < 12)


def test_a_plain_vertical_radius_is_in_sigma_if_it_can_be():
    prior, table = prior_at(0, lambda k, time: 1 + k / 9), rows(lon=[5.0], sigma=[SIGMA[3]])
    posterior = analysed(prior, table, assim.LETKF(radius="1e5 km", vertical_radius=0.2))[0]
    assert (posterior.temp != prior.temp).any(["member", "lat", "lon"]).values.nonzero()[0].tolist() == [
        2,
        3,
        4,
    ]
    one, other = (
        analysed(prior, table, assim.LETKF(radius="90 km", vertical_radius=own))[0] for own in (12, "12 m")
    )
    xr.testing.assert_identical(one, other)


def test_what_is_not_analysed_still_moves_the_levels_and_can_be_observed():
    prior = prior_at(0, lambda k, time: 1 + k / 9)
    table = pd.concat([rows(lon=[4.8], depth=[20.0]), rows("zeta", lon=[4.8]).assign(value=1.5)])
    posterior, found = analysed(prior, table, variables=["temp"])
    xr.testing.assert_identical(posterior.zeta, prior.zeta)
    np.testing.assert_allclose(found.forecast, [WARMTH.mean() - 2, 1 + 3 / 9])
    mean = posterior.mean("member").isel(lat=4, lon=8)
    wanted = np.interp(-20, heights(1 + 3 / 9)[:, 4, 8], mean.temp)
    np.testing.assert_allclose(found.analysis, [wanted, 1 + 3 / 9])


def test_averages_functions_and_superobs_follow_the_levels():
    prior = prior_at(0)
    layer = rows(lon=[4.9], depth_top=[10.0], depth_bottom=[40.0])
    disc = rows(lon=[4.9], depth=[20.0], area_radius=15, area_radius_units="km")
    doubled = rows("twice", lon=[4.9, 4.4], depth=[20.0, 90], observation_operator=lambda temp: 2 * temp)
    found = analysed(prior, pd.concat([layer, disc, doubled.assign(value=26.0)]))[1]
    mean = WARMTH.mean()
    np.testing.assert_allclose(found.forecast, [mean - 2.5, mean - 2, 2 * mean - 4, np.nan])
    assert found.status.values[-1] == "outside_domain"

    table = rows("sea_water_temperature", lon=[4.9, 4.901, 4.902], depth=[20.0, 21, 22])
    each = analysed(prior, table)[1].forecast.values
    merged = analysed(prior, assim.read_observations(table, superob="500 km"))[1]
    assert sorted(merged.status.values) == ["superobbed", "superobbed", "used"]
    assert merged.forecast.values[merged.status == "used"] == pytest.approx(each.mean(), abs=1e-12)


def in_situ(warmth, depth):
    pressure = gsw.p_from_z(-depth, 53.42)
    salt = gsw.SA_from_SP(35, pressure, 4.7, 53.42)
    return gsw.t_from_CT(salt, gsw.CT_from_pt(salt, warmth - 0.1 * depth), pressure)


def test_an_archive_has_each_times_own_levels(tmp_path):
    stored = xr.concat([prior_at(time).drop_vars("h") for time in (1, 2, 3)], "time").assign_coords(
        time=[1, 2, 3]
    )
    for k in range(7):
        stored.isel(member=k).assign(h=shelf(0, 0).h).to_netcdf(tmp_path / f"member{k}.nc")
    result = assim.run(
        assim.models.Archive(tmp_path), profiles(), assim.LETKF(radius="60 km", vertical_radius="25 m")
    )
    found = result["observations"]
    assert found.status.values[:7].tolist() == [
        "masked",
        "used",
        "used",
        "used",
        "outside_domain",
        "used",
        "outside_domain",
    ]
    wanted = in_situ(WARMTH[:, None], np.array([10.0, 30, 60])).mean(axis=0)
    np.testing.assert_allclose(found.forecast.values.reshape(3, 7)[:, 1:4], [wanted] * 3, atol=1e-6)
    np.testing.assert_array_equal(result["h"], FLOOR)


def test_a_simulation_has_each_cycles_own_levels_and_gets_its_dry_values_back():
    table = assim.read_observations(profiles().assign(variable="temp"), passive=True)
    with pytest.warns(assim.AssimWarning, match="12 passive, 9 rejected .3 masked, 6 outside"):
        result = assim.run(Shelf(), table, assim.LETKF(members=7, radius="40 km"))
    warmth = 15 + np.array([assim.Member(k).rng.normal() for k in range(7)])
    found = result["observations"]
    np.testing.assert_allclose(found.forecast.values.reshape(3, 7)[:, 1:4], [warmth.mean() - [1, 3, 6]] * 3)
    np.testing.assert_allclose(found.forecast_spread.values.reshape(3, 7)[:, 1:4], warmth.std(ddof=1))
    wet = [tide(k, 1) for k in range(7) if tide(k, 1) > 0]
    assert result["zeta"].values[0, 0, 0] == pytest.approx(np.mean(wet))


class Layers(assim.Simulation):
    """It holds its levels as a coordinate, and moves them."""

    def _state(self, stretch):
        depth = np.outer([5.0, 50, 150, 400], np.full(6, stretch))
        return xr.Dataset(
            {"t": (("k", "x"), 20 - depth / 50)}, {"x": np.arange(6.0), "depth": (("k", "x"), depth)}
        )

    def initial(self, member):
        return self._state(1.0)

    def advance(self, state, start, end, member):
        return self._state(member.rng.uniform(0.7, 1.3))


def test_a_coordinate_that_a_simulation_moves_is_followed():
    table = pd.DataFrame(
        {"time": [1, 2], "variable": "t", "x": 2.5, "depth": 100.0, "value": 18.0, "error_std": 1.0}
    )
    found = assim.run(Layers(), table, assim.ETKF(members=5))["observations"]
    np.testing.assert_allclose([found.forecast, found.forecast_spread], [[18, 18], [0, 0]], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*(collapse|effective)")
@pytest.mark.parametrize(
    "method",
    [
        assim.EAKF(members=7, radius="60 km", vertical_radius="40 m"),
        assim.LETKF(members=7, radius="60 km", asynchronous=True, rotate=True),
        assim.LocalParticleFilter(particles=20, radius="60 km"),
        assim.ParticleFilter(particles=40),
        assim.EnOI(static=prior_at(5).drop_vars("h"), radius="60 km"),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_kind_of_method_finds_a_twins_truth(method):
    network = profiles([0]).drop(columns=["time", "value"])
    result = assim.run(Shelf(), assim.Twin(network=network), method, times=[1, 2, 3], seed=5)
    found = result["observations"].to_dataset().to_dataframe().query("status == 'used'")
    assert len(found) >= 12 and np.isfinite(result["diagnostics/rmse"]).all()
    first = found[found.observation_time == 1]
    assert (first.value - first.analysis).abs().mean() < (first.value - first.forecast).abs().mean()


def test_a_resumed_run_has_the_bits_of_an_unbroken_one(tmp_path):
    shelf_run(times=[1, 2], output=tmp_path / "run.zarr").close()
    with shelf_run(output=tmp_path / "run.zarr", resume=True, workers=2) as resumed:
        assert_same_bits(resumed, shelf_run(workers=1))
        assert np.isfinite(resumed["temp_inflation"].values[-1]).all()


@pytest.mark.slow
def test_members_in_pieces_give_the_bits_of_whole_ones(tmp_path):
    source = """
        from shelf_model import *
        shelf_run(Shelf(ranks=2), backend="mpi", output="run.zarr").close()
    """
    done = launch(*mpiexec(4), *script(tmp_path, source), folder=tmp_path)
    assert done.returncode == 0, done.stderr
    with assim.open_result(tmp_path / "run.zarr") as result:
        assert_same_bits(result, shelf_run())


@pytest.mark.slow
@pytest.mark.parametrize("scratch", [False, True])
def test_files_are_analysed_alike_on_dask_and_through_scratch_files(tmp_path, monkeypatch, scratch):
    prior, method = prior_at(0), assim.LETKF(radius="60 km", vertical_radius="25 m")
    table = profiles([0]).drop(columns="time")
    for k in range(7):
        (tmp_path / f"mem{k}").mkdir()
        for name in ("temp", "zeta"):
            prior[[name, "wet"]].isel(member=k).to_netcdf(tmp_path / f"mem{k}" / f"{name}.nc")
    wanted = analysed(prior, table, method, workers=1)[0]
    monkeypatch.setattr("assim.ensemble.stored_batch.MOST_IN_MEMORY", 0 if scratch else 1 << 28)
    keywords = {"grid": prior[["h"]].isel(member=0), "backend": "local" if scratch else "dask", "workers": 2}
    found = analysed(tmp_path / "mem${member}" / "*.nc", table, method, beside="_an", **keywords)[0]
    xr.testing.assert_equal(found[["temp", "zeta"]], wanted[["temp", "zeta"]])
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "mem4" / "temp_an.nc").temp, wanted.temp[4])


class Flooding(Shelf):
    """Every member's shore is dry until the last cycle."""

    def initial(self, member):
        return shelf(-1.0, 15 + member.rng.normal())

    def advance(self, state, start, end, member):
        return shelf(1.0 if end == 4 else -1.0, 15 + member.rng.normal())


@pytest.mark.parametrize("inflation", [1.0, "adaptive"])
def test_a_shore_that_was_dry_in_every_member_is_analysed_once_it_floods(inflation):
    table = rows(lon=4.3, depth=5.0, time=[1, 2, 3, 4])
    result = assim.run(Flooding(), table, assim.LETKF(members=7, radius="90 km", inflation=inflation))
    change = (result["temp"] - result["forecast/temp"]).values[:, :, :, 0]
    assert np.isnan(change[:3]).all() and (np.abs(change[3]) > 0.01).all()


class Drifting(assim.Simulation):
    def __init__(self, speed):
        self.speed = speed

    def initial(self, member):
        j, i = np.mgrid[:4, :5]
        positions = {"lon": (("j", "i"), 10.0 + i + 0.1 * j), "lat": (("j", "i"), 40.0 + j)}
        return xr.Dataset({"sst": (("j", "i"), member.rng.normal(size=(4, 5)))}, positions)

    def advance(self, state, start, end, member):
        return state.assign_coords(lon=(state["lon"] + self.speed).astype("f4"))


def test_a_simulation_whose_positions_move_is_told_that_they_cannot():
    twin, method = assim.Twin(error_std=1.0), assim.ETKF(members=3)
    assim.run(Drifting(0.0), twin, method, times=[1, 2])
    with pytest.warns(assim.AssimWarning, match="other values of 'lon'.* grid cannot move"):
        assim.run(Drifting(0.01), twin, method, times=[1, 2])


def test_the_output_says_in_which_units_it_has_the_observations_levels():
    values = np.random.default_rng(0).normal(size=(3, 2))
    prior = xr.Dataset({"t": (("member", "p"), values)}, {"p": ("p", [5e4, 9e4], {"units": "Pa"})})
    rows = pd.DataFrame(
        {"variable": ["t"], "value": 0.0, "error_std": 1, "pressure": 850, "pressure_units": "hPa"}
    )
    found = assim.analyse(prior, rows, assim.ETKF(), return_observations=True)[1]["observation_pressure"]
    assert (found.item(), found.attrs["units"]) == (85000, "Pa")
