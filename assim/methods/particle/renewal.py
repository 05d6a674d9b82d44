"""Three ways to tell resampled duplicates apart: jitter, merging and Metropolis-Hastings moves."""

import math
from collections.abc import Sequence

import numpy as np

from assim.errors import InputError
from assim.methods.particle.cloud import Cloud, log_likelihood
from assim.methods.particle.resampling import MERGING, duplicates
from assim.methods.particle.team import Team
from assim.methods.particle.transport import fetch
from assim.models.state_space import StateSpaceModel, checked
from assim.streams import Purpose, generator

_PILOTS = 256  # particles that set the size of a move
_STEP_FACTORS = 0.3, 3.0  # a move's size is drawn between these multiples of the system noise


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
    cloud.history["partner index"] = partners.astype(np.int32)[None]


def _add_partners(cloud: Cloud, coefficient: float, resampled: np.ndarray) -> None:
    cloud.x += np.where(cloud.per_particle(resampled), coefficient * cloud.history["partners"], 0.0)


def _end_merging(cloud: Cloud) -> None:
    cloud.history.clear()


def log_transition(model: StateSpaceModel, x: np.ndarray, previous: np.ndarray, t: int) -> np.ndarray:
    found = checked(model, "log_transition", model.log_transition(x.copy(), previous.copy(), t), (len(x),), t)
    if not (found < np.inf).all():
        raise InputError(f"{type(model).__name__}.log_transition is NaN or +inf for a particle at step {t}")
    return found


def move(cloud: Cloud, sweeps: int, recent: Sequence[np.ndarray | None], t: int) -> tuple[int, int]:
    """Random-walk Metropolis-Hastings on each state of the window in turn (Gilks and Berzuini 2001).

    recent[j] is the observation at t − j, if any. A move of the state at s is accepted by the ratio of
    p(y_s | x_s) p(x_s | x_{s−1}) p(x_{s+1} | x_s), with the particle's own neighbours; the newest state
    has no third factor. Returns the counts of moves accepted and tried.
    """
    model, accepted, tried = cloud.model, 0, 0

    def fit(states: np.ndarray, j: int) -> np.ndarray:
        y = recent[j]
        found = np.zeros(len(states)) if y is None else log_likelihood(model, states.copy(), y, t - j)
        return np.where(np.isnan(found), -np.inf, found)  # a move may leave the model's domain

    for part, rng in cloud.draws(Purpose.MOVES, t):
        path = [cloud.states(part, j) for j in range(len(recent) + 1)]
        pilots, size = path[1][:: max(1, len(path[1]) // _PILOTS)], len(path[0])
        one, other = (model.transition(pilots.copy(), t, rng) for _ in range(2))
        scale = np.median(np.abs(one - other), axis=0)
        links = [log_transition(model, path[j], path[j + 1], t - j).copy() for j in range(len(recent))]
        fits = [fit(path[j], j) for j in range(len(recent))]
        for j in list(range(len(recent))) * sweeps:
            factors = np.exp(rng.uniform(*np.log(_STEP_FACTORS), (size, 1)))
            trial = path[j] + factors * scale * rng.standard_normal(path[j].shape)
            terms = [(fits[j], fit(trial, j)), (links[j], _trial_link(model, trial, path[j + 1], t - j))]
            if j:
                terms.append((links[j - 1], _trial_link(model, path[j - 1], trial, t - j + 1)))
            with np.errstate(invalid="ignore"):
                accept = sum(new - old for old, new in terms) > -rng.standard_exponential(size)
            np.copyto(path[j], trial, where=accept[:, None])
            for old, new in terms:
                np.copyto(old, new, where=accept)
            accepted, tried = accepted + int(np.count_nonzero(accept)), tried + size
        for j in range(len(recent)):
            cloud.put(part, path[j], j)
    return accepted, tried


def _trial_link(model: StateSpaceModel, x: np.ndarray, previous: np.ndarray, t: int) -> np.ndarray:
    """NaN is allowed here: it refuses the move."""
    return checked(model, "log_transition", model.log_transition(x.copy(), previous.copy(), t), (len(x),), t)
