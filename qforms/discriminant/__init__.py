"""Two-population discriminant analysis: exact error rates, guaranteed-error procedures and estimators."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names
from ._optional import is_installed as _is_installed

if TYPE_CHECKING:
    from ._approximate_rates import approximate_error_rate
    from ._error_rate import error_rate
    from ._log_odds_discriminant import LogOddsDiscriminant
    from ._log_odds_error import log_odds_bias, log_odds_mse
    from ._populations import NormalPopulations
    from ._preassigned import FixedSampleRule, TwoStageRule
    from ._ridge import optimal_ridge
    from ._ridge_discriminant import RidgeDiscriminant
    from ._statistic_moments import statistic_moments
    from ._training_size import training_size

__all__ = [
    "FixedSampleRule",
    "LogOddsDiscriminant",
    "NormalPopulations",
    "RidgeDiscriminant",
    "TwoStageRule",
    "approximate_error_rate",
    "error_rate",
    "log_odds_bias",
    "log_odds_mse",
    "optimal_ridge",
    "statistic_moments",
    "training_size",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "FixedSampleRule": "._preassigned",
        "LogOddsDiscriminant": "._log_odds_discriminant",
        "NormalPopulations": "._populations",
        "RidgeDiscriminant": "._ridge_discriminant",
        "TwoStageRule": "._preassigned",
        "approximate_error_rate": "._approximate_rates",
        "error_rate": "._error_rate",
        "log_odds_bias": "._log_odds_error",
        "log_odds_mse": "._log_odds_error",
        "optimal_ridge": "._ridge",
        "statistic_moments": "._statistic_moments",
        "training_size": "._training_size",
    },
)

# Without scikit-learn the estimators go unlisted, since `import *` and `help` fetch every listed name.
# Asking for one by name still says what to install.
if not _is_installed("sklearn"):
    __all__.remove("LogOddsDiscriminant")
    __all__.remove("RidgeDiscriminant")
    __dir__ = __all__.copy
