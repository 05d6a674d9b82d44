"""What CF's own attributes say, in files of no known family."""

import numpy as np
import pytest
import xarray as xr

import assim
from model_files import (
    MEMBERS,
    assert_equivalents,
    changed,
    dataset,
    in_column,
    in_log,
    noise,
    notched_mesh,
    observe,
    restart,
    table,
    turned_grid,
    write,
    write_members,
)

K, SIGMA = np.arange(4.0), np.array([-0.1, -0.4, -0.6, -0.9])
FLOOR, HILL = np.array([400.0, 200, 300]), np.array([0.0, 1500, 200])
A, B = np.array([0.1, 0.25, 0.1, 0.0]), np.array([0.0, 0.2, 0.6, 0.95])
SEA = {"depth": ("x", FLOOR), "depth_c": ("", 120.0)}
NAN = np.nan


def stretched(s, a, b):
    return (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)


def first_form(eta):
    rest = 120 * SIGMA + 80 * SIGMA**3
    return rest + eta * (1 + rest / 200)


def double_sigma(_):
    border, sigma = 75 + 25 * np.tanh(2 * 1.5 / 50 * (200 - 190)), np.array([0.3, 0.9, 1.4, 1.9])
    return -np.where(K < 2, sigma * border, border + (sigma - 1) * (200 - border))


# The terms, and the levels of the middle column, given its surface pressure in pascals or its sea level.
COORDINATES = {
    "atmosphere_ln_pressure_coordinate": (
        {"p0": ("", 1000.0, {"units": "hPa"}), "lev": ("k", K / 2)},
        lambda ps: 1e5 * np.exp(-K / 2),
    ),
    "atmosphere_sigma_coordinate": (
        {"sigma": ("k", -SIGMA), "ps": None, "ptop": ("", 5000.0, {"units": "Pa"})},
        lambda ps: 5000 - SIGMA * (ps - 5000),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        {"a": ("k", A), "b": ("k", B), "ps": None, "p0": ("", 9e4)},
        lambda ps: 9e4 * A + B * ps,
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate with ap": (
        {"AP": ("k", 900 * A, {"units": "hPa"}), "b": ("k", B), "ps": None},
        lambda ps: 9e4 * A + B * ps,
    ),
    "atmosphere_hybrid_height_coordinate": (
        {"a": ("k", 0.1 + 2 * K, {"units": "km"}), "b": ("k", 1 - K / 3), "orog": ("x", HILL)},
        lambda _: 100 + 2000 * K + 1500 * (1 - K / 3),
    ),
    "atmosphere_sleve_coordinate": (
        {
            "a": ("k", K / 4),
            "b1": ("k", 1 - K / 3),
            "b2": ("k", B[::-1]),
            "ztop": ("", 9000.0),
            "zsurf1": ("x", HILL),
            "zsurf2": ("x", HILL / 5),
        },
        lambda _: 2250 * K + 1500 * (1 - K / 3) + 300 * B[::-1],
    ),
    "ocean_sigma_coordinate": (
        {"sigma": ("k", SIGMA), "eta": None, "depth": SEA["depth"]},
        lambda eta: eta + SIGMA * (200 + eta),
    ),
    "ocean_s_coordinate": (
        {"s": ("k", SIGMA), "eta": None, "a": ("", 5.0), "b": ("", 0.4)} | SEA,
        lambda eta: eta * (1 + SIGMA) + 120 * SIGMA + 80 * stretched(SIGMA, 5, 0.4),
    ),
    "ocean_s_coordinate_g1": ({"s": ("k", SIGMA), "C": ("k", SIGMA**3), "eta": None} | SEA, first_form),
    "ocean_s_coordinate_g2": (
        {"s": ("k", SIGMA), "C": ("k", SIGMA**3), "eta": None} | SEA,
        lambda eta: eta + (eta + 200) * (120 * SIGMA + 200 * SIGMA**3) / 320,
    ),
    "ocean_sigma_z_coordinate": (
        {"sigma": ("k", [-0.2, -0.7, NAN, NAN]), "zlev": ("k", [NAN, NAN, -150, -250]), "eta": None} | SEA,
        lambda eta: np.r_[eta + np.array([-0.2, -0.7]) * (120 + eta), -150, -250],
    ),
    "ocean_sigma_z_coordinate before CF 1.9": (
        {
            "sigma": ("k", [-0.2, -0.7, 0, 0]),
            "zlev": ("k", [0.0, 0, -150, -250]),
            "nsigma": ("", 2),
            "eta": None,
        }
        | SEA,
        lambda eta: np.r_[eta + np.array([-0.2, -0.7]) * (120 + eta), -150, -250],
    ),
    "ocean_double_sigma_coordinate": (
        {"sigma": ("k", [0.3, 0.9, 1.4, 1.9]), "depth": SEA["depth"], "k_c": ("", 2)}
        | {"z1": ("", 100.0), "z2": ("", 50.0), "a": ("", 1.5), "href": ("", 190.0)},
        double_sigma,
    ),
}


def ensemble(make):
    return xr.concat([make(member) for member in MEMBERS], "member", data_vars="different", compat="equals")


@pytest.mark.parametrize("kind", COORDINATES)
def test_each_parametric_coordinate(kind, tmp_path):
    (terms, levels), in_sea = COORDINATES[kind], kind.startswith("ocean")
    in_pascals = "pressure" in kind or kind == "atmosphere_sigma_coordinate"
    surfaces = [2.0 * member - 1 if in_sea else 85000.0 + 2000 * member for member in MEMBERS]

    def make(member):
        moving = (
            "x",
            np.full(3, surfaces[member] / (1 if in_sea else 100)),
            {"units": "m" if in_sea else "hPa"},
        )
        attrs = {"standard_name": kind.split()[0], "formula_terms": " ".join(f"{t}: my_{t}" for t in terms)}
        own = {f"my_{term}": given or moving for term, given in terms.items()}
        return dataset(x=("x", [0.0, 1, 2]), k=("k", K, attrs), heat=("k x", noise(member, (4, 3))), **own)

    pattern = write_members(tmp_path, make)
    where = {"depth": 110.0} if in_sea else {"pressure": 5e4} if in_pascals else {"height": 4000.0}
    at, between = (5e4, in_log) if in_pascals else (-110 if in_sea else 4000, in_column)
    expected = [between(at, levels(surfaces[member]), noise(member, (4, 3))[:, 1]) for member in MEMBERS]
    assert_equivalents(observe(pattern, table("heat", x=1.0, **where)), expected)
    restart(pattern, table("heat", x=1.0, **where), 5)
    assert changed(tmp_path / "mem1" / "restart.nc") == {"heat"} | {f"my_{t}" for t in terms if not terms[t]}


def test_land_of_no_depth_beside_terrain_following_levels():
    def make(member):
        attrs = {
            "standard_name": "ocean_s_coordinate_g1",
            "formula_terms": "s: k C: k eta: eta depth: h depth_c: hc",
        }
        return dataset(
            x=("x", [0.0, 1, 2]),
            k=("k", SIGMA, attrs),
            h=("x", [0.0, 200, 300]),
            hc=("", 10.0),
            eta=("x", [NAN, member, member]),
            heat=("k x", noise(member, (4, 3)) * [NAN, 1, 1]),
        )

    expected = [in_column(-50, k + SIGMA * (200 + k), noise(k, (4, 3))[:, 1]) for k in MEMBERS]
    assert_equivalents(observe(ensemble(make), table("heat", x=0.8, depth=50.0)), expected)


@pytest.mark.parametrize(
    ("attrs", "options"),
    [({"standard_name": "cell_thickness", "units": "m"}, {}), ({}, {"coordinates": {"thickness": "dz"}})],
    ids=["found", "named"],
)
@pytest.mark.parametrize("order", [1, -1], ids=["from the top", "from the floor"])
def test_depths_from_thicknesses(attrs, options, order):
    def make(member):
        axis = {"positive": "down" if order == 1 else "up"}
        steps, heat = (10.0 + member) * (1 + K[:, None]) * np.ones(3), noise(member, (4, 3))
        return dataset(
            x=("x", [0.0, 1, 2]),
            k=("k", K, axis),
            dz=("k x", steps[::order], attrs),
            heat=("k x", heat[::order]),
        )

    found = observe(ensemble(make), table("heat", x=1.0, depth=[0.0, 30, 99, 130]), **options)
    centres = np.array([0.5, 2, 4.5, 8])
    assert_equivalents(
        found[:3], [in_column([0, 30, 99], (10 + k) * centres, noise(k, (4, 3))[:, 1]) for k in MEMBERS]
    )
    assert found["status"][3] == "outside_domain"


def test_level_numbers_ask_for_the_variable_that_holds_the_levels():
    def make(member):
        pressure = (200 + 200 * K[:, None] + 10 * member) * np.ones(3)
        return dataset(
            x=("x", [0.0, 1, 2]),
            lev=("lev", K + 1, {"long_name": "level number"}),
            prs=("lev x", pressure, {"units": "hPa"}),
            heat=("lev x", noise(member, (4, 3))),
        )

    rows = table("heat", x=1.0, pressure=500.0, pressure_units="hPa")
    with pytest.raises(assim.InputError, match="--coordinates pressure=NAME"):
        observe(ensemble(make), rows)
    expected = [in_log(500, 200 + 200 * K + 10 * k, noise(k, (4, 3))[:, 1]) for k in MEMBERS]
    assert_equivalents(observe(ensemble(make), rows, coordinates={"pressure": "prs"}), expected)


WET = np.array([[0.0, 0, 1, 1]] * 3)


def coast(member, sea="sst", blank=0.0, **more):
    return dataset(
        lon=("lon", K),
        lat=("lat", K[:3]),
        t2m=("lat lon", 280 + member + K * np.ones((3, 1))),
        rain=("lat lon", member * np.ones((3, 4))),
        **{sea: ("lat lon", np.where(WET, 20.0 + member, blank))},
        **more,
    )


MASKS = {
    "mask": (WET, {}, 0.0),
    "landmask": (1 - WET, {}, 0.0),
    "LSM": ((1 - WET).astype("i1"), {}, 0.0),
    "is_ocean": (WET == 1, {}, 0.0),
    "m1": (WET, {"standard_name": "sea_binary_mask"}, -999.0),
    "m2": (1 - WET, {"standard_name": "land_binary_mask"}, -999.0),
    "land_sea_mask": (WET.astype("i4"), {"flag_values": [0, 1], "flag_meanings": "land water"}, 0.0),
}


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize("sea", ["sst", "water_temp"])
def test_a_mask_that_is_found_covers_the_sea_and_not_the_air(name, sea):
    values, attrs, blank = MASKS[name]
    prior = ensemble(lambda member: coast(member, sea, blank, **{name: ("lat lon", values, attrs)}))
    found = observe(prior, table([sea, "t2m", "rain", sea], lon=[1.7, 0.5, 0.5, 1.2], lat=1.0))
    assert_equivalents(found[:3], [[20 + member, 280.5 + member, member] for member in MEMBERS])
    assert found["status"][3] == "masked"


@pytest.mark.parametrize(
    ("role", "values"),
    [("mask", WET), ("land", 1 - WET), ("mask", 300 * WET), ("mask", (7 * WET).astype(int))],
)
def test_zero_land_draws_a_warning_whose_advice_is_right(role, values, tmp_path):
    pattern = write_members(tmp_path, lambda member: coast(member, "sea_temp")[["sea_temp"]])
    rows, grid = table("sea_temp", lon=1.7, lat=1.0), dataset(kmt=("lat lon", values))
    with pytest.warns(assim.AssimWarning, match="exactly 0 at 6 points.*mask=sea_temp"):
        observe(pattern, rows)
    assert_equivalents(observe(pattern, rows, coordinates={"mask": "sea_temp"}), [20, 21, 22])
    assert_equivalents(observe(pattern, rows, grid=grid, coordinates={role: "kmt"}), [20, 21, 22])


def test_a_current_that_is_named_as_the_mask_leaves_the_coast_its_temperature():
    prior = ensemble(
        lambda member: coast(member, u=("lat lon", (K > 2) * (0.1 + member) * WET))[["u", "sst"]]
    )
    with pytest.warns(assim.AssimWarning, match="'sst' is exactly 0"):
        found = observe(prior, table("sst", lon=2.0, lat=1.0), coordinates={"mask": "u"})
    assert_equivalents(found, [20, 21, 22])


ORDINARY = {
    "a cloud mask": lambda k: {"cloud_mask": ("lat lon", WET), "lwp": ("lat lon", WET * (1 + k))},
    "water that starts as zeros": lambda k: {"water": ("lat lon", k * WET), "u": ("lat lon", WET + k + 1)},
    "ice that is there or not": lambda k: {
        "sea_ice": ("lat lon", WET / (1 + k)),
        "snow": ("lat lon", WET * (1 + k)),
    },
    "a mesh": lambda k: {"u": ("nCells", K + k), "h": ("nCells", K + k)},
    "half levels of the air": lambda k: {"u": ("yh xh", WET + k + 1), "th": ("yh xh", WET + k + 1)},
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_dataset_is_of_no_family_and_has_no_mask(kind):
    model = assim.describe(dataset(**ORDINARY[kind](0)))
    assert (model.family, model.fixed, model.masks, model.flags) == ("", [], {}, {})


def test_true_positions_go_before_nominal_axes():
    lon, lat = turned_grid(K[:3], K, 30)
    east, north = {"units": "degrees_east"}, {"units": "degrees_north"}

    def make(member):
        axes = {"lon": ("lon", 10 + K / 10, east), "lat": ("lat", K[:3] / 10, north)}
        return dataset(
            **axes, glon=("lat lon", lon, east), glat=("lat lon", lat, north), sst=("lat lon", lon + member)
        )

    assert_equivalents(observe(ensemble(make), table("sst", lon=10.1, lat=0.15)), [10.1, 11.1, 12.1])


def test_components_along_the_grid_are_rotated_by_their_standard_names():
    lon, lat = turned_grid(K[:3], K, 30)

    def make(member):
        along = np.full((3, 4), (300 + 100 * member + 400j) * np.exp(-1j * np.radians(30)))
        return dataset(
            lon=("j i", lon),
            lat=("j i", lat),
            a=("j i", along.real, {"standard_name": "x_wind", "units": "cm s-1"}),
            b=("j i", along.imag, {"standard_name": "y_wind", "units": "cm s-1"}),
        )

    found = observe(
        ensemble(make), table(["eastward_wind", "northward_wind"], lon=10.1, lat=0.15, units="m/s")
    )
    assert_equivalents(found, [[300 + 100 * member, 400] for member in MEMBERS], 0.01)
    assert found["value"].tolist() == pytest.approx([100, 100])


X, Y, FACES = notched_mesh()
CENTRES = X[FACES].mean(axis=1), Y[FACES].mean(axis=1)


def ugrid(start):
    topology = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_node_connectivity": "corners"}
    return dataset(
        mesh=("", 0, topology | {"face_dimension": "face"}),
        nx=("node", X, {"standard_name": "longitude"}),
        ny=("node", Y, {"standard_name": "latitude"}),
        corners=(
            "four face",
            np.c_[FACES + start, np.full(len(FACES), -9)].T,
            {"start_index": start, "_FillValue": -9},
        ),
    )


@pytest.mark.parametrize(("start", "apart"), [(0, False), (1, False), (1, True)])
def test_a_ugrid_mesh_has_its_own_outline(start, apart, tmp_path):
    def make(member):
        state = dataset(level=("node", X + member), speed=("face", np.full(len(FACES), 1.0 + member)))
        return state if apart else state.merge(ugrid(start))

    rows = [table(["level", "speed"], lon=lon, lat=3.5) for lon in (0.02, 2.1)]
    found = observe(
        write_members(tmp_path, make),
        *rows,
        grid=write(tmp_path / "mesh.nc", ugrid(start)) if apart else None,
    )
    assert_equivalents(found[:2], [[0.02 + member, 1 + member] for member in MEMBERS])
    assert found["status"][2:].tolist() == ["outside_domain"] * 2


def test_the_bounds_of_cells_give_their_outline():
    def make(member):
        return dataset(
            lon=("cell", CENTRES[0], {"bounds": "lon_bnds"}),
            lat=("cell", CENTRES[1], {"bounds": "lat_bnds"}),
            lon_bnds=("cell nv", X[FACES]),
            lat_bnds=("cell nv", Y[FACES]),
            heat=("cell", CENTRES[0] + member),
        )

    found = observe(ensemble(make), table("heat", lon=[1.5, 0.02, 2.1], lat=[1.0, 3.5, 3.5]))
    assert_equivalents(found[:2], [[1.5 + member, 1 / 3 + member] for member in MEMBERS])
    assert found["status"][2] == "outside_domain"


@pytest.mark.parametrize("names", [("lat", "lon"), ("j", "i")])
def test_a_mask_of_another_size_is_refused(names):
    grid = dataset(mask=(" ".join(names), WET[:, 1:]))
    with pytest.raises(assim.InputError, match="does not fit the members"):
        observe(ensemble(coast), table("sst", lon=1.7, lat=1.0), grid=grid)


@pytest.mark.parametrize("latitude", [89.9, 88.0, -89.5])
def test_a_wind_that_blows_across_a_pole_is_observed_beyond_the_last_row(latitude):
    lon, lat = np.arange(0.0, 360, 5), np.arange(-87.5, 90, 5)

    def wind(lon, lat):
        """Of a solid body that spins about an axis through the equator."""
        return -20 * np.sin(np.radians(lat)) * np.cos(np.radians(lon)), 20 * np.sin(np.radians(lon)) + 0 * lat

    names, scale = ("eastward_wind", "northward_wind"), np.array([0.9, 1.1])[:, None, None]
    prior = xr.Dataset(
        {
            short: (("member", "lat", "lon"), scale * values, {"standard_name": name, "units": "m s-1"})
            for short, name, values in zip("uv", names, wind(lon, lat[:, None]), strict=True)
        },
        {"lon": lon, "lat": lat},
    )
    rows = table([*names, "wind_speed"], lon=33.0, lat=latitude)
    found = assim.analyse(prior, rows, assim.ETKF(), return_observations=True)[1]
    # On the last row, sin(87.5°) takes 0.1% from the wind.
    np.testing.assert_allclose(
        found["forecast"], [*wind(33, latitude), np.hypot(*wind(33, latitude))], atol=0.03
    )
