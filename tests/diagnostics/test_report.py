import tracemalloc
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.diagnostics.departures import Departures
from assim.diagnostics.verdict import findings
from assim_adapters.lorenz import Lorenz96
from cluster_models import drift_run, faulty


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        attrs = dict(attrs)
        assert "href" not in attrs and attrs.get("src", "data:").startswith("data:")
        self.pictures += [attrs["alt"]] if tag == "img" else []

    def handle_data(self, data):
        self.text += data


def answers(result):
    return [finding.answer for finding in findings(result, Departures(result), 0)]


def lorenz(method, cycles=150):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the filter has diverged")
        return assim.run(Lorenz96(), assim.Twin(error_std=1.0), method, times=np.arange(1, cycles + 1) * 0.1)


def test_the_verdict_tells_a_good_filter_from_a_lost_one():
    assert answers(lorenz(assim.ETKF(30, inflation=1.04))) == ["Yes", "Yes", "Nothing"]
    assert answers(lorenz(assim.ETKF(3)))[1:] == ["No, too small", "Nothing", "No"]
    assert answers(lorenz(assim.ETKF(30, inflation=1.5)))[1] == "No, too large"


@pytest.mark.parametrize("output", ["run.zarr", "run.nc"])
def test_an_unfinished_run(cli, tmp_path, output):
    with pytest.raises(ZeroDivisionError):
        drift_run(faulty(tmp_path, "raise 2 3 -1"), output=tmp_path / output)
    code, out, _ = cli("report", tmp_path / output)
    assert code == 0 and out.startswith("This run is unfinished: 2 of 4 cycles are done.\nDid the analysis")
    page = Page(tmp_path / "run.html")
    assert page.pictures[:3] == ["maps of heat", "maps of salt", "scores over time"] and "2 of 4" in page.text


def test_names_stay_text_and_rejections_are_explained(tmp_path):
    name, rng = '<script>"$\\frac$ 水温', np.random.default_rng(1)
    prior = xr.Dataset(
        {name: (("time", "member", "x"), rng.normal(size=(2, 5, 6)), {"units": "<b>$_^$"})},
        {
            "time": xr.date_range("0001-02-29", periods=2, calendar="360_day", use_cftime=True),
            "x": np.arange(6.0),
        },
    )
    table = pd.DataFrame(
        {"time": prior["time"].values[0], "variable": name, "x": [1, 2, 99], "error_std": 1.0}
    )
    result = assim.run(assim.models.Archive(prior), table.assign(value=[0.5, np.nan, 1]), assim.ETKF())
    page = Page(assim.report(result, tmp_path / "page.html"))
    assert name in page.text and "script" not in page.tags and page.pictures[0] == f"maps of {name}"
    assert "Not proven" in page.text and "1 had no value; 1 lay outside the grid" in page.text


def test_particles_on_a_time_series(tmp_path):
    model = assim.models.LocalLevel(assim.Normal(0, 0.3), assim.Normal(0, 1), assim.Normal(0, 1))
    method = assim.ParallelMCF(400, 4, "migration", lag=3, quantiles=[0.05, 0.5, 0.95])
    result = assim.run(model, assim.Twin(), method, times=np.arange(1, 41))
    page = Page(assim.report(result, tmp_path / "page.html"))
    assert page.pictures == ["the state over time", "scores over time", "particle weights"]
    assert "Did the weights stay spread? Yes" in page.text
    band = assim.diagnostics.plot_series(result).axes[-1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == result["level_quantile"].max() and band.min() == result["level_quantile"].min()
    assert assim.diagnostics.plot_weights(result).axes[-2].collections[0].get_array().shape == (4, 40)


def test_maps_show_the_level_and_cycle_asked_for():
    rng = np.random.default_rng(2)
    prior = xr.Dataset(
        {"t": (("time", "member", "lon", "lat", "z"), rng.normal(size=(2, 4, 5, 3, 2)))},
        {"time": [1, 2], "lon": np.arange(5.0), "lat": np.arange(3.0), "z": [-100.0, -5.0]},
    )
    table = pd.DataFrame(
        [{"time": 1, "variable": "t", "lon": 1, "lat": 1, "z": -5, "value": 2, "error_std": 1}]
    )
    result = assim.run(assim.models.Archive(prior), table, assim.ETKF())
    np.testing.assert_array_equal(
        assim.diagnostics.plot_maps(result).axes[0].collections[0].get_array(), result["t"][1, ..., 1].T
    )
    increment = (
        assim.diagnostics.plot_maps(result, "t", cycle=0, at={"z": 0}).axes[2].collections[0].get_array()
    )
    np.testing.assert_array_equal(increment, (result["t"] - result["forecast/t"])[0, ..., 0].T)
    for keywords, message in [({"cycle": 2}, "into the 2 cycles"), ({"at": {"z": 2}}, "none at index 2")]:
        with pytest.raises(assim.InputError, match=message):
            assim.diagnostics.plot_maps(result, **keywords)


def test_a_run_without_data_and_only_a_report_is_replaced(tmp_path):
    result, path = assim.run(Lorenz96(), None, assim.ETKF(3), times=[0.05]), tmp_path / "page.html"
    path.write_text("mine")
    with pytest.raises(assim.InputError, match="exists and is no report"):
        assim.report(result, path)
    assert path.read_text() == "mine"
    assim.report(result, path, overwrite=True)
    assert "Cannot tell" in Page(assim.report(result, path)).text


@pytest.mark.slow
def test_the_report_s_memory_is_flat_in_the_number_of_cycles(tmp_path):
    grid = {"y": np.arange(200.0), "x": np.arange(200.0)}
    prior = xr.Dataset({"h": (("member", "y", "x"), np.random.default_rng(1).random((3, 200, 200)))}, grid)

    def peak(cycles):
        rows = {"time": np.arange(cycles), "variable": "h", "x": 1, "y": 1, "value": 0.5, "error_std": 1.0}
        output = tmp_path / f"{cycles}.zarr"
        assim.run(assim.models.Archive(prior, static=True), pd.DataFrame(rows), assim.ETKF(), output=output)
        tracemalloc.start()
        try:
            assim.report(output)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # imports and fonts
    assert peak(100) - peak(4) < 0.25 * 100 * prior["h"][0].nbytes


def test_the_working_folder_is_no_run():
    with pytest.raises(assim.InputError, match="name the output of a run"):
        assim.report(".")
