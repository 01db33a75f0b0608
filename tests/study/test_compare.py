from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from sklearn.metrics import brier_score_loss, log_loss

import bncredit
from bncredit.contagion import ESTIMATORS, CountryRank, LatentRegime, NetworkEstimator
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import fit_factor_model
from bncredit.losses import TwoThreshold
from bncredit.study._comparison import SCORE_COLUMNS
from bncredit.tables._write import as_named
from tests.contagion.plain import ON_SPREADS, QUICK, Constant, Counting, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
OWN = """
import pandas as pd

class Half:
    def fit(self, events):
        self.names = events.issuers

    def predict(self, sources):
        return pd.Series(0.5, self.names)

class Broken(Half):
    def fit(self, events):
        raise KeyError("rating")
"""


@pytest.fixture(scope="module")
def result(small_market):
    estimators = ["countryrank", "gaussian", Constant]
    return bncredit.compare(
        small_market, estimators, portfolio=small_market.portfolio, scenarios=20_000
    )


def brier(result):
    return result.scores.pivot(index="estimator", columns="sources", values="brier")


@pytest.mark.parametrize("size", [1, 3])
def test_scores_equal_a_plain_loop_and_scikit_learn(size, holed):
    happened, forecast, rows = [], [], np.arange(700)
    for test in np.array_split(rows, 3):
        fitted = CountryRank().fit(holed.take((rows < test[0] - 4) | (rows > test[-1] + 4)))
        for sources in combinations(holed.issuers, size):
            for issuer, gamma in fitted.predict(sources).drop(list(sources)).items():
                found = outcomes(holed, sources, issuer, test)
                happened += found
                forecast += [gamma] * len(found)
    result = bncredit.compare(holed, "countryrank", folds=3, gap=4, sizes=size)
    row = result.scores.set_index("estimator").loc["countryrank"]
    assert row["predictions"] == len(happened)
    assert row["brier"] == pytest.approx(brier_score_loss(happened, forecast))
    assert row["log_loss"] == pytest.approx(log_loss(happened, forecast))

    cases = pd.DataFrame({"probability": forecast, "frequency": happened})
    bins = cases.groupby((cases["probability"] * 10).astype(int)).mean()
    assert np.allclose(result.reliability.query("estimator == 'countryrank'")[list(bins)], bins)


def test_differences_are_paired(events):
    estimators = {"one": "pairwise", "same": Counting, "near": Constant(0.5), "far": Constant(0.99)}
    result = bncredit.compare(events, estimators, sizes=1)
    table = result.differences.query("measure == 'brier'").set_index(["estimator", "reference"])
    ends, scores = table[["lower", "difference", "upper"]], brier(result)[1]
    assert np.allclose(ends.loc["one", "same"], 0)
    assert np.allclose(ends.loc["one", "near"], -ends.loc["near", "one"][::-1])
    assert ends.loc["far", "one"].is_monotonic_increasing and ends.loc["far", "one"].min() > 0
    assert scores["near"] == 0.25
    assert np.allclose(
        result.scores["difference"], scores[result.scores["estimator"]] - scores["base-rate"]
    )


def test_agreement_errors_and_risk_follow_from_the_gammas(result, small_market, events):
    gammas = result.gammas.set_index(["estimator", "source", "issuer"])["gamma"].sort_index()
    expected = spearmanr(gammas["countryrank"].round(9), gammas["gaussian"].round(9)).statistic
    assert result.agreement.loc["countryrank", "gaussian"] == pytest.approx(expected)
    assert np.isnan(result.agreement.loc["countryrank", "Constant"])

    truth = pd.concat({name: small_market.true_gamma(name).drop(name) for name in events.issuers})
    errors = result.errors.set_index(["estimator", "sources"])
    assert errors.loc["Constant", 1]["bias"] == pytest.approx(0.4 - truth.mean())
    mean_error = errors["mean_absolute_error"]
    assert mean_error["Constant", 1] == pytest.approx((0.4 - truth).abs().mean())
    assert mean_error["countryrank", 1] < 0.07 < mean_error["base-rate", 1]

    book = bncredit.read_portfolio(small_market.portfolio)
    gamma = CountryRank().fit(events).predict(events.issuers[0])
    model, mechanisms = fit_factor_model(events.panel, book.issuers), {"own": TwoThreshold(gamma)}
    risk = bncredit.simulate(book, model, mechanisms, scenarios=20_000).risk
    ours = result.risk[result.risk["model"].isin(["standard", "countryrank"])]
    assert np.allclose(ours["value"], risk["value"])


@pytest.mark.filterwarnings("error:constrained_layout")
def test_plots_show_every_estimator(result):
    figures = [result.plot("gaussian", measure="log_loss"), result.plot_agreement()]
    assert [len(figure.axes[0].get_yticks()) for figure in figures] == [4, 4]
    figures.append(result.plot_reliability())
    assert [ax.get_title() for ax in figures[-1].axes] == [*result.agreement, "constant"]
    for figure in figures:
        figure.canvas.draw()


def test_the_league_and_the_plot_mark_the_best_and_the_confidence_set(result):
    scores, league = result.scores.query("sources == 1").sort_values("brier"), result.league()
    assert list(result.scores) == list(SCORE_COLUMNS)
    first = league.iloc[: len(scores)]
    assert first["estimator"].tolist() == scores["estimator"].tolist()
    assert first["brier"].str.endswith("*").tolist() == scores["in_mcs"].tolist()
    gap = result.differences.query("reference == 'constant' and estimator == 'countryrank'").iloc[0]
    assert first.iloc[0].tolist()[3:] == [
        f"{gap.difference:.4f}",
        f"[{gap.lower:.4f}, {gap.upper:.4f}]",
    ]
    assert as_named(league, Path("t.md")).count("**countryrank**") >= 1
    filled = result.plot().axes[0].lines[1]
    assert sorted(filled.get_xdata()) == scores.query("in_mcs")["difference"].tolist()


def test_all_estimators_by_default_on_any_number_of_workers(holed):
    found = []
    for jobs in (1, 3):
        with bncredit.workers(jobs), pytest.warns(DataWarning) as caught:
            found.append(bncredit.compare(holed, folds=2, sets=5, settings=QUICK))
    assert found[0].differences.equals(found[1].differences)
    assert set(ESTIMATORS) - set(found[0].scores["estimator"]) == ON_SPREADS
    assert any("gaussian is left out" in str(warning.message) for warning in caught)


def test_an_issuer_quoted_in_one_fold_only_is_not_scored(events):
    drawups = events.drawups.copy()
    drawups.iloc[300:, 0] = np.nan
    with pytest.warns(DataWarning, match="not scored as a source"):
        result = bncredit.compare(events.from_drawups(drawups), "countryrank", folds=2, sizes=1)
    without = bncredit.compare(events.select(events.issuers[1:]), "countryrank", folds=2, sizes=1)
    assert result.scores["predictions"].equals(without.scores["predictions"])


def test_an_estimators_warnings_carry_its_name(events):
    with pytest.warns(ReliabilityWarning, match="^mine: DebtRank is 1"):
        bncredit.compare(events, {"mine": "debtrank"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "base-rate"}, "at least one besides"),
        ({"estimators": [Constant(), Constant(0.1)]}, "its own name"),
        ({"folds": 1}, "folds must be"),
        ({"gap": 400}, "too few days"),
        ({"sizes": 0}, "sizes must be"),
        ({"sizes": 6}, "nothing to score"),
        ({"window": 5}, "already found"),
        ({"truth": pd.DataFrame({"source": ["a"], "issuer": ["b"], "gamma": [2]})}, "from 0 to 1"),
    ],
)
def test_bad_options_are_named(options, message, events):
    with pytest.raises(InputError, match=message):
        bncredit.compare(events, **{"estimators": "countryrank"} | options)


def test_the_prototypes_brier_scores_on_euro18(euro18):
    estimators = {
        "one climb": NetworkEstimator(replicates=0),
        "countryrank": "countryrank",
        "3 states": LatentRegime(states=3, timing_prior=2, blend=(1, 0, 0), starts=1),
    }
    found = brier(bncredit.compare(euro18, estimators, gap=4, sizes=1))[1].round(3).to_dict()
    assert 1 - found.pop("constant") / found["base-rate"] == pytest.approx(0.17, abs=0.01)
    assert found == {"base-rate": 0.297, "one climb": 0.25, "countryrank": 0.237, "3 states": 0.239}


@pytest.mark.slow
def test_latent_regime_beats_the_network_and_matches_countryrank_on_euro18(euro18):
    estimators = ["latent-regime", "countryrank", NetworkEstimator(replicates=0)]
    found = brier(bncredit.compare(euro18, estimators))
    assert (found.loc["latent-regime"] <= 0.97 * found.loc["bayesian-network"]).all()
    assert (found.loc["latent-regime"] <= 1.01 * found.loc["countryrank"]).all()


@pytest.mark.slow
def test_the_command_takes_a_users_class(cli, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(OWN)
    spreads = examples / "spreads.csv"
    source, issuer = pd.read_csv(spreads).columns[1:3]
    (tmp_path / "truth.csv").write_text(f"source,issuer,gamma\n{source},{issuer},0.75\n")
    outcome = cli(
        *("compare", spreads, "--estimator", "mine:Half", "--estimator", "countryrank"),
        *("--portfolio", examples / "portfolio.csv", "--scenarios", 20_000, "--walk-forward"),
        *("--truth", "truth.csv", "--to", "scores.csv", "--out", "all"),
    )
    scores = pd.read_csv("scores.csv")
    assert list(scores)[:3] == ["estimator", "sources", "brier"]
    assert scores.query("estimator == 'Half'")["brier"].tolist() == [0.25, 0.25]
    direct = bncredit.compare(spreads, ["mine:Half", "countryrank"], walk_forward=True)
    pd.testing.assert_frame_equal(scores, direct.scores)
    assert pd.read_csv("all/errors.csv", index_col="estimator").loc["Half", "bias"] == -0.25
    assert {"risk.csv", "reliability.png"} < {path.name for path in (tmp_path / "all").iterdir()}
    assert "not observed defaults" in outcome.out and "Expected shortfall" in outcome.out

    failed = cli("compare", spreads, "--estimator", "mine:Broken", "--to", "new.csv", status=2)
    assert "fit of estimator 'Broken' raised KeyError('rating')" in failed.err
    assert not (tmp_path / "new.csv").exists()
