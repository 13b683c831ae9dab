"""The fast path for a quadratic form: the trapezoid rule on a hyperbola through the saddlepoint.

With K the cumulant generating function and c > 0 the root of K'(s) = x + 1/s, put s = c (1 + z). Then

    sf(x) = exp(K(c) - cx) / pi * Im integral of exp(psi(z)) dz / (1 + z),
    psi(z) = sum of [-(df/2) log(1 - a z) + g a z / (1 - a z)] + (sigma c)^2 (z + z^2/2) - c x z,

from z = 0 into the upper half plane, where d = 1 - 2wc, a = 2wc/d and g = nc/(2d). The density has c in place
of 1/(1 + z). The lower tail is the upper tail of the negated form. A point on which the error estimate is too
large is declined, and goes to `_descent`.
"""

import math

import numpy as np

from .._arguments import Floats, Indices
from ._compile import inlined, jit, kernel
from ._elementary import atan2, complex_log1p, exp, log_near, sincos
from ._forms import Outline, is_interior, log_edge_value, most_terms, outline, term, term_lanes, terms_of
from ._lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    floor,
    lane_numbers,
    load,
    maximum,
    power_of_two,
    shift_in,
    splat,
    store,
    total,
    where,
)
from ._report import CDF, DECLINED, EPSILON, LOG_TWO, PDF, SF, conditioning_of, record, record_tail

# The path is z = b (sin(TILT) (cosh u - 1) + i cos(TILT) sinh u), leaning towards the sign of x. This tilt is
# midway between where exp(-xz) and where exp(z^2) stops decaying.
TILT = math.pi / 8
STEP = 0.09
UPRIGHT_STEP = 0.15  # at x = 0 the path does not lean, which doubles the strip of convergence
FARTHEST_NODE = 100.0  # in u; it keeps each factor 1 - a z within range

ACCEPTED_ERROR = 4e-12
NEGLIGIBLE = 1e-15
# The phase advance between nodes from which they count as aliased, a little short of the full turn.
ALIASED_PHASE = 5.5
# A complex logarithm costs about as much as this many multiplications.
MOST_FACTORS = 8

# The rows of the scratch array: a, 1/d and then g, and the df if it is multiplied out or else minus half of it.
SLOPE, PULL, POWER = 0, 1, 2


@jit
def _saddlepoint(
    weights: Floats,
    df: Floats,
    nc: Floats,
    sigma: float,
    sign: float,
    x: float,
    form: Outline,
    scratch: Floats,
) -> tuple[float, float, float]:
    """Return c, the second derivative of the exponent in z, and the greatest a. Leave a and 1/d in `scratch`.

    The unknown is r = c / (1 - 2 top c), which runs over all positive numbers and gives each d without
    cancellation. c is NaN if no root is found.
    """
    n, top = weights.size, form.top if sign > 0.0 else form.bottom
    excess = x - sign * form.mean
    r = (excess + math.sqrt(excess * excess + 4.0 * form.variance)) / (2.0 * form.variance)
    low, high = 0.0, np.inf
    for _ in range(60):
        widening = 1.0 + 2.0 * top * r
        first = second = third = splat(0.0)
        for j in range(0, n, WIDTH):
            w = sign * load(weights, j, n, 0.0)
            q = 1.0 / (1.0 + 2.0 * r * (top - w))
            a, inverse = 2.0 * r * w * q, widening * q
            store(scratch[SLOPE], j, n, a)
            store(scratch[PULL], j, n, inverse)
            k, shift = term_lanes(df, j), term_lanes(nc, j) * inverse
            first += a * (k + shift)
            second += a * a * (k + 2.0 * shift)
            third += a * a * a * (k + 3.0 * shift)
        gap = 1.0 / widening
        c = r * gap
        normal = sigma * c * sigma * c
        residual = 0.5 * total(first) + normal - c * x - 1.0
        curvature = 0.5 * total(second) + normal + 1.0
        if residual * residual < 0.1 * curvature:
            return c, curvature, 2.0 * top * r
        if residual > 0.0:
            high = r
        else:
            low = r
        # Solve A + B t - C/t = 0, fitted to two derivatives, for t = the new r over the old. This is exact
        # for one central term, in either tail, and for a normal.
        slope = curvature * gap
        falling = min(max(slope * (1.0 - gap) - (0.5 * total(third) - 1.0) * gap * gap, 0.0), slope)
        rising = slope - falling
        level = residual - rising + falling
        root = math.sqrt(level * level + 4.0 * rising * falling)
        t = 2.0 * falling / (level + root) if level > 0.0 else (root - level) / (2.0 * rising)
        r *= min(t, 1e6) if t > 0.0 else 1 / 16
        if not low < r < high:
            r = math.sqrt(low * high)
    return np.nan, np.nan, np.nan


@jit
def _cumulant_function(n: int, df: Floats, nc: Floats, scratch: Floats) -> tuple[float, float]:
    """Return the terms' part of K(c), and its rounding error in units of eps. Finish filling in `scratch`."""
    value = rounding = splat(0.0)
    for j in range(0, n, WIDTH):
        a, inverse = load(scratch[SLOPE], j, n, 0.0), load(scratch[PULL], j, n, 1.0)
        k, shift = where(a == 0.0, 0.0, term_lanes(df, j)), where(a == 0.0, 0.0, term_lanes(nc, j))
        part = 0.5 * (k * log_near(inverse, a) + shift * a)
        multiplied = (k == floor(k)) & (k <= MOST_FACTORS)
        value += part
        rounding += 2.0 * abs(part) + where(multiplied, 0.5 * k, 0.0)
        store(scratch[PULL], j, n, 0.5 * shift * inverse)
        store(scratch[POWER], j, n, where(multiplied, k, -0.5 * k))
    return total(value), total(rounding)


@inlined
def _exponent_of_terms(n: int, scratch: Floats, x: Lanes, y: Lanes, steepest: float) -> tuple[Lanes, Lanes]:
    """Return the two parts of the sum in psi at z = x + iy, where no |a| is above `steepest`.

    The factors of small whole df go into one running product, which takes a single logarithm at the end. Its
    phase is followed by counting the half turns: each factor turns it by less than one, in a known direction.
    """
    real, imaginary = splat(1.0), splat(0.0)
    doublings = half_turns = size = phase = splat(0.0)
    below = imaginary < 0.0
    capacity = int(450.0 / (1.0 + binary_exponent(2.0 + steepest * (abs(x) + y))[WIDTH - 1]))
    room = capacity
    for j in range(n):
        a, g, power = scratch[SLOPE, j], scratch[PULL, j], scratch[POWER, j]
        u, v = 1.0 - a * x, a * y
        if g != 0.0:
            pull = g / (u * u + v * v)
            size += pull * (a * x * u - v * v)
            phase += pull * v
        if power < 0.0:
            log_size, angle = complex_log1p(-a * x, -v)
            size += power * log_size
            phase += power * angle
        while power > 0.0:
            real, imaginary = real * u + imaginary * v, imaginary * u - real * v
            now_below = imaginary < 0.0
            half_turns = where(now_below ^ below, half_turns - math.copysign(0.5, a), half_turns)
            below = now_below
            power -= 1.0
            room -= 1
            if room == 0:
                exponent = binary_exponent(maximum(abs(real), abs(imaginary)))
                real, imaginary = real * power_of_two(-exponent), imaginary * power_of_two(-exponent)
                doublings += exponent
                room = capacity
    square = real * real + imaginary * imaginary
    size -= 0.25 * log_near(square, square - 1.0) + 0.5 * LOG_TWO * doublings
    return size, phase - 0.5 * atan2(imaginary, real) + math.pi * floor(-half_turns)


@jit
def _trapezoid(
    density: bool,
    n: int,
    scratch: Floats,
    linear: float,
    normal: float,
    width: float,
    lean: float,
    step: float,
    steepest: float,
    horizon: float,
) -> tuple[float, float, float, float]:
    """Return the integral over pi, its relative error, its cancellation, and the density's integral over pi.

    `linear` z + `normal` z^2/2 is the rest of psi. Until |z| reaches `horizon` the integrand may decay too
    slowly for its present size to bound what is left.
    """
    along, across = lean * math.sin(TILT) * width, (math.cos(TILT) if lean != 0.0 else 1.0) * width
    growth = exp(step * lane_numbers())
    stride = growth[WIDTH - 1] * growth[1]
    shrink = 1.0 / growth
    parity = 1.0 - 2.0 * (lane_numbers() - 2.0 * floor(0.5 * lane_numbers()))
    share = where(lane_numbers() == 0.0, 0.5, 1.0)
    wanted = densities = mass = aliased = splat(0.0)
    last_phase = 0.0
    for _ in range(int(FARTHEST_NODE / (WIDTH * step))):
        cosh, sinh = 0.5 * (growth + shrink), 0.5 * (growth - shrink)
        x, y = along * (cosh - 1.0), across * sinh
        size, phase = _exponent_of_terms(n, scratch, x, y, steepest)
        size += linear * x + 0.5 * normal * (x * x - y * y)
        phase += (linear + normal * x) * y
        modulus = share * exp(size)
        sine, cosine = sincos(phase)
        dx, dy = modulus * along * sinh, modulus * across * cosh
        real, imaginary = cosine * dx - sine * dy, cosine * dy + sine * dx
        densities += imaginary
        if not density:
            inverse = 1.0 / ((1.0 + x) * (1.0 + x) + y * y)
            real, imaginary = (
                (real * (1.0 + x) + imaginary * y) * inverse,
                (imaginary * (1.0 + x) - real * y) * inverse,
            )
        magnitude = abs(real) + abs(imaginary)
        wanted += imaginary
        mass += magnitude
        aliased += where(abs(phase - shift_in(last_phase, phase)) > ALIASED_PHASE, magnitude, 0.0)
        left = magnitude[WIDTH - 1] * max(1.0, horizon / y[WIDTH - 1])
        if not left > NEGLIGIBLE * width:
            value = total(wanted)
            # The error falls geometrically with the number of nodes, so halving the step squares it.
            coarse = total(wanted * parity) / value
            error = coarse * coarse + (total(aliased) + 10.0 * left / step) / abs(value)
            return value * step / math.pi, error, total(mass) / abs(value), total(densities) * step / math.pi
        growth, shrink = growth * stride, shrink * (1.0 / stride)
        share, last_phase = splat(1.0), phase[WIDTH - 1]
    return np.nan, np.inf, np.inf, np.nan


@jit
def _integrate(
    density: bool,
    weights: Floats,
    df: Floats,
    nc: Floats,
    sigma: float,
    sign: float,
    x: float,
    form: Outline,
    scratch: Floats,
) -> tuple[float, float, float]:
    """Return the log of the density or the upper tail of the form times `sign`, its error, and the log density."""
    c, curvature, greatest = _saddlepoint(weights, df, nc, sigma, sign, x, form, scratch)
    if not 0.0 < c < np.inf:
        return np.nan, np.inf, np.nan
    exponent, rounding = _cumulant_function(weights.size, df, nc, scratch)
    normal = sigma * c * sigma * c
    exponent += 0.5 * normal - c * x
    rounding = EPSILON * (rounding + normal + 2.0 * abs(c * x))

    # What is left past a node is at most 2/freedom times its size for a tail. The density's integrand has one
    # more power of z, so it may not decay at all until x or sigma, or else the last of the terms, takes hold.
    horizon = 0.0
    if density:
        horizon = 1.0 / max(abs(c * x), sigma * c)
        if form.freedom >= 3.0:
            gentlest = np.inf
            for j in range(weights.size):
                if weights[j] != 0.0:
                    gentlest = min(gentlest, abs(scratch[SLOPE, j]))
            horizon = min(horizon, 1.0 / gentlest)

    steepest = max(greatest, 1.0)
    width = min(2.0 / math.sqrt(curvature), 1.5 / steepest)
    lean, step = (0.0, UPRIGHT_STEP) if x == 0.0 else (math.copysign(1.0, x), STEP)
    for _ in range(2):
        value, error, cancellation, slope = _trapezoid(
            density, weights.size, scratch, normal - c * x, normal, width, lean, step, steepest, horizon
        )
        if not ACCEPTED_ERROR / 2 < error < 1e-3:
            break
        step *= 0.5
    error += rounding + cancellation * EPSILON * (8.0 + min(rounding / EPSILON, 50.0))
    log_density = exponent + math.log(c * slope)
    return log_density if density else exponent + math.log(value), error, log_density


@kernel
def hyperbola(
    what: int,
    weights: Floats,
    df: Floats,
    nc: Floats,
    starts: Indices,
    sigma: Floats,
    loc: Floats,
    x: Floats,
    rows: Indices,
    report: Floats,
) -> int:
    """Fill in a report on a batch of `Forms`, and return how many points are declined."""
    scratch = np.empty((3, most_terms(starts, rows)))
    form = Outline(0.0, 0.0, 0.0, 0.0, 0.0)
    declined = 0
    for i in range(x.size):
        row = rows[i]
        w, k, shift = terms_of(weights, starts, row), terms_of(df, starts, row), terms_of(nc, starts, row)
        if i == 0 or row != rows[i - 1]:
            form = outline(w, k, shift, sigma[row])
        at = x[i] - loc[row]
        if not is_interior(what, at, sigma[row], form):
            record(report, i, log_edge_value(what, at, w, k, shift, form), 0.0, 0.0, np.nan)
            continue
        sign = 1.0 if at >= form.mean else -1.0
        log_value, error, log_density = np.nan, np.inf, np.nan
        # Outside this range of scales, squares and ratios of the weights lose digits to underflow.
        if 1e-200 < form.variance < 1e200 and form.freedom > 0.05:
            log_value, error, log_density = _integrate(
                what == PDF, w, k, shift, sigma[row], sign, sign * at, form, scratch
            )
        conditioning = conditioning_of(log_value)
        # With tiny df, the tail beyond the mean can be the larger one.
        if not (abs(log_value) < np.inf and error <= ACCEPTED_ERROR + conditioning) or (
            what != PDF and log_value > -0.2
        ):
            record(report, i, np.nan, DECLINED, 0.0, np.nan)
            declined += 1
        elif what == PDF:
            record(report, i, log_value, error, conditioning, log_density)
        else:
            record_tail(
                report, i, what != (SF if sign > 0.0 else CDF), log_value, error, conditioning, log_density
            )
    return declined
