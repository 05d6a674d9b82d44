"""Gaps that carry information: a second random walk sets the logit of the chance that a value is missing."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import special

import assim


class Gappy(assim.StateSpaceModel):
    variables = ("level", "logit")
    informative_missingness = True
    noise = assim.Normal(0, 0.5)

    def initial(self, size, rng):
        return rng.normal([0, -1], 1, (size, 2))

    def transition(self, x, t, rng):
        return x + rng.normal(0, [0.1, 0.25], x.shape)

    def log_likelihood(self, x, y, t):
        if np.isnan(y[0]):
            return special.log_expit(x[:, 1])
        return special.log_expit(-x[:, 1]) + self.noise.log_likelihood(y[0], x[:, 0])

    def observe(self, x, t, rng):
        missing = rng.random(len(x)) < special.expit(x[:, 1])
        return np.where(missing, np.nan, self.noise.observe(x[:, 0], rng))[:, None]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    truth = assim.simulate(Gappy(), 300, seed=2)
    method = assim.ParticleFilter(1000 if arguments.small else 20_000, lag=20, quantiles=[0.05, 0.95])
    smoothed, time = assim.run(Gappy(), truth["observations"], method)["smoothed"], truth["time"]

    figure = Figure(figsize=(9, 6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(time, truth["observations"], ".", color="0.6", markersize=4, label="observed")
    lower.plot(time, truth["observations"].isnull(), "|", color="0.6")
    for axes, name, scale in ((upper, "level", np.asarray), (lower, "logit", special.expit)):
        low, high = smoothed[f"{name}_quantile"].values.T
        axes.fill_between(time, scale(low), scale(high), alpha=0.4, label="90% interval")
        axes.plot(time, scale(truth[name].values), "k", linewidth=0.8, label="truth")
        inside = (low < truth[name]) & (truth[name] < high)
        print(f"{name}: the interval holds the truth at {float(inside.mean()):.0%} of the steps")
    upper.set(ylabel="level")
    lower.set(ylabel="chance of a gap", xlabel="step")
    upper.legend()
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "informative_gaps.png")


if __name__ == "__main__":
    main()
