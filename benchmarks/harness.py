"""Timing, memory and reporting for the benchmarks. Each script prints rows of one Markdown table."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)


def timed(
    function: Callable[[], object], clock: Callable[[], float] = time.perf_counter
) -> Callable[[], float]:
    def measure() -> float:
        began = clock()
        function()
        return clock() - began

    return measure


def interleave(contenders: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """The median of each contender's seconds, taking turns, after one round to warm up."""
    seconds = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds + 1)][1:]
    return {name: statistics.median(own[name] for own in seconds) for name in contenders}


def report(
    name: str, value: float, detail: str = "", *, least: float | None = None, most: float | None = None
) -> None:
    target = f"≥ {least:g}" if least is not None else f"≤ {most:g}" if most is not None else ""
    shown = f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
    missed = (least is not None and not value >= least) or (most is not None and not value <= most)
    print(f"| {name} | {shown} | {target}{' **missed**' if missed else ''} | {detail} |", flush=True)


def peak_bytes() -> int:
    """This process's peak resident memory. Unlike getrusage, it does not inherit its parent's."""
    line = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return int(line.split()[1]) * 1024


def peer_python(name: str, *requirements: str) -> Path:
    """An interpreter with a peer installed. Peers pin old libraries, so each has its own environment."""
    folder, uv = ROOT / ".venv-peers" / name, Path(sys.executable).with_name("uv")
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        subprocess.run([uv, "venv", "--quiet", "--clear", "--python", sys.executable, folder], check=True)
        subprocess.run([uv, "pip", "install", "--quiet", "--python", python, *requirements], check=True)
        (folder / "installed").touch()
    return python


class Server:
    """Another process, which has called `serve`, so that its timings can take turns with ours."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def begin(self, job: str) -> None:
        print(job, file=self._process.stdin, flush=True)

    def result(self) -> float:
        for line in self._process.stdout or ():
            if line.startswith("result "):
                return float(line.split()[1])
        raise RuntimeError(f"{self._process.args!r} ended without a result")

    def ask(self, job: str) -> float:
        self.begin(job)
        return self.result()


@contextmanager
def server(command: Sequence[str | Path]) -> Iterator[Server]:
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(ROOT / "benchmarks"), "MPLBACKEND": "agg"}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as process:
        yield Server(process)


def serve(jobs: Mapping[str, Callable[[], float]]) -> None:
    for line in sys.stdin:
        print("\nresult", jobs[line.strip()](), flush=True)


def side_by_side(servers: Sequence[Server], job: str) -> float:
    """Seconds a job, when separate processes each do it at once: the best that the cores can give."""
    for one in servers:
        one.begin(job)
    return 1 / sum([1 / one.result() for one in servers])
