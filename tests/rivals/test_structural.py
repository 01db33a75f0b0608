import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from bncredit._core.normal import bivariate_normal_cdf
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import Structural, simulate
from bncredit.rivals._structural import Blend
from tests.rivals.plain import book, rates


def links(*rows):
    return pd.DataFrame(rows, columns=["issuer", "parent", "weight"])


def run(portfolio, weights, factor_model=None, scenarios=100, **options):
    mechanisms = {"m": Structural(weights)}
    return simulate(
        portfolio, factor_model, mechanisms, scenarios=scenarios, levels=[0.5], **options
    )


@settings(max_examples=100)
@given(st.floats(-9, -0.01), st.floats(-9, -0.01), st.floats(0.001, 0.999), st.floats(-0.5, 0.95))
def test_starting_values_give_back_the_pd_by_equation_8(log_pd, log_parent, weight, rho):
    own, parent = 1 - weight, -ndtri(10**log_parent)
    blend = Blend(*map(np.array, ([own], [weight * parent], [weight**2], [weight * rho])))
    (y,) = blend.solve(np.array([10**log_pd]))
    spread = np.sqrt(own**2 + weight**2 + 2 * own * weight * rho)
    a, b = -y, -(own * y + weight * parent) / spread
    found = ndtr(a) + ndtr(b) - bivariate_normal_cdf(a, b, (own + weight * rho) / spread)
    assert found == pytest.approx(10**log_pd, rel=1e-6)


def test_several_parents_and_factors_keep_every_pd_and_match_plain_draws():
    portfolio = book(4, pd=[0.04, 0.08, 0.06, 0.1], exposure=[1, 2, 4, 8]).drop(columns="beta")
    loadings = np.array([[0.6, 0.1], [0.2, 0.5], [0.4, -0.3], [0.1, 0.6]])
    factors = FactorModel.from_loadings(pd.DataFrame(loadings, portfolio["issuer"], ["a", "b"]))
    weights = links(("F2", "F0", 0.7), ("f2", "F1", 0.2), ("F3", "F0", 0.3), ("F3", "F1", 0.7))
    count = 200_000
    result = run(portfolio, weights, factors, count, keep_losses=True)
    found = rates(result, "m")
    assert ((found["probability"] - found["pd"]).abs() < 4 * found["std_error"]).all()

    start = np.append(-ndtri([0.04, 0.08]), result.calibration["start_value"])
    sigma = loadings @ loadings.T
    np.fill_diagonal(sigma, 1)
    y = np.random.default_rng(0).multivariate_normal(start, sigma, count)
    w = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0.7, 0.2, 0.1, 0], [0.3, 0.7, 0, 0]])
    plain = np.bincount((np.minimum(y, y @ w.T) <= 0) @ [1, 2, 4, 8], minlength=16)
    ours = np.bincount(result.losses["m"].astype(int), minlength=16)
    assert (np.abs(ours - plain) <= 4 * np.sqrt(ours + plain)).all()


@pytest.mark.parametrize("child_pd", [0.08, 0.05])
def test_all_weight_on_the_sovereign_makes_its_default_certain_to_spread(child_pd):
    portfolio = book(2, pd=[0.05, child_pd], sovereign=[None, "F0"])
    child = rates(run(portfolio, 1, scenarios=50_000), "m").loc["F1"]
    assert child["conditional"] == 1
    assert child["probability"] == pytest.approx(child_pd, abs=4 * child["std_error"])


def test_no_weight_is_the_standard_model():
    losses = run(book(2), links(("F1", "F0", 0)), scenarios=2000, keep_losses=True).losses
    assert losses["m"].equals(losses["standard"])


@pytest.mark.parametrize(
    ("pds", "weights", "message"),
    [
        ([0.05, 0.01, 0.1], links(("F1", "F0", 1)), "infeasible pd: F1 has 0.01 .* impose 0.05"),
        ([0, 0.01, 0.1], links(("F1", "F0", 0.5)), "above 0 and below 1; not so for F0"),
        (0.1, links(("F1", "F0", 0.5), ("F2", "F1", 0.5)), "a parent cannot have parents"),
        (0.1, links(("F1", "F1", 0.5)), "a parent cannot have parents"),
        (0.1, links(("F1", "F0", 0.6), ("F1", "F2", 0.6)), "sum to at most 1"),
        (0.1, links(("F1", "F0", 0.1), ("f1", "F0", 0.1)), "each pair once"),
        (0.1, links(("F1", "F0", -0.1)), "between 0 and 1"),
        (0.1, links(("F1", "F0", None)), "between 0 and 1"),
        (0.1, links(("F1", "Spain", 0.5)), "portfolio lacks"),
        (0.1, 0.5, "needs a portfolio with a sovereign"),
    ],
)
def test_bad_weights_are_errors(pds, weights, message):
    with pytest.raises(InputError, match=message):
        run(book(3, pd=pds), weights)


def test_the_student_copula_is_refused():
    with pytest.raises(InputError, match="Gaussian"):
        run(book(2), links(("F1", "F0", 0.5)), dof=5)
