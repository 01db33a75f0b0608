import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit.datasets import synthetic_communities
from bncredit.study import default_risk_charge


@pytest.fixture(autouse=True)
def warned(warned):
    """A function that gives the text of every warning so far."""
    return lambda: "\n".join(map(str, warned))


def exact_tail(beta, signs, probability):
    """P(loss > x) by x, for unit long and short positions on one factor, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    total = np.zeros(len(beta) + 1)
    for z, weight in zip(nodes, weights / weights.sum(), strict=True):
        law = np.ones(1)
        given = stats.norm.cdf((stats.norm.ppf(probability) - beta**0.5 * z) / (1 - beta) ** 0.5)
        for p, sign in zip(given, signs, strict=True):
            law = np.convolve(law, [1 - p, p][::sign])
        total += weight * law
    return pd.Series(1 - total.cumsum(), np.arange(len(total)) - np.sum(signs < 0))


@pytest.mark.parametrize("signs", [np.ones(36, int), np.tile([1, -1], 18)], ids=["long", "hedged"])
def test_the_charge_matches_quadrature(planted, signs):
    book = pd.DataFrame(
        {"issuer": planted.spreads.columns, "exposure": signs, "lgd": 1, "pd": 0.01}
    )
    result = default_risk_charge(planted.spreads, book, factor_models="global")
    tail = exact_tail(result.comparison.models["global"].beta.to_numpy(), signs, 0.01)
    var = tail.index[tail <= 0.001][0]
    charge = result.charge.iloc[0]
    assert charge["value"] == var
    assert charge["share"] == pytest.approx(var / np.sum(signs > 0))
    error = result.risk.query("measure == 'es' and level == 0.999")["std_error"].item()
    assert charge["es"] == pytest.approx(var + tail.loc[var:].sum() / 0.001, abs=4 * error)


def test_pds_are_floored_at_three_basis_points(planted, warned):
    book = pd.DataFrame(
        {"issuer": ["name 01", "Name 02", "Name 03"], "exposure": 1, "lgd": 1}
        | {"pd": [0.00001, None, 0.002], "rating": [None, "AAA", None]}
    )
    result = default_risk_charge(planted.spreads, book, factor_models="global", scenarios=200_000)
    assert result.books["portfolio"].issuers["pd"].tolist() == [0.0003, 0.0003, 0.002]
    mean = result.risk.query("measure == 'mean'").iloc[0]
    assert mean["value"] == pytest.approx(0.0026, abs=4 * mean["std_error"])
    assert "floor of 3 bp for Name 01 (0.1 bp)" in warned()


def test_a_global_factor_misses_the_risk_of_one_community_against_another(planted):
    sides = planted.groups["community"].map({1: 1, 2: -1}).dropna()
    book = pd.DataFrame({"issuer": sides.index, "exposure": sides.array, "lgd": 1, "pd": 0.01})
    kinds = ["global", "subcommunity"]
    result = default_risk_charge(planted.spreads, book, factor_models=kinds, scenarios=200_000)
    assert result.charge["es"][1] > 1.3 * result.charge["es"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "other"),
    [
        ({}, {"beta": 0.01}),
        ({"beta": 0.6}, {"beta": 0.01}),
        ({"sector": "Energy"}, {"sector": ["Energy"] * 18 + ["Retail"] * 12}),
        ({}, {"sector": ["Energy"] * 18 + ["Retail"] * 12, "beta": 0.9}),
    ],
)
def test_a_book_has_the_charge_that_it_has_alone(planted, warned, own, other):
    names, terms = planted.spreads.columns, {"exposure": 100, "lgd": 1, "pd": 0.01}
    books = {
        "other": pd.DataFrame({"issuer": names[:30]} | terms | other),
        "own": pd.DataFrame({"issuer": [*names[:12], "Unquoted"]} | terms | own),
    }
    together = default_risk_charge(planted.spreads, books, scenarios=20_000)
    for name, book in books.items():
        alone = default_risk_charge(planted.spreads, {name: book}, scenarios=20_000)
        rows = together.charge.merge(alone.charge[["book", "model"]])
        pd.testing.assert_frame_equal(rows, alone.charge)
    for model in together.models["own"].values():
        assert ((model.beta - own.get("beta", model.beta)).abs() < 1e-12).all()
        assert ((model.beta - other.get("beta", 2)).abs() > 1e-6).all()
    assert ("own has too few labels" in warned()) == ("sector" in other and not own)


def test_the_ten_years_are_counted_in_each_issuers_own_quotes(warned):
    spreads = synthetic_communities(36, 2900, seed=1).spreads.iloc[:, :8].copy()
    spreads.iloc[:-522, 0] = spreads.iloc[261:-522, 1] = spreads.iloc[:-522, 7] = np.nan
    book = pd.DataFrame({"issuer": spreads.columns[:7], "exposure": 1, "lgd": 1, "pd": 0.01})
    default_risk_charge(spreads, book[2:], factor_models="global", scenarios=1000)
    assert "regulatory" not in warned()
    default_risk_charge(spreads, book, factor_models="global", scenarios=1000)
    assert "too few for Name 01 (2.0), Name 02 (3.0); a regulatory" in warned()
