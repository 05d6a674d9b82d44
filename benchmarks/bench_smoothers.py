"""The particle smoothers on workload P's model, with means and spreads, on one thread."""

from functools import partial
from time import process_time

import assim
from bench_particle import LEVEL, particles_server
from harness import interleave, report, timed
from workload_p import SERIES

SIZES = {10**4: 400, 10**5: 100}  # particles, and steps
QUANTILES = (0.025, 0.5, 0.975)


def ours(method, steps):
    return timed(lambda: assim.run(LEVEL, SERIES[:steps], method, workers=1), process_time)


def lag_cost(count, steps, quantiles):
    methods = {lag: assim.ParticleFilter(count, threshold=1, lag=lag, quantiles=quantiles) for lag in (0, 20)}
    seconds = interleave({lag: ours(method, steps) for lag, method in methods.items()})
    title = f"Cost of lag 20 over the filter's, {count:,} particles" + ", with quantiles" * bool(quantiles)
    report(
        title, seconds[20] / seconds[0], f"{1e9 * seconds[20] / count / steps:.1f} ns a particle-step", most=2
    )


def against_particles(peer, count, steps):
    smoothers = {
        "fixed_lag": ("Lag 20", assim.ParticleFilter(count, threshold=1, lag=20)),
        "fixed_interval": ("Fixed interval", assim.ParticleFilter(count, threshold=1, smooth=True)),
        "backward": ("Backward simulation, 4 moves", assim.BackwardSmoother(count, moves=4, threshold=1)),
        # That package pairs each particle once; the default here pairs it eight times.
        "two_filter": ("Two-filter, 1 partner", assim.TwoFilterSmoother(count, partners=1, threshold=1)),
    }
    for job, (title, method) in smoothers.items():
        contenders = {"ours": ours(method, steps), "theirs": partial(peer.ask, f"{job} {count} {steps}")}
        if job == "two_filter":
            contenders["default"] = ours(assim.TwoFilterSmoother(count, threshold=1), steps)
        cost = {name: 1e9 * own / count / steps for name, own in interleave(contenders, 3).items()}
        detail = f"{cost['ours']:.1f} against {cost['theirs']:.1f} ns a particle-step"
        detail += f"; {cost['default']:.1f} with 8 partners" if "default" in cost else ""
        report(
            f"{title}: speed over `particles`, {count:,} particles",
            cost["theirs"] / cost["ours"],
            detail,
            least=5,
        )


if __name__ == "__main__":
    with particles_server() as peer:
        for count, steps in SIZES.items():
            lag_cost(count, steps, ())
            lag_cost(count, steps, QUANTILES)
            against_particles(peer, count, steps)
