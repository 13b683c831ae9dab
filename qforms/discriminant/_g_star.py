"""Solve (2.6) of Srivastava and Aoshima (1998).

The rule errs when y'z > 0, for independent normal vectors whose means have lengths a and b and point opposite
ways. Since 4 y'z = |y + z|^2 - |y - z|^2, that is the chance that a doubly noncentral F exceeds 1.
"""

import math

from ..distributions._doubly_noncentral_f import DoublyNoncentralF
from ._g_equation import MEAN_Y, MEAN_Z, level, rough_g, solve, target_level

# The two noncentralities, over g^2.
_SMALLER = (MEAN_Z - MEAN_Y) ** 2 / 2
_LARGER = (MEAN_Z + MEAN_Y) ** 2 / 2

# Closer than this to 1/2 a probability has too few digits left, and the series is right to 1e-10.
_SERIES_GAP = 1e-5


def solve_g_star(p: float, alpha: float) -> tuple[float, float]:
    """Return g, and 0 or infinity as it was found or not. The probability warns of its own errors."""
    if 0.5 - alpha < _SERIES_GAP:
        return _near_half(p, 0.5 - alpha), 0.0
    target = target_level(alpha)

    def excess(g: float) -> float:
        return level(DoublyNoncentralF(p, p, _SMALLER * g * g, _LARGER * g * g).logsf(1.0)) - target

    g, slope = solve(excess, rough_g(p, math.inf, alpha), 1e-8)
    return g, math.inf if math.isnan(slope) else 0.0


def _near_half(p: float, gap: float) -> float:
    """Invert the double Poisson series for 1/2 - error, as far as the terms in g^4."""
    from scipy.special import poch

    linear = (_LARGER - _SMALLER) / 2 * poch(p / 2, 0.5) / (p * math.sqrt(math.pi))
    square = gap / linear
    return math.sqrt(square * (1 + square * (_LARGER + _SMALLER) / (2 * (p + 2))))
