import json

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.observations.status import STATUS_NAMES
from assim.observations.table import given_status
from observation_cases import observe, on_grid, table

DAYS = {"units": "days since 2020-01-01", "standard_name": "time"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
DEPTH = {"units": "m", "positive": "down", "axis": "Z"}
KELVIN = {"units": "K", "_FillValue": -9.0}
NAMES = {"cf_role": "timeseries_id"}


def statuses(found):
    return STATUS_NAMES[given_status(found)].tolist()


def stations(**variables):
    fixed = {
        "X": ("s", [10.0, 20], EAST),
        "Y": ("s", [1.0, 2], NORTH),
        "id": ("s", [b"a", b"b"], NAMES),
        "elevation": ("s", [5.0, 6]),
    }
    return xr.Dataset(fixed | variables, attrs={"featureType": "TIMESERIES"})


LAYOUTS = {
    "orthogonal": stations(time=("time", [0.0, 0.25], DAYS), T=(("time", "s"), [[1, 3], [2, -9.0]], KELVIN)),
    "incomplete": stations(
        when=(("s", "n"), [[0, 0.25], [0, np.nan]], DAYS), T=(("s", "n"), [[1, 2], [3, -9.0]], KELVIN)
    ),
    "contiguous": stations(
        size=("s", [2, 1], {"sample_dimension": "n"}),
        when=("n", [0, 0.25, 0, 9], DAYS),
        T=("n", [1.0, 2, 3, 9], KELVIN),
    ),
    "indexed": stations(
        of=("n", [1, 0, 0], {"instance_dimension": "s"}),
        when=("n", [0, 0.25, 0], DAYS),
        T=("n", [3.0, 2, 1], KELVIN),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_four_layouts_give_one_table(tmp_path, layout):
    LAYOUTS[layout].to_netcdf(tmp_path / "stations.nc")
    found = (
        assim.read_observations(tmp_path / "stations.nc", error_std=0.5)
        .dropna(subset="value")
        .sort_values("value")
    )
    assert found[["variable", "value", "units", "longitude", "latitude", "station"]].to_numpy().tolist() == [
        ["T", 1, "K", 10, 1, "a"],
        ["T", 2, "K", 10, 1, "a"],
        ["T", 3, "K", 20, 2, "b"],
    ]
    assert found.time.dt.strftime("%F %H").tolist() == ["2020-01-01 00", "2020-01-01 06", "2020-01-01 00"]
    with pytest.raises(assim.InputError, match="no setting error_std"):
        assim.read_observations(tmp_path / "stations.nc")


def test_ragged_profiles_at_stations_with_errors_and_flags(tmp_path):
    stations(
        of=("p", [1, 0], {"instance_dimension": "s"}),
        size=("p", [1, 3], {"sample_dimension": "n"}),
        when=("p", [58, 59], DAYS | {"calendar": "360_day"}),
        z=("n", [5.0, 0, 10, 20], DEPTH),
        T=("n", [1.0, 2, 3, 99], KELVIN | {"ancillary_variables": "doubt", "valid_max": 40.0}),
        doubt=(
            "n",
            [0.1, 0.2, 0.3, 0.4],
            {"standard_name": "sea_water_temperature standard_error", "units": "degC"},
        ),
        T_QC=("n", [b"1", b"4", b"1", b"1"]),
    ).to_netcdf(tmp_path / "profiles.nc")
    found = assim.read_observations(tmp_path / "profiles.nc", good_flags=[1, 2])
    assert found[["longitude", "depth", "error_std"]].to_numpy().tolist() == [
        [20, 5, 0.1],
        [10, 0, 0.2],
        [10, 10, 0.3],
        [10, 20, 0.4],
    ]
    assert found.time[1] == cftime.Datetime360Day(2020, 2, 30)
    assert statuses(found) == ["used", "flagged", "used", "out_of_range"]
    with pytest.warns(assim.AssimWarning, match="flags in 'T_QC' are not applied"):
        assim.read_observations(tmp_path / "profiles.nc")


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (("s", [2, 5], {"sample_dimension": "n"}), "do not fit the 3 samples"),
        (("n", [0, 1, 2], {"instance_dimension": "s"}), "outside 0 to 1"),
        (("s", [1, 2], {"sample_dimension": "m"}), "names a dimension"),
    ],
)
def test_a_ragged_array_that_does_not_add_up(variable, message):
    with pytest.raises(assim.InputError, match=message):
        assim.read_observations(stations(links=variable, T=("n", [1.0, 2, 3])), error_std=1)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", None])
def test_a_gridded_product(tmp_path, suffix):
    product = on_grid(lambda lat, lon: 280 + lat + lon / 10, lat=[2.0, 1], lon=[350.0, 355, 359])
    product.t[0, 0] = np.nan
    product = product.assign(analysis_error=0.25 + 0 * product.t, ice=0 * product.t).expand_dims(
        time=pd.to_datetime(["2020-05-01"])
    )
    product.t.attrs["units"] = "kelvin"
    product.t.encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 300.0, "_FillValue": -32768}
    source = product if suffix is None else tmp_path / f"product{suffix}"
    if suffix:
        product.to_netcdf(source) if suffix == ".nc" else product.to_zarr(source, zarr_format=2)
    found = assim.read_observations(source, rename={"t": "sst"}, columns={"error_std": "analysis_error"})
    assert (len(found), {*found.error_std}, {*found.time}) == (5, {0.25}, {pd.Timestamp("2020-05-01")})
    state = on_grid(lambda lat, lon: 316 + lat + lon / 10, lat=[0, 3], lon=[-10, 0]).rename(t="sst")
    np.testing.assert_allclose(observe(state, found)[0], found.value)


def test_a_product_beyond_the_limit_is_refused_unread(tmp_path):
    with netCDF4.Dataset(tmp_path / "vast.nc", "w") as file:
        for dim in "xy":
            file.createDimension(dim, 100_000)
        file.createVariable("t", "f4", ("y", "x"), chunksizes=(100, 100))
    with pytest.raises(assim.InputError, match="declares 10,000,000,000 observations"):
        assim.read_observations(tmp_path / "vast.nc", error_std=1)


def write_ioda(path, style):
    def put(group, name, values, dims=("nlocs",), **attrs):
        values = np.array(values)
        owner, name = (file, f"{name}@{group}") if style == "flat" else (file.createGroup(group), name)
        variable = owner.createVariable(
            name, str if values.dtype.kind == "U" else values.dtype, dims, fill_value=attrs.pop("fill", None)
        )
        variable[...] = values
        variable.setncatts(attrs)

    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("nlocs", 5)
        file.createDimension("Channel", 2)
        file.createVariable("nlocs", "i4", "nlocs")[:] = 0
        file.createVariable("Channel", "i4", "Channel")[:] = [7, 9]
        if style == "epoch":
            put(
                "MetaData",
                "dateTime",
                [0, 3600, 0, 0, -5],
                units="seconds since 2021-08-01T00:00:00Z",
                fill=-5,
            )
        else:
            put("MetaData", "datetime", [f"2021-08-01T0{hour}:00:00Z" for hour in (0, 1, 0, 0, 0)])
        put("MetaData", "latitude", [1.0, 2, 3, 4, -3.3687953e38])
        put("MetaData", "longitude", [5.0, 6, 7, 8, 9])
        put("MetaData", "air_pressure", [850.0] * 5, units="hPa")
        put("ObsValue", "airTemperature", [280.0, 281, 282, -1, 284], units="K", fill=-1.0)
        put("ObsError", "airTemperature", [2.0, 2, 0, 2, 2])
        put("QualityMarker" if style == "flat" else "PreQC", "airTemperature", [0, 3, 0, 0, 0])
        put("ObsValue", "radiance", np.arange(10.0).reshape(5, 2), ("nlocs", "Channel"))
        put("ObsError", "radiance", np.ones((5, 2)), ("nlocs", "Channel"))


@pytest.mark.parametrize("style", ["epoch", "strings", "flat"])
def test_ioda(tmp_path, style):
    write_ioda(tmp_path / "ioda.nc", style)
    found = assim.read_observations(tmp_path / "ioda.nc", variables="t", rename={"airTemperature": "t"})
    assert statuses(found) == ["used", "flagged", "no_error", "missing", "missing"]
    assert found.loc[1, ["time", "value", "error_std", "latitude"]].tolist() == [
        pd.Timestamp("2021-08-01T01"),
        281,
        2,
        2,
    ]
    state = on_grid(lambda p, lat, lon: p, lev=("lev", [1e5, 5e4], {"units": "Pa"}), lat=[0, 10], lon=[0, 10])
    # The air's levels are interpolated in the logarithm of their pressure.
    assert observe(state, found)[0][0] == pytest.approx(1e5 + 5e4 * np.log2(0.85))
    assert assim.read_observations(tmp_path / "ioda.nc", variables="radiance_9").value.tolist() == [
        1,
        3,
        5,
        7,
        9,
    ]
    assert (
        statuses(assim.read_observations(tmp_path / "ioda.nc", good_flags={"airTemperature": [0, 3]}))[1]
        == "used"
    )
    with pytest.raises(assim.InputError, match="did you mean 'airTemperature'"):
        assim.read_observations(tmp_path / "ioda.nc", variables="air_temperature")


def test_globs_and_lists_join_formats_in_order(tmp_path):
    day = pd.Timestamp("2020-01-01T09:00", tz="Asia/Tokyo")
    table(value=2.0, lat=2, time=day).to_parquet(tmp_path / "b.parquet")
    table(value=1.0, latitude=1, time=day).to_csv(tmp_path / "a[1].csv", index=False)
    table()[:0].to_csv(tmp_path / "c.csv", index=False)
    found = assim.read_observations([tmp_path / "*", table(value=3.0, lat=3, time="2020-01-01")])
    assert {*found.time} == {pd.Timestamp("2020-01-01")}
    assert (
        observe(on_grid(lambda lat: lat, lat=[0, 5]), found)[0].tolist() == found.value.tolist() == [1, 2, 3]
    )
    assert len(assim.read_observations(tmp_path / "a[1].csv")) == 1
    for source, message in [
        (tmp_path / "*.nc", "no file matches"),
        (tmp_path / "none.csv", "No such file"),
        (tmp_path / "b.parquet" / "x", "cannot read"),
        ([tmp_path / "*", tmp_path / "c.csv"], "given twice"),
        ([tmp_path / "b.parquet", table(time=1)], "real dates, but the observations has numbers"),
        ([], "is empty"),
        (np.ones(3), "not ndarray"),
    ]:
        with pytest.raises(assim.InputError, match=message):
            assim.read_observations(source)


@pytest.mark.parametrize("kind", ["parquet", "nc"])
def test_a_file_that_is_cut_short(tmp_path, kind):
    path = tmp_path / f"cut.{kind}"
    table().to_parquet(path) if kind == "parquet" else LAYOUTS["indexed"].to_netcdf(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(assim.InputError, match=f"cannot read .*cut.{kind} as"):
        assim.read_observations(path)


def test_a_pickled_array_is_never_loaded(tmp_path):
    on_grid(lambda x: x, x=[0.0, 1]).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    metadata = tmp_path / "a.zarr" / "t" / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(assim.InputError, match="pickle codec"):
        assim.read_observations(tmp_path / "a.zarr", error_std=1)
