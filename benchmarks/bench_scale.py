"""Memory and time of one analysis as the state grows; the cost of output; the command's start."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import assim
from assim_adapters.tsunami import Tsunami
from harness import interleave, peak_bytes, report, serve, server, timed
from workload_l import Workload


def growth():
    with (
        server([sys.executable, __file__, "1000"]) as small,
        server([sys.executable, __file__, "3162"]) as large,
    ):
        seconds = interleave(
            {"small": partial(small.ask, "analyse"), "large": partial(large.ask, "analyse")}, rounds=2
        )
        for name, side, own in (("10⁶", 1000, small), ("10⁷", 3162, large)):
            ensemble, peak = 40 * 8 * side**2 / 1e6, own.ask("peak") / 1e6
            detail = f"40 members of {ensemble:.0f} MB in all; prior and posterior included"
            report(f"Peak MB at {name} variables", round(peak), detail, most=round(2.5 * ensemble + 500))
    detail = f"{seconds['large']:.1f} s against {seconds['small']:.1f} s, on one thread"
    report(
        "Time of 10⁷ variables and 10⁶ observations over a tenth of both",
        seconds["large"] / seconds["small"],
        detail,
        most=12,
    )


def output_share():
    model, twin = Tsunami(nx=608, ny=608), assim.Twin(0.05, variables=["eta"], count=2000)
    for ending in (".zarr", ".nc"):
        with tempfile.TemporaryDirectory() as folder:
            method, output = assim.LETKF(20, "60 km"), Path(folder, "run").with_suffix(ending)
            with assim.run(
                model, twin, method, times=60 * np.arange(1, 8), output=output, workers=1
            ) as result:
                names = ("forecast", "analysis", "diagnostics", "output")
                spent = {name: float(result[f"diagnostics/seconds_{name}"][2:].median()) for name in names}
        share = (spent["diagnostics"] + spent["output"]) / (spent["forecast"] + spent["analysis"])
        detail = ", ".join(f"{name} {seconds:.3f} s" for name, seconds in spent.items())
        report(
            f"Diagnostics and {ending} output over a tsunami cycle, 1.1 × 10⁶ variables",
            share,
            detail,
            most=0.15,
        )


def help_time():
    command = [Path(sys.executable).with_name("assim"), "--help"]
    seconds = interleave({"help": timed(partial(subprocess.run, command, check=True, capture_output=True))})
    report("Seconds for `assim --help`", seconds["help"], most=0.4)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        side = int(sys.argv[1])
        serve({"analyse": timed(Workload(side, observations=side**2 // 10).analysis()), "peak": peak_bytes})
    else:
        help_time()
        output_share()
        growth()
