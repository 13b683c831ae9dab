"""Estimates of a tail of the maximum that sharpen as their lattice doubles, and know their error."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._arguments import Floats, Indices
from ..kernels._chi_mixture import log_chi_peak
from ..kernels._lanes import WIDTH
from ..kernels._lattice import BLOCK, Points, Scale, sum_inside, sum_overlaps

FIRST_SIZE, LAST_SIZE = 2**7, 2**20  # the generating vector is built for sizes up to the last
# With 16 shifts, Student's t exceeds this once in a thousand times.
STANDARD_ERRORS = 4.0
SECONDS_A_CALL = 0.02  # a kernel call is cut to about this, to let Ctrl-C through


@functools.cache
def lattice() -> tuple[Floats, Floats]:
    """Return the generating vector that scripts/build_lattice.py wrote, and the fixed shifts."""
    generator = np.load(Path(__file__).with_name("_lattice_generator.npy")).astype(np.float64)
    return generator, np.random.PCG64(0).random_raw(generator.size * WIDTH) * 2.0**-64


def scale_about(x: float, df: float, centre: float, curvature: float) -> Scale:
    """Return a way to draw S that suits a log integrand with this peak and curvature in log S."""
    if df == math.inf:
        return Scale(x, df, 0.0, 0.0, 0.0, 0.0)
    # These widths gave the least error on the test matrices; the left one keeps the weights bounded.
    width = min(0.6 / math.sqrt(curvature), 0.6)
    extra = 1.5 / max(df, curvature / 4)
    return Scale(x, df, log_chi_peak(df), centre + 0.5 * min(extra, 1.0), width + extra, width)


def mean_and_error(values: Floats) -> tuple[float, float]:
    """Return the mean of the shifts' estimates, and its error."""
    mean = float(values.sum()) / WIDTH
    gaps = values - mean
    return mean, STANDARD_ERRORS * math.sqrt(gaps @ gaps / (WIDTH * (WIDTH - 1)))


class Estimate(ABC):
    """The tail at x; with a `step`, also at x ± step on the same points, which gives the density."""

    upper: bool
    seconds: float  # the nominal cost of a point in all its shifts. No clock is read, so results repeat.

    def __init__(self, scale: Scale, step: float) -> None:
        self.step, self.size = step, 0
        self.scales = [scale._replace(x=scale.x + side * step) for side in ((-1, 1) if step else (0,))]
        self.sums: Floats = np.array(-np.inf)
        self.log_tail, self.error, self.log_density, self.density_error = -math.inf, *[math.inf] * 3

    @abstractmethod
    def _sum(self, points: Points, scale: Scale) -> Floats:
        """Return log sums over the points."""

    @abstractmethod
    def _shifts(self) -> tuple[float, Floats]:
        """Return a logarithm, and the tail over its exponential for each scale and each shift."""

    def _slopes(self, tails: Floats) -> Floats:
        """Return each shift's density, on the scale of `tails`."""
        return (tails[1] - tails[0]) / (2 * self.step)

    def double(self) -> None:
        """Add the points that halve the lattice's spacing."""
        for points in self._new_points():
            self.sums = np.logaddexp(self.sums, [self._sum(points, scale) for scale in self.scales])
        self.size = max(2 * self.size, FIRST_SIZE)
        level, tails = self._shifts()
        mean, error = mean_and_error(tails.sum(0) / len(tails))
        if mean > 0:
            self.log_tail, self.error = min(level + math.log(mean), 0.0), error / mean
        if self.step:
            mean, error = mean_and_error(self._slopes(tails))
            self.log_density = level + math.log(mean) if mean > 0 else -math.inf
            self.density_error = error / mean if mean > 0 else math.inf

    def _new_points(self) -> Iterator[Points]:
        number, first, step = (self.size, 1.0, 2.0) if self.size else (FIRST_SIZE, 0.0, 1.0)
        length = BLOCK * math.ceil(SECONDS_A_CALL / (BLOCK * self.seconds))
        for start in range(0, number, length):
            yield Points(*lattice(), number * step, first + step * start, step, min(length, number - start))


class Inside(Estimate):
    """The lower tail, by separation of variables."""

    upper = False

    def __init__(
        self, scale: Scale, step: float, factor: Floats, ends: Indices, tilts: Floats, two_sided: bool
    ) -> None:
        super().__init__(scale, step)
        self.arguments = factor, ends, tilts, two_sided
        self.seconds = 6e-8 * (ends.size + 1) + 5e-10 * factor.size

    def _sum(self, points: Points, scale: Scale) -> Floats:
        return sum_inside(points, scale, *self.arguments)

    def _shifts(self) -> tuple[float, Floats]:
        top = max(self.sums.max(), -1e300)
        return top - math.log(self.size), np.exp(self.sums - top)

    def _slopes(self, tails: Floats) -> Floats:
        # The logarithm is the straighter, far out in the tail.
        logs = np.maximum(self.sums, -1e300)
        return tails.mean(0) * (logs[1] - logs[0]) / (2 * self.step)


class Outside(Estimate):
    """The upper tail, as a share of the Bonferroni bound. `hazard` is that bound's density over itself."""

    upper = True

    def __init__(
        self,
        scale: Scale,
        step: float,
        root: Floats,
        gaps: Floats,
        two_sided: bool,
        log_bound: float,
        hazard: float,
    ) -> None:
        super().__init__(scale, step)
        self.arguments, self.log_bound, self.hazard = (root, gaps, two_sided), log_bound, hazard
        self.seconds = 6e-8 * (len(root) + 1) + 1.5e-9 * (1 + two_sided / 2) * len(root) ** 2

    def _sum(self, points: Points, scale: Scale) -> Floats:
        weights, shares = sum_overlaps(points, scale, *self.arguments).reshape(2, WIDTH)
        # Only the ratio counts. For a normal the weights are all equal, and may be too far out to add to.
        weights = weights if weights.min() > -1e9 else np.full(WIDTH, math.log(points.number))
        return np.array([weights, weights + shares])

    def _shifts(self) -> tuple[float, Floats]:
        return self.log_bound, np.exp(self.sums[:, 1] - self.sums[:, 0])

    def _slopes(self, tails: Floats) -> Floats:
        return self.hazard * tails.mean(0) - super()._slopes(tails)

    def double(self) -> None:
        super().double()
        # While few points have met an overlap, their spread cannot show how many were missed.
        unseen = 5 / (self.size * WIDTH)
        if self.log_bound - self.log_tail < 10 * unseen or self.log_bound < -1e12:
            self.error, self.density_error = self.error + unseen, self.density_error + 2 * unseen
