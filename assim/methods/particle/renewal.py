"""Three ways to tell resampled duplicates apart: jitter, merging and Metropolis-Hastings moves."""

import math
from collections.abc import Sequence

import numpy as np

from assim.methods.particle.cloud import Cloud, log_likelihood
from assim.methods.particle.density import TransitionDensity
from assim.methods.particle.resampling import MERGING, duplicates
from assim.methods.particle.team import Team
from assim.methods.particle.transport import fetch
from assim.streams import Purpose, generator

_PILOTS = 256  # particles that set the size of a move
_LOG_FACTORS = math.log(0.3), math.log(3.0)  # a move's size, over that of the system noise


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Through the correlations, so that components of very different sizes keep their accuracy."""
    scales = np.sqrt(np.diag(covariance))
    safe = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def jitter(cloud: Cloud, root: np.ndarray, t: int) -> None:
    """Add root · z to every copy but the first (Musso, Oudjane and Le Gland 2001)."""
    for part, rng in cloud.draws(Purpose.JITTER, t):
        copies = part.start + np.flatnonzero(duplicates(cloud.x[-1, part]))
        noise = rng.standard_normal((len(root), len(copies)))
        cloud.x[: len(root), copies] += np.einsum("ij,jn->in", root, noise)


def merge(team: Team, resampled: np.ndarray, seed: int, t: int) -> None:
    """xᵢ ← α₁xᵢ + α₂x_π(i) + α₃x_ρ(i), where π and ρ shuffle the island by i ↦ ai + b modulo its size."""
    size, rng = team.partition.size, generator(seed, Purpose.JITTER, t)
    team.later(_begin_merging, resampled)
    for coefficient in MERGING[1:]:
        while math.gcd(multiplier := int(rng.integers(size)), size) > 1:
            pass
        team.later(_choose_partners, multiplier, rng.integers(size, size=len(resampled)))
        fetch(team, "partners", "resampled", "partner index")
        team.later(_add_partners, coefficient, resampled)
    team.later(_end_merging)


def _begin_merging(cloud: Cloud, resampled: np.ndarray) -> None:
    cloud.history["resampled"] = cloud.x.copy()
    cloud.x *= np.where(cloud.per_particle(resampled), MERGING[0], 1.0)


def _choose_partners(cloud: Cloud, multiplier: int, offsets: np.ndarray) -> None:
    size = cloud.partition.size
    island, slot = np.divmod(np.arange(cloud.first, cloud.stop), size)
    partners = island * size + (multiplier * slot + offsets[island]) % size
    cloud.history["partner index"] = partners.astype(np.uint32)[None]


def _add_partners(cloud: Cloud, coefficient: float, resampled: np.ndarray) -> None:
    cloud.x += np.where(cloud.per_particle(resampled), coefficient * cloud.history["partners"], 0.0)


def _end_merging(cloud: Cloud) -> None:
    cloud.history.clear()


@np.errstate(invalid="ignore")  # a move out of the domain gives NaN, and is refused
def move(cloud: Cloud, sweeps: int, recent: Sequence[np.ndarray | None], t: int) -> tuple[int, int]:
    """Random-walk Metropolis-Hastings on each state of the window in turn (Gilks and Berzuini 2001).

    recent[j] is the observation at t − j, if any. A move of the state at s is accepted by the ratio of
    p(y_s | x_s) p(x_s | x_{s−1}) p(x_{s+1} | x_s), with the particle's own neighbours; the newest state
    has no third factor. Returns the counts of moves accepted and tried.
    """
    model, accepted, tried = cloud.model, 0, 0
    density = TransitionDensity(model, cloud.shape.dimension, "moves")

    def fit(states: np.ndarray, j: int) -> np.ndarray:
        y = recent[j]
        return np.zeros(len(states)) if y is None else log_likelihood(model, states.copy(), y, t - j).copy()

    for part, rng in cloud.draws(Purpose.MOVES, t):
        path = [cloud.states(part, j) for j in range(len(recent) + 1)]
        pilots, size = path[1][:: max(1, len(path[1]) // _PILOTS)], len(path[0])
        one, other = (np.array(model.transition(pilots.copy(), t, rng)) for _ in range(2))
        scale = np.median(np.abs(one - other), axis=0)
        links = [density.between(path[j], path[j + 1], t - j) for j in range(len(recent))]
        fits = [fit(path[j], j) for j in range(len(recent))]
        for j in list(range(len(recent))) * sweeps:
            factors = np.exp(rng.uniform(*_LOG_FACTORS, (size, 1)))
            trial = path[j] + factors * scale * rng.standard_normal(path[j].shape)
            terms = [(fits[j], fit(trial, j)), (links[j], density.between(trial, path[j + 1], t - j, True))]
            if j:
                terms.append((links[j - 1], density.between(path[j - 1], trial, t - j + 1, True)))
            accept = sum(new - old for old, new in terms) > -rng.standard_exponential(size)
            np.copyto(path[j], trial, where=accept[:, None])
            for old, new in terms:
                np.copyto(old, new, where=accept)
            accepted, tried = accepted + int(np.count_nonzero(accept)), tried + size
        for j in range(len(recent)):
            cloud.put(part, path[j], j)
    return accepted, tried
