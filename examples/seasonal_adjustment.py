"""Seasonal adjustment of a series with a level shift, and of one with outliers.

Gaussian noise smears both into the trend. A mixture with a rare wide part does not, and AIC prefers it.
--data takes a monthly series in a column `y`, such as BLSALLFOOD; the shift and the outliers are added to it.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import assim
from assim import GaussianMixture, Normal
from assim.models import Seasonal, Trend


def monthly(first, scale, trend_noise, observation_noise):
    trend = Trend(2, system=trend_noise, prior=Normal(first, 50 * scale))
    season = Seasonal(12, system=Normal(0, 0.02 * scale), prior=Normal(0, 10 * scale))
    return trend + season + observation_noise


def mixed(std, wide):
    return GaussianMixture([0.98, 0.02], [0, 0], [std, wide])


def compare(y, scale, spoilt):
    """The Gaussian fit, and the fit with a mixture for the noise that the series was spoilt in."""

    def gaussian(trend, observation):
        return monthly(y[0], scale, Normal(0, trend), Normal(0, observation))

    def mixture(trend, observation, wide):
        if spoilt == "level shift":
            return monthly(y[0], scale, mixed(trend, wide), Normal(0, observation))
        return monthly(y[0], scale, Normal(0, trend), mixed(observation, wide))

    start = {"trend": 0.1 * scale, "observation": 0.5 * scale}
    for name, model, values, smoother, method in (
        ("Gaussian", gaussian, start, assim.KalmanFilter(smooth=True), assim.KalmanFilter()),
        (
            "mixture",
            mixture,
            start | {"wide": 10 * scale},
            assim.GaussianSumFilter(6, smooth=True),
            assim.GaussianSumFilter(3),
        ),
    ):
        fit = assim.fit(model, y, method, values, bounds=dict.fromkeys(values, (0, None)))
        yield name, fit, assim.run(fit.model, y, smoother)["smoothed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.data:
        clean = pd.read_csv(arguments.data)["y"].to_numpy(float)
    else:
        months, rng = np.arange(40 if arguments.small else 156), np.random.default_rng(1)
        clean = (
            1750 + 60 * np.sin(months / 12) + 80 * np.cos(np.pi * months / 6) + rng.normal(0, 6, len(months))
        )
    scale, count = np.std(np.diff(clean[12:] - clean[:-12])), len(clean)
    series = {
        "level shift": clean + 15 * scale * (np.arange(count) >= 0.6 * count),
        "outliers": clean + 15 * scale * np.isin(np.arange(count), [count // 2, 4 * count // 5]),
    }
    figure = Figure(figsize=(11, 6), layout="constrained")
    for row, (spoilt, y) in zip(
        figure.subplots(2, 2, sharex=True, sharey="row"), series.items(), strict=True
    ):
        for axes, (name, fit, smoothed) in zip(row, compare(y, scale, spoilt), strict=True):
            title = f"{spoilt}, {name} noise: AIC {fit.aic:.1f}"
            print(title)
            axes.plot(y, color="0.8", label="series")
            axes.plot(y - smoothed["seasonal"], ".", color="0.3", markersize=3, label="seasonally adjusted")
            axes.plot(smoothed["trend"], label="trend")
            axes.set(title=title)
    figure.axes[0].legend()
    figure.supxlabel("month")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "seasonal_adjustment.png")


if __name__ == "__main__":
    main()
