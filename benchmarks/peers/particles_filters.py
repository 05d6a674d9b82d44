"""The `particles` package's side of the particle benchmarks. It runs in that package's own environment."""

from time import process_time

import numpy as np
import particles
from particles import collectors, distributions, state_space_models

from harness import serve, timed
from workload_p import LOG_CONSTANT, OBSERVATION_STD, SERIES, SYSTEM_STD

SETTINGS = {"resampling": "systematic", "ESSrmin": 1.0}
RNG = np.random.default_rng(1)


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=np.hypot(1, SYSTEM_STD))

    def PX(self, t, xp):
        return distributions.Normal(loc=xp, scale=SYSTEM_STD)

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x, scale=OBSERVATION_STD)


class Bare(particles.FeynmanKac):
    """The same model without the package's distributions, as its fastest users would write it."""

    def M0(self, N):
        return np.hypot(1, SYSTEM_STD) * RNG.standard_normal(N)

    def M(self, t, xp):
        return xp + SYSTEM_STD * RNG.standard_normal(xp.shape)

    def logG(self, t, xp, x):
        return LOG_CONSTANT - 0.5 * ((SERIES[t] - x) / OBSERVATION_STD) ** 2


def filtered(count, series, **more):
    run = particles.SMC(
        fk=state_space_models.Bootstrap(ssm=Level(), data=series), N=count, **SETTINGS, **more
    )
    run.run()
    return run


def moments(x, weights=None):
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights)


class Lagged(collectors.Collector):
    def fetch(self, smc):
        return moments(smc.hist.X[0][smc.hist.compute_trajectories()[0]], smc.W)


def fixed_lag(count, series):
    filtered(count, series, store_history=21, collect=[collectors.Moments(), Lagged()])


def fixed_interval(count, series):
    run = filtered(count, series, store_history=True, collect=[collectors.Moments()])
    return [moments(x[line], run.W) for x, line in zip(run.hist.X, run.hist.compute_trajectories())]  # noqa: B905


def backward(count, series):
    run = filtered(count, series, store_history=True, collect=[collectors.Moments()])
    return [moments(x) for x in run.hist.backward_sampling_mcmc(count, nsteps=4)]


def two_filter(count, series):
    forward = filtered(count, series, store_history=True, collect=[collectors.Moments()])
    information = filtered(count, series[::-1], store_history=True)
    for t in range(len(series) - 1):
        prior = distributions.Normal(scale=np.sqrt(1 + (len(series) - t - 1) * SYSTEM_STD**2))
        forward.hist.two_filter_smoothing(
            t, information, lambda x, _: np.stack([x, x * x], axis=1), prior.logpdf, linear_cost=True
        )


def bare(count, series):
    particles.SMC(fk=Bare(len(series)), N=count, collect="off", **SETTINGS).run()


def standard(count, series):
    filtered(count, series, collect="off")


class Jobs:
    """A job is a function above, a count of particles, and perhaps a count of steps."""

    def __getitem__(self, job):
        name, count, *steps = job.split()
        series = SERIES[: int(steps[0]) if steps else None]
        return timed(lambda: globals()[name](int(count), series), process_time)


serve(Jobs())
