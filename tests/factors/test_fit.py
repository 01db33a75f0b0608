import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit.datasets import synthetic_communities
from bncredit.errors import InputError
from bncredit.factors import FACTOR_KINDS, compare_factor_models, fit_factor_model
from tests.factors import plain

LABELS = {
    "global": [],
    "sector": ["sector"],
    "region": ["region"],
    "region-sector": ["region", "sector"],
    "community": ["community"],
    "subcommunity": ["subcommunity"],
}


@pytest.fixture(scope="module")
def comparison(planted):
    return compare_factor_models(planted.spreads, planted.groups, min_group=2)


@pytest.mark.parametrize("kind", FACTOR_KINDS)
def test_each_kind_matches_a_literal_regression_on_group_means(planted, comparison, kind):
    scores = plain.monthly_scores(planted.spreads)
    r_squared, correlation = plain.factor_model(scores, *(planted.groups[c] for c in LABELS[kind]))
    model = fit_factor_model(planted.spreads, planted.groups, kind=kind, min_group=2)
    np.testing.assert_allclose(model.beta, r_squared)
    np.testing.assert_allclose(model.correlation(), correlation, atol=1e-12)
    np.testing.assert_allclose(model.covariance["global"].iloc[1:], 0, atol=1e-12)
    assert (model.loadings["global"] > 0).all()

    errors = (correlation - scores.corr().to_numpy())[np.triu_indices(len(correlation), 1)]
    np.testing.assert_allclose(comparison.errors[kind], errors, atol=1e-12)
    assert comparison.fit.at[kind, "r_squared_mean"] == pytest.approx(r_squared.mean())
    assert comparison.fit.at[kind, "error_rms"] == pytest.approx(np.mean(errors**2) ** 0.5)


def test_group_regressions_test_a_slope_of_one(planted, comparison):
    scores = plain.monthly_scores(planted.spreads)
    market = scores.mean(axis=1)
    north = scores.loc[:, planted.groups["region"] == "North"].mean(axis=1)
    excess = stats.linregress(market, north - market)
    row = comparison.regressions.loc["region:North"]
    assert (row["slope"], row["p_value"]) == pytest.approx((1 + excess.slope, excess.pvalue))


def test_leaving_an_issuer_out_exposes_meaningless_groups():
    market = synthetic_communities(36, 1304, community=0, subcommunity=0)
    fit = compare_factor_models(market.spreads, market.groups, kinds=["global", "sector"]).fit
    gain = fit.loc["sector"] - fit.loc["global"]
    assert gain["r_squared_mean"] > 0.06
    assert gain["r_squared_others"] < 0.03


def test_the_default_kind_follows_the_columns_and_small_groups_get_no_factor(planted, warned):
    assert fit_factor_model(planted.spreads).kind == "global"
    sectors = ["Government"] + ["Bank", " bank"] * 10 + ["Firm"] * 15
    model = fit_factor_model(planted.spreads, planted.groups[[]].assign(industry=sectors))
    assert list(model.loadings) == ["global", "sector:Bank", "sector:Firm"]
    assert "sector Government (1)" in warned()


def test_an_issuer_without_spreads_takes_its_peers_mean_beta(planted, warned):
    groups = planted.groups[["region"]].copy()
    groups.loc["Unquoted"] = "South"
    model = fit_factor_model(planted.spreads, groups)
    peers = planted.groups.index[planted.groups["region"] == "South"]
    assert model.beta["Unquoted"] == pytest.approx(model.beta[peers].mean())
    assert list(model.select(["Unquoted"]).loadings) == ["global", "region:South"]
    assert model.summary().at["Unquoted", "basis"] == "proxy"
    assert "Unquoted: no spreads" in warned()


def test_a_part_of_the_market_keeps_the_whole_market_as_its_factor(planted):
    book = pd.DataFrame({"issuer": ["name 07", "Name 02", "NAME 07"]})
    model = fit_factor_model(planted.spreads, book)
    assert list(model.beta.index) == ["name 07", "Name 02"]
    whole = fit_factor_model(planted.spreads)
    np.testing.assert_allclose(model.beta, whole.beta[["Name 07", "Name 02"]])


def test_given_betas_are_kept(planted, warned):
    everyone = fit_factor_model(planted.spreads.head(5), planted.groups.assign(beta=0.2))
    assert everyone.correlation().iat[0, 1] == pytest.approx(0.2)
    free = fit_factor_model(planted.spreads, planted.groups)
    one = planted.groups.assign(beta=pd.Series({"Name 03": 0.11}))
    model = fit_factor_model(planted.spreads, one)
    assert model.beta["Name 03"] == pytest.approx(0.11)
    np.testing.assert_allclose(model.beta.drop("Name 03"), free.beta.drop("Name 03"))
    assert "given beta replaces the fitted one for Name 03" in warned()


def test_ragged_histories_are_each_used_in_full(planted):
    spreads = planted.spreads.copy()
    spreads.iloc[:500, :12] = np.nan
    spreads.iloc[900:, 12:20] = np.nan
    model = fit_factor_model(spreads, planted.groups, frequency="weekly")
    assert model.summary()["periods"].iloc[[0, 12, 30]].tolist() == [161, 179, 261]
    np.testing.assert_allclose(model.beta, model.summary()["r_squared"])
    whole = fit_factor_model(planted.spreads, planted.groups, frequency="weekly")
    assert (model.beta - whole.beta).abs().mean() < 0.04
    assert np.linalg.eigvalsh(model.correlation())[0] > 0


def test_a_short_sample_falls_back_to_finer_returns(planted, warned):
    model = fit_factor_model(planted.spreads.head(302))
    assert model.summary()["periods"].max() == 60
    assert "fitted to weekly returns" in warned()
    with pytest.raises(InputError, match="too few days"):
        fit_factor_model(planted.spreads.head(302), frequency="monthly")


def test_a_tiny_market_is_named_as_inflating_correlations(planted, warned):
    fit_factor_model(planted.spreads.iloc[:, :3])
    assert "mean correlation is" in warned()


def test_copies_have_their_beta_capped(planted, warned):
    quotes = planted.spreads.iloc[:, 0]
    model = fit_factor_model(pd.DataFrame({"a": quotes, "b": 2 * quotes}))
    assert model.beta.tolist() == pytest.approx([0.99, 0.99])
    assert "capped at 0.99 for a" in warned()


def test_a_small_subcommunity_takes_its_community_factor(warned):
    market = synthetic_communities(36, market=0.2, community=0.25, subcommunity=0.25)
    gone = market.groups.index[market.groups["subcommunity"] == 1][:2]
    spreads, groups = market.spreads.drop(columns=gone), market.groups.drop(gone)
    model = fit_factor_model(spreads, kind="subcommunity")
    scores, small = plain.monthly_scores(spreads), groups["subcommunity"] == 1
    coarse, fine = (plain.factor_model(scores, groups[c])[0] for c in ("community", "subcommunity"))
    np.testing.assert_allclose(model.beta, np.where(small, coarse, fine))
    assert "take their community's" in warned()


def test_three_issuers_are_compared_without_communities(planted, warned):
    assert list(compare_factor_models(planted.spreads.iloc[:, :3]).models) == ["global"]
    assert "communities need 4 issuers" in warned()
    assert "mean correlation is too high under global" in warned()


def test_issuers_need_no_day_in_common(planted):
    spreads = planted.spreads.copy()
    spreads.iloc[600:, 0] = spreads.iloc[:700, 1] = np.nan
    assert (fit_factor_model(spreads, kind="community").summary()["basis"] == "fitted").all()


def test_without_communities_their_model_is_the_global_one(warned):
    spreads = synthetic_communities(20, 800, community=0, subcommunity=0).spreads
    assert list(fit_factor_model(spreads, kind="subcommunity").loadings) == ["global"]
    assert "no communities above the noise" in warned()


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (None, {"kind": "region"}, "needs a region column"),
        (None, {"kind": "best"}, "kind must be one of global"),
        (None, {"frequency": "yearly"}, "frequency must be one of"),
        (None, {"min_group": 1}, "min_group must be"),
        ({"issuer": ["Nobody"]}, {}, "none of the issuers Nobody"),
        ({"issuer": ["Name 01"] * 2, "sector": ["a", "b"]}, {}, "same in every row.*Name 01"),
        ({"issuer": ["Name 01", "Name 02"], "beta": [30, None]}, {}, "got 30 for Name 01"),
    ],
)
def test_bad_input_is_named(planted, groups, options, message):
    with pytest.raises(InputError, match=message):
        fit_factor_model(planted.spreads, groups and pd.DataFrame(groups), **options)
