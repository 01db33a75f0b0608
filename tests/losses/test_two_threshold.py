import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bncredit._core.normal import bivariate_normal_cdf
from bncredit.errors import AdjustmentWarning, DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses import TwoThreshold, read_portfolio, simulate
from bncredit.losses._merton import merton_model
from tests.losses import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


def chain(pds, gammas, loadings, dof=None):
    names = list("SABCDEFGHIJK"[: len(pds)])
    table = {"issuer": names, "exposure": 1, "lgd": 1, "pd": pds}
    table |= {"sovereign": [None, *names[:-1]], "gamma": [None, *gammas]}
    factors = FactorModel.from_loadings(pd.DataFrame(loadings, names))
    return merton_model(read_portfolio(pd.DataFrame(table)), factors, dof)


def test_thresholds_solve_the_bivariate_normal_equations():
    cases = itertools.product([1e-7, 3e-4, 0.2], [1.5, 4], [-0.5, 0, 0.5, 0.97], [0.9, 0.999])
    for source_pd, ratio, loading, gamma in cases:
        own_pd, rho = ratio * source_pd, 0.8 * loading
        model = chain([source_pd, own_pd], [gamma], [[0.8, 0], [loading, 0.1]])
        row, limit = TwoThreshold().calibrate(model).calibration.loc["A"], model.thresholds[0]
        implied = bivariate_normal_cdf(row["threshold"], limit, rho) / source_pd
        both = bivariate_normal_cdf(row["threshold_stressed"], limit, rho)
        alone = bivariate_normal_cdf(row["threshold_calm"], -limit, -rho)
        assert row["gamma_implied"] == pytest.approx(implied, rel=1e-8, abs=1e-10)
        assert both / source_pd == pytest.approx(max(gamma, implied), rel=1e-8)
        assert (both + alone) / own_pd == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("dof", [None, 1.5, 4, 30])
def test_a_chain_keeps_every_pd_exactly(dof):
    """Against Gauss-Hermite quadrature on the factors, and Gauss-Legendre on the copula's scale."""
    loadings = np.array([[0.6, 0.1], [0.3, 0.5], [-0.2, 0.4], [0.5, -0.3], [0.4, 0.4]])
    pds, gammas = [0.001, 0.002, 0.0025, 0.003, 0.0024], [0.9, 0.7, 0.8, 0.75]
    model = chain(pds, gammas, loadings, dof)
    rule = TwoThreshold(strict=True).calibrate(model)

    z, weights = special.roots_hermitenorm(44)
    grid, weights = np.array(list(itertools.product(z, z))), np.outer(weights, weights).ravel()
    scale, weights = np.ones((1, 1)), weights / weights.sum()
    if dof:
        y, spans = special.roots_legendre(220)
        scale = np.exp(y * (1 + 15 / dof) - 15 / dof + 0.6 + 1 / dof)[:, None]
        density = spans[:, None] * stats.chi.pdf(scale * np.sqrt(dof), dof) * scale
        weights = weights * density / density.sum()
    source = 0
    for i, own_pd in enumerate(pds):
        stressed, calm = (
            special.ndtr((limits[i] * scale - grid @ loadings[i]) / model.noise_scale[i])
            for limits in (rule.stressed, rule.calm)
        )
        both, source = source * stressed, source * stressed + (1 - source) * calm
        assert (weights * source).sum() == pytest.approx(own_pd, rel=1e-8)
        if i:
            assert (weights * both).sum() / pds[i - 1] == pytest.approx(gammas[i - 1], rel=1e-8)


def test_a_chain_too_deep_to_solve_exactly_is_refused():
    model = chain([0.01] * 9, [0.5] * 8, 0.6 * np.eye(9))
    with pytest.raises(InputError, match="the chain S -> A -> .* spans too many factors"):
        TwoThreshold().calibrate(model)


def adjusted_book():
    table = {"issuer": ["S", "GOOD", "LOOSE", "SURE"], "exposure": 1, "lgd": 1, "beta": 0.5}
    table |= {"pd": [0.02, 0.004, 0.05, 0.05], "sovereign": [None, "S", "S", "S"]}
    return pd.DataFrame({**table, "gamma": [None, 0.6, 0.01, 1]})


def test_adjusted_gammas_are_named_with_both_values_and_then_met():
    with pytest.warns() as caught:
        result = simulate(adjusted_book(), scenarios=300_000)
    capped, raised = (str(w.message) for w in caught if issubclass(w.category, AdjustmentWarning))
    assert "capped for GOOD from 0.6 to 0.2," in capped
    table = result.calibration.set_index("issuer")
    assert f"raised for LOOSE from 0.01 to {table.at['LOOSE', 'gamma_implied']:.4g}," in raised
    assert table["adjustment"].tolist() == ["capped", "raised", "none"]
    assert table.at["GOOD", "threshold_calm"] == -table.at["SURE", "threshold_stressed"] == -np.inf
    rates = result.default_rates.set_index(["model", "issuer"]).loc["contagion"]
    assert ((rates["probability"] - rates["pd"]).abs() < 4 * rates["std_error"]).all()
    missed = (rates["conditional"] - table["gamma_used"]).abs() - 4 * rates["conditional_std_error"]
    assert missed.max() <= 0


def test_strict_makes_an_adjustment_an_error():
    with pytest.raises(InputError, match="capped for GOOD from 0.6 to 0.2"):
        simulate(adjusted_book(), strict=True)
    with pytest.raises(InputError, match="raised for LOOSE"):
        simulate(adjusted_book(), None, {"a": TwoThreshold({"loose": 0.01}, strict=True)})


def test_gamma_arguments():
    model = merton_model(read_portfolio(adjusted_book()))
    with pytest.warns(DataWarning, match="no gamma for GOOD, LOOSE"):
        rule = TwoThreshold({"S": 1, "sure": 0.9}).calibrate(model)
    assert rule.calibration["gamma_used"].to_dict() == {"SURE": 0.9}
    for gamma, message in (
        ({"SUER": 0.5}, "did you mean 'SURE'"),
        ({"SURE": 1.2}, "between 0 and 1; got 1.2 for SURE"),
        ({"SURE": 0.5, "sure": 0.6}, "each issuer once"),
        (-0.1, "gamma must be at least 0"),
    ):
        with pytest.raises(InputError, match=message):
            TwoThreshold(gamma).calibrate(model)


def test_one_factor_default_counts_match_quadrature():
    book = plain.one_factor_book()
    result = simulate(book, keep_losses=True)
    for model, var in (("standard", 1_500_000), ("contagion", 3_900_000)):
        counts = np.bincount((result.losses[model] / plain.LOSS).astype(int), minlength=19)
        exact = plain.count_distribution(book, model == "contagion")
        assert plain.chi_square_p(counts, exact) > 0.001
        assert result.value(model, "var", 0.999) == var


def test_sants_capped_gamma_is_named_on_screen(market_data, cli, tmp_path):
    table = pd.read_csv(market_data / "data" / "euro18" / "portfolio.csv")
    table["gamma"] = np.where(table["sovereign"].isna(), np.nan, 0.6)
    table.to_csv(tmp_path / "book.csv", index=False)
    shown = cli("simulate", tmp_path / "book.csv", "--scenarios", 1000)
    assert "gamma capped for SANT from 0.6 to 0.24," in shown.err


def test_reference_portfolio(market_data):
    path = market_data / "reference" / "one-factor-portfolio.csv"
    counts = pd.read_csv(market_data / "reference" / "one-factor-default-counts.csv")
    risk = simulate(path, importance_sampling=True, scenarios=300_000).risk.fillna({"level": 0})
    risk = risk.set_index(["model", "measure", "level"])
    for model, var, es in (("standard", 1_500_000, 1_783_102), ("contagion", 3_900_000, 4_412_202)):
        exact = plain.count_distribution(plain.one_factor_book(), model == "contagion")
        assert exact == pytest.approx(counts[model].to_numpy(), rel=1e-5, abs=0)
        for key, expected in ((("mean", 0), 51_390), (("var", 0.999), var), (("es", 0.999), es)):
            row = risk.loc[(model, *key)]
            assert abs(row["value"] - expected) <= 3.5 * row["std_error"]
