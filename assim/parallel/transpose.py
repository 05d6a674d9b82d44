"""Members to tiles and back between processes, a round of tiles at a time.

A worker's members on one tile travel as one buffer. The buffer comes back only if the tile changed.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from assim.parallel.interface import Station, TileJob, run_on_pieces
from assim.state.layout import Fields
from assim.state.tiles import Part, Tile


def _pieces(
    parts: Sequence[Part], fields: Fields, members: int, buffer: np.ndarray | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A buffer for so many members on a tile, and its view for each part."""
    samples = [part.of(fields[part.name]) for part in parts]
    words = [-(-members * math.prod(sample.shape[1:]) * sample.itemsize // 8) for sample in samples]
    buffer = np.empty(sum(words), np.float64) if buffer is None else buffer
    views = [
        np.ndarray((members, *sample.shape[1:]), sample.dtype, buffer, 8 * sum(words[:k]))
        for k, sample in enumerate(samples)
    ]
    return buffer, views


def to_tiles(station: Station, _: None, hands: list[list[tuple[Part, ...]]], geometries: dict) -> tuple:
    """Take back the round before, and post this one: hands[rank] are the tiles which that worker does."""
    fields, rank = station.worker.resident.fields, station.worker.rank
    members = len(next(iter(fields.values())))
    station.kept |= geometries
    for source in list(station.inbox):
        for k, buffer in station.inbox.pop(source).items():
            parts = station.kept["hands"][source][k]
            for part, piece in zip(parts, _pieces(parts, fields, members, buffer)[1], strict=True):
                part.of(fields[part.name])[...] = piece
    station.kept["hands"], mail = hands, {}
    for to, hand in enumerate(hands):
        if to != rank and members and hand:
            buffers = []
            for parts in hand:
                buffer, pieces = _pieces(parts, fields, members)
                for part, piece in zip(parts, pieces, strict=True):
                    piece[...] = part.of(fields[part.name])
                buffers.append(buffer)
            mail[to] = members, buffers
    return None, mail


def run_tiles(station: Station, jobs: list[tuple[Tile, int, TileJob[Any]]]) -> tuple:
    fields, rank = station.worker.resident.fields, station.worker.rank
    outcomes: list[tuple[float, Any]] = []
    mail: dict[int, dict[int, np.ndarray]] = {}
    for k, (tile, geometry, job) in enumerate(jobs):
        began = time.perf_counter()
        pieces = {
            source: _pieces(tile.parts, fields, members, buffers[k])[1]
            for source, (members, buffers) in station.inbox.items()
        }
        pieces[rank] = [part.of(fields[part.name]) for part in tile.parts]
        whole = replace(tile, geometry=station.kept[geometry])
        changed, result = run_on_pieces(whole, job, [pieces[source] for source in sorted(pieces)])
        for source, (_, buffers) in station.inbox.items() if changed else ():
            mail.setdefault(source, {})[k] = buffers[k]
        outcomes.append((time.perf_counter() - began, result))
    return outcomes, mail
