"""Imhof's method and the classical approximations: which distribution has which, and what each reports."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from .._arguments import Floats, Indices
from ..kernels._forms import Forms
from ..kernels._imhof import imhof
from ..kernels._lugannani_rice import lugannani_rice
from ..kernels._report import CONDITIONING, ERROR, LOG_VALUE
from . import _moment_fits as fits
from ._base import Method
from ._doubly_noncentral_f import DoublyNoncentralF
from ._forms import FormDistribution, evaluate_forms
from ._noncentral_chi2 import NoncentralChi2
from ._quadratic_form import QuadraticForm

# It is called as ``formula(what, forms, x, rows, report)``, and need fill in only the values.
Formula: TypeAlias = Callable[..., None]

ALIASES = {"satterthwaite": "patnaik", "saddlepoint": "lugannani-rice"}
NEED_ONE_SIGN = ("patnaik", "liu-tang-zhang")
# Rough costs beside the default method's, to cut a batch into pieces.
IMHOF_COST, APPROXIMATION_COST = 100.0, 10.0
# A report holds errors relative to the value, so a value of 0 could not say that it is wrong.
LOG_LEAST_VALUE = math.log(1e-307)


def named_methods(distribution: FormDistribution, atol: float) -> dict[str, Callable[[], Method]]:
    """Return a maker for each method of this family. A maker refuses members that it does not suit."""
    formulas: dict[str, Formula] = {"pearson": _fitted(fits.pearson), "lugannani-rice": _saddlepoint}
    if isinstance(distribution, QuadraticForm | NoncentralChi2):
        formulas |= {"patnaik": _fitted(fits.patnaik), "liu-tang-zhang": _fitted(fits.liu_tang_zhang)}
    if isinstance(distribution, NoncentralChi2):
        formulas["abdel-aty"] = _fitted(fits.abdel_aty)
    if isinstance(distribution, DoublyNoncentralF):
        formulas["patnaik"] = _fitted(fits.patnaik_by_term)
    makers: dict[str, Callable[[], Method]] = {"imhof": partial(_imhof, distribution, atol)}
    for name in sorted([*formulas, *ALIASES]):
        if formula := formulas.get(ALIASES.get(name, name)):
            makers[name] = partial(_approximation, distribution, name, formula)
    return makers


def _imhof(distribution: FormDistribution, atol: float) -> Method:
    def evaluate(what: int, x: Floats, rows: Indices, report: Floats) -> None:
        forms, points, members = distribution._as_forms(x, rows)
        imhof(what, *forms, points, members, atol, report)

    return Method(evaluate, IMHOF_COST * max(1.0, distribution._microseconds), atol=atol)


def _fitted(fit: Callable[..., fits.Problem]) -> Formula:
    return lambda what, forms, x, rows, report: evaluate_forms(what, *fit(forms, x, rows), report)


def _saddlepoint(what: int, forms: Forms, x: Floats, rows: Indices, report: Floats) -> None:
    lugannani_rice(what, *forms, x, rows, report)


def _approximation(distribution: FormDistribution, name: str, formula: Formula) -> Method:
    if ALIASES.get(name, name) in NEED_ONE_SIGN:
        _require_one_sign(distribution, name)

    def evaluate(what: int, x: Floats, rows: Indices, report: Floats) -> None:
        formula(what, *distribution._as_forms(x, rows), report)
        exact = np.empty_like(report)
        distribution._evaluate(what, x, rows, exact)
        _measure(report, exact[LOG_VALUE])

    return Method(evaluate, APPROXIMATION_COST * distribution._microseconds, rtol=math.inf)


def _require_one_sign(distribution: FormDistribution, name: str) -> None:
    low, high = distribution.support()
    unbounded = np.argwhere(np.isinf(low) & np.isinf(high)).tolist()
    if unbounded:
        index = unbounded[0]
        which = f"the form at index {index[0] if len(index) == 1 else tuple(index)}" if index else "this form"
        raise ValueError(
            f"method={name!r} needs weights of one sign and sigma = 0, which {which} does not have; "
            "'pearson' and 'lugannani-rice' take any form"
        )


def _measure(report: Floats, log_exact: Floats) -> None:
    """Make the error of an approximation its distance from the exact value."""
    log_value = report[LOG_VALUE]
    log_value[(log_value < LOG_LEAST_VALUE) & (log_exact > LOG_LEAST_VALUE)] = LOG_LEAST_VALUE
    with np.errstate(all="ignore"):
        error = abs(np.expm1(log_exact - log_value))
    report[ERROR], report[CONDITIONING] = np.where(np.isfinite(error), error, 0.0), 0.0
