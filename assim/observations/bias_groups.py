"""The groups of observations that share an unknown offset: the columns `bias_group` and `bias_std`."""

import numpy as np
import pandas as pd

from assim.observations.table import ABSENT, Place, categories, numbers, reject, require_column, spread


def check_bias_columns(table: pd.DataFrame, place: Place) -> None:
    """Make the groups text, and see that each has one prior standard deviation."""
    codes, labels = categories(table["bias_group"])
    table["bias_group"] = spread(codes, [None if one.lower() in ABSENT else one for one in labels])
    groups = table["bias_group"].cat.codes.to_numpy()
    if not (groups >= 0).any():
        return
    require_column(table, "bias_std", ", and no setting bias_std, to say how large the offsets may be")
    table["bias_std"] = stds = numbers(table, "bias_std", place)
    reject(
        (groups >= 0) & ~((stds > 0) & np.isfinite(stds)),
        place,
        lambda row: f"bias_std is {stds[row]:g}, and must be positive and finite in a bias_group",
    )
    first = pd.Series(stds).groupby(groups).transform("first").to_numpy()
    reject(
        (groups >= 0) & (stds != first),
        place,
        lambda k: f"bias_std is {stds[k]:g}, but {first[k]:g} earlier in the group {labels[codes[k]]!r}",
    )


def bias_groups(table: pd.DataFrame) -> dict[str, float]:
    """Each group's `bias_std`, in the order of the groups' names."""
    if "bias_group" not in table or "bias_std" not in table:
        return {}
    firsts = table[["bias_group", "bias_std"]].dropna().drop_duplicates("bias_group")
    return dict(sorted(zip(map(str, firsts["bias_group"]), map(float, firsts["bias_std"]), strict=True)))
