"""The error of a rule that estimates the common covariance: one integral over known-covariance forms.

The statistic is m u'A^-1 v for a Wishart matrix A on m degrees of freedom. Its law is that of
m Y / X(m - p + 1), where X is a central chi-square, and Y is the known-covariance margin with the product of
its eigenvalues divided by B ~ Beta((m - p + 2) / 2, (p - 1) / 2). For p = 1, B = 1.

The mean over B is a trapezoid sum. Its variable is v = log((1 - B) / B) / 2, measured from its mode; v has a
log-concave density with exponential tails, which v = y + STRETCH sinh(y) shortens.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._accuracy import warn_inaccurate
from .._arguments import Floats, Indices
from ._reduction import Margin, form_of, side_by_side

STRETCH = 0.1
# The first step in y is 1 / hypot(1 / LONGEST_STEP, 1 / (STEP_IN_DEVIATIONS * deviation of v)). With these,
# nearly all rates above 1e-4 pass the test below at the first try.
LONGEST_STEP = 0.1
STEP_IN_DEVIATIONS = 0.5
# The error falls geometrically, so a sum that is this near to the one with twice its step is far nearer
# to the integral.
AGREEMENT = 3e-7
# Nodes are kept down to exp(-depth) of the peak density. That must be exp(-SPARE_DEPTH) of the result too.
FIRST_DEPTH = 36.0
SPARE_DEPTH = 27.0
LOG_SMALLEST = -745.0  # the logarithm of the smallest double
MOST_ROUNDS = 10
# Bounds the memory of a round.
MOST_NODES = 1 << 16

LogChance: TypeAlias = Callable[[Indices, Floats], Floats]


def pooled_error(margin: Margin, threshold: Floats, p: Floats, m: Floats) -> Floats:
    """Return the probability that the statistic is below `threshold`, given its known-covariance `margin`."""
    rates = np.empty(p.size)
    residual = -threshold / m  # the weight of X(m - p + 1), once it is multiplied out

    def log_chance(rows: Indices, factor: Floats) -> Floats:
        widened = Margin(*(part[rows] for part in margin)).widened(factor)
        weights, spreads = widened.terms()
        df = [p[rows], p[rows]]
        if residual.any():
            weights, df, spreads = [*weights, residual[rows]], [*df, (m - p + 1)[rows]], [*spreads, 0.0]
        return form_of(side_by_side(weights), side_by_side(df), side_by_side(spreads), widened.shift).logcdf(
            0.0
        )

    if (rows := np.flatnonzero(p == 1)).size:
        rates[rows] = np.exp(log_chance(rows, np.ones(rows.size)))
    if (rows := np.flatnonzero(p > 1)).size:
        rates[rows] = _beta_mean(log_chance, rows, (p[rows] - 1) / 2, (m[rows] - p[rows] + 2) / 2)
    return rates


def _beta_mean(log_chance: LogChance, rows: Indices, a: Floats, b: Floats) -> Floats:
    """Return the mean of ``exp(log_chance(row, 1 / B))`` over B ~ Beta(b, a), for each of `rows`."""
    curvature = a * b / (a + b)  # a quarter of that of the log density of v, at its mode
    step = 1 / np.sqrt(LONGEST_STEP**-2 + 4 * curvature / STEP_IN_DEVIATIONS**2)
    depth = np.full(rows.size, FIRST_DEPTH)
    log_mean, error = np.empty(rows.size), np.empty(rows.size)
    pending = np.arange(rows.size)
    for _ in range(MOST_ROUNDS):
        # The log density is below -curvature w^2 / (2 + w) at w = 2 |v|, which bounds the nodes that count.
        level = depth[pending] / curvature[pending]
        reach = (level + np.sqrt(2 * level)) / 2
        counts = (np.minimum(reach, np.arcsinh(reach / STRETCH)) / step[pending]).astype(np.int64) + 1
        each = max(1, MOST_NODES // (2 * int(counts.max()) + 1))
        for start in range(0, pending.size, each):
            some = pending[start : start + each]
            log_mean[some], error[some] = _trapezoid(
                log_chance,
                rows[some],
                a[some],
                b[some],
                step[some],
                depth[some],
                counts[start : start + each],
            )
        needed = SPARE_DEPTH - np.maximum(log_mean, LOG_SMALLEST)
        shallow = depth < needed
        coarse = (error > AGREEMENT) & (log_mean > LOG_SMALLEST)
        pending = np.flatnonzero(shallow | coarse)
        if not pending.size:
            break
        step[coarse & ~shallow] /= 2
        depth[shallow] = needed[shallow] + 1
    else:
        warn_inaccurate(
            f"error_rate: the integral over the estimated covariance did not settle for {pending.size} "
            f"values; the estimated relative error is up to {error[pending].max():.1e}"
        )
    return np.exp(np.minimum(log_mean, 0))


def _trapezoid(
    log_chance: LogChance, rows: Indices, a: Floats, b: Floats, step: Floats, depth: Floats, counts: Indices
) -> tuple[Floats, Floats]:
    """Return the logarithm of each mean, and its relative distance from the sum with twice the step."""
    widest = counts.max()
    numbers = np.arange(-widest, widest + 1)
    owner, place = np.nonzero(abs(numbers) <= counts[:, None])
    y = numbers[place] * step[owner]
    v = y + STRETCH * np.sinh(y)
    log_density = _log_density(v, a[owner], b[owner])
    kept = log_density > -depth[owner]
    owner, odd, v = owner[kept], numbers[place[kept]] & 1, v[kept]
    log_weights = log_density[kept] + np.log1p(STRETCH * np.cosh(y[kept]))
    log_terms = log_weights + log_chance(rows[owner], 1 + (a / b)[owner] * np.exp(2 * v))

    peak = np.full(rows.size, 2 * LOG_SMALLEST)
    np.maximum.at(peak, owner, log_terms)
    terms = np.exp(log_terms - peak[owner]) + np.finfo(np.float64).tiny
    total = np.bincount(owner, terms)
    log_mean = peak + np.log(total / np.bincount(owner, np.exp(log_weights)))
    return log_mean, abs(2 * np.bincount(owner, terms * odd) / total - 1)


def _log_density(v: Floats, a: Floats, b: Floats) -> Floats:
    """Return the log density of v, less its peak."""
    # Swapping a with b turns v round. The smaller of the two cancels less.
    least, twice = np.minimum(a, b), np.where(a <= b, 2 * v, -2 * v)
    return least * twice - (a + b) * np.log1p(least / (a + b) * np.expm1(np.minimum(twice, 700)))
