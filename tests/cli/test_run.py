import pytest
import xarray as xr

from cluster_cases import EXPERIMENT, write_experiment
from cluster_models import assert_same_bits, faulty


def test_an_experiment_runs_extends_and_is_overwritten(tmp_path, cli):
    experiment = write_experiment(tmp_path)
    code, printed, _ = cli("run", experiment, "--set", "time.cycles=2")
    assert (code, printed.splitlines()[0]) == (0, "2 of 2 cycles done")
    assert cli("run", experiment)[0] == 2
    assert (
        "model.noise was 0.1 and is now 0.3" in cli("run", experiment, "--resume", "--set=model.noise=0.3")[2]
    )
    assert cli("run", experiment, "--resume", "--quiet", "--workers=3") == (0, "", "")
    extended = xr.open_datatree(tmp_path / "run.zarr").load()
    assert cli("run", experiment, "--overwrite")[0] == 0
    assert_same_bits(xr.open_datatree(tmp_path / "run.zarr"), extended)


def test_a_signal_gives_exit_code_75(tmp_path, cli):
    model = faulty(tmp_path, "10 0 2 1")
    (tmp_path / "model.py").write_text("from cluster_models import Faulty")
    settings = "--set=model.name=model.py:Faulty", f"--set=model.plan='{model.plan}'", "--quiet"
    code, _, errors = cli("run", write_experiment(tmp_path), *settings)
    assert (code, errors.count("\n")) == (75, 1)
    assert "2 of 5 cycles" in errors


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", "unknown key 'sead'; did you mean 'seed'?"),
        ("radius", "radios", "unknown key 'method.radios'; did you mean 'radius'?"),
        ("seed = 3", "seed = ", "not valid TOML"),
        ("seed = 3", "seed =\xa03", "holds a no-break space"),
        ("error_std = 0.5", "error_std = {}", "error_std names no variable"),
        ("tracer.py:Tracer", "tracer.py:__name__", "is str, not a class"),
        ("step = 1", 'step = 1\ncalendar = "noleap"', "needs time.start to be a date"),
        ("seed = 3", 'seed = "3"', "seed is '3'"),
        ("members = 7", "members = 1", "members must be a whole number of at least 2"),
        ("cycles = 5", "cycles = 0", "time.cycles is 0"),
        ("cycles = 5", "", "both step and cycles"),
        ("step = 1", 'step = "1 h"', "time.step"),
        ("step = 1", 'start = 2020-01-01\nstep = "soon"', "time.step must be a duration"),
        ("tracer.py", "absent.py", "absent.py: No such file"),
        ('path = "run.zarr"', "", "missing key 'output.path'"),
        ("run.zarr", "run.csv", "must end in .zarr or .nc"),
        ("run.zarr", "tracer.py/run.zarr", "cannot write output"),
        ("[twin]\nerror_std = 0.5", '[observations]\npath = "absent.csv"', "absent.csv"),
        ("[twin]", "[on_failure]\nretry = 1\n[twin]", "did you mean 'retries'?"),
        ("[twin]", "[on_failure]\nreplace = 3\n[twin]", "replace must be a number from 0 to 1"),
        ("[twin]", '[jobqueue]\nname = "slurm"\n[twin]', 'needs backend = "dask"'),
        ("[output]", '[output]\ncheckpoint_every = "often"', "checkpoint_every must be"),
        ("seed = 3", "workers = 0", "workers must be"),
    ],
)
def test_a_bad_experiment_gives_one_line(tmp_path, cli, old, new, message):
    experiment = write_experiment(tmp_path)
    experiment.write_text(EXPERIMENT.replace(old, new))
    code, printed, errors = cli("run", experiment)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not list(tmp_path.glob("run.*"))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("state * np.nan", "returned nan in 'c' at x[0]"),
        ("state.isel(x=slice(3))", "'c' with shape {'x': 3}, not {'x': 9}"),
        ("state.rename(c='d')", "no variable 'c'"),
        ("state.assign_coords(x=state.x + 1)", "other values of coordinate 'x'"),
        ("None", "NoneType, not an xarray Dataset"),
    ],
)
def test_a_bad_forecast_gives_one_line(tmp_path, cli, returned, message):
    experiment = write_experiment(tmp_path)
    with (tmp_path / "tracer.py").open("a") as file:
        file.write(
            f"Tracer.advance = lambda _, state, start, end, m: {returned} if m.index == 2 else state\n"
        )
    code, _, errors = cli("run", experiment)
    assert (code, errors.count("\n")) == (2, 1)
    assert message in errors
    assert "for member 2 in cycle 1 (time 1)" in errors


def test_steps_follow_a_named_calendar(tmp_path, cli):
    experiment = write_experiment(tmp_path)
    dated = 'start = "2001-02-28"\nstep = "1 day"\ncalendar = "360_day"'
    experiment.write_text(EXPERIMENT.replace("step = 1", dated).replace('"last"', '["2001-02-30"]'))
    assert cli("run", experiment, "--set=time.cycles=2")[0] == 0
    assert cli("run", experiment, "--set=time.cycles=3", "--resume")[0] == 0
    result = xr.open_datatree(tmp_path / "run.zarr")
    assert [(time.month, time.day) for time in result.time.values] == [(2, 29), (2, 30), (3, 1)]
    assert result["members"].member_time.item().day == 30


def test_paths_may_begin_at_the_home_folder(tmp_path, cli, monkeypatch):
    experiment, home = write_experiment(tmp_path), tmp_path / "home"
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    (tmp_path / "tracer.py").rename(home / "tracer.py")
    (home / "network.csv").write_text("variable,x,passive\nc,1,no\nc,2,yes\n")
    settings = "model.name=~/tracer.py:Tracer", "twin.network=~/network.csv", "output.path=~/run.zarr"
    code, printed, _ = cli("run", experiment, *(f"--set={setting}" for setting in settings))
    assert code == 0 and "observations: 5 used, 5 passive, 0 rejected\n" in printed
    assert (home / "run.zarr").is_dir()
