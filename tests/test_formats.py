"""Output and checkpoints of every format so far open whole, and resume."""

import tarfile

import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import assim
from assim.store.checkpoint import CHECKPOINT_FORMAT
from assim.store.schema import FORMAT
from stored_runs import FOLDER, RUNS, STORED_CYCLES, run


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def stored(request, tmp_path):
    with tarfile.open(FOLDER / f"{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def assert_holds(found, wanted):
    """Every array of `wanted`. Another processor rounds differently, so not to the bit."""
    for node in wanted.subtree:
        for name, array in node.to_dataset(inherit=False).variables.items():
            own = found[node.path][name].variable
            assert (own.dims, own.attrs.get("units")) == (array.dims, array.attrs.get("units")), name
            if array.dtype.kind != "f":
                assert_array_equal(own, array, err_msg=name)
            elif not name.startswith("seconds_"):
                assert_allclose(own, array, rtol=1e-5, atol=1e-6, err_msg=name)


def test_one_number_covers_output_and_checkpoints():
    assert CHECKPOINT_FORMAT == FORMAT


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_and_a_new_run_still_gives_all_its_names(stored, name):
    with assim.open_result(stored / name) as result, xr.open_datatree(stored / name) as plain:
        assert result.attrs["cycles_done"] == STORED_CYCLES
        assert_holds(result, plain)
        assert_holds(run(name, STORED_CYCLES), result)
        assert assim.summarise(result)


@pytest.mark.parametrize("name", RUNS)
def test_it_resumes(stored, name):
    with assim.open_result(stored / name) as before:
        seconds = before["diagnostics/seconds_output"].values
    with run(name, 5, output=stored / name, resume=True) as result:
        assert_holds(result, run(name, 5))
        assert_array_equal(result["diagnostics/seconds_output"][:STORED_CYCLES], seconds)  # not run again
