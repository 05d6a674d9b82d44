"""Readers from outside, by public names alone."""

import gzip
import json
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim

GAUGES = """
import json
import pandas as pd

def read(path):
    return pd.DataFrame(json.loads(path.read_text())["gauge"], columns=["time", "site", "x"])

def greedy(path):
    return pd.DataFrame({"variable": ["x"], "value": 7, "error_std": 1})

def clumsy(path):
    raise AssertionError("it recognises nothing")

def unasked(path):
    return read(path)

read.recognises = lambda path, head: head.startswith(b'{"gauge"')
greedy.recognises = lambda path, head: True
clumsy.recognises = lambda path, head: 1 / 0
NUMBER = 3
"""
EXPERIMENT = """
[model]
name = "lorenz96"
[method]
name = "letkf"
members = 4
radius = 4
[observations]
path = "../gauge.json"
format = "mine.py:read"
variables = "x"
error_std = 0.5
[output]
path = "run.nc"
"""
PLAIN = {"variables": "x", "error_std": 0.5}


def read_gauge(path):
    return pd.DataFrame(json.loads(path.read_text())["gauge"], columns=["time", "site", "x"])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gauge.json").write_text('{"gauge": [[0.05, 1, 1.5], [0.1, 2, 99]]}')
    Path("plain.csv").write_text("variable,value,error_std\nx,2.5,1\n")


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(**points):
        folder = tmp_path / "site" / "gauges-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: gauges\nVersion: 1.0\n")
        lines = [f"{name} = {value}" for name, value in points.items()]
        (folder / "entry_points.txt").write_text("\n".join(["[assim.readers]", *lines]))
        (folder.parent / "gauges.py").write_text(GAUGES)
        (folder.parent / "unlicensed.py").write_text("raise RuntimeError('no licence')")
        monkeypatch.syspath_prepend(folder.parent)

    yield install
    sys.modules.pop("gauges", None)


def test_a_functions_table_gets_the_usual_treatment():
    found = assim.read_observations(
        "*.json", format=read_gauge, rename={"x": "ssh"}, units="cm", error_std=2, valid_range=(0, 9)
    )
    assert found[["time", "site", "variable", "value", "units", "error_std"]].values.tolist() == [
        [0.05, 1, "ssh", 1.5, "cm", 2],
        [0.1, 2, "ssh", 99, "cm", 2],
    ]
    assert found["observation_status"].isna().tolist() == [True, False]


def test_a_reader_states_units_and_statuses_and_its_table_is_not_changed():
    frame = pd.DataFrame({"x": [1.0, 2.0], "depth": 3.0, "observation_status": [None, "flagged"]})
    frame.attrs["units"] = {"x": "cm", "depth": "km"}
    found = assim.read_observations("gauge.json", format=lambda path: frame, **PLAIN)
    assert found.loc[1, ["units", "depth_units", "observation_status"]].tolist() == ["cm", "km", "flagged"]
    assert frame.shape == (2, 3) and frame.attrs == {"units": {"x": "cm", "depth": "km"}}


def test_a_dataset_is_read_by_its_cf_attributes():
    north = ("north", [10.0, 20.0], {"units": "degrees_north"})
    xr.Dataset({"sst": ("north", [np.nan, 288.0], {"units": "K"})}, {"north": north}).to_netcdf("grid.nc")
    found = assim.read_observations("grid.nc", format=xr.open_dataset, error_std=1)
    assert found[["latitude", "variable", "value", "units"]].values.tolist() == [[20, "sst", 288, "K"]]


def test_a_reader_that_asks_gets_the_options():
    seen = {}

    def read(path, options):
        seen.update(options)
        options.clear()
        return read_gauge(path)

    found = assim.read_observations("gauge.json", format=read, encoding=None, **PLAIN)
    assert seen == {"format": read, "variables": ["x"], "error_std": 0.5}
    assert found["error_std"].tolist() == [0.5, 0.5]


def refuse(path):
    raise assim.InputError("the header is cut short")


@pytest.mark.parametrize(
    ("reader", "message"),
    [
        (lambda path: None, "returns a DataFrame or a Dataset, not NoneType"),
        (lambda path: {}["gauge"], "KeyError: 'gauge'"),
        (lambda: None, "TypeError"),
        (refuse, "the header is cut short"),
        (lambda path: pd.DataFrame({"y": [1]}), "no column 'variable'"),
        (lambda path: pd.DataFrame({"x": ["1", "high"]}), "row 1 .*'high' is not a number"),
        (lambda path: xr.DataArray([1.0]), "needs a name"),
        (lambda path: xr.Dataset(), "no numeric variable"),
    ],
)
def test_a_fault_names_the_file_and_the_reader(reader, message):
    with pytest.raises(assim.InputError, match=rf"gauge.json \(reader '{reader.__name__}'\).*{message}"):
        assim.read_observations("gauge.json", format=reader, **PLAIN)


def test_a_time_series():
    days = pd.date_range("2020-01-01", periods=2)
    found = assim.read_series("gauge.json", format=lambda path: read_gauge(path)[["x"]].set_index(days))
    assert found["x"].to_dict() == {days[0]: 1.5, days[1]: 99}
    with pytest.raises(assim.InputError, match="time series returns a DataFrame"):
        assim.read_series("gauge.json", format=lambda path: read_gauge(path).to_xarray())


def test_an_experiment_file_names_a_function_beside_it(cli):
    Path("case").mkdir()
    Path("case/mine.py").write_text(GAUGES)
    Path("case/experiment.toml").write_text(EXPERIMENT)
    assert cli("run", "case/experiment.toml", "--workers", 1)[0] == 0
    assert xr.load_datatree("case/run.nc")["observations"]["value"].values.tolist() == [1.5, 99]


def test_the_command_for_one_analysis(cli):
    Path("mine.py").write_text(GAUGES)
    members = np.array([[0.0], [1.0], [2.0]]) * [1, 1, 0]
    xr.Dataset({"x": (("member", "site"), members)}, {"site": [0, 1, 2]}).to_netcdf("prior.nc")
    keys = ("format=mine.py:read", "variables=x", "error_std=1")
    flags = [part for key in keys for part in ("--set", f"observations.{key}")]
    assert cli("analyse", "prior.nc", "--observations", "gauge.json", "--output", "out.nc", *flags)[0] == 0
    # The prior is 1 ± 1 at site 1, where 1.5 ± 1 is observed.
    assert xr.load_dataset("out.nc")["x"].sel(site=1).mean() == pytest.approx(1.25)


def test_an_entry_point_by_name_and_by_content(install):
    install(gauge="gauges:read", unasked="gauges:unasked")
    assert assim.read_observations("gauge.json", format="unasked", **PLAIN)["value"].tolist() == [1.5, 99]
    Path("timed.csv").write_text("time,x\n0.2,4\n")
    assert assim.read_observations(["gauge.json", "timed.csv"], **PLAIN)["value"].tolist() == [1.5, 99, 4]
    with pytest.raises(assim.InputError, match="unknown format 'guage'; did you mean 'gauge'"):
        assim.read_observations("gauge.json", format="guage")


def test_a_gzipped_file_is_recognised_by_what_it_holds(install):
    install(gauge="gauges:read")
    Path("gauge.gz").write_bytes(gzip.compress(Path("gauge.json").read_bytes()))
    with pytest.raises(assim.InputError, match=r"gauge.gz \(reader 'gauge'\): UnicodeDecodeError"):
        assim.read_observations("gauge.gz")


@pytest.mark.parametrize(
    "head",
    [b"a,b\n", b"\x89HDF", b"PAR1", b" obs_sequence", b"BUFR\0\0\0\4", b"PK\3\4", b"#YY MM DD hh WSPD"],
)
def test_an_outside_reader_goes_before_the_general_ones(install, head):
    install(zealous="gauges:greedy")
    Path("data").write_bytes(head)
    assert assim.read_observations("data")["value"].tolist() == [7]
    assert assim.read_observations("plain.csv", format="csv")["value"].tolist() == [2.5]


def test_an_outside_reader_may_have_a_products_name(install):
    install(argo="gauges:read")
    assert assim.read_observations("gauge.json", format="argo", **PLAIN)["value"].tolist() == [1.5, 99]


def test_two_readers_that_claim_a_file_are_named(install):
    install(gauge="gauges:read", greedy="gauges:greedy")
    with pytest.raises(
        assim.InputError, match=r"'gauge' and 'greedy' each recognise gauge\.json; set format"
    ):
        assim.read_observations("gauge.json", **PLAIN)
    assert assim.read_observations("gauge.json", format="gauge", **PLAIN)["value"].tolist() == [1.5, 99]


@pytest.mark.parametrize(
    "target", ["absent:read", "gauges:absent", "unlicensed:read", "gauges:NUMBER", "gauges:clumsy"]
)
def test_a_broken_reader_is_named_and_passed_over(install, target):
    install(broken=target)
    with pytest.warns(assim.AssimWarning, match="'broken'"):
        assert assim.read_observations("plain.csv")["value"].tolist() == [2.5]
    with pytest.raises(assim.InputError, match="'broken'"):
        assim.read_observations("plain.csv", format="broken")


def test_the_bundled_readers_are_entry_points_and_load_no_library_unasked():
    assert entry_points(group="assim.readers").names >= {"csv", "dart", "ioda", "netcdf", "parquet", "zarr"}
    source = "import sys, assim; assim.read_observations(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", source, Path("plain.csv").absolute()]
    loaded = subprocess.check_output(command, cwd=Path(assim.__file__).parents[1], text=True)
    assert {"netCDF4", "zarr", "pyarrow.dataset", "cf_units", "pint", "eccodes", "openpyxl"}.isdisjoint(
        loaded.split()
    )
