import os
import signal
import subprocess
import sys

import pytest
import xarray as xr

import assim
from cluster_cases import (
    CASES,
    ENVIRONMENT,
    assert_as_reference,
    launch,
    mpiexec,
    script,
    wait_until,
    write_experiment,
)
from cluster_models import assert_same_bits, drift_run, faulty

EVERY_CASE = """
    import warnings
    import numba, psutil, pytest
    from cluster_cases import *
    from cluster_models import *
    from assim.parallel import mpi

    mpi.LONGEST_MESSAGE = 10_001  # so that messages are split, as those past 2 GiB are
    for name, case in CASES.items():
        case(backend="mpi", output=f"{name}.zarr").close()
    letkf(backend="mpi", output="letkf.nc").close()
    drift_run(backend="mpi", output="begun.zarr", resume=True)

    sockets = psutil.Process().net_connections()
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} <= {"127.0.0.1", "::1"}

    @numba.njit
    def halve(values):
        return values / 2

    class InMain(Drift):
        def advance(self, state, start, end, member):
            if member.index == 6 and end == 2:
                warnings.warn("from the last member")
            return state.assign(salt=("x", halve(state.salt.values)))

    # Every rank gets the result, and rank 0 the warnings.
    with warnings.catch_warnings(record=True) as caught:
        result = drift_run(InMain(), 2, backend="mpi")
    assert [str(one.message) for one in caught] == ["from the last member"] * (mpi.link().rank == 0)
    assert result["salt"].shape == (2, 12)

    # Every rank gets an error too, and can go on.
    with pytest.raises(ZeroDivisionError, match="member 6 in cycle 2"):
        drift_run(Faulty(plan="plan"), backend="mpi")
    with pytest.raises(assim.InputError, match="workers is 5, but MPI has"):
        drift_run(backend="mpi", workers=5)
    policy = assim.OnFailure(replace=0.2)
    drift_run(Faulty(plan="plan"), backend="mpi", on_failure=policy, output="mended.zarr")
"""


@pytest.mark.filterwarnings("ignore:member 6 failed")
@pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow), 3]
)
def test_any_number_of_ranks_gives_the_same_bits(tmp_path, ranks):
    model = faulty(tmp_path, "raise 6 2 -1")
    drift_run(cycles=2, output=tmp_path / "begun.zarr", workers=2)
    done = launch(*mpiexec(ranks), *script(tmp_path, EVERY_CASE), folder=tmp_path)
    assert done.returncode == 0, done.stderr
    for case in CASES:
        assert_as_reference(xr.open_datatree(tmp_path / f"{case}.zarr"), case)
    with xr.open_datatree(tmp_path / "letkf.nc") as result:
        assert_as_reference(result, "letkf")
    assert_same_bits(drift_run(cycles=5, output=tmp_path / "begun.zarr", resume=True), drift_run(cycles=5))
    mended = drift_run(model, on_failure=assim.OnFailure(replace=0.2))
    assert_same_bits(xr.open_datatree(tmp_path / "mended.zarr"), mended)


def test_an_error_on_one_rank_ends_a_job_whose_other_rank_is_busy(tmp_path):
    (tmp_path / "plan").write_text("hang 0 1 -1\nraise 6 1 -1")
    source = """
        from cluster_models import *
        from assim.parallel import mpi
        mpi.PATIENCE = 0.5
        drift_run(Faulty(plan="plan"), backend="mpi")
    """
    done = launch(*mpiexec(2), *script(tmp_path, source), folder=tmp_path, timeout=300)  # the hang is 600 s
    assert done.returncode != 0
    assert "ZeroDivisionError: the solver broke" in done.stderr
    assert "member 6 in cycle 1" in done.stderr


@pytest.mark.slow
def test_an_error_in_the_script_of_one_rank_ends_the_job(tmp_path):
    source = """
        from cluster_models import *
        from assim.parallel import mpi
        drift_run(backend="mpi", cycles=1)
        assert mpi.link().rank == 1, "only rank 0 fails"
        drift_run(backend="mpi")
    """
    done = launch(*mpiexec(2), *script(tmp_path, source), folder=tmp_path, timeout=300)
    assert done.returncode != 0
    assert "only rank 0 fails" in done.stderr


@pytest.mark.slow
def test_a_signal_stops_every_rank_at_a_checkpoint(tmp_path, cli):
    experiment = write_experiment(tmp_path)
    (tmp_path / "hold-3").touch()
    command = [*mpiexec(2), sys.executable, "-m", "assim", "run", experiment, "--backend=mpi"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as job:
        wait_until((tmp_path / "holding").exists)
        os.kill(int((tmp_path / "holding").read_text()), signal.SIGUSR1)  # rank 1 alone
        (tmp_path / "hold-3").unlink()
        errors = job.communicate(timeout=300)[1]
    assert job.returncode == 75, errors
    assert errors.count("stopped by a signal with 3 of 5 cycles") == 1
    assert cli("run", experiment, "--resume")[0] == 0
    assert cli("run", experiment, "--output", tmp_path / "unbroken.zarr")[0] == 0
    assert_same_bits(xr.open_datatree(tmp_path / "run.zarr"), xr.open_datatree(tmp_path / "unbroken.zarr"))


@pytest.mark.slow
def test_a_message_past_2_gib_arrives_whole(tmp_path):
    source = """
        import numpy as np
        from assim.parallel import collective, open_backend

        def send(worker):
            values = np.zeros(2**31 + 5, np.uint8)
            values[[0, 2**30, -1]] = 1, 2, 3
            return {0: [values]} if worker.rank else {}

        def receive(worker, mail):
            return [(len(values), values[[0, 2**30, -1]].tolist()) for (values,) in mail.values()]

        @collective
        def main(backend):
            with open_backend(backend, None) as pool:
                assert pool.exchange(send, receive) == [[(2**31 + 5, [1, 2, 3])], []]

        main(backend="mpi")
    """
    done = launch(*mpiexec(2), *script(tmp_path, source), folder=tmp_path)
    assert done.returncode == 0, done.stderr


def test_separate_jobs_of_one_rank_are_explained(tmp_path):
    mpiexec(1)
    command = sys.executable, "-m", "assim", "run", write_experiment(tmp_path), "--backend=mpi"
    done = launch(*command, folder=tmp_path, SLURM_STEP_NUM_TASKS="4")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "4 separate jobs of one rank" in done.stderr
    assert not (tmp_path / "run.zarr").exists()


def test_a_missing_mpi4py_is_named(tmp_path, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    code, _, errors = cli("run", write_experiment(tmp_path), "--backend=mpi")
    assert code == 2
    assert "pip install 'assim[mpi]'" in errors
