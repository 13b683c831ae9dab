"""Print the coefficients of the rational function behind the normal quantile in qforms/kernels/_normal.py."""

import mpmath as mp

DEGREE, POINTS = 7, 120


def gap(r: mp.mpf) -> mp.mpf:
    """Return r - t, where the normal tail beyond t is exp(-r²/2)."""
    return r - mp.findroot(lambda t: mp.log(mp.ncdf(-t)) + r * r / 2, r - 1 / r)


def main() -> None:
    least = mp.sqrt(2 * mp.log(2))
    points = [least * (39 / least) ** mp.sinpi((j + mp.mpf(0.5)) / (2 * POINTS)) ** 2 for j in range(POINTS)]
    samples = [(r, gap(r)) for r in points]
    bottom = [mp.binomial(DEGREE, j) for j in range(DEGREE + 1)]
    for _ in range(6):  # least squares in relative error, made linear by dividing by the last denominator
        scales = [mp.polyval(bottom[::-1], r) for r in points]
        rows = [
            [r**j / (f * q) for j in range(DEGREE + 1)] + [-(r**j) / q for j in range(1, DEGREE + 1)]
            for (r, f), q in zip(samples, scales, strict=True)
        ]
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix([1 / q for q in scales]))[0])
        top, bottom = solution[: DEGREE + 1], [1, *solution[DEGREE + 1 :]]
    worst = max(abs(mp.polyval(top[::-1], r) / mp.polyval(bottom[::-1], r) - f) for r, f in samples)
    print(tuple(map(float, top)), tuple(map(float, bottom)), f"error {float(worst):.1e}", sep="\n")


if __name__ == "__main__":
    with mp.workdps(60):
        main()
