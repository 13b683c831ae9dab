"""Quantiles of any distribution, by a search on the logarithm of the smaller tail."""

from typing import TYPE_CHECKING

import numpy as np

from .._arguments import Floats, Indices
from ..kernels import _roots as roots
from ..kernels._report import CDF, FIELDS, SF

if TYPE_CHECKING:
    from ._base import Distribution

# Bisection alone closes any bracket in 66 steps, and takes over whenever the faster steps stall.
MOST_STEPS = 400


def solve_quantiles(distribution: "Distribution", upper: bool, q: Floats, rows: Indices, x: Floats) -> Floats:
    """Do the work of `Distribution._invert`."""
    low, high = distribution._ends(rows)
    flipped = q > 0.5
    tail, from_above = np.where(flipped, 1 - q, q), flipped != upper
    x[:] = np.where(tail >= 0, np.where(from_above, high, low), np.nan)
    errors = np.zeros(q.size)
    open_ = (tail > 0) & (low < high)
    for side in (False, True):
        chosen = np.flatnonzero(open_ & (from_above == side))
        if chosen.size:
            x[chosen], errors[chosen] = _search(
                distribution, side, np.log(tail[chosen]), rows[chosen], low[chosen], high[chosen]
            )
    return errors


def _search(
    distribution: "Distribution", upper: bool, log_tail: Floats, rows: Indices, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    state = np.full((roots.STATE_ROWS, rows.size), np.nan)
    with np.errstate(all="ignore"):
        guess, state[roots.SCALE] = distribution._start(upper, log_tail, rows)
        state[roots.POINT] = np.fmin(np.fmax(guess, np.nextafter(low, high)), np.nextafter(high, low))
    state[roots.TARGET], state[roots.LOW], state[roots.HIGH] = log_tail, low, high
    state[roots.END], state[roots.OUTCOME] = high if upper else low, np.inf
    options = upper, distribution._heavy_tails, distribution._rtol, distribution._atol
    active = np.arange(rows.size)
    for _ in range(MOST_STEPS):
        report = np.empty((FIELDS, active.size))
        distribution._evaluate(SF if upper else CDF, state[roots.POINT][active], rows[active], report)
        active = active[: roots.advance(*options, report, state, active)]
        if not active.size:
            break
    return state[roots.POINT], state[roots.OUTCOME]


def rough_deviate(log_tail: Floats) -> Floats:
    """Return the normal deviate with this upper tail, to about 0.1: enough for a first guess."""
    square = -2 * (log_tail + np.log(2))
    return (
        np.sqrt(np.maximum(square - np.log1p(np.pi / 2 * square) + np.pi / 8 * square / (1 + square) ** 2, 0))
        + np.minimum(square, 0.3) / 2
    )
