"""Match the dimensions of one array to those of another, which may be staggered against it."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import xarray as xr

from assim.state.sphere import angles_of, unit_vectors

_POLAR = 70.0  # degrees; beyond, longitudes are no good to interpolate in


def pair_dims(source: Mapping[str, int], target: Mapping[str, int], slack: int = 1) -> dict[str, str] | None:
    """For each dimension that only the source has, the target's that stands for it, or None if one has none.

    They come in the same order, and their sizes differ by at most `slack`. Later ones are tried first, since
    levels usually lead.
    """
    missing, free = [dim for dim in source if dim not in target], [dim for dim in target if dim not in source]
    for chosen in reversed(list(combinations(free, len(missing)))):
        if all(abs(source[one] - target[other]) <= slack for one, other in zip(missing, chosen, strict=True)):
            return dict(zip(missing, chosen, strict=True))
    return None


def _places(size: int, new_size: int, shift: float) -> np.ndarray:
    """Where the new points lie among the old ones' indices: between them, around them, or shifted."""
    return np.arange(new_size) + (shift if size == new_size else (size - new_size) / 2)


def neighbours(size: int, new_size: int, shift: float = 0.0) -> np.ndarray:
    """The old points on either side of each new one."""
    places = _places(size, new_size, shift)
    sides = np.stack([np.floor(places), np.ceil(places)], axis=1).clip(0, size - 1).astype(np.intp)
    return sides[:, :1] if (sides[:, 0] == sides[:, 1]).all() else sides


def _interpolated(values: np.ndarray, axis: int, places: np.ndarray, period: float = 0.0) -> np.ndarray:
    lower = np.floor(places).clip(0, values.shape[axis] - 2).astype(np.intp)
    start, share = values.take(lower, axis), (places - lower).reshape(-1, *[1] * (values.ndim - axis - 1))
    step = values.take(lower + 1, axis) - start
    return start + share * (step - period * np.rint(step / period) if period else step)


def staggered_positions(
    east: xr.Variable,
    north: xr.Variable,
    sizes: Mapping[str, int],
    shifts: Mapping[str, float],
    spherical: bool,
) -> list[np.ndarray]:
    """Positions on the same dimensions, at these sizes and shifts."""
    one, other = east.values, north.values
    for axis, dim in enumerate(map(str, east.dims)):
        if sizes[dim] == one.shape[axis] and not shifts.get(dim):
            continue
        places = _places(one.shape[axis], sizes[dim], shifts.get(dim, 0.0))
        linear = _interpolated(one, axis, places, 360.0 * spherical), _interpolated(other, axis, places)
        if spherical:
            # The lines of a cubed sphere, which has a dimension for its faces, are great circles.
            curved = (np.abs(linear[1]) > _POLAR) | (one.ndim == 3)
            chords = angles_of(*(_interpolated(own, axis, places) for own in unit_vectors(one, other)))
            linear = np.where(curved, chords[0], linear[0]), np.where(curved, chords[1], linear[1])
        one, other = linear
    return [one, other]


def direction(longitude: np.ndarray, latitude: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The eastward and northward parts of the unit vector along one axis of a grid."""

    def slope(values: np.ndarray) -> np.ndarray:
        return np.gradient(values, axis=axis, edge_order=2 if values.shape[axis] > 2 else 1)

    along, north = np.radians(longitude), np.radians(latitude)
    x, y, z = map(slope, unit_vectors(longitude, latitude))
    outward = x * np.cos(along) + y * np.sin(along)
    curved = (np.abs(latitude) > _POLAR) | (latitude.ndim == 3)
    # Elsewhere in the angles themselves, so that a grid along the parallels is not turned at all.
    turned = np.unwrap(np.nan_to_num(along), axis=axis) + 0 * along
    eastward = np.where(curved, y * np.cos(along) - x * np.sin(along), slope(turned) * np.cos(north))
    northward = np.where(curved, z * np.cos(north) - outward * np.sin(north), slope(north))
    with np.errstate(invalid="ignore", divide="ignore"):
        return eastward / np.hypot(eastward, northward), northward / np.hypot(eastward, northward)
