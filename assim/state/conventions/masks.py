"""Find a state's masks, where no model's conventions name them."""

import re

import numpy as np

from assim.state.conventions.description import Description
from assim.state.formulas import Formula, decoded
from assim.state.meanings import other_roles

# Such as tmask, mask_rho and is_land, but not cloud_mask, sea_ice or water_temp.
_NAME = re.compile(
    r"(?i)(?=.*(mask|lsm|wet|dry|land|sea|ocean|water))"
    r"(mask|lsm|ls|wet|dry|land|sea|ocean|water|is|util|rho|psi|cell|node|point|flag|binary|[23]d|[cefhstuvw_])+"
)
_SEA = re.compile(r"sea_(water|surface)|_sea_water")
_AIR = re.compile(r"(?i)(\b|_)air|wind|rain|precip|cloud|snow|soil")
_WORDS = {"land": False, "dry": False, "water": True, "sea": True, "ocean": True, "wet": True}


def _stated_wet(attrs: dict) -> int | None:
    """The value that a flag's attributes call wet."""
    if attrs.get("standard_name") in ("sea_binary_mask", "land_binary_mask"):
        return int(attrs["standard_name"] == "sea_binary_mask")
    words = str(attrs.get("flag_meanings", "")).lower().split() or [
        str(attrs.get(f"option_{k}")).lower() for k in (0, 1)
    ]
    values = np.ravel(attrs.get("flag_values", [0, 1])).tolist()
    meanings = {_WORDS.get(word): value for word, value in zip(words, values, strict=False)}
    return (
        meanings[True]
        if len(words) == 2 and {*meanings} == {True, False} and meanings[True] in (0, 1)
        else None
    )


def _is_binary(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _on_grid_of(model: Description, flag: str) -> list[str]:
    """The floating-point fields that have all of its dimensions, or others of the same sizes."""
    sizes = model.sizes(flag)
    return [
        name
        for name in model.fields
        if name != flag
        and sizes
        and not _NAME.fullmatch(name)
        and name not in model.fixed
        and (model.state[name].dtype.kind == "f" or "scale_factor" in model.state[name].attrs)
        and (
            {*sizes} <= {*model.sizes(name)}
            or list(model.sizes(name).values())[-len(sizes) :] == list(sizes.values())
        )
    ]


def _zero_where(model: Description, flag: str, name: str) -> tuple[int | None, bool]:
    """The flag's value at which the variable is always 0, if any, and whether it seldom is at the other."""
    if (fitted := model.fit(model[flag], name)) is None:
        return None, False
    states = model.evaluate(fitted.apply(np.nan_to_num) + 2 * model[name].apply(np.equal, 0.0)).values
    counts = np.bincount(states.astype(int).reshape(-1), minlength=4)
    for land in (0, 1):
        if counts[2 + land] and not counts[land]:
            return land, bool(counts[1 - land] > counts[3 - land])
    return None, False


def _is_blank(model: Description, name: str, land: Formula) -> bool:
    """Whether a variable holds one and the same value wherever `land` is 1, and others elsewhere."""
    if (fitted := model.fit(land, name)) is None:
        return False
    values = model.evaluate(model[name])
    on_land = model.evaluate(fitted).set_dims(values.sizes).values == 1
    known = values.values[on_land & ~np.isnan(values.values)]
    return bool(known.size and (known == known[0]).all() and (values.values[~on_land] != known[0]).any())


def _find(model: Description, flag: str) -> None:
    """A land mask must not mask the air above. So it counts for what is known to be the sea's, and for what
    holds no data on its land."""
    names = [name for name in _on_grid_of(model, flag) if name not in model.masks and name not in model.flags]
    if not names or not _is_binary(values := decoded(flag, found := model.state.variables[flag])):
        return
    zeros = {name: _zero_where(model, flag, name) for name in names}
    standard = {name: str(model.state[name].attrs.get("standard_name", "")) for name in names}
    names = [
        name for name in names if _SEA.search(standard[name]) or not _AIR.search(f"{name} {standard[name]}")
    ]
    wet, blank = _stated_wet(found.attrs), []
    if wet is not None:
        # Where cells fall dry, the first member may have none, or keep ordinary values in them.
        dries = bool((values == wet).all()) or "dry" in str(found.attrs.get("flag_meanings")).lower()
        land = model[flag].apply(np.not_equal, wet)
        blank = [name for name in names if dries or _is_blank(model, name, land)]
    elif len(lands := {zeros[name][0] for name in names if zeros[name][1]}) == 1:
        wet = int(lands == {0})
    else:
        # A model's "water" may well start as zeros.
        model.fixed += [flag] * ("mask" in flag.lower() or bool(np.nanmin(values) < np.nanmax(values)))
        return
    names = [
        name
        for name in names
        if name in blank or zeros[name][0] == 1 - wet or _is_zero(model, name) or _SEA.search(standard[name])
    ]
    model.mask_dry(names, flag, marks_dry=not wet)


def _is_zero(model: Description, name: str) -> bool:
    return not decoded(name, model.state.variables[name]).any()


def add_named_masks(model: Description) -> None:
    for flag, role in other_roles(model.state).items():
        if role == "thickness":
            continue
        names = [name for name in _on_grid_of(model, flag) if role != "mask" or _goes_with(model, flag, name)]
        if _is_binary(decoded(flag, model.array(flag))):
            model.mask_dry(names, flag, marks_dry=role == "land")
            continue
        # A field that is 0 on land, or a count of wet levels.
        wet = model[flag].apply(np.nan_to_num).apply(np.equal if role == "land" else np.not_equal, 0.0)
        if (
            flag in model.varying and model.array(flag).dtype.kind == "f"
        ):  # a current is 0 along the coast too
            names = [name for name in names if _is_zero(model, name) or _is_blank(model, name, 1 - wet)]
        model.mask([*names, flag], wet)


def _goes_with(model: Description, flag: str, name: str) -> bool:
    """Of several masks on the same dimensions, a staggered variable has the one on whose land it is 0."""
    rivals = [own for own, role in other_roles(model.state).items() if role == "mask" and own != flag]
    return (
        not rivals
        or _zero_where(model, flag, name)[0] == 0
        or not any(_zero_where(model, own, name)[0] == 0 for own in rivals)
    )


def add_found_masks(model: Description) -> None:
    """The fullest first, so that a mask by level goes before that of the surface."""
    flags = [
        str(name)
        for name, found in model.state.variables.items()
        if found.dtype.kind in "biuf"
        and name not in model.state.dims
        and (_NAME.fullmatch(str(name)) or str(found.attrs.get("standard_name")).endswith("_binary_mask"))
    ]
    for flag in sorted(flags, key=lambda name: -len(model.sizes(name))):
        _find(model, flag)
