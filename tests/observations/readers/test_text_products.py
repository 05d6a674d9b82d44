"""Products in text. The files are made up, in their producers' layouts."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import assim
from observation_cases import observe, on_grid
from product_files import clock, statuses, usable

BUOY = """\
#YY  MM DD hh mm WDIR WSPD   PRES  ATMP  VIS
#yr  mo dy hr mn degT m/s     hPa  degC   mi
2020 03 04 05 50  99  2.0  999.0 999.0 99.0
2020 03 04 05 40 999  0.0 9999.0  11.5  1.5
2020 03 04 05 30 180  4.0 1001.0    MM   MM
"""
OLD_BUOY = (
    "YY MM DD hh WD   WSPD BAR    TIDE\n98 01 02 03 270  5.0 1011.4\n98 01 02 04 270 99.0 9999.0 1.25\n"
)
TSUNAMI = """\
#YY  MM DD hh mm ss T   HEIGHT
#yr  mo dy hr mn  s -        m
2011 03 11 06 00 00 1 5000.250
2011 03 11 06 00 15 3 9999.000
"""
GAUGE = """\
"Date","Time (LST/LDT)","Predicted (ft)","Preliminary (ft)","Verified (ft)"
"2021/11/07","00:00","0.1","-","1.1"
"2021/11/07","01:00","0.2","-","1.2"
"2021/11/07","02:00","0.3","1.3","-"
"""
RIVERS = """\
# Data provided for site 01000001
#    TS_ID       Parameter Description
#    11          00060     Discharge, cubic feet per second
#    12          72019     Depth to water level, feet below land surface
#
agency_cd\tsite_no\tdatetime\ttz_cd\t11_00060\t11_00060_cd\t12_72019\t12_72019_cd
5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s
USGS\t01000001\t2021-11-07 01:30\tEDT\t100\tA:e\t7.5\tA
USGS\t01000001\t2021-11-07 01:30\tEST\tIce\tP\t\t
USGS\t01000001\t2021-11-07 02:30\tEST\t5\tP:<
# Data provided for site 02000002
agency_cd\tsite_no\tdatetime\ttz_cd\t21_00060\t21_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t02000002\t2021-11-07 00:00\tAKDT\t200\tP
"""
DAILY = """\
agency_cd\tsite_no\tdatetime\t1_00060_00001\t1_00060_00001_cd\t2_00060_00003\t2_00060_00003_cd
5s\t15s\t20d\t14n\t10s\t14n\t10s
USGS\t01000001\t2021-01-02\t9\tA\t5\tA
"""
SOUNDINGS = """\
#XXM00012345 2020 01 01 00 2315    3 ncdc-gts ncdc-gts  451234 -1005678
21     0  99200B-9999   105B  800    25   270    50
10   130  85000  1500B-8888 -9999 -9999 -9999 -9999
30 -9999  -9999  2000 -9999 -9999 -9999   180   100
#XXM00012345 2020 01 01 99 1199    1 ncdc-gts ncdc-gts  451234 -1005678
20 -9999  50000 -9999  -201A-9999 -9999 -9999 -9999
"""
WYOMING = """\
time,longitude,latitude,pressure_hPa,geopotential height_m,temperature_C,wind direction_degree,wind speed_m/s
2020-05-03 23:02:00,-97.5000,35.2500, 950.0,  345, 22.5,180, 9.0
2020-05-03 23:03:00,-97.5000,35.2500, 900.0,  800,     ,   ,
"""
PHOTOMETER = """\
AERONET Version 3;
Somewhere
Version 3: AOD Level 2.0
All Points,UNITS can be found at,,, a page
Date(dd:mm:yyyy),Time(hh:mm:ss),Day_of_Year,AOD_500nm,AOD_440nm,AOD_Empty,AOD_Empty,Precipitable_Water(cm),\
Data_Quality_Level,AERONET_Site_Name,Site_Latitude(Degrees),Site_Longitude(Degrees),Site_Elevation(m)
02:03:2020,13:14:15,62,0.250000,0.5,-999.,-999.,1.5,lev20,Somewhere,32.5,-110.5,779.0
02:03:2020,13:15:15,62,-999.000000,0.5,-999.,-999.,1.5,lev20,Somewhere,32.5,-110.5,779.0
"""
WEATHER = """\
ダウンロードした時刻：2024/03/02 17:50:04

,東京,東京,東京,東京,東京,東京,東京,東京,つくば（館野）,つくば（館野）,つくば（館野）
年月日時,気温(℃),気温(℃),気温(℃),風速(m/s),風速(m/s),風速(m/s),風速(m/s),風速(m/s),気温(℃),気温(℃),気温(℃)
,,,,,,風向,風向,,,,
,,品質情報,均質番号,,品質情報,,品質情報,均質番号,,品質情報,均質番号
2024/2/28 23:00:00,8.5,8,1,2.0,8,西,8,1,5.5,5,1
2024/2/28 24:00:00,6.5,4,1,0.0,8,静穏,8,1,,1,1
"""


@pytest.fixture
def read(tmp_path):
    def read(text, variables=None, name="file.txt", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return assim.read_observations(tmp_path / name, variables=variables, error_std=1, **options)

    return read


def test_a_buoys_nines_differ_by_column(read):
    found = read(BUOY, ["WDIR", "PRES", "air_temperature", "VIS"], "41002h2020.txt")
    expected = [99, np.nan, 180, 999, np.nan, 1001, np.nan, 11.5, np.nan, np.nan, 1.5, np.nan]
    np.testing.assert_array_equal(found.value, expected)
    assert found.units[::3].tolist() == ["degree", "hPa", "degC", "nmi"] and {*found.platform} == {"41002"}
    assert clock(found)[0] == "2020-03-04 05:50:00"
    np.testing.assert_allclose(read(BUOY, "northward_wind").value, [0.31287, 0, 4], atol=1e-5)


def test_buoy_files_of_different_years_joined(read):
    found = read(OLD_BUOY + BUOY, "PRES")
    np.testing.assert_array_equal(found.value, [1011.4, np.nan, 999, np.nan, 1001])
    assert clock(found)[0] == "1998-01-02 03:00:00" and {*found.units} == {"hPa"}
    np.testing.assert_array_equal(read(OLD_BUOY, "TIDE").value, [np.nan, 1.25])


def test_a_tsunami_buoy(read):
    found = read(TSUNAMI)
    assert statuses(found) == ["used", "missing"] and clock(found, "%T") == ["06:00:00", "06:00:15"]
    assert found.loc[0, ["value", "units", "T"]].tolist() == [5000.25, "m", 1]
    # As the general reader once had to be told.
    told = read(TSUNAMI, "HEIGHT", columns={"time": ["YY", "MM", "DD", "hh", "mm", "ss"]}, header_line=1)
    assert told.equals(found)
    with pytest.warns(assim.AssimWarning, match="line 6: value 9999 looks like a mark"):
        read(TSUNAMI.replace("9999.000", "5000.5") + TSUNAMI.split("\n", 2)[2], "HEIGHT", format="csv")


def test_a_tide_gauge_needs_its_zone(read):
    with pytest.raises(assim.InputError, match=r"line 2: .*zone 'LST/LDT'.*set timezone"):
        read(GAUGE)
    found = read(GAUGE, "Verified (ft)", "CO-OPS_8631044_met.csv", timezone="America/New_York")
    assert clock(found, "%H") == ["04", "06", "07"] and statuses(found) == ["used", "used", "missing"]
    assert found.loc[0, ["units", "platform", "Predicted"]].tolist() == ["ft", "8631044", 0.1]
    for heading, hours in [("LST", ["05", "06", "07"]), ("GMT", ["00", "01", "02"])]:
        assert clock(read(GAUGE.replace("LST/LDT", heading), timezone="America/New_York"), "%H") == hours


def test_the_tide_gauges_api(read):
    text = "Date Time, Water Level, Sigma, O or I (for verified), F, R, L, Quality \n"
    text += "2020-01-01 00:00,1.5,0.01,1,0,0,0,p\n2020-01-01 00:06,9,0.01,0,0,1,0,p\n"
    text += "2020-01-01 00:12,3,0.01,0,0,0,1,v\n"
    with pytest.warns(assim.AssimWarning, match="set timezone and units"):
        read(text)
    found = read(text, timezone="-05:00", units="ft")
    assert statuses(found) == ["used", "flagged", "used"] and clock(found, "%R")[0] == "05:00"


def test_rivers(read):
    found = read(RIVERS, "00060")
    assert clock(found, "%R") == ["05:30", "06:30", "07:30", "08:00"]
    assert statuses(found) == ["used", "missing", "flagged", "used"]
    described = found.loc[3, ["standard_name", "units", "platform"]].tolist()
    assert described == ["water_volume_transport_in_river_channel", "ft3/s", "02000002"]
    assert read(RIVERS, "12_72019").loc[0, ["value", "units"]].tolist() == [7.5, "ft"]
    assert [read(DAILY, name).value.item() for name in ("00060", "00060_00001")] == [5, 9]


def test_rivers_by_their_qualifier(read):
    told = read(RIVERS, "11_00060", columns={"flag": "11_00060_cd", "site": "site_no"}, good_flags="P:<")
    assert usable(told)[["site", "value"]].values.tolist() == [["01000001", 5]]


def test_stations_are_not_put_in_one_place(read):
    with pytest.raises(assim.InputError, match=r'2 stations in one place.*lat = \{"01000001" = \.\.\., "02'):
        read(RIVERS, "00060", constants={"lat": 40})
    found = read(RIVERS, "00060", constants={"lat": {"01000001": 40, "02000002": 60}})
    assert found.lat.tolist() == [40, 40, 40, 60]


def test_soundings_in_fixed_columns(read, tmp_path):
    found = read(SOUNDINGS, "TEMP")
    np.testing.assert_array_equal(
        found[["value", "pressure", "altitude"]].T,
        [[10.5, np.nan, np.nan, -20.1], [99200, 85000, np.nan, 50000], [np.nan, 1500, 2000, np.nan]],
    )
    assert found.loc[0, ["latitude", "longitude", "platform"]].tolist() == [45.1234, -100.5678, "XXM00012345"]
    assert clock(found, "%d %T")[1::2] == ["01 00:00:00", "01 11:00:00"]
    assert (
        clock(read(SOUNDINGS, "TEMP", columns={"time": "measured_time"}, timezone="JST"))[1]
        == "2019-12-31 23:16:30"
    )
    winds = usable(read(SOUNDINGS, ["eastward_wind", "northward_wind", "dew_point_temperature"]))
    np.testing.assert_allclose(winds.value, [5, 0, 0, 10, 8], atol=1e-12)
    with zipfile.ZipFile(tmp_path / "station.zip", "w") as archive:
        archive.writestr("station-data.txt", SOUNDINGS)
    assert assim.read_observations(tmp_path / "station.zip", variables="TEMP", error_std=1).equals(found)


def test_a_sounding_from_wyoming(read):
    found = read(WYOMING, ["temperature_C", "northward_wind"])
    assert statuses(found) == ["used", "missing"] * 2
    assert usable(found)[
        ["standard_name", "value", "units", "pressure", "pressure_units"]
    ].values.tolist() == [
        ["air_temperature", 22.5, "degC", 950, "hPa"],
        ["northward_wind", 9, "m/s", 950, "hPa"],
    ]


def test_a_download_that_a_spreadsheet_has_rearranged(read):
    text = "Verified (m),Time (GMT),Date\n1.5,06:00,2021/07/01\n"
    assert read(text).loc[0, ["value", "platform"]].tolist() == [1.5, "CO-OPS"]
    serial = WYOMING.replace("2020-05-03 23:02:00", "43954.5").replace("2020-05-03 23:03:00", "43954.75")
    with pytest.raises(assim.InputError, match=r"line 2: .*set units = \{time = 'days since 1899-12-30'\}"):
        read(serial, "temperature")
    followed = read(serial, "temperature", units={"time": "days since 1899-12-30"})
    assert clock(followed) == ["2020-05-03 12:00:00", "2020-05-03 18:00:00"]


@pytest.mark.parametrize(
    ("text", "lines", "name"),
    [
        (BUOY, 2, "PRES"),
        (GAUGE, 1, "Verified"),
        (RIVERS, 7, "00060"),
        (WYOMING, 1, "temperature"),
        (WEATHER, 6, "気温"),
    ],
    ids=range(5),
)
def test_a_header_alone_is_no_observations(read, text, lines, name):
    assert read("\n".join(text.split("\n")[:lines]), name, timezone="UTC").empty


def test_a_buoy_meets_a_model_once_its_position_is_given(read):
    state = on_grid(lambda lat: 280 + lat, lat=[0, 10]).rename(t="ATMP")
    with pytest.raises(assim.InputError, match=r"constants = \{lat = \.\.\.\}"):
        observe(state, read(BUOY, "ATMP"))
    equivalents, said = observe(state, read(BUOY, "ATMP", constants={"lat": 5}))
    assert (equivalents[1], said) == (285, ["missing", "used", "missing"])


def test_a_sun_photometer(read):
    found = read(PHOTOMETER, ["AOD_500nm", "Precipitable_Water(cm)"])
    np.testing.assert_array_equal(found.value, [0.25, np.nan, 1.5, 1.5])
    assert found.loc[0, ["latitude", "wavelength", "platform"]].tolist() == [32.5, 500, "Somewhere"]
    assert clock(found)[0] == "2020-03-02 13:14:15" and found.units.tolist() == ["1", "1", "cm", "cm"]
    with pytest.raises(assim.InputError, match="may be 'AOD_500nm' or 'AOD_440nm'"):
        read(PHOTOMETER, "atmosphere_optical_thickness_due_to_ambient_aerosol_particles")
    with pytest.warns(assim.AssimWarning, match="clouds have not been cleared"):
        read(PHOTOMETER.replace("lev20", "lev10"), "AOD_500nm")


@pytest.mark.parametrize("encoding", ["cp932", "utf-8-sig"])
def test_japanese_weather(read, encoding):
    found = read(WEATHER, "気温", encoding=encoding)
    assert statuses(found) == ["used", "flagged", "used", "missing"]
    assert usable(found)[["value", "units", "platform"]].values.tolist() == [
        [8.5, "degC", "東京"],
        [5.5, "degC", "つくば(館野)"],
    ]
    assert clock(found)[:2] == ["2024-02-28 14:00:00", "2024-02-28 15:00:00"]
    assert read(WEATHER, "eastward_wind", encoding=encoding).value.tolist() == [2, 0]


def test_japanese_weather_with_dates_in_parts_and_marks(read):
    text = "ダウンロードした時刻：2024/03/02 17:50:04\n\n,,,東京\n,,,東京\n年,月,日,降水量の合計(mm)\n"
    found = read(text + "2024,1,2,--\n2024,1,3,4.5 )\n2024,1,4,2.0 ]\n2024,1,5,///\n")
    assert statuses(found) == ["used", "used", "flagged", "missing"] and found.value[:2].tolist() == [0, 4.5]
    assert clock(found)[0] == "2024-01-02 15:00:00"  # when the day ends


def test_a_product_as_a_time_series(tmp_path):
    (tmp_path / "buoy.txt").write_text(BUOY)
    series = assim.read_series(tmp_path / "buoy.txt", variables=["WSPD", "PRES"])
    np.testing.assert_array_equal(series, [[4, 1001], [0, np.nan], [2, 999]])
    assert series.index[0] == pd.Timestamp("2020-03-04 05:30")
    (tmp_path / "gauge.csv").write_text(GAUGE.replace("LST/LDT", "GMT"))
    assert list(assim.read_series(tmp_path / "gauge.csv")) == ["Predicted", "Preliminary", "Verified"]
    (tmp_path / "rivers.txt").write_text(RIVERS)
    with pytest.raises(assim.InputError, match="several stations"):
        assim.read_series(tmp_path / "rivers.txt", variables="00060")


@pytest.mark.parametrize(
    ("text", "variables", "message"),
    [
        (BUOY, None, r"holds WDIR, WSPD, .*; variables = "),
        (BUOY[:-6], "PRES", "line 5: 9 cells under 10 column names"),
        (BUOY.replace("03 04 05 40", "02 30 05 40"), "PRES", "line 4: this is no date"),
        (BUOY.replace("1001.0", "high"), "PRES", "line 5: PRES 'high' is not a number"),
        (RIVERS.replace("AKDT", "XYZ"), "00060", "line 14: the time zone 'XYZ' is unknown"),
        (SOUNDINGS.replace("2315    3", "2315    4"), "TEMP", "line 1: .*declares 4 levels and has 3"),
        (SOUNDINGS[:-9], "TEMP", "line 6: this line does not have IGRA's 51 columns"),
        (SOUNDINGS.replace("  105B", "  1x5B"), "TEMP", "line 2: columns 23 to 27"),
        (WEATHER[:-6], "気温", "line 8: 9 cells under 12 headings"),
        (WEATHER.replace("つくば（館野）", "東京"), "気温", "two stations named 東京"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, variables, message):
    with pytest.raises(assim.InputError, match=rf"file\.txt.*{message}"):
        read(text, variables)


@pytest.mark.parametrize("text", [BUOY, RIVERS, SOUNDINGS, WYOMING, PHOTOMETER, WEATHER], ids=range(6))
def test_a_product_as_windows_saves_it(read, text):
    name = {RIVERS: "00060", PHOTOMETER: "AOD_500nm"}.get(text, "air_temperature")
    assert read(text.replace("\n", "\r\n"), name, encoding="utf-16").equals(read(text, name))
