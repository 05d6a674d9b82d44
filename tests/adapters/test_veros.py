import importlib.util

import numpy as np
import pytest

import assim
from assim_adapters.veros import Veros, _Ocean
from coupled_cases import assert_same_on_every_back_end, example

pytestmark = [
    pytest.mark.skipif(not importlib.util.find_spec("veros"), reason="needs the extra `veros`"),
    pytest.mark.slow,
]

EXPERIMENT = """\
model = {name = "veros", initial_std = {temp = 0.5}}
method = {name = "letkf", members = 2, radius = "1000 km"}
twin = {error_std = 0.1, stride = 6}
time = {step = 0.5}
"""


def test_forecasts_between_other_members_equal_an_unbroken_run(tmp_path):
    model, member, other = Veros(), assim.Member(0, folder=tmp_path), assim.Member(1, folder=tmp_path)
    state = model.initial(member)
    for day in range(2):
        warm = model.initial(other)
        model.advance(warm + 1, 0, 0.5, other)
        state = model.advance(state, day, day + 1, member)
    unbroken = _Ocean(model.setup, ())
    unbroken.step(2)
    assert state.equals(unbroken.read(["temp"])) and not state.equals(warm)


def test_an_analysis_reaches_the_density_and_the_cyclic_ghost_cells():
    ocean = Veros()._ocean()
    ocean.load({})
    own = ocean.variables
    density, temperature = np.array(own.rho[..., own.tau]), np.array(own.temp[..., own.tau])
    ocean.write(ocean.read(["temp"]) + 1, ["temp"])
    wet = np.array(own.maskT, bool)[:, 2:-2]
    np.testing.assert_allclose((own.temp[..., own.tau] - temperature)[:, 2:-2], wet, atol=1e-12)
    assert (own.rho[..., own.tau] < density)[:, 2:-2][wet].all()


def test_assimilating_temperature_clearly_beats_the_run_without_data(tmp_path):
    free, assimilated = example("veros_twin").main(tmp_path, members=8, cycles=3, days=1.0)
    assert assimilated < 0.4 * free


def test_the_same_bits_on_every_back_end_and_across_a_resume(tmp_path):
    (tmp_path / "acc.toml").write_text(EXPERIMENT)
    assert_same_on_every_back_end(tmp_path / "acc.toml", tmp_path)


def test_a_timeout_changes_nothing():
    arguments = Veros(initial_std={"temp": 0.1}), None, assim.ETKF(2)
    limited = assim.run(*arguments, times=[0.5], on_failure=assim.OnFailure(timeout=600))
    assert limited["temp"].equals(assim.run(*arguments, times=[0.5])["temp"])


def test_a_window_must_be_whole_steps():
    with pytest.raises(assim.InputError, match="no whole number of Veros's steps"):
        assim.run(Veros(), None, assim.ETKF(2), times=[0.7])
