"""Priors at URLs give the bits of the same files on disk."""

import json
import pickle
import re
import shutil
import socket
import subprocess
import sys
import threading
import warnings
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr

import assim
from assim.store.input.datasets import members_in, open_dataset
from assim.store.input.member_files import member_files
from assim.store.input.priors import open_ensemble
from cluster_models import assert_same_bits, drift_run
from stored_cases import ensemble, table

METHOD = assim.LETKF(radius=6)
FORMATS = ["NETCDF3_64BIT", "NETCDF4", "zarr2", "zarr3"]


def write(dataset, stem, form, consolidated=True):
    if form.startswith("NETCDF"):
        dataset.to_netcdf(f"{stem}.nc", format=form, engine="netcdf4")
        return f"{Path(stem).name}.nc"
    chunks = tuple(1 if dim == "member" else size for dim, size in dataset["heat"].sizes.items())
    encoding = {"chunks": chunks} | ({"shards": dataset["heat"].shape} if form == "zarr3" else {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(
            f"{stem}.zarr", zarr_format=int(form[-1]), consolidated=consolidated, encoding={"heat": encoding}
        )
    return f"{Path(stem).name}.zarr"


class Handler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        server, path = self.server, Path(self.translate_path(self.path))
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if server.token and self.headers.get("Authorization") != server.token:
            return self.send_error(403)
        if path.is_dir() and not server.lists:
            return self.send_error(404)
        if not (wanted and server.ranges and path.is_file()):
            return super().do_GET()
        first, last = wanted.groups()
        content = path.read_bytes()[
            slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
        ]
        server.sent += len(content)
        self.send_response(206)
        self.send_header("Content-Length", len(content))
        self.send_header("Content-Range", f"bytes {first or 0}-{last}/{path.stat().st_size}")
        self.end_headers()
        return self.wfile.write(content)

    def copyfile(self, source, outputfile):
        self.server.sent += len(content := source.read())
        outputfile.write(content)


@contextmanager
def serving(folder, ranges=True, lists=True, token=None):
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        vars(server).update(ranges=ranges, lists=lists, token=token, sent=0, handle_error=lambda *_: None)
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def published(folder, how):
    """Gives the URL of what is in `folder`, with {} for a name."""
    if "zip" in how:
        shutil.make_archive(folder.with_name("all"), "zip", folder)
    if how == "memory":
        memory = fsspec.filesystem("memory")
        memory.put(str(folder), "/priors", recursive=True)
        try:
            yield "memory://priors/{}"
        finally:
            memory.rm("/priors", recursive=True)
    elif "http" in how:
        with serving(folder.parent, ranges="plain" not in how) as server:
            inside = (
                f"zip://{{}}::{server.url}/all.zip" if "zip" in how else f"{server.url}/{folder.name}/{{}}"
            )
            yield "simplecache::" * ("cached" in how) + inside
    else:
        yield f"zip://{{}}::file://{folder.parent}/all.zip" if how == "zip" else f"file://{folder}/{{}}"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "priors").mkdir()
    return tmp_path / "priors"


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("how", ["file", "memory", "zip", "http", "plain http", "cached http", "zip on http"])
def test_a_file_and_a_pattern_give_what_they_do_on_disk(folder, how, form):
    prior = ensemble(members=11).transpose("member", ...)
    whole, expected = write(prior, folder / "whole", form), assim.analyse(prior, table(), METHOD)
    for first, stop in ((0, 2), (2, 10), (10, 11)):  # m10 comes last
        name = write(
            prior.isel(member=slice(first, stop)), folder / f"m{first}", form, consolidated=first != 2
        )
    with published(folder, how) as url:
        for pattern in (whole, name.replace("10", "*")):
            posterior = assim.analyse(url.format(pattern), table(), METHOD)
            xr.testing.assert_identical(posterior, assim.analyse(folder / pattern, table(), METHOD))
            xr.testing.assert_allclose(posterior, expected, atol=1e-6)
            with open_ensemble(member_files(url.format(pattern)), "member") as opened:
                sent = pickle.dumps(opened.isel(member=slice(1, 4)))
            with pickle.loads(sent) as received:
                xr.testing.assert_equal(received, prior.isel(member=slice(1, 4)))


@pytest.mark.parametrize("how", ["memory", "zip", "http", "cached http"])
def test_a_folder_stands_for_its_netcdf_files(folder, how):
    (folder / "run").mkdir()
    for k in range(3):
        write(ensemble(members=2, seed=0), folder / f"run/m{k}", "NETCDF3_64BIT")
    with published(folder, how) as url:
        assert members_in(url.format("run")) == [url.format(f"run/m{k}.nc") for k in range(3)]
        with pytest.raises(assim.InputError, match=r"m1\.nc.* is given twice"):
            members_in([url.format("run/m1.nc"), url.format("run/")])


def test_a_zipped_store_for_each_member(folder):
    prior = ensemble()
    for k in range(2):
        store = folder / write(prior.isel(member=slice(3 * k, 3 * k + 3)), folder / f"m{k}", "zarr2")
        shutil.make_archive(folder / f"m{k}", "zip", store)
    expected = assim.analyse(folder / "m?.zarr", table(), METHOD)
    for pattern in (f"zip::{folder}/m*.zip", f"zip::file://{folder}/m?.zip"):
        xr.testing.assert_identical(assim.analyse(pattern, table(), METHOD), expected)


@pytest.mark.parametrize("form", FORMATS)
def test_another_process_reads_only_its_own_member(folder, form):
    heat = np.random.default_rng(1).normal(size=(16, 250, 250))
    name = write(xr.Dataset({"heat": (("member", "y", "x"), heat)}), folder / "prior", form)
    program = (
        "import pickle, sys; sys.stdout.buffer.write(pickle.load(sys.stdin.buffer)['heat'].values.tobytes())"
    )
    with (
        serving(folder, token="word") as server,
        mock.patch.dict(fsspec.config.conf, http={"headers": {"Authorization": "word"}}),
        open_dataset(f"{server.url}/{name}") as opened,
    ):
        sent = pickle.dumps(opened.isel(member=5))
        done = subprocess.run([sys.executable, "-c", program], input=sent, capture_output=True, timeout=300)
    assert (done.returncode, done.stderr, done.stdout == heat[5].tobytes()) == (0, b"", True)
    assert len(sent) < 20_000 and server.sent < 2 * heat[5].nbytes


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("in_records", [["i2"], ["i1", "f8", "i2", "f4"], []])
def test_classic_files_read_as_the_netcdf_library_reads_them(folder, form, in_records):
    rng = np.random.default_rng(1)
    with netCDF4.Dataset(folder / "a.nc", "w", format=form) as file:
        file.setncatts({"title": "Å title", "levels": np.int16([1, 2, 3]), "empty": ""})
        for dim, size in {"time": None, "y": 5, "x": 7, "letters": 3}.items():
            file.createDimension(dim, size)
        for kind in in_records:
            file.createVariable(kind, kind, ("time", "y", "x"))[:3] = rng.integers(99, size=(3, 5, 7))
        packed = file.createVariable("packed", "u2" if "DATA" in form else "i2", ("y", "x"), fill_value=9)
        packed[:] = np.arange(35).reshape(5, 7)
        packed.setncatts({"scale_factor": np.float32(0.5), "units": "K"})
        file.createVariable("day", "f8").setncatts({"units": "days since 2000-01-01"})
        file["day"][...] = 3
        file.createVariable("name", "S1", ("y", "letters"))[:] = np.array([*"abcdefghijklmno"], "S1").reshape(
            5, 3
        )
    cuts = [
        {},
        {"time": 1, "x": slice(5, 0, -2)},
        {"y": [3, 0], "x": -1},
        {"time": slice(1, 3), "x": slice(0)},
    ]
    with (
        published(folder, "memory") as url,
        open_dataset(url.format("a.nc")) as found,
        open_dataset(folder / "a.nc") as wanted,
    ):
        assert dict(found.dtypes) == dict(wanted.dtypes)
        for cut in cuts:
            for most in (16, 1 << 20):
                with mock.patch("assim.store.input.netcdf3.MOST_READ", most):
                    xr.testing.assert_identical(
                        *(one.isel(cut, missing_dims="ignore") for one in (found, wanted))
                    )


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("kept", [30, -8])
def test_a_file_that_is_cut_short_is_refused(folder, form, kept):
    path = folder / write(ensemble(), folder / "a", form)
    path.write_bytes(path.read_bytes()[:kept])
    with (
        published(folder, "memory") as url,
        pytest.raises(assim.InputError, match=r"cannot read memory://priors/a\.nc"),
    ):
        assim.analyse(url.format("a.nc"), table(), METHOD)


def test_an_archive_and_a_static_ensemble_from_an_experiment_file(folder, cli, tmp_path):
    for day, form in ((1, "NETCDF4"), (2, "NETCDF3_64BIT"), (3, "zarr3")):
        write(ensemble(seed=day).drop_vars("depth").assign_coords(time=day), folder / f"day{day}", form)
    write(ensemble(seed=9), folder / "static", "zarr2")
    table(time=[1, 2, 3]).to_csv(tmp_path / "table.csv", index=False)
    (experiment := tmp_path / "experiment.toml").write_text(
        '[model]\nname = "archive"\n[observations]\npath = "table.csv"\n'
        '[method]\nname = "letkf"\nradius = 6\nadditive = {heat = 0.5}\n'
    )

    def run(name, path, static):
        settings = f"--set=model.path={json.dumps(path)}", f"--set=method.static={static}"
        assert cli("run", experiment, *settings, "--output", tmp_path / name, "--quiet") == (0, "", "")
        return assim.open_result(tmp_path / name)

    expected = run("disk.zarr", "priors/day*", "priors/static.zarr")
    with published(folder, "memory") as url:
        static = url.format("static.zarr")
        assert_same_bits(run("url.zarr", url.format("day*"), static), expected)
        assert_same_bits(run("both.zarr", [url.format("day[12].nc"), "priors/day3.zarr"], static), expected)


def test_the_command_takes_urls_but_writes_neither_beside_nor_over_them(folder, cli, tmp_path):
    name = write(ensemble(), folder / "prior", "zarr2")
    table().to_csv(tmp_path / "table.csv", index=False)
    common = "--observations", tmp_path / "table.csv", "--radius", 6
    with published(folder, "zip") as url:
        assert cli("analyse", url.format(name), *common, "--output", tmp_path / "out.nc")[0] == 0
    with xr.open_dataset(tmp_path / "out.nc") as found:
        xr.testing.assert_equal(found, assim.analyse(folder / name, table(), METHOD))
    for url in (f"file://{folder / name}", f"simplecache::file://{folder / name}"):
        code, _, err = cli("analyse", url, *common, "--beside", "_analysis")
        assert code == 2 and f"--beside cannot write beside a URL, such as {url}" in err
        code, _, err = cli("analyse", url, *common, "--output", folder / name, "--overwrite")
        assert code == 2 and "would change" in err


@pytest.mark.parametrize("how", ["file", "memory", "zip", "http"])
def test_what_is_missing_or_of_another_kind_is_named(folder, how):
    (folder / "notes.txt").write_text("some words")
    with published(folder, how) as url:
        for name, message in {
            "absent.nc": r"cannot read .*absent\.nc.*: No such file or directory",
            "absent*.nc": r"no file matches .*absent\*\.nc",
            "notes.txt": r"cannot read .*notes\.txt.* NetCDF",
        }.items():
            with pytest.raises(assim.InputError, match=message):
                assim.analyse(url.format(name), table(), METHOD)


def test_a_missing_protocol_or_package_is_named(folder):
    with pytest.raises(assim.InputError, match=r"cannot read nowhere://a\.nc: Protocol not known"):
        open_dataset("nowhere://a.nc")
    absent = {"class": "absent_package.System", "err": "Install absent_package to read it"}
    with (
        mock.patch.dict(sys.modules["fsspec.registry"].known_implementations, absent=absent),
        pytest.raises(assim.InputError, match=r"absent://a/\*\.nc: Install absent_package"),
    ):
        members_in("absent://a/*.nc")
    name = write(ensemble(), folder / "prior", "NETCDF4")
    with (
        published(folder, "memory") as url,
        mock.patch.dict(sys.modules, h5netcdf=None),
        pytest.raises(assim.InputError, match="pip install h5netcdf"),
    ):
        open_dataset(url.format(name))


def test_a_server_that_refuses_or_cannot_list_or_is_down(folder):
    for consolidated in (True, False):
        write(ensemble(), folder / str(consolidated), "zarr2", consolidated)
    with serving(folder, lists=False) as server:
        xr.testing.assert_equal(open_dataset(*members_in(f"{server.url}/True.zarr/")), ensemble())
        with pytest.raises(assim.InputError, match="needs consolidated metadata"):
            open_dataset(f"{server.url}/False.zarr")
        name = write(ensemble(), folder / "prior", "NETCDF4")
        with open_dataset(*members_in(f"{server.url}/{name}?signature=a")) as opened:
            xr.testing.assert_equal(opened, ensemble())
    with serving(folder, token="word") as server, pytest.raises(assim.InputError, match="403"):
        open_dataset(f"{server.url}/{name}")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(assim.InputError, match="Cannot connect"):
            open_dataset(f"http://127.0.0.1:{deaf.getsockname()[1]}/{name}")


def with_pickle_codec(path, old, new):
    text = json.dumps(json.loads(path.read_bytes()))
    assert old in text
    path.write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("form", "file", "how"),
    [
        ("zarr2", "x/.zarray", "file"),
        ("zarr2", "x/.zarray", "memory"),
        ("zarr2", ".zmetadata", "memory"),
        ("zarr3", "x/zarr.json", "file"),
        ("zarr3", "x/zarr.json", "zip"),
        ("zarr3", "zarr.json", "zip"),
    ],
)
def test_the_pickle_codec_is_refused(folder, form, file, how):
    name = write(ensemble(), folder / "prior", form, consolidated="/" not in file)
    change = (
        ('"filters": null', '"filters": [{"id": "pickle"}]'),
        ('"name": "zstd"', '"name": "numcodecs.pickle"'),
    )
    with_pickle_codec(folder / name / file, *change[form == "zarr3"])
    with published(folder, how) as url, pytest.raises(assim.InputError, match="pickle codec"):
        assim.analyse(url.format(name), table(), METHOD)


@pytest.mark.parametrize("file", [".zmetadata", "forecast/heat/.zarray"])
def test_the_pickle_codec_is_refused_in_a_result(tmp_path, file):
    drift_run(output=tmp_path / "run.zarr")
    with_pickle_codec(tmp_path / "run.zarr" / file, '"filters": null', '"filters": [{"id": "pickle"}]')
    with pytest.raises(assim.InputError, match="pickle codec"):
        assim.open_result(tmp_path / "run.zarr")
