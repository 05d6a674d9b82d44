"""Kitagawa's comparison of particle smoothers: the squared distance from the exact smoother's distribution
function, against the number of particles and against the lag."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from particle_tables import MODELS, exact_filter, level_series, read_arguments

import assim


def smoothers(particles, lags, quantiles):
    shared = {"threshold": 1, "resampling": "stratified", "quantiles": quantiles}
    return {lag: assim.ParticleFilter(particles, lag=lag, **shared) for lag in lags} | {
        "fixed interval": assim.ParticleFilter(particles, smooth=True, **shared),
        "two-filter": assim.TwoFilterSmoother(particles, **shared),
        "backward simulation": assim.BackwardSmoother(particles, keep_paths=0, **shared),
    }


def compare(name, y, runs, lags, small):
    """The mean distance of each smoother (a column) for each count of particles (a row)."""
    model, quantiles, table = MODELS[name], (np.arange(100) + 0.5) / 100, {}
    exact = assim.run(model, y, exact_filter(name, small, smooth=True, quantiles=quantiles))

    def distance(method, seed):
        found = assim.run(model, y, method, seed=seed)["smoothed"]["level_quantile"]
        return assim.diagnostics.distribution_distance(found, exact["smoothed"]["level_quantile"])

    for particles, count in runs.items():
        table[particles] = {
            label: np.mean([distance(method, seed) for seed in range(count)])
            for label, method in smoothers(particles, lags, quantiles).items()
        }
    return pd.DataFrame(table).T


def main():
    arguments = read_arguments(__doc__)
    warnings.filterwarnings("ignore", "the weights collapsed")  # too few particles is part of the study
    y, runs, lags = level_series(arguments.data), {100: 4, 1000: 4, 10**4: 2, 10**5: 1}, [10, 20, 30, 50, 80]
    if arguments.small:
        y, runs, lags = y[70:130], {100: 1, 1000: 1}, [5, 20]
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(10, 8), layout="constrained")
    for name, (left, right) in zip(MODELS, figure.subplots(2, 2), strict=True):
        distances = compare(name, y, runs, lags, arguments.small)
        by_lag, table = distances[lags], distances.drop(columns=lags)
        table.insert(0, "fixed lag", by_lag.min(axis=1))
        for label in table:
            left.loglog(table[label], "o-", label=label)
        for particles, row in by_lag.iterrows():
            right.semilogy(lags, row, "o-", label=f"{particles:,} particles")
        left.set(title=f"{name} noise", xlabel="particles", ylabel="squared distance")
        right.set(title=f"{name} noise, fixed lag", xlabel="lag")
        left.legend()
        right.legend()
        table.insert(0, "best lag", by_lag.idxmin(axis=1))
        table.rename_axis("particles").to_csv(arguments.output / f"smoothers_{name.lower()}.csv")
        print(f"{name} noise\n{table.to_string(float_format='{:.3f}'.format)}\n")
    figure.savefig(arguments.output / "particle_smoothers.png")


if __name__ == "__main__":
    main()
