"""Density estimation with a product normal kernel: Murphy (1981), chapter 9."""

import math

import numpy as np
from scipy import optimize, spatial, special

from .._arguments import Floats

# Distances are taken for about this many pairs at a time, which is 8 MB.
PAIRS_AT_ONCE = 2**20


def best_smoothing(eigenvalues: Floats, n: int) -> float:
    """Return the h for which the kernel N(0, h·I) has the least integrated mean square error.

    The `n` samples are from a normal population whose covariance has these `eigenvalues`. The root sought
    is that of the derivative of Murphy's (9.3.2), whose second numerator should be 2^(p/2 + 1).
    """

    def log_slope(log_h: float, multiple: int) -> float:
        # The derivative of -|hI + multiple·cov|^(-1/2), over that of -|hI|^(-1/2).
        relative = multiple * eigenvalues / math.exp(log_h)
        return math.log(np.mean(1 / (1 + relative))) - np.sum(np.log1p(relative)) / 2

    def balance(log_h: float) -> float:
        rising = (eigenvalues.size / 2 + 1) * math.log(2) + log_slope(log_h, 2)
        return rising - math.log((1 + (n - 1) * math.exp(log_slope(log_h, 1))) / n)

    # Appendix 9.B bounds h by twice the largest eigenvalue. It falls no faster than n^(-2/5).
    bracket = math.log(eigenvalues.min() / n), math.log(4 * eigenvalues.max())
    return math.exp(optimize.brentq(balance, *bracket))


def log_kernel_mean(points: Floats, samples: Floats) -> Floats:
    """Return the log of the mean of exp(-|point - sample|²/2) over the samples, for each point."""
    rows = max(1, PAIRS_AT_ONCE // len(samples))
    sums = [
        special.logsumexp(
            spatial.distance.cdist(points[start : start + rows], samples, "sqeuclidean") / -2, 1
        )
        for start in range(0, len(points), rows)
    ]
    return np.concatenate(sums) - math.log(len(samples))
