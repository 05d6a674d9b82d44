from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import assim
from assim_adapters.lorenz import Lorenz63, Lorenz96
from assim_adapters.tsunami import Tsunami

MEMBER = assim.Member(0)


def test_lorenz63_follows_its_equations():
    model = Lorenz63(dt=0.001)
    start = model.initial(MEMBER)

    def tendency(_, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    exact = solve_ivp(tendency, (0, 1), start.to_dataarray().values, rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(model.advance(start, 0, 1, MEMBER).to_dataarray(), exact, atol=1e-6)


def test_lorenz96_follows_its_equations():
    model = Lorenz96(size=9, forcing=7, dt=0.002, initial_std=2)
    start = model.initial(MEMBER)
    exact = solve_ivp(
        lambda _, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 7,
        (0, 1),
        start["x"],
        rtol=1e-11,
        atol=1e-11,
    )
    assert_allclose(model.advance(start, 0, 1, MEMBER)["x"], exact.y[:, -1], atol=1e-6)


@dataclass(frozen=True)
class Ridge(Tsunami):
    along_y: bool = False

    def uplift(self, rng):
        ridge = np.exp(-(((np.arange(200) - 99.5) / 8) ** 2)) * np.ones((200, 1))
        return ridge.T if self.along_y else ridge


@pytest.mark.parametrize(("depth", "axis"), [(4000.0, "x"), (1000.0, "y")])
def test_a_wave_travels_at_the_root_of_gravity_times_depth(depth, axis):
    model = Ridge(200, 200, bathymetry=depth, boundary="closed", along_y=axis == "y")
    profile = model.advance(model.initial(MEMBER), 0, 1200, MEMBER)["eta"].mean("y" if axis == "x" else "x")[
        100:
    ]
    assert profile[axis].weighted(profile).mean() - 400e3 == pytest.approx(
        np.sqrt(9.81 * depth) * 1200, rel=2e-3
    )
    assert profile.max() == pytest.approx(0.5, rel=0.02)


def test_a_closed_basin_with_a_coast_keeps_its_mass_and_its_mask():
    model = Tsunami(60, 50, boundary="closed")
    start = model.initial(MEMBER)
    end = model.advance(start, 0, 20_000, MEMBER)
    assert abs(end["eta"].sum() - start["eta"].sum()) < 1e-12 * abs(start["eta"]).sum()
    assert (end["eta"] ** 2).sum() < 1.01 * (start["eta"] ** 2).sum()
    assert abs(end["eta"] - start["eta"]).max() > 0.5
    xr.testing.assert_equal(end.isnull(), start.isnull())


def test_open_edges_let_the_wave_out():
    model = Tsunami(60, 60, bathymetry=4000.0)
    start = model.initial(MEMBER)
    assert (model.advance(start, 0, 6000, MEMBER)["eta"] ** 2).sum() < 0.02 * (start["eta"] ** 2).sum()


def test_bathymetry_from_a_file(tmp_path):
    depth = xr.DataArray(np.arange(-3.0, 9).reshape(3, 4) * 100, {"y": [2, 1, 0], "x": range(4)})
    depth.to_dataset(name="depth").to_netcdf(tmp_path / "sea.nc")
    assert_array_equal(Tsunami(4, 3, bathymetry=tmp_path / "sea.nc").depth, depth.values[::-1].clip(0))
    with pytest.raises(assim.InputError, match=r"has shape \(3, 4\)"):
        Tsunami(5, 3, bathymetry=tmp_path / "sea.nc")
