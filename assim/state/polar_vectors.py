"""Near a pole, east turns so fast that a vector's eastward and northward parts cannot be interpolated.

There the vector is turned by each point's longitude, into a frame that is smooth across the pole. It is
interpolated in that frame, and turned back at the observation.
"""

import numpy as np
import xarray as xr

from assim.state.variable import Variable

_POINTS = 100  # in a cap; beyond so many, neighbours differ by under 10° of longitude
_WIDEST = 45.0  # the latitude down to which a cap may reach


def _angles(grid: Variable) -> list[xr.Variable]:
    """Its longitudes and latitudes, if it has them and they stay in place."""
    found = {own.kind: own for own in grid.coordinates if own.along == own.dims}
    pair = [found[kind] for kind in ("longitude", "latitude") if kind in found]
    return [xr.Variable(own.dims, own.values) for own in pair] if len(pair) == 2 else []


def polar_caps(grid: Variable) -> tuple[float, float] | None:
    """The latitudes south and north of which vectors must be turned; infinite where it has no pole."""
    if not (angles := _angles(grid)) or not (np.abs(angles[1].values) > _WIDEST).any():
        return None
    east, north = (own.values.reshape(-1) for own in xr.broadcast(*map(xr.DataArray, angles)))
    caps = []
    for sign in (-1, 1):
        near = sign * north[(high := sign * north > _WIDEST)]
        edge = np.sort(near)[-_POINTS:][0] if len(near) else np.inf
        around = np.exp(1j * np.radians(east[high][near >= edge]))
        caps.append(sign * (edge if abs(np.nansum(around)) < len(around) / 2 else np.inf))
    return (caps[0], caps[1]) if np.isfinite(caps).any() else None


def turn(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The angle from the smooth frame to east, in radians."""
    return np.radians(longitude) * np.sign(latitude)


def turns_of(grid: Variable) -> tuple[xr.Variable, xr.Variable]:
    """The cosine and the sine of that angle at each point."""
    east, north = xr.broadcast(*map(xr.DataArray, _angles(grid)))
    angle = turn(east.values, north.values)
    return xr.Variable(east.dims, np.cos(angle)), xr.Variable(east.dims, np.sin(angle))


def turned_back(wanted: str, *parts: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Each half of the `parts` adds up to one component in the smooth frame."""
    one, other = sum(parts[: len(parts) // 2]), sum(parts[len(parts) // 2 :])
    if wanted == "eastward":
        return one * np.cos(place) + other * np.sin(place)
    return other * np.cos(place) - one * np.sin(place) if wanted == "northward" else np.hypot(one, other)
