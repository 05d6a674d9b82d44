"""Errors that are relative, that vary with depth, and that add to the file's."""

import numpy as np
import pandas as pd
import pytest

import assim

PROFILE = {"depth": [0, 100, 1000], "std": [0.5, 0.3, 0.1]}


def errors(columns, **options):
    table = pd.DataFrame({"variable": "t", "value": 1.0} | columns)
    return assim.read_observations(table, **options)["error_std"].tolist()


def test_a_relative_error_replaces_the_files_and_adds_to_a_stated_one():
    columns = {"variable": ["q", "q", "h"], "value": [-40, 0, 7], "error_std": 9}
    assert errors(columns, relative_error={"q": 0.1}, error_floor={"q": 0.5}) == [4, 0.5, 9]
    assert errors(columns, relative_error={"q": 0.1}, error_std=3) == [5, 3, 3]
    assert errors({"value": [20]}, relative_error=0.1) == [2]


def test_a_representation_error_adds_to_the_variance_in_the_values_units():
    columns = {"variable": ["h", "t"], "units": "m", "error_std": 300, "error_std_units": "cm"}
    assert errors(columns, representation_error={"h": 4}) == [5, 3]
    assert errors({"error_variance": [0.16], "depth": 100}, representation_error=PROFILE) == [0.5]


def test_an_error_varies_with_depth_in_any_units():
    assert errors({"Depth": [-5, 50, 550, 4000]}, error_std=PROFILE) == pytest.approx([0.5, 0.4, 0.2, 0.1])
    columns = {"variable": ["t", "s"], "depth": 0.55, "depth_units": "km"}
    assert errors(columns, error_std={"t": PROFILE, "s": 2}) == pytest.approx([0.2, 2])
    aloft = {"pressure": [1000, 500], "std": [1, 2], "units": "hPa"}
    assert errors({"pressure": [75000], "pressure_units": "Pa"}, error_std=aloft) == [1.5]


def test_a_pressure_in_the_sea_finds_its_depth():
    """UNESCO's check value: 10,000 dbar is 9712.653 m at 30°."""
    columns = {"pressure": [10000], "pressure_units": "dbar", "lat": 30}
    metres = {"depth": [1, 20000], "std": [1, 20000]}
    assert errors(columns, error_std=metres) == pytest.approx([9712.653], abs=1.5)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"value": [1, 0]}, {"relative_error": 0.1}, "row 1 .*error_floor"),
        ({"x": [1]}, {"representation_error": 1}, "no column 'error_std'"),
        ({"x": [1]}, {"error_std": PROFILE}, "no column 'depth'"),
        ({"depth": [1, np.nan], "error_std": 1}, {"error_std": PROFILE}, "row 1 .*has no level"),
        ({"p": [1], "p_units": "Pa"}, {"error_std": {"p": [1, 2], "std": [1, 2]}}, "units = 'Pa'"),
        ({"depth": [1]}, {"error_std": {"depth": [0, 2, 1], "std": [1, 1, 1]}}, "only rise or only fall"),
        ({"depth": [1]}, {"error_std": {"depth": [0, 2], "std": [1]}}, "a std for each"),
        ({"depth": [1]}, {"error_std": {"t": [1, 2]}}, "must be a number, or a profile"),
        ({"depth": [1]}, {"error_std": 1, "relative_error": {"u": 1}}, "names 'u'"),
    ],
)
def test_faults_are_named(columns, options, message):
    with pytest.raises(assim.InputError, match=message):
        errors(columns, **options)
