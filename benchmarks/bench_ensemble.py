"""The ensemble filters against LAPACK's eigh, DAPPER and NEDAS, and on two threads."""

import sys
from functools import partial

import numpy as np

import assim
from assim_adapters.lorenz import Lorenz96
from harness import ROOT, interleave, peer_python, report, server, side_by_side, timed
from workload_l import Workload

FOLDER = ROOT / "benchmarks"


def a_column(measure, columns):
    return lambda: measure() / columns


def ours(workload, method="LETKF"):
    return a_column(timed(workload.analysis(method)), workload.columns)


def bare_eigh(workload):
    roots = [workload.whitened(rows, tapers) for _, rows, tapers in workload.sample(1000)]
    matrices = np.array([np.eye(workload.members) + root @ root.T for root in roots])
    return a_column(timed(partial(np.linalg.eigh, matrices)), len(matrices))


def eigh_route(workload):
    """The textbook analysis of sampled columns, with the search left out."""
    cases = [
        (column, workload.whitened(rows, tapers), workload.values[rows])
        for column, rows, tapers in workload.sample(64)
    ]

    def analyse():
        for column, root, innovation in cases:
            squares, vectors = np.linalg.eigh(root @ root.T)
            weights = vectors @ (root @ innovation @ vectors / (1 + squares))
            mean = column.mean(axis=0)
            mean + (vectors / np.sqrt(1 + squares) @ vectors.T + weights) @ (column - mean)

    return a_column(timed(analyse), len(cases))


def operations(workload):
    """A column's floating-point operations: the matrix, its reduction, and the solves for two rows."""
    counts = np.array([len(rows) for _, rows, _ in workload.sample(1000)])
    size, other = np.minimum(counts, workload.members), np.maximum(counts, workload.members)
    return float(np.mean(other * size**2 + 4 / 3 * size**3 + 2 * (4 * size**2 + 80 * size)))


def dgemm(size=1000):
    """Seconds an operation, at the best rate of this processor."""
    matrix = np.random.default_rng(1).normal(size=(size, size))
    return a_column(timed(lambda: matrix @ (matrix + 1)), 2 * size**3)


def compare(name, seconds, slower, faster, least):
    detail = f"{seconds[faster] * 1e6:.3g} against {seconds[slower] * 1e6:.3g} µs a column"
    report(name, seconds[slower] / seconds[faster], detail, least=least)


def workload_l(dapper, nedas):
    flat, deep = Workload(), Workload(levels=10)
    contenders = {method: ours(flat, method) for method in ("LETKF", "EnKF", "DEnKF", "EAKF")}
    contenders |= {"deep": ours(deep), "eigh": bare_eigh(flat), "dgemm": dgemm()}
    contenders |= {f"DAPPER {method}": partial(dapper.ask, method) for method in ("LETKF", "EAKF")}
    contenders |= {route: partial(nedas.ask, route) for route in ("eigen", "svd")}
    seconds = interleave(contenders, rounds=3)
    compare("L: LETKF, times faster than a bare eigh", seconds, "eigh", "LETKF", 4)
    rate, limit = operations(flat) / seconds["LETKF"] / 1e9, 1 / seconds["dgemm"] / 1e9
    report("L: LETKF as a share of dgemm's rate", rate / limit, f"{rate:.0f} against {limit:.0f} GFLOP/s")
    compare("L with 10 levels: the same", seconds, "eigh", "deep", 2.5)
    compare("L: LETKF against NEDAS", seconds, min("eigen", "svd", key=seconds.get), "LETKF", 1)
    compare("L: LETKF against DAPPER's", seconds, "DAPPER LETKF", "LETKF", 1)
    for method, nearest in (("EnKF", "LETKF"), ("DEnKF", "LETKF"), ("EAKF", "EAKF")):
        compare(f"L: {method} against a bare eigh", seconds, "eigh", method, 1)
        compare(f"L: {method} against DAPPER's {nearest}", seconds, f"DAPPER {nearest}", method, 3)


def shapes():
    cases = [
        (128, 2, 45, 1),
        (128, 10, 45, 1),
        (96, 40, 3, 1),
        (48, 40, 2000, 1),
        (64, 40, 45, 100),
        (16, 40, 45, 3000),
    ]
    for side, members, local, levels in [
        *cases,
        (32, 100, 300, 1),
        (16, 200, 400, 200),
        (6, 500, 1000, 1),
        (3, 1000, 2000, 1),
    ]:
        density = local / min(np.pi * 100, side**2)
        workload = Workload(side, members, round(density * side**2), levels)
        seconds = interleave({"ours": ours(workload), "eigh": eigh_route(workload)}, rounds=3)
        shape = f"{members} members, about {local} observations and {levels} levels a column"
        compare(f"Against the eigh route: {shape}", seconds, "eigh", "ours", 1)


def precise_data():
    for error in (1e-3, 1e-5):
        workload = Workload(64, observations=625)
        workload.table["error_std"] = error
        seconds = interleave({"ours": ours(workload), "eigh": eigh_route(workload)}, rounds=3)
        compare(f"Against the eigh route: errors of {error:g} of the spread", seconds, "eigh", "ours", None)


def lorenz96(dapper):
    method, times = assim.LETKF(7, 14.56, 1.04, rotate=True), 0.05 * np.arange(1, 1001)
    run = partial(assim.run, Lorenz96(), assim.Twin(1.0), method, times=times, workers=1)
    seconds = interleave({"ours": timed(run), "DAPPER": partial(dapper.ask, "lorenz96")}, rounds=3)
    detail = f"{seconds['ours']:.2f} s, with truth and scores, against {seconds['DAPPER']:.1f} s without"
    report(
        "1000 cycles of Lorenz-96 LETKF against DAPPER", seconds["DAPPER"] / seconds["ours"], detail, least=10
    )


def two_threads():
    command = [sys.executable, FOLDER / "workload_l.py"]
    with server(command) as one, server(command) as other:
        processes = partial(side_by_side, [one, other], "analyse")
        seconds = interleave(
            {"threads": timed(Workload().analysis(workers=2)), "processes": processes}, rounds=25
        )
    detail = f"{seconds['threads']:.3f} s against {seconds['processes']:.3f} s an analysis"
    report(
        "L: two threads, as a share of two processes",
        seconds["processes"] / seconds["threads"],
        detail,
        least=0.85,
    )


if __name__ == "__main__":
    with (
        server([peer_python("dapper", "dapper==1.7.1"), FOLDER / "peers" / "dapper_filters.py"]) as dapper,
        server([peer_python("nedas", "NEDAS==1.3.2", "numba"), FOLDER / "peers" / "nedas_letkf.py"]) as nedas,
    ):
        workload_l(dapper, nedas)
        lorenz96(dapper)
    shapes()
    precise_data()
    two_threads()
