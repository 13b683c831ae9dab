"""The exact bias and mean square error of the log-odds estimators: Murphy (1981), chapter 7.

Given x, the error of an estimator that is linear in the sample distances has a mean that is linear, and a
variance that is quadratic, in the true squared distances of x from the two means. The first two moments of
those distances therefore give both the conditional and the unconditional results. The formulas are for x in
population 1, since exchanging the populations only negates an estimator.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arguments import Floats, choice
from ._normal_arguments import mean_pair, point, sample_sizes, whitener
from ._scores import (
    PARAMETRIC_METHODS,
    Score,
    estimated_covariance_score,
    known_covariance_score,
    log_determinant_bias,
)

# The integrand of `_mean_log_ratio` is analytic within pi/2 of the real axis, so the trapezoid rule errs by
# about exp(-pi²/step) = 4e-22. It is cut at both ends where it has fallen by exp(-LOG_CUT) = 4e-18.
LOG_STEP = 0.2
LOG_CUT = 40.0


def log_odds_bias(
    method: str,
    mean1: ArrayLike,
    mean2: ArrayLike,
    cov: ArrayLike | None = None,
    cov2: ArrayLike | None = None,
    *,
    n1: int,
    n2: int,
    covariance: str = "estimated",
    population: int = 1,
    x: ArrayLike | None = None,
) -> np.float64:
    """Return the exact bias of an estimator of log(f1(x) / f2(x)), for two normal populations.

    Parameters
    ----------
    method : str
        ``"estimative"``, ``"unbiased"``, ``"predictive"``, ``"adjusted-predictive"``, ``"semi-bayesian"``
        or ``"likelihood-ratio"``, as in `LogOddsDiscriminant`.
    mean1, mean2 : array_like, shape (p,)
        The population means.
    cov : array_like, shape (p, p), optional
        The covariance of population 1. The default is the identity.
    cov2 : array_like, shape (p, p), optional
        The covariance of population 2. If it is given, the estimator is the one for unequal covariances,
        even where it equals `cov`. Otherwise the populations share `cov`, and the estimator pools them.
    n1, n2 : int
        The sizes of the training samples.
    covariance : {"estimated", "known"}
        Whether the estimator uses the sample covariances or the true ones.
    population : {1, 2}
        The population over which the observation is averaged, if `x` is not given.
    x : array_like, shape (p,), optional
        A fixed observation, for the conditional bias.

    Returns
    -------
    numpy.float64
        The expectation of the estimate less the true log-odds in favour of population 1.

    Raises
    ------
    ValueError
        If the samples are too small for the expectation to exist.

    Examples
    --------
    The true log-odds average 2 here. The usual estimate nearly doubles them; the predictive one is cautious.

    >>> from qforms.discriminant import log_odds_bias
    >>> means = [0] * 10, [2] + [0] * 9
    >>> print(f"{log_odds_bias('estimative', *means, n1=13, n2=12):.4f}")
    1.8948
    >>> print(f"{log_odds_bias('predictive', *means, n1=13, n2=12):.4f}")
    -0.2447
    """
    with np.errstate(over="ignore", invalid="ignore"):
        problem = _pose(method, mean1, mean2, cov, cov2, n1, n2, covariance, population, x)
        if problem.classes[0].score.linear:
            problem.require_moment(1)
            bias = _linear_bias(problem)[0]
        else:
            bias = _student_bias(problem)
        return _representable(bias if population == 1 else -bias)


def log_odds_mse(
    method: str,
    mean1: ArrayLike,
    mean2: ArrayLike,
    cov: ArrayLike | None = None,
    cov2: ArrayLike | None = None,
    *,
    n1: int,
    n2: int,
    covariance: str = "estimated",
    population: int = 1,
    x: ArrayLike | None = None,
) -> np.float64:
    """Return the exact mean square error of an estimator of log(f1(x) / f2(x)), for two normal populations.

    Parameters
    ----------
    method, mean1, mean2, cov, cov2, n1, n2, covariance, population, x
        As in `log_odds_bias`.

    Returns
    -------
    numpy.float64
        The expected square of the estimate less the true log-odds.

    Raises
    ------
    ValueError
        If the samples are too small for the expectation to exist. Also for the two predictive estimators
        and the likelihood ratio with an estimated covariance, for which no closed form is known.

    Examples
    --------
    >>> from qforms.discriminant import log_odds_mse
    >>> means = [0] * 8, [1.0488] + [0] * 7
    >>> print(f"{log_odds_mse('estimative', *means, n1=12, n2=12):.2f}")
    10.78
    >>> print(f"{log_odds_mse('unbiased', *means, n1=12, n2=12):.2f}")
    3.53
    """
    with np.errstate(over="ignore", invalid="ignore"):
        problem = _pose(method, mean1, mean2, cov, cov2, n1, n2, covariance, population, x)
        if not problem.classes[0].score.linear:
            raise ValueError(
                f"no closed form is known for the mean square error of method {method!r} with "
                "covariance='estimated'; there is one for 'estimative', 'unbiased' and 'semi-bayesian'"
            )
        problem.require_moment(2)
        bias, bias_variance = _linear_bias(problem)
        variance = _pooled_variance(problem) if problem.pooled else sum(map(_class_variance, problem.classes))
        return _representable(bias**2 + bias_variance + variance)


@dataclass(frozen=True)
class _Class:
    """A training sample, and x - mean ~ N(offset, diag(spread)) on axes that whiten its population."""

    n: int
    m: float  # the degrees of freedom of its covariance, infinite if that is known
    score: Score
    offset: Floats
    spread: Floats

    @property
    def p(self) -> int:
        return self.offset.size

    @property
    def k(self) -> float:
        """E S^-1 is m/k times the true inverse."""
        return self.m - self.p - 1

    @property
    def slope(self) -> float:
        """The weight that a linear score gives, on average, to the true squared distance."""
        return self.score.weight * (1 + (self.p + 1) / self.k)

    @property
    def distance(self) -> np.float64:
        """The mean of the true squared distance."""
        return np.sum(self.spread + self.offset**2)


@dataclass(frozen=True)
class _Problem:
    classes: tuple[_Class, _Class]  # the population of x comes first
    pooled: bool  # whether one estimated covariance serves both classes
    delta_squared: np.float64
    gap: np.float64  # the mean of the second squared distance less the first, formed without cancellation

    def distance_variance(self, weight1: float, weight2: float) -> np.float64:
        """Return the variance over x of a weighted sum of the two squared distances."""
        first, second = self.classes
        squares = np.sum((weight1 * first.spread + weight2 * second.spread) ** 2)
        return 2 * squares + 4 * weight2**2 * np.sum(second.spread * second.offset**2)

    def require_moment(self, order: int) -> None:
        for sample in self.classes:
            _require_freedom(sample.m, sample.p + 2 * order, self.pooled, "this expectation is infinite")


def _require_freedom(m: float, least: int, pooled: bool, consequence: str) -> None:
    if m < least:
        sizes, lost = ("n1 + n2", 2) if pooled else ("each of n1 and n2", 1)
        raise ValueError(
            f"too few samples, so {consequence}: {sizes} must be at least {least + lost}, got {m + lost}"
        )


def _pose(
    method: str,
    mean1: ArrayLike,
    mean2: ArrayLike,
    cov: ArrayLike | None,
    cov2: ArrayLike | None,
    n1: int,
    n2: int,
    covariance: str,
    population: int,
    x: ArrayLike | None,
) -> _Problem:
    """Check the arguments, and put the population of x first."""
    choice("method", method, PARAMETRIC_METHODS)
    choice("covariance", covariance, ("estimated", "known"))
    choice("population", population, (1, 2))
    means = list(mean_pair(mean1, mean2))
    p = means[0].size
    sizes = sample_sizes(n1, n2)
    whiteners = [whitener("cov", cov, p)] * 2
    if cov2 is not None:
        whiteners[1] = whitener("cov2", cov2, p)
    if population == 2:
        means, sizes, whiteners = means[::-1], sizes[::-1], whiteners[::-1]

    shift = whiteners[1] @ (means[0] - means[1])
    delta_squared = np.sum(shift**2)
    if x is None:
        offsets, spreads = [np.zeros(p), shift], [np.ones(p), np.ones(p)]
        if cov2 is not None:
            relative = np.linalg.solve(whiteners[0].T, whiteners[1].T).T
            _representable(np.sum(relative**2))
            axes, deviations, _ = np.linalg.svd(relative)
            offsets[1], spreads[1] = shift @ axes, deviations**2
        gap = np.sum(spreads[1] - 1) + delta_squared
    else:
        fixed = point("x", x, p)
        offsets = [matrix @ (fixed - mean) for matrix, mean in zip(whiteners, means, strict=True)]
        spreads = [np.zeros(p), np.zeros(p)]
        gap = np.sum((shift if cov2 is None else offsets[1] - offsets[0]) * (offsets[0] + offsets[1]))

    pooled = cov2 is None and covariance == "estimated"
    classes = []
    for n, offset, spread in zip(sizes, offsets, spreads, strict=True):
        if covariance == "known":
            classes.append(_Class(n, math.inf, known_covariance_score(method, p, n), offset, spread))
        else:
            m = sum(sizes) - 2 if pooled else n - 1
            _require_freedom(m, p, pooled, "the sample covariance is singular")
            score = estimated_covariance_score(method, p, n, m, pooled=pooled)
            classes.append(_Class(n, m, score, offset, spread))
    _representable(classes[0].distance + classes[1].distance)
    return _Problem((classes[0], classes[1]), pooled, delta_squared, gap)


def _representable(value: np.float64) -> np.float64:
    if not np.isfinite(value):
        raise ValueError("the means, the covariances or x are so far apart that the calculation overflows")
    return np.float64(value + 0.0)  # the sum turns -0.0 into 0.0


def _constant_bias(problem: _Problem) -> float:
    """Return what the scores' constants and the sample determinants add to the bias."""
    first, second = problem.classes
    bias = first.score.constant - second.score.constant
    if problem.pooled or first.m == math.inf:
        return bias
    return (
        bias
        - (log_determinant_bias(first.p, int(first.m)) - log_determinant_bias(first.p, int(second.m))) / 2
    )


def _linear_bias(problem: _Problem) -> tuple[np.float64, np.float64]:
    """Return the mean and the variance over x of the conditional bias of a linear score."""
    first, second = problem.classes
    from_sample_means = first.p * (second.slope / second.n - first.slope / first.n)
    from_distances = (second.slope - first.slope) * first.distance + (second.slope - 1) * problem.gap
    return (
        _constant_bias(problem) + (from_sample_means + from_distances) / 2,
        problem.distance_variance(1 - first.slope, second.slope - 1) / 4,
    )


def _mean_distance_variance(sample: _Class) -> np.float64:
    """Return the mean over x of the variance of |x - sample mean|², under the true covariance."""
    return 2 * sample.p / sample.n**2 + 4 * sample.distance / sample.n


def _class_variance(sample: _Class) -> np.float64:
    """Return the mean over x of the conditional variance of a linear score that has its own covariance.

    The sample distance is m·|x - sample mean|² over a chi-square on k + 2 degrees, and that chi-square is
    one of the p independent factors of |S|. This extends Appendix 7.B to any two covariances.
    """
    variance = _mean_distance_variance(sample)
    if sample.m == math.inf:
        return sample.slope**2 * variance / 4
    mean = sample.distance + sample.p / sample.n
    over_x = np.sum(2 * sample.spread**2 + 4 * sample.spread * sample.offset**2)
    of_distance = variance + 2 * (variance + over_x + mean**2) / (sample.k - 2)
    of_determinant = np.sum(special.polygamma(1, (sample.m - np.arange(sample.p)) / 2))
    between_them = -2 * mean / sample.k
    return (sample.slope**2 * of_distance + 2 * sample.slope * between_them + of_determinant) / 4


def _pooled_variance(problem: _Problem) -> np.float64:
    """Return the mean over x of the conditional variance of a multiple of s'S^-1 d (Appendix 7.A).

    Here s is x less the midpoint of the sample means, and d is their difference.
    """
    first, second = problem.classes
    p, k, true_log_odds = first.p, first.k, problem.gap / 2
    # In each coordinate, d has variance v, s has variance v/4, and their covariance is c.
    v, c = 1 / first.n + 1 / second.n, (1 / second.n - 1 / first.n) / 2
    product_variance = (_mean_distance_variance(first) + _mean_distance_variance(second)) / 4
    product_square = product_variance + problem.distance_variance(-0.5, 0.5) + (true_log_odds + p * c) ** 2
    s_squared = np.sum(first.spread + ((first.offset + second.offset) / 2) ** 2) + p * v / 4
    norms_square = s_squared * (problem.delta_squared + p * v) + 2 * p * c**2 + 4 * c * true_log_odds
    from_covariance = ((k + 2) * product_square + k * norms_square) / ((k + 1) * (k - 2))
    return first.slope**2 * (product_variance + from_covariance)


def _student_bias(problem: _Problem) -> np.float64:
    """Return the bias of a score that is logarithmic in the sample distance."""
    first, second = (sample.score.power * _mean_log_ratio(sample) for sample in problem.classes)
    return _constant_bias(problem) + (second - first - problem.gap) / 2


def _mean_log_ratio(sample: _Class) -> np.float64:
    """Return E log(1 + weight·w/power) for the sample distance w.

    That is E log(1 + Y/Z) for a quadratic form Y and an independent chi-square Z. By Frullani's integral it
    is the integral of E exp(-sZ)·(1 - E exp(-sY)) over log s. This stands in for the series (7.10.7),
    (7.10.11) and (7.11.2), the last of which converges only for nearly equal, proportional covariances.
    """
    df = sample.k + 2
    scale = sample.score.weight * sample.m / sample.score.power
    variances, squares = scale * (sample.spread + 1 / sample.n), scale * sample.offset**2
    lowest = -LOG_CUT - math.log(max(df, np.sum(variances + squares)))
    highest = math.log(math.expm1(2 * (LOG_CUT + 4) / df) / 2)
    s = np.exp(lowest + LOG_STEP * np.arange(math.ceil((highest - lowest) / LOG_STEP) + 1))
    stretch = 2 * np.outer(s, variances)
    log_laplace = -np.sum(np.log1p(stretch) / 2 + squares * (s[:, None] / (1 + stretch)), axis=1)
    return -LOG_STEP * np.sum(np.exp(-df / 2 * np.log1p(2 * s)) * np.expm1(log_laplace))
