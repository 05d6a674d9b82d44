"""What of the state a table's rows observe: a variable by its name, or a quantity by its standard name."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.table import OPERATOR, categories, source_of
from assim.state.layout import ABOVE, Layout

STANDARD_NAME, MEAN_SURFACE = "standard_name", "mean_surface"
_SEA_LEVEL = "sea_surface_height_above_geoid"
_ANOMALIES = ("sea_surface_height_above_mean_sea_level", "sea_surface_height_above_sea_level")


def parameters_of(function: Callable) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # a built-in that does not tell
        return {}


def mean_surfaces(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each row's number, if it has one; and as `categories`, the variable that it names instead."""
    if (column := table[MEAN_SURFACE]).dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan), np.full(len(table), -1), []
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(np.float64)
    return values, *categories(column.where(np.isnan(values)))


def observed_names(table: pd.DataFrame) -> set[str]:
    """All that a layout may be asked for."""
    found = [
        categories(table[column])[1] for column in ("variable", STANDARD_NAME, OPERATOR) if column in table
    ]
    names = {name for own in found for name in own if isinstance(name, str)}
    functions = (function for own in found for function in own if callable(function))
    names |= {name for function in functions for name in parameters_of(function) if name not in table}
    if MEAN_SURFACE in table:
        names |= {_SEA_LEVEL} if names.intersection(_ANOMALIES) else set()
        names |= {f"{name}{ABOVE}{surface}" for name in names for surface in mean_surfaces(table)[2]}
    return names


def find_targets(
    table: pd.DataFrame, layout: Layout, codes: np.ndarray, names: list[str]
) -> tuple[np.ndarray, list[str]]:
    """As `categories`, given those of `variable`. The standard name stands in for one that is unknown."""
    known, targets = {*layout.variables, *layout.quantities}, list(names)

    def code_of(name: str) -> int:
        targets.extend([name] * (name not in targets))
        return targets.index(name)

    if STANDARD_NAME in table:
        standard, standard_names = categories(table[STANDARD_NAME])
        unmatched = np.array([name not in known or name in layout.misleading for name in names])[codes]
        others = np.array([*map(code_of, standard_names), -1])[standard]
        codes = np.where(unmatched & (others >= 0), others, codes)
    if MEAN_SURFACE in table:
        (values, named, surfaces), codes = mean_surfaces(table), codes.copy()
        for name in (name for name in _ANOMALIES if name in targets):
            codes[(codes == targets.index(name)) & (~np.isnan(values) | (named >= 0))] = code_of(_SEA_LEVEL)
        for code, surface in {*zip(codes[named >= 0].tolist(), named[named >= 0].tolist(), strict=True)}:
            codes[(codes == code) & (named == surface)] = code_of(targets[code] + ABOVE + surfaces[surface])
    return codes, targets


def unknown_target(table: pd.DataFrame, layout: Layout, name: str) -> InputError:
    if name in _ANOMALIES:
        return InputError(
            f"{source_of(table)}: a sea-level anomaly needs the mean surface that it is taken from; give its "
            f"heights in a column {MEAN_SURFACE}, or name a variable of the grid, as in constants = "
            f'{{{MEAN_SURFACE} = "mdt"}}'
        )
    name = name if name in layout.lacking else name.partition(ABOVE)[0]
    if name in layout.lacking:
        return InputError(f"{source_of(table)}: the state does not give {name!r}: {layout.lacking[name]}")
    if name in layout.observable or name.count("_") > 1:
        return InputError(
            f"{source_of(table)}: the state has no variable {name!r}, nor what that standard name is "
            "derived from; "
            "`assim inspect` lists what it gives, and `rename` maps names "
            f"({suggest(name, layout.variables)})"
        )
    return InputError(
        f"{source_of(table)}: the state has no floating-point variable {name!r}; "
        f"{suggest(name, [*layout.variables, *layout.unanalysed])} (`rename` maps names, and "
        "`variables` selects "
        "them; to observe an output of a BMI model, list it in the model's `variables`)"
    )
