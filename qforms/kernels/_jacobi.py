"""Jacobi's eigenvalue method, which keeps the small eigenvalues of a graded matrix."""

import math

from .._arguments import Floats
from ._compile import kernel
from ._report import EPSILON


@kernel
def jacobi_rotations(matrix: Floats, vectors: Floats, p: int) -> int:
    """Rotate away row p of a symmetric matrix right of the diagonal, and turn the rows of `vectors` with it.

    Return the number of rotations. The matrix is diagonal when no row needs one.
    """
    n, count = len(matrix), 0
    for q in range(p + 1, n):
        first, second, off = matrix[p, p], matrix[q, q], matrix[p, q]
        if abs(off) <= EPSILON * math.sqrt(abs(first)) * math.sqrt(abs(second)):
            continue
        half_gap = 0.5 * (second - first)
        tangent = off / (half_gap + math.copysign(math.hypot(half_gap, off), half_gap))
        cosine = 1.0 / math.hypot(1.0, tangent)
        sine = tangent * cosine
        for rows in (matrix, vectors):
            for k in range(n):
                rows[p, k], rows[q, k] = (
                    cosine * rows[p, k] - sine * rows[q, k],
                    sine * rows[p, k] + cosine * rows[q, k],
                )
        for k in range(n):
            matrix[k, p], matrix[k, q] = matrix[p, k], matrix[q, k]
        matrix[p, p], matrix[q, q] = first - tangent * off, second + tangent * off
        matrix[p, q] = matrix[q, p] = 0.0
        count += 1
    return count
