"""Points on the sphere, as angles in degrees and as vectors from its centre."""

import numpy as np


def unit_vectors(longitude: np.ndarray | float, latitude: np.ndarray | float) -> list[np.ndarray]:
    # Reduced first, so that −5° and 355° give the same bits.
    east, north = np.radians(longitude - 360 * np.floor(longitude / 360)), np.radians(latitude)
    across = np.cos(north)
    return [across * np.cos(east), across * np.sin(east), np.sin(north)]


def angles_of(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
