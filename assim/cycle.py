"""The one forecast-analysis loop. Methods supply the steps; time, output and progress live here."""

from typing import Any

import numpy as np
import xarray as xr

from assim.diagnostics.progress import Progress
from assim.methods.base import Steps, Stopwatch
from assim.store.output import FileOutput, Output
from assim.store.schema import column
from assim.store.target import Target


def run_cycles(
    steps: Steps, attrs: dict[str, Any], target: Target | None, show_progress: bool
) -> xr.DataTree:
    clock, phases = steps.clock, (*steps.phases, "output")
    times, time_attrs = clock.encode(clock.edges[1:])
    time = column("time", times.dtype, long_name="time", **time_attrs)
    if time_attrs:
        time.attrs |= {"standard_name": "time", "axis": "T"}
    groups = steps.groups()
    for phase in phases:
        groups["diagnostics"][f"seconds_{phase}"] = column(
            "time", long_name=f"wall time of {phase}", units="s"
        )
    timed = [name for name, group in groups.items() if "time" in group.dims]
    groups |= {name: groups[name].assign_coords(time=time) for name in timed}

    attrs = attrs | {"cycles_planned": len(clock), "cycles_done": 0}
    output = Output(groups, attrs) if target is None else FileOutput(groups, attrs, target)
    done, stopwatch = 0, Stopwatch()
    progress = Progress(clock, done, show_progress)
    try:
        steps.start()
        while done < len(clock):
            count, rows = steps.step(done, stopwatch)
            rows |= {(name, "time"): times[done : done + count] for name in timed}
            for phase in phases:
                rows["diagnostics", f"seconds_{phase}"] = np.full(
                    count, stopwatch.seconds.pop(phase, 0.0) / count
                )
            done += count
            with stopwatch("output"):  # known only afterwards, so it counts toward the next row
                output.append(done, rows)
            progress.update(done, rows)
    except BaseException:
        output.abandon()
        raise
    finally:
        progress.close()
    return output.finish()
