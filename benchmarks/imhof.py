"""Imhof's method at its default tolerance."""

import numpy as np

from qforms import QuadraticForm


class Imhof:
    params = ([1, 3, 30, 1000], ["bulk", "at zero"])
    param_names = ("terms", "point")

    def setup(self, terms: int, point: str) -> None:
        rng = np.random.default_rng(1961)
        weights = rng.lognormal(size=(200, terms))
        if point == "at zero":
            self.forms = QuadraticForm(np.column_stack([weights, -weights.sum(axis=1)]))
            self.x = np.zeros(200)
        else:
            self.forms = QuadraticForm(weights)
            self.x = self.forms.mean() + self.forms.std()
        self.forms.sf(self.x, method="imhof")

    def time_200_forms(self, terms: int, point: str) -> None:
        self.forms.sf(self.x, method="imhof")

    def peakmem_200_forms(self, terms: int, point: str) -> None:
        self.forms.sf(self.x, method="imhof")
