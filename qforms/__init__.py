"""Gaussian quadratic forms and their relatives, accurate in both tails."""

from typing import TYPE_CHECKING

from ._accuracy import AccuracyWarning
from ._lazy import lazy_names

if TYPE_CHECKING:
    from . import discriminant, partition, precise
    from .discriminant._g_constants import g_pm, g_star, g_tilde
    from .distributions._doubly_noncentral_f import DoublyNoncentralF
    from .distributions._equicoordinate import Equicoordinate
    from .distributions._noncentral_chi2 import NoncentralChi2
    from .distributions._quadratic_form import QuadraticForm
    from .distributions._ratio import QuadraticFormRatio
    from .partition._constants import tong_b, tong_h

__all__ = [
    "AccuracyWarning",
    "DoublyNoncentralF",
    "Equicoordinate",
    "NoncentralChi2",
    "QuadraticForm",
    "QuadraticFormRatio",
    "discriminant",
    "g_pm",
    "g_star",
    "g_tilde",
    "partition",
    "precise",
    "tong_b",
    "tong_h",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "AccuracyWarning": "._accuracy",
        "DoublyNoncentralF": ".distributions._doubly_noncentral_f",
        "Equicoordinate": ".distributions._equicoordinate",
        "NoncentralChi2": ".distributions._noncentral_chi2",
        "QuadraticForm": ".distributions._quadratic_form",
        "QuadraticFormRatio": ".distributions._ratio",
        "discriminant": ".discriminant",
        "g_pm": ".discriminant._g_constants",
        "g_star": ".discriminant._g_constants",
        "g_tilde": ".discriminant._g_constants",
        "partition": ".partition",
        "precise": ".precise",
        "tong_b": ".partition._constants",
        "tong_h": ".partition._constants",
    },
)
