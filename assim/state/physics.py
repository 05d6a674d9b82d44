"""Conversions between the quantities in which the air and the sea are measured."""

import numpy as np

KAPPA, EPSILON = 2 / 7, 0.622  # R / cp of dry air, and the ratio of its gas constant to water vapour's
IN_SITU, POTENTIAL, CONSERVATIVE = (
    f"sea_water_{kind}temperature" for kind in ("", "potential_", "conservative_")
)
PRACTICAL, ABSOLUTE = "sea_water_practical_salinity", "sea_water_absolute_salinity"


def vapour_pressure(specific_humidity: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return specific_humidity * pressure / (EPSILON + (1 - EPSILON) * specific_humidity)


def saturation_pressure(kelvins: np.ndarray) -> np.ndarray:
    """Over water, in pascals (Bolton 1980, equation 10)."""
    return 611.2 * np.exp(17.67 * (kelvins - 273.15) / (kelvins - 29.65))


def dew_point(vapour: np.ndarray) -> np.ndarray:
    """The reverse of `saturation_pressure`. A model's humidity may be zero, or just below."""
    logarithm = np.log(np.maximum(vapour, 1e-6) / 611.2)
    return 273.15 + 243.5 * logarithm / (17.67 - logarithm)


def sea_pressure(depth: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """In decibars."""
    import gsw

    return gsw.p_from_z(-np.maximum(depth, 0.0), latitude)


def sea_depth(pressure: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    import gsw

    return -gsw.z_from_p(pressure, latitude)


def salinity_line(pressure: np.ndarray, longitude: np.ndarray, latitude: np.ndarray) -> list[np.ndarray]:
    """a and b in absolute salinity = a + b × practical salinity, which depend on the place (TEOS-10)."""
    import gsw

    fresh, salt = (gsw.SA_from_SP(own, pressure, longitude, latitude) for own in (0.0, 35.0))
    return [np.nan_to_num(fresh), np.where(np.isnan(salt), 35.16504, salt - fresh) / 35]


def convert_salinity(wanted: str, salinity: np.ndarray, *, place: np.ndarray) -> np.ndarray:
    """From the other kind. `place` is (observations, 3): the sea's pressure, and the `salinity_line`."""
    _, fresh, slope = place.T
    return fresh + slope * salinity if wanted == ABSOLUTE else (salinity - fresh) / slope


def convert_temperature(
    wanted: str,
    given: str,
    salt: str,
    celsius: np.ndarray,
    salinity: np.ndarray | float = 35.0,
    *,
    place: np.ndarray,
) -> np.ndarray:
    """Between in situ, potential and conservative temperature, with a salinity of the kind `salt`."""
    import gsw

    pressure, salinity = place[:, 0], np.maximum(salinity, 0.0)
    absolute = salinity if salt == ABSOLUTE else convert_salinity(ABSOLUTE, salinity, place=place)
    if given == IN_SITU:
        celsius = gsw.pt0_from_t(absolute, celsius, pressure)
    elif given == CONSERVATIVE:
        celsius = gsw.pt_from_CT(absolute, celsius)
    if wanted == IN_SITU:
        return gsw.pt_from_t(absolute, celsius, 0.0, pressure)
    return gsw.CT_from_pt(absolute, celsius) if wanted == CONSERVATIVE else celsius
