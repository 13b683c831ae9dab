"""The forms N - rD of a ratio N/D: the ratio is at most r where that form is at most 0."""

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..kernels._forms import Forms
from ..kernels._jacobi import jacobi_rotations
from ..kernels._report import EPSILON
from ._matrices import complete_squares
from ._pencil import Pencil

# If rD outweighs N by this much and D is as far from full rank, LAPACK would lose that factor in accuracy.
GRADED_FROM = 256
MOST_SWEEPS = 60  # Jacobi's method converges quadratically, in under 10


class Eigenform(NamedTuple):
    """One slice in its eigenbasis."""

    weights: Floats
    vectors: Floats
    linear: Floats
    constant: float
    relative: bool  # the small weights keep their relative accuracy


class Slices(NamedTuple):
    """Slices at several r, each times a power of two. The first axis is r, and the second the terms."""

    weights: Floats
    nc: Floats
    sigma: Floats
    loc: Floats
    residue: Floats
    blur: Floats  # eps times this is the error of a weight, from rounding N
    point_blur: Floats  # and from rounding rD

    def forms(self) -> Forms:
        starts = np.arange(self.loc.size + 1) * self.weights.shape[1]
        return Forms(self.weights.ravel(), np.ones(1), self.nc.ravel(), starts, self.sigma, self.loc)


def multipliers(pencil: Pencil, r: Floats) -> tuple[Floats, Floats]:
    """Return the multipliers of the pencil's two matrices that give N - rD and lie evenly about 1."""
    mantissa, octave = np.frexp(r)
    apart = np.where(r == 0, 0, np.clip(octave - pencil.octave, -1900, 1900))
    return np.ldexp(1.0, -(apart // 2)), np.ldexp(mantissa, apart - apart // 2)


def eigenform(pencil: Pencil, first: float, second: float) -> Eigenform:
    """Diagonalise ``first * pencil.above - second * pencil.below``."""
    whole, n = first * pencil.above - second * pencil.below, pencil.mean.size
    matrix, least = whole[:n, :n].copy(), pencil.below.diagonal()[:n].min(initial=1)
    relative = pencil.commuting or (abs(second) > GRADED_FROM * first and least * GRADED_FROM < 1)
    if relative:
        turned = np.eye(n)
        for _ in range(MOST_SWEEPS):
            if not sum(jacobi_rotations(matrix, turned, row) for row in range(n)):
                break
        weights, vectors = matrix.diagonal().copy(), turned.T
    else:
        weights, vectors = np.linalg.eigh(matrix)
    return Eigenform(weights, vectors, 2 * whole[n, :n] @ vectors, whole[n, n], relative)


def slices_at(pencil: Pencil, r: Floats) -> Slices:
    above, below, mean = pencil.above, pencil.below, pencil.mean
    firsts, seconds = multipliers(pencil, r)
    if pencil.commuting:
        kept, taken = np.outer(firsts, above.diagonal()), np.outer(seconds, below.diagonal())
        zeros, whole = np.zeros(r.size), kept - taken
        loc = whole[:, -1].copy()
        return Slices(whole[:, :-1], mean**2, zeros, loc, zeros, abs(kept[:, :-1]), abs(taken[:, :-1]))
    parts = []
    for first, second in zip(firsts, seconds, strict=True):
        weights, vectors, linear, constant, relative = eigenform(pencil, first, second)
        blur, point_blur = np.full(mean.size, pencil.norm), np.ones(mean.size)
        if relative:
            blur = (abs(vectors) * (abs(above[:-1, :-1]) @ abs(vectors))).sum(axis=0)
            point_blur = below.diagonal()[:-1] @ vectors**2
        form = complete_squares(weights, mean @ vectors, linear, constant)
        parts.append((*form, first * blur, abs(second) * point_blur))
    return Slices(*map(np.array, zip(*parts, strict=True)))


def error_from(blur: Floats, pencil: Pencil, slices: Slices, side: Floats, log_tail: Floats) -> Floats:
    """Estimate what a blur of the weights does, relatively, to the tails on these sides (+1 is upper)."""
    weights = slices.weights
    if not weights.size:
        return np.zeros(side.size)
    # An nc that comes of a linear term is cancelled by loc, and does not move with its weight.
    nc = np.minimum(slices.nc, pencil.mean @ pencil.mean)
    lead = np.arange(side.size), np.argmax(side[:, None] * weights, axis=1)
    with np.errstate(all="ignore"):
        # Near an end of the support, the tail goes as a power of the last weight of its sign.
        power = weights.shape[1] / 2 + np.minimum(-log_tail, nc.sum(axis=-1))
        # Elsewhere, a weight times its nc shifts the form.
        spread = np.hypot(np.hypot.reduce(weights * np.sqrt(2 + 4 * slices.nc), axis=1), slices.sigma)
        shift = (blur * nc).sum(axis=1) / spread
        error = EPSILON * (blur[lead] / abs(weights[lead]) * power + shift * np.sqrt(1 - 2 * log_tail))
    return np.where(np.isfinite(error), error, 0.0)
