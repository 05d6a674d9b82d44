"""On the two-node SLURM of .ci/slurm, and on no other."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

from cluster_cases import launch, wait_until, write_experiment
from cluster_models import assert_same_bits

pytestmark = pytest.mark.skipif(
    "ASSIM_TEST_SLURM" not in os.environ,
    reason="needs the test cluster: .ci/slurm .venv/bin/python -m pytest tests/test_slurm.py",
)
SCRIPTS = Path(__file__).parents[1] / "slurm"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = write_experiment(tmp_path / """it's a "run" $HOME""").parent
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    yield folder
    slurm("scancel", "--me")
    for log in (*folder.glob("*.log"), *folder.glob("*.out")):
        print(log.name, log.read_text(), sep="\n")


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def finished(job):
    wait_until(lambda: not slurm("squeue", "--noheader", "--jobs", job))
    return slurm("scontrol", "show", "job", job)


def holding(folder, job):
    wait_until(lambda: (folder / "holding").exists() or not slurm("squeue", "--noheader", "--jobs", job))
    return int((folder / "holding").read_text())


def interrupt(folder, job, *signal):
    """In the third cycle."""
    holding(folder, job)
    slurm("scancel", *signal, job)
    time.sleep(3)  # for SLURM to pass it on
    (folder / "hold-3").unlink()


def assert_as_unbroken(cli, output="run.zarr", *settings):
    assert cli("run", "experiment.toml", "--output=unbroken.zarr", "--overwrite", *settings)[0] == 0
    with xr.open_datatree(output) as result:
        assert_same_bits(result, xr.open_datatree("unbroken.zarr"))


def test_submit_signal_checkpoint_requeue_finish(folder, cli):
    (folder / "hold-3").touch()
    comment = """--sbatch=--comment=it's "a" \\ #1"""
    code, printed, errors = cli(
        "submit", "experiment.toml", "--backend=mpi", "--nodes=2", "--overwrite", comment
    )
    assert code == 0, errors
    job = printed.split()[2]
    interrupt(folder, job, "--batch", "--signal=USR1")
    state = finished(job)
    for fact in ("JobState=COMPLETED", "Restarts=1", "NodeList=n[1-2]", """Comment=it's "a" \\ #1"""):
        assert fact in state
    log = (folder / f"run-{job}.log").read_text()
    assert "3 of 5 cycles checkpointed; requeueing" in log
    assert log.count("cycle 1 (time 1)") == 1
    assert_as_unbroken(cli)


def test_a_cancelled_job_stays_cancelled_and_the_mpi_script_resumes_it(folder, cli):
    (folder / "hold-3").touch()
    job = slurm("sbatch", "--parsable", "--array=0", SCRIPTS / "array.sbatch", "experiment.toml", "seed", "3")
    interrupt(folder, job)
    assert "JobState=CANCELLED" in finished(job)
    assert xr.open_datatree("sweep-0.zarr").attrs["cycles_done"] == 3
    arguments = "experiment.toml", "--output=sweep-0.zarr", "--resume"
    job = slurm("sbatch", "--parsable", "--ntasks-per-node=1", SCRIPTS / "mpi.sbatch", *arguments)
    assert "JobState=COMPLETED" in finished(job)
    assert_as_unbroken(cli, "sweep-0.zarr")


def test_dask_across_nodes_uses_tls_and_requeues(folder, cli):
    (folder / "hold-3").touch()
    with (folder / "tracer.py").open("a") as file:
        file.write(
            "if 'SLURM_PROCID' in os.environ and 'SLURM_STEP_ID' in os.environ:\n"
            "    import distributed\n"
            "    (worker,) = distributed.Worker._instances\n"
            "    Path(os.environ['SLURMD_NODENAME'] + '.address').write_text(worker.address)\n"
        )
    job = slurm("sbatch", "--parsable", "--ntasks-per-node=1", SCRIPTS / "dask.sbatch", "experiment.toml")
    interrupt(folder, job, "--signal=USR1")  # to the workers alone
    state = finished(job)
    assert "JobState=COMPLETED" in state
    assert "Restarts=1" in state
    assert [(folder / f"{node}.address").read_text()[:10] for node in ("n1", "n2")] == ["tls://127."] * 2
    assert_as_unbroken(cli)


def test_an_array_gives_one_output_for_each_value(folder, cli):
    code, printed, errors = cli("submit", "experiment.toml", "--array=method.inflation=1.0,1.1")
    assert code == 0, errors
    assert finished(printed.split()[2]).count("JobState=COMPLETED") == 2
    for value in ("1.0", "1.1"):
        assert_as_unbroken(cli, f"run-{value}.zarr", f"--set=method.inflation={value}")


def test_a_launcher_that_does_not_match_is_explained(folder):
    command = sys.executable, "-m", "assim", "run", "experiment.toml", "--backend=mpi"
    done = launch("srun", "--mpi=none", "--ntasks=2", *command, folder=folder)
    assert done.returncode == 2
    assert "2 separate jobs of one rank" in done.stderr


def test_a_run_through_dask_jobqueue(tmp_path, cli):
    queue = """
        [jobqueue]
        name = "slurm"
        cores = 1
        memory = "2GB"
        interface = "lo"
        job_directives_skip = ["--mem"]
    """
    write_experiment(tmp_path, queue)
    command = sys.executable, "-m", "assim", "run", "experiment.toml", "--backend=dask", "--workers=2"
    done = launch(*command, folder=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [log.read_text().count("Start worker at: ") for log in tmp_path.glob("slurm-*.out")] == [1, 1]
    assert all("tls://127." in log.read_text() for log in tmp_path.glob("slurm-*.out"))
    assert (
        cli("run", tmp_path / "experiment.toml", "--backend=local", "--output", tmp_path / "local.zarr")[0]
        == 0
    )
    assert_same_bits(xr.open_datatree(tmp_path / "run.zarr"), xr.open_datatree(tmp_path / "local.zarr"))
