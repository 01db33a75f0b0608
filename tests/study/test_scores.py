"""Ranking and calibration apart, the model confidence set, windows, and several markets."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import brier_score_loss, roc_auc_score

import bncredit
from bncredit.contagion import CountryRank
from bncredit.contagion._held_out import make_folds, recalibrated
from bncredit.contagion._scores import confidence_set
from bncredit.errors import DataWarning, InputError
from bncredit.study import compare_markets
from tests.contagion.plain import Constant, Counting, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


class Overconfident(Counting):
    def predict(self, sources):
        return expit(2 * logit(super().predict(sources)) + 1)


def plain_forecasts(events, size, days):
    """CountryRank's outcomes and forecasts on some days, in three folds with a gap of 4."""
    rows, pairs = np.arange(len(events.drawups)), []
    for test in np.array_split(rows, 3):
        fitted = CountryRank().fit(events.take((rows < test[0] - 4) | (rows > test[-1] + 4)))
        for sources in combinations(events.issuers, size):
            for issuer, gamma in fitted.predict(sources).drop(list(sources)).items():
                found = outcomes(events, sources, issuer, np.intersect1d(test, days))
                pairs += [(happened, round(gamma, 12)) for happened in found]
    return np.array(pairs, float).T


@pytest.mark.parametrize("size", [1, 3])
def test_auc_and_the_parts_equal_scikit_learns(size, holed):
    happened, forecast = plain_forecasts(holed, size, range(700))
    scores = bncredit.compare(holed, ["countryrank", Constant], folds=3, gap=4, sizes=size).scores
    assert " ".join(scores).startswith(
        "estimator sources brier log_loss predictions difference lower upper auc"
    )
    _, row, constant = scores.itertuples()
    best = brier_score_loss(happened, IsotonicRegression().fit_transform(forecast, happened))
    assert row.auc == pytest.approx(roc_auc_score(happened, forecast))
    assert row.uncertainty == pytest.approx(happened.var())
    assert row.resolution == pytest.approx(happened.var() - best)
    assert np.allclose(scores.eval("reliability - resolution + uncertainty"), scores["brier"])
    assert (constant.auc, constant.resolution) == pytest.approx((0.5, 0))


def test_the_confidence_set_has_its_level_and_drops_the_worse():
    rng, kept = np.random.default_rng(0), []
    for _ in range(400):
        means = np.array([0, 0, 0, 8]) + rng.normal(size=4)
        kept.append(confidence_set(means, means[:, None] + rng.normal(size=(4, 300))) >= 0.1)
    kept = np.array(kept)
    assert kept[:, :3].all(axis=1).mean() == pytest.approx(0.9, abs=0.045)  # 3 standard errors
    assert kept[:, 3].mean() < 0.01


def test_the_p_value_of_two_is_that_of_a_two_sided_test():
    means = np.array([0, 1.96])
    resampled = means[:, None] + np.random.default_rng(0).normal(size=(2, 100_000)) / 2**0.5
    assert confidence_set(means, resampled) == pytest.approx([1, 0.05], abs=0.002)


def test_equal_estimators_stay_in_the_set_together(events):
    estimators = {"one": "pairwise", "same": Counting, "far": Constant(0.99)}
    scores = bncredit.compare(events, estimators, sizes=1).scores
    assert scores["in_mcs"].tolist() == [False, True, True, False]
    assert scores["mcs_p_value"].tolist()[1:] == [1, 1, 0]


def test_recalibration_mends_a_distortion(events):
    before, after = (
        bncredit.compare(events, [Counting, Overconfident], sizes=1, recalibrate=wanted)
        for wanted in (False, True)
    )
    (_, plain, distorted), (_, scaled, mended) = before.scores["brier"], after.scores["brier"]
    assert distorted > plain + 0.02
    assert mended == pytest.approx(scaled, abs=1e-4) and mended == pytest.approx(plain, abs=0.005)
    gammas = dict(list(after.gammas.groupby("estimator")["gamma"]))
    assert np.allclose(gammas["Counting"], gammas["Overconfident"], atol=0.01)


def test_recalibration_sees_no_test_day(events):
    fold, cases = make_folds(events, 3, None, False)[1], [(name,) for name in events.issuers]
    follows = events.follows.copy()
    follows.iloc[fold.test] = 1
    raw, chosen = {"own": [np.full((6, 6), 0.9)]}, {"own": Counting()}
    one, other = (
        recalibrated(raw, chosen, own, [fold.train], cases, 14, False)["own"][0]
        for own in (events, replace(events, follows=follows))
    )
    assert np.array_equal(one, other) and not np.allclose(one, 0.9)


def test_a_window_scores_its_own_days(holed):
    result = bncredit.compare(holed, "countryrank", folds=3, gap=4, sizes=1, rolling=200, step=150)
    base, own = (rows for _, rows in result.rolling.groupby("estimator"))
    assert own["start"].tolist() == holed.drawups.index[[0, 150, 300, 450, 500]].tolist()
    happened, forecast = plain_forecasts(holed, 1, range(150, 350))
    row = own.iloc[1]
    assert (row["end"], row["predictions"]) == (holed.drawups.index[349], len(happened))
    assert row["brier"] == pytest.approx(brier_score_loss(happened, forecast))
    assert np.allclose(own["skill"], 1 - own["brier"].to_numpy() / base["brier"].to_numpy())
    assert np.allclose(result.plot_rolling().axes[0].lines[1].get_ydata(), 100 * own["skill"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rolling": 701}, "at most the 700 test days"),
        ({"rolling": 5}, "rolling must be"),
        ({"step": 5}, "needs `rolling`"),
        ({"recalibrate": True, "folds": 10, "walk_forward": True}, "too few days to recalibrate"),
    ],
)
def test_bad_options_are_named(options, message, events):
    with pytest.raises(InputError, match=message):
        bncredit.compare(events, "countryrank", **options)


def test_a_league_is_each_markets_comparison(events, holed):
    markets = {"whole": events, "pair": holed.select(holed.issuers[:2])}
    with pytest.warns(DataWarning, match="^pair: no score for 3 sources"):
        league = compare_markets(markets, ["countryrank", Constant(0.99)], folds=2)
    alone = bncredit.compare(events, ["countryrank", Constant(0.99)], folds=2).scores
    assert league.scores.query("market == 'whole'").drop(columns="market").equals(alone)
    table = league.summary().set_index(["sources", "estimator"])
    assert table.loc[1, "countryrank"]["whole"] == f"{alone['brier'][1]:.4f}*"
    assert table.loc[1, "mean_rank"].to_dict() == {"countryrank": 1, "base-rate": 2, "Constant": 3}
    assert (table.loc[3, "pair"] == "").all()
    assert [len(ax.texts) for ax in league.plot().axes] == [4, 2]

    with pytest.raises(InputError, match="^pair: cannot compare gaussian"):
        compare_markets(markets, "gaussian", folds=2)
    with pytest.raises(InputError, match="belongs to one market"):
        compare_markets(markets, portfolio="book.csv")


@pytest.mark.slow
def test_the_command_writes_a_league_for_a_paper(cli, small_market, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_market.spreads.iloc[:, :3].to_csv("a.csv")
    small_market.spreads.iloc[:, 3:].to_csv("b.csv")
    command = ("compare", "a.csv", "b.csv", "--estimator", "granger", "--size", 1, "--folds", 2)
    cli(*command, "--to", "joined.tex")
    joined = bncredit.compare(["a.csv", "b.csv"], "granger", sizes=1, folds=2)
    assert f"granger & 1 & {joined.scores['brier'][1]:.4f}" in (tmp_path / "joined.tex").read_text()

    formats = [word for kind in ("tex", "md", "pdf", "svg") for word in ("--format", kind)]
    command += ("--each", "--label", "R&D", "--label", "b", "--rolling", 300)
    assert "mean_rank" in cli(*command, "--out", "one", *formats).out
    assert r"R\&D & b" in (tmp_path / "one/league.tex").read_text()
    assert (tmp_path / "one/scores.md").read_text().startswith("| market | estimator |")
    assert (tmp_path / "one/rolling-2.pdf").read_bytes().startswith(b"%PDF")
    assert list(pd.read_csv("one/folds.csv"))[:2] == ["market", "fold"]
    cli(*command, "--out", "two", *formats)
    for name in ("league.svg", "league.pdf"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--each", "got a twice. Name them with --label"),
        ("--each --label one", "once for each of 2 markets"),
        ("--each --portfolio book.csv", "leave out --each"),
        ("--label one", "--label needs --each"),
        ("--format pdf", "--format needs --out"),
        ("--format gif", "--format must be one of"),
    ],
)
def test_bad_flags_are_named(words, message, cli):
    assert message in cli("compare", "x/a.csv", "y/a.csv", *words.split(), status=2).err
