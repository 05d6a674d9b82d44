"""Workbooks, packed files and headers; and that to follow a message's hint gives the right data."""

import datetime
import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.state.units import conversion
from product_files import clock, statuses, write_netcdf


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return assim.read_observations(tmp_path / "a.csv", **options)

    return read


HARBOUR = [
    ["Harbour office; January"],
    [],
    ["Date", "Time", "station", "level\n(cm)", "note"],
    [datetime.date(2020, 1, 3), datetime.time(6, 30), "007", 1.234, "calm, clear"],
    [datetime.date(2020, 1, 3), datetime.timedelta(hours=24), "007", "#N/A", "1,5"],
]


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook(tmp_path, decimal):
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"]], levels=HARBOUR)
    found = assim.read_observations(path, variables="level", error_std=1, decimal=decimal)
    assert found.loc[0, ["value", "units", "station"]].tolist() == [1.234, "cm", "007"]
    assert clock(found) == ["2020-01-03 06:30:00", "2020-01-04 00:00:00"] and np.isnan(found.value[1])


def test_a_workbook_with_several_sheets(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=[["y"], [1], [None], ["high"]], flow=[["y"], [2.5], [3]])
    with pytest.raises(assim.InputError, match="sheets 'notes', 'flow'; set sheet"):
        assim.read_series(path)
    with pytest.raises(assim.InputError, match="did you mean 'flow'"):
        assim.read_series(path, sheet="flows")
    assert assim.read_series(path, sheet="flow")["y"].tolist() == [2.5, 3]
    with pytest.raises(assim.InputError, match="line 4: y 'high'"):
        assim.read_series(path, sheet="notes", blank_lines="skip")


def test_gzipped_netcdf_and_archives(tmp_path):
    xr.Dataset({"t": ("x", [1.0, 2], {"standard_name": "air_temperature"})}, {"x": [5.0, 6]}).to_netcdf(
        tmp_path / "a.nc"
    )
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    found = assim.read_observations(tmp_path / "a.nc.gz", error_std=1)
    assert found[["x", "value"]].values.tolist() == [[5, 1], [6, 2]]
    assert {*found.standard_name} == {"air_temperature"}
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.nc", "a.nc")
    assert assim.read_observations(tmp_path / "a.zip", error_std=1).equals(found)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", "")
    with pytest.raises(assim.InputError, match="zip archive of 2 files"):
        assim.read_observations(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("#time depth flow\n#UTC cm cfs", "cfs"),
        ("time,depth,flow\n# UTC,cm,m3/s", "m3/s"),
        ("time,depth,flow\nUTC,cm,1e-3", "1e-3"),
        ("time,depth,flow\n,cm,1", "1"),
    ],
)
def test_units_in_a_second_line(read, header, units):
    row = ("," if "," in header else " ").join(["2020-01-01", "5", "7.5"])
    found = read(f"{header}\n{row}\n{row}\n", variables="flow", error_std=1)
    assert found[["depth", "depth_units", "value", "units"]].values.tolist() == [[5, "cm", 7.5, units]] * 2


def test_a_remark_or_a_first_row_is_no_row_of_units(read):
    assert "units" not in read("variable value error_std\n# taken by hand\nt 1 1\n")
    assert read("variable,value,error_std,units\nt,1,1,degC\nt,2,1,degC\n").value.tolist() == [1, 2]


def test_a_repeated_name_matters_only_where_it_is_read(read):
    text = "x,qc,a,qc,b (m),b (m)\n1,2,3,4,5,6\n"
    found = read(text, variables="a", error_std=1)
    assert found.loc[0, ["value", "qc.1", "qc.2", "b.2"]].tolist() == [3, 2, 4, 6]
    for options in ({"variables": "b"}, {"variables": "a", "columns": {"flag": "qc"}, "good_flags": 2}):
        with pytest.raises(assim.InputError, match="appears twice"):
            read(text, error_std=1, **options)


@pytest.mark.parametrize(("units", "scale"), [("cfs", 1), ("CFS", 1), ("kcfs", 1000), ("cms", 0.3048**-3)])
def test_discharges(units, scale):
    assert conversion(units, "m3 s-1") == pytest.approx((scale * 0.3048**3, 0))


def test_units_and_fills_on_a_column_that_holds_text(read):
    found = read("variable,value,error_std,depth (cm)\nt,1,1,50\nt,,1,dry\n")
    assert found.depth_units[0] == "cm"
    table = pd.DataFrame({"variable": "t", "value": ["1", "-999.0", "M"], "error_std": 1, "depth": "50"})
    found = assim.read_observations(table, fill_values=[-999, "M"], units={"depth": "cm"})
    assert statuses(found) == ["used", "missing", "missing"] and found.depth_units[0] == "cm"


@pytest.mark.parametrize("names", [("t", "t_qc"), ("value", "flag")])
def test_character_flags_of_which_the_first_is_a_fill(tmp_path, names):
    variables = {
        names[0]: ("n", [1.0, 2, 3]),
        names[1]: ("n", np.array([" ", "1", "4"], "S1"), {"_FillValue": b" "}),
    }
    variables |= {"variable": ("n", np.array(["t"] * 3, "S1"))} if "value" in names else {}
    found = assim.read_observations(write_netcdf(tmp_path / "a.nc", variables), error_std=1, good_flags=1)
    assert statuses(found) == ["flagged", "used", "flagged"]


def ioda(path, name, depths, **attrs):
    variables = {"ObsValue/t": ("Location", [1.0, 2]), "ObsError/t": ("Location", [1.0, 1])}
    variables |= {"PreQC/t": ("Location", [0, 4]), name: ("Location", depths, attrs)}
    return write_netcdf(path, variables)


def test_iodas_depth_grows_downward(tmp_path):
    for name, depths, attrs in [
        ("MetaData/depth", [0.0, 50], {}),
        ("MetaData/depthBelowWaterSurface", [0.0, -50], {"positive": "up"}),
        ("ObsValue/depthBelowWaterSurface", [0.0, 50], {}),
    ]:
        path = ioda(tmp_path / "a.nc", name, depths, **attrs)
        assert assim.read_observations(path, variables="t").depth.tolist() == [0, 50]
    path = ioda(tmp_path / "a.nc", "MetaData/depth", [0.0, -50])
    with pytest.warns(assim.AssimWarning, match="its sign is changed"):
        assert assim.read_observations(path).depth.tolist() == [0, 50]
    assert assim.read_observations(path, columns={"height": "depth"}).height.tolist() == [0, -50]


def test_good_flags_for_one_variable_leave_the_others_rule(tmp_path):
    path = ioda(tmp_path / "a.nc", "ObsValue/s", [3.0, 4])
    assert statuses(assim.read_observations(path, variables="t", good_flags={"t": [0, 4]})) == ["used"] * 2
    variables = {f"{group}/{name}": ("Location", [4.0]) for group in ("ObsValue", "PreQC") for name in "ts"}
    found = assim.read_observations(
        write_netcdf(tmp_path / "b.nc", variables), error_std=1, good_flags={"t": 4}
    )
    assert statuses(found) == ["used", "flagged"]


HEAD = "time,variable,value,error_std\n"
GOOD = HEAD + "2020-04-03,t,1.234,1\n"
HINTS = [  # a file, the hint that it draws, and the settings that follow it
    (GOOD.replace("2020-04-03", "03/04/2020"), "set day_first", {"day_first": True}),
    (GOOD.replace("2020-04-03", "03/04/20"), "time_format, such as '%d/%m/%y'", {"time_format": "%d/%m/%y"}),
    (GOOD.replace("2020-04-03", "2020 094"), "time_format reads", {"time_format": "%Y %j"}),
    (GOOD.replace("time", "time (CST)").replace("03", "02 18:00"), "'-06:00'", {"timezone": "-06:00"}),
    (GOOD.replace("1.234", '"1,234"'), "set decimal", {"decimal": ","}),
    (GOOD.replace(",", ";"), "set decimal", {"decimal": "."}),
    (GOOD + "2020-04-04,t,M,1\n", "add it to fill_values", {"fill_values": "M"}),
    (GOOD + "2020-04-04,t,-999,1\n", "add it to fill_values", {"fill_values": -999}),
    (GOOD.replace(",1\n", ",0\n"), "error_floor", {"error_floor": 1}),
    (GOOD.replace("value", "level"), "columns = {value = ...}", {"columns": {"value": "level"}}),
    (GOOD.replace("variable", "what"), "columns = {variable = ...}", {"columns": {"variable": "what"}}),
    ("time,t,error_std\n2020-04-03,1.234,1\n", "variables = [...]", {"variables": "t"}),
    ("time,variable,value\n2020-04-03,t,1.234\n", "no setting error_std", {"error_std": 1}),
    (f"# буй Б \n{GOOD}".encode("cp866"), "set encoding", {"encoding": "cp866"}),
]


@pytest.mark.parametrize(("text", "hint", "settings"), HINTS)
def test_a_hint_that_is_followed_gives_the_right_data(read, text, hint, settings):
    with pytest.raises((assim.InputError, assim.AssimWarning), match=re.escape(hint)):
        read(text)
    found = read(text, **settings).dropna(subset="value")
    assert found[["time", "variable", "value", "error_std"]].values.tolist() == [
        [pd.Timestamp("2020-04-03"), "t", 1.234, 1]
    ]


def test_the_hints_about_calendars_and_folders(read, tmp_path):
    text = GOOD.replace("04-03", "02-30")
    with pytest.raises(assim.InputError, match="set calendar"):
        read(text)
    assert str(read(text, calendar="360_day").time[0]) == "2020-02-30 00:00:00"
    with pytest.raises(assim.InputError, match="write a glob such as") as caught:
        assim.read_observations(tmp_path)
    assert (
        assim.read_observations(str(caught.value).split("such as ")[1], calendar="360_day").value[0] == 1.234
    )
