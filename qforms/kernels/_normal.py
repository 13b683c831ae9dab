"""Functions of the standard normal distribution for the equicoordinate kernels."""

import math

import numpy as np

from ._compile import inlined, jit
from ._elementary import log, mills_ratio
from ._lanes import Lanes, maximum, minimum, polynomial, splat, sqrt, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)

# r - t as a ratio of polynomials in r, where exp(-r²/2) is the tail beyond t: scripts/fit_normal_quantile.py.
GAP_NUMERATOR = (
    2.964358115745135,
    -8.445132445107504,
    -36.906882071963665,
    -13.664249546857505,
    -1.3174412678444243,
    -0.03753996481227078,
    -0.0002508108411991295,
    -6.157601604026539e-08,
)
GAP_DENOMINATOR = (
    1.0,
    -0.5894930868930868,
    -20.72728239555768,
    -20.029734717964182,
    -4.520382616731125,
    -0.31831913443235343,
    -0.006965001896761451,
    -3.462425934216597e-05,
)


@jit
def log_add(first: float, second: float) -> float:
    """Return log(exp(first) + exp(second))."""
    low, high = min(first, second), max(first, second)
    return high if low == -np.inf else high + math.log1p(math.exp(low - high))


@jit
def log_upper_tail(t: float) -> float:
    """Return log P(Z > t)."""
    log_small = -0.5 * t * t - LOG_ROOT_TWO_PI + math.log(mills_ratio(splat(min(abs(t), 1e150)))[0])
    return log_small if t > 0.0 else math.log1p(-math.exp(log_small))


@jit
def truncated_moments(t: float) -> tuple[float, float, float]:
    """Return -E[Z], E[t - Z] and Var[Z], given that Z <= t. None of them cancels, however low t is."""
    if t > -5.0:
        pull = math.exp(-0.5 * t * t - LOG_ROOT_TWO_PI) / (0.5 * math.erfc(-t * math.sqrt(0.5)))
        return pull, t + pull, 1.0 - pull * (t + pull)
    rest = 0.0
    for n in range(40, 1, -1):  # Laplace's continued fraction for Mills' ratio
        rest = n / (rest - t)
    slack = 1.0 / (rest - t)
    return slack - t, slack, slack * (rest - slack)


@inlined
def quantile(below: Lanes, above: Lanes) -> Lanes:
    """Return the point with these probabilities on its two sides, to 2e-9: enough for sampling."""
    r = sqrt(-2.0 * log(maximum(minimum(below, above), 1e-300)))
    size = r - polynomial(r, GAP_NUMERATOR) / polynomial(r, GAP_DENOMINATOR)
    return where(below < above, -size, size)
