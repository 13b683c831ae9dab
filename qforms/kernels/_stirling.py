"""What Stirling's formula leaves of log Gamma, for densities whose large terms cancel."""

import math

from ._compile import jit
from ._normal import LOG_ROOT_TWO_PI

# From here the series' next term is below 2e-15, and the direct difference has begun to cancel.
SERIES_FROM = 20.0


@jit
def stirling_remainder(x: float) -> float:
    """Return log Gamma(x) less Stirling's formula, to 1e-14."""
    if x < SERIES_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - LOG_ROOT_TWO_PI
    r = 1.0 / (x * x)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x
