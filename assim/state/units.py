"""Units of measure, as CF files and people spell them.

CF's units are those of UDUNITS, which cf-units wraps. pint is asked only for what UDUNITS cannot convert,
since it knows many more everyday names ("inH2O", "Wh") and takes thirty times as long to load.
"""

import math
import re
from functools import cache
from typing import TYPE_CHECKING

from assim.errors import InputError, is_finite_number

if TYPE_CHECKING:
    import pint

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

Change = tuple[float, float]  # value × scale + offset

# To a units library, "C" is the coulomb and "F" the farad.
_KELVINS = {"k": (1.0, 0.0), "c": (1.0, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}
_TEMPERATURE = re.compile(
    r"(?:°|º|deg(?:ree)?s?\.?)?[ _]*(k(?:elvins?)?|c(?:elsius|entigrade)?|f(?:ahrenheit)?)"
)
# Salinity is near 35 under all of these, and under "1" too, so a factor of 1000 would be wrong.
_PRACTICAL = {"psu", "pss", "pss-78", "pss78"}
_THOUSANDTH = re.compile(r"1(\.0*)?e-0*3|0?\.0010*|10(\^|\*\*)?-3|1/1000")
_PER_THOUSAND = {"1e-3", "ppt", "‰", "g/kg", "g kg-1"}
_ONE = {"1", "-", "fraction", "dimensionless", "unitless", "0-1", "(0 - 1)"}
# Beside one of these, "ppt" is a trace gas's parts per trillion, and no salinity.
_TRACE_GAS = re.compile(r"mol|ppb|pp[mt]v|1e-0?9|1e-12")
_DISCHARGES = {
    **dict.fromkeys(["cfs", "cusec", "cusecs"], "ft3 s-1"),
    **dict.fromkeys(["cms", "cumec", "cumecs"], "m3 s-1"),
    "kcfs": "kilofoot ft2 s-1",
}
_LENGTH = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(\D*?)\s*", re.I)
_SCALED = re.compile(
    r"(?:(?P<times>\d*\.?\d+(?:[eE]-?\d+)?)[ *]?)?(?P<unit>\D+?)(?: ?/ ?(?P<over>[1-9]\d*))?"
)
_RATIOS = ("deg|rad", "mol|pp[mbt]", r"g\b")
_POWERS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹·", "-0123456789 ")
# Names that UDUNITS lacks or takes for something else: its "mb" is a millibarn, and its "nmi" a nanomile.
_FOR_UDUNITS = {
    **dict.fromkeys(["kt", "kts", "kn"], "knot"),
    **dict.fromkeys(["a", "yr", "yrs", "year", "years"], "Julian_year"),
    **dict.fromkeys(["ka", "kyr"], "kiloJulian_year"),
    **dict.fromkeys(["Ma", "Myr"], "megaJulian_year"),
    **dict.fromkeys(["month", "months"], "(Julian_year/12)"),
    "mb": "millibar",
    "nmi": "nautical_mile",
    "mph": "(mile/hour)",
    "kph": "(km/hour)",
    "cfs": "(ft3/s)",
    "cms": "(m3/s)",
    "cps": "hertz",
    "ct": "carat",
    "deg": "arc_degree",
    "gpm": "m",
    "Sv": "sverdrup",
}


def parse_length(length: float | str, name: str = "radius") -> tuple[float, str | None]:
    """Split "2000 km" into a number and a unit."""
    parts = _LENGTH.fullmatch(length) if isinstance(length, str) else None
    number, unit = (float(parts[1]), parts[2] or None) if parts else (length, None)
    if not is_finite_number(number) or float(number) <= 0:
        raise InputError(f"{name} must be a positive number, or text such as '2000 km', not {length!r}")
    return float(number), unit


def _temperature_scale(units: str) -> str | None:
    """The letter k, c or f, if the units are a temperature's."""
    found = _TEMPERATURE.fullmatch(units.lower().replace("℃", "c").replace("℉", "f"))
    return found[1][0] if found else None


def _plain(units: str) -> str:
    """With the spellings that neither library knows replaced."""
    if scale := _temperature_scale(units):
        return f"deg{scale.upper()}"
    if units.lower() in _ONE:
        return "1"
    if units.lower() in _DISCHARGES:
        return _DISCHARGES[units.lower()]
    return re.sub(r"(?i)^degrees?_?(e|n|east|north|true)$|^degT$", "degree", units.translate(_POWERS))


def _for_udunits(units: str) -> str | None:
    """None for what UDUNITS would misread: a stray bracket, a power set off by a space, or a date."""
    if units.count("(") != units.count(")") or not units.isprintable() or len(units) > 200:
        return None
    if re.search(r"(?i)[\w)] [-+]\d|\b(since|after|from|ref)\b", units):
        return None
    scaled = _SCALED.fullmatch(units)
    if scaled and (letter := _temperature_scale(scaled["unit"])):
        # Tenths of a degree, as climate records hold: in a product, UDUNITS drops the scale's zero point.
        step, zero = _KELVINS[letter]
        step *= float(scaled["times"] or 1) / float(scaled["over"] or 1)
        return f"({step!r} K) @ {zero / step!r}" if step else None
    units = re.sub(r" ?(\*+|\^) ?", r"\1", units)
    return re.sub(r"[^\W\d]+", lambda name: _FOR_UDUNITS.get(name[0], name[0]), units)


def _by_udunits(source: str, target: str) -> tuple[Change, bool] | None:
    """The change, and whether the units are pure numbers."""
    spellings = _for_udunits(source), _for_udunits(target)
    if None in spellings:
        return None
    try:
        import cf_units
    except ModuleNotFoundError:  # it has no wheel for Linux on ARM, so it is not required there
        return None
    far = 2.0**60  # so far out that an offset costs the scale no digits
    try:
        with cf_units.suppress_errors():
            old, new = map(cf_units.Unit, spellings)
            zero, one, distant = (old.convert(value, new) for value in (0.0, 1.0, far))
    except ValueError:
        return None
    scale = float(f"{(distant - zero) / far:.15g}")
    # UDUNITS also converts to reciprocals and logarithms, which no error survives as a standard deviation.
    linear = math.isfinite(scale) and math.isclose(one - zero, scale, rel_tol=1e-6)
    return ((scale, zero + 0.0), old.is_dimensionless()) if linear and scale else None


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _for_pint(units: str) -> str | None:
    """UDUNITS' "kg m-2" as "kg m**-2". None for all but products of powers, since pint evaluates text."""
    units = {"mb": "mbar", "kt": "knot", "kts": "knot", "%": "percent", "1": "dimensionless"}.get(
        units, units
    )
    factor = r"[^\W\d]+(?:(?:\^|\*\*)?-?\d)?"
    if len(units) > 80 or not re.fullmatch(rf"(?:1|{factor})(?:(?: ?[/*.] ?| ){factor})*", units):
        return None
    return re.sub(r"(?<=[^\W\d])(?:\^|\*\*)?(-?\d)", r"**\1", units.replace(".", " "))


def _by_pint(source: str, target: str) -> tuple[Change, bool] | None:
    old, new = _for_pint(source), _for_pint(target)
    if old is None or new is None:
        return None
    try:
        zero, one = (_registry().Quantity(value, old).to(new) for value in (0.0, 1.0))
    except Exception:  # pint's parser raises errors of many built-in types
        return None
    return ((float(one.magnitude), 0.0), one.dimensionless) if zero.magnitude == 0 else None


@cache
def conversion(source: str, target: str) -> Change | None:
    """(scale, offset) such that value × scale + offset is in the target's units; None if there are none."""
    source, target = " ".join(source.split()), " ".join(target.split())
    pair = ["1e-3" if _THOUSANDTH.fullmatch(units) else units for units in (source.lower(), target.lower())]
    if source == target or {*pair} <= _PRACTICAL | _PER_THOUSAND or {*pair} <= _PRACTICAL | _ONE:
        return 1.0, 0.0
    trace_gas = "ppt" in pair and any(map(_TRACE_GAS.search, pair))
    if {*pair} & (_PRACTICAL | _PER_THOUSAND - {"g/kg", "g kg-1"}) and not trace_gas:
        return None
    scales = [_KELVINS[scale] for scale in map(_temperature_scale, pair) if scale]
    if len(scales) == 2:
        old, new = scales
        return old[0] / new[0], (old[1] - new[1]) / new[0]
    for table in (METRES, PASCALS):
        if pair[0] in table and pair[1] in table:
            return table[pair[0]] / table[pair[1]], 0.0
    spellings = _plain(source), _plain(target)
    if (found := _by_udunits(*spellings) or _by_pint(*spellings)) is None:
        return None
    change, pure_numbers = found
    # Pure numbers of different things: a mass fraction is no mole fraction, and an angle is no ratio.
    sorts = {next((sort for sort in _RATIOS if re.search(sort, units)), None) for units in pair}
    unlike = pure_numbers and len(sorts) > 1 and (None not in sorts or _RATIOS[0] in sorts)
    return None if unlike else change
