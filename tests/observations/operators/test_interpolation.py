import numpy as np
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import assim
from observation_cases import ensemble_of, observe, on_grid, table


@given(st.integers(0, 3), st.integers(0, 2**32), st.sampled_from(["f4", "f8"]))
def test_a_linear_field_is_exact_on_uneven_axes_in_either_direction(ndim, seed, dtype):
    rng = np.random.default_rng(seed)
    names = rng.permutation(["x", "y", "z"])[:ndim].tolist()
    coords = {
        name: np.cumsum(rng.uniform(0.1, 2, rng.integers(2, 6)))[:: rng.choice([-1, 1])] for name in names
    }
    slopes = rng.normal(size=ndim)

    def linear(*along):
        return np.array(1 + sum(slope * at for slope, at in zip(slopes, along, strict=True)))

    at = {
        name: np.r_[nodes[[0, -1]], rng.uniform(nodes.min(), nodes.max(), 9)]
        for name, nodes in coords.items()
    }
    found, status = observe(on_grid(linear, **coords).astype(dtype), table(**at))
    assert set(status) == {"used"}
    np.testing.assert_allclose(found, linear(*at.values()), atol=1e-12 if dtype == "f8" else 1e-5)


@pytest.mark.parametrize(
    "names", [("x", "y", "x_u", "y_v"), ("xt", "yt", "xu", "yu"), ("lon", "lat", "lon_u", "lat_v")]
)
def test_a_linear_field_is_exact_on_a_staggered_grid(names):
    x, y, faces_x, faces_y = names
    state = xr.Dataset(
        coords={
            x: np.arange(5) + 0.5,
            y: np.arange(4)[::-1] + 0.5,
            faces_x: np.arange(6.0),
            faces_y: np.arange(5.0),
        }
    )
    state = state.assign(
        h=state[y] + 2 * state[x], u=state[y] + 2 * state[faces_x], v=state[faces_y] + 2 * state[x]
    )
    found, status = observe(state, table(list("huvhu"), **{x: [1.3, 1.3, 1.3, 0.2, 0.2], y: 2.1}))
    assert status == ["used", "used", "used", "outside_domain", "used"]
    np.testing.assert_allclose(found, [4.7, 4.7, 4.7, np.nan, 2.5])


def test_a_periodic_axis_wraps():
    state = on_grid(lambda x: x, x=("x", np.arange(8.0), {"period": 8}))
    assert observe(state, table(x=[7.5, -0.25, 17]))[0].tolist() == [3.5, 1.75, 1]


@pytest.mark.parametrize(
    "longitudes",
    [
        np.arange(0, 360, 10),
        np.arange(-180, 180, 10),
        np.arange(350, -1, -10),
        np.arange(-10, 371, 10),
        np.arange(70, 430, 10) % 360,
    ],
)
def test_a_global_grid_has_a_seam_cell(longitudes):
    state = on_grid(lambda lat, lon: np.sin(np.radians(lon + 40)), lat=[-10, 10], lon=longitudes)
    at = np.array([-5, 355, 175, -185, 65, 0, 360, 180, -180])
    ends = np.sin(np.radians([np.floor(at / 10) * 10 + 40, np.ceil(at / 10) * 10 + 40]))
    np.testing.assert_allclose(observe(state, table(lat=0, lon=at))[0], ends.mean(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("longitudes", "centre"),
    [
        ([-10, -5, 0, 5], 0),
        ([350, 355, 0, 5], 0),
        ([0, 5, 350, 355], 0),
        ([170, 175, -180, -175], 180),
        ([-180, -175, 170, 175], 180),
        ([185, 180, 175, 170], 180),
    ],
)
def test_a_regional_grid_across_a_meridian(longitudes, centre):
    state = on_grid(lambda lat, lon: (lon - centre + 180) % 360 - 180, lat=[0, 1], lon=longitudes)
    found, status = observe(state, table(lat=0.5, lon=centre + np.array([-2.5, -362.5, 2.5, 6, -11, 180])))
    np.testing.assert_allclose(found[:3], [-2.5, -2.5, 2.5])
    assert status == ["used"] * 3 + ["outside_domain"] * 3


@pytest.mark.parametrize(
    "longitudes", [np.arange(0.0, 360, 4), np.arange(-180.0, 180, 4), np.arange(-20.0, 20, 4)]
)
def test_minus_5_and_355_give_the_same_analysis(longitudes):
    prior = ensemble_of(on_grid(lambda lat, lon: 0 * lat, lat=np.arange(-8.0, 9, 4), lon=longitudes))
    west, east = (
        assim.analyse(prior, table(value=2.0, lat=1, lon=lon), assim.LETKF(radius="1500 km"))
        for lon in (-5, 355)
    )
    xr.testing.assert_identical(west, east)
    moved = (west.t != prior.t).any(["member", "lat"])
    assert sorted((longitudes[moved] + 180) % 360 - 180) == list(range(-16, 9, 4))


@pytest.mark.parametrize("latitudes", [np.arange(-89, 90, 2), np.arange(90, -91, -2)])
def test_the_poles_are_inside_a_global_grid(latitudes):
    def smooth(lat, lon):
        return np.cos(np.radians(lat)) * np.cos(np.radians(lon - 20))

    lat, lon = np.array([90, 89.5, 89.2, -89.7, -90]), np.array([0, 33, 200, 359, 77])
    found, _ = observe(on_grid(smooth, lat=latitudes, lon=np.arange(0, 360, 2)), table(lat=lat, lon=lon))
    np.testing.assert_allclose(found, smooth(lat, lon), atol=1e-5)
    band = on_grid(smooth, lat=np.arange(-80, 81, 2), lon=np.arange(0, 360, 2))
    assert observe(band, table(lat=85, lon=0))[1] == ["outside_domain"]


def test_float32_coordinates_keep_their_edges():
    state = on_grid(lambda x: x, x=np.float32([0.1, 0.4, 0.7]))
    assert observe(state, table(x=[0.1, 0.7, 0.7001]))[1] == ["used", "used", "outside_domain"]


@pytest.mark.parametrize("fill", [np.nan, -999.0])
def test_an_observation_beside_the_coast_moves_the_ocean_and_leaves_the_land(fill):
    prior = ensemble_of(on_grid(lambda y, x: 10 + 0 * x, y=np.arange(4.0), x=np.arange(6.0))).astype("f4")
    land = np.float32(fill) if fill == fill else np.uint32(0x7FC01234).view("f4")  # a NaN with a payload
    prior.t.values[:, :, 4:] = land
    prior.t.attrs["_FillValue"] = np.float32(fill)
    posterior, report = assim.analyse(
        prior,
        table(value=13.0, error_std=0.1, y=1, x=[3.4, 3.6]),
        assim.LETKF(radius=3),
        return_observations=True,
    )
    assert report["status"].values.tolist() == ["used", "masked"]
    assert report["forecast"].values[0] == pytest.approx(prior.t[:, 1, 3].mean())
    assert posterior.t[:, 1, 3].mean() == pytest.approx(13, abs=0.1)
    assert posterior.t.values[:, :, 4:].tobytes() == prior.t.values[:, :, 4:].tobytes()


def test_masks_differ_by_level():
    state = on_grid(lambda depth, x: depth + x, depth=[0.0, 10, 20], x=[0.0, 1])
    state.t[2, 1] = np.nan
    found, status = observe(state, table(depth=[5, 20, 20, 12], x=[1, 1, 0, 1]))
    assert status == ["used", "masked", "used", "used"]
    np.testing.assert_array_equal(found, [6, np.nan, 20, 11])


@pytest.mark.parametrize(
    ("name", "levels", "attrs", "given", "options", "expected"),
    [
        ("deptht", [5, 15, 40], {}, {"depth": 20}, {}, 20),
        ("z", [-40, -15, -5], {"positive": "up", "units": "m"}, {"depth": 20}, {}, -20),
        (
            "lev",
            [4000, 1500, 500],
            {"positive": "down", "units": "cm"},
            {"height": -20},
            {"units": {"height": "m"}},
            2000,
        ),
        # The air's pressure is interpolated in its logarithm, where 600 lies halfway from 900 to 400.
        ("lev", [1e5, 9e4, 4e4], {"units": "Pa"}, {"pressure": 600}, {"units": {"pressure": "hPa"}}, 6.5e4),
        ("lev", [100, 400, 900], {"units": "dbar"}, {"pressure": 600}, {"units": {"pressure": "dbar"}}, 600),
        ("deptht", [5, 15, 40], {}, {"depth": 0}, {}, 5),
        ("z", [-40, -15, -5], {"positive": "up", "units": "m"}, {"depth": 1}, {}, -5),
        ("depth", [5, 15, 40], {}, {"depth": -1}, {}, np.nan),
        ("depth", [5, 15, 40], {}, {"depth": 41}, {}, np.nan),
        ("depth", [500, 510, 540], {}, {"depth": 0}, {}, np.nan),
        ("level", [1, 2, 3], {}, {"level": 0}, {}, np.nan),
    ],
)
def test_vertical_positions(name, levels, attrs, given, options, expected):
    state = on_grid(lambda z: z, **{name: (name, levels, attrs)})
    np.testing.assert_allclose(observe(state, table(**given), **options)[0], [expected])


@pytest.mark.parametrize("order", [1, -1])
def test_a_linear_field_is_exact_where_levels_follow_the_terrain(order):
    rng = np.random.default_rng(1)
    state = xr.Dataset(
        coords={"y": np.arange(4.0), "sigma": np.linspace(0, 1, 7)[::order] ** 2, "x": np.arange(5.0)}
    )
    depth = (100 + 20 * state.x + 30 * state.y) * state.sigma
    state = state.assign_coords(depth=depth).assign(
        t=(state.x - 2 * state.y + 0.1 * depth).transpose("y", "sigma", "x")
    )
    x, y, share = rng.uniform(0, [[4], [3], [1]], (3, 200))
    floor = 100 + 20 * x + 30 * y
    np.testing.assert_allclose(
        observe(state, table(x=x, y=y, depth=share * floor))[0], x - 2 * y + 0.1 * share * floor, atol=1e-12
    )
    assert set(observe(state, table(x=x, y=y, depth=floor + 0.1))[1]) == {"outside_domain"}
    mixed = table(x=1, y=1, depth=[30, np.nan], sigma=[np.nan, 0.5])
    assert observe(state, mixed)[0] == pytest.approx([2, 6.5])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"lat": 0.5}, "no column 'lon', which observations of 't' need"),
        (
            {"lat": [0.5, np.nan], "lon": 0.5},
            r"row 1 \(counting from 0\): an observation of 't' needs its lat",
        ),
        ({"lat": 120, "lon": 0.5}, "columns swapped"),
        ({"lat": 0, "lon": -999}, "fill value"),
        ({"lat": "north", "lon": 0.5}, "'north' is not a number"),
        ({"lat": 0, "latitude": 1, "lon": 0}, "mean the same but differ"),
        ({"lat": 0, "lon": 0, "variable": "tt"}, "did you mean 't'"),
        ({"lat": 0, "lon": 0, "error_std": 0}, "error_std is 0"),
        ({"lat": 0, "lon": 0, "error_std": -1}, "error_std is -1"),
        ({"lat": 0, "lon": 0, "error_variance": 1}, "not both"),
        ({"lat": 0, "lon": 0, "value": np.inf}, "value is inf"),
    ],
)
def test_bad_observations(columns, message):
    with pytest.raises(assim.InputError, match=message):
        observe(on_grid(np.add, lat=[0, 1], lon=[0, 1]), table(**columns))


def test_a_nan_observation_equals_leaving_it_out():
    prior = ensemble_of(on_grid(lambda x: x, x=np.arange(5.0)))
    both = table(value=[1.0, np.nan], error_std=[1, np.nan], x=[1, np.nan], time=[1, np.nan])
    xr.testing.assert_identical(
        *(assim.analyse(prior, rows, assim.LETKF(radius=3)) for rows in (both, both[:1]))
    )
    xr.testing.assert_identical(assim.analyse(prior, both[:0], assim.LETKF(radius=3)), prior)
