"""Copy whole members between slots, point to point: fields, carried Dataset and files."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np

from assim.models.batch import Batch
from assim.models.simulation import workdir_name
from assim.parallel.interface import Mail, Worker

_LARGE_ROW = 1 << 16  # bytes; such rows are copied one by one, with no temporary

Files = list[tuple[str, int, bytes | str | None]]  # path, mode, and content, link target or None for a folder


def _owners(indices: np.ndarray, members: int, workers: int) -> np.ndarray:
    """The inverse of `Worker.share`."""
    return indices * workers // members


def send_members(worker: Worker, slots: np.ndarray, sources: np.ndarray, members: int, weight: float) -> Mail:
    """A source goes once to each worker that wants it, however many slots it fills there."""
    batch: Batch = worker.resident
    mine = (sources >= batch.indices.start) & (sources < batch.indices.stop)
    sources, ranks = sources[mine], _owners(slots[mine], members, worker.count)
    folders, mail = _folders(batch), {}
    for rank in np.unique(ranks).tolist():
        if rank == worker.rank and not folders and not batch.carried:
            continue
        wanted = np.unique(sources[ranks == rank])
        own = wanted - batch.indices.start
        carried = [pickle.dumps(batch.carried[slot]) for slot in own] if batch.carried else []
        files = {
            index: _read_files(batch.workdir(index))
            for index in (wanted.tolist() if folders else ())
            if workdir_name(index) in folders
        }
        names = sorted(batch.fields) if weight and rank != worker.rank else []
        fields = [batch.fields[name][own] for name in names]
        mail[rank] = [wanted, np.frombuffer(pickle.dumps((carried, files)), np.uint8), *fields]
    return mail


def receive_members(
    worker: Worker, mail: Mail, slots: np.ndarray, sources: np.ndarray, members: int, weight: float
) -> None:
    """A weight of 1 copies all of a member, 0 all but its fields, and others only mix in its state."""
    batch: Batch = worker.resident
    first = batch.indices.start
    mine = (slots >= first) & (slots < batch.indices.stop)
    slots, sources = slots[mine], sources[mine]
    ranks = _owners(sources, members, worker.count)
    names = sorted(batch.fields) if weight else []

    def fill(name: str, places: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        field = batch.fields[name]
        if weight < 1:
            if name in batch.layout.variables:
                field[places] += weight * (values[rows] - field[places])
        elif field[0].nbytes >= _LARGE_ROW and not (values is field and np.isin(rows, places).any()):
            for place, row in zip(places, rows, strict=True):
                field[place] = values[row]
        else:
            field[places] = values[rows]

    if (here := ranks == worker.rank).any():  # first, while the sources are as they were
        for name in names:
            fill(name, slots[here] - first, batch.fields[name], sources[here] - first)
    folders = _folders(batch) if mail else set()
    for rank, (sent, belongings, *fields) in mail.items():
        filled, rows = slots[ranks == rank], np.searchsorted(sent, sources[ranks == rank])
        for name, values in zip(names, fields, strict=False):
            fill(name, filled - first, values, rows)
        carried, files = pickle.loads(belongings.data)
        if weight in (0, 1) and (carried or files or folders):
            for index, row in zip(filled.tolist(), rows, strict=True):
                if carried:
                    batch.carried[index - first] = pickle.loads(carried[row])
                _write_files(batch.workdir(index), files.get(int(sent[row]), []))


def _folders(batch: Batch) -> set[str]:
    return {path.name for path in batch.folder.iterdir()} - {"truth"} if batch.folder.exists() else set()


def _read_files(folder: Path) -> Files:
    files: Files = []
    for path in [folder, *sorted(folder.rglob("*"))]:
        name = str(path.relative_to(folder))
        if path.is_symlink():
            files.append((name, 0, str(path.readlink())))
        elif path.is_dir() or path.is_file():
            files.append((name, path.stat().st_mode, None if path.is_dir() else path.read_bytes()))
    return files


def _write_files(folder: Path, files: Files) -> None:
    if os.path.lexists(folder):
        shutil.rmtree(folder)
    for name, mode, content in files:
        path = folder / name
        if content is None:
            path.mkdir(parents=True)
        elif isinstance(content, str):
            path.symlink_to(content)
        else:
            path.write_bytes(content)
            path.chmod(mode)
