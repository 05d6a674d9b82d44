"""The ensemble filters in plain NumPy, as the papers write them, and small cases to run them on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import assim


def gaspari_cohn(distance, radius):
    z = 2 * np.abs(distance) / radius
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0.0))


def kalman(states, equivalents, values, covariance):
    """Posterior mean and covariance of `states`, (members, n), from their sample covariance."""
    n = states.shape[1]
    joint = np.cov(np.hstack([states, equivalents]), rowvar=False)
    gain = np.linalg.solve(joint[n:, n:] + covariance, joint[n:, :n]).T
    return states.mean(0) + gain @ (values - equivalents.mean(0)), joint[:n, :n] - gain @ joint[n:, :n]


def transform_filter(states, equivalents, values, precisions, kind="sqrt", noise=None):
    """One column, (members, levels), in the notation of Hunt, Kostelich and Szunyogh (2007)."""
    k = len(states)
    x, y = states - states.mean(0), equivalents - equivalents.mean(0)
    c = y * precisions
    eigenvalues, vectors = np.linalg.eigh((k - 1) * np.eye(k) + c @ y.T)
    gain = vectors / eigenvalues @ vectors.T @ c
    weights = {
        "sqrt": lambda: vectors * np.sqrt((k - 1) / eigenvalues) @ vectors.T,
        "half": lambda: np.eye(k) - gain @ y.T / 2,
        "perturbed": lambda: np.eye(k) + gain @ (noise - y).T,
    }[kind]()
    return states.mean(0) + (weights + (gain @ (values - equivalents.mean(0)))[:, None]).T @ x


def local_filter(states, equivalents, values, errors, tapers, kind="sqrt", noise=None, inflation=1.0):
    """states: (members, levels, columns); tapers: (columns, observations)."""
    result = states.copy()
    for column, taper in enumerate(tapers):
        if taper.any():
            own = transform_filter(states[:, :, column], equivalents, values, taper / errors**2, kind, noise)
            result[:, :, column] = own.mean(0) + inflation * (own - own.mean(0))
    return result


def serial_filter(states, equivalents, values, errors, tapers, mutual_tapers):
    """Anderson (2003), on the joint state; the observations go in the order given."""
    states, equivalents = states.copy(), equivalents.copy()
    for j in range(len(values)):
        prior = equivalents[:, j].copy()
        anomalies, variance = prior - prior.mean(), prior.var(ddof=1)
        posterior_variance = 1 / (1 / variance + 1 / errors[j] ** 2)
        mean = posterior_variance * (prior.mean() / variance + values[j] / errors[j] ** 2)
        increment = mean + np.sqrt(posterior_variance / variance) * anomalies - prior
        for target, taper in ((states, tapers[:, j]), (equivalents, mutual_tapers[:, j])):
            slope = np.tensordot(anomalies, target - target.mean(0), 1) / (anomalies @ anomalies)
            target += np.multiply.outer(increment, taper * slope)
    return states


@dataclass
class Case:
    """A line of columns with several levels, observed between its points on the first level."""

    members: int = 12
    levels: int = 2
    columns: int = 21
    count: int = 15
    error: float = 0.7
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.states = 5 + rng.standard_normal((self.members, self.levels, self.columns))
        self.x = np.arange(self.columns, dtype=float)
        self.places = np.sort(rng.uniform(0, self.columns - 1, self.count))
        self.equivalents = np.array([np.interp(self.places, self.x, state[0]) for state in self.states])
        self.errors = self.error * rng.uniform(0.5, 1.5, self.count)
        truth = np.interp(self.places, self.x, 5 + rng.standard_normal(self.columns))
        self.values = truth + self.errors * rng.standard_normal(self.count)
        coords = {"x": self.x, "depth": np.arange(self.levels, dtype=float)}
        self.prior = xr.Dataset({"t": (("member", "depth", "x"), self.states)}, coords)
        self.table = pd.DataFrame(
            {"variable": "t", "x": self.places, "depth": 0.0, "value": self.values, "error_std": self.errors}
        )

    def tapers(self, radius):
        return gaspari_cohn(self.x[:, None] - self.places, radius or np.inf)

    def twin(self, radius, **options):
        return local_filter(
            self.states, self.equivalents, self.values, self.errors, self.tapers(radius), **options
        )

    def analyse(self, method, **options):
        return assim.analyse(self.prior, self.table, method, **options)["t"].values


@dataclass(frozen=True)
class Drift(assim.Simulation):
    """A linear Gaussian model on a ring: x' = decay · (x + roll(x)) / 2 + push + noise, every unit of
    time."""

    size: int = 4
    decay: float = 0.95
    noise: float = 0.5
    push: float = 0.0

    def matrix(self):
        return self.decay * (np.eye(self.size) + np.roll(np.eye(self.size), 1, axis=0)) / 2

    def initial(self, member):
        site = ("site", np.arange(self.size), {"period": self.size})
        return xr.Dataset({"x": ("site", member.rng.standard_normal(self.size))}, {"site": site})

    def advance_batch(self, fields, start, end, members):
        x = fields["x"]
        for _ in range(round(end - start)):
            noise = (
                np.array([member.rng.standard_normal(self.size) for member in members]) if self.noise else 0
            )
            x[:] = self.decay * (x + np.roll(x, 1, axis=1)) / 2 + self.push + self.noise * noise

    def exact(self, table, time, steps):
        """Mean and spread of every step, (steps, size), given the rows up to `time`, and their
        log-likelihood.

        The whole path is one Gaussian vector, so this shares no recursion with any filter.
        """
        n = self.size
        power = [np.linalg.matrix_power(self.matrix(), k) for k in range(steps + 1)]
        scales = [1.0] + [self.noise] * steps
        root = np.block(
            [
                [scales[j] * power[t - j] if j <= t else 0 * power[0] for j in range(steps + 1)]
                for t in range(1, steps + 1)
            ]
        )
        covariance, rows = root @ root.T, table[table["time"] <= time]
        seen = ((rows["time"] - 1) * n + rows["site"]).to_numpy(int)
        total, values = (
            covariance[np.ix_(seen, seen)] + np.diag(rows["error_std"] ** 2),
            rows["value"].to_numpy(),
        )
        gain = np.linalg.solve(total, covariance[seen]).T
        spread = np.sqrt(np.diag(covariance - gain @ covariance[seen]))
        log_likelihood = (
            -(np.linalg.slogdet(2 * np.pi * total)[1] + values @ np.linalg.solve(total, values)) / 2
        )
        return (gain @ values).reshape(steps, n), spread.reshape(steps, n), log_likelihood


def drift_observations(steps, sites=(0, 2), error_std=0.6, seed=3):
    index = pd.MultiIndex.from_product([range(1, steps + 1), sites], names=["time", "site"])
    values = 0.8 * np.random.default_rng(seed).standard_normal(len(index))
    return index.to_frame(index=False).assign(variable="x", value=values, error_std=error_std)


class Still(assim.Simulation):
    """The identity model, with two variables on a line."""

    def initial(self, member):
        draws = member.rng.standard_normal((2, 30))
        return xr.Dataset({"a": ("x", draws[0]), "b": ("x", draws[1])}, {"x": np.arange(30.0)})

    def advance_batch(self, fields, start, end, members):
        pass
