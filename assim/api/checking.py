"""Try a run's model, observations and method on two members and two cycles, before it is queued."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from assim.diagnostics.summary import describe_counts
from assim.errors import InputError
from assim.methods.base import Method, Setup, Steps
from assim.methods.bounds import read_bounds
from assim.methods.parameters import augment
from assim.methods.resident import restore_batch, save_batch
from assim.methods.stored import MOST_IN_MEMORY
from assim.models.archive import Archive
from assim.models.batch import Batch
from assim.models.simulation import Simulation
from assim.observations.located import STATUS_NAMES, UNPLACED, Status
from assim.observations.twin import Twin
from assim.parallel import wire
from assim.state.layout import Layout
from assim.store.snapshot import Snapshot

_OWN_MEMORY = 350e6  # bytes that Python and the libraries take
_SAMPLE = 50  # particles


class Line(NamedTuple):
    verdict: Literal["ok", "note", "warning", "failed"]
    topic: str
    text: str


def _judged(passed: bool, topic: str, good: str, bad: str) -> Line:
    return Line("ok", topic, good) if passed else Line("failed", topic, bad)


def _bytes(count: float) -> str:
    power = min(4, max(1, int(math.log10(max(count, 1)) // 3)))
    return f"{count / 1000**power:.3g} {' kMGT'[power]}B"


def _differing(one: Batch, other: Batch, slot: int, other_slot: int) -> list[str]:
    return [
        name
        for name, values in one.fields.items()
        if not np.array_equal(values[slot], other.fields[name][other_slot], equal_nan=True)
    ]


def _sent(model: Any) -> tuple[Any, Line]:
    """The model as another process would get it."""
    try:
        return wire.unpack(wire.pack(model)), Line(
            "ok", "back ends", "the model can be sent to dask and MPI workers"
        )
    except InputError as error:
        return model, Line("warning", "back ends", f"only local will do: {error}")


def _simulation_contract(setup: Setup, layout: Layout, legs: list[Any]) -> Iterator[Line]:
    def started(model: Simulation, indices: range, name: str) -> Batch:
        batch = Batch(model, indices, setup.seed, setup.workdir / name, setup.on_failure)
        batch.start(layout)
        return batch

    (fresh, sendable), (spare, _) = _sent(setup.model), _sent(setup.model)
    yield sendable
    pair, alone = started(setup.model, range(2), "pair"), started(fresh, range(1, 2), "alone")
    unlike = _differing(pair, alone, 1, 0)
    advice = "draw only from member.rng, and keep nothing of a member in the model object"
    yield _judged(
        not unlike,
        "initial",
        "the same seed gives the same member",
        f"{unlike} differ between two calls; {advice}",
    )
    began = time.perf_counter()
    pair.advance(legs[0])
    first = time.perf_counter() - began
    began = time.perf_counter()
    alone.advance(legs[0])
    seconds = min(first / 2, time.perf_counter() - began)
    yield Line(
        "ok",
        "advance",
        f"shapes, coordinates and masks hold; one member's first forecast took {seconds:.3g} s",
    )
    varying = _differing(pair, pair, 0, 1)
    if not varying:
        yield Line(
            "failed", "spread", "members 0 and 1 are the same after a forecast, so no analysis can move them"
        )
    elif same := [name for name in layout.variables if name not in varying]:
        yield Line(
            "note", "spread", f"{same} are the same in members 0 and 1, so analyses will leave them alone"
        )
    if unlike:
        return
    unlike = _differing(pair, alone, 1, 0)
    good, bad = (
        "a member's forecast is the same alone as after another's",
        f"{unlike} differ between two forecasts; {advice}",
    )
    yield _judged(not unlike, "determinism", good, bad)
    if unlike or len(legs) < 2:
        return
    (setup.workdir / "checkpoint").mkdir()
    save_batch(pair, snapshot := Snapshot(setup.workdir / "checkpoint"), "member")
    restore_batch(resumed := started(spare, range(1, 2), "resumed"), snapshot, "member")
    pair.advance(legs[1])
    resumed.advance(legs[1])
    unlike = _differing(pair, resumed, 1, 0)
    bad = f"{unlike} differ after a checkpoint; keep all of a member in its Dataset or in member.workdir"
    yield _judged(not unlike, "restart", "a member goes on from a checkpoint as if it had not stopped", bad)
    if files := sum(path.lstat().st_size for path in pair.workdir(1).rglob("*")):
        yield Line("note", "files", f"{_bytes(files)} in each member's folder, which checkpoints copy")
    (whole := started(spare, range(1, 2), "whole")).advance(replace(legs[0], end=legs[1].end))
    if gaps := {
        name: np.nanmax(np.abs(whole.fields[name][0] - pair.fields[name][1]))
        for name in _differing(whole, pair, 0, 1)
    }:
        worst = max(gaps, key=gaps.__getitem__)
        yield Line(
            "note",
            "stopping",
            f"two forecasts differ from one as long, by up to {gaps[worst]:.3g} in {worst!r}; "
            "unless that is noise or rounding, part of the state is lost between cycles",
        )
    else:
        yield Line("ok", "stopping", "two forecasts give the same as one as long")
    # An analysis reaches the model only through the state.
    nudged = started(spare, range(1, 2), "nudged")
    restore_batch(nudged, snapshot, "member")
    for name, values in nudged.fields.items():
        values[0] = snapshot.get(f"member {name}", range(1))[0]
    nudged.advance(legs[1])
    bad = "the forecast is the same from another state, so analyses would be lost; start from the state given"
    if varying:
        heeded = bool(_differing(nudged, resumed, 0, 0))
        yield (
            Line("ok", "feedback", "a changed state changes the forecast")
            if heeded
            else Line("warning", "feedback", bad)
        )


def _observations(steps: Any, twin: bool) -> Iterator[Line]:
    status = steps.observed.windows.sample.status
    counts = Counter(
        dict(zip(STATUS_NAMES.tolist(), np.bincount(status, minlength=len(Status)).tolist(), strict=True))
    )
    text = describe_counts(counts) + (" each cycle" if twin else "")
    if not len(status):
        yield Line("warning", "observations", "there are none, so this is a forecast without data")
    elif not counts["used"]:
        yield Line("failed", "observations", text)
    else:
        yield Line("warning" if np.isin(status, UNPLACED).any() else "ok", "observations", text)


def _sizes(layout: Layout, members: int, steps: Any, method: Method, setup: Setup) -> Iterator[Line]:
    variables = layout.variables.values()
    member = sum(found.size * found.dtype.itemsize for found in variables)
    names = ", ".join(f"{found.name}{list(found.shape)}" for found in variables)
    yield Line(
        "ok", "state", f"{names}: {sum(found.size for found in variables):,} values, {members} members"
    )
    twin, cycles = isinstance(setup.observations, Twin), len(steps.clock)
    total = len(steps.observed.windows.sample)
    most = total if twin else max(len(steps.observed.windows.window(cycle, None)) for cycle in range(cycles))
    ensemble = member * members * (1 + getattr(method, "lag", 0))
    on_disk = isinstance(setup.model, Archive) and ensemble > MOST_IN_MEMORY
    # The summaries and their copies on the way out; each observation's stencil; its equivalents, three times.
    rest = _OWN_MEMORY + 10 * member + 200 * total + 24 * most * members
    where = "in scratch files" if on_disk else "shared among the workers"
    yield Line(
        "note",
        "memory",
        f"about {_bytes(ensemble)} of members, {where}, and {_bytes(rest)} more in the first process",
    )
    output = (4 + twin) * member * cycles + 100 * total * (cycles if twin else 1)
    yield Line("note", "output", f"about {_bytes(output)} before compression")


def _series_contract(setup: Setup, steps: Any, method: Any) -> Iterator[Line]:
    values = steps.series.values
    missing = int(np.isnan(values).sum())
    text = describe_counts({"used": values.size - missing, "missing": missing})
    yield Line("ok" if missing < values.size else "failed", "observations", text)
    yield Line("ok", "state", f"{steps.dimension} components")
    model, sendable = _sent(setup.model)
    yield sendable
    particles = getattr(method, "particles", None)
    small = (
        replace(method, particles=min(particles, _SAMPLE * getattr(method, "islands", 1)))
        if particles
        else method
    )
    first, second = (small.log_likelihood(replace(setup, model=own)) for own in (setup.model, model))
    how = " on a few particles" if particles else ""
    good = f"the whole series runs{how}, and twice gives the log-likelihood {first:.6g}"
    yield _judged(
        first == second,
        "determinism",
        good,
        f"the log-likelihood is {first:.6g}, then {second:.6g}; draw only from rng",
    )
    if particles:
        size = _OWN_MEMORY + particles * (16 + 16 * steps.dimension)
        yield Line("note", "memory", f"about {_bytes(size)}, and more to smooth")


def check_run(method: Method, setup: Setup) -> Iterator[Line]:
    """`setup.workdir` must be an empty folder. What would stop the run itself is raised."""
    steps: Steps = method.steps(replace(setup, workdir=Path(setup.workdir, "steps")))
    clock, own = steps.clock, vars(steps)
    yield Line("ok", "times", f"{len(clock):,} cycles, the last being {clock.describe(len(clock) - 1)}")
    if "observed" not in own:
        yield from _series_contract(setup, steps, method)
        return
    ensemble = own.get("ensemble", steps)
    yield from _sizes(ensemble.layout, ensemble.members, steps, method, setup)
    yield from _observations(steps, isinstance(setup.observations, Twin))
    steps.groups()
    if isinstance(setup.model, Simulation):
        model = augment(
            setup.model, getattr(method, "priors", None), read_bounds(getattr(method, "bounds", None))
        )
        legs = [own["observed"].leg(cycle) for cycle in range(min(2, len(clock)))]
        yield from _simulation_contract(replace(setup, model=model), ensemble.layout, legs)
