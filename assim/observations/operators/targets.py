"""What of the state a table's rows observe: a variable by its name, or a quantity by its standard name."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.table import OPERATOR, categories, source_of
from assim.state.layout import Layout

STANDARD_NAME = "standard_name"


def parameters_of(function: Callable) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # a built-in that does not tell
        return {}


def observed_names(table: pd.DataFrame) -> set[str]:
    """All that a layout may be asked for."""
    found = [
        categories(table[column])[1] for column in ("variable", STANDARD_NAME, OPERATOR) if column in table
    ]
    names = {name for own in found for name in own if isinstance(name, str)}
    functions = (function for own in found for function in own if callable(function))
    return names | {name for function in functions for name in parameters_of(function) if name not in table}


def find_targets(
    table: pd.DataFrame, layout: Layout, codes: np.ndarray, names: list[str]
) -> tuple[np.ndarray, list[str]]:
    """As `categories`, given those of `variable`. The standard name stands in for one that is unknown."""
    if STANDARD_NAME not in table:
        return codes, names
    known = {*layout.variables, *layout.quantities}
    standard, standard_names = categories(table[STANDARD_NAME])
    unmatched = np.array([name not in known or name in layout.misleading for name in names])[codes]
    targets = list(dict.fromkeys([*names, *standard_names]))
    others = np.array([targets.index(name) for name in standard_names] + [-1])[standard]
    return np.where(unmatched & (others >= 0), others, codes), targets


def unknown_target(table: pd.DataFrame, layout: Layout, name: str) -> InputError:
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
