"""The one reduction behind every exact error rate: from a rule to a quadratic form.

Take an observation x from its "own" population, and centres c_own and c_other: the population means or the
sample means. In coordinates where both covariances are diagonal, each rule compares a sum over coordinates of

    margin = w_other (x - c_other)^2 - w_own (x - c_own)^2

with a threshold, and errs when the sum falls below it. The two differences are jointly normal with a
covariance K, so the margin is l1 X(1, d1) + l2 X(1, d2): independent noncentral chi-squares, weighted by the
eigenvalues l1 >= 0 >= l2 of diag(-w_own, w_other) K.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats
from ..distributions._quadratic_form import QuadraticForm

# A term with noncentrality d has a mean of sqrt(d)/2 standard deviations, which another term or the threshold
# cancels. Rounding then costs 1e-16 sqrt(d), and capping d costs about 1/d (see `form_of`).
LARGEST_NONCENTRALITY = 1e12
# A term that the cap would stretch by more than this has a skewness below 1e-25: it is normal.
LONGEST_STRETCH = 1e20
# The rounding in a sum of a few products, relative to its largest term.
ROUNDING = 8 * np.finfo(np.float64).eps


class Side(NamedTuple):
    """One population, as a rule sees it in one coordinate."""

    variance: Floats | float
    noise: Floats  # the variance of its centre: variance / n, or 0 for the population mean
    weight: Floats


class Margin(NamedTuple):
    """A margin, by four invariants that stay finite as an eigenvalue vanishes and its d grows without bound.

    Coordinates with the same K add up: to the same eigenvalues, and the sums of `shift` and of `cross`.
    """

    trace: Floats  # l1 + l2
    product: Floats  # -l1 l2
    shift: Floats  # l1 d1 + l2 d2, the margin's value when every variable is at its mean
    cross: Floats  # -l1 l2 (d1 + d2)

    def widened(self, factor: Floats) -> "Margin":
        """Return the margin with `product` multiplied by `factor`, and the same d1 + d2."""
        return Margin(self.trace, self.product * factor, self.shift, self.cross * factor)

    def variance(self, df: Floats) -> Floats:
        """Return the variance of a sum over `df` coordinates."""
        trace, product, shift, cross = self
        return 2 * df * (trace * trace + 2 * product) + 4 * np.maximum(trace * shift + cross, 0)

    def term_moments(self, df: Floats) -> list[tuple[Floats, Floats]]:
        """Return the mean and variance of l1 X(df, d1) and of -l2 X(df, d2), where neither weight is zero."""
        return [
            (abs(weight) * df + spread / abs(weight), 2 * df * weight * weight + 4 * spread)
            for weight, spread in zip(*self.terms(), strict=True)
        ]

    def terms(self) -> tuple[list[Floats], list[Floats]]:
        """Return the weights l1, l2 and their spreads l1^2 d1, l2^2 d2."""
        gap = np.sqrt(self.trace * self.trace + 4 * self.product)
        flat = gap == 0  # both eigenvalues vanish, and the margin is normal
        outer = (gap + abs(self.trace)) / 2
        inner = self.product / (outer + flat)
        rising = self.trace >= 0
        high, low = np.where(rising, outer, inner), -np.where(rising, inner, outer)
        first = (high + flat) / (gap + flat) * (self.cross + high * self.shift)
        second = -low / (gap + flat) * np.maximum(self.cross + low * self.shift, 0)
        return [high, low], [first, second]


def reduce_margin(own: Side, other: Side, excess: Floats, separation: Floats, apparent: bool) -> Margin:
    """Return the margin of an observation, which is one of its own training sample if `apparent`.

    `separation` is the squared distance between the population means. `excess` is ``other.weight -
    own.weight``, which the caller can find without the cancellation that this subtraction would have.
    """
    if apparent:
        own_noise = -own.noise
        determinant = (own.variance - own.noise) * (own.noise + other.noise)
    else:
        own_noise = own.noise
        determinant = own.variance * (own.noise + other.noise) + own.noise * other.noise
    shift = other.weight * separation
    return Margin(
        trace=excess * own.variance + (other.weight * other.noise - own.weight * own_noise),
        product=own.weight * other.weight * determinant,
        shift=shift,
        cross=own.weight * (own.variance + own_noise) * shift,
    )


def form_of(weights: Floats, df: Floats, spreads: Floats, constant: Floats) -> QuadraticForm:
    """Return the law of ``constant + sum(weight |z|^2 + 2 sqrt(spread) z_1)``, each z normal in `df` axes.

    The last axis holds the terms. Completing the square makes each one weight * (X(df, d) - d), with
    d = spread / weight^2. Where d is past the cap, the term becomes k weight X(df / k^3, d / k^3) plus a
    normal variable, with k^2 = d / cap. That keeps its first three cumulants, and moves its kurtosis by
    3 / cap at most.
    """
    capped = spreads > LARGEST_NONCENTRALITY * weights * weights
    sigma: ArrayLike = 0.0
    if capped.any():
        shrink = np.divide(  # 1 / k
            abs(weights),
            np.sqrt(spreads) / LARGEST_NONCENTRALITY**0.5,
            out=np.ones(capped.shape),
            where=capped,
        )
        normal = shrink < 1 / LONGEST_STRETCH
        shrink[normal] = 0
        sigma = np.sqrt(((1 - shrink) * (2 * df * weights * weights + 4 * spreads)).sum(axis=-1))
        constant = constant + ((1 - shrink * shrink) * df * weights).sum(axis=-1)
        weights = np.where(normal, 0, weights / (shrink + normal))
        df, spreads = df * shrink**3 + normal, spreads * shrink
    divisor = weights + (weights == 0)
    pulls = spreads / divisor
    loc = constant - pulls.sum(axis=-1)
    # A rule with no cut-off has loc = 0 exactly, and that may be the end of the support.
    loc = np.where(abs(loc) <= ROUNDING * abs(constant), 0.0, loc)
    return QuadraticForm(weights, df, pulls / divisor, sigma, loc)


def chance_below_zero(weights: Floats, df: Floats, spreads: Floats, constant: Floats) -> Floats:
    """Return the probability that `form_of` these is negative. A sure tie is settled by tossing a coin."""
    chance = form_of(weights, df, spreads, constant).cdf(0.0)
    return np.where((constant != 0) | weights.any(axis=-1) | spreads.any(axis=-1), chance, 0.5)


def side_by_side(columns: list[Floats]) -> Floats:
    """Return arrays that broadcast to the first one's shape as the columns of one array."""
    table = np.empty((*columns[0].shape, len(columns)))
    for place, column in enumerate(columns):
        table[..., place] = column
    return table
