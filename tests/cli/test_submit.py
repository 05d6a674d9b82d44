import json
import sys

import pytest

from assim.cli.slurm import seconds_of
from cluster_cases import launch, write_experiment

AWKWARD = """it's "a" $(touch sprung) `b` %j;#"""


def test_paths_and_settings_reach_the_command_as_text(tmp_path, cli, monkeypatch):
    experiment = write_experiment(tmp_path / AWKWARD)
    monkeypatch.chdir(experiment.parent)
    echo = tmp_path / "echo.py"
    echo.write_text("import json, os, sys; print(json.dumps([os.getcwd(), *sys.argv[1:]]))")
    flags = "--backend=mpi", "--nodes=2", "--workers=6", f"--launcher={sys.executable} {echo}", "--dry-run"
    code, text, _ = cli(
        "submit", "experiment.toml", *flags, f"--set=model.note={AWKWARD}", "--array=seed=4,5"
    )
    assert code == 0
    assert {"#SBATCH --ntasks=6", "#SBATCH --array=0-1", "#SBATCH --signal=B:USR1@360"} <= set(
        text.splitlines()
    )
    assert not list(experiment.parent.glob("run*"))

    folder, *words = json.loads(launch("bash", "-c", text, folder=tmp_path, SLURM_ARRAY_TASK_ID="1").stdout)
    assert folder == str(experiment.parent)
    assert words[words.index("run") + 1 :] == [
        str(experiment),
        "--backend=mpi",
        "--workers=6",
        f"--set=model.note={AWKWARD}",
        "--requeue",
        "--set=seed=5",
        f"--output={experiment.parent}/run-5.zarr",
    ]
    assert not list(tmp_path.rglob("sprung"))


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--partition=a\nrm x", "one line"),
        ("--sbatch=mem", "one line such as"),
        ("--sbatch=--mem 4G", "--name=value"),
        ("--time=soon", "--time must be"),
        ("--notice=4000", "shorter than --time"),
        ("--nodes=2", "use --backend mpi"),
        ("--array=seed=1", "--array takes"),
        ("--array=seed=1,1", "share an output"),
        ("--array=sead=1,2", "did you mean 'seed'"),
        ("--set=method.radios=1", "did you mean 'radius'"),
        ("--backend=mpo", "did you mean 'mpi'"),
    ],
)
def test_bad_requests_are_refused_before_the_queue(tmp_path, cli, flag, message):
    code, printed, errors = cli("submit", write_experiment(tmp_path), "--dry-run", flag)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_an_existing_output_and_a_missing_sbatch_are_named(tmp_path, cli, monkeypatch):
    experiment = write_experiment(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "sbatch is not on the PATH" in cli("submit", experiment)[2]
    (tmp_path / "run.zarr").mkdir()
    assert "exists" in cli("submit", experiment)[2]


@pytest.mark.parametrize(
    ("limit", "seconds"), [("5", 300), ("5:07", 307), ("1:02:03", 3723), ("2-3", 183600), ("1-0:30", 88200)]
)
def test_time_limits_are_read_as_sbatch_does(limit, seconds):
    assert seconds_of(limit) == seconds
