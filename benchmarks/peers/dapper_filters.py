"""DAPPER's side of the ensemble benchmarks. It runs in DAPPER's own environment."""

import dapper
import dapper.da_methods as methods
import dapper.mods as models
import numpy as np
from dapper.mods.Lorenz96.sakov2008 import HMM as LORENZ96
from dapper.tools import progressbar
from dapper.tools.localization import nd_Id_localization

from harness import serve, timed
from workload_l import Workload

progressbar.disable_progbar = True
dapper.stats.Stats.assess = lambda *arguments, **keywords: None  # its statistics off
_HALF_WIDTHS = 2 * 1.82  # its radius is this share of the distance at which the taper ends


def lorenz96():
    truth, observations = LORENZ96.simulate()
    method = methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4)
    return timed(lambda: method.assimilate(LORENZ96, truth, observations))


def one_analysis(kind, **settings):
    """Seconds a column, on a corner of workload L with the same density of observations."""
    workload = Workload(side=48, observations=round(10_000 * (48 / 256) ** 2))
    places = workload.y * workload.side + workload.x
    observing = models.partial_Id_Obs(workload.columns, places) | {"noise": 1}
    observing["localizer"] = nd_Id_localization((workload.side,) * 2, (1, 1), places, periodic=False)
    start = models.RV(workload.columns, func=lambda members: workload.states.reshape(members, -1).copy())
    still = {"M": workload.columns, "model": lambda states, t, dt: states, "noise": 0}
    model = models.HiddenMarkovModel(still, observing, models.Chronology(1, dko=1, Ko=1, BurnIn=0), start)
    method = kind(N=workload.members, loc_rad=workload.radius / _HALF_WIDTHS, **settings)
    measure = timed(
        lambda: method.assimilate(model, np.zeros((3, workload.columns)), np.tile(workload.values, (2, 1)))
    )
    return lambda: measure() / 2 / workload.columns


serve({"lorenz96": lorenz96(), "LETKF": one_analysis(methods.LETKF), "EAKF": one_analysis(methods.SL_EAKF)})
