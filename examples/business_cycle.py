"""Solve the real business cycle model to second order, and track it through noisy observations."""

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
    model = assim.models.RealBusinessCycle(observation=assim.Normal(0, 0.03), pruning=True)
    print(f"steady state: {model.steady_state}")
    for name in ("g_x", "g_xx", "g_ss", "h_x", "h_xx", "h_ss"):
        print(name, np.round(getattr(model.policy, name)[0], 7).tolist())

    truth = assim.simulate(model, 120)
    method = assim.ParticleFilter(1000 if arguments.small else 20_000, quantiles=[0.05, 0.95])
    result = assim.run(model, truth["observations"], method)
    figure = Figure(figsize=(9, 7), layout="constrained")
    for k, (axes, name) in enumerate(zip(figure.subplots(3, sharex=True), model.variables, strict=True)):
        axes.plot(
            truth["time"], truth["observations"][:, k], ".", color="0.6", markersize=4, label="observed"
        )
        axes.fill_between(truth["time"], *result[f"{name}_quantile"].T, alpha=0.4, label="90% interval")
        axes.plot(truth["time"], truth[name], "k", linewidth=0.8, label="truth")
        axes.set(ylabel=name)
        print(f"{name}: error {float(np.sqrt(np.square(result[name] - truth[name]).mean())):.4f}")
    axes.set(xlabel="quarter")
    figure.supylabel("log deviation from the steady state")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "business_cycle.png")


if __name__ == "__main__":
    main()
