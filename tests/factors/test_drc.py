import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit.study import default_risk_charge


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
