"""Particle marginal Metropolis–Hastings in `particles`, on the local level model."""

import sys
from functools import partial

import numpy as np
from particles import distributions, mcmc, state_space_models

from harness import serve, timed


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=np.hypot(1.0, self.system))

    def PX(self, t, xp):
        return distributions.Normal(loc=xp, scale=self.system)

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x, scale=self.observation)


def sample(y, particles, iterations):
    prior = distributions.StructDist(
        dict.fromkeys(("system", "observation"), distributions.LogNormal(-0.5, 0.3))
    )
    start = np.array([(0.5, 1.0)], [("system", float), ("observation", float)])
    # Short steps keep every proposal positive, so that each iteration runs a filter, as ours does.
    steps = {"adaptive": False, "rw_cov": 0.02**2 * np.eye(2)}
    mcmc.PMMH(niter=iterations, ssm_cls=Level, prior=prior, data=y, Nx=particles, theta0=start, **steps).run()


if __name__ == "__main__":
    data, jobs = np.loadtxt(sys.argv[1]), sys.argv[2:]
    serve({job: timed(partial(sample, data, *map(int, job.split("x")))) for job in jobs})
