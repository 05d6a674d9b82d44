"""Join the files of one member: those of its tiles or processes, its times, and its sets of variables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from assim.errors import InputError, warn
from assim.state.conventions.plugin import Choice, Conventions, find_conventions
from assim.state.coordinates import coordinate_variables
from assim.state.records import record_dims, record_times
from assim.state.references import REFERENCES, cell_variables
from assim.store.input.datasets import open_dataset
from assim.store.input.mosaic import Extent, mosaic
from assim.store.input.urls import Location

PART = "assim_part"  # in a lone file's encoding: where it lies in its model's grid


class Place(NamedTuple):
    """Where a file holds some of a member's variable."""

    file: int
    name: str
    dims: tuple[str, ...]  # the member's names for those that it has there
    starts: Mapping[str, int]  # in the member, also along dimensions that the file lacks


class Assembly(NamedTuple):
    dataset: xr.Dataset
    places: dict[str, list[Place]]
    unlimited: frozenset[str] = frozenset()  # dimensions


class _File(NamedTuple):
    number: int
    label: str
    dataset: xr.Dataset
    extents: dict[str, Extent]


def grid_names(state: xr.Dataset) -> set[Any]:
    """The coordinates, however they are marked, and what else describes their cells."""
    return {*state.coords} | coordinate_variables(state) | cell_variables(state)


@contextmanager
def open_member(
    locations: Sequence[Location], conventions: Choice = None, lenient: bool = False, **decoding: Any
) -> Iterator[Assembly]:
    """Unread. If it is `lenient`, the first of several files that hold one variable gives its values."""
    with ExitStack() as stack:
        datasets = [stack.enter_context(open_dataset(location, **decoding)) for location in locations]
        family = find_conventions(conventions, datasets)[1]
        parts = [
            family.part(own, Path(location).name) for own, location in zip(datasets, locations, strict=True)
        ]
        unlimited = frozenset(dim for own in datasets for dim in own.encoding.get("unlimited_dims", ()))
        if len(datasets) == 1:
            datasets[0].encoding[PART] = parts[0]
            yield Assembly(datasets[0], _places(_File(0, "", datasets[0], {})), unlimited)
            return
        alike: dict[Any, list[_File]] = defaultdict(list)
        for number, (location, own, part) in enumerate(zip(locations, datasets, parts, strict=True)):
            extents = {dim: Extent(*extent) for dim, extent in part.items() if dim != "files"}
            alike[number if lenient and not extents else frozenset(own.variables)].append(
                _File(number, str(location), own, extents)
            )
        sets = [
            (files[0].label, _joined(files, family, parts[files[0].number].get("files")))
            for files in alike.values()
        ]
        yield _merged(
            sets if lenient else sorted(sets, key=lambda own: -own[1].dataset.nbytes), lenient
        )._replace(unlimited=unlimited)


def _places(file: _File) -> dict[str, list[Place]]:
    starts = {dim: extent.start for dim, extent in file.extents.items()}
    variables = file.dataset.variables.items()
    return {
        str(name): [Place(file.number, str(name), tuple(map(str, own.dims)), starts)]
        for name, own in variables
    }


def _in_time(files: list[_File], family: Conventions) -> None:
    """Give files of different times their places along the records."""
    times = [record_times(file.dataset, family.times(file.dataset)) for file in files]
    if any(own is None or own.ndim != 1 for own in times):
        return
    records = [tuple(own.values.tolist()) for own in times if own is not None]
    order = sorted({*records})
    for file, own, found in zip(files, records, times, strict=True) if len(order) > 1 else ():
        assert found is not None
        file.extents[str(found.dims[0])] = Extent(
            sum(map(len, order[: order.index(own)])), sum(map(len, order))
        )


def _joined(files: list[_File], family: Conventions, count: tuple[int, ...] | None) -> Assembly:
    """Files that have the same variables."""
    first = files[0].dataset
    if count and len(files) % count[0]:
        raise InputError(
            f"{files[0].label} is one of {count[0]} files, and only {len(files)} of them are given"
        )
    for dim in [dim for dim in files[0].extents if dim not in first.dims]:
        if len(starts := {file.extents[dim].start for file in files}) == 1:  # a regional model's one tile
            for file in files:
                del file.extents[dim]
        elif len(starts) != files[0].extents[dim].size:
            raise InputError(
                f"{files[0].label} is one of {files[0].extents[dim].size} along {dim!r}, and "
                f"{len(starts)} are given"
            )
    _in_time(files, family)
    seen: dict[tuple, _File] = {}
    for file in files:
        if (other := seen.setdefault(tuple(sorted(file.extents.items())), file)) is not file:
            raise InputError(
                f"{other.label} and {file.label} are given for one member, but hold the same variables; "
                "if one is an earlier analysis, narrow the pattern"
            )
    if len(files) == 1 and not files[0].extents:
        return Assembly(first, _places(files[0]))
    added, variables, every = (
        [dim for dim in files[0].extents if dim not in first.dims],
        {},
        list(map(_places, files)),
    )
    for name, found in first.variables.items():
        dims = list(map(str, found.dims))
        dims[-2:-2] = added if len({*dims} - {*record_dims(first)}) > 1 else []
        pieces = [(file.dataset.variables[name], file.extents) for file in files]
        variables[name] = mosaic(pieces, dims) if files[0].extents.keys() & {*dims} else found
    places = {str(name): [own[str(name)][0] for own in every] for name in variables}
    return Assembly(xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords)), places)


def _unused(name: str, taken: Any) -> str:
    return next(own for k in range(2, len(taken) + 3) if (own := f"{name}_{k}") not in taken)


def _same(one: xr.Variable, other: xr.Variable) -> bool:
    return one.shape == other.shape and one.to_base_variable().equals(xr.Variable(one.dims, other.values))


def _new_names(
    label: str, own: xr.Dataset, whole: xr.Dataset, owners: Mapping[Any, str], lenient: bool
) -> dict[Any, str]:
    """For the dimensions and coordinates that go by a name which something else has in the `whole`."""
    names, grid, records = {}, grid_names(own), record_dims(own)
    for dim in (dim for dim in own.dims if dim in whole.dims):
        indexed = dim in own.indexes and dim in whole.indexes
        if own.sizes[dim] != whole.sizes[dim] or (
            indexed and not _same(own.variables[dim], whole.variables[dim])
        ):
            if dim not in records or own.sizes[dim] != whole.sizes[dim]:
                names[dim] = _unused(str(dim), {*whole.dims, *own.dims})
            elif not lenient:
                warn(f"{label} and {owners[dim]} are given for one member, but are of different times")
    for name, found in own.variables.items():
        if (
            name not in whole.variables
            or name in own.dims
            or (len({*found.dims} - {*records}) < 2 and name not in grid)
        ):
            continue
        if (
            not {*found.dims} <= {*records}
            and (name in grid or not lenient)
            and not _same(found, whole.variables[name])
        ):
            if name not in grid:
                raise InputError(
                    f"{label} and {owners[name]} are given for one member, but hold different {name!r}"
                )
            names[name] = _unused(str(name), {*whole.variables, *own.variables})
    return names


def _renamed(variable: xr.Variable, names: Mapping[Any, str]) -> xr.Variable:
    def updated(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
        return {
            key: " ".join(names.get(word, word) for word in value.split())
            if key in ("coordinates", *REFERENCES) and isinstance(value, str)
            else value
            for key, value in attrs.items()
        }

    dims = [names.get(dim, dim) for dim in variable.dims]
    return xr.Variable(
        dims, variable.to_base_variable()._data, updated(variable.attrs), updated(variable.encoding)
    )


def _merged(sets: list[tuple[str, Assembly]], lenient: bool) -> Assembly:
    (label, (whole, places, _)), *others = sets
    owners = dict.fromkeys(whole.variables, label)
    for label, (own, own_places, _) in others:
        names = _new_names(label, own, whole, owners, lenient)
        variables = {names.get(name, name): _renamed(found, names) for name, found in own.variables.items()}
        for name, found in own_places.items():
            places.setdefault(names.get(name, name), []).extend(
                place._replace(
                    dims=tuple(names.get(dim, dim) for dim in place.dims),
                    starts={names.get(dim, dim): start for dim, start in place.starts.items()},
                )
                for place in found
            )
        coords = {*whole.coords, *(names.get(name, name) for name in own.coords)}
        new = {name: found for name, found in variables.items() if name not in whole.variables}
        whole = xr.Dataset(dict(whole.variables) | new, attrs=own.attrs | whole.attrs).set_coords(
            list(coords)
        )
        owners = dict.fromkeys(new, label) | owners
    return Assembly(whole, places)
