"""Learn a model's parameters while filtering: stochastic volatility, and the nonlinear growth model.

--data takes the growth model's observations in a column `y`, such as NLmodel.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import assim
from assim import models


def draw(result, names, truth, path):
    figure = Figure(figsize=(9, 1.4 * len(names)), layout="constrained")
    for axes, name, value in zip(figure.subplots(len(names), sharex=True), names, truth, strict=True):
        low, middle, high = result[f"{name}_quantile"].T
        axes.fill_between(result["time"], low, high, alpha=0.3)
        axes.plot(result["time"], middle)
        axes.plot(result["time"], np.broadcast_to(value, len(middle)), "k:", linewidth=1)
        axes.set_title(name, loc="left", fontsize="medium")
        print(f"{name}: {float(middle[-1]):.3f} ({float(low[-1]):.3f} to {float(high[-1]):.3f})")
    figure.suptitle("Filtered median and 90% interval; the truth is dotted")
    figure.supxlabel("step")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    method = assim.ParticleFilter(
        3000 if arguments.small else 20_000, auxiliary=True, quantiles=[0.05, 0.5, 0.95]
    )

    series = assim.simulate(
        models.StochasticVolatility(0.1, 0.9, assim.Normal(0, 0.7)), 40 if arguments.small else 300
    )
    model = models.SelfOrganisingVolatility(discount=0.99)
    truth = [series["log_variance"], 0.1, 0.9, np.log(0.7**2)]
    draw(
        assim.run(model, series["observations"], method),
        model.variables,
        truth,
        arguments.output / "volatility.png",
    )

    if arguments.data:
        table = pd.read_csv(arguments.data)
        y, x = table["y"], table.get("x", np.nan)
    else:
        series = assim.simulate(models.NonlinearGrowth(), 30 if arguments.small else 100)
        y, x = series["observations"], series["x"]
    model = models.SelfOrganisingGrowth(discount=0.99)
    truth = [x, 0.0, np.log(10), 0.5, 25.0, 8.0, 0.05]
    draw(assim.run(model, y, method), model.variables, truth, arguments.output / "growth.png")


if __name__ == "__main__":
    main()
