"""The mpmath equicoordinate distribution, against closed forms."""

import mpmath
import pytest

from qforms import precise

mp = mpmath.MPContext()
mp.dps = 50


def assert_digits(value, expected, digits):
    assert abs(mp.mpf(value) / expected - 1) < mp.mpf(10) ** -digits


def test_the_bivariate_orthant():
    value = precise.Equicoordinate(["0.6", "-0.5"]).cdf(0, digits=25)
    assert_digits(value, mp.mpf(1) / 4 - mp.asin(mp.mpf("0.3")) / (2 * mp.pi), 25)


def test_a_far_tail_and_a_density():
    assert_digits(precise.Equicoordinate([0] * 1000).sf(50, digits=15), 1000 * mp.ncdf(-50), 15)
    assert_digits(precise.Equicoordinate([0.99], shift=1).pdf(-3, digits=15), mp.npdf(4), 15)


def test_one_degree_of_freedom_is_cauchy():
    assert_digits(precise.Equicoordinate([1], 1).sf(3, digits=12), mp.acot(3) / mp.pi, 12)
    assert_digits(precise.Equicoordinate([1], 1, two_sided=True).pdf(0, digits=20), 2 / mp.pi, 20)


def test_outside_the_support():
    made = precise.Equicoordinate([1, -1], shift=2)
    assert (made.cdf(1), made.sf(2), made.pdf(1)) == (0, 1, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"loadings": [2]}, "loadings"), ({"loadings": []}, "loadings"), ({"loadings": [0], "df": 0}, "df")],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        precise.Equicoordinate(**arguments)
