"""Rational approximations of the inverse square root.

λ^(−1/2) ≈ Σⱼ weightⱼ / (λ + shiftⱼ) on [1, κ]: the midpoint rule after an elliptic change of variable,
which is Zolotarev's best approximation (Hale, Higham and Trefethen 2008, SIAM J. Numer. Anal. 46, 2505).
"""

import numpy as np
from scipy.special import ellipj, ellipkm1

TERMS = np.arange(8, 41, 4)
# The relative error is about 4 exp(−2π² terms / log 16κ); these κ hold it near 1e-13. They stop at
# 2³⁰, because rounding in a matrix of that norm already costs its unit eigenvalues half their digits.
LIMITS = 2.0 ** np.array([3, 7, 10, 14, 18, 21, 25, 28, 30])


def _rule(terms: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
    quarter_period = ellipkm1(1 / limit)
    # Past half a quarter period cn loses its digits, so the upper nodes mirror the lower ones.
    sn, cn, dn, _ = ellipj((np.arange(terms // 2) + 0.5) * quarter_period / terms, 1 - 1 / limit)
    shifts = np.concatenate([(sn / cn) ** 2, limit * (cn / sn) ** 2])
    weights = np.concatenate([dn / cn**2, np.sqrt(limit) * dn / sn**2])
    return shifts, weights * 2 * quarter_period / (np.pi * terms)


def _tables() -> tuple[np.ndarray, np.ndarray]:
    shifts, weights = np.zeros((2, len(TERMS), TERMS[-1]))
    for row, (terms, limit) in enumerate(zip(TERMS, LIMITS, strict=True)):
        shifts[row, :terms], weights[row, :terms] = _rule(int(terms), limit)
    return shifts, weights


SHIFTS, WEIGHTS = _tables()  # (rule, term), padded with terms of zero weight
MOST_TERMS = int(TERMS[-1])
