"""Runs and analyses that read large files in parts give what the whole table in memory gives."""

import json
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.api.arguments import parse_setup
from assim.cli import main
from assim.observations.located import Status, locate
from assim.observations.readers import selection
from assim.observations.readers.large_table import LargeTable
from assim.observations.region import region_around
from assim.runtime import parked_windows, spooled_windows
from assim.state.layout import Layout
from cluster_cases import launch, mpiexec, script
from product_files import write_ghrsst

START, DAYS = "2020-01-01", pd.date_range("2020-01-02", periods=4)
METHOD = assim.LETKF(4, "1500 km")
SST = {"rename": {"sea_surface_temperature": "sst"}}


@dataclass
class Basin(assim.Simulation):
    """It lies across the meridian of Greenwich."""

    def initial(self, member):
        fields = {name: (("lat", "lon"), 288 + member.rng.normal(size=(6, 8))) for name in ("sst", "salt")}
        return xr.Dataset(fields, {"lat": np.arange(10.0, 40, 5), "lon": np.arange(-20.0, 20, 5)})

    def advance(self, state, start, end, member):
        return state + member.rng.normal(0, 0.3)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(selection, "LARGE", 300)
    monkeypatch.setattr(parked_windows, "PARCEL", 60)


@pytest.fixture
def buoys(tmp_path):
    """Each file spans more than the run. The last alone has salinity, and times in milliseconds."""
    rng = np.random.default_rng(1)
    for k in range(3):
        offsets = pd.to_timedelta(rng.integers(-86400, 5 * 86400, 400) + 0.25 * (k == 2), "s")
        columns = {
            "time": pd.Timestamp(START) + offsets,
            "variable": rng.choice(["sst", "salt"][: 1 + (k == 2)], 400),
            "value": rng.normal(288, 1, 400),
            "error_std": rng.uniform(0.5, 1, 400),
            "lat": rng.uniform(-10, 60, 400),
            "lon": rng.uniform(-50, 50, 400) % 360,
            "platform": f"ship {k}",
        }
        pd.DataFrame(columns).to_csv(tmp_path / f"buoys{k}.csv", index=False)
    return str(tmp_path / "buoys*.csv")


def run(observations, method=METHOD, times=DAYS, **options):
    return assim.run(Basin(), observations, method, start=START, times=times, workers=1, **options)


def placed(group, *dropped):
    frame = (
        xr.Dataset(group.data_vars).to_dataframe().drop(columns=["rank", "crps", *dropped], errors="ignore")
    )
    return frame[~frame["status"].isin(["outside_domain", "outside_window", "flagged"])].reset_index(
        drop=True
    )


def assert_same(streamed, whole, *dropped):
    for name in ("sst", "salt", "sst_spread"):
        xr.testing.assert_identical(streamed[name], whole[name])
    found, expected = (placed(result["observations"], *dropped) for result in (streamed, whole))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert (found["status"] == "used").sum() > 20


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (METHOD, {}),
        (METHOD, {"superob": {"sst": "900 km"}, "thin": {"salt": "900 km"}, "area_radius": "800 km"}),
        (assim.LETKF(4, "1500 km", asynchronous=2), {"background_check": 1.5}),
        (
            assim.LETKF(4, "1500 km", asynchronous=2),
            {"bias": "platform", "bias_std": 0.5, "time_mean": {"salt": "12 hours"}},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:means over an interval that does not lie within one window")
def test_a_run_has_the_bits_of_the_whole_table_and_counts_the_rest(buoys, method, options):
    table = assim.read_observations(buoys, **options)
    streamed = run(assim.ObservationFiles(buoys, **options), method)
    assert_same(streamed, run(table, method))
    untimely = (~table["time"].between(START, DAYS[-1], inclusive="right")).sum()
    listed, outside = streamed["observations"].sizes["observation"], streamed.attrs["left_out_region"]
    assert streamed.attrs["left_out_period"] == untimely and listed + outside + untimely == 1200
    assert f"{outside} outside the region, {untimely} outside the period" in assim.summarise(streamed)


def test_perturbations_are_those_of_the_rows_that_are_listed(buoys):
    streamed = run(buoys, method := assim.EnKF(4, "1500 km"))
    listed = assim.read_observations(buoys).iloc[np.sort(streamed["observations/row"].values)]
    assert_same(streamed, run(listed, method), "row")


def test_small_files_give_every_row_a_status(buoys, monkeypatch):
    monkeypatch.setattr(selection, "LARGE", 1200)
    result = run(buoys)
    assert result["observations"].sizes["observation"] == 1200 and "left_out_region" not in result.attrs


def test_only_a_parcel_is_ever_located(buoys, monkeypatch):
    sizes, windows = [], spooled_windows.TableWindows
    monkeypatch.setattr(
        spooled_windows, "TableWindows", lambda *all_: sizes.append(len(all_[0])) or windows(*all_)
    )
    counts = pd.Series(run(buoys)["observations/observation_time"].values).dt.ceil("D").value_counts()
    assert len(sizes) == 4 and max(sizes) < counts.max() + 10


def test_satellite_files_and_a_function_that_cannot_be_pickled(tmp_path, buoys):
    for k, day in enumerate(pd.date_range("2019-12-31", periods=6)):
        write_ghrsst(tmp_path / f"sst{k}.nc", day, step=5, seed=k)
    lock = threading.Lock()

    def mean(sst, salt):
        with lock:
            return (sst + salt) / 2

    sources = [(tmp_path / "sst*.nc", SST), (buoys, {"operator": {"salt": mean}})]
    streamed = run([assim.ObservationFiles(path, **options) for path, options in sources])
    assert_same(streamed, run([assim.read_observations(path, **options) for path, options in sources]), "row")
    assert streamed.attrs["left_out_cells"] > 0.9 * 6 * 36 * 72


def test_kernels_and_mean_surfaces_that_only_late_files_have(tmp_path, buoys):
    class Deep(Basin):
        def initial(self, member):
            state = super().initial(member).assign_coords(mdt=(("lat", "lon"), np.full((6, 8), 7.0)))
            return state.assign(oxygen=state["salt"] + xr.DataArray([0, 1.0], {"depth": [0.0, 100]}))

    (tmp_path / "buoys3.csv").write_text(
        "time,variable,value,error_std,lat,lon,kernel,kernel_levels,kernel_along,mean_surface\n"
        "2020-01-05,oxygen,289,1,20,0,0.5 0.5,20 60,depth,\n"
        "2020-01-05,sst,281,1,20,0,,,,6.5\n2020-01-05,sst,281,1,25,0,,,,mdt\n"
    )
    streamed, whole = (
        assim.run(Deep(), given, METHOD, start=START, times=DAYS)
        for given in (buoys, assim.read_observations(buoys))
    )
    assert_same(streamed, whole)
    assert streamed["observations/observation_depth"].max() == 40


def test_a_long_grid_comes_in_batches_and_gives_the_times(tmp_path):
    coords = {"time": DAYS, "lat": np.arange(-58.0, 60, 4), "lon": np.arange(1.0, 360, 4)}
    sst = xr.DataArray(np.random.default_rng(0).normal(288, 1, (4, 30, 90)), coords)
    xr.Dataset({"sst": sst, "sst_error": sst * 0 + 1}).to_netcdf(path := tmp_path / "grid.nc")
    streamed = run(path, times=None)
    assert_same(streamed, run(assim.read_observations(path)), "row")
    assert streamed["observations"].sizes["observation"] + streamed.attrs["left_out_cells"] == sst.size


def test_a_streamed_run_resumes_from_a_tables_checkpoint_and_sees_changes(buoys, tmp_path):
    files, output = assim.ObservationFiles(buoys, background_check=3), tmp_path / "run.zarr"
    run(assim.read_observations(buoys, background_check=3), times=DAYS[:2], output=output).close()
    run(files, times=DAYS[:3], output=output, resume=True).close()
    with pytest.raises(assim.InputError, match=r"cycle 1 .* now have another operator"):
        run(buoys, output=output, resume=True)
    whole = run(files)
    with run(files, output=output, resume=True) as resumed:
        assert_same(resumed, whole)
        assert resumed.attrs["left_out_period"] == whole.attrs["left_out_period"]
    table = pd.read_csv(path := tmp_path / "buoys1.csv", dtype=str)
    table.loc[table["time"].str.startswith("2020-01-02"), "value"] = "289"
    table.to_csv(path, index=False)
    with pytest.raises(assim.InputError, match=r"observations of cycle 2 \(.*\) have changed"):
        run(files, times=pd.date_range("2020-01-02", periods=5), output=output, resume=True)


@pytest.mark.slow
def test_dask_gives_the_same_bits(buoys):
    spread = assim.run(Basin(), buoys, METHOD, start=START, times=DAYS, backend="dask", workers=2)
    assert_same(spread, run(buoys))


@pytest.mark.slow
def test_mpi_gives_the_same_bits(buoys, tmp_path):
    source = f"""
        import sys
        sys.path.insert(0, {str(Path(__file__).parent)!r})
        from test_large_observations import *
        selection.LARGE, parked_windows.PARCEL = 300, 60
        assim.run(Basin(), {buoys!r}, METHOD, start=START, times=DAYS, backend="mpi", output="run.zarr")
    """
    done = launch(*mpiexec(3), *script(tmp_path, source), folder=tmp_path)
    assert done.returncode == 0, done.stderr
    with assim.open_result(tmp_path / "run.zarr") as result:
        assert result.attrs["left_out_region"] > 0
        assert_same(result, run(buoys))


def test_a_fault_names_its_file_and_row_before_the_first_forecast(buoys, tmp_path, monkeypatch):
    monkeypatch.setattr(Basin, "advance", lambda *_: pytest.fail("a forecast was made"))
    (tmp_path / "buoys3.csv").write_text(
        "time,variable,value,error_std,lat,lon\n" + "2020-01-05,sst,1,1,20,0\n2020-01-05,sst,1,1,140,0\n"
    )
    with pytest.raises(assim.InputError, match=r"buoys3.csv, row 1 .*are the columns swapped"):
        run(buoys)


def test_rows_that_two_files_share_are_warned_of_once(buoys, tmp_path):
    (tmp_path / "buoys3.csv").write_text((tmp_path / "buoys0.csv").read_text())
    with pytest.warns(assim.AssimWarning, match="buoys3.csv, row .* repeats an earlier row") as caught:
        streamed = run(buoys)
    with warnings.catch_warnings(action="ignore"):
        assert_same(streamed, run(assim.read_observations(buoys)))
    assert len(caught) == 1


def test_the_bias_groups_of_all_files_are_known_at_the_start(tmp_path, buoys):
    for platform in ("Terra", "Aqua"):
        write_ghrsst(tmp_path / f"{platform}.nc", START, step=5, platform=platform)
    files = [
        assim.ObservationFiles(tmp_path / "*.nc", bias="platform", bias_std=0.2, **SST),
        assim.ObservationFiles(buoys, bias={"salt": "platform"}, bias_std=3),
    ]
    setup = parse_setup(Basin(), files, METHOD, START, DAYS, 1)
    assert isinstance(setup.observations, LargeTable)
    assert list(setup.biases.items()) == [("salt:ship 2", 3), ("sst:Aqua", 0.2), ("sst:Terra", 0.2)]


def test_an_analysis_reads_its_part(tmp_path, buoys, capsys):
    coords = {"lat": np.arange(10.0, 40, 5), "lon": np.arange(-20.0, 20, 5)}
    values = np.random.default_rng(0).normal(288, 1, (4, 6, 8))
    prior = xr.Dataset(dict.fromkeys(["sst", "salt"], (("member", "lat", "lon"), values)), coords)
    (posterior, report), (expected, whole) = (
        assim.analyse(prior, given, METHOD, return_observations=True)
        for given in (buoys, assim.read_observations(buoys))
    )
    xr.testing.assert_identical(posterior, expected)
    pd.testing.assert_frame_equal(placed(report), placed(whole), check_exact=True)
    assert report.sizes["observation"] + (outside := report.attrs["left_out_region"]) == 1200
    prior.to_netcdf(tmp_path / "prior.nc")
    files = [word for k in range(3) for word in ("--observations", buoys.replace("*", str(k)))]
    output = tmp_path / "out.nc"
    assert not main(
        ["analyse", *files, str(tmp_path / "prior.nc"), "--radius", "1500 km", "--output", str(output)]
    )
    assert f"left out while reading: {outside} outside the region" in capsys.readouterr().out
    np.testing.assert_array_equal(xr.load_dataset(output)["sst"], expected["sst"])


def test_an_experiment_file_streams_its_sources(tmp_path, buoys, capsys):
    (tmp_path / "basin.py").write_text(f"from {__name__} import Basin\n")
    (path := tmp_path / "run.toml").write_text(
        '[model]\nname = "basin.py:Basin"\n[method]\nname = "letkf"\nmembers = 4\nradius = "1500 km"\n'
        '[time]\nstart = 2020-01-01\nstep = "1 day"\ncycles = 4\n[output]\npath = "run.nc"\n'
        '[observations]\npath = "buoys*.csv"\nregion = { lon = [-10, 40] }\nperiod = [2020-01-02, ""]\n'
        "representation_error = { lat = [10, 40], std = [0.1, 2] }\n"
    )
    assert not main(["check", str(path)]) and not main(["run", str(path)])
    assert capsys.readouterr().out.count("left out while reading") == 2
    table = assim.read_observations(buoys)
    table = table[((table["lon"] >= 350) | (table["lon"] <= 40)) & (table["time"] >= "2020-01-02")]
    table["error_std"] = np.hypot(table["error_std"], np.interp(table["lat"], [10, 40], [0.1, 2]))
    with xr.open_datatree(tmp_path / "run.nc") as result:
        np.testing.assert_array_equal(result["sst"], run(table)["sst"])
        assert json.loads(result.attrs["settings"])["observations"]["files"] == 3
    with pytest.raises(assim.InputError, match="input"):
        run(assim.ObservationFiles(tmp_path / "ru*.nc"), output=tmp_path / "run.nc", overwrite=True)


def _curved(lat, lon):
    return {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}


_J, _I = np.mgrid[-1:1:5j, -1:1:6j]
GRIDS = {
    "sorted across the seam": {"lat": ("j", 30 + 9 * _J[:, 0]), "lon": ("i", [0, 5, 10, 345, 350, 355])},
    "coarse and global": {"lat": ("j", 60 + 22 * _J[:, 0]), "lon": ("i", np.arange(0, 360, 60))},
    "sheared over the date line": _curved(50 + 15 * _J + 5 * _I, (360 + 25 * _I + 9 * _J) % 360 - 180),
    "around the pole": _curved(90 - 15 * np.hypot(_J, _I), np.degrees(np.arctan2(_J, _I))),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_grids_region_leaves_out_much_but_nothing_that_it_could_place(name):
    layout = Layout(xr.Dataset({"sst": (("j", "i"), _J)}, GRIDS[name]), ["sst"])
    lat, lon = np.random.default_rng(0).uniform([-90, -180], [90, 360], (20000, 2)).T
    table = assim.read_observations(
        pd.DataFrame({"sst": 1.0, "lat": lat, "lon": lon}), variables="sst", error_std=1
    )
    outside = region_around(layout, {"sst"}, list(table)).rows_outside(table, str, strict=True)
    status = locate(table, layout, None).status
    assert (status[outside] == Status.OUTSIDE_DOMAIN).all()
    assert outside.mean() > 0.4 and (status == Status.USED).sum() > 50


def test_no_region_where_a_row_may_be_placed_otherwise():
    state = xr.Dataset({"sst": (("j", "i"), _J), "zonal": ("j", _J[:, 0])}, GRIDS["sorted across the seam"])
    layout = Layout(state, ["sst", "zonal"])
    assert region_around(layout, {"sst"}, ["lat", "lon"])
    assert region_around(layout, {"sst", "zonal"}, ["lat", "lon"]) is None
    assert region_around(layout, {"sst"}, ["lat", "lon", "flat_index"]) is None
