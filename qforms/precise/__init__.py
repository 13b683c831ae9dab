"""The distributions in mpmath, to as many digits as are asked for.

Nothing here shares numerical code with the fast classes, so it can serve as a check on them.
"""

from ._doubly_noncentral_f import DoublyNoncentralF
from ._equicoordinate import Equicoordinate
from ._noncentral_chi2 import NoncentralChi2
from ._quadratic_form import QuadraticForm

__all__ = ["DoublyNoncentralF", "Equicoordinate", "NoncentralChi2", "QuadraticForm"]
