"""Members that have blown up but are still finite, told from the tail of a skewed or bounded ensemble.

Each is judged by its peak: the largest magnitude of a variable, counted as 1 if it is less.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from assim.errors import warn
from assim.kernels.fields import largest_magnitudes
from assim.state.layout import Layout
from assim.state.packing import RANGE_KEYS
from assim.state.variable import Variable

# Factors over the next lower peak. Even Cauchy draws leave a gap of r only once in r ensembles.
_SUSPECT_GAP, _BLOWN_GAP = 1e5, 1e9
# Factors over the median peak, for when there is no gap, or the others sit at zero and give no scale.
_SUSPECT_HEIGHT, _BLOWN_HEIGHT = 1e18, 1e25
_AS_INTEGERS = {4: (np.int32, 0x7F800000), 8: (np.int64, 0x7FF << 52)}  # and the bits of infinity

Peaks = tuple[slice, Mapping[str, np.ndarray]]  # of some members, or of a piece of each, by variable


class BlowUp(NamedTuple):
    member: int
    description: str
    certain: bool


def measure_peaks(values: np.ndarray, peaks: np.ndarray) -> None:
    """From (members, ...) into (members,) of the same type."""
    kind, infinity = _AS_INTEGERS[values.dtype.itemsize]
    largest_magnitudes(values.reshape(len(peaks), -1).view(kind), infinity, peaks.view(kind))


def find_blow_ups(layout: Layout, members: int, parts: Sequence[Peaks]) -> list[BlowUp]:
    """In the order of the members, with one entry for each."""
    found: dict[int, BlowUp] = {}
    for name, variable in layout.variables.items():
        if all(own[name].max(initial=0) < _SUSPECT_GAP for _, own in parts if name in own):
            continue
        peaks = np.zeros(members)
        for rows, own in parts:
            peaks[rows] = np.maximum(peaks[rows], own[name])
        for blow_up in _judge(variable, peaks):
            if blow_up.member not in found or blow_up.certain > found[blow_up.member].certain:
                found[blow_up.member] = blow_up
    return sorted(found.values())


def _judge(variable: Variable, peaks: np.ndarray) -> Iterator[BlowUp]:
    order, middle = np.argsort(peaks, kind="stable"), (len(peaks) - 1) // 2
    logs = np.log(np.maximum(peaks[order], 1))
    gaps = np.diff(logs, prepend=logs[0])
    # A heavy tail shows in those below too, so a gap counts only if it is far wider than their range.
    counts = (gaps > 3 * (logs - gaps - logs[0])) & (np.arange(len(logs)) > middle) & (peaks[order[0]] > 0)
    gap, height = np.maximum.accumulate(gaps * counts), logs - logs[middle]
    suspect = (gap >= np.log(_SUSPECT_GAP)) | (height >= np.log(_SUSPECT_HEIGHT))
    blown = (gap >= np.log(_BLOWN_GAP)) | (height >= np.log(_BLOWN_HEIGHT))
    for place in np.flatnonzero(suspect & (peaks[order] > _declared_peak(variable))):
        others = f"half the members stay within {peaks[order[middle]]:.3g}"
        what = f"{variable.name!r} reaches {peaks[order[place]]:.3g}, while {others}"
        yield BlowUp(int(order[place]), what, bool(blown[place]))


def _declared_peak(variable: Variable) -> float:
    limits = [np.ravel(variable.attrs.get(key, ())) for key in RANGE_KEYS]
    return max((float(np.abs(own).max(initial=0)) for own in limits if own.dtype.kind in "iuf"), default=0)


def warn_of_blow_up(who: str, blow_up: BlowUp) -> None:
    warn(f"{who} may have blown up: {blow_up.description}; if that is meant, give the variable a valid_range")
