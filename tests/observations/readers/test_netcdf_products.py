"""Products in NetCDF. The expected values are worked out by hand from the numbers that are stored."""

import bz2
import gzip

import numpy as np
import pytest

import assim
from product_files import characters, clock, statuses, usable, write_netcdf

PIXELS, LEVELS = "time nj ni", "N_PROF N_LEVELS"
SINCE_1950 = {"units": "days since 1950-01-01 00:00:00 UTC", "_FillValue": 999999.0}
GAP = 99999.0


def packed(dims, values, kind, scale=1.0, offset=0.0, **attrs):
    rules = {"scale_factor": scale, "add_offset": offset, "_FillValue": np.iinfo(kind).min}
    return dims, np.array(values, kind), rules | attrs


def swath(**changes):
    skin = {"units": "K", "standard_name": "sea_surface_skin_temperature"}
    return {
        "time": ("time", [86400], {"units": "seconds since 1981-01-01 00:00:00"}),
        "lat": ("nj ni", [[10.0, 11, 12], [13, 14, -999]]),
        "lon": ("nj ni", [[20.0, 21, 22], [23, 24, 25]]),
        "sea_surface_temperature": packed(
            PIXELS, [[[1000, 1100, -32768], [100, 1200, 1300]]], "i2", 0.01, 273.15, **skin
        ),
        "sst_dtime": packed(PIXELS, [[[4, 8, 0], [40, 240, 0]]], "i2", 0.25, units="seconds"),
        "sses_bias": packed(PIXELS, [[[10, -20, 0], [0, 0, 0]]], "i1", 0.01),
        "sses_standard_deviation": packed(PIXELS, [[[-50, 0, 0], [0, 0, 0]]], "i1", 0.01, 1.0),
        "quality_level": (PIXELS, np.array([[[5, 4, 0], [1, 3, 5]]], "i1")),
        "wind_speed": packed(PIXELS, [[[1, 2, 3], [4, 5, 6]]], "i1", units="m s-1"),
    } | changes


def test_ghrsst_quality_time_bias_and_error(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", swath(), platform="Aqua")
    found = assim.read_observations(path, timezone="Asia/Tokyo")  # as another source's setting may be
    assert statuses(found) == ["used", "used", "flagged", "flagged", "missing"]
    np.testing.assert_allclose(found[["value", "error_std"]][:2], [[283.05, 0.5], [284.35, 1.0]])
    assert clock(found, "%d %T")[:4] == ["02 00:00:01", "02 00:00:02", "02 00:00:10", "02 00:01:00"]
    described = found.loc[0, ["standard_name", "units", "platform"]].tolist()
    assert described == ["sea_surface_skin_temperature", "K", "Aqua"]
    assert len(usable(assim.read_observations(path, good_flags=[3, 4, 5]))) == 3
    assert len(usable(assim.read_observations(path, variables="wind_speed", error_std=1))) == 5


def test_settings_written_for_the_general_reader_still_apply(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", swath())
    columns = {"flag": "quality_level", "error_std": "wind_speed", "time": "time", "lat": "lat"}
    found = assim.read_observations(
        path, rename={"sea_surface_temperature": "sst"}, columns=columns, good_flags=[1], units="m s-1"
    )
    assert usable(found)[["variable", "error_std", "lat"]].values.tolist() == [["sst", 4, 13]]
    assert clock(found, "%T")[0] == "00:00:01"


def test_ghrsst_level_3_and_its_adjusted_values(tmp_path):
    adjusted = packed(PIXELS, [[[5, 6, 7], [8, 9, 10]]], "i2", 1.0, 280.0, units="K", depth="20 cm")
    grid = swath(
        lat=("nj", [1.0, 2]),
        lon=("ni", [5.0, 6, 7]),
        adjusted_sea_surface_temperature=adjusted,
        adjusted_standard_deviation_error=packed(PIXELS, np.full((1, 2, 3), 3), "i1", 0.1),
    )
    found = usable(assim.read_observations(write_netcdf(tmp_path / "a.nc", grid)))
    np.testing.assert_allclose(
        found[["latitude", "longitude", "value", "error_std", "depth"]],
        [[1, 5, 285, 0.3, 20], [1, 6, 286, 0.3, 20], [2, 7, 290, 0.3, 20]],
    )


def test_a_granule_without_values_joins_the_others(tmp_path):
    cloudy = packed(PIXELS, np.full((1, 2, 3), -32768), "i2", 0.01, 273.15)
    write_netcdf(tmp_path / "a.nc", swath(sea_surface_temperature=cloudy))
    write_netcdf(tmp_path / "b.nc", swath())
    assert len(assim.read_observations(tmp_path / "a.nc")) == 0
    assert len(usable(assim.read_observations(tmp_path / "*.nc"))) == 2


@pytest.mark.parametrize("lacking", ["quality_level", "sst_dtime"])
def test_a_subset_that_has_lost_a_rule_draws_a_warning(tmp_path, lacking):
    kept = {name: one for name, one in swath().items() if name != lacking}
    with pytest.warns(assim.AssimWarning, match=lacking):
        found = assim.read_observations(write_netcdf(tmp_path / "a.nc", kept, gds_version_id="2.0"))
    assert len(usable(found)) == (4 if lacking == "quality_level" else 2)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_packed_product_and_one_that_is_cut_short(tmp_path, pack):
    content = write_netcdf(tmp_path / "a.nc", swath()).read_bytes()
    (tmp_path / "a.nc.z").write_bytes(pack(content))
    assert assim.read_observations(tmp_path / "a.nc.z").equals(assim.read_observations(tmp_path / "a.nc"))
    (tmp_path / "cut.z").write_bytes(pack(content[:3000]))
    with pytest.raises(assim.InputError, match=f"cannot read {tmp_path}/cut.z as NetCDF"):
        assim.read_observations(tmp_path / "cut.z")


RAIN = {"flag_values": np.arange(4, dtype="i1"), "flag_meanings": "no_rain rain likely_rain likely_no_rain"}
PASSES = {  # the names of the time, the place, the anomaly, the surface, the rain, and another band's quality
    "Jason": "time lat lon ssha surface_type rain_flag qual_alt_1hz_range_c",
    "Sentinel-3": "time_01 lat_01 lon_01 ssha_01_ku surf_type_01 rain_flag_01_ku range_ocean_qual_01_c",
    "Sentinel-6": "data_01/time data_01/latitude data_01/longitude data_01/ku/ssha "
    "data_01/surface_classification_flag data_01/rain_flag data_01/c/range_ocean_qual",
}


@pytest.mark.parametrize("mission", PASSES)
def test_a_pass_of_level_2_is_edited(tmp_path, mission):
    arrays = [
        ("n", [0.0, 1, 2, 3], {"units": "seconds since 2000-01-01 00:00:00.0"}),
        packed("n", [1000, 2000, 3000, 4000], "i4", 1e-3),
        ("n", [350.0, 351, 352, 353]),
        packed("n", [50, 60, 70, 80], "i2", 1e-3, units="m"),
        ("n", np.array([0, 3, 0, 0], "i1")),
        ("n", np.array([0, 0, 1, 3], "i1"), RAIN),
        ("n", np.ones(4, "i1")),
    ]
    variables = dict(zip(PASSES[mission].split(), arrays, strict=True))
    path = write_netcdf(tmp_path / "a.nc", variables, mission_name=mission)
    found = assim.read_observations(path, error_std=0.03)
    assert statuses(found) == ["used", "flagged", "flagged", "used"]
    np.testing.assert_allclose(found.loc[3, ["value", "latitude", "longitude"]].tolist(), [0.08, 4, 353])
    assert (clock(found)[3], found.platform[3]) == ("2000-01-01 00:00:03", mission)
    assert len(usable(assim.read_observations(path, error_std=0.03, good_flags=[0, 1]))) == 4


def test_a_track_of_level_3_gives_one_of_its_anomalies(tmp_path):
    variables = {
        "time": ("time", [25567.5], SINCE_1950),
        "latitude": ("time", [1.0]),
        "longitude": ("time", [2.0]),
        "sla_unfiltered": packed("time", [70], "i2", 1e-3, units="m"),
        "sla_filtered": packed("time", [50], "i2", 1e-3, units="m"),
        "mdt": ("time", [0.7], {"units": "m"}),
    }
    path = write_netcdf(tmp_path / "a.nc", variables, platform="Jason-3")
    name = "sea_surface_height_above_mean_sea_level"
    found = assim.read_observations(path, variables=name, error_std=1, columns={"mean": "mdt"})
    assert found[["variable", "value", "mean", "platform"]].values.tolist() == [[name, 0.05, 0.7, "Jason-3"]]
    assert clock(found) == ["2020-01-01 12:00:00"] and found["mean_surface"].tolist() == [0.7]
    del variables["mdt"]
    bare = write_netcdf(tmp_path / "b.nc", variables, platform="Jason-3")
    assert "mean_surface" not in assim.read_observations(bare, error_std=1)


def levels(*values, **attrs):
    return LEVELS, np.array(values, "f4"), {"_FillValue": np.float32(GAP)} | attrs


def floats(**changes):
    """Profiles in real time, delayed, adjusted, at a bad place, and at a bad time."""
    return {
        "PLATFORM_NUMBER": ("N_PROF STRING8", characters(*["1900001"] * 5, width=8)),
        "DATA_MODE": ("N_PROF", characters("RDARR")[0]),
        "JULD": ("N_PROF", 25567.25 + np.arange(5), SINCE_1950),
        "JULD_QC": ("N_PROF", characters("11814")[0]),
        "LATITUDE": ("N_PROF", np.arange(5.0)),
        "LONGITUDE": ("N_PROF", np.arange(5.0)),
        "POSITION_QC": ("N_PROF", characters("81131")[0]),
        "PRES": levels([-0.5, GAP], [5, 10], [5, 10], [5, GAP], [5, GAP], valid_min=np.float32(0)),
        "PRES_QC": (LEVELS, characters("1 ", "11", "11", "1 ", "1 ")),
        "PRES_ADJUSTED": levels([GAP, GAP], [6, 11], [7, 12], [GAP, GAP], [GAP, GAP]),
        "PRES_ADJUSTED_QC": (LEVELS, characters("  ", "11", "14", "  ", "  ")),
        "PSAL": levels([30, GAP], [31, 32], [33, 34], [35, GAP], [36, GAP], units="psu"),
        "PSAL_QC": (LEVELS, characters("1 ", "41", "11", "1 ", "1 ")),
        "PSAL_ADJUSTED": levels([GAP, GAP], [31.5, GAP], [33.5, 34.5], [GAP, GAP], [GAP, GAP], units="psu"),
        "PSAL_ADJUSTED_QC": (LEVELS, characters("  ", "14", "21", "  ", "  ")),
        "PSAL_ADJUSTED_ERROR": levels(*[[0.25, 0.25]] * 5),
    } | changes


def test_argo_in_mixed_modes(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", floats())
    found = assim.read_observations(path, error_std=0.1)
    assert statuses(found) == ["used", "used", "missing", "used", "flagged", "flagged", "flagged"]
    assert usable(found)[["value", "pressure"]].values.tolist() == [[30, -0.5], [31.5, 6], [33.5, 7]]
    described = found.loc[0, ["standard_name", "pressure_units", "platform"]].tolist()
    assert described == ["sea_water_practical_salinity", "dbar", "1900001"]
    assert clock(found)[0] == "2020-01-01 06:00:00"
    with pytest.raises(assim.InputError, match="no setting error_std"):
        assim.read_observations(path, variables="PSAL")
    adjusted = usable(assim.read_observations(path, variables="PSAL_ADJUSTED"))
    assert adjusted[["value", "error_std"]].values.tolist() == [[31.5, 0.25], [33.5, 0.25]]


@pytest.mark.parametrize(
    ("good", "values"),
    [([1], [30, 31.5]), ({"s": [1, 2, 3, 4]}, [30, 31.5, 33.5, 34.5, 35, 36]), (["2"], [33.5])],
)
def test_good_flags_replace_the_rule_for_values_and_widen_that_for_places(tmp_path, good, values):
    path = write_netcdf(tmp_path / "a.nc", floats())
    found = assim.read_observations(path, rename={"PSAL": "s"}, error_std=0.1, good_flags=good)
    assert usable(found).value.tolist() == values


def test_argo_with_a_mode_for_each_parameter(tmp_path):
    names = np.stack([characters("PRES", "PSAL", width=16)] * 5)
    variables = floats(
        STATION_PARAMETERS=("N_PROF N_PARAM STRING16", names),
        PARAMETER_DATA_MODE=("N_PROF N_PARAM", characters("RR", "RD", "AR", "RR", "RR")),
    )
    del variables["DATA_MODE"]
    found = usable(assim.read_observations(write_netcdf(tmp_path / "a.nc", variables), error_std=0.1))
    assert found[["value", "pressure"]].values.tolist() == [[30, -0.5], [31.5, 5], [33, 7]]


def mooring(**changes):
    def flags(dims, values):
        return dims, np.array(values, "i1"), {"_FillValue": np.int8(-127)}

    def measured(values, name, units):
        return "TIME DEPTH", values, {"_FillValue": GAP, "standard_name": name, "units": units}

    return {
        "TIME": ("TIME", [25567.0, 25568, 25569], SINCE_1950),
        "TIME_QC": flags("TIME", [1, 1, 1]),
        "LATITUDE": ("LATITUDE", [40.0, 41, 42]),
        "LONGITUDE": ("LONGITUDE", [1.0, 2, 3]),
        "POSITION_QC": flags("POSITION", [1, 1, 4]),
        "DEPH": ("TIME DEPTH", [[-3.0, 5]] * 3, {"units": "m", "valid_min": 0.0}),
        "DEPH_QC": flags("TIME DEPTH", [[7, 7]] * 3),
        "TEMP": measured([[GAP, 10], [GAP, 11], [GAP, 12]], "sea_water_temperature", "degrees_C"),
        "TEMP_QC": flags("TIME DEPTH", [[-127, 1], [-127, 3], [-127, 1]]),
        "WSPD": measured([[2.0, GAP], [4, GAP], [6, GAP]], "wind_speed", "m s-1"),
        "WSPD_QC": flags("TIME DEPTH", [[1, 9]] * 3),
        "WDIR": measured([[270.0, GAP], [90, GAP], [GAP, GAP]], "wind_from_direction", "degree"),
        "WDIR_QC": flags("TIME DEPTH", [[1, 9], [4, 9], [9, 9]]),
    } | changes


def test_copernicus_matches_positions_by_index(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", mooring(), platform_code="61001")
    found = assim.read_observations(path, variables=["TEMP", "eastward_wind"], error_std=1)
    assert statuses(found) == ["used", "flagged", "flagged", "used", "flagged", "missing"]
    assert found.latitude.tolist() == [40, 41, 42] * 2 and {*found.platform} == {"61001"}
    assert usable(found)[["value", "depth"]].values.tolist() == [[10, 5], [2, -3]]


def test_copernicus_with_one_position_pressures_and_adjustments(tmp_path):
    variables = mooring(
        LATITUDE=("", 40.0),
        LONGITUDE=("", 1.0),
        POSITION_QC=("", np.int8(7)),
        DEPH=("TIME DEPTH", [[GAP, 5], [GAP, GAP], [GAP, GAP]], {"units": "m", "_FillValue": GAP}),
        PRES=("TIME DEPTH", [[0, 9], [0, 6], [0, GAP]], {"units": "dbar", "_FillValue": GAP}),
        TEMP_ADJUSTED=("TIME DEPTH", [[GAP, GAP], [GAP, 11.5], [GAP, GAP]], {"_FillValue": GAP}),
        TEMP_ADJUSTED_QC=("TIME DEPTH", np.ones((3, 2), "i1")),
    )
    found = assim.read_observations(write_netcdf(tmp_path / "a.nc", variables), variables="TEMP", error_std=1)
    assert statuses(found) == ["used", "used", "missing"]
    np.testing.assert_array_equal(
        found[["value", "depth", "pressure"]][:2], [[10, 5, np.nan], [11.5, np.nan, 6]]
    )


def test_values_that_nobody_has_checked_are_not_lost_in_silence(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", mooring(TEMP_QC=("TIME DEPTH", np.zeros((3, 2), "i1"))))
    with pytest.warns(assim.AssimWarning, match=r"good_flags = \[0, 1, 2\] uses it"):
        assert usable(assim.read_observations(path, variables="TEMP", error_std=1)).empty
    followed = assim.read_observations(path, variables="TEMP", error_std=1, good_flags=[0, 1, 2])
    assert usable(followed).value.tolist() == [10, 11]


@pytest.mark.parametrize("version", [3, 4])
def test_gtspp(tmp_path, version):
    z = "depth" if version == 3 else "z"
    variables = {
        "time": ("time", [36524.5], {"units": "days since 1900-01-01 00:00:00"}),
        "latitude": ("latitude", [-19.0]),
        "longitude": ("longitude", [5.0]),
        z: (z, [0.0, 10, 20], {"units": "meters"}),
        "temperature": (f"time {z} latitude longitude", np.reshape([23.0, 22, 21], (1, 3, 1, 1))),
        "cruise_id": ("string10", characters("SHIP 00", width=10)[0]),
    }
    if version == 3:
        variables |= {"q_pos": ("", np.array("1", "S1")), "q_date_time": ("", np.array("5", "S1"))}
        variables |= {"DEPH_qparm": ("depth string1", characters(*"113")), "no_prof": ("", 1)}
        variables |= {"TEMP_qparm": ("depth string1", characters(*"541"))}
    else:
        variables |= {"position_quality_flag": ("", 1), "time_quality_flag": ("time", [5])}
        variables |= {
            "z_variable_quality_flag": ("z", [1, 1, 3]),
            "temperature_quality_flag": ("z", [5, 4, 1]),
        }
    found = assim.read_observations(write_netcdf(tmp_path / "a.nc", variables), error_std=1)
    assert statuses(found) == ["used", "flagged", "flagged"] and found.depth.tolist() == [0, 10, 20]
    assert found.loc[0, ["standard_name", "platform"]].tolist() == ["sea_water_temperature", "SHIP 00"]
    assert clock(found)[0] == "2000-01-01 12:00:00"


def test_madis(tmp_path):
    since = {"units": "seconds since 1970-1-1 00:00:00.0"}
    variables = {name: ("recNum", [1.0, 2, 3]) for name in ("latitude", "longitude", "elevation")} | {
        "timeReceived": ("recNum", [900.0] * 3, since),
        "timeObs": ("recNum", [0.0, 60, 120], since),
        "stationName": ("recNum maxStaNamLen", characters("AB", "CD", "EF")),
        "temperature": ("recNum", [280.0, 281, 282], {"units": "kelvin"}),
        "temperatureDD": ("recNum", characters("kKX")[0]),
    }
    found = usable(assim.read_observations(write_netcdf(tmp_path / "a.nc", variables), error_std=1))
    assert found[["standard_name", "value", "platform"]].values.tolist() == [["air_temperature", 281, "CD"]]
    assert clock(found) == ["1970-01-01 00:01:00"]


def test_names_that_are_wrong_or_double(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", floats())
    with pytest.raises(assim.InputError, match=r"variables names 'PSLA'.*did you mean 'PSAL'"):
        assim.read_observations(path, variables="PSLA", error_std=1)
    with pytest.raises(assim.InputError, match="are one variable"):
        assim.read_observations(path, variables=["PSAL", "sea_water_practical_salinity"], error_std=1)
    with pytest.raises(assim.InputError, match="use one name"):
        assim.read_observations(path, variables="sea_water_practical_salinity", good_flags={"PSAL": 1})
    with pytest.raises(assim.InputError, match=r"a\.nc has no variable 'TIME'"):
        assim.read_observations(path, format="copernicus")
