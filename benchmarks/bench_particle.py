"""The particle filter on workload P: speed on one thread and on two, and memory."""

import sys
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np

import assim
from harness import interleave, peak_bytes, peer_python, report, serve, server, side_by_side, timed
from workload_p import LOG_CONSTANT, OBSERVATION_STD, SERIES, SYSTEM_STD, numpy_filter

LEVEL = assim.models.LocalLevel(assim.Normal(0, SYSTEM_STD), assim.Normal(0, OBSERVATION_STD))
ITSELF = [sys.executable, __file__, "serve"]


class NumpyLevel(assim.StateSpaceModel):
    def initial(self, size, rng):
        return rng.standard_normal((size, 1))

    def transition(self, x, t, rng):
        return x + SYSTEM_STD * rng.standard_normal(x.shape)

    def log_likelihood(self, x, y, t):
        return LOG_CONSTANT - 0.5 * ((y[0] - x[:, 0]) / OBSERVATION_STD) ** 2


class CompiledLevel(assim.CompiledModel):
    system = assim.Normal(0, SYSTEM_STD)
    parameters = (LOG_CONSTANT, 1 / OBSERVATION_STD)
    initial = NumpyLevel.initial

    @staticmethod
    def particle_transition(x, noise, t, parameters):
        return (x[0] + noise[0],)

    @staticmethod
    def particle_log_likelihood(x, y, t, parameters):
        return parameters[0] - 0.5 * ((y[0] - x[0]) * parameters[1]) ** 2


def particles_server():
    return server(
        [peer_python("particles", "particles==0.4"), Path(__file__).parent / "peers" / "particles_filters.py"]
    )


def ours(model, count):
    return assim.log_likelihood(model, SERIES, assim.ParticleFilter(count, threshold=1))


def copying(count):
    """The least that a step must do to memory: read and write each state and weight once."""
    source, target = np.ones((2, 2, count))
    return timed(lambda: [np.copyto(target, source) for _ in SERIES], process_time)


def one_thread(peer, count):
    if abs(ours(LEVEL, count) - numpy_filter(count)) > 50 / count**0.5:
        raise AssertionError("the two filters do not estimate the same likelihood")
    jobs = {"fused": LEVEL, "compiled": CompiledLevel(), "user": NumpyLevel()}
    contenders = {name: timed(partial(ours, model, count), process_time) for name, model in jobs.items()}
    contenders["numpy"] = timed(partial(numpy_filter, count), process_time)
    contenders["copy"] = copying(count)
    contenders |= {name: partial(peer.ask, f"{name} {count}") for name in ("standard", "bare")}
    cost = {name: 1e9 * own / count / len(SERIES) for name, own in interleave(contenders, 3).items()}

    def compare(title, theirs, own, least):
        detail = f"{cost[own]:.1f} against {cost[theirs]:.1f} ns a particle-step"
        report(f"{title}, {count:,} particles", cost[theirs] / cost[own], detail, least=least)

    if count >= 10**5:
        compare("P: speed over the best NumPy filter", "numpy", "fused", 3)
        compare("P: speed over `particles`' bootstrap", "standard", "fused", 8)
        compare("P: a user's CompiledModel over the best NumPy filter", "numpy", "compiled", 3)
    if count >= 10**6:
        compare("P: share of the rate of a plain copy", "copy", "fused", None)
    compare("P: a user's NumPy model over `particles`' bootstrap", "standard", "user", 1)
    compare("P: a user's NumPy model over the same NumPy in `particles`", "bare", "user", 1)


def migration(workers, count=2 * 10**6):
    method = assim.ParallelMCF(count, 32, "migration", threshold=1)
    return timed(lambda: assim.log_likelihood(LEVEL, SERIES, method, workers=workers))


def two_threads():
    with server(ITSELF) as one, server(ITSELF) as other:
        seconds = interleave(
            {"threads": migration(2), "processes": lambda: side_by_side([one, other], "migration")}
        )
    detail = "2,000,000 particles in 32 islands"
    report(
        "Migration: two threads over two processes",
        seconds["processes"] / seconds["threads"],
        detail,
        least=0.85,
    )


def growth(count, steps):
    """Bytes a particle, in a run with all its summaries."""
    method = partial(assim.ParticleFilter, threshold=1, quantiles=(0.025, 0.5, 0.975))
    assim.run(LEVEL, SERIES[:3], method(10**5), workers=1)
    before = peak_bytes()
    assim.run(LEVEL, SERIES[:steps], method(count), workers=1)
    return (peak_bytes() - before) / count


def memory():
    found = {}
    for job in ("huge", "short", "long"):
        with server(ITSELF) as own:
            found[job] = own.ask(job)
    report("Bytes a particle at 10⁸ particles", found["huge"], "with means, spreads and quantiles", most=32)
    report(
        "Memory for 200 steps over that for 10",
        found["long"] / found["short"],
        "2,000,000 particles",
        most=1.05,
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        sizes = {"huge": (10**8, 3), "short": (2 * 10**6, 10), "long": (2 * 10**6, 200)}
        serve({"migration": migration(1)} | {job: partial(growth, *own) for job, own in sizes.items()})
    else:
        with particles_server() as peer:
            for count in (10**3, 10**5, 10**6):
                one_thread(peer, count)
        two_threads()
        memory()
