from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize
from scipy.special import comb, expit

from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning
from bncredit.losses import DavisLo, davis_lo_distribution, fit_davis_lo, simulate
from tests.rivals.plain import assert_counts_follow, book, rates


def counts_of(defaults, obligors=40):
    return pd.DataFrame({"year": range(len(defaults)), "obligors": obligors, "defaults": defaults})


def textbook(n, k, p, q):
    """Davis and Lo's sum over the number i of direct defaults."""
    i = np.arange(k + 1)
    spared = (1 - q) ** i
    terms = comb(k, i) * p**i * (1 - p) ** (n - i) * (1 - spared) ** (k - i) * spared ** (n - k)
    return comb(n, k) * terms.sum()


@pytest.mark.parametrize(("obligors", "percent"), [(50, 15.97), (100, 25.85)])
def test_the_published_default_rates(obligors, percent):
    law = davis_lo_distribution(obligors, 0.05, 0.05)
    assert round(100 * (law @ law.index) / obligors, 2) == percent


def test_three_obligors_by_listing_every_outcome():
    p, q, exact = 0.2, 0.3, np.zeros(4)
    for direct, links in product(product([0, 1], repeat=3), product([0, 1], repeat=9)):
        fallen = np.add(direct, np.dot(direct, np.reshape(links, (3, 3)))) > 0
        chance = p ** sum(direct) * (1 - p) ** (3 - sum(direct))
        exact[fallen.sum()] += chance * q ** sum(links) * (1 - q) ** (9 - sum(links))
    assert davis_lo_distribution(3, p, q).to_numpy() == pytest.approx(exact)


@settings(max_examples=25)
@given(st.integers(1, 200), st.floats(0, 1), st.floats(0, 1))
def test_any_distribution_sums_to_1_and_has_the_closed_form_mean(n, p, q):
    law = davis_lo_distribution(n, p, q)
    assert law.sum() == pytest.approx(1)
    assert law @ law.index / n == pytest.approx(1 - (1 - p) * (1 - p * q) ** (n - 1), abs=1e-9)


def test_a_pool_too_large_for_plain_binomial_coefficients():
    law = davis_lo_distribution(3000, 0.002, 0.001)
    assert law @ law.index / 3000 == pytest.approx(1 - 0.998 * (1 - 2e-6) ** 2999)


def test_the_mechanism_without_factors_has_the_exact_distribution():
    mechanisms = {"davis-lo": DavisLo(0.05)}
    options = {"scenarios": 40_000, "levels": [0.9], "keep_losses": True}
    result = simulate(book(50, beta=0.0), None, mechanisms, **options)
    exact = davis_lo_distribution(50, 0.05, 0.05).to_numpy()
    assert_counts_follow(result.losses["davis-lo"].to_numpy(), exact)


def test_infection_stays_within_its_pool():
    portfolio = book(4, pd=[1, 0, 0, 0], sector=["X", "X", "Y", "Y"])

    def fallen(mechanism):
        result = simulate(portfolio, None, {"m": mechanism}, scenarios=100, levels=[0.5])
        return rates(result, "m")["probability"].tolist()

    assert fallen(DavisLo(1)) == [1, 1, 0, 0]
    assert fallen(DavisLo(1, within=None)) == [1, 1, 1, 1]
    assert fallen(DavisLo({"x": 0, "Y": 1})) == [1, 0, 0, 0]
    for bad, message in ((1.5, "infection must be"), ({"X": 0.1}, "unknown pool")):
        with pytest.raises(InputError, match=message):
            fallen(DavisLo(bad))


def test_the_fit_equals_a_general_optimiser_on_the_textbook_formula():
    law = davis_lo_distribution(40, 0.04, 0.06)
    defaults = np.random.default_rng(0).choice(41, 30, p=law)

    def loss(chances):
        return -sum(np.log(textbook(40, k, *chances)) for k in defaults)

    best = minimize(lambda x: loss(expit(x)), [-3, -3], method="Nelder-Mead", tol=1e-7)
    fit = fit_davis_lo(counts_of(defaults))
    point, errors = fit.parameters[["estimate", "std_error"]].to_numpy().T
    assert point == pytest.approx(expit(best.x), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun)

    steps = np.eye(2) * 1e-4
    corners = list(product([1, -1], repeat=2))
    hessian = [
        [sum(s * t * loss(point + s * a + t * b) for s, t in corners) / 4e-8 for a in steps]
        for b in steps
    ]
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=1e-3)
    gain = -best.fun - stats.binom.logpmf(defaults, 40, defaults.mean() / 40).sum()
    assert fit.tests.at[0, "p_value"] == pytest.approx(stats.chi2.sf(2 * gain, 1) / 2, rel=1e-3)

    tails = fit.simulate(scenarios=20_000, levels=[0.9]).tails.set_index("model")
    mean = 1 - (1 - point[0]) * (1 - point.prod()) ** 39
    assert tails.at["davis-lo", "mean"] == pytest.approx(40 * mean, rel=0.025)
    assert fit.plot().axes[0].lines[1].get_ydata() == pytest.approx(np.full(30, mean))
    with pytest.warns(ReliabilityWarning, match="does not carry over"):
        fit.simulate(book(5).drop(columns=["pd", "beta"]), scenarios=500, levels=[0.9])


def test_even_counts_put_the_infection_at_0():
    with pytest.warns(ReliabilityWarning, match="estimated at 0"):
        fit = fit_davis_lo(counts_of([4, 4, 5, 3]))
    assert fit.parameters["estimate"].tolist() == pytest.approx([0.1, 0])


def test_all_or_nothing_years_do_not_converge():
    with pytest.raises(ConvergenceError, match="infects everybody"):
        fit_davis_lo(counts_of([0, 40, 0, 0]))


@pytest.mark.parametrize("arguments", [(0, 0.1, 0.1), (10**6, 0.1, 0.1), (5, 5, 0.1), (5, 0.1, -1)])
def test_bad_parameters_are_errors(arguments):
    with pytest.raises(InputError, match="must be"):
        davis_lo_distribution(*arguments)
