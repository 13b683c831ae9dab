"""Reduce a quadratic function of a normal vector to a sum of independent chi-squares."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments as check
from .._arguments import MATRIX_ROUNDING, Floats
from ..kernels._report import EPSILON

LARGEST_ORDER = 20_000


class Normal(NamedTuple):
    """x = factor y + offset, where y is normal with this mean and the identity as its covariance."""

    factor: Floats | None  # None is the identity
    mean: Floats
    offset: Floats


class Quadratic(NamedTuple):
    """y' matrix y + linear' y + constant. Rounding has blurred the matrix by `noise`, and so on."""

    matrix: Floats
    linear: Floats
    constant: float
    noise: float
    linear_noise: float
    constant_noise: float


class Diagonal(NamedTuple):
    """The sum of weights chi2(1, nc), + sigma Z + loc + a residue that is below loc's last place."""

    weights: Floats
    nc: Floats
    sigma: float
    loc: float
    residue: float


def rounding(order: int) -> float:
    """Return how large a true 0 eigenvalue may come out, as a share of the largest."""
    return 4 * max(order, 16) * EPSILON


def is_diagonal(matrix: Floats) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def eigen(matrix: Floats, noise: float) -> tuple[Floats, Floats]:
    """Return the eigenvalues, with those that rounding could explain set to 0, and the eigenvectors."""
    if is_diagonal(matrix):
        values, vectors = matrix.diagonal().copy(), np.eye(len(matrix))
    else:
        values, vectors = np.linalg.eigh(matrix)
        noise = max(noise, rounding(len(matrix)) * abs(values).max())
    values[abs(values) <= noise] = 0.0
    return values, vectors


def require_semidefinite(name: str, matrix: Floats, least: float, greatest: float) -> None:
    if least < -MATRIX_ROUNDING * greatest:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(f"{name} must be positive semidefinite, got an eigenvalue of {lowest:.6g}")


def standardize(mean: ArrayLike | None, cov: ArrayLike | None, order: int) -> Normal:
    """Check a mean and a covariance, which may be singular, and factor them."""
    centre = np.zeros(order) if mean is None else check.vector("mean", mean, order)
    if cov is None:
        return Normal(None, centre, np.zeros(order))
    matrix = check.symmetric("cov", cov, order)
    variances = matrix.diagonal()
    require_semidefinite("cov", matrix, variances.min(initial=0), variances.max(initial=0))
    # The rank is judged on the correlations, so that it does not depend on the units of the coordinates,
    # unless a variance is itself rounding noise, which makes its correlations meaningless.
    largest = math.sqrt(variances.max(initial=0)) or 1.0
    for scales in (np.sqrt(np.where(variances > 0, variances, largest**2)), np.full(order, largest)):
        values, vectors = eigen(matrix / scales / scales[:, None], 0.0)
        if values.min(initial=0) >= -MATRIX_ROUNDING * values.max(initial=0):
            break
    require_semidefinite("cov", matrix, values.min(initial=0), values.max(initial=0))
    kept = values > 0
    factor = scales[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    along = (centre / scales) @ vectors
    whitened = along[kept] / np.sqrt(values[kept])
    # A mean that is far out along a direction of little variance stays in the offset: carried as a
    # noncentrality, it would multiply the rounding error of a tiny eigenvalue.
    lengths = abs(factor).max(axis=0, initial=0)
    whitened[(abs(whitened) > 30) & (lengths < 0.01 * lengths.max(initial=0))] = 0.0
    along[np.flatnonzero(kept)[whitened != 0]] = 0.0
    along[
        ~kept
        & (abs(along) <= rounding(order) * abs(centre / scales).max(initial=0))
        & (not is_diagonal(matrix))
    ] = 0.0
    return Normal(factor, whitened, scales * (vectors @ along))


def substitute(matrix: Floats, b: Floats, c: float, normal: Normal) -> Quadratic:
    """Write x' matrix x + b'x + c in terms of y."""
    matrix = matrix / 2 + matrix.T / 2
    factor, offset, eps = normal.factor, normal.offset, rounding(len(matrix))
    with np.errstate(all="ignore"):
        linear, linear_size = 2 * (matrix @ offset) + b, 2 * (abs(matrix) @ abs(offset)) + abs(b)
        constant, constant_size = offset @ (matrix @ offset + b) + c, abs(offset) @ linear_size + abs(c)
        noise = 0.0
        if factor is not None:
            if not is_diagonal(matrix) or np.count_nonzero(factor) > factor.shape[1]:
                noise = eps * ((abs(matrix) @ abs(factor)) * abs(factor)).sum(axis=0).max(initial=0)
            matrix = factor.T @ matrix @ factor
            linear, linear_size = linear @ factor, linear_size @ abs(factor)
    if not (np.isfinite(matrix).all() and np.isfinite(linear_size).all() and np.isfinite(constant_size)):
        raise ValueError("the matrix, mean and cov together overflow a float: rescale them")
    return Quadratic(
        matrix, linear, float(constant), noise, eps * linear_size.max(initial=0), eps * float(constant_size)
    )


def complete_squares(weights: Floats, mean: Floats, linear: Floats, constant: float) -> Diagonal:
    """Reduce the sum of weights y^2 + linear y, + constant, for y distributed as N(mean, I)."""
    # Below this, a weight changes no probability above 1e-300 by 1e-12. Above it, the residue stays small.
    flat = abs(weights) <= EPSILON / 16 * abs(linear)
    with np.errstate(all="ignore"):
        nc = np.where(flat, 0.0, (mean + linear / (2 * weights)) ** 2)
    check.require("the noncentrality from mean", nc, nc < np.inf, "finite")
    # A tiny weight beside a linear term gives a huge nc, which loc must cancel to its last bit.
    loc = Fraction(constant)
    for j in np.flatnonzero(linear):
        w, m = Fraction(weights[j]), Fraction(mean[j])
        loc += (w * m + Fraction(linear[j])) * m - w * Fraction(nc[j])
    return Diagonal(
        np.where(flat, 0.0, weights),
        nc,
        math.hypot(*(linear + 2 * weights * mean)[flat]),
        float(loc),
        float(loc - Fraction(float(loc))),
    )


def diagonalize(quadratic: Quadratic, mean: Floats) -> Diagonal:
    weights, vectors = eigen(quadratic.matrix, quadratic.noise)
    linear = quadratic.linear @ vectors
    linear[(weights == 0) & (abs(linear) <= quadratic.linear_noise) & (not is_diagonal(quadratic.matrix))] = (
        0.0
    )
    form = complete_squares(weights, mean @ vectors, linear, quadratic.constant)
    kept = form.weights != 0
    # A perfect square that was given multiplied out starts at exactly 0.
    loc, residue = (0.0, 0.0) if abs(form.loc) <= quadratic.constant_noise else (form.loc, form.residue)
    return Diagonal(form.weights[kept], form.nc[kept], form.sigma, loc, residue)
