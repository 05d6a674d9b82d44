"""Write each analysed member as a changed copy of its own file. The holder of a member writes it."""

import itertools
import os
import shutil
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from assim.ensemble.stored import StoredEnsemble
from assim.ensemble.stored_batch import StoredBatch
from assim.errors import InputError
from assim.state.conventions.plugin import Choice
from assim.state.packing import find_packing
from assim.store.files import remove
from assim.store.input.assembly import open_member
from assim.store.input.binary import binary_form, companions
from assim.store.input.datasets import open_dataset
from assim.store.output.ownership import check_replaceable, followed, transient
from assim.store.output.target import put_in_place
from assim.store.restarts import opened_together, rewrite


def paths_beside(paths: Sequence[Path], suffix: str, overwrite: bool) -> dict[Path, Path]:
    """member.nc has member<suffix>.nc beside it. So have the files that belong to a binary one."""
    paths = [own for path in paths for own in (path, *companions(path))]
    if not suffix or "/" in suffix:
        raise InputError(f"--beside takes an ending for the files' names, such as _analysis, not {suffix!r}")
    copies = [followed(path.with_stem(path.stem + suffix)) for path in paths]
    priors = {path.resolve() for path in paths}
    if twice := [path for path, count in Counter(copy.resolve() for copy in copies).items() if count > 1]:
        raise InputError(f"the analyses of two priors would both be written to {twice[0]}")
    for copy in copies:
        if copy.resolve() in priors:
            raise InputError(
                f"{copy} is both a prior and an output; does a pattern match an earlier analysis?"
            )
        if os.path.lexists(copy) and not overwrite:
            raise InputError(f"output {copy} exists; choose another ending, or use --overwrite")
        check_replaceable(copy)
    return dict(zip(paths, copies, strict=True))


class _Files(NamedTuple):
    """Of one member, or one file of several."""

    sources: list[Path]
    partials: list[Path]
    members: range


def _copy(source: Path, partial: Path) -> None:
    remove(partial)
    if not source.is_dir():
        shutil.copyfile(source, partial)
        return
    # Without the permissions, since an archive is often read-only.
    for path in filter(Path.is_file, source.rglob("*")):
        (partial / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, partial / path.relative_to(source))


def _where_changed(name: str, raw: xr.Variable, after: np.ndarray) -> np.ndarray:
    before = xr.conventions.decode_cf_variable(name, raw, decode_times=False, decode_timedelta=False).values
    after = after.astype(before.dtype, copy=False)
    if not (changed := (after != before) & ~np.isnan(after)).any():
        return raw.data
    values, new = raw.values.copy(), after[changed].astype(np.float64)
    packing = find_packing(name, values, raw.attrs)
    values[changed] = new if packing is None else packing.encode(new, name)
    return values


class Beside(NamedTuple):
    member_dim: str
    conventions: Choice
    record: dict[str, int]  # if only one was analysed

    def rewrite(self, batch: StoredBatch, files: _Files, members: range) -> None:
        with open_member(files.sources, self.conventions) as member:
            places = member.places
        with opened_together(
            files.partials, [form and form[1] for form in map(binary_form, files.sources)]
        ) as opened:
            for index in members:
                own = ((name, batch.member(name, index, packed=False)) for name in batch.layout.variables)
                one = (
                    (name, found.isel(dict.fromkeys(self.record, 0), missing_dims="ignore"))
                    for name, found in own
                )
                rewrite(
                    opened,
                    places,
                    one,
                    self.record | {self.member_dim: index - files.members.start},
                    _where_changed,
                )


def _write_turn(
    batch: StoredBatch, groups: Sequence[_Files], edges: np.ndarray, turn: int, how: Beside
) -> None:
    """The holders of one file's members take turns with it, and the first makes the copy."""
    for files in groups:
        own = range(
            max(files.members.start, batch.indices.start), min(files.members.stop, batch.indices.stop)
        )
        if own and np.count_nonzero((edges > files.members.start) & (edges <= own.start)) == turn:
            for source, partial in zip(files.sources, files.partials, strict=True) if not turn else ():
                _copy(source, partial)
            how.rewrite(batch, files, own)


def _members_in(path: Path, member_dim: str) -> int:
    with open_dataset(path) as dataset:
        return dataset.sizes.get(member_dim, 1)


def write_beside(
    ensemble: StoredEnsemble, groups: Sequence[list[Path]], copies: Mapping[Path, Path], how: Beside
) -> None:
    """Copy each file, and change only the values that the analysis changed. No copy takes its name until
    all are whole."""
    edges = np.unique(ensemble.edges)
    counts = [
        1 if len(groups) == ensemble.members else _members_in(paths[0], how.member_dim) for paths in groups
    ]
    runs = (range(*pair) for pair in itertools.pairwise(itertools.accumulate(counts, initial=0)))
    partials = {path: transient(copy, "partial").absolute() for path, copy in copies.items()}
    files = [
        _Files([path.absolute() for path in paths], [partials[path] for path in paths], run)
        for paths, run in zip(groups, runs, strict=True)
    ]
    try:
        for turn in range(
            1 + max(np.count_nonzero((edges > own.start) & (edges < own.stop)) for _, _, own in files)
        ):
            ensemble.call(_write_turn, files, edges, turn, how)
        for path in copies.keys() - {path for paths in groups for path in paths}:  # the companions
            _copy(path, partials[path])
    except BaseException:
        for partial in partials.values():
            remove(partial)
        raise
    for path, copy in copies.items():
        put_in_place(partials[path], copy)
