"""The fallback for a quadratic form: Gauss-Legendre panels that follow the integrand downhill.

It takes the integral that `_hyperbola` describes, along another path and with none of the same arithmetic.
Each panel works in its own unit of z, a power of two, so the path may be of any length.
"""

import cmath
import math

import numpy as np

from .._arguments import Floats, Indices
from ._compile import inlined, jit, kernel
from ._denominator import Denominator, log_tilted_mean
from ._double_double import add_product
from ._elementary import complex_log1p, exp, sincos
from ._forms import mean_from, most_terms, outline, term, terms_of
from ._lanes import WIDTH, Lanes, largest, load, splat, total
from ._report import CDF, EPSILON, LOG_TWO, PDF, SF, conditioning_of, record, record_tail
from ._saddlepoint import INVERSE, OCTAVE, PULL, SHIFT, SLOPE, TABLE_ROWS, Saddle, saddlepoint


def _panel_rule() -> Floats:
    """Return the nodes and weights on [0, 1], and the weights that give the last two Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(WIDTH)
    last_two = np.polynomial.legendre.legvander(nodes, WIDTH - 1).T[-2:] * weights * (WIDTH - 1)
    return np.array([(nodes + 1) / 2, weights / 2, *last_two])


RULE = _panel_rule()

# The path keeps within this angle of the vertical, where a normal term still decays and no singularity is near.
WIDEST_ANGLE = math.radians(40)
# A panel is halved until its last Legendre coefficients are this small. The rule's error is about their square.
ROUGHEST_PANEL = 1e-7
MOST_PANELS = 6000  # enough to cross every magnitude of a float twice
NEGLIGIBLE = 1e-17
# Beyond this, the logarithm of the integral is below the last place of the exponent.
EXPONENT_ALONE = 1e20

# A term with |a z| below FOLDED_BELOW joins one power series, whose linear part is set against x exactly.
FOLDED_BELOW, SERIES_TERMS = 0.125, 18
# From 2**POWER_LAW_FROM on, a factor 1 - a z is -a z, and the rest of its size is carried as a logarithm.
POWER_LAW_FROM = 250

# One more row of the table: a in the panel's unit.
SCALED = TABLE_ROWS


@jit
def _fold(
    weights: Floats,
    df: Floats,
    nc: Floats,
    sigma: float,
    sign: float,
    x: tuple[float, float],
    saddle: Saddle,
    unit: int,
    table: Floats,
    series: Floats,
) -> tuple[float, float]:
    """Express the terms in the unit 2**unit of z, for |z| up to one unit.

    Return half the df of the terms with |a z| > 1, and the log of the least |a z| of all.
    """
    octave = saddle.octave + unit
    normal = math.ldexp(sigma, octave) * saddle.mantissa
    series[:] = 0.0
    series[1], series[2] = math.ldexp(sigma, saddle.octave) * saddle.mantissa * normal, 0.5 * normal * normal
    high, low = -math.ldexp(x[0], octave), -math.ldexp(x[1], octave)
    active, least = 0.0, np.inf
    for j in range(weights.size):
        h, g, power = 0.5 * term(df, j), table[PULL, j], int(table[OCTAVE, j]) + unit
        a = math.ldexp(table[SLOPE, j], min(power, POWER_LAW_FROM))
        table[SCALED, j] = a
        if weights[j] == 0.0:
            continue
        least = min(least, power * LOG_TWO)
        if abs(a) >= FOLDED_BELOW:
            series[0] -= h * max(power - POWER_LAW_FROM, 0) * LOG_TWO
            active += h if abs(a) > 4.0 else 0.0
            continue
        if math.isnan(table[SHIFT, j]):
            series[1] += a * (h + g)
        else:
            scaled = math.ldexp(sign * weights[j], octave)
            high, low = add_product(high, low, scaled, term(df, j))
            high, low = add_product(high, low, scaled, term(nc, j))
            series[1] += a * table[SHIFT, j]
        h, g = h * a, g * a
        for k in range(2, SERIES_TERMS + 1):
            h, g = h * a, g * a
            series[k] += h / k + g
    series[1] += (high + low) * saddle.mantissa
    return active, least


@jit
def _next_step(n: int, df: Floats, table: Floats, series: Floats, pole: float, z: complex) -> complex:
    """Return a step from z: downhill, and short beside the integrand's own scales and its singularities."""
    first = second = 0j
    for k in range(SERIES_TERMS, 0, -1):
        second = second * z + first
        first = first * z + k * series[k]
    inverse = 1.0 / (z + pole)
    first, second, nearest = first - inverse, second + inverse * inverse, abs(inverse)
    for j in range(n):
        a = table[SCALED, j]
        if abs(a) >= FOLDED_BELOW:
            inverse = 1.0 / (1.0 - a * z)
            h, pull, rate = 0.5 * term(df, j), table[PULL, j] * inverse, a * inverse
            first += rate * (h + pull)
            second += rate * rate * (h + 2.0 * pull)
            nearest = max(nearest, abs(rate))
    length = min(8.0 / abs(first), 2.5 / math.sqrt(abs(second)), 0.6 / nearest, 1.0 - abs(z))
    angle = 0.0 if z == 0 else min(max(math.atan2(-first.real, first.imag), -WIDEST_ANGLE), WIDEST_ANGLE)
    return length * complex(math.sin(angle), math.cos(angle))


@inlined
def _exponent(
    n: int, df: Floats, table: Floats, series: Floats, x: Lanes, y: Lanes
) -> tuple[Lanes, Lanes, float]:
    """Return the two parts of psi at z = x + iy, and the size of what was added up."""
    size, phase = splat(series[SERIES_TERMS]), splat(0.0)
    for k in range(SERIES_TERMS - 1, -1, -1):
        size, phase = size * x - phase * y + series[k], size * y + phase * x
    parts = abs(size) + abs(phase)
    for j in range(n):
        a = table[SCALED, j]
        if abs(a) >= FOLDED_BELOW:
            u, v = 1.0 - a * x, a * y
            log_size, angle = complex_log1p(-a * x, -v)
            h, pull = 0.5 * term(df, j), table[PULL, j] / (u * u + v * v)
            real, imaginary = pull * (a * x * u - v * v) - h * log_size, pull * v - h * angle
            size, phase, parts = size + real, phase + imaginary, parts + abs(real) + abs(imaginary)
    return size, phase, largest(parts)


@jit
def descend(
    density: bool,
    weights: Floats,
    df: Floats,
    nc: Floats,
    sigma: float,
    sign: float,
    x: tuple[float, float],
    table: Floats,
    series: Floats,
    factor: Denominator | None,
) -> tuple[float, float]:
    """Return the log of the density or the upper tail of the form times `sign`, and its error.

    With a `factor`, the density is multiplied by the mean of that second form given x.
    """
    n = weights.size
    saddle = saddlepoint(weights, df, nc, sigma, sign, x, table)
    log_c = math.log(saddle.mantissa) + saddle.octave * LOG_TWO
    if saddle.exponent < -EXPONENT_ALONE:
        return saddle.exponent, 0.0
    freedom = outline(weights, df, nc, sigma).freedom
    # The integrand times z ends as z to the power -decay, until x or sigma takes hold at the horizon.
    decay = 0.5 * freedom - 1.0 if density else 0.5 * freedom
    if factor is not None:
        decay = max(decay, 0.5)
    log_horizon = -math.log(max(abs(x[0]), sigma)) - log_c
    algebraic = log_horizon == np.inf
    margin = 1.0 / min(decay, 1.0) if algebraic else 100.0

    unit = math.frexp(min(2.0 / math.sqrt(saddle.curvature), 2.0 * saddle.gap))[1]
    # The sums are kept in a scale of their own, since the density's integrand can grow without bound.
    log_scale = unit * LOG_TWO
    z, value, error = 0j, 0.0, 0.0
    for _ in range(MOST_PANELS):
        active, log_least = _fold(weights, df, nc, sigma, sign, x, saddle, unit, table, series)
        pole = math.ldexp(1.0, -max(min(unit, POWER_LAW_FROM), -1000))
        step = _next_step(n, df, table, series, pole, z)
        for _ in range(8):
            nodes = load(RULE[0], 0, WIDTH, 0.0)
            real, imaginary = z.real + step.real * nodes, z.imag + step.imag * nodes
            size, phase, parts = _exponent(n, df, table, series, real, imaginary)
            if density:
                size += unit * LOG_TWO
            else:
                log_size, angle = complex_log1p((real + pole) / (1.0 + pole) - 1.0, imaginary / (1.0 + pole))
                size, phase = size - log_size - math.log1p(pole), phase - angle
            if factor is not None:
                s = math.ldexp(sign * saddle.mantissa, saddle.octave + unit)
                log_size, angle = log_tilted_mean(
                    factor, table[SCALED], table[INVERSE], real, imaginary, pole, s
                )
                size, phase = size + log_size, phase + angle
            peak = largest(size)
            modulus = exp(size - peak)
            sine, cosine = sincos(phase)
            real, imaginary = modulus * cosine, modulus * sine
            roughness = 0.0
            for row in range(2, 4):
                rule = load(RULE[row], 0, WIDTH, 0.0)
                roughness += abs(total(rule * real)) + abs(total(rule * imaginary))
            if roughness < ROUGHEST_PANEL:
                break
            step *= 0.5
        if peak > log_scale:
            value, error = value * math.exp(log_scale - peak), error * math.exp(log_scale - peak)
            log_scale = peak
        scale = math.exp(peak - log_scale)
        rule = load(RULE[1], 0, WIDTH, 0.0)
        value += scale * (step * complex(total(rule * real), total(rule * imaginary))).imag
        rounding = EPSILON * (2.0 + parts + abs(peak - log_scale)) * total(rule * modulus)
        error += scale * abs(step) * (roughness * roughness + rounding)

        last = z + step * nodes[WIDTH - 1]
        z += step
        left = scale * complex(real[WIDTH - 1], imaginary[WIDTH - 1]) * z
        if factor is None and algebraic and min(log_least, unit * LOG_TWO) > 60.0 + math.log1p(freedom):
            # From here on the integrand is a pure power of z.
            left *= cmath.exp((1.0 + decay) * cmath.log(last / z)) / decay
            value, error = value + left.imag, error + abs(left) * EPSILON * (4.0 + parts)
            break
        log_left = math.log(abs(left) * margin)
        if density and active < 1.0:
            reach = -log_least if algebraic else log_horizon - unit * LOG_TWO
            log_left += (1.0 - active) * max(reach, 0.0)
        if not log_left > math.log(NEGLIGIBLE * max(abs(value), error)):
            break
        if abs(z) > 0.55:
            z, unit = 0.5 * z, unit + 1
    else:
        error = np.inf
    if not value > 0.0:
        value = error = max(error, 1e-300) if error < np.inf else 1.0
    log_value = saddle.exponent + (log_scale + math.log(value / math.pi) + (log_c if density else 0.0))
    error = error / value + EPSILON * (
        1.5 * saddle.rounding + abs(log_scale) + (abs(log_c) if density else 0.0)
    )
    return log_value, error


@kernel
def descent(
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
) -> None:
    """Fill in a report on a batch of `Forms`, at points that are `is_interior`."""
    table, series = np.empty((SCALED + 1, most_terms(starts, rows))), np.empty(SERIES_TERMS + 1)
    for i in range(x.size):
        row = rows[i]
        w, k, shift = terms_of(weights, starts, row), terms_of(df, starts, row), terms_of(nc, starts, row)
        at, lost = add_product(x[i], 0.0, loc[row], -1.0)
        sign = -1.0 if mean_from(w, k, shift, -at, -lost) > 0.0 else 1.0
        # The tail beyond the mean is not always the smaller one.
        for attempt in range(2):
            log_value, error = descend(
                what == PDF, w, k, shift, sigma[row], sign, (sign * at, sign * lost), table, series, None
            )
            if what == PDF or log_value < -0.2 or attempt == 1:
                break
            sign = -sign
        conditioning = conditioning_of(log_value)
        complement = what != (SF if sign > 0.0 else CDF)
        if what == PDF:
            record(report, i, log_value, error, conditioning, np.nan)
        else:
            record_tail(report, i, complement, log_value, error, conditioning, np.nan)


@kernel
def ratio_density(
    weights: Floats, nc: Floats, sigma: float, x: tuple[float, float], sign: float, denominator: Denominator
) -> tuple[float, float]:
    """Return the log density of a ratio at r and its error, given the form numerator - r denominator at x."""
    table, series = np.empty((SCALED + 1, weights.size)), np.empty(SERIES_TERMS + 1)
    return descend(
        True, weights, np.ones(1), nc, sigma, sign, (sign * x[0], sign * x[1]), table, series, denominator
    )
