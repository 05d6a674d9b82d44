import numpy as np
import pytest
import xarray as xr

import assim
from assim.state.geometry import Geometry
from assim.state.meanings import classify
from assim.state.tiles import make_tiles
from observation_cases import ensemble_of, layout_of, observe, on_grid, place, table


@pytest.mark.parametrize(
    ("name", "attrs", "meaning"),
    [
        ("a", {"units": "degrees_east"}, ("longitude", None)),
        ("a", {"units": "degreeN"}, ("latitude", None)),
        ("a", {"standard_name": "latitude"}, ("latitude", None)),
        ("a", {"_CoordinateAxisType": "Lon"}, ("longitude", None)),
        ("xt", {"units": "degrees_east"}, ("longitude", None)),
        ("lon_rho", {}, ("longitude", None)),
        ("latCell", {}, ("latitude", None)),
        ("lon", {"units": "m"}, ("cartesian", None)),
        ("a", {"standard_name": "projection_x_coordinate"}, ("cartesian", None)),
        ("grid_latitude", {"units": "degrees"}, ("cartesian", None)),
        ("deptht", {}, ("vertical", "depth")),
        ("a", {"positive": "up", "units": "m"}, ("vertical", "height")),
        ("lev", {"positive": "down", "units": "cm"}, ("vertical", "depth")),
        ("a", {"units": "hPa"}, ("vertical", "pressure")),
        (
            "lev",
            {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "units": "hPa"},
            ("vertical", None),
        ),
        ("species", {}, ("unknown", None)),
    ],
)
def test_what_a_coordinate_measures(name, attrs, meaning):
    found = classify(name, xr.Variable(name, [1.0, 2.0], attrs))
    assert (found.kind, found.quantity) == meaning


def two_grids():
    j, i = np.mgrid[:6, :7].astype(float)
    grids = {"glamt": i + 0.1 * j, "gphit": j, "glamu": i + 0.1 * j + 0.5, "gphiu": j}
    state = xr.Dataset({name: (("j", "i"), values) for name, values in grids.items()})
    return state.assign(t=state.glamt * 2, u=state.glamu * 3)


def test_the_override_names_coordinates_and_keeps_them_out_of_the_analysis():
    state = assim.with_coordinates(two_grids()[["t", "glamt", "gphit"]], longitude="glamt", latitude="gphit")
    assert list(layout_of(state).variables) == ["t"]
    assert observe(state, table(lon=2.25, lat=3.5))[0] == pytest.approx([4.5])


def test_the_override_beats_a_misleading_name():
    state = on_grid(lambda lat, lon: lat + lon, lat=[0.0, 5000.0], lon=[0.0, 1000.0])
    with pytest.raises(assim.InputError, match="latitude 'lat' runs to 5000"):
        layout_of(state)
    assert observe(assim.with_coordinates(state, x="lon", y="lat"), table(x=500, y=2500))[0] == [3000]


def test_staggered_variables_on_the_same_dimensions_follow_their_attribute():
    state = assim.with_coordinates(two_grids(), longitude=["glamt", "glamu"], latitude=["gphit", "gphiu"])
    with pytest.raises(assim.InputError, match="cannot tell which of glamt, glamu"):
        layout_of(state)
    state.t.attrs["coordinates"], state.u.attrs["coordinates"] = "glamt gphit", "glamu gphiu"
    assert observe(state, table(["t", "u"], lon=2.25, lat=3.5))[0] == pytest.approx([4.5, 6.75])
    layout = layout_of(state)
    assert [len(tile.parts) for tile in make_tiles(layout, 4, Geometry(layout, "100 km"))] == [1, 1]


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"longitud": "glamt"}, "did you mean 'longitude'"),
        ({"longitude": "glam"}, "no 'glam' to be its longitude"),
    ],
)
def test_bad_override(roles, message):
    with pytest.raises(assim.InputError, match=message):
        assim.with_coordinates(two_grids(), **roles)


def test_a_rotated_pole_is_undone():
    """The European CORDEX grid, whose north-west corner is at 60.21 N, 44.14 W."""
    state = on_grid(
        lambda y, x: 100 * y + x, rlat=np.linspace(-23.21, 21.67, 103), rlon=np.linspace(-28.21, 17.99, 106)
    )
    state["pole"] = ((), 0, {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0})
    state.t.attrs["grid_mapping"] = "pole"
    longitude, latitude = layout_of(state).variables["t"].coordinates
    assert (latitude.values[-1, 0], longitude.values[-1, 0]) == pytest.approx((60.21, -44.14), abs=0.01)
    assert observe(state, table(lat=50.75, lon=18.0))[0] == pytest.approx([0.0], abs=0.1)
    assert observe(state, table(rlat=1.0, rlon=2.0))[0] == pytest.approx([102.0])


def test_radians_and_a_leading_time():
    j, i = np.mgrid[:4, :5] * 1.0
    dims, attrs = ("Time", "sn", "we"), {"units": "radians"}
    state = xr.Dataset(
        {"t": (dims, (i + 10 * j)[None])},
        {"XLONG": (dims, np.radians(i)[None], attrs), "XLAT": (dims, np.radians(j)[None], attrs)},
    )
    assert observe(state, table(lon=1.5, lat=2.5))[0] == pytest.approx([26.5])


def column(values, name="depth", **attrs):
    return on_grid(lambda z, x: 0 * z, **{name: (name, values, attrs), "x": [0.0, 1.0]})


@pytest.mark.parametrize(
    ("state", "radius", "given", "reached"),
    [
        (column([0.0, 50, 100, 200]), 100, {"depth": 0}, [1, 1, 0, 0]),
        (
            column([-0.2, -0.1, -0.05, 0], "z", positive="up", units="km"),
            "90 m",
            {"depth": 0.2},
            [1, 0, 0, 0],
        ),
        (column([1e5, 8.5e4, 5e4, 1e4], "lev", units="Pa"), "200 hPa", {"pressure": 9e4}, [1, 1, 0, 0]),
        (
            column([1000.0, 500, 100, 10], "lev", units="hPa"),
            "1 scale height",
            {"pressure": 250},
            [0, 1, 1, 0],
        ),
    ],
)
def test_vertical_localisation_reaches_only_near_levels(state, radius, given, reached):
    prior = ensemble_of(state)
    posterior = assim.analyse(
        prior, table(value=3.0, x=0.5, **given), assim.LETKF(radius=5, vertical_radius=radius)
    )
    assert (posterior.t != prior.t).any(["member", "x"]).values.tolist() == reached


def test_vertical_localisation_follows_each_column():
    depth = np.outer([0.0, 0.5, 1.0], [100.0, 1000.0])
    state = xr.Dataset(
        {"t": (("k", "x"), 0 * depth), "ssh": ("x", [0.0, 0.0])},
        {"x": [0.0, 1.0], "depth": (("k", "x"), depth)},
    )
    prior = ensemble_of(state)
    posterior = assim.analyse(
        prior, table(value=3.0, x=0, depth=100), assim.LETKF(radius=5, vertical_radius=120)
    )
    assert (posterior.t != prior.t).any("member").values.tolist() == [[1, 1], [1, 0], [1, 0]]
    assert (posterior.ssh != prior.ssh).all()
    surface = place(state, table("ssh", x=0, depth=[0, np.nan]), 5, 120).points[3]
    np.testing.assert_array_equal(surface, [0, np.nan])


@pytest.mark.parametrize(
    ("state", "radius", "vertical", "message"),
    [
        (xr.Dataset({"t": ("a", [1.0, 2.0])}), 1, None, "needs spatial coordinates"),
        (xr.Dataset({"t": (("y", "x"), np.ones((2, 2)))}, {"x": [0, 1]}), 1, None, "dimension 'y' has none"),
        (on_grid(np.add, lat=[0, 1], lon=[0, 1]), 100, None, "needs a unit"),
        (on_grid(np.add, lat=[0, 1], lon=[0, 1]), "100 kms", None, "did you mean 'km'"),
        (on_grid(np.add, y=[0, 1], x=[0, 1]), "1 km", None, "state no units"),
        (on_grid(np.add, y=[0, 1], x=[0, 1]), 1, 1, "needs a vertical coordinate"),
        (column([0.0, 1.0], units="m"), 1, "5 hPa", "cannot be converted"),
        (column([0.0, 1.0], units="m"), 1, "1 scale height", "needs positive pressures"),
        (column([0.0, 1.0]), 1, -1, "vertical_radius must be a positive number"),
        (on_grid(np.add, y=[0, np.nan], x=[0, 1]), 1, None, "holds NaN"),
    ],
)
def test_a_radius_that_cannot_be_measured(state, radius, vertical, message):
    with pytest.raises(assim.InputError, match=message):
        Geometry(layout_of(state), radius, vertical)


@pytest.mark.parametrize("vertical", [None, 1.0])
def test_tiles_cover_every_point_once_and_keep_groups_apart(vertical):
    state = on_grid(lambda z, y, x: z + y + x, z=np.arange(3.0), y=np.arange(50.0), x=np.arange(300.0))
    layout = layout_of(state.assign(s=state.t.transpose(), h=state.t[0].drop_vars("z"), c=1.0))
    counts = {name: np.zeros((1, *found.shape)) for name, found in layout.variables.items()}
    for tile in make_tiles(layout, 40, Geometry(layout, 5, vertical), {"s": 1}):
        assert len({part.name == "s" for part in tile.parts}) == 1
        assert tile.points().shape[1] == tile.allocate(1).shape[2]
        for part in tile.parts:
            part.of(counts[part.name])[...] += 1
    assert all((count == 1).all() for count in counts.values())


def test_positions_that_are_themselves_the_state_are_analysed():
    floats = xr.Dataset(
        {name: ("float", [1.0, 2], {"standard_name": name}) for name in ("longitude", "latitude")}
    )
    prior = ensemble_of(floats)
    assert (
        (assim.analyse(prior, table("longitude", 5.0, float=1), assim.ETKF()) != prior).to_dataarray().all()
    )


def test_what_only_sounds_vertical_is_not_taken_for_it():
    stations = on_grid(lambda site: site, site=[0.0, 1, 2]).assign_coords(height=("site", [50.0, 900, 20]))
    layers = column([1.0, 2], "z").assign_coords(layer_thickness=(("z", "x"), [[1.0, 1], [2, 2]]))
    found = [
        [one.name for one in layout_of(state).variables["t"].coordinates] for state in (stations, layers)
    ]
    assert found == [["site"], ["z", "x"]]


def test_a_ugrid_mesh_names_its_coordinates():
    east, north = {"standard_name": "longitude"}, {"standard_name": "latitude"}
    state = xr.Dataset(
        {
            "mesh": ((), 0, {"cf_role": "mesh_topology", "node_coordinates": "a b"}),
            "a": ("node", [0.0, 2, 0], east),
            "b": ("node", [0.0, 0, 2], north),
            "t": ("node", [0.0, 2, 4]),
        }
    )
    assert list(layout_of(state).variables) == ["t"]
    assert observe(state, table(lon=0.5, lat=0.5))[0] == pytest.approx([1.5])
