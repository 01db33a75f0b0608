import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.factors import fit_factor_model
from tests.factors import plain

RNG = np.random.default_rng(3)
DATES = pd.bdate_range("2010-01-01", "2019-12-31", name="date")
MIX = np.linalg.cholesky(0.4 + 0.6 * np.eye(3)).T
RETURNS = pd.DataFrame(
    0.01 * RNG.standard_normal((len(DATES), 3)) @ MIX, DATES, ["Europe", "Asia", "Banks"]
)
GROUPS = pd.DataFrame({"region": ["europe", "Asia"] * 3, "sector": "Banks"}, list("abcdef"))
ASSETS = 0.5 * RETURNS[["Europe", "Asia"] * 3].to_numpy() + 0.3 * RETURNS[["Banks"]].to_numpy()
ASSETS += 0.01 * 0.54**0.5 * RNG.standard_normal(ASSETS.shape)
SPREADS = pd.DataFrame(100 * np.exp(-2 * ASSETS.cumsum(axis=0)), DATES, GROUPS.index)
LEVELS = 1000 * np.exp(RETURNS.cumsum())


def fit(indices, groups=GROUPS, **options):
    return fit_factor_model(SPREADS, groups, factors=indices, **options)


def test_planted_loadings_are_recovered_with_the_sign_of_equity(warned):
    model = fit(RETURNS, frequency="daily")
    assert model.loadings.loc["a"].tolist() == pytest.approx([0.5, 0, 0.3], abs=0.05)
    assert model.beta.tolist() == pytest.approx([0.46] * 6, abs=0.05)
    assert not warned()


def test_monthly_fit_matches_a_literal_regression():
    x = RETURNS[["Asia", "Banks"]].resample("ME").sum().iloc[1:]
    x = (x - x.mean()) / x.std()
    slopes = np.linalg.lstsq(x, plain.monthly_scores(SPREADS)["b"])[0]
    np.testing.assert_allclose(fit(RETURNS).loadings.loc["b", x.columns], slopes)


MONTH_ENDS = LEVELS.resample("ME").last()
FORMS = {
    "levels": LEVELS,
    "per cent": 100 * RETURNS,
    "gross": np.exp(RETURNS),
    "mixed": RETURNS.assign(Asia=LEVELS["Asia"]),
    "month-end levels": MONTH_ENDS,
    "monthly returns": RETURNS.resample("ME").sum(),
    "months named by their first day": RETURNS.resample("MS").sum(),
    "a spread index": RETURNS.assign(Banks=1e5 / LEVELS["Banks"]),
    "newest first": RETURNS.iloc[::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_same_indices_gives_the_same_correlations(form):
    np.testing.assert_allclose(fit(FORMS[form]).correlation(), fit(RETURNS).correlation())


def test_a_guess_of_levels_is_said_unless_the_user_said_it(warned):
    fit(LEVELS, index_values="levels")
    assert not warned()
    fit(LEVELS)
    assert "look like levels" in warned()


def test_holidays_and_a_late_index_cost_little():
    patchy = LEVELS.mask(np.random.default_rng(0).random(LEVELS.shape) < 0.03)
    patchy.loc[:"2011-06-30", "Asia"] = np.nan
    model = fit(patchy)
    assert model.summary()["periods"][["a", "b"]].tolist() == [119, 101]
    assert (model.beta - fit(LEVELS).beta).abs().max() < 0.06


def test_issuers_that_match_no_index_use_them_all(warned):
    model = fit(RETURNS, None)
    assert model.loadings.ne(0).all(axis=None)
    assert "match no index" in warned()


def test_an_issuer_without_spreads_loads_on_its_own_indices():
    groups = pd.concat([GROUPS, pd.DataFrame({"region": "Asia"}, ["z"])])
    loadings = fit(RETURNS, groups).loadings.loc["z"]
    assert loadings["Asia"] > 0.5
    assert loadings[["Europe", "Banks"]].eq(0).all()


def test_misdated_indices_are_noticed(warned):
    fit(RETURNS.shift(45).dropna())
    assert "The indices explain little" in warned()


@pytest.mark.parametrize(
    ("indices", "options", "message"),
    [
        (RETURNS.shift(6000, freq="D"), {}, "must overlap"),
        (RETURNS.tail(10), {}, "too few days"),
        (RETURNS.cumsum() - 0.01, {}, "drifts like a level"),
        (RETURNS, {"index_values": "levels"}, "must be positive"),
        (RETURNS * 0, {}, "returns that move"),
        (RETURNS, {"kind": "community"}, "built from spreads"),
    ],
)
def test_unusable_indices_are_refused(indices, options, message):
    with pytest.raises(InputError, match=message):
        fit(indices, **options)
