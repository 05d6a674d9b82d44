"""Warn of land that a model holds as 0, where no mask says so. It would be interpolated as if it were sea."""

import re

import numpy as np

from assim.ensemble.regions import FORECAST_MEAN, FORECAST_SPREAD, SUMMARY, Region, Regions
from assim.errors import warn
from assim.state.layout import Layout
from assim.state.variable import Variable

_OF_THE_SEA = re.compile(r"(?i)temp|sal[ti]|sst|sss|theta|sea_water|sea_surface|deg(rees?)?_?c\b|celsius|psu")
_RIGHTLY_ZERO = re.compile(
    r"(?i)rain|precip|cloud|snow|ice|graup|hail|flux|frac|conc|emis|source|runoff|soil|air_|wind|height_above_reference"
)
_SMALL = 0.01  # of the largest value


def _may_have_land(variable: Variable) -> bool:
    words = " ".join(
        [
            variable.name,
            *(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name", "units")),
        ]
    )
    kinds = [found.kind for found in variable.coordinates]
    on_a_map = "longitude" in kinds or ("cartesian" in kinds and bool(_OF_THE_SEA.search(words)))
    return on_a_map and not variable.hides and not _RIGHTLY_ZERO.search(words)


def _tally(region: Region, names: list[str], least: np.ndarray | None) -> np.ndarray:
    """For each variable: the points that are 0 in every member, and the largest magnitude or else how many
    of the others are under and over the `least`."""
    found = np.zeros((len(names), 3))
    for k, name in enumerate(names):
        for _, values in region.patches[SUMMARY][name].values():
            size = np.abs(values[FORECAST_MEAN]) + values[FORECAST_SPREAD]
            found[k, 0] += np.count_nonzero(size == 0)
            if least is None:
                found[k, 1] = np.fmax.reduce(size, axis=None, initial=found[k, 1])
            else:
                found[k, 1:] += (
                    np.count_nonzero((size > 0) & (size < least[k])),
                    np.count_nonzero(size >= least[k]),
                )
    return found


def warn_of_unmasked_land(regions: Regions, layout: Layout) -> None:
    """A field that fades out to 0, as a wave or a plume does, has many small values, and land has none."""
    names = [name for name, variable in layout.variables.items() if _may_have_land(variable)]
    if layout.without_land or not names:
        return
    zeros, largest, _ = np.max(regions.each(_tally, names, None), axis=0).T
    if not (names := [name for name, own, most in zip(names, zeros, largest, strict=True) if own and most]):
        return
    tallies = np.sum(regions.each(_tally, names, _SMALL * largest[(zeros > 0) & (largest > 0)]), axis=0)
    for name, (count, small, large) in zip(names, tallies, strict=True):
        if count > 1 and large > small:
            hints = "".join(f"; {hint}" for hint in layout.hints)
            warn(
                f"{name!r} is exactly 0 at {count:,.0f} points in every member, and no mask covers "
                "them, so they "
                "are taken for sea; if they are land, give the file that has the mask as --grid, "
                "or name it as "
                f"in --coordinates mask=NAME; mask={name} masks those zeros{hints}"
            )
            return
