"""The maximum under any correlation matrix: find a structure that integrates exactly, or use a lattice."""

import functools
import math

import numpy as np

from .._accuracy import warn_inaccurate
from .._arguments import MATRIX_ROUNDING, Floats, Indices
from ..kernels._lanes import WIDTH
from ..kernels._lattice import DEPENDENT, separate_variables
from ..kernels._panels import NOISE
from ..kernels._report import CDF, EPSILON, FIELDS, LOG_DENSITY, LOG_VALUE, PDF, SF, record, record_tail
from ._lattice_estimates import LAST_SIZE, Estimate, Inside, Outside, lattice, mean_and_error, scale_about
from ._structured_maximum import DRAWS_AT_ONCE, Maximum, NegativelyCorrelated, OneFactor
from ._tilting import Tilter

# Loadings recovered from a matrix that has them reproduce it within a tenth of this.
STRUCTURE_ROUNDING = 1e-13
# With no `atol`, the rule works towards the first for a short while, and to the second for as long as it may.
AIM, PROMISE = 1e-5, 1e-3
SHORT_SECONDS, LONG_SECONDS = 0.25, 30.0
DENSITY_ALLOWANCE = 10.0  # a density may miss by this many times `atol`
# Below this a plain estimate of the lower tail rests on a few points, and so does its complement above.
RARE = 0.02
# Beyond this x and sqrt(df), the log lower tail is homogeneous of degree 2 to about ten digits.
FAR = 1e6
# Below these x, one- and two-sided, a lower tail that vanishes at 0 is a power of x to about five digits.
NEAR = 1e-7, 1e-30
MOMENT_POINTS, MOMENT_TOLERANCE = 2**13, 1e-2


def maximum_of(corr: Floats, two_sided: bool, atol: float | None, rtol: float) -> Maximum:
    """Return the best way to integrate a symmetric matrix with a unit diagonal."""
    twins = np.triu((abs(corr) if two_sided else corr) >= 1 - EPSILON, 1)
    if twins.any():
        _square_root(corr)  # a twin must agree with its original throughout
        corr = corr[np.ix_(~twins.any(0), ~twins.any(0))]
    k, rho = len(corr), corr[0, -1]
    if (loadings := _loadings(corr)) is not None:
        return OneFactor.from_coordinates(loadings[None], np.zeros((1, k)), two_sided)
    root = _square_root(corr)
    if rho < 0 and abs(corr - rho - (1 - rho) * np.eye(k)).max() <= STRUCTURE_ROUNDING:
        return NegativelyCorrelated(np.array([float(k)]), np.array([max(rho, -1 / (k - 1))]), two_sided)
    return General(corr, root, two_sided, atol, rtol)


def _loadings(corr: Floats) -> Floats | None:
    """Return a with corr_ij = a_i a_j off the diagonal, if there is one in [-1, 1]."""
    off = corr - np.eye(len(corr))
    p, q = np.unravel_index(np.argmax(abs(off)), off.shape)
    m = np.argmax(abs(off[p] * off[q]))
    square = off[p, q] * off[p, m] / off[q, m] if abs(off[q, m]) > STRUCTURE_ROUNDING else abs(off[p, q])
    if square <= 0:
        return None if off.any() else np.zeros(len(corr))
    loadings = off[p] / math.sqrt(square)
    loadings[p] = math.sqrt(square)
    loadings = np.where(abs(loadings) > 1 - 2 * EPSILON, np.sign(loadings), loadings)
    misfit = off - np.outer(loadings, loadings) + np.diag(loadings**2)
    return loadings if abs(misfit).max() <= STRUCTURE_ROUNDING else None


def _square_root(corr: Floats) -> Floats:
    """Return the principal components as columns, the greatest first, without those that are rounding."""
    values, vectors = np.linalg.eigh(corr)
    if values[0] < -MATRIX_ROUNDING * values[-1]:
        raise ValueError(f"corr must be positive semidefinite, got an eigenvalue of {values[0]:.3g}")
    kept = np.flatnonzero(values > max(16 * EPSILON * values[-1], -2 * values[0]))[::-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    return np.ascontiguousarray(root / np.linalg.norm(root, axis=1, keepdims=True))


class General(Maximum):
    """One matrix with no structure. An error within the tolerance is reported as conditioning."""

    microseconds = 1e4

    def __init__(self, corr: Floats, root: Floats, two_sided: bool, atol: float | None, rtol: float) -> None:
        self.corr, self.root, self.two_sided, self.atol, self.rtol = corr, root, two_sided, atol, rtol
        self.bounded = two_sided or (root.shape[1] < len(root) and _surrounds_origin(root))

    def evaluate(self, what: int, x: Floats, rows: Indices, df: Floats, report: Floats) -> None:
        for i, point in enumerate(x.tolist()):
            if math.isnan(point):
                record(report, i, point, 0.0, 0.0, point)
            elif math.isinf(point) or (self.bounded and point <= 0 and (what != PDF or point < 0)):
                record(report, i, 0.0 if what == (CDF if point > 0 else SF) else -np.inf, 0.0, 0.0, -np.inf)
            else:
                self._record(what, point, float(df[i]), report, i)

    def lowest(self) -> Floats:
        return np.array([0.0 if self.bounded else -np.inf])

    def leaders(self, rows: Indices) -> tuple[Floats, Floats]:
        return np.zeros(rows.size), np.full(rows.size, float(len(self.root)))

    def sample(self, rows: Indices, rng: np.random.Generator) -> Floats:
        values, step = np.empty(rows.size), DRAWS_AT_ONCE // len(self.root)
        for start in range(0, rows.size, step):
            shape = min(step, rows.size - start), self.root.shape[1]
            values[start : start + step] = self._greatest(rng.standard_normal(shape))
        return values

    def moments(self, row: int, order: int) -> tuple[float, Floats]:
        from scipy.special import ndtri

        (generator, shifts), rank = lattice(), self.root.shape[1]
        size = MOMENT_POINTS * (1 if rank > 64 else 4 if rank > 16 else 16)
        points = np.outer(np.arange(size) / size, generator[:rank])
        uniforms = (abs(2 * ((points + shift) % 1) - 1) for shift in shifts.reshape(-1, WIDTH).T[:, :rank])
        values = np.array([self._greatest(ndtri(u.clip(1e-16, 1 - 1e-16))) for u in uniforms])
        centre = float(values.mean())
        moments, error = np.ones(order + 1), 0.0
        for n in range(1, order + 1):
            powers = (values - centre) ** n
            moments[n], miss = mean_and_error(powers.mean(1))
            error = max(error, miss / abs(powers).mean())
        if error > MOMENT_TOLERANCE:
            warn_inaccurate(f"Equicoordinate: a moment has an estimated relative error of {error:.1e}")
        return centre, moments

    def _greatest(self, normals: Floats) -> Floats:
        y = normals @ self.root.T
        return (abs(y) if self.two_sided else y).max(1)

    def _record(self, what: int, x: float, df: float, report: Floats, i: int) -> None:
        least = NEAR[self.two_sided] * min(1.0, math.sqrt(df)) if self.bounded else -math.inf
        stretch = max(1.0, min(-x, math.sqrt(df)) / FAR)
        estimate = self._choose(max(x, least) / stretch, df / stretch / stretch, what == PDF)
        miss = self._sharpen(estimate)
        log_value, error = estimate.log_tail, estimate.error
        if what == PDF:
            log_value, error = estimate.log_density, estimate.density_error
        log_value *= stretch * stretch
        if x < least:
            doubled = self._choose(2 * least, df, False)
            self._sharpen(doubled)
            power = np.round((doubled.log_tail - estimate.log_tail) / math.log(2)) - (what == PDF)
            if power:
                log_value += power * (math.log(x) - math.log(least)) if x else -math.inf
        rounding = NOISE * (1 + abs(log_value)) if log_value > -math.inf else 0.0
        errors = (error, rounding) if miss else (0.0, error + rounding)
        if what == PDF:
            record(report, i, log_value, *errors, log_value)
        else:
            record_tail(report, i, estimate.upper != (what == SF), log_value, *errors, math.nan)

    def _sharpen(self, estimate: Estimate) -> bool:
        """Double the lattice until the tolerance is met. Return whether the promise was missed."""
        while True:
            seconds = 2 * estimate.size * estimate.seconds * len(estimate.scales)
            last = estimate.size == LAST_SIZE or seconds > LONG_SECONDS
            if estimate.step:
                error, relative = estimate.density_error, estimate.density_error
                absolute = error * math.exp(min(estimate.log_density, 0.0)) / DENSITY_ALLOWANCE
            else:
                tail = math.exp(estimate.log_tail)
                absolute = estimate.error * tail
                relative = estimate.error if tail < 0.5 else absolute / max(1 - tail, 1e-300)
            atol = self.atol or (PROMISE if seconds > SHORT_SECONDS or last else AIM)
            met = absolute <= atol and relative <= self.rtol + NOISE * abs(max(estimate.log_tail, -1e300))
            if met or last:
                return not met
            estimate.double()

    def _choose(self, x: float, df: float, density: bool) -> Estimate:
        """Return the estimator that promises the least error for its cost, after its first points."""
        df = min(df, 1e30) if df < math.inf and x < FAR else df  # the draws of S would not differ
        # A step that is small beside the scale on which the log tail bends, and far above rounding.
        reach = max(1.0, abs(x) / math.sqrt(df))
        step = 1e-4 * min(abs(x) if self.bounded else math.inf, reach) * density
        log_bound, hazard = self._bonferroni(x, df) if x > 0 else (math.inf, 0.0)
        if log_bound < math.log(RARE):
            return self._outside(x, df, step, log_bound, hazard)
        inside = self._inside(x, df, step)
        tail = math.exp(inside.log_tail)
        if tail < 0.5 or x <= 0:
            return inside
        outside = self._outside(x, df, step, log_bound, hazard)
        if 1 - tail < RARE:
            return outside
        # Separation of variables has the smoother integrand, so its error falls the faster.
        gain = 1 + 12 / self.root.shape[1]
        errors = tail * inside.error / gain, math.exp(outside.log_tail) * outside.error
        if density:
            errors = inside.density_error / gain, outside.density_error
        return inside if errors[0] ** 2 * inside.seconds <= errors[1] ** 2 * outside.seconds else outside

    def _bonferroni(self, x: float, df: float) -> tuple[float, float]:
        """Return the log of the sum of the coordinates' upper tails, and their density over their tail."""
        single = OneFactor(np.array([[[0.0, 1.0, 0.0, 1.0]]]), False)
        report = np.empty((FIELDS, 1))
        single.evaluate(SF, np.array([x]), np.zeros(1, np.int64), np.array([df]), report)
        log_tail, log_density = report[[LOG_VALUE, LOG_DENSITY], 0].tolist()
        hazard = math.exp(log_density - log_tail) if log_tail > -1e9 else 1 / (1 / x + x / df)
        return log_tail + math.log(len(self.root) * (1 + self.two_sided)), hazard

    def _outside(self, x: float, df: float, step: float, log_bound: float, hazard: float) -> Estimate:
        centre = 0.0 if df == math.inf else math.log(math.sqrt(df)) - math.log(math.hypot(math.sqrt(df), x))
        scale = scale_about(x, df, centre, 2 * df)
        estimate = Outside(scale, step, self.root, self._gaps, self.two_sided, log_bound, hazard)
        estimate.double()
        return estimate

    def _inside(self, x: float, df: float, step: float) -> Estimate:
        factor, ends = separate_variables(self.root, x / math.hypot(1, x / math.sqrt(df)), self.two_sided)
        estimate = Inside(
            scale_about(x, df, 0.0, 2 * df), step, factor, ends, np.zeros(ends.size), self.two_sided
        )
        estimate.double()
        if estimate.log_tail < math.log(RARE):
            tilter = Tilter(factor, ends, self.two_sided)
            centre, curvature = tilter.peak(x, df) if df < math.inf else (0.0, 0.0)
            tilts = tilter.tilts(x * math.exp(centre / 2) * math.exp(centre / 2))
            estimate = Inside(
                scale_about(x, df, centre, curvature), step, factor, ends, tilts, self.two_sided
            )
            estimate.double()
        return estimate

    @functools.cached_property
    def _gaps(self) -> Floats:
        return 1 / np.maximum([1 - self.corr, 1 + self.corr], EPSILON)


def _surrounds_origin(root: Floats) -> bool:
    """Return whether some mixture of the coordinates is always 0, so that their maximum is never negative."""
    from scipy.optimize import nnls

    target = np.append(np.zeros(root.shape[1]), 1.0)
    return bool(nnls(np.vstack([root.T, np.ones(len(root))]), target, maxiter=30 * len(root))[1] < DEPENDENT)
