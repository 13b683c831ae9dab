"""What a distribution kernel is asked for, and the report that it fills in.

A report is a float array of shape ``(FIELDS, points)``.
"""

import math

import numpy as np

from .._arguments import Floats
from ._compile import jit, kernel

# What is asked for.
CDF, SF, PDF = 0, 1, 2

# The rows of a report.
LOG_VALUE = 0  # the logarithm of the probability or the density
ERROR = 1  # the method's estimate of its relative error
CONDITIONING = 2  # the relative error that rounding the input alone would cause; it is no ground to warn
LOG_DENSITY = 3  # beside a probability, where it comes free; otherwise NaN
FIELDS = 4

EPSILON = 2.0**-52
LOG_TWO = math.log(2.0)


@jit
def log_complement(log_p: float) -> float:
    """Return log(1 - p) from log(p), for p in [0, 1]."""
    # Near p = 1 the subtraction cancels, so expm1 does it.
    return math.log(-math.expm1(log_p)) if log_p > -LOG_TWO else math.log1p(-math.exp(log_p))


@jit
def record(
    report: Floats, i: int, log_value: float, error: float, conditioning: float, log_density: float
) -> None:
    report[LOG_VALUE, i] = log_value
    report[ERROR, i] = error
    report[CONDITIONING, i] = conditioning
    report[LOG_DENSITY, i] = log_density


@jit
def record_tail(
    report: Floats,
    i: int,
    complement: bool,
    log_tail: float,
    error: float,
    conditioning: float,
    log_density: float,
) -> None:
    """Record a tail probability, or its complement with the errors made relative to that."""
    if log_tail > 0.0:
        log_tail = 0.0
    if complement:
        log_rest = log_complement(log_tail) if log_tail < 0.0 else -np.inf
        if log_tail == -np.inf:
            error = conditioning = 0.0
        elif error + conditioning > 0.0:
            odds = math.exp(log_tail - log_rest)
            error, conditioning = error * odds, conditioning * odds
        log_tail = log_rest
    record(report, i, log_tail, error, conditioning, log_density)


@kernel
def finish(report: Floats, log: bool, rtol: float, atol: float, values: Floats) -> int:
    """Write the values or their logarithms. Count the misses, and zero the errors of the rest."""
    missed = 0
    for i in range(values.size):
        log_value, error = report[LOG_VALUE, i], report[ERROR, i]
        values[i] = log_value if log else math.exp(log_value)
        if error <= rtol + report[CONDITIONING, i] or (atol > 0.0 and error * math.exp(log_value) <= atol):
            report[ERROR, i] = 0.0
        else:
            missed += 1
    return missed
