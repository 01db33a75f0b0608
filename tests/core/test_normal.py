import itertools

import numpy as np
import pytest
from scipy import integrate
from scipy.special import log_ndtr, ndtr

from bncredit._core.normal import bivariate_normal_cdf


def by_conditioning(a, b, rho):
    def density(x):
        return np.exp(log_ndtr((b - rho * x) / np.sqrt(1 - rho**2)) - x * x / 2)

    edges = np.linspace(-14, a, 30)
    parts = [
        integrate.quad(density, *panel, epsabs=0, epsrel=1e-11)[0]
        for panel in itertools.pairwise(edges)
    ]
    return sum(parts) / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("rho", [-0.8, -0.3, 0, 0.05, 0.5, 0.9, 0.999])
def test_relative_accuracy_in_the_tail(rho):
    for a, b in itertools.product([-6, -3.43, -1, 0.7], [-5, -3.4, 0, 2.5]):
        expected = by_conditioning(a, b, rho)
        assert bivariate_normal_cdf(a, b, rho) == pytest.approx(expected, rel=1e-9, abs=0)


def test_closed_forms():
    rho = np.linspace(-1, 1, 21)
    quadrant = 0.25 + np.arcsin(rho) / (2 * np.pi)
    np.testing.assert_allclose(bivariate_normal_cdf(0, 0, rho), quadrant, atol=1e-14)
    assert bivariate_normal_cdf(-2, np.inf, 0.4) == pytest.approx(ndtr(-2))
    assert bivariate_normal_cdf(-2, -3, 1) == pytest.approx(ndtr(-3))
    assert bivariate_normal_cdf(-np.inf, 1, 0.4) == pytest.approx(0, abs=1e-300)
