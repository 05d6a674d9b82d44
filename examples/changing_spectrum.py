"""The changing variance and spectrum of a seismogram, as in Kitagawa's lectures.

--data takes the series in a column `y`. With MYE1F the table has the published log-likelihoods.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import assim

ARRIVALS = (630, 1026)  # of the P and S waves


def earthquake(count):
    """Three resonances in turn, the last two dying away."""
    y, rng = np.zeros(count), np.random.default_rng(1)
    for n in range(2, count):
        phase = np.searchsorted(ARRIVALS, n)
        fading = np.exp((ARRIVALS[phase - 1] - n) / 500) if phase else 0.0
        frequency, std = (0.04, 0.25, 0.12)[phase], 1 + 5 * phase * fading
        y[n] = 1.8 * np.cos(2 * np.pi * frequency) * y[n - 1] - 0.81 * y[n - 2] + std * rng.normal()
    return y


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    y = pd.read_csv(arguments.data)["y"] if arguments.data else earthquake(1300 if arguments.small else 2600)

    variance = assim.time_varying_variance(y)
    print("variance: log-likelihood {log_likelihood:.3f}, AIC {aic:.3f}".format(**variance.attrs))
    figure = Figure(figsize=(9, 6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    top.plot(variance["time"], y, linewidth=0.5)
    middle.plot(variance["time"], variance["log_square"], color="0.8", linewidth=0.5)
    middle.plot(variance["time"], variance["trend"])
    bottom.plot(variance["time"], variance["rescaled"], linewidth=0.5)
    top.set(ylabel="series")
    middle.set(ylabel="log square, and its trend")
    bottom.set(ylabel="rescaled", xlabel="sample")
    figure.savefig(arguments.output / "variance.png")

    print("block  breaks       ratio      variance  log-likelihood  AIC")
    rows = [(20, (), 1.6e-6), (20, ARRIVALS, 6e-7), (40, (), 1.26e-5), (40, ARRIVALS, 6e-7)]
    for block, breaks, ratio in rows:
        attrs = assim.time_varying_ar(y, 8, block=block, breaks=breaks, ratio=ratio).attrs
        scores = "{ratio:<10.3g} {variance:<9.4f} {log_likelihood:<15.3f} {aic:.3f}".format(**attrs)
        print(f"{block:<6} {breaks or 'none'!s:<12} {scores}")

    # The model has one noise variance, so it suits the rescaled series best.
    order = 2 if arguments.small else 8
    choices = {"smooth": {}, "known_breaks": {"breaks": ARRIVALS}}
    choices |= {} if arguments.small else {"unknown_breaks": {"break_probability": 0.01}}
    for name, settings in choices.items():
        found = assim.time_varying_ar(variance["rescaled"], order, block=20, **settings)
        print(f"rescaled, {name}: AIC {found.attrs['aic']:.1f}")
        assim.diagnostics.plot_spectrum(found).savefig(arguments.output / f"spectrum_{name}.png")


if __name__ == "__main__":
    main()
