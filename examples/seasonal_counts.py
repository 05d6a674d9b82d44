"""Split small quarterly counts into a trend and a season, by the fixed-lag particle smoother."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import assim


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    model = assim.models.SeasonalCounts(4, trend_noise=assim.Normal(0, 0.004))
    truth = assim.simulate(model, 80, seed=2)
    method = assim.ParticleFilter(2000 if arguments.small else 100_000, lag=12, quantiles=[0.05, 0.95])
    smoothed = assim.run(model, truth["observations"], method)["smoothed"]

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(truth["time"], truth["observations"], ".", color="0.5", label="counts")
    for axes, name in ((above, "trend"), (below, "seasonal")):
        band = np.exp(smoothed[f"log_{name}_quantile"].T)
        axes.fill_between(truth["time"], *band, alpha=0.4, label="90% interval")
        axes.plot(truth["time"], np.exp(truth[f"log_{name}"]), "k", linewidth=0.8, label="truth")
        axes.set(ylabel=name)
        print(f"log {name}: error {float((smoothed[f'log_{name}'] - truth[f'log_{name}']).std()):.3f}")
    above.legend()
    below.set(xlabel="quarter")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "seasonal_counts.png")


if __name__ == "__main__":
    main()
