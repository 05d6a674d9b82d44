"""What was public stays public."""

import subprocess
import sys

import pytest

import public_surface


def test_nothing_is_taken_away_or_changed():
    assert sorted(public_surface.pinned() - public_surface.lines()) == []


def test_whatever_is_added_is_pinned():
    added = sorted(public_surface.lines() - public_surface.pinned())
    assert added == [], "if these are meant to last, run tests/public_surface.py"


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, c=2: 0, False),
        (lambda a, b=2: 0, True),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
        (lambda z, b=1: 0, True),
    ],
)
def test_the_pins_tell_a_break_from_an_addition(changed, breaks):
    before = set(public_surface.call_lines("f", lambda a, b=1: 0))
    assert bool(before - set(public_surface.call_lines("f", changed))) == breaks


def test_the_command_starts_without_the_heavy_libraries():
    source = "import sys, assim.cli; assim.cli.build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "numba", "pandas", "xarray", "pydantic"} & set(loaded.split())
