"""Summaries of a weighted set of Gaussians, and the branches that mixture noise makes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from assim.kernels.exact import mixture
from assim.kernels.exact.kalman import Gaussians, Pass, System
from assim.methods.exact.steps import Summary
from assim.models.laws import GaussianMixture, Law


class Branches(NamedTuple):
    """Each way that some independent mixture noises can fall."""

    log_weights: np.ndarray  # (branches,)
    means: np.ndarray  # (branches, noises)
    stds: np.ndarray  # (branches, noises)


def parts_of(law: Law) -> list[tuple[float, float, float]]:
    if isinstance(law, GaussianMixture):
        return list(zip(law.weights, law.means, law.stds, strict=True))
    return [(1.0, law.mean, law.std)]  # type: ignore[attr-defined]


def branches_of(laws: Sequence[Law], acting: Sequence[bool]) -> Branches:
    """A noise that is not acting at this step makes no branches."""
    choices = [parts_of(law) if acts else [(1.0, 0.0, 1.0)] for law, acts in zip(laws, acting, strict=True)]
    weights, means, stds = np.array(list(itertools.product(*choices)), float).transpose(2, 0, 1)
    return Branches(np.log(weights).sum(axis=1), means, stds)


def summarise(weights: np.ndarray, means: np.ndarray, stds: np.ndarray, levels: tuple[float, ...]) -> Summary:
    """One step's summary, from the marginals (n, variables) of the components."""
    mean = weights @ means
    spread = np.sqrt(weights @ (np.square(stds) + np.square(means - mean)))
    return Summary(mean[None], spread[None], mixture.quantiles(weights, means, stds, levels)[None])


def signal_moments(weights: np.ndarray, parts: Gaussians, observation: np.ndarray) -> np.ndarray:
    """The mean and spread of the signal, (2, k)."""
    means = (observation @ parts.means[..., None])[..., 0]
    stds = np.sqrt(np.square(observation @ parts.roots.mT).sum(axis=2))
    return np.concatenate(summarise(weights, means, stds, ())[:2])


def equivalents(before: np.ndarray, after: np.ndarray, found: Pass, system: System) -> np.ndarray:
    """The signal's predicted mean and spread and its filtered mean, (3, k), given the weights."""
    filtered = after @ (system.observation @ found.filtered.means[..., None])[..., 0]
    return np.vstack([signal_moments(before, found.predicted, system.observation), filtered])
