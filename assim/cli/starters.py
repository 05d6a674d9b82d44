"""The files that `assim init` writes, for each kind of experiment."""

_TRACER = '''\
"""A tracer that is carried round a ring. Put your own model in its place."""

import numpy as np
import xarray as xr

import assim


class Tracer(assim.Simulation):
    def __init__(self, cells: int = 100, speed: float = 1.0):
        """These are the keys of [model] in experiment.toml."""
        self.cells, self.speed = cells, speed

    def waves(self, rng):
        angles = 2 * np.pi * np.outer(np.arange(self.cells), [1, 2, 3, 4]) / self.cells
        return (np.cos(angles) @ rng.normal(size=4) + np.sin(angles) @ rng.normal(size=4)) / 2

    def initial(self, member):
        """One member's first state. Members must differ, and draw only from member.rng."""
        x = xr.Variable("x", np.arange(self.cells, dtype=float), {"period": self.cells})
        return xr.Dataset({"tracer": ("x", self.waves(member.rng))}, {"x": x})

    def advance(self, state, start, end, member):
        """The state at `end`. Keep all of a member in `state`, or in files in member.workdir."""
        x = state["x"].values
        moved = np.interp(x - self.speed * (end - start), x, state["tracer"].values, period=self.cells)
        return state.assign(tracer=("x", moved + 0.05 * np.sqrt(end - start) * self.waves(member.rng)))
'''

_HEAD = """\
# Paths are relative to this file. `assim list` names the models and methods.
seed = 1

"""

_ENSEMBLE = """
[method]
name = "letkf"              # or etkf, enkf, denkf, eakf
members = 20
radius = 30                 # where an observation's weight reaches zero; on a globe, such as "2000 km"
inflation = 1.02            # widens the ensemble after each analysis; or "adaptive"

[twin]                      # simulate a truth and observe it, to see whether the filter works
error_std = 0.2
stride = 10                 # every tenth grid point

# For real data, replace [twin] by this table. The file has the columns time, variable, value and error_std,
# and one for each coordinate.
# [observations]
# path = "observations.csv"

[time]
start = 0                   # or a date, such as 2020-01-01, with a step such as "6 h"
step = 2
cycles = 50
"""

_OUTPUT = """
[output]
path = "run.zarr"           # or .nc; `assim report run.zarr` then makes a page of it
"""

_SIMULATION = """\
[model]
name = "model.py:Tracer"    # the other keys are its arguments
cells = 100
speed = 1.0
"""

_EXECUTABLE = """\
[model]
name = "executable"
directory = "model"         # put the program and its first restart file here
command = ["./model"]       # run once a cycle in each member's own folder, without a shell
restart = "restart.nc"      # the program reads this NetCDF file, and writes it again
variables = ["tracer"]      # those to assimilate into; the rest are left alone
templates = ["namelist"]    # filled in before each run
initial_std = { tracer = 0.5 }   # noise that makes the members differ
initial_length = 5          # smoothed over this many grid points
# initial_restart = "initial/${number:03d}.nc"   # or a first restart file for each member
# link = ["forcing.nc"]     # large inputs, which the members share
# launcher = ["srun", "--ntasks=4"]
timeout = 3600              # seconds
"""

_NAMELIST = """\
&run
  start = ${start}
  duration = ${duration}
  seed = ${seed}
/
"""

_ARCHIVE = """\
[model]
name = "archive"            # stored output is the prior, and no model runs
path = "members/*.nc"       # a file for each member or time, one file, or a Zarr store
# static = true             # or one prior for all times, whose members are the states of a long run
# variables = ["temperature"]

[method]
name = "letkf"              # with a static prior, enoi works out its gain only once
radius = "2000 km"          # where an observation's weight reaches zero

[observations]
path = "observations.csv"   # time, variable, value, error_std, and a column for each coordinate
"""

_SERIES = """\
[model]
name = "local_level"        # a random walk, observed with noise
system = { name = "cauchy", scale = 0.01 }
observation = { name = "normal", std = 1.0 }
prior = { name = "normal", std = 1.0 }

[method]
name = "particle_filter"    # or parallel_mcf, grid_filter; kalman_filter if all the noise is normal
particles = 10000
lag = 20                    # also smooth, looking this many steps ahead

[twin]                      # simulate a series; for real data, replace this by the table below
# [observations]
# path = "series.csv"       # a row a step

[time]
step = 1
cycles = 200
"""

STARTERS = {
    "simulation": {"experiment.toml": _HEAD + _SIMULATION + _ENSEMBLE + _OUTPUT, "model.py": _TRACER},
    "executable": {"experiment.toml": _HEAD + _EXECUTABLE + _ENSEMBLE + _OUTPUT, "model/namelist": _NAMELIST},
    "archive": {"experiment.toml": _HEAD + _ARCHIVE + _OUTPUT},
    "series": {"experiment.toml": _HEAD + _SERIES + _OUTPUT},
}
