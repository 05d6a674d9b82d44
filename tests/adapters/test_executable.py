import time
from dataclasses import replace
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import assim
from assim_adapters._perturbing import smooth_noise
from assim_adapters._templates import fill, placeholders
from assim_adapters.executable import Executable
from coupled_cases import assert_same_on_every_back_end, example


@pytest.fixture(scope="module")
def built(tmp_path_factory, c_compiler):
    folder = tmp_path_factory.mktemp("it's a $model")
    example("executable_model").build(folder)
    return folder


@pytest.fixture
def ring(built):
    return Executable(
        built,
        ["./ring"],
        "restart.nc",
        ["tracer"],
        initial_command=["./ring", "--cold", "${seed}"],
        templates=["ring.in"],
        parameters={"diffusion": 0.05},
    )


def test_assimilation_beats_the_run_without_data(ring):
    times, method = np.arange(1, 7) * 4, assim.LETKF(8, radius=20, inflation=1.05)
    result = assim.run(ring, assim.Twin(error_std=0.1, stride=6), method, times=times)
    free = assim.run(ring, None, method, times=times[-1:])
    error = assim.diagnostics.state_scores(free, result["truth"].to_dataset())["rmse"].item()
    assert result["diagnostics/rmse"][-1] < 0.4 * error


@pytest.mark.slow
def test_the_same_bits_on_every_back_end_and_across_a_resume(built, tmp_path):
    assert_same_on_every_back_end(built / "ring.toml", tmp_path, "method.members=3")


def test_a_resume_gives_the_same_bits_and_the_logs_are_kept(ring, tmp_path):
    arguments = ring, assim.Twin(error_std=0.1, stride=6), assim.LETKF(3, radius=20)
    assim.run(*arguments, times=[4], output=tmp_path / "run.nc")
    resumed = assim.run(*arguments, times=[4, 8], output=tmp_path / "run.nc", resume=True, workers=2)
    np.testing.assert_array_equal(resumed["tracer"], assim.run(*arguments, times=[4, 8], workers=1)["tracer"])
    log = (tmp_path / "run.nc.members" / "0002" / "assim.log").read_text()
    assert "reached step 4" in log and "reached step 8" in log


def test_variables_that_are_not_assimilated_travel_with_a_particle(ring, tmp_path):
    def sources(observations, name):
        assim.run(
            ring, observations, assim.ParticleFilter(5, threshold=1.0), times=[4], output=tmp_path / name
        )
        restarts = sorted((tmp_path / f"{name}.members").glob("0*/restart.nc"))
        return [xr.load_dataset(path)["source"].values.tobytes() for path in restarts]

    free = sources(None, "free.zarr")
    resampled = sources(assim.Twin(error_std=0.01), "resampled.zarr")
    assert len(set(free)) == 5 and len(set(resampled)) == 1 and resampled[0] in free


def test_they_travel_with_a_particle_that_migrates(ring, tmp_path):
    def sources(exchange):
        method, output = assim.ParallelMCF(4, 2, exchange, threshold=1.0), tmp_path / f"{exchange}.zarr"
        assim.run(ring, assim.Twin(error_std=0.01), method, times=[4], output=output)
        restarts = sorted(output.with_suffix(".zarr.members").glob("0*/restart.nc"))
        return {xr.load_dataset(path)["source"].values.tobytes() for path in restarts}

    apart, migrated = sources("weighted"), sources("migration")
    assert len(apart) == 2 and len(migrated) == 1 and migrated < apart


def test_a_failure_gives_the_end_of_the_log(ring):
    with pytest.raises(
        assim.InputError, match=r"./ring exited with code 3;.* ends: diffusion over 0.5"
    ) as caught:
        assim.run(replace(ring, parameters={"diffusion": 0.9}), None, assim.ETKF(2), times=[1], workers=1)
    assert "member 0 in cycle 1" in caught.value.__notes__[0]


@pytest.fixture
def stub(tmp_path):
    """A model whose restart has records, time levels and a fill value, and whose program is any command."""
    (tmp_path / "model").mkdir()
    with netCDF4.Dataset(tmp_path / "model" / "state.nc", "w") as file:
        for dim, size in {"record": None, "level": 2, "x": 3}.items():
            file.createDimension(dim, size)
        file.createVariable("x", "f8", "x")[:] = [0, 1, 2]
        file.createVariable("other", "f8", "x")[:] = [7, 8, 9]
        heat = file.createVariable("heat", "f4", ("record", "level", "x"), fill_value=-9.0)
        heat[:] = np.where([True, False, False], -9, np.arange(12).reshape(2, 2, 3))
    return Executable(tmp_path / "model", ["touch", "state.nc"], "state.nc", ["heat"], select={"level": 0})


def advanced(model, change=0.0):
    member = assim.Member(0, folder=model.directory.parent / "members")
    state = model.initial(member)
    state["heat"][1:] += change
    return model.advance(state, 0, 1, member), member.workdir


def test_only_the_selected_part_of_a_restart_changes(stub):
    state, folder = advanced(stub, 100)
    assert state["heat"].values.tolist() == [-9, 107, 108]
    expected = xr.load_dataset(stub.directory / "state.nc")
    expected["heat"][1, 0] += 100
    xr.testing.assert_identical(xr.load_dataset(folder / "state.nc"), expected)
    perturbed = advanced(replace(stub, initial_std={"heat": 1.0}))[0]["heat"].values
    assert perturbed[0] == -9 and (perturbed[1:] != [7, 8]).all()


def test_arguments_stay_text_behind_a_launcher_and_a_new_restart_is_taken_up(stub):
    name = "a b; touch 'x' $(touch y) *${end}"
    model = replace(stub, launcher=["env", "A=1"], command=["cp", "state.nc", name], new_restart=name)
    state, folder = advanced(model, 1)
    assert state["heat"].values.tolist() == [-9, 8, 9]
    assert sorted(path.name for path in folder.iterdir()) == ["assim.log", "state.nc"]


def test_a_script_that_is_a_template_is_run_filled_in(stub):
    (script := stub.directory / "run.sh").write_text("#!/bin/sh\necho until ${end}\ntouch state.nc\n")
    script.chmod(0o755)
    _, folder = advanced(replace(stub, command=["./run.sh"], templates=["run.sh"]))
    assert (folder / "assim.log").read_text().endswith("until 1\n")


def test_a_timeout_ends_the_program_and_its_children(stub):
    script = "sleep 600 & echo $! > child; echo waiting; wait"
    with pytest.raises(assim.InputError, match=r"ran past its timeout of 2 s;.* ends: waiting"):
        advanced(replace(stub, command=["sh", "-c", script], timeout=2))
    status = Path("/proc") / (stub.directory.parent / "members/0000/child").read_text().strip() / "status"
    for _ in range(200):
        try:
            if "zombie" in status.read_text():
                return
        except OSError:
            return
        time.sleep(0.05)
    pytest.fail("the program's child is still running")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"command": ["true"]}, "true did not write state.nc"),
        ({"command": ["truncate", "--size=9", "state.nc"]}, "left a bad restart file"),
        ({"command": ["./absent"]}, "cannot start .*absent: No such file"),
        ({"command": "./model -v"}, "command must be a list of words"),
        ({"command": ["echo", "${strat}"]}, "unknown placeholder .*did you mean 'start'"),
        ({"variables": ["heet"]}, "has no variable 'heet'; did you mean 'heat'"),
        ({"restart": "../model/state.nc"}, "must lie inside a member's folder"),
        ({"link": ["state.nc"]}, "is each member's own"),
        ({"templates": ["absent.nml"]}, "cannot read .*absent.nml"),
        ({"initial_restart": "ic${number:03d}.nc"}, "cannot read .*ic001.nc"),
        ({"select": {"level": 2}}, "has 2 entries along 'level'"),
        ({"select": {"levels": 0}}, "no dimension"),
        ({"parameters": {"seed": 3}}, "cannot set 'seed'"),
    ],
)
def test_bad_input_is_named(stub, changes, message):
    before = (stub.directory / "state.nc").read_bytes()
    with pytest.raises(assim.InputError, match=message):
        advanced(replace(stub, **changes), 1)
    assert (stub.directory / "state.nc").read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_templates_as_people_save_them(stub, encoding):
    (stub.directory / "in.nml").write_bytes("n = ${end} ! °C\r\n".encode(encoding))
    _, folder = advanced(replace(stub, templates=["in.nml"]))
    assert (folder / "in.nml").read_bytes() == "n = 1 ! °C\r\n".encode(
        encoding if encoding == "cp1252" else "utf-8"
    )


def test_dates_in_templates():
    text = "${start} ${end:%Y%m%d_%H} ${duration} ${number:03d} $${HOME} $HOME"
    windows = [np.array(["2020-02-28", "2020-02-29T06"], "M8[ns]")]
    windows += [[cftime.Datetime360Day(2020, 2, 28), cftime.Datetime360Day(2020, 2, 29, 6)]]
    for window in windows:
        filled = fill(text, placeholders(assim.Member(4), *window), "here")
        assert filled == "2020-02-28T00:00:00 20200229_06 108000 005 ${HOME} $HOME"


@given(st.text("${}:ad3. \n", max_size=12))
def test_any_template_is_filled_or_refused(text):
    try:
        filled = fill(text, {"a": 1.5, "d": "x"}, "here")
    except assim.InputError:
        return
    assert "${" in text or filled == text


def test_smooth_noise_has_unit_variance_up_to_the_edges():
    rng = np.random.default_rng(1)
    draws = np.array([smooth_noise((3, 12), 2.0, rng) for _ in range(1500)])
    np.testing.assert_allclose(draws.var(axis=0), 1, atol=4.5 * (2 / 1500) ** 0.5)
    assert np.mean(draws[:, 1, 4] * draws[:, 1, 7]) == pytest.approx(np.exp(-9 / 16), abs=0.12)
