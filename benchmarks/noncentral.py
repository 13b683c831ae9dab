"""The noncentral chi-square against SciPy, and the doubly noncentral F against Davies' C code."""

from typing import ClassVar

import numpy as np
from fastlmmclib.quadform import qf as davies
from scipy import stats

from qforms import DoublyNoncentralF, NoncentralChi2

from .common import ratio


class Chi2:
    """20,000 points drawn from the distribution."""

    params: ClassVar = [[(3, 20), (9, 200), (4.5, 20), (4, 10_000)]]
    param_names: ClassVar = ["df, nc"]

    def setup(self, parameters: tuple[float, float]) -> None:
        self.x = NoncentralChi2(*parameters).rvs(20_000, rng=0)
        self.time_sf(parameters)

    def time_sf(self, parameters: tuple[float, float]) -> None:
        NoncentralChi2(*parameters).sf(self.x)

    def track_against_scipy(self, parameters: tuple[float, float]) -> float:
        return ratio(lambda: stats.ncx2.sf(self.x, *parameters), lambda: self.time_sf(parameters))


class F:
    """1000 points. Davies is asked for an absolute 1e-9 on the form at 0."""

    def setup(self) -> None:
        self.x = np.random.default_rng(0).lognormal(0.4, 0.8, 1000)
        self.time_sf()

    def time_sf(self) -> None:
        DoublyNoncentralF(4, 6, 5, 3).sf(self.x)

    def track_against_davies(self) -> float:
        df, nc = np.array([4, 6], dtype=np.int32), np.array([5.0, 3.0])
        return ratio(
            lambda: [davies(0.0, np.array([1 / 4, -x / 6]), df, nc, acc=1e-9) for x in self.x], self.time_sf
        )
