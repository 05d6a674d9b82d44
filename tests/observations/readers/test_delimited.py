import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import assim
from assim.observations.readers import delimited, fill_values, text
from assim.observations.readers.text import read_text
from observation_cases import observe, on_grid

CLEAN = """time,variable,value,error_std,lat,lon,station
2020-01-13T06:00:00,sst,1234.5,0.25,-10.125,5,Cote
2020-01-14T18:30:00,sst,,0.5,0.1,355.5,Cote
2020-02-03T00:00:00,ssh,-0.30000000000000004,1e-3,45,-170,Reunion
"""
EXPECTED = pd.DataFrame(
    {
        "time": np.array(["2020-01-13T06:00", "2020-01-14T18:30", "2020-02-03"], "M8[ns]"),
        "variable": ["sst", "sst", "ssh"],
        "value": [1234.5, np.nan, -0.30000000000000004],
        "error_std": [0.25, 0.5, 1e-3],
        "lat": [-10.125, 0.1, 45],
        "lon": [5, 355.5, -170],
    }
)
HEADER, *ROWS = CLEAN.splitlines()


def lines(*parts):
    return "\n".join(parts) + "\n"


def dated(*times):
    return lines(HEADER, *(f"{time},{row.split(',', 1)[1]}" for time, row in zip(times, ROWS, strict=True)))


@pytest.fixture
def read(tmp_path):
    def read(content, reader=assim.read_observations, **options):
        path = tmp_path / "file.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, **options)

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("Cote", "Côte").replace("Reunion", "Réunion").encode("cp1252"),
    "shift-jis": CLEAN.replace("Cote", "東京ポ").replace(",", "|").encode("cp932"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "header case": lines(" Time , VARIABLE,Value ,Error Std,lat,lon,Station", *ROWS),
    "padded": CLEAN.replace(",", " , "),
    "quoted": lines(*(", ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines())),
    "line in a cell": CLEAN.replace("Reunion", '"Re,\nunion"'),
    "title": lines("Buoys, January 2020", "exported,2020-03-01", "", CLEAN),
    "comments": lines("# made by, a script", "# " + HEADER, ROWS[0], "# a note", *ROWS[1:]),
    "units row": lines(HEADER, "UTC,,,,degrees_north,degrees_east,", *ROWS),
    "blank rows": lines("", HEADER, "", ROWS[0], ",,,,,,", "  ", *ROWS[1:], ",,,,,,", ""),
    "dashes for units": lines(HEADER, ",,-,-,-,-,-", *ROWS),
    "zone column": dated("2020-01-13 15:00,JST", "2020-01-14 18:30,UTC", "2020-02-03 01:00,+01").replace(
        "time", "time,tz"
    ),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "short row": CLEAN.replace(",Reunion", ""),
    "joined files": lines(HEADER, ROWS[0], HEADER, *ROWS[1:]),
    "footer": CLEAN + "\nSource: the harbour office\n",
    "typographic minus": CLEAN.replace(",-", ",−"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "null", "-", "#N/A")
    },
    "zones": dated("2020-01-13T15:00+09:00", "2020-01-14T13:30:00-0500", "2020-02-03T00:00Z"),
    "named zones": dated("2020-01-13 15:00 JST", "2020-01-14 18:30 UTC", "2020-02-03"),
    "day first": dated("13/01/2020 06:00", "14/1/2020 18:30", "03/02/2020"),
    "month first": dated("1/13/2020 6:00 AM", "1/14/2020 6:30 PM", "2/3/2020 12:00 AM"),
    "dots": dated("13.01.2020 06:00", "14.01.2020 18:30:00", "3.2.2020"),
    "slashes": dated("2020/1/13 6:00", "2020/01/14 18:30", "2020/02/02 24:00"),
    "month names": dated("13-Jan-2020 06:00", '"January 14, 2020 18:30"', "Mon 3rd Feb 2020"),
    "japanese": dated("2020年1月13日 6時00分", "2020年1月14日18:30", "２０２０年２月３日").encode("cp932"),
    "compact": dated("20200113T0600", "20200114T183000Z", "20200203T00"),
    "date and time": CLEAN.replace("time", "Date,Time").replace("T0", ",0").replace("T1", ",1"),
    "date parts": dated("2020,1,13,6,0", "2020,1,14,18,30", "2020,2,3,0,0").replace(
        "time", "year,month,day,hour,minute"
    ),
    "another name": CLEAN.replace("time", "Timestamp"),
}
DECLARED = {
    "fill": (CLEAN.replace(",,", ",-999.0,"), {"fill_values": -999}),
    "text fill": (CLEAN.replace(",,", ",M,"), {"fill_values": ["M", -9]}),
    "local time": (
        dated("2020-01-13 07:00", "2020-01-14 19:30", "2020-02-03 01:00"),
        {"timezone": "Europe/Paris"},
    ),
    "zone in header": (
        dated("2020-01-13 15:00", "2020-01-15 03:30", "2020-02-03 09:00").replace("time", "time (JST)"),
        {},
    ),
    "format": (dated("2001130600", "2001141830", "2002030000"), {"time_format": "%y%m%d%H%M"}),
    "serial days": (dated(43843.25, 43844.770833333336, 43864), {"units": {"time": "days since 1899-12-30"}}),
    "mapping": (
        lines("when,what,Obs Value,sd,lat,lon,value", *ROWS),
        {"columns": {"time": "when", "variable": "what", "value": "obs value", "error_std": "sd"}},
    ),
    "names": (
        CLEAN.replace("sst", "水温").encode("euc-jp"),
        {"encoding": "euc-jp", "rename": {"水温": "sst"}},
    ),
    "guessed names": (CLEAN.replace("sst", "水温").encode("cp932"), {"rename": {"水温": "sst"}}),
    "western names": (
        CLEAN.replace("sst", "Température").encode("cp1252"),
        {"rename": {"Température": "sst"}},
    ),
}


@pytest.mark.parametrize("name", [*SAVED, *DECLARED])
def test_a_file_as_people_save_it_equals_the_clean_one(read, name):
    content, options = DECLARED.get(name) or (SAVED[name], {})
    found = read(content, **options)
    pd.testing.assert_frame_equal(found[list(EXPECTED)], EXPECTED, check_exact=True)
    pd.testing.assert_frame_equal(assim.read_observations(found), found)


@pytest.mark.parametrize("name", [*SAVED, *DECLARED])
def test_the_short_cut_for_large_files_changes_nothing(read, name, monkeypatch):
    monkeypatch.setattr(delimited, "_SAMPLE_BYTES", 1)  # so the first row stands for the rest
    content, options = DECLARED.get(name) or (SAVED[name], {})
    pd.testing.assert_frame_equal(read(content, **options)[list(EXPECTED)], EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    "header", ["variable,value (°C),error_std,depth [cm]", "variable,value,error_std,depth\n-,(°C),(°C),cm"]
)
def test_units_in_the_header(read, header):
    found = read(lines(header, "t,1,1,5").encode("cp1252"))
    assert found.loc[0, ["units", "depth", "depth_units"]].tolist() == ["°C", 5, "cm"]


def test_degrees_west_in_the_header(read):
    found = read("variable,value,error_std,lon (°W),lat [deg N]\nt,1,1,5,2\n")
    assert observe(on_grid(np.add, lat=[0, 9], lon=[-9, 9]), found)[0] == pytest.approx([-3])
    prior = on_grid(np.add, lat=[0, 9], lon=[-9, 9]) + xr.DataArray([0.0, 1.0], dims="member")
    assert assim.analyse(prior, found, assim.ETKF(), return_observations=True)[1]["observation_lon"] == -5


def test_a_column_for_each_variable(read):
    content = lines(
        "date,TEMP (degC),PSAL,PSAL_error_std,wind", "2020-01-01,10,35,0.1,3", "2020-01-02,11,,0.2,4"
    )
    found = read(
        content,
        rename={"TEMP": "t", "PSAL": "s"},
        error_std={"t": 0.5},
        constants={"lat": 1, "depth": {"s": 10}},
    )
    assert found.variable.tolist() == list("ttss")
    np.testing.assert_array_equal(
        found[["value", "error_std", "lat", "depth"]].T,
        [[10, 11, 35, np.nan], [0.5, 0.5, 0.1, 0.2], [1] * 4, [np.nan, np.nan, 10, 10]],
    )
    assert found.units.tolist()[:2] == ["degC", "degC"]


AMBIGUOUS = dated("03/04/2020", "04/04/2020", "05/04/2020")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AMBIGUOUS, "line 2: time '03/04/2020' could be day/month or month/day; set day_first"),
        (dated("13/01/20", "14/01/20", "15/01/20"), "no four-digit year.*time_format"),
        (dated("13/01/2020", "01/14/2020", "15/01/2020"), "line 3: time '01/14/2020' is no real date"),
        (dated("2020-02-28", "2020-02-29", "2020-02-30"), "line 4.*set calendar"),
        (dated(*["2020-01-01 06:00 CST"] * 3), "several meanings"),
        (dated("2020-01-01", "2020-01-01 25:00", "2020-01-01"), "line 3.*no such time of day"),
        (dated("2020-01-01", "2020-01-01", ""), "line 4: time is empty"),
        (dated("1", "2", "soon"), "line 4: time 'soon' is not a number"),
        ('variable,value,error_std\nt,"1,234",1\n', "line 2: value '1,234' is not a number; set decimal"),
        ("variable;value;error_std\nt;1.234;1\n", "line 2: the point in value 1.234.*set decimal"),
        (
            "title\n\n" + CLEAN.replace("\n2020-02", "\n\n2020-02").replace("1e-3", "big"),
            "line 7: error_std 'big' is not a number",
        ),
        (CLEAN.replace("0.25", "0,25"), "line 2: 8 cells under 7 column names"),
        (CLEAN.replace("5,Cote", '5,"Cote', 1), "line 2: a quotation mark is not closed"),
        (CLEAN.replace("Cote", '"Cote'), "line 2: a quotation mark is not closed"),
        (CLEAN.replace("station", "lat"), "column 'lat' appears twice"),
        (CLEAN.replace("station", "Value"), "column 'value' appears twice"),
        (CLEAN.replace("value", "valeur"), "no column 'value'; rename 'valeur'"),
        (CLEAN.replace("0.25", "0"), "line 2: error_std is 0"),
        ('variable,value,error_std,ids\nt,12.345,1,"1,5"\n', "decimals or thousands"),
        ("", "is empty"),
        (b"PK\x03\x04\x14\x00", "Excel workbook"),
        (b"abc\x00\x01" * 5, "not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(assim.InputError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value) and "file.csv" in str(caught.value)


def test_settings_settle_what_is_ambiguous(read):
    assert read(AMBIGUOUS, day_first=True).time[0] == pd.Timestamp("2020-04-03")
    assert read(AMBIGUOUS, day_first=False).time[0] == pd.Timestamp("2020-03-04")
    for content in ('variable,value,error_std\nt,"1,234",1\n', "variable;value;error_std\nt;1.234;1\n"):
        assert {read(content, decimal=mark).value[0] for mark in ".,"} == {1.234, 1234}
    with pytest.raises(assim.InputError, match="comes twice or never"):
        read(dated(*["2020-10-25 02:30"] * 3), timezone="Europe/Paris")


def test_an_undeclared_fill_value_draws_a_warning(read):
    with pytest.warns(assim.AssimWarning, match="line 3: value -9999 looks like"):
        read(CLEAN.replace(",,", ",-9999,"))


def test_a_header_alone_is_no_observations(read):
    assert len(read(HEADER)) == 0


def test_limits_are_refused_before_reading(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.write(CLEAN.encode())
        file.truncate(text.MOST_TEXT_BYTES + 1)  # sparse: it takes no room
    with pytest.raises(assim.InputError, match="limit for a text file"):
        assim.read_observations(tmp_path / "huge.csv")
    with pytest.raises(assim.InputError, match="more than 100,000 columns"):
        read("1," * 200_000)
    monkeypatch.setattr(text, "MOST_TEXT_BYTES", 1000)
    with pytest.raises(assim.InputError, match="unpacks to more than"):
        read(gzip.compress(CLEAN.encode() * 100))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_loses_its_mark_and_carriage_returns(read, encoding):
    assert read("a = 'é'\r\nb = 1\r\n".encode(encoding), read_text) == "a = 'é'\nb = 1\n"


SERIES = {
    "plain": "y\n1.5\nNA\n-2\n",
    "no header": "1.5\nNaN\n-2",
    "pandas": 'y\n1.5\n""\n-2\n\n\n',
    "spreadsheet error": "y,\n1.5,\n#DIV/0!,\n-2,\n",
    "pandas index": ",y\n0,1.5\n1,\n2,-2\n",
    "decimal commas": "y\r\n1,5\r\nNA\r\n-2\r\n",
    "title and units": "River flow 2020\n\ny\n(m3/s)\n1.5\n-\n-2\n",
    "utf-16": "y\n1.5\nNA\n-2\n".encode("utf-16"),
    "dates": "Date;y\n31.01.2020;1,5\n\n29.02.2020;\n;\n31.03.2020;-2\n",
    "months": "Period,y\n2020-01,1.5\n2020-02,\n2020-03,-2\n",
    "years": "Year\ty\n1871\t1.5\n1872\n1873\t-2\n",
}


@pytest.mark.parametrize("name", SERIES)
def test_a_time_series_as_people_save_it(read, name):
    found = read(SERIES[name], assim.read_series)
    assert list(found) == ["y"]
    np.testing.assert_array_equal(found.y, [1.5, np.nan, -2])
    first = {"dates": pd.Timestamp("2020-01-31"), "months": pd.Timestamp("2020-01-01"), "years": 1871}
    assert found.index[0] == first.get(name, 0)


def test_series_settings(read):
    assert [len(read("0\n1.5\n", assim.read_series, header_line=line)) for line in (0, 1)] == [2, 1]
    assert list(read("time,41001,41002\n1,2,3\n", assim.read_series)) == ["41001", "41002"]
    gap = "y\n1\n\n3\n"
    np.testing.assert_array_equal(read(gap, assim.read_series, blank_lines="missing").y, [1, np.nan, 3])
    np.testing.assert_array_equal(read(gap, assim.read_series, blank_lines="skip").y, [1, 3])
    np.testing.assert_array_equal(read("a,b\n1,2\n,\n\n3,4\n", assim.read_series).b, [2, np.nan, 4])
    chosen = read(
        "note,n,a,b\nx,5,1,-9\ny,7,3,4\n",
        assim.read_series,
        variables=["b", "a"],
        columns={"time": "n"},
        fill_values=-9,
    )
    np.testing.assert_array_equal(chosen.reset_index(), [[5, np.nan, 1], [7, 4, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y\n1\n\n3\n", "line 3: this blank line may be a missing step; set blank_lines"),
        ("1,5\n2,5\n", "two columns, or one with decimal commas"),
        ("time,y\n2,1\n1,1\n", "line 3: times must increase"),
        ("date,y\n03/04/2020,1\n", "set day_first"),
        ("y,note\n1,calm\n", "`variables` chooses"),
        ("y\n1\ninf\n", "line 3: a value is infinite"),
        ("y\n", "holds no values"),
        ("y\n1\n  \n3\n", "line 3: this blank line"),
        ("0\n1.5\n", "numbered by pandas; set header_line"),
        ("y\n-\n1.5\n", "line 2: this dash may be a unit"),
        ("y\nabout 1.5\n2\n", "line 2: y 'about 1.5' is not a number"),
        ("time (CST),y\n2020-01-01,1\n", "set timezone"),
    ],
)
def test_a_bad_time_series(read, content, message):
    with pytest.raises(assim.InputError, match=message):
        read(content, assim.read_series)


PIECES = [
    *',;\t"\n .-:/#()eT0159',
    "\r",
    "NA",
    "\x00",
    "é",
    "²",
    "٣",
    "1e999",
    "0x1",
    "9" * 30,
    "2020-02-30",
    "time",
    "value",
    "sep=",
]


@settings(max_examples=200)
@given(
    st.sampled_from([found for found in (*SAVED.values(), *SERIES.values()) if isinstance(found, str)]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(["", *PIECES])), max_size=5),
    st.sampled_from(["utf-8", "utf-8", "cp1252", "utf-16-le"]),
)
def test_any_damage_ends_in_a_result_or_an_input_error(tmp_path_factory, content, changes, encoding):
    for where, length, piece in changes:
        at = int(where * len(content))
        content = content[:at] + piece + content[at + length // 3 :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content.encode(encoding, "replace"))
    for reader in (assim.read_observations, assim.read_series):
        try:
            found = reader(path)
        except (assim.InputError, assim.AssimWarning) as error:
            assert "\n" not in str(error)
        else:
            assert not np.isinf(found.get("value", found).to_numpy(float)).any()


@given(
    st.lists(
        st.floats(allow_infinity=False, min_value=-1e15, max_value=1e15).filter(
            lambda x: x > -900 and x not in fill_values._NINES
        ),
        min_size=1,
    ),
    st.sampled_from([",.", ";,", "\t."]),
)
def test_numbers_come_back_to_the_bit(tmp_path_factory, values, marks):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    pd.DataFrame({"variable": "t", "value": values, "error_std": 0.5}).to_csv(
        path, sep=marks[0], decimal=marks[1]
    )
    np.testing.assert_array_equal(assim.read_observations(path).value, values)


def test_quoted_line_breaks_in_the_header_and_the_first_row(read):
    found = read('variable,note,"value\n(degC)",error_std\nt,"two\nlines",2,3\nt,one,4,5\n')
    assert found[["note", "value", "units"]].values.tolist() == [
        ["two\nlines", 2, "degC"],
        ["one", 4, "degC"],
    ]
    assert read('variable,note,value,error_std\nt,"two\nlines",2,3\n').variable.tolist() == ["t"]


def test_errors_in_units_of_their_own(read):
    wide = "x,ssh (m),ssh_error_std (cm),wave (m),wave_error_variance (cm²)\n1,2,30,4,400\n"
    assert read(wide, variables=["ssh", "wave"]).error_std.tolist() == pytest.approx([0.3, 0.2])
    long = "variable,value (m),error_variance ({})\nssh,2,400\n"
    assert read(long.format("cm2")).error_std.item() == pytest.approx(0.2)
    assert read(long.format("m^2"), units="cm").error_std.item() == 20


def test_day_first_settles_dotted_dates_too(read):
    dotted = dated("03.04.2020", "03.05.2020", "03.06.2020")
    assert read(dotted).time[0] == pd.Timestamp("2020-04-03")
    assert read(dotted, day_first=False).time[0] == pd.Timestamp("2020-03-04")


def test_a_time_of_day_after_the_parts_of_a_date(read):
    found = read("year,month,day,time,variable,value,error_std\n2020,1,3,06:30,t,1,2\n")
    assert found.time[0] == pd.Timestamp("2020-01-03T06:30")
