"""The distribution of a ratio of quadratic forms."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments as check
from .._arguments import Floats, Indices
from ..kernels._denominator import Denominator
from ..kernels._descent import ratio_density
from ..kernels._forms import Forms
from ..kernels._jacobi import jacobi_rotations
from ..kernels._lanes import WIDTH
from ..kernels._report import CDF, CONDITIONING, EPSILON, ERROR, FIELDS, LOG_DENSITY, LOG_VALUE, PDF
from ._base import describe
from ._forms import FormDistribution, evaluate_forms, smaller_tail
from ._matrices import complete_squares, is_diagonal, rounding, standardize
from ._pencil import Pencil, Reach, make_pencil, reach_of
from ._quantiles import rough_deviate
from ._ratio_moments import ratio_moment

LARGEST_ORDER = 5000
# If r B outweighs A by this much and B is as far from full rank, LAPACK would lose that factor in accuracy.
GRADED_FROM = 256
MOST_SWEEPS = 60


class _Slices(NamedTuple):
    """The forms N - rD for some r, each times a power of two, with what rounding may have done to the weights."""

    weights: Floats  # (points, terms)
    nc: Floats
    sigma: Floats
    loc: Floats
    residue: Floats
    blur: Floats  # from N, like `weights`
    point_blur: Floats  # from rD

    def forms(self) -> Forms:
        starts = np.arange(self.loc.size + 1) * self.weights.shape[1]
        return Forms(self.weights.ravel(), np.ones(1), self.nc.ravel(), starts, self.sigma, self.loc)


class QuadraticFormRatio(FormDistribution):
    """The distribution of ``x'Ax / x'Bx``, for x normal with this mean and covariance.

    Parameters
    ----------
    A : (n, n) array_like
        It need not be symmetric.
    B : (n, n) array_like
        Positive semidefinite, and it may be singular.
    mean : (n,) array_like, optional
        Zero unless given.
    cov : (n, n) array_like, optional
        Positive semidefinite; the identity unless given.

    Notes
    -----
    If A and B commute after whitening, one eigendecomposition serves every point; otherwise each point takes
    its own. `cdf` and `sf` also take ``method="imhof"``, ``"pearson"`` and ``"lugannani-rice"``.

    Examples
    --------
    The share of the first two of four squares is uniform.

    >>> import numpy as np
    >>> from qforms import QuadraticFormRatio
    >>> share = QuadraticFormRatio(np.diag([1, 1, 0, 0]), np.eye(4))
    >>> print(f"{share.cdf(1e-200):.10e}")
    1.0000000000e-200
    """

    __module__ = "qforms"
    _rtol = 1e-10  # an eigenvalue is known only to the last place of the largest
    _heavy_tails = True
    _given: dict[str, Any]
    _pencil: Pencil
    _reach: Reach
    _commuting: bool

    def __init__(
        self, A: ArrayLike, B: ArrayLike, mean: ArrayLike | None = None, cov: ArrayLike | None = None
    ) -> None:
        above = check.square("A", A, most=LARGEST_ORDER)
        below = check.square("B", B, len(above))
        pencil = make_pencil(above, below, standardize(mean, cov, len(above)))
        given = {
            name: check.real(name, value)
            for name, value in (("mean", mean), ("cov", cov))
            if value is not None
        }
        commuting, n = is_diagonal(pencil.above) and is_diagonal(pencil.below), pencil.mean.size
        vars(self).update(
            _given={"A": above, "B": below, **given},
            _pencil=pencil,
            _reach=reach_of(pencil),
            _commuting=commuting,
            _microseconds=2.0 + 0.1 * n if commuting else 100.0 + 0.1 * n**2,
        )

    def __repr__(self) -> str:
        return describe("QuadraticFormRatio", **self._given)

    def _support(self) -> tuple[float, float]:
        return self._reach.low, self._reach.high

    def _scales(self, r: Floats) -> tuple[Floats, Floats]:
        """Return multipliers of the pencil's two matrices that give N - rD, and lie evenly about 1."""
        mantissa, octave = np.frexp(r)
        apart = np.where(r == 0, 0, np.clip(octave - self._pencil.octave, -1900, 1900))
        return np.ldexp(1.0, -(apart // 2)), np.ldexp(mantissa, apart - apart // 2)

    def _decompose(self, first: float, second: float) -> tuple[Floats, Floats, Floats, float, bool]:
        """Return the eigenvalues and eigenvectors of first N - second D, its linear part in them, and its constant.

        The last result says whether small eigenvalues keep their relative accuracy.
        """
        above, below, mean, _ = self._pencil
        whole, n = first * above - second * below, mean.size
        matrix, values = whole[:n, :n].copy(), below.diagonal()[:n]
        graded = abs(second) > GRADED_FROM * first and values.min(initial=1) * GRADED_FROM < 1
        if graded or self._commuting:
            turned = np.eye(n)
            for _ in range(0 if self._commuting else MOST_SWEEPS):
                if not sum(jacobi_rotations(matrix, turned, row) for row in range(n)):
                    break
            weights, vectors = matrix.diagonal().copy(), turned.T
        else:
            weights, vectors = np.linalg.eigh(matrix)
        return weights, vectors, 2 * whole[n, :n] @ vectors, whole[n, n], graded or self._commuting

    def _slices(self, r: Floats) -> _Slices:
        above, below, mean, _ = self._pencil
        first, second = self._scales(r)
        if self._commuting:
            kept, taken = np.outer(first, above.diagonal()), np.outer(second, below.diagonal())
            zeros, whole = np.zeros(r.size), kept - taken
            return _Slices(
                whole[:, :-1],
                mean**2,
                zeros,
                whole[:, -1].copy(),
                zeros,
                abs(kept[:, :-1]),
                abs(taken[:, :-1]),
            )
        parts = []
        for scales in zip(first, second, strict=True):
            weights, vectors, linear, constant, relative = self._decompose(*scales)
            if relative:
                blur = scales[0] * (abs(vectors) * (abs(above[:-1, :-1]) @ abs(vectors))).sum(axis=0)
                point_blur = abs(scales[1]) * (below.diagonal()[:-1] @ vectors**2)
            else:
                blur, point_blur = np.full(mean.size, scales[0]), np.full(mean.size, abs(scales[1]))
            parts.append((*complete_squares(weights, mean @ vectors, linear, constant), blur, point_blur))
        return _Slices(*map(np.array, zip(*parts, strict=True)))

    def _reduce(self, x: Floats) -> tuple[_Slices, Floats]:
        """Return the slices at x and the points to take them at, which give the limits outside the support."""
        low, high, _ = self._reach
        inside = (x > low) & (x < high)
        slices = self._slices(np.where(inside, x, 0.0))
        return slices, np.select([inside, x >= high, x <= low], [-slices.residue, np.inf, -np.inf], np.nan)

    def _as_forms(self, x: Floats, rows: Indices) -> tuple[Forms, Floats, Indices]:
        slices, points = self._reduce(x)
        return slices.forms(), points, np.arange(x.size)

    def _evaluate(self, what: int, x: Floats, rows: Indices, report: Floats) -> None:
        slices, points = self._reduce(x)
        evaluate_forms(CDF if what == PDF else what, slices.forms(), points, np.arange(x.size), report)
        report[LOG_DENSITY] = np.nan
        log_smaller, share = smaller_tail(report[LOG_VALUE])
        upper = (share == 1) != (what in (CDF, PDF))
        if what == PDF:
            share = np.ones(x.size)
            for i in range(x.size):
                report[LOG_VALUE, i], report[ERROR, i] = self._log_density(x[i], 1.0 if upper[i] else -1.0)
            report[CONDITIONING] = 16 * EPSILON * np.nan_to_num(abs(report[LOG_VALUE]), posinf=0.0)
        if not slices.weights.size:
            return
        # Near an end of the support the tail goes as a power of the last weight of its sign.
        lead = np.arange(x.size), np.argmax(np.where(upper, 1, -1)[:, None] * slices.weights, axis=1)
        with np.errstate(all="ignore"):
            nc = np.where(
                slices.loc[:, None] == 0,
                slices.nc,
                np.minimum(slices.nc, self._pencil.mean @ self._pencil.mean),
            )
            power = slices.weights.shape[1] / 2 + np.minimum(-log_smaller, nc.sum(axis=-1))
            largest = np.maximum(abs(slices.weights).max(axis=1), slices.sigma)
            spread = largest * np.sqrt(
                ((slices.weights / largest[:, None]) ** 2 * (2 + 4 * slices.nc)).sum(axis=1)
            )
            for field, blur in ((ERROR, 2 * slices.blur), (CONDITIONING, 16 * slices.point_blur)):
                error = blur[lead] / abs(slices.weights[lead]) * power
                error += (
                    (blur * nc).sum(axis=1) / np.hypot(spread, slices.sigma) * np.sqrt(1 - 2 * log_smaller)
                )
                report[field] += np.where(
                    np.isfinite(points) & np.isfinite(error), EPSILON * error * share, 0.0
                )

    def _log_density(self, r: float, sign: float) -> tuple[float, float]:
        low, high, _ = self._reach
        if not (low <= r <= high and abs(r) < np.inf) or low == high:
            return (np.nan if math.isnan(r) else np.inf if r == low == high else -np.inf), 0.0
        _, below, mean, octave = self._pencil
        first, second = (scale.item() for scale in self._scales(np.array([r])))
        weights, vectors, linear, constant, _ = self._decompose(first, second)
        if r in (low, high):
            weights[abs(weights) <= rounding(mean.size) * (first + abs(second))] = 0.0
        form = complete_squares(weights, mean @ vectors, linear, constant)
        turn = np.eye(mean.size + 1)
        turn[:-1, :-1] = vectors
        matrix, centre, log_scale = (
            turn.T @ below @ turn,
            mean @ vectors,
            math.log(first) - octave * math.log(2),
        )

        # If the form's density at 0 is a limit and not an integral, the terms of nonzero weight are pinned.
        flat = form.weights == 0
        u = np.append(np.where(flat, centre, -linear / np.where(flat, 1.0, 2 * weights)), 1.0)
        pinned = matrix.diagonal()[:-1][flat].sum() + u @ matrix @ u
        if r in (low, high) or (form.sigma == form.loc == 0 and np.count_nonzero(~flat) <= 2 and pinned > 0):
            report, zero = np.empty((FIELDS, 1)), np.zeros(1)
            forms = Forms(form.weights, np.ones(1), form.nc, np.array([0, mean.size]), zero, zero)
            evaluate_forms(PDF, forms, zero, np.zeros(1, np.int64), report)
            return (report[LOG_VALUE, 0] + math.log(pinned) + log_scale if pinned > 0 else -np.inf), 0.0
        central = not (centre.any() or linear.any() or below[-1].any())
        scratch = np.empty((2, (mean.size + 1) * WIDTH))
        denominator = Denominator(
            matrix.diagonal()[:-1].copy(), matrix[:0] if central else matrix, centre, linear, scratch
        )
        log_value, error = ratio_density(
            form.weights, form.nc, form.sigma, (-form.loc, -form.residue), sign, denominator
        )
        return log_value + log_scale, error + EPSILON * abs(log_scale)

    def _start(self, upper: bool, log_tail: Floats, rows: Indices) -> tuple[Floats, Floats]:
        above, below, mean, octave = self._pencil
        u = np.append(mean, 1.0)
        size = np.trace(below[:-1, :-1]) + u @ below @ u
        centre = (np.trace(above[:-1, :-1]) + u @ above @ u) / size
        rest = above - centre * below
        spread = np.sqrt(2 * (rest[:-1, :-1] ** 2).sum() + 4 * ((rest[:-1] @ u) ** 2).sum()) / size
        centre, spread = np.ldexp([centre, spread], octave)
        step, room = rough_deviate(log_tail) * spread, abs(self._reach[upper] - centre)
        step = -room * np.expm1(-np.minimum(step / room, 5)) if room < np.inf else step
        return centre + (step if upper else -step), np.full(rows.size, spread)

    def _moment(self, order: int, central: bool) -> float:
        low, high, tail_index = self._reach
        if low == high:
            return 0.0 if central else low**order
        if order >= tail_index:
            if (central and tail_index <= 1 and order > 2) or (order % 2 and -low == high == np.inf):
                return np.nan
            return -np.inf if order % 2 and low == -np.inf else np.inf
        centre = ratio_moment(self._pencil, 1, 0.0) if central else 0.0
        with np.errstate(over="ignore"):
            return float(np.ldexp(ratio_moment(self._pencil, order, centre), order * self._pencil.octave))

    def _sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        above, below, mean, octave = self._pencil
        draws, block = np.empty(math.prod(shape)), 2**18 // len(above)
        for start in range(0, draws.size, block):
            u = np.ones((min(block, draws.size - start), len(above)))
            u[:, :-1] = mean + rng.standard_normal((len(u), mean.size))
            draws[start : start + block] = ((u @ above) * u).sum(axis=1) / ((u @ below) * u).sum(axis=1)
        return np.clip(np.ldexp(draws, octave), *self._support()).reshape(shape)
