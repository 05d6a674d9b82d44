"""BUFR's messages, decoded by ecCodes, as one list of named values for each subset."""

from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from assim.errors import InputError, warn
from assim.observations.readers.containers import unpacked_file
from assim.observations.readers.limits import check_observation_count

REPLICATION = "replication"  # stands for every count of repeats, each of which begins a new part
Items = list[tuple[str, Any]]  # in the message's order; a missing number is NaN


class Report(NamedTuple):
    category: int  # of BUFR's table A
    items: Items


def _library(path: Path) -> ModuleType:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:  # the second, if its compiled part is absent
        raise InputError(
            f"{path} is BUFR, which needs ecCodes: pip install 'assim[bufr]' ({error})"
        ) from None
    return eccodes


class Decoder:
    """Keeps the elements with the given names, and learns their units."""

    def __init__(self, path: Path, names: Collection[str], categories: Collection[int]) -> None:
        self._codes, self._path, self._names, self._categories = _library(path), path, names, categories
        self.units: dict[str, str] = {}

    def _keys(self, message: int) -> Iterator[tuple[str, str]]:
        """Each key with its rank, such as #3#pressure, and its name."""
        codes = self._codes
        keys = codes.codes_bufr_keys_iterator_new(message)
        try:
            while codes.codes_bufr_keys_iterator_next(keys):
                key = codes.codes_bufr_keys_iterator_get_name(keys)
                name = key.rpartition("#")[2]
                if name.endswith("ReplicationFactor"):
                    yield key, REPLICATION
                elif name == "subsetNumber" or (name in self._names and key != name):
                    yield key, name
        finally:
            codes.codes_bufr_keys_iterator_delete(keys)

    def _values(self, message: int, key: str, name: str) -> list[Any]:
        codes = self._codes
        if name in (REPLICATION, "subsetNumber"):
            return [None]
        if name not in self.units:
            self.units[name] = codes.codes_get(message, f"#1#{name}->units")
        if codes.codes_get_native_type(message, key) is str:
            return [text.strip() for text in codes.codes_get_string_array(message, key)]
        values = np.asarray(codes.codes_get_double_array(message, key))
        absent = (values == codes.CODES_MISSING_DOUBLE) | (values == codes.CODES_MISSING_LONG)
        return np.where(absent, np.nan, values).tolist()

    def _subsets(self, message: int) -> list[Items]:
        codes = self._codes
        count = codes.codes_get(message, "numberOfSubsets")
        codes.codes_set(message, "unpack", 1)
        keys = list(self._keys(message))
        if codes.codes_get(message, "compressedData"):  # a key has each subset's value, or one for all
            found = [(name, self._values(message, key, name)) for key, name in keys]
            return [[(name, values[k % len(values)]) for name, values in found] for k in range(count)]
        # A name without its rank gives all its values in one call, which is much quicker.
        queues = {}
        for name, total in Counter(name for _, name in keys).items():
            if len(values := self._values(message, name, name)) == total:
                queues[name] = iter(values)
        subsets: list[Items] = []
        for key, name in keys:
            if name == "subsetNumber" or not subsets:
                subsets.append([])
            value = next(queues[name]) if name in queues else self._values(message, key, name)[0]
            subsets[-1].append((name, value))
        return subsets

    def _messages(self) -> Iterator[tuple[int, int]]:
        codes, number = self._codes, 0
        with unpacked_file(self._path) as plain, plain.open("rb") as file:
            while True:
                number += 1
                try:
                    message = codes.codes_bufr_new_from_file(file)
                except codes.CodesInternalError as error:
                    raise InputError(
                        f"{self._path}, message {number}: it is cut short or damaged ({error})"
                    ) from None
                if message is None:
                    return
                try:
                    yield number, message
                finally:
                    codes.codes_release(message)

    def reports(self) -> Iterator[Report]:
        """A message of another kind, or one that cannot be decoded, costs only itself, with a warning."""
        passed_over, count = Counter[str](), 0
        first: dict[str, int] = {}
        for number, message in self._messages():
            try:
                category = self._codes.codes_get(message, "dataCategory")
                subsets = self._subsets(message) if category in self._categories else None
                reason = f"of category {category}, which is neither a surface report nor a sounding"
            except self._codes.CodesInternalError as error:
                subsets = None
                reason = f"beyond ecCodes ({error}), perhaps for want of its centre's local tables"
            if subsets is None:
                passed_over[reason] += 1
                first.setdefault(reason, number)
                continue
            count += len(subsets)
            check_observation_count(count, self._path)
            yield from (Report(category, items) for items in subsets)
        faults = [f"message {first[why]} ({total} in all) is {why}" for why, total in passed_over.items()]
        if not count:
            raise InputError(
                f"{self._path} has no report that can be read: {'; '.join(faults) or 'no message'}"
            )
        if faults:
            warn(f"{self._path}: some messages are left out: {'; '.join(faults)}")
