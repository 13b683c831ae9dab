"""Two-population discriminant analysis: exact error rates, guaranteed-error procedures and estimators."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names
from ._optional import is_installed as _is_installed

if TYPE_CHECKING:
    from ._error_rate import error_rate
    from ._log_odds_discriminant import LogOddsDiscriminant
    from ._log_odds_error import log_odds_bias, log_odds_mse
    from ._ridge import optimal_ridge
    from ._ridge_discriminant import RidgeDiscriminant

__all__ = [
    "LogOddsDiscriminant",
    "RidgeDiscriminant",
    "error_rate",
    "log_odds_bias",
    "log_odds_mse",
    "optimal_ridge",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "LogOddsDiscriminant": "._log_odds_discriminant",
        "RidgeDiscriminant": "._ridge_discriminant",
        "error_rate": "._error_rate",
        "log_odds_bias": "._log_odds_error",
        "log_odds_mse": "._log_odds_error",
        "optimal_ridge": "._ridge",
    },
)

# Without scikit-learn the estimators go unlisted, since `import *` and `help` fetch every listed name.
# Asking for one by name still says what to install.
if not _is_installed("sklearn"):
    __all__.remove("LogOddsDiscriminant")
    __all__.remove("RidgeDiscriminant")
    __dir__ = __all__.copy
