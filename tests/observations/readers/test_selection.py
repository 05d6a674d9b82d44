"""`region` and `period`: which rows they keep, and how little of a grid they read."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.observations.readers import grid_cuts, selection
from assim.observations.readers.products.arrays import Arrays
from product_files import write_ghrsst

PACIFIC = {"lon": [170, -160], "lat": [-10, 20]}
SEAM = {"lon": [-15, 25], "lat": [-10, 20]}


def rows(**columns):
    return pd.DataFrame({"variable": "t", "value": 1.0, "error_std": 1.0} | columns)


def left_out(table):
    return {key[9:]: count for key, count in table.attrs.items() if key.startswith("left_out_")}


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(selection, "LARGE", 100)
    monkeypatch.setattr(grid_cuts, "_BLOCK", 50)


def test_a_region_may_cross_the_date_line_and_keeps_rows_without_a_place():
    table = rows(Longitude=[169.9, 170, -175, 200, 200.1, 540, np.nan, 180], lat=[0] * 7 + [21])
    found = assim.read_observations(table, region=PACIFIC)
    np.testing.assert_array_equal(found["Longitude"], [170, -175, 200, 540, np.nan])
    assert left_out(found) == {"region": 3}
    assert left_out(assim.read_observations([found, found], region={"lon": [170, 181]})) == {"region": 10}


def test_a_region_heeds_units_and_takes_other_columns():
    west = rows(lon=[170, 100], lon_units="degW", lat=0)
    assert assim.read_observations(west, region={"lon": [-175, -165]})["lon"].tolist() == [170]
    assert assim.read_observations(rows(x=[1, 2, 3]), region={"x": [2, 9]})["x"].tolist() == [2, 3]
    assert len(assim.read_observations(rows(lon=[-180, 0, 359]), region={"lon": [-180, 180]})) == 3


@pytest.mark.parametrize(
    ("times", "period", "options"),
    [
        ([0.5, 1, 2, 2.5], (1, 2), {}),
        (
            ["2020-01-01T08:59", "2020-01-01T09:00", "2020-01-02T09:00", "2020-01-03T00:00"],
            None,
            {"timezone": "JST"},
        ),
        (
            ["0900-02-28", "0900-02-29", "0900-02-30", "0900-03-01"],
            ("0900-02-29", "0900-02-30"),
            {"calendar": "360_day"},
        ),
    ],
)
def test_a_period_includes_its_ends(times, period, options):
    first, last = period or ("2020-01-01", "2020-01-02")
    table = rows(time=times, value=range(4))
    found = assim.read_observations(table, period=(first, last), **options)
    assert found["value"].tolist() == [1, 2] and left_out(found) == {"period": 2}
    assert assim.read_observations(table, period=["", last], **options)["value"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": [0, 10, 0, 10]}, "must be a mapping"),
        ({"region": {"lat": [20, 10]}}, "lowest, highest"),
        ({"region": {"lat": [100, 140]}}, "of the latitude"),
        ({"region": {"lon": [0, 1]}}, "no column 'longitude'"),
        ({"period": "2020"}, r"must be \[first, last\]"),
        ({"period": [2019, 2021]}, "the times are dates"),
        ({"period": ["2021", "2019"]}, "is before"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(assim.InputError, match=message):
        assim.read_observations(rows(lat=[0], time="2020-01-01"), **options)


def by_hand(whole, west, east, south, north):
    inside = ((whole["longitude"] - west) % 360 <= (east - west) % 360) & whole["latitude"].between(
        south, north
    )
    return whole[inside].reset_index(drop=True)


@pytest.mark.parametrize("swath", [False, True])
@pytest.mark.parametrize("region", [PACIFIC, SEAM])
def test_only_the_slabs_of_a_satellites_file_are_read(tmp_path, monkeypatch, swath, region):
    path = write_ghrsst(tmp_path / "sst.nc", "2020-01-01", step=5, swath=swath)
    whole, sizes, stored = assim.read_observations(path), [], Arrays.stored
    monkeypatch.setattr(Arrays, "stored", lambda *given: sizes.append((got := stored(*given)).size) or got)
    found = assim.read_observations(path, region=region)
    pd.testing.assert_frame_equal(found, by_hand(whole, *region["lon"], *region["lat"]))
    assert len(found) > 10 and max(sizes) < 36 * 72 / 20
    assert left_out(found)["cells"] == 36 * 72 - max(sizes)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_grid_is_cut_in_space_and_time(tmp_path, suffix):
    values = np.random.default_rng(0).normal(size=(6, 18, 36)).round(2)
    coords = {"lat": np.arange(85, -90, -10), "lon": np.arange(0, 360, 10)}
    grid = xr.DataArray(
        np.where(values > 1, np.nan, values), {"time": pd.date_range("2020", periods=6)} | coords
    )
    grid = xr.Dataset({"t": grid, "t_error": grid * 0 + 0.5})
    grid["t"].encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    path = tmp_path / f"grid.{suffix}"
    grid.to_netcdf(path) if suffix == "nc" else grid.to_zarr(path, consolidated=False)
    found = assim.read_observations(path, region=SEAM, period=["2020-01-02", "2020-01-03"])
    wanted = grid["t"].sel(time=slice("2020-01-02", "2020-01-03"), lat=[15, 5, -5], lon=[0, 10, 20, 350])
    expected = wanted.to_series().dropna().reset_index()
    assert found[["time", "latitude", "longitude"]].values.tolist() == expected.iloc[:, :3].values.tolist()
    np.testing.assert_allclose(found["value"], expected["t"], atol=1e-9)
    assert left_out(found) == {"cells": values.size - wanted.size} and (found["error_std"] == 0.5).all()
    with pytest.warns(assim.AssimWarning, match="all was left out"):
        assert assim.read_observations(path, period=["2021", None]).empty
