"""Checks on the means and covariances of two normal populations. With one variable, plain numbers do."""

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, finite, numeric, require, scalar, symmetric, vector, whole

# A dense decomposition of this order takes about a minute, and 200 MB a matrix.
MOST_FEATURES = 5000
MOST_SAMPLES = 10**9
# Rounding moves an eigenvalue by about 1e-16 of the largest, so one below this has under four good digits.
SINGULAR_EIGENVALUE = 1e-12


def mean_pair(mean1: ArrayLike, mean2: ArrayLike) -> tuple[Floats, Floats]:
    """Require two vectors of one length."""
    first = np.atleast_1d(numeric("mean1", mean1))
    if first.ndim != 1 or not first.size:
        raise ValueError(f"mean1 must be a vector that is not empty, got shape {first.shape}")
    if first.size > MOST_FEATURES:
        raise ValueError(f"mean1 has length {first.size:,}, past the limit of {MOST_FEATURES:,}")
    return finite("mean1", first), point("mean2", mean2, first.size)


def point(name: str, value: ArrayLike, p: int) -> Floats:
    return vector(name, np.atleast_1d(numeric(name, value)), p)


def covariance_matrix(name: str, value: ArrayLike, p: int) -> Floats:
    array = numeric(name, value)
    return symmetric(name, array.reshape(1, 1) if array.size == p == 1 else array, p)


def sample_sizes(n1: int, n2: int, least: int = 1) -> list[int]:
    return [int(scalar(name, whole(name, n, least, MOST_SAMPLES))) for name, n in (("n1", n1), ("n2", n2))]


def principal_axes(name: str, cov: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and the eigenvectors of a symmetric matrix that must be positive definite."""
    variances, axes = np.linalg.eigh(cov)
    if not variances[0] > SINGULAR_EIGENVALUE * variances[-1]:
        raise ValueError(f"{name} must be positive definite, but it is indefinite, singular or nearly so")
    return variances, axes


def whitener(name: str, cov: ArrayLike, p: int) -> Floats:
    """Return W such that W·cov·W' is the identity, whatever the variables' units."""
    matrix = covariance_matrix(name, cov, p)
    diagonal = np.diag(matrix)
    require(f"the diagonal of {name}", diagonal, diagonal > 0, "positive")
    units = np.sqrt(diagonal)
    # A correlation past 1 is refused in any case; the clip keeps an overflow out of the decomposition.
    variances, axes = principal_axes(name, np.clip(matrix / units / units[:, None], -2, 2))
    return axes.T / np.sqrt(variances)[:, None] / units
