"""A share index as a second-order trend plus stochastic volatility, with Gaussian and Cauchy trend noise.

The Rao-Blackwellised filter samples the volatility alone. --data takes a column `y`, such as Nikkei225.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import assim
from assim import Cauchy, Normal

NOISES = {"Gaussian": (Normal(0, 9000**0.5), 0.0026), "Cauchy": (Cauchy(0, 700**0.5), 0.0005)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.data:
        y = pd.read_csv(arguments.data)["y"].to_numpy(float)
    else:
        days, rng = np.arange(100 if arguments.small else 600), np.random.default_rng(1)
        y = 25000 + 4000 * np.sin(days / 25) + rng.normal(size=len(days)) * np.exp(5 + np.sin(days / 50))
    figure = Figure(figsize=(9, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(y, color="0.8", linewidth=3, label="index")
    for name, (trend_noise, variance) in NOISES.items():
        model = assim.models.TrendVolatility(
            trend_noise=trend_noise,
            volatility_noise=Normal(0, variance**0.5),
            trend_prior=Normal(y[0], 300),
            slope_prior=Normal(0, 100),
            volatility_prior=Normal(10, 1),
            volatility_slope_prior=Normal(0, 0.05),
        )
        result = assim.run(model, y, assim.RaoBlackwellisedFilter(500 if arguments.small else 10_000))
        score = float(result["diagnostics"]["log_likelihood"].sum())
        print(f"{name}: log-likelihood {score:.1f}, AIC {-2 * score + 4:.1f}")
        above.plot(result["trend"], linewidth=0.8, label=f"{name} trend")
        below.plot(result["log_variance"], linewidth=0.8)
    above.legend()
    below.set(xlabel="day", ylabel="filtered log variance")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "trend_volatility.png")


if __name__ == "__main__":
    main()
