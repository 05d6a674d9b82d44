"""Points that are dry, and so NaN, in only some of the members."""

import numpy as np


def wet_mean(values: np.ndarray) -> np.ndarray:
    """Along the first axis, in the members' order. It is NaN where all are dry, and exact where all agree."""
    origin, total, count = np.fmax.reduce(values), np.zeros(values.shape[1:]), np.zeros(values.shape[1:])
    for member in values:
        wet = ~np.isnan(member)
        total, count = total + np.where(wet, member - origin, 0.0), count + wet
    return origin + total / np.maximum(count, 1)


def fill_dry(block: np.ndarray) -> np.ndarray:
    """Give the dry members the mean of the wet ones, so that they add no anomaly. Returns where they are."""
    dry = np.isnan(block)
    if (mixed := dry.any(axis=0) & ~dry.all(axis=0)).any():
        block[:, mixed] = np.where(dry[:, mixed], wet_mean(block[:, mixed]), block[:, mixed])
    return dry
