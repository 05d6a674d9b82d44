"""Members' files as models write them, and plain NumPy calculations to check their equivalents against."""

import shutil
from pathlib import Path

import gsw
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

import assim
from assim_adapters.executable import Executable

MEMBERS = range(3)


def write_members(folder, make, **options):
    """`make(member)` gives a Dataset, or several by their files' names. Gives the pattern of the files."""
    for member in MEMBERS:
        files = made if isinstance(made := make(member), dict) else {"restart.nc": made}
        for name, dataset in files.items():
            write(folder / f"mem{member + 1}" / name, dataset, **options)
    return str(folder / "mem${member}" / "*")


def write(path, dataset, **options):
    """With no fill value but one that is asked for, as most models write."""
    path.parent.mkdir(exist_ok=True, parents=True)
    plain = [name for name, own in dataset.variables.items() if "_FillValue" not in own.encoding | own.attrs]
    dataset.to_netcdf(path, encoding={name: {"_FillValue": None} for name in plain}, **options)
    return str(path)


def copy_members(folder, sources, change):
    """Real files, of which `change(file, member)` alters each member's copies."""
    for member in MEMBERS:
        (own := folder / f"mem{member + 1}").mkdir(parents=True)
        for source in sources:
            with netCDF4.Dataset(shutil.copyfile(source, own / source.name), "r+") as file:
                file.set_auto_maskandscale(False)
                change(file, member)
    return str(folder / "mem${member}" / "*")


def stored(*paths):
    """The variables as they lie in the files."""
    found = {}
    for path in paths:
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            found |= {name: own[...] for name, own in file.variables.items()}
    return found


def each_member(folder, name="*"):
    """Their variables, with floats in double precision."""
    members = [stored(*sorted((folder / f"mem{member + 1}").glob(name))) for member in MEMBERS]
    return [
        {key: own.astype(float) if own.dtype.kind == "f" else own for key, own in m.items()} for m in members
    ]


def noise(member, shape, scale=1.0):
    return scale * np.random.default_rng([member, *np.atleast_1d(shape)]).standard_normal(shape)


def table(variable, **columns):
    columns = {"variable": variable, "value": 1.0, "error_std": 1.0} | columns
    return pd.DataFrame(
        dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True))
    )


def observe(prior, *tables, **options):
    """What became of the observations. They are too uncertain to draw a warning for their values."""
    rows = pd.concat(tables, ignore_index=True)
    rows = rows.assign(error_std=1e9, value=rows["value"] + 1e-9 * np.arange(len(rows)))
    return assim.analyse(prior, rows, assim.ETKF(), return_observations=True, **options)[1].to_dataframe()


def assert_equivalents(found, expected, tolerance=1e-6):
    """`expected` is (members, observations). The spread shows that each member had its own levels."""
    expected = np.array(expected, float).reshape(len(MEMBERS), -1)
    assert found["status"].tolist() == ["used"] * expected.shape[1]
    np.testing.assert_allclose(found["forecast"], expected.mean(axis=0), rtol=0, atol=tolerance)
    np.testing.assert_allclose(found["forecast_spread"], expected.std(axis=0, ddof=1), rtol=0, atol=tolerance)


def in_column(at, levels, values):
    """Linear, and held beyond the ends."""
    order = np.argsort(levels)
    return np.interp(at, np.asarray(levels)[order], np.asarray(values)[order])


def in_log(at, pressures, values):
    return in_column(np.log(at), np.log(pressures), values)


def middles(values, axis=0):
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis((values[1:] + values[:-1]) / 2, 0, axis)


def in_situ(potential, practical, depth, lon, lat):
    pressure = gsw.p_from_z(-depth, lat)
    absolute = gsw.SA_from_SP(practical, pressure, lon, lat)
    return gsw.t_from_CT(absolute, gsw.CT_from_pt(absolute, potential), pressure)


def changed(path, ending="_analysis"):
    """Which variables differ in the copy beside a file. All else about the two must be the same."""

    def form(path):
        with netCDF4.Dataset(path) as file:
            dims = {name: (len(own), own.isunlimited()) for name, own in file.dimensions.items()}
            variables = [
                (name, own.dimensions, own.dtype, own.filters(), str(vars(own) | {"checksum": ""}))
                for name, own in file.variables.items()
                if "checksum" not in vars(own)
            ]
            return file.data_model, dims, str(vars(file)), variables

    copy = path.with_stem(path.stem + ending)
    assert form(path) == form(copy)
    before, after = stored(path), stored(copy)
    assert list(before) == list(after)
    return {name for name in before if before[name].tobytes() != after[name].tobytes()}


def restart(pattern, rows, radius="3000 km", **options):
    """Write the analyses beside the files."""
    return assim.analyse(pattern, rows, assim.LETKF(radius=radius), beside="_analysis", **options)


def assert_cycled_alike(folder, variables, rows, grid=None, conventions=None):
    """A program that restarts from these members has the equivalents that one analysis of them has."""
    names = [path.name for path in sorted((folder / "mem1").iterdir()) if path.suffix != ".meta"]
    first = [f"mem${{number}}/{name}" for name in names]
    forms = [Path(shutil.copy(path, folder)).name for path in (folder / "mem1").glob("*.meta")]
    settings = {"initial_restart": first, "copy": forms, "grid": grid, "conventions": conventions}
    model = Executable(folder, ["touch", *names], names, variables, **settings)
    method = assim.LETKF(members=len(MEMBERS), radius="3000 km")
    result = assim.run(
        model,
        pd.concat([rows.assign(time=time, error_std=1e9) for time in (1.0, 2.0)]),
        method,
        start=0.0,
        times=[1.0, 2.0],
    )
    alone = observe(str(folder / "mem${member}" / "*"), rows, grid=grid, conventions=conventions)
    assert alone["status"].tolist() == ["used"] * len(rows)
    for column in ("forecast", "forecast_spread"):
        np.testing.assert_allclose(
            result["observations"][column], np.tile(alone[column], 2), rtol=0, atol=1e-9
        )


def checksums(paths, name):
    """What the files state, and the sum of the bit patterns in them all, as FMS writes it."""
    stated = set()
    for path in paths:
        with netCDF4.Dataset(path) as file:
            stated.add(vars(file[name]).get("checksum"))
    return stated, checksum_of(*(stored(path)[name] for path in paths))


def checksum_of(*arrays):
    bits = (int(own) for array in arrays for own in np.asarray(array, "<f8").reshape(-1).view("<u8"))
    return f"{sum(bits) % 2**64:16X}"


def turned_grid(rows, columns, degrees, step=0.1, origin=(10.0, 0.0)):
    """Positions at these fractional indices of a small grid at the equator, whose x is turned from east."""
    plane = (
        step * (np.asarray(columns)[None] + 1j * np.asarray(rows)[:, None]) * np.exp(1j * np.radians(degrees))
    )
    return origin[0] + plane.real, origin[1] + plane.imag


def cubed_sphere(cells):
    """The unit vectors of an equiangular supergrid, (6, 2 cells + 1, 2 cells + 1, 3)."""
    along = np.tan(np.linspace(-np.pi / 4, np.pi / 4, 2 * cells + 1))
    x, y, z = np.eye(3)
    faces = [(x, y, z), (y, -x, z), (z, -x, -y), (-x, -z, -y), (-y, -z, x), (-z, y, x)]
    points = np.array([out + along[None, :, None] * i + along[:, None, None] * j for out, i, j in faces])
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def angles(points):
    return np.degrees(np.arctan2(points[..., 1], points[..., 0])) % 360, np.degrees(np.arcsin(points[..., 2]))


def notched_mesh():
    """Nodes at (0..4, 0..4) and their triangles, less a bay at 1 < x < 3, y > 2."""
    y, x = np.indices((5, 5)).reshape(2, -1).astype(float)
    squares = [5 * j + i for j in range(4) for i in range(4) if not (j >= 2 and i in (1, 2))]
    return x, y, np.array([own for k in squares for own in ([k, k + 1, k + 6], [k, k + 6, k + 5])])


def dataset(attrs=None, **variables):
    """Each variable is "dimensions apart by blanks", its values, and optionally its attributes."""
    return xr.Dataset({name: (own[0].split(), *own[1:]) for name, own in variables.items()}, attrs=attrs)
