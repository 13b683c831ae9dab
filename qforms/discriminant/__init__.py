"""Two-population discriminant analysis: exact error rates, guaranteed-error procedures and estimators."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

if TYPE_CHECKING:
    from ._error_rate import error_rate

__all__ = [
    "error_rate",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "error_rate": "._error_rate",
    },
)
