"""Write tests/data/references.jsonl with qforms.precise: python scripts/make_references.py

Each line is one case: family, region, args, x, logcdf, logsf and logpdf. The logarithms are rounded from
20 digits, and logpdf is null where the density is infinite. Each region has its own seed, so a change to
one leaves the others as they were. The fast classes play no part.
"""

import json
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mpmath
import numpy as np
from numpy.random import Generator

from qforms import precise

OUTPUT = Path(__file__).parent.parent / "tests" / "data" / "references.jsonl"
DIGITS = 20

Case = tuple[dict[str, Any], float]


def log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def short(values: Any) -> Any:
    """Round to six digits, which keeps the file small."""
    return [short(value) for value in values] if np.ndim(values) else float(f"{values:.6g}")


def random_weights(rng: Generator, most: int, *, signed: bool, least: int = 1) -> Any:
    size = rng.integers(least, most + 1)
    return rng.lognormal(0, 1.2, size) * (rng.choice([-1, 1], size) if signed else 1)


def form_point(rng: Generator, depth: float, weights: Any, df: Any, nc: Any, sigma: float) -> float:
    """Return a point on either side whose tail is very roughly exp(-depth)."""
    side = rng.choice([-1, 1])
    scale = np.max(np.abs(weights))
    w = side * np.asarray(weights) / scale
    mean = np.sum(w * (df + nc))
    deviation = math.sqrt(np.sum(2 * w**2 * (df + 2 * nc)) + (sigma / scale) ** 2)
    x = mean + math.sqrt(2 * depth) * deviation + 2 * depth * max(w.max(), 0)
    if w.max() < 0 and sigma == 0 and x > mean / 2:
        x = mean / 2 * math.exp(-min(2 * depth / np.sum(df + 0 * w), 300))
    return side * scale * x


def form(
    rng: Generator,
    weights: Any,
    df: Any = 1.0,
    nc: Any = 0.0,
    sigma: float = 0.0,
    depths: tuple[float, float] = (0.01, 300),
) -> Case:
    x = form_point(rng, log_uniform(rng, *depths), weights, df, nc, sigma)
    return {"weights": weights, "df": df, "nc": nc, "sigma": sigma}, x


def positive(rng: Generator) -> Case:
    return form(rng, random_weights(rng, 25, signed=False))


def indefinite(rng: Generator) -> Case:
    weights = random_weights(rng, 25, signed=True, least=2)
    weights[:2] = np.abs(weights[:2]) * [1, -1]
    return form(rng, weights)


def noncentral(rng: Generator, sigma: float = 0.0, depths: tuple[float, float] = (0.01, 300)) -> Case:
    weights = random_weights(rng, 6, signed=True)
    df, nc = rng.choice([1, 1, 2, 3, 7], weights.size), log_uniform(rng, 0.05, 100, weights.size)
    return form(rng, weights, df, nc, sigma, depths)


def normal_term(rng: Generator) -> Case:
    return noncentral(rng, sigma=log_uniform(rng, 1e-3, 30))


def far_tail(rng: Generator) -> Case:
    return noncentral(rng, sigma=rng.choice([0, 0, 0.5]), depths=(800, 1e6))


def fractional_df(rng: Generator) -> Case:
    weights = random_weights(rng, 4, signed=True)
    nc = rng.choice([0, 1]) * log_uniform(rng, 0.05, 10, weights.size)
    return form(rng, weights, log_uniform(rng, 0.02, 3, weights.size), nc, depths=(0.01, 50))


def wide_range(rng: Generator) -> Case:
    weights = random_weights(rng, 6, signed=True, least=2)
    return form(rng, weights * log_uniform(rng, 1e-12, 1, weights.size) * log_uniform(rng, 1e-100, 1e100))


def finite_tail(rng: Generator) -> Case:
    weights = random_weights(rng, 6, signed=False) * rng.choice([-1, 1])
    nc = rng.choice([0, 1]) * log_uniform(rng, 0.05, 30, weights.size)
    args = {"weights": weights, "df": rng.choice([0.5, 1, 2, 3], weights.size), "nc": nc, "sigma": 0.0}
    return args, weights[0] * 10 ** -log_uniform(rng, 1, 100)


def at_zero(rng: Generator) -> Case:
    weights = random_weights(rng, 4, signed=True, least=2)
    weights[:2] = np.abs(weights[:2]) * [1, -log_uniform(rng, 1e-4, 1e4)]
    nc = rng.choice([0, 1]) * log_uniform(rng, 0.05, 100, weights.size)
    return {
        "weights": weights,
        "df": rng.choice([0.2, 1, 1, 2, 9], weights.size),
        "nc": nc,
        "sigma": 0.0,
    }, 0.0


def mixed_scales(rng: Generator) -> Case:
    """Small weights with a huge df or nc, which act as a shift, beside ordinary ones."""
    weights = random_weights(rng, 5, signed=True, least=2)
    df, nc = rng.choice([0.3, 1, 2, 7], weights.size), rng.choice([0, 0.5, 10], weights.size)
    for term in range(rng.integers(1, weights.size)):
        weights[term] *= log_uniform(rng, 1e-5, 1)
        (df if rng.random() < 0.5 else nc)[term] = log_uniform(rng, 300, 1e6)
    return form(rng, weights, df, nc, rng.choice([0, 0, 0.01, 3]))


def many_terms(rng: Generator) -> Case:
    ranks = np.arange(1, rng.choice([100, 300, 1000]) + 1)
    return form(rng, ranks ** -rng.uniform(0.5, 2) * rng.choice([1, -1]) ** (ranks + 1), depths=(0.1, 100))


def chi2(rng: Generator, df: float, nc: float) -> Case:
    return {"df": df, "nc": nc}, form_point(rng, log_uniform(rng, 0.01, 2000), [1.0], df, nc, 0.0)


def odd_df(rng: Generator) -> Case:
    return chi2(rng, rng.choice([1, 1, 3, 3, 5, 7, 9, 15, 41, 101]), log_uniform(rng, 1e-4, 2000))


def other_df(rng: Generator) -> Case:
    df = rng.choice([2, 4, 10, log_uniform(rng, 0.05, 5), log_uniform(rng, 5, 1e5)])
    return chi2(rng, df, log_uniform(rng, 1e-4, 2000) * (rng.random() < 0.9))


def huge_nc(rng: Generator) -> Case:
    return chi2(rng, rng.choice([1, 2, 3, 7.5, 1000]), log_uniform(rng, 1e4, 1e9))


def f(rng: Generator, ncn: float, ncd: float) -> Case:
    dfn, dfd = rng.choice([0.4, 1, 2, 3, 7.5, 60]), rng.choice([0.7, 2, 4.5, 10, 40, 2000])
    centre = (1 + ncn / dfn) / (1 + ncd / dfd)
    spread = math.sqrt(2 * (dfn + 2 * ncn) / (dfn + ncn) ** 2 + 2 * (dfd + 2 * ncd) / (dfd + ncd) ** 2)
    x = centre * math.exp(rng.choice([-1, 1]) * spread * log_uniform(rng, 0.1, 40))
    return {"dfn": dfn, "dfd": dfd, "ncn": ncn, "ncd": ncd}, x


def singly_noncentral(rng: Generator) -> Case:
    return f(rng, *rng.permutation([0, log_uniform(rng, 0.05, 1000) * (rng.random() < 0.8)]))


def doubly_noncentral(rng: Generator) -> Case:
    return f(rng, *log_uniform(rng, 0.05, 1000, 2))


def huge_noncentralities(rng: Generator) -> Case:
    return f(rng, *log_uniform(rng, 1e3, 1e7, 2))


REGIONS: list[tuple[str, str, Callable[[Generator], Case], int]] = [
    ("QuadraticForm", "positive", positive, 20),
    ("QuadraticForm", "indefinite", indefinite, 20),
    ("QuadraticForm", "noncentral", noncentral, 20),
    ("QuadraticForm", "normal term", normal_term, 20),
    ("QuadraticForm", "fractional df", fractional_df, 20),
    ("QuadraticForm", "wide range", wide_range, 20),
    ("QuadraticForm", "finite tail", finite_tail, 20),
    ("QuadraticForm", "at zero", at_zero, 20),
    ("QuadraticForm", "mixed scales", mixed_scales, 60),
    ("QuadraticForm", "far tail", far_tail, 20),
    ("QuadraticForm", "many terms", many_terms, 5),
    ("NoncentralChi2", "odd df", odd_df, 60),
    ("NoncentralChi2", "other df", other_df, 60),
    ("NoncentralChi2", "huge nc", huge_nc, 20),
    ("DoublyNoncentralF", "singly noncentral", singly_noncentral, 30),
    ("DoublyNoncentralF", "doubly noncentral", doubly_noncentral, 50),
    ("DoublyNoncentralF", "huge nc", huge_noncentralities, 15),
]


def logarithms(distribution: Any, x: float) -> dict[str, float | None]:
    with mpmath.workdps(DIGITS):
        lower = distribution.cdf(x, DIGITS)
        if lower < 0.5:
            logcdf, logsf = mpmath.log(lower), mpmath.log1p(-lower)
        else:
            upper = distribution.sf(x, DIGITS)
            logcdf, logsf = mpmath.log1p(-upper), mpmath.log(upper)
        logpdf = float(mpmath.log(distribution.pdf(x, DIGITS)))
    return {"logcdf": float(logcdf), "logsf": float(logsf), "logpdf": logpdf if logpdf < math.inf else None}


def main() -> None:
    lines = []
    for family, region, draw, count in REGIONS:
        rng = np.random.default_rng(zlib.crc32(f"{family} {region}".encode()))
        for _ in range(count):
            args, x = draw(rng)
            args, x = {name: short(value) for name, value in args.items()}, float(f"{x:.9g}")
            values = logarithms(getattr(precise, family)(**args), x)
            case = {"family": family, "region": region, "args": args, "x": x, **values}
            lines.append(json.dumps(case, allow_nan=False, separators=(",", ":")) + "\n")
        print(f"{family}, {region}: {count} cases", flush=True)
    OUTPUT.write_text("".join(lines))


if __name__ == "__main__":
    main()
