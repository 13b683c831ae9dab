"""Murphy (1981), chapters 2 to 5: error rates with known covariances."""

from collections.abc import Iterator

from .. import discriminant
from .._arguments import Floats
from ._declaration import Cell, Table

RULES = {"L": "linear", "Z": "likelihood-ratio", "Q": "quadratic"}


def _z_and_l(delta: Floats, p: Floats, n1: int, n2: int) -> Iterator[Cell]:
    for first, second, population in ((n1, n2, 1), (n2, n1, 1), (n1, n2, "mean")):
        for letter, kind in (("Z", "actual"), ("L", "actual"), ("Z", "apparent")):
            rate = discriminant.error_rate(
                RULES[letter], p=p, delta=delta, n1=first, n2=second, population=population, kind=kind
            )
            yield Cell(rate, n1=first, n2=second, quantity=f"{letter}_{kind}_{population}")


TABLES = [
    Table(
        name="murphy-2.10.1",
        title="Expected error rates of the Z and linear rules, moderately unequal samples",
        grid={
            "delta": (0.5067, 1.0488, 1.6832, 2.5631, 3.2897, 4.6526),
            "p": (1, 2, 4, 8, 16, 32),
            "n1,n2": ((16, 24),),
        },
        compute=_z_and_l,
        batched=("delta", "p"),
        rows=("delta", "p"),
        columns=(lambda cell: "mean" if cell["quantity"].endswith("mean") else "", "n1,n2", "quantity"),
        digits=4,
    )
]
