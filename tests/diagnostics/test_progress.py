import sys

import pytest

import assim
from assim_adapters.lorenz import Lorenz96


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_on_a_terminal_and_plain_lines_elsewhere(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assim.run(Lorenz96(), assim.Twin(1.0), assim.ETKF(4), times=[0.05, 0.1], progress=True)
    shown = capsys.readouterr().err
    assert "rmse" in shown
    assert ("100%" in shown, "\r" in shown, "cycle 2 (time 0.1)" in shown) == (
        terminal,
        terminal,
        not terminal,
    )
