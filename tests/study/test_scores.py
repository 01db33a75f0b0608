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
from bncredit.contagion._folds import make_folds
from bncredit.contagion._held_out import held_out, recalibrated
from bncredit.contagion._scores import confidence_set
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import Events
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
    _, row, constant, yardstick = scores.itertuples()
    best = brier_score_loss(happened, IsotonicRegression().fit_transform(forecast, happened))
    folds = [plain_forecasts(holed, size, test) for test in np.array_split(np.arange(700), 3)]
    areas, pairs = zip(
        *((roc_auc_score(y, p), y.sum() * (1 - y).sum()) for y, p in folds), strict=True
    )
    assert row.auc == pytest.approx(np.average(areas, weights=pairs))
    assert yardstick.auc == pytest.approx(0.5)  # though it differs from fold to fold
    assert row.uncertainty == pytest.approx(happened.var())
    assert row.resolution == pytest.approx(happened.var() - best)
    assert np.allclose(scores.eval("reliability - resolution + uncertainty"), scores["brier"])
    assert (constant.auc, constant.resolution) == pytest.approx((0.5, 0))


@pytest.mark.parametrize("size", [1, 3])
def test_the_constant_is_the_share_that_followed_on_the_training_days(size, holed):
    result = bncredit.compare(holed, "countryrank", folds=3, gap=4, sizes=size)
    given = result.forecasts("constant").groupby("fold")["forecast"].agg(["min", "max"])
    for fold, ends in zip(make_folds(holed, 3, 4, False), given.to_numpy(), strict=True):
        happened = [
            outcome
            for sources in combinations(holed.issuers, size)
            for issuer in set(holed.issuers) - set(sources)
            for outcome in outcomes(holed, sources, issuer, fold.train)
        ]
        assert ends == pytest.approx([np.mean(happened)] * 2)


def test_forecasts_days_and_folds_add_up_to_the_scores(holed):
    result = bncredit.compare(holed, {"constant": "countryrank"}, folds=3)
    assert result.scores["estimator"].tolist() == ["base-rate", "constant"] * 2 + ["constant_"] * 2
    rows = result.forecasts().assign(loss=lambda t: (t["forecast"] - t["outcome"]) ** 2)
    for table, more in (
        (result.scores, []),
        (result.fold_scores, ["fold"]),
        (result.daily_scores, ["date"]),
    ):
        keys = ["estimator", "sources", *more]
        expected = rows.groupby(keys)["loss"].agg(["mean", "size"])
        np.testing.assert_allclose(table.sort_values(keys)[["brier", "predictions"]], expected)
    for row in rows.iloc[::997].itertuples():
        assert (holed.drawups.loc[row.date, row.source.split(" + ")] == 1).all()
        assert holed.follows.at[row.date, row.issuer] == row.outcome


def test_long_spells_lengthen_the_block_and_the_interval():
    rng, spell = np.random.default_rng(0), np.repeat(np.arange(12) % 3 == 0, 200)[:, None]
    common = (rng.random((2400, 1)) < 0.1) & (rng.random((2400, 6)) < 0.9)
    drawups = np.where(spell, common, rng.random((2400, 6)) < 0.09) * 1
    steady, changing = (
        Events.from_drawups(pd.DataFrame(d)) for d in (rng.permutation(drawups), drawups)
    )
    assert bncredit.compare(steady, Constant, sizes=1).settings["block"] == 20
    chosen, short = (bncredit.compare(changing, Constant, sizes=1, block=b) for b in (None, 20))
    assert chosen.settings["block"] > 60 and short.settings["block"] == 20
    wide, narrow = (result.scores.eval("upper - lower")[1] for result in (chosen, short))
    assert wide > 1.5 * narrow


def test_a_runs_verdict_says_when_only_the_base_rate_is_beaten(events):
    rng = np.random.default_rng(1)  # A common shock, and every pair alike
    drawups = (rng.random((900, 1)) < 0.1) & (rng.random((900, 6)) < 0.7)
    alike = Events.from_drawups(pd.DataFrame(drawups * 1))
    scores, verdict = held_out({"countryrank": CountryRank()}, alike, 0)
    assert list(scores)[3:] == ["skill", "beats_base_rate", "skill_over_constant", "beats_constant"]
    assert scores.loc[1, ["beats_base_rate", "beats_constant"]].tolist() == [True, False]
    assert "No estimator beat a constant" in verdict.partition(" Against ")[0]
    scores, verdict = held_out({"countryrank": CountryRank()}, events, 0)
    saved = 1 - scores.at[1, "brier"] / scores.at[4, "brier"]
    assert f"constant forecast's Brier score, that of countryrank is {saved:.1%} below" in verdict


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
    assert scores["in_mcs"].tolist() == [False, True, True, False, False]
    assert scores["mcs_p_value"].tolist()[1:4] == [1, 1, 0]


def test_recalibration_mends_a_distortion(events):
    before, after = (
        bncredit.compare(events, [Counting, Overconfident], sizes=1, recalibrate=wanted)
        for wanted in (False, True)
    )
    (_, plain, distorted, _), (_, scaled, mended, _) = before.scores["brier"], after.scores["brier"]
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
    base, _, own = (rows for _, rows in result.rolling.groupby("estimator"))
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
        ({"block": 351}, "at most half of the 700 test days"),
        ({"recalibrate": "false"}, "True or False"),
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
    whole = league.scores.query("market == 'whole'").reset_index(drop=True)
    assert whole.drop(columns="market").equals(alone)
    assert league.scores["estimator"].tolist()[-3:] == ["constant"] * 3
    table = league.summary().set_index(["sources", "estimator"])
    assert table.loc[1, "countryrank"]["whole"] == f"{alone['brier'][1]:.4f}*"
    assert list(table.loc[1, "mean_rank"].dropna().items()) == [
        ("countryrank", 1),
        ("base-rate", 2),
        ("Constant", 3),
    ]
    assert (table.loc[3, "pair"] == "").all()
    assert [len(ax.texts) for ax in league.plot().axes] == [6, 3]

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
        ("--column brier", "--column needs --to or --format"),
        ("--column bier --to t.tex", "did you mean 'brier'"),
        ("--format pdf", "--format needs --out"),
        ("--format gif", "--format must be one of"),
    ],
)
def test_bad_flags_are_named(words, message, cli):
    assert message in cli("compare", "x/a.csv", "y/a.csv", *words.split(), status=2).err
