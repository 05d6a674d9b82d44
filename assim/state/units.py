"""Units of measure, as CF files and people spell them."""

import math
import re
from functools import cache
from typing import Any

from assim.errors import InputError, is_finite_number

EARTH_RADIUS = 6371e3
METRES = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1e3),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 1e-2),
}
PASCALS = {
    **dict.fromkeys(["pa", "pascal", "pascals"], 1.0),
    **dict.fromkeys(["hpa", "mb", "mbar", "millibar", "millibars", "hectopascal", "hectopascals"], 1e2),
    **dict.fromkeys(["dbar", "decibar", "decibars"], 1e4),
    "kpa": 1e3,
    "bar": 1e5,
}
ON_SPHERE = METRES | dict.fromkeys(["deg", "degree", "degrees", "°"], EARTH_RADIUS * math.pi / 180)

# Kelvins = value × scale + offset. To a units library, "C" is the coulomb and "F" the farad.
_KELVINS = {"k": (1.0, 0.0), "c": (1.0, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}
_TEMPERATURE = re.compile(
    r"(?:°|º|deg(?:ree)?s?\.?)?[ _]*(k(?:elvins?)?|c(?:elsius|entigrade)?|f(?:ahrenheit)?)"
)
# Salinity is near 35 under all of these, and under "1" too, so a factor of 1000 would be wrong.
_PRACTICAL = {"psu", "pss", "pss-78", "pss78"}
_PER_THOUSAND = {"1e-3", "1e-03", "1.e-3", "0.001", "ppt", "‰", "g/kg", "g kg-1"}
_ONE = {"1", "-", "fraction", "dimensionless", "unitless", "0-1", "(0 - 1)"}
_RATIOS = ("deg|rad", "mol|pp[mb]", r"g\b")


def parse_length(length: float | str, name: str = "radius") -> tuple[float, str | None]:
    """Split "2000 km" into a number and a unit."""
    number: object = length
    unit = None
    if isinstance(length, str) and (
        parts := re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(\D*?)\s*", length, re.I)
    ):
        number, unit = float(parts[1]), parts[2] or None
    if not is_finite_number(number) or float(number) <= 0:  # type: ignore[arg-type]
        raise InputError(f"{name} must be a positive number, or text such as '2000 km', not {length!r}")
    return float(number), unit  # type: ignore[arg-type]


def _temperature(units: str) -> tuple[float, float] | None:
    found = _TEMPERATURE.fullmatch(units.replace("℃", "c").replace("℉", "f"))
    return _KELVINS[found[1][0]] if found else None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _for_pint(units: str) -> str | None:
    """UDUNITS' "kg m-2" as "kg m**-2". None for all but products of powers, since pint evaluates text."""
    units = {"mb": "mbar", "kt": "knot", "kts": "knot", "%": "percent"}.get(units, units)
    units = "dimensionless" if units.lower() in _ONE else units.translate(str.maketrans("⁻¹²³·", "-123 "))
    factor = r"[^\W\d]+(?:(?:\^|\*\*)?-?\d)?"
    if len(units) > 80 or not re.fullmatch(rf"(?:1|{factor})(?:(?: ?[/*.] ?| ){factor})*", units):
        return None
    return re.sub(r"(?<=[^\W\d])(?:\^|\*\*)?(-?\d)", r"**\1", units.replace(".", " "))


@cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """(scale, offset) such that value × scale + offset is in the target's units; None if there are none."""
    source, target = " ".join(source.split()), " ".join(target.split())
    pair = source.lower(), target.lower()
    if source == target or {*pair} <= _PRACTICAL | _PER_THOUSAND or {*pair} <= _PRACTICAL | _ONE:
        return 1.0, 0.0
    if {*pair} & (_PRACTICAL | _PER_THOUSAND - {"g/kg", "g kg-1"}):
        return None
    old, new = map(_temperature, pair)
    if old or new:
        return (old[0] / new[0], (old[1] - new[1]) / new[0]) if old and new else None
    for table in (METRES, PASCALS):
        if pair[0] in table and pair[1] in table:
            return table[pair[0]] / table[pair[1]], 0.0
    spellings = [
        _for_pint(re.sub(r"(?i)^degrees?_?(e|n|east|north|true)$", "degree", u)) for u in (source, target)
    ]
    if None in spellings:
        return None
    try:
        zero, one = (_registry().Quantity(value, spellings[0]).to(spellings[1]) for value in (0.0, 1.0))
    except Exception:  # pint's parser raises errors of many built-in types
        return None
    # Pure numbers of different things: a mass fraction is no mole fraction, and an angle is no ratio.
    sorts = {next((sort for sort in _RATIOS if re.search(sort, units)), None) for units in pair}
    if zero.magnitude != 0 or (
        one.dimensionless and len(sorts) > 1 and (None not in sorts or _RATIOS[0] in sorts)
    ):
        return None
    return float(one.magnitude), 0.0
