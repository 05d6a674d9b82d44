import shutil

import numpy as np
import pytest

import assim
from model_files import (
    MEMBERS,
    angles,
    assert_cycled_alike,
    assert_equivalents,
    cubed_sphere,
    in_situ,
    noise,
    observe,
    restart,
    table,
    turned_grid,
)

TURN, FLOW, DEPTHS = 35.0, 0.3 - 0.1j, np.array([5.0, 20, 60])
WET = np.ones((3, 4, 6))
WET[:, :, 0] = WET[2, 3] = 0
NAMES = ["Uvel", "Vvel", "Theta", "GuNm1", "EtaN"]


def write_binary(path, values, names=(), precision="float64", columns=slice(None)):
    """With `names`, the first dimension is that of the records."""
    path.parent.mkdir(exist_ok=True)
    values[..., columns].astype(np.dtype(precision).newbyteorder(">")).tofile(f"{path}.data")
    shape, own = values.shape[bool(names) :], range(values.shape[-1])[columns]
    dims = [f"{shape[-1]}, {own[0] + 1}, {own[-1] + 1}", *(f"{size}, 1, {size}" for size in shape[-2::-1])]
    listed = " ".join(f"'{name:8}'" for name in names)
    path.with_name(f"{path.name}.meta").write_text(
        f" nDims = [ {len(shape)} ];\n dimList = [\n {', '.join(dims)}\n ];\n dataprec = [ '{precision}' ];\n"
        f" nrecords = [ {len(values) if names else 1} ];\n"
        + f" fldList = {{\n {listed}\n }};\n"
        * bool(names)
    )


def write_grid(folder, lon, lat, depths, wet, **more):
    columns = {"RC": -depths[:, None, None], "DRC": np.ones((len(depths) + 1, 1, 1))}
    for name, values in ({"XC": lon, "YC": lat, "hFacC": 0.7 * wet} | columns | more).items():
        write_binary(folder / "grid" / name, values)
    return str(folder / "grid" / "*")


def made_up_grid(folder):
    cosine, sine = (np.full((4, 6), own(np.radians(TURN))) for own in (np.cos, np.sin))
    return write_grid(
        folder, *turned_grid(np.arange(4), np.arange(6), TURN), DEPTHS, WET, AngleCS=cosine, AngleSN=sine
    )


def pickup(member):
    along = (FLOW + 0.1 * member) * np.exp(-1j * np.radians(TURN))
    u = along.real * WET * np.roll(WET, 1, axis=2)
    fields = [u, along.imag * WET, WET * (10 + noise(member, WET.shape)), u, WET[:1] * noise(member, (4, 6))]
    return np.concatenate(fields)


def write_pickups(folder, tiles=("",)):
    for member in MEMBERS:
        for k, tile in enumerate(tiles):
            columns = slice(k * 6 // len(tiles), (k + 1) * 6 // len(tiles))
            write_binary(
                folder / f"mem{member + 1}" / f"pickup.ckptA{tile}", pickup(member), NAMES, columns=columns
            )
    return str(folder / "mem${member}" / "pickup*")


def at(j, i):
    lon, lat = turned_grid([j], [i], TURN)
    return {"lon": lon.item(), "lat": lat.item()}


@pytest.mark.parametrize("tiles", [[""], [".001.001", ".002.001"]], ids=["whole", "tiles"])
def test_pickups(tiles, tmp_path):
    pattern, grid = write_pickups(tmp_path, tiles), made_up_grid(tmp_path)
    rows = table("sea_water_potential_temperature", **at(1, 0.7), depth=40.0, value=10.0)
    found = observe(
        pattern,
        rows,
        table(["eastward_sea_water_velocity", "northward_sea_water_velocity"], **at(1.2, 1.3), depth=10.0),
        table("sea_surface_height_above_geoid", **at(1, 0.7)),
        table("Theta", **at(3, 3), depth=55.0),
        grid=grid,
    )
    expected = [
        [pickup(k)[7:9, 1, 1].mean(), FLOW.real + 0.1 * k, FLOW.imag, pickup(k)[12, 1, 1]] for k in MEMBERS
    ]
    assert_equivalents(found[:-1], expected)
    assert found["status"].iloc[-1] == "masked"

    posterior, folder = restart(pattern, rows, grid=grid), tmp_path / "mem2"
    parts = [
        np.fromfile(folder / f"pickup.ckptA{tile}_analysis.data", ">f8").reshape(13, 4, -1) for tile in tiles
    ]
    after = np.concatenate(parts, axis=2)
    np.testing.assert_array_equal(after[6:9], posterior["Theta"][1])
    assert (after[6:9] != pickup(1)[6:9]).tolist() == (WET == 1).tolist()
    np.testing.assert_array_equal(after[9:12], pickup(1)[9:12])
    meta = folder / f"pickup.ckptA{tiles[0]}.meta"
    assert meta.with_stem(meta.stem + "_analysis").read_bytes() == meta.read_bytes()


def test_dumps_of_the_state_in_a_small_tank(tmp_path):
    x, y = np.meshgrid(np.arange(6.0), np.arange(4.0))
    for member in MEMBERS:
        write_binary(tmp_path / f"mem{member + 1}" / "U.0000000010", WET * (x + member), precision="float32")
    rows, grid = table("U", x=3.0, y=1.0, depth=10.0), write_grid(tmp_path, x, y, DEPTHS, WET)
    found = observe(str(tmp_path / "mem${member}" / "U.*"), rows, grid=grid, conventions="mitgcm:cartesian")
    assert_equivalents(found, [3.5 + member for member in MEMBERS])  # U lies on the western side


def test_a_cubed_sphere_whose_faces_lie_side_by_side(tmp_path):
    points = np.concatenate(cubed_sphere(8)[:, 1::2, 1::2], axis=1)
    for member in MEMBERS:
        write_binary(tmp_path / f"mem{member + 1}" / "Eta.0000000010", points[..., 1] + member)
    wanted = noise(0, (200, 3))
    wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
    rows = table("sea_surface_height_above_geoid", lon=angles(wanted)[0], lat=angles(wanted)[1])
    grid = write_grid(tmp_path, *angles(points), DEPTHS, np.ones((3, 8, 48)))
    found = observe(str(tmp_path / "mem${member}" / "Eta*"), rows, grid=grid)
    assert_equivalents(found, [wanted[:, 1] + member for member in MEMBERS], 0.02)


def test_without_a_grid_or_with_other_levels(tmp_path):
    pattern, rows = write_pickups(tmp_path), table("Theta", **at(1, 2), depth=40.0)
    with pytest.raises(assim.InputError, match="give MITgcm's XC, YC, RC and hFacC as the grid"):
        observe(pattern, rows)
    grid = write_grid(tmp_path, *turned_grid(np.arange(4), np.arange(6), TURN), DEPTHS[:2], WET[:2])
    with pytest.raises(assim.InputError, match="RC has 2 levels, and the members have 3"):
        observe(pattern, rows, grid=grid)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[ 13 ]", "[ 14 ]", "its 14 records do not divide"),
        ("float64", "float32", "it has 2496 bytes, and should have 1248"),
        ("float64", "S8", "dataprec"),
        ("dimList", "dims", "it lacks 'dimList'"),
        ("6, 1, 6", "6, 1", "cannot read .*meta"),
        ("6, 1, 6", "6, 3, 8", "dimList"),
        ("'GuNm1 ", "'Theta ", "twice"),
    ],
)
def test_a_meta_file_that_does_not_tell_the_truth(old, new, message, tmp_path):
    pattern, meta = write_pickups(tmp_path), tmp_path / "mem1" / "pickup.ckptA.meta"
    meta.write_text(meta.read_text().replace(old, new))
    with pytest.raises(assim.InputError, match=message):
        observe(pattern, table("Theta", **at(1, 2), depth=40.0))


@pytest.mark.slow
def test_the_real_pickup_of_the_labrador_sea(shared_data, tmp_path):
    source = shared_data / "models" / "mitgcm_pickup.0000000001.data"
    own = np.fromfile(source, ">f8").reshape(187, 16, 20)
    for member in MEMBERS:
        (folder := tmp_path / f"mem{member + 1}").mkdir()
        (own * (1 + 0.001 * member)).astype(">f8").tofile(folder / "pickup.data")
        shutil.copyfile(source.with_suffix(".meta"), folder / "pickup.meta")
    lon, lat = np.meshgrid(281.0 + 2 * np.arange(20), 47.0 + 2 * np.arange(16))
    theta, salt, depths = own[46:69], own[69:92], 5 + 10 * np.arange(23) ** 2
    pattern, grid = (
        str(tmp_path / "mem${member}" / "pickup.*"),
        write_grid(tmp_path, lon, lat, depths, salt != 0),
    )
    j, i = np.argwhere((salt[3, :, 1:] != 0) & (salt[0, :, :-1] == 0))[0] + [0, 1]  # east of a coast
    place = {"lon": lon[j, i] - 0.5, "lat": lat[j, i]}
    rows = table("sea_water_temperature", **place, depth=30.0)
    scaled = [
        [(1 + 0.001 * member) * field[1:3, j, i].mean() for field in (theta, salt)] for member in MEMBERS
    ]
    assert_equivalents(observe(pattern, rows, grid=grid), [in_situ(*own, 30, **place) for own in scaled])
    restart(pattern, rows, grid=grid)
    moved = np.fromfile(tmp_path / "mem1" / "pickup_analysis.data", ">f8").reshape(own.shape) != own
    assert moved[46:92].any() and not moved[92:184].any() and not moved[own == 0].any()


@pytest.mark.slow
def test_a_program_is_cycled_on_pickups(tmp_path):
    write_pickups(tmp_path)
    rows = table(["sea_water_temperature", "eastward_sea_water_velocity"], **at(1, 2), depth=10.0)
    assert_cycled_alike(tmp_path, ["Theta"], rows, made_up_grid(tmp_path))
