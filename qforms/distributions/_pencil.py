"""The two forms of a ratio, in the basis where the denominator is diagonal and every true zero is exact."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._arguments import Floats
from ._matrices import Normal, Quadratic, eigen, is_diagonal, require_semidefinite, rounding, substitute


class Pencil(NamedTuple):
    """The ratio 2**octave (u' above u) / (u' below u), where u is N(mean, I) followed by a 1.

    The greatest entry of each matrix is near 1.
    """

    above: Floats
    below: Floats
    mean: Floats
    octave: int
    norm: float  # of `above`
    commuting: bool  # both matrices are diagonal


class Reach(NamedTuple):
    """The support of a ratio, and the power of x at which an infinite tail falls."""

    low: float
    high: float
    tail_index: float


def make_pencil(A: Floats, B: Floats, normal: Normal) -> Pencil:
    own = np.linalg.eigvalsh(B / 2 + B.T / 2)
    require_semidefinite("B", B / 2 + B.T / 2, own.min(initial=0), own.max(initial=0))
    (above, above_noise, above_octave), (below, below_noise, below_octave) = (
        _bordered(substitute(matrix, np.zeros(len(A)), 0.0, normal)) for matrix in (A, B)
    )
    n = normal.mean.size
    # A negative eigenvalue of B shows how much noise the positive ones carry.
    values, basis = eigen(
        below[:n, :n], max(below_noise, -10 * own.min(initial=0) / (own.max(initial=0) or 1))
    )
    if not is_diagonal(below[:n, :n]) and values.min() <= 0 and np.any((values > 0) & (values < 0.01)):
        # B's small eigenvalues blur its null space. The part that A shares is sharper in the two together.
        _, sizes, directions = np.linalg.svd(np.vstack([above[:, :n], below[:, :n]]), full_matrices=False)
        span = directions[sizes > rounding(n) * sizes[0]].T
        values, basis = eigen(span.T @ below[:n, :n] @ span, below_noise)
        basis = span @ basis
    order = np.argsort(values, kind="stable")
    values, basis = np.maximum(values[order], 0.0), basis[:, order]
    if not values.any() and not below[n, n] > 0:
        raise ValueError("B must not be zero wherever x can lie, got x'Bx = 0 with probability 1")

    exact = is_diagonal(above) and is_diagonal(below)
    norm = abs(np.linalg.eigvalsh(above)).max()
    noise = above_noise if exact else max(above_noise, rounding(n) * norm)
    # Among equal eigenvalues of B the basis is free, and is spent on A. If they commute, A ends up diagonal.
    breaks = np.flatnonzero(np.diff(values) > rounding(n) * values[1:]) + 1
    for cluster in np.split(np.arange(values.size), breaks):
        if cluster.size > 1 and not exact:
            part = basis[:, cluster]
            basis[:, cluster] = part @ np.linalg.eigh(part.T @ above[:n, :n] @ part)[1]
    turn = linalg.block_diag(basis, 1.0)
    above = turn.T @ above @ turn
    above = np.where(abs(above + above.T) <= 2 * noise, 0.0, (above + above.T) / 2)
    border, below = below[n] @ turn, np.diag([*values, 0.0])
    border[:-1][(values == 0) & (abs(border[:-1]) <= rounding(n))] = 0.0
    below[-1] = below[:, -1] = border
    used = np.append(above[:-1].any(axis=1) | below[:-1].any(axis=1), True)
    above, below, mean = above[used][:, used], below[used][:, used], (normal.mean @ basis)[used[:-1]]
    commuting = is_diagonal(above) and is_diagonal(below)
    return Pencil(above, below, mean, above_octave - below_octave, norm, commuting)


def _bordered(form: Quadratic) -> tuple[Floats, float, int]:
    """Return the form as one matrix over 2**octave, its noise, and the octave."""
    linear = np.where(abs(form.linear) <= form.linear_noise, 0.0, form.linear / 2)
    constant = 0.0 if abs(form.constant) <= form.constant_noise else form.constant
    matrix = np.block([[form.matrix, linear[:, None]], [linear, constant]])
    octave = math.frexp(abs(matrix).max())[1]
    return np.ldexp(matrix, -octave), math.ldexp(form.noise, -octave), octave


def complete_denominator(pencil: Pencil) -> tuple[Floats, Floats, Floats]:
    """Return `above`, the diagonal of `below` and the mean, shifted so that `below` has no linear part."""
    above, below, mean, *_ = pencil
    values = below.diagonal().copy()
    if not below[-1, :-1].any():
        return above, values, mean
    shift = np.divide(below[-1, :-1], values[:-1], out=np.zeros(mean.size), where=values[:-1] > 0)
    rest = values[-1] - shift @ below[-1, :-1]
    values[-1] = rest if rest > rounding(mean.size) * values[-1] else 0.0
    turn = np.eye(values.size)
    turn[:-1, -1] = -shift
    shifted = turn.T @ above @ turn
    shifted[abs(shifted) <= rounding(mean.size) * (abs(turn.T) @ abs(above) @ abs(turn))] = 0.0
    return shifted, values, mean + shift


def reach_of(pencil: Pencil) -> Reach:
    above, values, _ = complete_denominator(pencil)
    seen = values > 0
    # Where the denominator is 0, the numerator's own value decides first, and then its slope.
    own, vectors = eigen(above[np.ix_(~seen, ~seen)], 0.0)
    slopes = above[np.ix_(seen, ~seen)] @ vectors
    sloped = bool(np.any(abs(slopes[:, own == 0]) > rounding(values.size)))
    rank = int(np.count_nonzero(values))
    tail_index = math.inf if seen[-1] else rank / 2 if own.any() else rank if sloped else math.inf
    if sloped or own.min(initial=0) < 0 < own.max(initial=0):
        return Reach(-math.inf, math.inf, tail_index)
    coupling = slopes[:, own != 0]
    reduced = above[np.ix_(seen, seen)] - (coupling / own[own != 0]) @ coupling.T
    if is_diagonal(reduced):
        ends = reduced.diagonal() / values[seen]
    else:
        ends = np.linalg.eigvalsh(reduced / np.sqrt(values[seen]) / np.sqrt(values[seen])[:, None])
        ends[abs(ends) <= rounding(rank) * abs(above).max() / values.max()] = 0.0
    low, high = ends.min(), ends.max()
    if high - low <= rounding(rank) * abs(high):
        low = high = np.median(ends)
    with np.errstate(over="ignore"):
        low, high = np.ldexp([low, high], pencil.octave)
    return Reach(
        -math.inf if own.min(initial=0) < 0 else low, math.inf if own.max(initial=0) > 0 else high, tail_index
    )
