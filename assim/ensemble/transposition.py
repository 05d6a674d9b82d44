"""Members to tiles and back, a round of tiles at a time. A piece comes back only if its tile changed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from assim.ensemble.drying import fill_dry
from assim.ensemble.holder import Holder, holders
from assim.ensemble.regions import Region, Regions, TileWork, region_of
from assim.parallel.interface import Station
from assim.state.boxes import Cells, Overlap, Selection, outer, shape_of
from assim.state.tiles import Part

# For each part of a tile, the values of some members at some of its points, and where they lie in it.
Pieces: TypeAlias = list[tuple[Part, Selection | slice, np.ndarray]]


def run_tile(
    work: TileWork, keep: bool, members: int, region: Region, number: int, pieces: Pieces
) -> tuple[bool, Mapping[str, int]]:
    """Pack the pieces into a block, do the work, and write them back if it changed them and they are to
    `keep`.

    A piece that fills its part's box gives just its run of members.
    """
    block = region.tiles[number].allocate(members)
    for part, place, values in pieces:
        if isinstance(place, slice):
            part.pack(values, block[place])
        else:
            part.within(block)[outer(place)] = values
    dry = fill_dry(block) if region.tiles[number].dries else None
    changed, counts = work(region, number, block)
    if dry is not None:
        block[dry] = np.nan
    for part, place, values in pieces if changed and keep else ():
        if isinstance(place, slice):
            part.unpack(block[place], values)
        else:
            values[...] = part.within(block)[outer(place)]
    return changed and keep, counts


def transpose(regions: Regions, label: str, members: int, work: TileWork, keep: bool) -> Counter[str]:
    backend, totals = regions.backend, Counter[str]()
    cells = {name: own.stacked(members) for name, own in regions.cells.items()}
    backend.step(
        _begin, label, cells, regions.owners, regions.rounds, partial(run_tile, work, keep, members), work
    )
    for turn in range(1, regions.rounds.max() + 2):
        for counts in backend.step(_run):
            totals.update(counts)
        backend.step(_turn, turn)
    return totals


@dataclass
class _Plan:
    run: Callable[[Region, int, Pieces], tuple[bool, Mapping[str, int]]]
    owners: np.ndarray
    rounds: dict[int, list[tuple[Holder, str, Overlap]]]
    sent: list[tuple[Holder, str, Overlap]]


def _begin(
    station: Station,
    _: None,
    label: str,
    cells: Mapping[str, Cells],
    owners: np.ndarray,
    rounds: np.ndarray,
    run: Callable[[Region, int, Pieces], tuple[bool, Mapping[str, int]]],
    work: TileWork,
) -> tuple[None, dict]:
    work.begin(region_of(station))
    plan = station.kept["transposition"] = _Plan(run, owners, defaultdict(list), [])
    for holder in holders(station, label):
        for name, own in cells.items():
            for overlap in own.overlaps(holder.selection(name)):
                plan.rounds[rounds[overlap.number]].append((holder, name, overlap))
    return _turn(station, None, 0)


def _turn(station: Station, _: None, turn: int) -> tuple[None, dict]:
    """Take back the round before, and post this one."""
    plan: _Plan = station.kept["transposition"]
    while turn and station.inbox:
        for ticket, values in station.inbox.popitem()[1]:
            holder, name, overlap = plan.sent[ticket]
            holder.write(name, overlap.source, values)
    mail, plan.sent = defaultdict(list), plan.rounds.pop(turn, [])
    for ticket, (holder, name, (number, box, source, target)) in enumerate(plan.sent):
        to, values = int(plan.owners[number]), holder.read(name, source)
        fills = values.shape[1:] == shape_of(box)[1:] and all(isinstance(cut, slice) for cut in target)
        values = values if to == station.worker.rank else np.ascontiguousarray(values)
        mail[to].append((ticket, number, name, target[0] if fills else target, values))
    return None, dict(mail)


def _run(station: Station, _: None) -> tuple[Counter[str], dict]:
    region, tiles, mail, totals = region_of(station), defaultdict(list), defaultdict(list), Counter[str]()
    for source, items in station.inbox.items():
        for ticket, number, name, place, values in items:
            part = next(part for part in region.tiles[number].parts if part.name == name)
            tiles[number].append((source, ticket, (part, place, values)))
    run = station.kept["transposition"].run
    jobs = (partial(run, region, number, [piece for _, _, piece in own]) for number, own in tiles.items())
    for (changed, counts), own in zip(station.map(jobs, "tiles"), tiles.values(), strict=True):
        totals.update(counts)
        for source, ticket, (_part, _place, values) in own if changed else ():
            mail[source].append((ticket, values))
    return totals, dict(mail)
