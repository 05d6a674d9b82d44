"""Try a run's model, observations and method on two members and two cycles, before it is queued."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from assim.diagnostics.summary import describe_counts
from assim.ensemble.batch import Batch
from assim.ensemble.interface import Leg
from assim.ensemble.member_checkpoints import restore_members, save_members
from assim.ensemble.proposal import Proposing
from assim.ensemble.resident import ResidentEnsemble
from assim.ensemble.stored_batch import MOST_IN_MEMORY
from assim.errors import InputError
from assim.methods.base import Method
from assim.methods.series import SeriesSetup, SeriesSteps
from assim.models.contracts.simulation import Simulation
from assim.observations.located import STATUS_NAMES, UNPLACED
from assim.observations.readers.large_table import LargeTable
from assim.observations.readers.selection import describe_left_out
from assim.parallel import wire
from assim.parallel.interface import Backend, T
from assim.runtime.field_cycle import FieldSteps
from assim.runtime.parked_windows import PARCEL
from assim.runtime.runners import steps_for, total_log_likelihood
from assim.runtime.setup import FieldSetup, Setup
from assim.runtime.twin import Twin
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.input.catalogue import Catalogue
from assim.store.output.chunking import Chunking

_OWN_MEMORY = 350e6  # bytes that Python and the libraries take
_SAMPLE = 50  # particles
_MANY_FILES, _TOO_MANY_FILES = 1000, 100_000  # worth sharding; a burden on a parallel file system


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
    """On any of their ranks."""
    own = {
        name
        for name, values in one.fields.items()
        if not np.array_equal(values[slot], other.fields[name][other_slot], equal_nan=True)
    }
    found = set[str]().union(*one.peers.gather(own))
    return [name for name in one.fields if name in found]


def _sent(model: T) -> tuple[T, Line]:
    """The model as another process would get it."""
    try:
        return wire.unpack(wire.pack(model)), Line(
            "ok", "back ends", "the model can be sent to dask and MPI workers"
        )
    except InputError as error:
        return model, Line("warning", "back ends", f"only local will do: {error}")


def _try_contract(batch: Batch, legs: list[Leg], workdir: Path) -> tuple[list[Line], wire.Raised | None]:
    """On the ranks of the first member. An error comes with the lines before it."""
    lines: list[Line] = []
    try:
        for line in _simulation_contract(batch, legs, workdir) if 0 in batch.indices else ():
            lines.append(line)
    except Exception as error:
        return lines, wire.Raised(error, f"rank {batch.peers.rank} of the member")
    return lines, None


def _simulation_contract(like: Batch, legs: list[Leg], workdir: Path) -> Iterator[Line]:
    def started(model: Simulation, indices: range, name: str) -> Batch:
        (batch := like.like(model, indices, workdir / name)).start()
        return batch

    layout, model = like.layout, like.model.model if isinstance(like.model, Proposing) else like.model
    (fresh, sendable), (spare, _) = _sent(model), _sent(model)
    if like.peers.size > 1:
        yield Line("ok", "pieces", f"the pieces of {like.peers.size} ranks hold each point once")
    yield sendable
    pair, alone = started(model, range(2), "pair"), started(fresh, range(1, 2), "alone")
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
    (workdir / "checkpoint").mkdir(exist_ok=True)
    save_members(pair, snapshot := Snapshot(workdir / "checkpoint"), "member")
    restore_members(resumed := started(spare, range(1, 2), "resumed"), snapshot, "member")
    other = {name: values[0].copy() for name, values in pair.fields.items()}
    pair.advance(legs[1])
    resumed.advance(legs[1])
    unlike = _differing(pair, resumed, 1, 0)
    bad = f"{unlike} differ after a checkpoint; keep all of a member in its Dataset or in member.workdir"
    yield _judged(not unlike, "restart", "a member goes on from a checkpoint as if it had not stopped", bad)
    if files := sum(path.lstat().st_size for path in pair.workdir(1).rglob("*")):
        yield Line("note", "files", f"{_bytes(files)} in each member's folder, which checkpoints copy")
    (whole := started(spare, range(1, 2), "whole")).advance(replace(legs[0], end=legs[1].end))
    if gaps := {
        name: max(
            pair.peers.gather(np.nan_to_num(np.abs(whole.fields[name][0] - pair.fields[name][1])).max())
        )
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
    restore_members(nudged, snapshot, "member")
    for name, values in nudged.fields.items():
        values[0] = other[name]
    nudged.advance(legs[1])
    bad = "the forecast is the same from another state, so analyses would be lost; start from the state given"
    if varying:
        heeded = bool(_differing(nudged, resumed, 0, 0))
        yield (
            Line("ok", "feedback", "a changed state changes the forecast")
            if heeded
            else Line("warning", "feedback", bad)
        )


def _observations(steps: FieldSteps, twin: bool) -> Iterator[Line]:
    totals, left_out = steps.source.counts, steps.source.left_out
    counts = Counter(dict(zip(STATUS_NAMES.tolist(), totals.tolist(), strict=True)))
    text = describe_counts(counts) + (" each cycle" if twin else "")
    text += f"; {describe_left_out(left_out)}" if left_out else ""
    if not totals.any() and not left_out:
        yield Line("warning", "observations", "there are none, so this is a forecast without data")
    elif not counts["used"]:
        yield Line("failed", "observations", text)
    else:
        yield Line("warning" if totals[list(UNPLACED)].any() else "ok", "observations", text)


def _sizes(steps: FieldSteps, setup: FieldSetup) -> Iterator[Line]:
    variables, members = steps.ensemble.layout.variables.values(), steps.ensemble.members
    member = sum(found.size * found.dtype.itemsize for found in variables)
    names = ", ".join(f"{found.name}{list(found.shape)}" for found in variables)
    yield Line(
        "ok", "state", f"{names}: {sum(found.size for found in variables):,} values, {members} members"
    )
    twin, cycles = isinstance(setup.observations, Twin), len(steps.clock)
    total, most = int(steps.source.counts.sum()), steps.source.most
    held = min(total, most + PARCEL) if isinstance(setup.observations, LargeTable) else total
    ensemble = member * members * (1 + steps.analyser.ring.lag)
    on_disk = (
        isinstance(setup.model, Catalogue) and ensemble > MOST_IN_MEMORY * steps.ensemble.backend.stations
    )
    # The summaries and their copies on the way out, and the observations' equivalents, three times.
    working = 10 * member + 24 * most * members
    where = "in scratch files" if on_disk else "shared among the workers"
    yield Line(
        "note",
        "memory",
        f"about {_bytes(ensemble)} of members, {where}; {_bytes(working)} more among the workers, "
        f"and {_bytes(_OWN_MEMORY + 200 * held)} in the first process",
    )
    output = (4 + twin) * member * cycles + 100 * total * (cycles if twin else 1)
    yield Line("note", "output", f"about {_bytes(output)} before compression")


def _output_files(groups: dict[str, xr.Dataset], cycles: int, kept: int, chunking: Chunking) -> Line:
    """The count of the fields' files, with advice if it is large. The members are stored `kept` times."""
    chunking.check(groups, cycles)
    rows = {"time": cycles, "member_time": kept}
    count = chunking.count_files(groups, rows)
    text = f"about {count:,} files of values in all"
    text += f", {round(count / cycles):,} a cycle" if count >= cycles else ""
    sharded = replace(chunking, zarr_format=3).count_files(groups, rows)
    if count >= _MANY_FILES and sharded <= count / 2:
        return Line("warning", "chunks", f"{text}; output.zarr_format = 3 would make {sharded:,}")
    if count >= _TOO_MANY_FILES:
        needs = "" if chunking.zarr_format == 3 else ", with output.zarr_format = 3,"
        return Line("warning", "chunks", f"{text}; longer output.shards{needs} would make fewer")
    return Line("ok", "chunks", text)


def _series_contract(setup: SeriesSetup, steps: SeriesSteps, method: Any, backend: Backend) -> Iterator[Line]:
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
    first, second = (
        total_log_likelihood(small, replace(setup, model=own), backend) for own in (setup.model, model)
    )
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


def check_run(
    method: Method, setup: Setup, backend: Backend, workdir: Path, chunking: Chunking
) -> Iterator[Line]:
    """`workdir` must be an empty folder. What would stop the run itself is raised."""
    steps = steps_for(method, setup, backend, workdir / "steps")
    clock = steps.clock
    yield Line("ok", "times", f"{len(clock):,} cycles, the last being {clock.describe(len(clock) - 1)}")
    kept = len(setup.kept) if isinstance(setup, FieldSetup) else 0
    yield _output_files(steps.groups(), len(clock), kept, chunking.settled())
    if isinstance(steps, SeriesSteps) and isinstance(setup, SeriesSetup):
        yield from _series_contract(setup, steps, method, backend)
    if isinstance(steps, FieldSteps) and isinstance(setup, FieldSetup):
        yield from _sizes(steps, setup)
        yield from _observations(steps, isinstance(setup.observations, Twin))
        if isinstance(ensemble := steps.ensemble, ResidentEnsemble):
            legs = [steps.source.leg(cycle) for cycle in range(min(2, len(clock)))]
            tried = ensemble.call(_try_contract, legs, workdir, thread_safe=False)
            yield from tried[0][0]
            if raised := next((raised for _, raised in tried if raised), None):
                raise raised.error
