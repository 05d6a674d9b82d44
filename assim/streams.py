"""Random numbers keyed by (seed, purpose, cycle, member), so that no draw depends on who makes it or when."""

from enum import IntEnum

import numpy as np

from assim.errors import InputError, check_count


class Purpose(IntEnum):
    """The values are part of every stored result's identity: add to them, never renumber."""

    INITIAL = 1
    FORECAST = 2
    ROTATION = 3
    NETWORK = 4
    OBSERVATION_NOISE = 5
    PERTURBATION = 6
    ADDITIVE_INFLATION = 7
    RESAMPLING = 8
    MIGRATION = 9
    JITTER = 10
    REPLACEMENT = 11
    PARAMETERS = 12
    RANKING = 13
    PRIOR_SAMPLE = 14
    SIMULATION = 15
    LOOK_AHEAD = 30
    MOVES = 31
    PREDICTION = 32
    SMOOTHING = 33


def check_seed(seed: int) -> None:
    check_count("seed", seed, least=0)
    if seed >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}")


def generator(seed: int, purpose: Purpose, cycle: int = 0, member: int = 0) -> np.random.Generator:
    """A Philox stream with room for 2¹²⁸ draws before it would meet another."""
    counter = np.array([0, 0, member % 2**64, cycle], np.uint64)
    return np.random.Generator(np.random.Philox(counter=counter, key=np.array([seed, purpose], np.uint64)))


class Streams:
    """The streams of `generator` through one object, which is ten times quicker to move than to make."""

    def __init__(self, seed: int) -> None:
        self._rng = generator(seed, Purpose.INITIAL)
        self._state = self._rng.bit_generator.state

    def at(self, purpose: Purpose, cycle: int = 0, member: int = 0) -> np.random.Generator:
        """The stream that it gave before ends here."""
        words = self._state["state"]
        words["key"][1], words["counter"][2], words["counter"][3] = purpose, member, cycle
        self._rng.bit_generator.state = self._state
        return self._rng
