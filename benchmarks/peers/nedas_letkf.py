"""NEDAS's local analysis on sampled columns of workload L, its search left out. In its own environment."""

import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
from numba import njit

from harness import serve, timed
from workload_l import Workload


@njit
def no_taper(distance, radius):
    return np.ones(distance.shape)


workload, calls = Workload(), []
for column, rows, tapers in workload.sample(1000):
    equivalents = np.ascontiguousarray(workload.states[:, 0, workload.y[rows], workload.x[rows]])
    ones, zeros, here = np.ones(len(rows)), np.zeros(len(rows)), np.zeros(1)
    observed = equivalents, workload.values[rows], ones, np.sqrt(tapers)
    unlocalised = here, zeros, 1.0, no_taper
    calls.append((column, *observed, *unlocalised, *unlocalised, ones[:, None], np.eye(workload.members)))


def analyse(use_eigen):
    measure = timed(lambda: [local_analysis_main(column.copy(), *rest, use_eigen) for column, *rest in calls])
    return lambda: measure() / len(calls)


serve({"eigen": analyse(True), "svd": analyse(False)})
