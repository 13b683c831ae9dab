"""Moments from cumulants, for floats, arrays and mpmath numbers alike."""

import math
from collections.abc import Sequence
from typing import Any


def moments_from(cumulants: Sequence[Any]) -> list[Any]:
    """Return the moments of order 0 to n from the cumulants of order 1 to n."""
    moments: list[Any] = [1]
    for n in range(len(cumulants)):
        moments.append(sum(float(math.comb(n, j)) * cumulants[j] * moments[n - j] for j in range(n + 1)))
    return moments


def chi2_cumulant(order: int, df: Any, nc: Any) -> Any:
    return (df + order * nc) * float(2 ** (order - 1) * math.factorial(order - 1))
