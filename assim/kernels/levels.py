"""Interpolate along levels that differ from column to column. Arrays are (columns, levels)."""

import numpy as np

from assim.kernels.jit import inline, kernel, routine
from assim.kernels.stencils import ROUNDING

LOGARITHMIC, NEAREST, AVERAGE, TO_ZERO = 1, 2, 4, 8  # flags
OUTSIDE, MASKED = 1, 2  # why a position has no value
_TOGETHER = 16  # neighbouring columns, which share a cache line at each level


@kernel
def gather(values: np.ndarray, first: np.ndarray, steps: np.ndarray, result: np.ndarray) -> None:
    """result = values[first + steps], for `first` (columns, 1 or levels) and `steps` (levels,)."""
    wide = first.shape[1] > 1
    for start in range(0, len(result), _TOGETHER):
        own, block = first[start : start + _TOGETHER], result[start : start + _TOGETHER]
        for k in range(len(steps)):
            level, along = values[steps[k] :], k * wide
            for column in range(len(block)):
                block[column, k] = level[np.uintp(own[column, along])]


@kernel
def running_sums(thickness: np.ndarray, share: float, thinnest: float, result: np.ndarray) -> None:
    """The layers before each, and a `share` of its own. It is NaN for one under the `thinnest`."""
    for column in range(len(result)):
        total = 0.0
        for k in range(result.shape[1]):
            own = thickness[column, k] if thickness[column, k] == thickness[column, k] else 0.0
            result[column, k] = total + share * own if abs(own) >= thinnest else np.nan
            total += own


@kernel
def find_ranges(
    levels: np.ndarray, ends: np.ndarray, flags: int, index: np.ndarray, ranges: np.ndarray
) -> None:
    """For each column, the `index` of its least and its greatest level, or −1, and the range that it covers.

    That runs on to the `ends` that are not NaN. With TO_ZERO it also reaches zero, if that is no farther
    from the nearest level than the next one is.
    """
    for column in range(len(index)):
        own, first, last = levels[min(column, len(levels) - 1)], 0, levels.shape[1] - 1
        while first <= last and np.isnan(own[first]):
            first += 1
        while last > first and np.isnan(own[last]):
            last -= 1
        if first > last:
            index[column] = -1
            continue
        if own[first] > own[last]:
            first, last = last, first
        lowest, highest, step = own[first], own[last], 1 if last > first else -1
        if flags & TO_ZERO and first != last:
            if 0 < lowest <= (own[first + step] - lowest) * (1 + 1e-6):
                lowest = 0.0
            if 0 < -highest <= (highest - own[last - step]) * (1 + 1e-6):
                highest = 0.0
        for end in ends[min(column, len(ends) - 1)]:
            lowest, highest = end if end < lowest else lowest, end if end > highest else highest
        index[column, 0], index[column, 1], ranges[column, 0], ranges[column, 1] = (
            first,
            last,
            lowest,
            highest,
        )


@inline
def _bracket(levels: np.ndarray, first: int, last: int, at: float, guess: int) -> tuple:
    """The neighbouring levels around `at`, by a walk from a guess. Those that are NaN are passed over."""
    if first == last:
        return first, last
    step = 1 if last > first else -1
    below = min(max(guess, first), last - 1) if step > 0 else max(min(guess + 1, first), last + 1)
    while below != first and not levels[below] <= at:
        below -= step
    above = below + step
    while above != last and not levels[above] > at:
        below, above = above if levels[above] <= at else below, above + step
    return below, above


@inline
def _column(profiles: tuple, column: int) -> tuple:
    """Its levels and its values, and the indices of its least and its greatest level."""
    levels, values, starts, stride, index = profiles
    own = values, starts[column], stride
    return levels[min(column, len(levels) - 1)], own, index[column, 0], index[column, 1]


@inline
def _value(column: tuple, level: int) -> float:
    values, start, stride = column
    return np.float64(values[np.uintp(start + level * stride)])


@inline
def _at_level(column: tuple, at: float, guess: int, flags: int) -> tuple:
    """The value, which is held beyond the ends; the weight of the unmasked levels; and the largest weights
    of an unmasked and of a masked one."""
    levels, values, first, last = column
    below, above = _bracket(levels, first, last, at, guess)
    low, high, share = levels[below], levels[above], 1.0
    if at <= low:
        share = 0.0
    elif at < high:
        logarithmic = flags & LOGARITHMIC and low > 0
        share = np.log(at / low) / np.log(high / low) if logarithmic else (at - low) / (high - low)
    if flags & NEAREST:
        share = 1.0 if share > 0.5 else 0.0
    one, other = _value(values, below), _value(values, above)
    if np.isnan(one):
        return (
            (other, 0.0, 0.0, max(share, 1 - share)) if np.isnan(other) else (other, share, share, 1 - share)
        )
    if np.isnan(other):
        return one, 1 - share, 1 - share, share
    return (other if share == 1 else one + share * (other - one)), 1.0, max(share, 1 - share), 0.0


@inline
def _weighed(value: float, weight: float) -> tuple:
    return (0.0, 0.0) if np.isnan(value) else (weight * value, weight)


@routine
def _over_layer(column: tuple, top: float, end: float) -> tuple:
    """The mean of the piecewise linear profile from `top` up to `end`, and the unmasked share of that."""
    levels, values, first, last = column
    total, wet = _weighed(_value(values, first), max(min(end, levels[first]) - top, 0.0))
    more, weight = _weighed(_value(values, last), max(end - max(top, levels[last]), 0.0))
    total, wet, below, step = total + more, wet + weight, first, 1 if last > first else -1
    for above in range(first + step, last + step, step):
        if np.isnan(levels[above]):
            continue
        start, stop = max(top, levels[below]), min(end, levels[above])
        if stop > start:
            share = ((start + stop) / 2 - levels[below]) / (levels[above] - levels[below])
            one, own = _weighed(_value(values, below), (stop - start) * (1 - share))
            more, weight = _weighed(_value(values, above), (stop - start) * share)
            total, wet = total + one + more, wet + own + weight
        below = above
    return total / wet, wet / (end - top)


@routine
def _continuation(profiles: tuple, stencil: tuple, end: float, at: float, flags: int) -> float:
    """How much the columns that reach `at` change from `end` to there."""
    columns, weights, guess = stencil
    total = reaching = 0.0
    for k in range(len(columns)):
        levels, _, first, last = column = _column(profiles, columns[k])
        if first >= 0 and levels[first] <= at <= levels[last]:
            change = _at_level(column, at, guess, flags)[0] - _at_level(column, end, guess, flags)[0]
            more, weight = _weighed(change, weights[k])
            total, reaching = total + more, reaching + weight
    return total / reaching if reaching else 0.0


@inline
def _sample(
    profiles: tuple, ranges: np.ndarray, stencil: tuple, at: float, end: float, flags: int, tolerance: float
) -> tuple:
    columns, weights, guess = stencil
    origin, total, wet, present, lowest, highest, short = np.nan, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    heaviest = heaviest_masked = 0.0
    for k in range(len(columns)):
        levels, _, first, last = column = _column(profiles, columns[k])
        weight = weights[k]
        if first < 0:
            heaviest_masked = max(heaviest_masked, weight)
            continue
        least, most = ranges[columns[k], 0], ranges[columns[k], 1]
        present, lowest, highest = present + weight, lowest + weight * least, highest + weight * most
        if flags & AVERAGE and not (least - tolerance <= at and end <= most + tolerance):
            short += weight
            continue
        if end > at:
            value, share = _over_layer(column, at, end)
        else:
            value, share, unmasked, masked = _at_level(column, at, guess, flags)
            heaviest = max(heaviest, weight * unmasked)
            heaviest_masked = max(heaviest_masked, weight * masked)
            held = min(max(at, levels[first]), levels[last])
            if held != at and not flags & AVERAGE:
                value += _continuation(profiles, stencil, held, at, flags)
        if share > 0:
            origin = value if np.isnan(origin) else origin  # which keeps a constant field exact
            total, wet = total + weight * share * (value - origin), wet + weight * share
    if not present:
        return np.nan, MASKED
    if not (lowest / present - tolerance <= at and end <= highest / present + tolerance):
        return np.nan, OUTSIDE
    if flags & AVERAGE and wet < 0.5 - ROUNDING:
        return np.nan, OUTSIDE if wet + short >= 0.5 - ROUNDING else MASKED
    if not flags & AVERAGE and (heaviest < heaviest_masked or not wet):
        return np.nan, MASKED
    return origin + total / wet, 0


@kernel
def sample_columns(
    profiles: tuple,
    ranges: np.ndarray,
    stencils: tuple,
    spans: np.ndarray,
    flags: int,
    tolerance: float,
    result: np.ndarray,
    faults: np.ndarray,
) -> None:
    """Interpolate each column of a stencil to the position's level, and then across the columns.

    profiles: the levels, which may be one row for all columns; the flat values, where each column starts in
        them, and their stride along the levels; and `find_ranges`' index.
    stencils: compressed sparse rows of columns and their weights; a guess at each position's level;
        and the order in which to take the positions.
    spans: (positions, 2), a level twice, or the lesser and the greater end of a layer.

    A column that ends before the level is continued by the change in those that reach it. So the result is
    continuous in the levels, and exact for any profile plus a horizontal gradient.
    """
    starts, columns, weights, guesses, order = stencils
    for row in order:
        own = slice(starts[row], starts[row + 1])
        result[row], faults[row] = _sample(
            profiles,
            ranges,
            (columns[own], weights[own], guesses[row]),
            spans[row, 0],
            spans[row, 1],
            flags,
            tolerance,
        )
