from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bncredit
from bncredit.contagion import RegimeNetwork, placebo
from bncredit.contagion.internal import make_folds
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.study._extremes import _resample_weights
from tests.contagion.plain import Constant, copula_events, one_factor_t

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
LOADINGS = np.array([0.9, 0.85, 0.7, 0.5, 0.3, 0.1])


def truth(table, dof):
    pairs = zip(table["issuer"], table["rarity"], strict=True)
    return np.array([one_factor_t(LOADINGS[[0, int(n[1])]], [q, q], dof) / q for n, q in pairs])


def test_a_t_copula_is_recovered_also_beyond_the_sample():
    events = copula_events(LOADINGS, 4, 8000)
    with pytest.warns(DataWarning, match="rarity 1e-05 has too few days for every pair.*needs 10"):
        table = bncredit.extremes(events, "n0", horizon=1, rarities=[1e-5, 0.1, 0.02]).table
    assert ",".join(table) == "source,issuer,rarity,observed,lower,upper,days,fitted"
    expected, seen = truth(table, 4), table["rarity"] > 1e-5
    assert np.abs(table["fitted"] - expected).max() < 0.03
    assert table.loc[~seen, ["observed", "lower", "upper"]].isna().all().all()
    assert ((table["lower"] < expected) & (expected < table["upper"]))[seen].sum() >= 9


def test_gaussian_data_have_no_tail_dependence():
    result = bncredit.extremes(copula_events(LOADINGS, None, 8000), "N0", rarities=[0.05, 1e-9])
    assert result.copula.tail_dependence_["N0"].drop("N0").max() < 0.03
    assert result.summary()["fitted"].iloc[1] < 0.02


def test_frequencies_and_intervals_match_a_plain_count_on_each_pairs_own_days():
    events = copula_events(LOADINGS[:3], 4, 900)
    quotes = 100 * np.exp(events.returns.cumsum())
    quotes.iloc[:500, 1] = quotes.iloc[300:, 2] = np.nan
    result = bncredit.extremes(quotes, "N0", horizon=3, rarities=0.2)
    moves = np.log(quotes.shift(-3) / quotes)

    def count(pair):
        pair = pair[~np.isnan(pair).any(axis=1)]
        large = pair > np.sort(pair, axis=0)[-1 - len(pair) // 5]
        return large[large[:, 0], 1]

    weights = _resample_weights(900, 20, 0).T[1:].astype(int)
    for row in result.table.itertuples():
        pair = moves[["N0", row.issuer]].to_numpy()
        assert (row.days, row.observed) == (len(count(pair)), pytest.approx(count(pair).mean()))
        again = [count(pair.repeat(drawn, axis=0)).mean() for drawn in weights]
        bounds = np.quantile(again, [0.025, 0.975], method="weibull")
        least = stats.binomtest(count(pair).sum(), row.days).proportion_ci(method="wilson")
        assert row.lower == pytest.approx(min(bounds[0], least.low))
        assert row.upper == pytest.approx(max(bounds[1], least.high))


def test_no_hit_still_has_an_interval_and_no_overlap_has_no_fit():
    events = copula_events(np.array([0.95, -0.95, 0.5]), None, 400)
    events.returns.iloc[30:, 2] = np.nan
    with pytest.warns(DataWarning, match="fitted is blank for N0 > N2"):
        result = bncredit.extremes(events, "N0", rarities=0.05)
    opposed, short = result.table.itertuples()
    assert (opposed.observed, opposed.upper) == (0, pytest.approx(3.8415 / (19 + 3.8415), 1e-4))
    assert np.isnan([short.observed, short.fitted]).all()
    result.plot().canvas.draw()


def test_the_backtest_scores_match_pandas():
    events = copula_events(LOADINGS, 4, 1500)
    result = bncredit.extremes(
        events, rarities=[0.02, 1e-4], backtest=True, estimators=["t-copula", Constant]
    )
    shocks, (copula, constant) = result.shocks, result.backtest.itertuples()
    groups = [rows for _, rows in shocks.groupby(["date", "source"])]
    ranks = [rows["t-copula"].corr(rows["percentile"], "spearman") for rows in groups]
    assert (copula.rarity, copula.shocks) == (0.02, len(groups))
    assert copula.rank_correlation == pytest.approx(np.mean(ranks)) and copula.lower > 0
    tops = [rows.nlargest(2, "t-copula")["hit"] @ np.array([0.8, 0.2]) for rows in groups]
    assert copula.top_hit == pytest.approx(np.mean(tops))
    assert constant.rank_correlation == 0 and constant.top_hit == pytest.approx(constant.all_hit)
    row = shocks.iloc[0]
    rise = events.returns.loc[row["date"] :, row["issuer"]].iloc[1:5].sum()
    assert row["rise"] == pytest.approx(np.expm1(rise))


def test_the_backtest_scores_the_excess_and_linked_pairs_after_the_rest(examples):
    events = bncredit.find_drawups(examples / "spreads.csv")
    events = events.select(events.issuers[:6])
    regime = RegimeNetwork(replicates=0)
    result = bncredit.extremes(events, rarities=0.1, backtest=True, estimators=[regime, Constant])
    shocks, scores = result.shocks, result.backtest.set_index("estimator")
    assert list(scores.index) == ["regime-network", "Constant", "regime-network-excess"]
    assert list(shocks.columns[6:]) == [*scores.index, "linked"]
    assert list(scores.columns).index("brier") == 7

    fold = make_folds(events, 5, None, True)[-1]
    fitted = regime.fit(earlier := events.take(fold.train))
    last = shocks[shocks["date"] >= events.drawups.index[fold.test[0]]]
    last = last.merge(placebo(fitted, earlier, refits=10).table, on=["source", "issuer"])
    np.testing.assert_allclose(last["regime-network-excess"], last["excess"], atol=1e-12)
    links = {frozenset(pair) for pair in fitted.links_[["from", "to"]].to_numpy()}
    assert links and last["linked"].tolist() == [
        frozenset(pair) in links for pair in last[["source", "issuer"]].to_numpy()
    ]
    row = scores.loc["regime-network-excess"]
    for kind, rows in (("linked", shocks[shocks["linked"]]), ("other", shocks[~shocks["linked"]])):
        expected = (
            rows["hit"].mean(),
            rows[row.name].mean(),
            ((rows[row.name] - rows["hit"]) ** 2).mean(),
        )
        assert row[[f"{kind}_hit", f"{kind}_forecast", f"{kind}_brier"]].tolist() == pytest.approx(
            expected
        )
    assert row["gap_lower"] < row["linked_hit"] - row["other_hit"] < row["gap_upper"]


def test_the_backtest_forecasts_from_earlier_days_alone():
    events = copula_events(LOADINGS, 4, 1200)
    changed = events.returns.copy()
    changed.iloc[600:, 1:] *= -1
    first, second = (
        bncredit.extremes(one, "N0", rarities=0.1, backtest=True, estimators="t-copula").shocks
        for one in (events, replace(events, returns=changed))
    )
    both = first.merge(second, on=["date", "issuer"])
    same = both["t-copula_x"] == both["t-copula_y"]
    assert same.equals(both["date"] < changed.index[800])


def test_a_backtest_on_a_few_episodes_says_so():
    events = copula_events(LOADINGS, 4, 600)
    with pytest.warns(ReliabilityWarning, match="separate episodes, too few for an interval"):
        result = bncredit.extremes(
            events, "N0", rarities=0.02, backtest=True, estimators="gaussian"
        )
    assert result.backtest["lower"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": "N00"}, "unknown issuer 'N00'; did you mean"),
        ({"sources": []}, "at least one issuer"),
        ({"rarities": 5}, "at most 0.5; got 5. It is a share of days"),
        ({"rarities": []}, "at least one share"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 250}, "too few days"),
        ({"estimators": "gaussian"}, "only in a backtest"),
        ({"rarities": 0.01, "backtest": True}, "too few days for a backtest.*2 shocks"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        bncredit.extremes(copula_events(LOADINGS, 4, 300), **options)


@pytest.mark.slow
def test_the_command_writes_what_the_call_returns(cli, examples, tmp_path):
    spreads, to = examples / "spreads.csv", tmp_path / "tails.csv"
    options = ["--source", "Ruritania", "--horizon", 5, "--rarity", 0.05, "--rarity", 0.0003]
    options += ["--backtest", "--estimator", "t-copula"]
    done = cli("extremes", spreads, *options, "--to", to, "--out", tmp_path / "all")
    assert "degrees of freedom" in done.out and "rarity 0.0003 has too few days" in done.err
    table = bncredit.extremes(spreads, "Ruritania", horizon=5, rarities=[0.05, 0.0003]).table
    pd.testing.assert_frame_equal(pd.read_csv(to), table)
    written = {path.name for path in (tmp_path / "all").glob("[a-z]*")}
    assert written == {"extremes.csv", "extremes.png", "copula.csv", "backtest.csv", "shocks.csv"}


@pytest.mark.slow
def test_run_asks_the_copula_at_the_portfolios_pds(examples):
    book = bncredit.read_portfolio(examples / "portfolio.csv")
    quick = {"replicates": 0, "refits": 4, "scenarios": 20_000}
    with pytest.warns(ReliabilityWarning, match="as rare as the issuer's PD"):
        result = bncredit.run(examples / "spreads.csv", book, estimators="t-copula", **quick)
    copula, linked = result.estimators["t-copula"], result.contagion.query("linked")
    assert len(linked) and not (linked["adjustment"] == "capped").any()
    for row in linked.itertuples():
        pds = book.issuers["pd"][[row.source, row.issuer]].to_numpy()
        rho = copula.correlation_.at[row.source, row.issuer]
        both = one_factor_t(np.sqrt(abs(rho)) * np.array([1, np.sign(rho)]), pds, copula.dof_)
        assert row.gamma == pytest.approx(both / pds[0], rel=1e-4)
    assert result.held_out.set_index("estimator").loc["t-copula", "skill"].min() > 0


def test_following_falls_with_rarity_on_euro18(euro18):
    table = bncredit.extremes(euro18, rarities=[0.1, 0.025, 0.01]).table
    assert table.groupby("rarity")["observed"].mean().round(2).tolist() == [0.27, 0.30, 0.48]
