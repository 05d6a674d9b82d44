import pytest

import assim
from stored_cases import ensemble, table

FLAWED = """

class Unseeded(Tracer):
    def advance(self, state, start, end, member):
        return state + np.random.default_rng().normal()

class Alike(Tracer):
    def initial(self, member):
        return super().initial(assim.Member(0))
    def advance(self, state, start, end, member):
        return state

class Forgetful(Tracer):
    def advance(self, state, start, end, member):
        calls = vars(self).setdefault("calls", {})
        calls[member.index] = calls.get(member.index, 0) + 1
        return state + calls[member.index]

class Restless(Tracer):
    def advance(self, state, start, end, member):
        return state + 1

class Deaf(Tracer):
    def advance(self, state, start, end, member):
        return self.initial(member)

class Shrinking(Tracer):
    def advance(self, state, start, end, member):
        return state.isel(x=slice(1, None))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_starter_passes_the_check_and_runs(cli, folder):
    assert cli("init", "my run")[0] == 0
    code, out, _ = cli("check", "my run/experiment.toml")
    assert code == 0 and "failed" not in out and "warning" not in out
    assert "10 used, 0 rejected each cycle" in out and "about 16 kB of members" in out
    assert not list(folder.glob("my run/assim-check*"))
    assert cli("run", "my run/experiment.toml", "--quiet", "--set", "time.cycles=10") == (0, "", "")
    assert assim.diagnostics.state_scores("my run/run.zarr", burn_in=5)["rmse"].item() < 0.25


def test_the_series_starter_passes_the_check(cli):
    cli("init", "--kind", "series")
    code, out, err = cli("check", "experiment.toml")
    assert (code, err) == (0, "") and "200 used" in out


def test_the_archive_starter_counts_where_observations_land(cli, folder):
    cli("init", "--kind", "archive")
    (folder / "members").mkdir()
    for day in (1, 2):
        ensemble().assign_coords(time=day).to_netcdf(f"members/{day}.nc")
    table(time=[1, 2, 9], x=[3, 99, 4]).to_csv("observations.csv", index=False)
    code, out, _ = cli("check", "experiment.toml", "--set", "method.radius=4")
    assert (
        code == 0 and "warning  observations  1 used, 2 rejected (1 outside domain, 1 outside window)" in out
    )
    assert cli("check", "experiment.toml", "--set", "method.radius=4", "--set", "time.start=1")[0] == 2


def test_the_executable_starter_says_what_it_lacks(cli):
    cli("init", "--kind", "executable")
    code, _, err = cli("check", "experiment.toml")
    assert code == 2 and "model/restart.nc: No such file" in err


@pytest.mark.parametrize(
    ("model", "status", "message"),
    [
        ("Unseeded", 2, "failed   determinism"),
        ("Alike", 2, "failed   spread"),
        ("Forgetful", 2, "failed   restart"),
        ("Restless", 0, "differ from one as long, by up to 1 in 'tracer'"),
        ("Deaf", 0, "warning  feedback"),
        ("Shrinking", 2, "returned 'tracer' with shape"),
    ],
)
def test_a_flawed_model_is_found_out(cli, folder, model, status, message):
    cli("init")
    with (folder / "model.py").open("a") as file:
        file.write(FLAWED)
    code, out, err = cli("check", "experiment.toml", "--set", f"model.name=model.py:{model}")
    assert code == status and message in out + err


def test_init_replaces_nothing(cli, folder):
    (folder / "model.py").write_text("mine")
    code, _, err = cli("init")
    assert code == 2 and "model.py exists" in err
    assert [path.read_text() for path in folder.iterdir()] == ["mine"]
