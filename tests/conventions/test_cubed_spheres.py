"""FV3, the UFS and GEOS."""

import numpy as np
import pytest

import assim
from model_files import (
    MEMBERS,
    angles,
    assert_cycled_alike,
    assert_equivalents,
    changed,
    checksums,
    copy_members,
    cubed_sphere,
    dataset,
    each_member,
    in_column,
    in_log,
    noise,
    observe,
    restart,
    stored,
    table,
    write,
    write_members,
)

CELLS, TOP = 12, 200.0
POINTS = cubed_sphere(CELLS)
CENTRES, CORNERS = POINTS[:, 1::2, 1::2], POINTS[:, ::2, ::2]
SPIN = np.array([12.0, -7.0, 15.0])  # of a solid body, in metres a second at its equator
DEEP = "Time zaxis_1 yaxis_2 xaxis_1"
GRIDS = {
    "supergrid": lambda k: dataset(x=("nyp nxp", angles(POINTS[k])[0]), y=("nyp nxp", angles(POINTS[k])[1])),
    "grid_spec": lambda k: dataset(
        **{
            f"grid_{n}": ("grid_y grid_x", a) for n, a in zip(("lon", "lat"), angles(CORNERS[k]), strict=True)
        },
        **{
            f"grid_{n}t": ("grid_yt grid_xt", a)
            for n, a in zip(("lon", "lat"), angles(CENTRES[k]), strict=True)
        },
    ),
}


def write_grid(folder, kind="supergrid"):
    for k in range(6):
        write(folder / f"grid.tile{k + 1}.nc", GRIDS[kind](k))
    return str(folder / "grid.tile?.nc")


def along_edges(points, axis, member):
    tangent = np.diff(CORNERS, axis=axis)
    tangent /= np.linalg.norm(tangent, axis=-1, keepdims=True)
    return (np.cross(SPIN + member, points) * tangent).sum(axis=-1)


def fv3(member):
    def deep(values):
        return np.broadcast_to(values[:, None, None], (6, 1, 4, *values.shape[1:]))

    levels = np.arange(4)[:, None, None]
    whole = {
        "u": ("Time zaxis_1 yaxis_1 xaxis_1", deep(along_edges(POINTS[:, ::2, 1::2], 2, member))),
        "v": ("Time zaxis_1 yaxis_2 xaxis_2", deep(along_edges(POINTS[:, 1::2, ::2], 1, member))),
        "T": (DEEP, deep(250 + member + 10 * CENTRES[..., 0]) + 10 * levels),
        "delp": (DEEP, deep(np.full(CENTRES.shape[:3], 24000.0 + 500 * member))),
    }
    files = {"fv_core.res.nc": dataset(ak=("Time xaxis_1", [[TOP, 9000, 9000, 4000, 0]]))}
    for k in range(6):
        files[f"fv_core.res.tile{k + 1}.nc"] = dataset(
            **{n: (dims, own[k]) for n, (dims, own) in whole.items()}
        )
        moisture = np.broadcast_to(1e-3 * (1 + member) * (1 + levels), (1, 4, CELLS, CELLS))
        files[f"fv_tracer.res.tile{k + 1}.nc"] = dataset(sphum=("Time zaxis_1 yaxis_1 xaxis_1", moisture))
    return files


def anywhere(count=300):
    """With the poles and a corner of the cube."""
    points = np.vstack([noise(0, (count, 3)), [1, 1, 1], [1e-3, 0, 1], [0, 1e-3, -1]])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.fixture(scope="module")
def restarts(tmp_path_factory):
    return write_members(tmp_path_factory.mktemp("fv3"), fv3, format="NETCDF3_64BIT")


@pytest.mark.parametrize("kind", GRIDS)
def test_a_solid_body_flow_on_the_d_grid_and_soundings_across_the_seams(kind, restarts, tmp_path):
    points = anywhere()
    lon, lat = angles(points)
    names = [
        "air_temperature",
        "specific_humidity",
        "surface_air_pressure",
        "eastward_wind",
        "northward_wind",
    ]
    rows = [table(name, lon=lon, lat=lat, pressure=5e4) for name in names]
    found = observe(restarts, *rows, grid=write_grid(tmp_path, kind))
    east = np.cross([0, 0, 1], points) / np.cos(np.radians(lat))[:, None]
    expected = []
    for member in MEMBERS:
        mass, flow = 24000 + 500 * member, np.cross(SPIN + member, points)
        level = in_log(5e4, TOP + mass * (np.arange(4) + 0.5), np.arange(4))
        scalars = (
            250 + member + 10 * points[:, 0] + 10 * level,
            1e-3 * (1 + member) * (1 + level),
            TOP + 4 * mass,
        )
        expected.append(
            np.broadcast_arrays(*scalars, (flow * east).sum(1), (flow * np.cross(points, east)).sum(1))
        )
    # Those of T and the winds are the errors of linear interpolation at 7.5°.
    for k, tolerance in enumerate([0.07, 1e-12, 1e-8, 0.25, 0.25]):
        assert_equivalents(found[found["variable"] == names[k]], np.array(expected)[:, k], tolerance)


@pytest.mark.slow
def test_the_hints_for_tiles(restarts, tmp_path):
    rows, grid = table("air_temperature", lon=10.0, lat=10.0, pressure=5e4), write_grid(tmp_path)
    with pytest.raises(assim.InputError, match="give its grid files"):
        observe(restarts, rows)
    with pytest.raises(assim.InputError, match="different parts of one grid"):
        observe(restarts.replace("${member}", "1") + "core*tile*", rows, grid=grid)
    with pytest.raises(assim.InputError, match="is one of 6 along 'face', and 5 are given"):
        observe(restarts + "tile[1-5].nc", rows, grid=grid)
    with pytest.raises(assim.InputError, match="the same tiles"):
        observe(restarts, rows, grid=grid.replace("?", "1"))
    with pytest.raises(assim.InputError, match="the same tiles"):
        observe(restarts + "tile2.nc", rows, grid=grid)
    with pytest.warns(assim.AssimWarning, match="give fv_core.res.nc with each member's files"):
        observe(restarts + "core*tile*", rows, grid=grid)


@pytest.mark.slow
def test_real_restarts_keep_one_checksum_for_six_tiles(shared_data, tmp_path):
    sources = sorted((shared_data / "models").glob("fv_core.res*"))

    def perturb(file, member):
        for name in {"T", "delp", "u"} & {*file.variables}:
            file[name][:] *= 1 + 0.002 * member

    pattern, grid = copy_members(tmp_path, sources, perturb), write_grid(tmp_path)
    tiles = [sorted((tmp_path / f"mem{member + 1}").glob("*tile*")) for member in MEMBERS]
    lon, lat = angles(CENTRES[3, 4, 7])
    rows, expected = table("air_temperature", lon=lon, lat=lat, pressure=5e4, value=260.0), []
    for own in (stored(paths[3]) for paths in tiles):
        mass, steps, kelvins = (own[name][0, :, 4, 7] for name in ("delp", "DZ", "T"))
        height = own["phis"][0, 4, 7] / 9.80665 - steps[::-1].cumsum()[::-1] + steps / 2
        pressure = stored(sources[0])["ak"][0, 0] + mass.cumsum() - mass / 2
        expected.append([in_log(5e4, pressure, kelvins), in_column(7000, height, kelvins)])
    assert_equivalents(
        observe(pattern, rows, rows.drop(columns="pressure").assign(height=7e3), grid=grid), expected
    )

    restart(pattern, rows, grid=grid)
    assert changed(tiles[0][3]) == {"T", "delp", "u"} and not changed(tmp_path / "mem1" / "fv_core.res.nc")
    for name in ("T", "u", "phis"):  # the first member is as FV3 wrote it
        stated, true = checksums(sorted((tmp_path / "mem1").glob("*tile*_analysis.nc")), name)
        assert stated == {true}


def test_ufs_history(tmp_path):
    lon, lat = np.meshgrid(np.arange(0.0, 360, 30), np.arange(75.0, -90, -30))
    deep, shape = "time pfull grid_yt grid_xt", (1, 4, 6, 12)

    def make(member):
        return dataset(
            {"ak": [TOP, 9000, 9000, 4000, 0]},
            pfull=("pfull", [120.0, 370, 620, 870], {"units": "mb", "positive": "down"}),
            lon=("grid_yt grid_xt", lon),
            lat=("grid_yt grid_xt", lat),
            dpres=(deep, 2e4 + noise(member, shape, 900)),
            ugrd=(deep, noise(member + 5, shape)),
        )

    found = observe(write_members(tmp_path, make), table("eastward_wind", lon=60.0, lat=45.0, pressure=5e4))
    columns = [[own[name][0, :, 1, 2] for name in ("dpres", "ugrd")] for own in each_member(tmp_path)]
    assert_equivalents(found, [in_log(5e4, TOP + mass.cumsum() - mass / 2, wind) for mass, wind in columns])


def test_geos_on_its_own_levels(tmp_path):
    deep, shape, (lons, lats) = "time lev nf Ydim Xdim", (1, 4, 6, CELLS, CELLS), angles(CENTRES)

    def make(member):
        return dataset(
            lev=("lev", [1.0, 2, 3, 4], {"units": "layer", "positive": "down"}),
            Xdim=("Xdim", np.arange(1.0, 13), {"units": "degrees_east"}),
            Ydim=("Ydim", np.arange(1.0, 13), {"units": "degrees_north"}),
            lons=("nf Ydim Xdim", lons),
            lats=("nf Ydim Xdim", lats),
            DELP=(deep, 2e4 + noise(member, shape, 900)),
            T=(deep, 250 + noise(member + 5, shape)),
        )

    rows = table(
        "air_temperature", lon=lons[4, 2, 3], lat=lats[4, 2, 3], pressure=500.0, pressure_units="hPa"
    )
    found = observe(write_members(tmp_path, make), rows)
    columns = [[own[name][0, :, 4, 2, 3] for name in ("DELP", "T")] for own in each_member(tmp_path)]
    assert_equivalents(found, [in_log(5e4, 1 + mass.cumsum() - mass / 2, own) for mass, own in columns])
    with pytest.raises(assim.InputError, match="needs PL or DELP"):
        observe(write_members(tmp_path / "bare", lambda member: make(member).drop_vars("DELP")), rows)


@pytest.mark.slow
def test_real_geos_on_pressure_levels(shared_data, tmp_path):
    def warm(file, member):
        values = file["T"][:]
        file["T"][:] = np.where(values < 1e3, values + member, values)

    source = shared_data / "models" / "geos_c12.nc"
    pattern, own = copy_members(tmp_path, [source], warm), stored(source)
    aloft, high = own["lev"] < 600, own["PHIS"].argmax()
    rows = table("air_temperature", lon=own["lons"].ravel(), lat=own["lats"].ravel(), pressure=420.0)
    found = observe(pattern, rows, rows[high : high + 1].assign(pressure=1000.0))
    columns = own["T"][0, aloft].reshape(aloft.sum(), -1).T
    expected = np.array([in_log(420, own["lev"][aloft], column) for column in columns])
    assert_equivalents(found[:-1], [expected + member for member in MEMBERS], 1e-4)
    assert found["status"].iloc[-1] == "masked"  # inside a mountain
    restart(pattern, rows[:1].assign(value=expected[0] + 2))
    assert changed(tmp_path / "mem1" / source.name) == {"T"}


@pytest.mark.slow
def test_a_program_is_cycled_on_six_tiles(tmp_path):
    write_members(tmp_path, fv3)
    rows = table(["specific_humidity", "eastward_wind"], lon=44.0, lat=10.0, pressure=5e4)
    assert_cycled_alike(tmp_path, ["T", "sphum"], rows, write_grid(tmp_path))
