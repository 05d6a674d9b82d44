"""Estimate an offset for each group of observations, together with the state.

The departures are d = Y w + G b + ε. Y are the equivalents' anomalies over √(members − 1), w ~ N(0, I),
G says which group each row is in, and the offsets b have the mean and variances of the last cycle. The
posterior of b is solved for with w integrated out. An analysis of the observations less its mean then has the
mean of the joint posterior (Dee and da Silva 1998, Q. J. R. Meteorol. Soc. 124, 269).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from assim.ensemble.equivalents import Comparison, Sample
from assim.errors import InputError
from assim.observations.located import Located, Status, group_keys
from assim.parallel.interface import Station
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.output.schema import Rows, column

_LEAST_STD = 0.02  # of the prior's, so that an estimate can follow a sensor that drifts
_KEY, _DIM = "offsets of the observations", "bias_group"


def _sums(keys: np.ndarray, trust: float, station: Station, sample: Sample, equivalents: np.ndarray) -> tuple:
    """With S = (Y, d) / σ: SᵀS; and for the groups that occur, the sums of (S, 1 / σ) / σ.

    Only the share `trust` of the forecast's variance is in Y. The rest counts as noise in σ.
    """
    found, used, members = sample.observations, sample.used, len(equivalents)
    anomalies = (equivalents[:, used] - equivalents[:, used].mean(axis=0)).T / np.sqrt(members - 1)
    error = np.sqrt(found.error_std[used] ** 2 + (1 - trust) * (anomalies**2).sum(axis=1))[:, None]
    scaled = (
        np.c_[np.sqrt(trust) * anomalies, found.value[used] - sample.mean[used], np.ones(len(used))] / error
    )
    assert found.bias_group is not None
    grouped = found.bias_group[used] != 0
    groups, codes = np.unique(np.searchsorted(keys, found.bias_group[used][grouped]), return_inverse=True)
    totals = np.zeros((len(groups), members + 2))
    np.add.at(totals, codes, (scaled / error)[grouped])
    return scaled[:, :-1].T @ scaled[:, :-1], groups, totals


class ObservationBias:
    def __init__(self, names: Sequence[str], localised: bool) -> None:
        """An ensemble that needs to be `localised` is too small for its covariance to be trusted in full."""
        self.names, self._trust = list(names), 0.5 if localised else 1.0
        self._order = np.argsort(keys := group_keys(self.names))
        self._keys = keys[self._order]
        # In the order of the keys, and in the state's units. A variance is NaN until its group is first seen.
        self._mean, self._variance = np.zeros(len(keys)), np.full(len(keys), np.nan)
        self._of_rows = np.empty(0)

    def _spread_over(self, observations: Located, values: np.ndarray) -> np.ndarray:
        assert observations.bias_group is not None
        places = np.searchsorted(self._keys, observations.bias_group).clip(max=len(values) - 1)
        return np.where(self._keys[places] == observations.bias_group, values[places], 0.0)

    def corrected(self, observations: Located, compare: Callable[[Located], Comparison]) -> Located:
        """Learn from these observations, and give them less their offsets."""
        if observations.bias_group is None or observations.bias_std is None:
            self._of_rows = np.zeros(len(observations))
            return observations
        seen = np.isin(observations.bias_group, self._keys) & np.isfinite(observations.bias_std)
        prior = np.full(len(self._keys), np.nan)
        prior[np.searchsorted(self._keys, observations.bias_group[seen])] = observations.bias_std[seen] ** 2
        self._variance = np.where(
            np.isnan(self._variance), prior, np.fmax(self._variance, _LEAST_STD**2 * prior)
        )
        # The background check must allow for what is not yet known of the offset.
        doubt = np.hypot(
            observations.error_std, np.sqrt(np.nan_to_num(self._spread_over(observations, self._variance)))
        )
        value = observations.value - self._spread_over(observations, self._mean)
        comparison = compare(replace(observations, value=value, error_std=doubt))
        comparison.observations = replace(comparison.observations, error_std=observations.error_std)
        if len(comparison.used):
            self._update(
                comparison.reduce(
                    comparison.in_blocks(comparison.used), partial(_sums, self._keys, self._trust)
                )
            )
        self._of_rows = self._spread_over(observations, self._mean)
        # What that check rejected stays so, since the offsets were estimated without it.
        status = observations.status.copy()
        status[comparison.observations.status == Status.BACKGROUND] = Status.BACKGROUND
        return replace(observations, value=observations.value - self._of_rows, status=status)

    def _update(self, blocks: Sequence[tuple]) -> None:
        products = np.sum([own[0] for own in blocks], axis=0)
        totals = np.zeros((len(self._keys), len(products) + 1))
        for _, groups, own in blocks:
            totals[groups] += own
        seen = totals[:, -1] > 0
        links, departures = totals[seen, :-2], totals[seen, -2]
        alone = 1 / (totals[seen, -1] + 1 / self._variance[seen])  # each offset's variance, were w known
        precision = np.eye(len(products) - 1) + products[:-1, :-1] - links.T @ (alone[:, None] * links)
        solved = np.linalg.solve(
            precision, np.c_[products[:-1, -1] - links.T @ (alone * departures), links.T]
        )
        self._mean[seen] += alone * (departures - links @ solved[:, 0])
        self._variance[seen] = alone + alone**2 * (links * solved[:, 1:].T).sum(axis=1)

    def columns(self) -> dict[tuple[str, str], xr.Variable]:
        def over_groups(meaning: str) -> xr.Variable:
            return xr.Variable(("time", _DIM), np.empty((0, len(self.names))), {"long_name": meaning})

        return {
            ("diagnostics", _DIM): xr.Variable(
                _DIM, np.array(self.names), {"long_name": "group of observations"}
            ),
            ("diagnostics", "bias"): over_groups("estimated offset of the observations"),
            ("diagnostics", "bias_spread"): over_groups("standard deviation of the estimated offset"),
            ("observations", "bias"): column("observation", long_name="offset that was taken from the value"),
        }

    def rows(self) -> Rows:
        by_name = np.argsort(self._order)
        return {
            ("diagnostics", "bias"): self._mean[by_name][None],
            ("diagnostics", "bias_spread"): np.sqrt(self._variance[by_name])[None],
            ("observations", "bias"): self._of_rows,
        }

    def estimates(self) -> dict[str, tuple[float, float]]:
        found = zip(self._order, self._mean, np.sqrt(self._variance), strict=True)
        return dict(sorted((self.names[number], (mean, spread)) for number, mean, spread in found))

    def save(self, snapshot: Snapshot) -> None:
        snapshot.put_value(_KEY, {"names": self.names, "mean": self._mean, "variance": self._variance})

    def restore(self, snapshot: Snapshot) -> None:
        saved = snapshot.get_value(_KEY) if snapshot.has_value(_KEY) else {"names": []}
        if changed := sorted({*saved["names"]} ^ {*self.names}):
            raise InputError(
                f"cannot resume: the bias group {changed[0]!r} is in only one of the run and its checkpoint"
            )
        self._mean, self._variance = np.array(saved["mean"]), np.array(saved["variance"])
