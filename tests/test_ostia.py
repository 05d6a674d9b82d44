"""Real sea-surface temperature: from about 1.28 K to at most 0.45 K."""

import numpy as np
import pytest
import xarray as xr

import assim
from coupled_cases import example


@pytest.mark.slow
def test_the_analysis_through_the_command(tmp_path, capsys):
    before, after = example("ostia_analysis").main(tmp_path)
    assert before == pytest.approx(1.28, abs=0.01) and after <= 0.45
    assert capsys.readouterr().err == ""
    prior, analysis = (
        xr.load_dataset(tmp_path / name, decode_cf=False) for name in ("prior.nc", "analysis.nc")
    )
    for name, stored in prior.variables.items():
        assert (analysis[name].dims, analysis[name].dtype) == (stored.dims, stored.dtype)
        assert name == "surface_temperature" or analysis.variables[name].equals(stored)


def test_the_reanalysis_from_one_file_is_scored_at_withheld_points(tmp_path):
    example("ostia_reanalysis").main(tmp_path)
    truth = example("ostia_analysis").ostia()
    field = assim.diagnostics.state_scores(
        tmp_path / "reanalysis.zarr", truth, weights=np.cos(np.deg2rad(truth["latitude"]))
    )
    assert field["rmse"].item() <= 0.45 and field["forecast_rmse"].item() > 1.2
    withheld = assim.diagnostics.observation_scores(tmp_path / "reanalysis.zarr").loc[
        "surface_temperature", "passive"
    ]
    assert withheld["count"] == 18 * 20 and withheld["rmse"] < 0.6 * withheld["forecast_rmse"]
    assert "at withheld observations" in (tmp_path / "reanalysis.html").read_text()
