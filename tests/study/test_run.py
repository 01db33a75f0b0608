import json

import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.contagion import CountryRank, gamma_intervals
from bncredit.datasets import synthetic_market
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FACTOR_KINDS, FactorModel
from bncredit.losses import TwoThreshold
from bncredit.spreads import Events

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.fixture(scope="module")
def result(quick_run):
    return quick_run(refits=39, scenarios=400_000, excess=True)


def said(result):
    return "\n".join(map(str, result.warnings))


DEFAULTS = ["regime-network", "bayesian-network", "countryrank"]


def test_equals_its_steps_taken_one_by_one(market, result):
    events = bncredit.find_drawups(market.spreads)
    rank, links = CountryRank().fit(events), market.portfolio.set_index("issuer")["sovereign"]
    gamma = {issuer: rank.predict(source)[issuer] for issuer, source in links.dropna().items()}
    alone = bncredit.simulate(
        market.portfolio, result.factor_model, {"own": TwoThreshold(gamma)}, scenarios=400_000
    )
    assert result.losses.value("countryrank", "es", 0.999) == alone.value("own", "es", 0.999)
    pd.testing.assert_frame_equal(result.network.edges, bncredit.learn(events, replicates=20).edges)


def test_contagion_keeps_each_pd_and_gives_each_gamma(result):
    rates = result.losses.default_rates
    assert ((rates["probability"] - rates["pd"]).abs() < 4.5 * rates["std_error"]).all()
    linked = result.contagion[result.contagion["linked"]].rename(columns={"estimator": "model"})
    both = linked.merge(rates, on=["model", "issuer", "source"])
    assert len(both) == len(linked) > 0
    gap = (both["conditional"] - both["gamma_used"]).abs()
    assert (gap < 4.5 * both["conditional_std_error"]).all()


def test_gammas_have_intervals_and_baselines_and_reach_the_risk(result):
    table = result.contagion
    sources = list(table["source"].unique())
    refits = gamma_intervals("countryrank", result.events, sources, refits=39).refits
    rows = table[table["estimator"] == "countryrank"].set_index(["source", "issuer"])
    # Of 39 refits, the 2.5% and 97.5% points are the least and the most.
    np.testing.assert_allclose(rows["lower"], np.minimum(refits.min()[rows.index], rows["gamma"]))
    np.testing.assert_allclose(rows["upper"], np.maximum(refits.max()[rows.index], rows["gamma"]))
    excess = ((table["gamma"] - table["baseline"]) / (1 - table["baseline"])).clip(lower=0)
    np.testing.assert_allclose(table["excess"], excess)
    used = result.losses.calibration.query("model == 'countryrank-excess'")
    own = table.query("linked and estimator == 'countryrank'").set_index("issuer")
    np.testing.assert_allclose(used["gamma"], own.loc[used["issuer"], "excess"])


@pytest.mark.slow
@pytest.mark.parametrize("model", ["countryrank", "countryrank-excess"])
def test_a_range_is_that_of_the_refits_simulated_one_by_one(market, result, model):
    links = result.contagion.query("linked and estimator == 'countryrank'")
    pairs, sources = list(links[["source", "issuer"]].itertuples(index=False)), links["source"]
    refits = gamma_intervals("countryrank", result.events, sources.unique(), refits=39).refits
    gammas = np.vstack([links["gamma"], refits[pairs]])
    if model.endswith("excess"):
        baseline = links["baseline"].to_numpy()
        gammas = np.maximum(gammas - baseline, 0) / (1 - baseline)
    models = {f"{n}": TwoThreshold(pd.Series(row, links["issuer"])) for n, row in enumerate(gammas)}
    options = {"scenarios": 40_000, "importance_sampling": True, "levels": [0.999], "seed": 5}
    risk = bncredit.simulate(market.portfolio, result.factor_model, models, **options).risk
    estimate, *others = risk.query("measure == 'es'")["value"].iloc[1:]
    expected = np.quantile(others, [0.025, 0.975], method="hazen") - estimate
    row = result.risk.query("model == @model and measure == 'es' and level == 0.999").iloc[0]
    assert expected[0] < 0 < expected[1]
    moves = row["range_lower"] - row["value"], row["range_upper"] - row["value"]
    assert moves == pytest.approx(expected, abs=0.1 * np.ptp(expected))


def test_the_add_on_is_the_rise_in_es_and_its_share_is_of_capital(market, result):
    es, book = result.summary()["es"], market.portfolio
    capital = es["standard"] - (book["exposure"] * book["lgd"] * book["pd"]).sum()
    for add_on, model in (result.add_on, "regime-network"), (result.cascade.add_on, "cascade"):
        assert add_on.model == model
        assert add_on.value == pytest.approx(es[model] - es["standard"])
        assert add_on.share == pytest.approx((es[model] - es["standard"]) / capital)
    rises = es[DEFAULTS] - es["standard"]
    assert (result.add_on.lower, result.add_on.upper) == pytest.approx((rises.min(), rises.max()))


def test_hardest_hit_is_the_loss_given_the_sovereigns_default(market, result):
    table, book = result.hardest_hit(), market.portfolio.set_index("issuer")
    expected = (book["exposure"] * book["lgd"] * table["gamma_used"]).dropna()
    np.testing.assert_allclose(table["conditional_loss"], expected.sort_values(ascending=False))


@pytest.mark.slow
def test_does_not_depend_on_the_threads(quick_run):
    found = []
    for jobs in (1, 2):
        with bncredit.workers(jobs):
            found.append(quick_run(refits=10))
    pd.testing.assert_frame_equal(found[0].risk, found[1].risk, check_exact=True)
    pd.testing.assert_frame_equal(found[0].contagion, found[1].contagion, check_exact=True)
    assert not quick_run(refits=10, seed=1).risk.equals(found[0].risk)


def test_an_issuer_without_spreads_stays_without_contagion(market, quick_run):
    book, name = market.portfolio.copy(), market.portfolio["issuer"].iloc[-1]
    book.loc[book.index[-1], "issuer"] = name + "s"
    book.loc[2, "issuer"] = book.loc[2, "issuer"].upper().replace(" ", "  ")
    result = quick_run(portfolio=book)
    assert f"no usable spreads for {name}s (did you mean {name!r}?)" in said(result)
    assert "no gamma for" not in said(result)
    assert name + "s" in set(result.losses.default_rates["issuer"])
    linked = set(result.losses.calibration["issuer"])
    assert name + "s" not in linked
    assert market.portfolio.loc[2, "issuer"] in linked


def test_own_gammas_are_a_model_and_stand_in_for_missing_spreads(market, quick_run):
    book, name = market.portfolio.copy(), market.portfolio["issuer"].iloc[-1]
    book["gamma"] = np.where(book["sovereign"].notna(), 0.4, np.nan)
    result = quick_run(market.spreads.drop(columns=name), book)
    assert result.losses.models == ["standard", *DEFAULTS, "contagion", "cascade"]
    assert set(result.losses.calibration.query("issuer == @name")["gamma"]) == {0.4}
    assert f"own gamma is used for {name}" in said(result)
    typed = result.cascade.links.query("kind == 'book'")
    assert len(typed) == book["gamma"].count() and set(typed["gamma"]) == {0.4}
    replaced = next(str(w) for w in result.warnings if "replaced by an estimate in" in str(w))
    assert book["issuer"].iloc[2] in replaced and name not in replaced


def test_a_portfolio_without_links_gets_the_standard_model(market, quick_run, tmp_path):
    result = quick_run(portfolio=market.portfolio.drop(columns="sovereign").head(1))
    assert result.losses.models == ["standard"]
    assert "sovereign column is blank or missing" in said(result)
    bncredit.save_report(result, tmp_path)
    assert "No contagion was simulated" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_says_when_the_network_leaves_an_issuer_independent(market, quick_run):
    name = market.portfolio["issuer"].iloc[-1]
    result = quick_run(forbidden=[("any", name), (name, "any")])
    assert name in next(str(w) for w in result.warnings if "independent of their" in str(w))
    row = result.contagion.query("linked and issuer == @name and estimator == 'bayesian-network'")
    row = row.iloc[0]
    assert any("only the published network obeys forbidden" in str(w) for w in result.warnings)
    usual = (result.events.states()[name] != "0").mean()
    assert row["gamma"] == pytest.approx(usual, abs=1e-3)


class Half:
    def fit(self, events):
        self.names = events.issuers

    def predict(self, sources):
        return pd.Series(0.5, self.names)


def test_takes_any_estimator(quick_run):
    result = quick_run(estimators=["latent-regime", "own-drawup", Half], score="bds")
    assert result.losses.models == ["standard", "latent-regime", "own-drawup", "Half", "cascade"]
    assert set(result.contagion.query("estimator == 'Half'")["gamma"]) == {0.5}
    assert result.settings["estimator own-drawup"]["score"] == "bds"
    json.dumps(result.settings, allow_nan=False)


@pytest.mark.parametrize("kind", FACTOR_KINDS)
def test_takes_any_factor_model(quick_run, kind):
    result = quick_run(factor_model=kind, estimators="countryrank", replicates=0, min_group=3)
    assert result.factor_model.kind == kind
    assert result.losses.models == ["standard", "countryrank", "cascade"]


@pytest.mark.slow
def test_takes_events_and_a_factor_model_of_ones_own(market, quick_run, tmp_path):
    events, model = Events.from_drawups(market.drawups), FactorModel.from_beta(market.beta)
    result = quick_run(events, factor_model=model)
    pd.testing.assert_series_equal(result.contagion["gamma"], quick_run().contagion["gamma"])
    bncredit.save_report(result, tmp_path)
    assert pd.read_csv(tmp_path / "left-out.csv").empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": 10}, "unknown option 'scenario'; did you mean 'scenarios'"),
        ({"estimators": "country-rank"}, "did you mean 'countryrank'"),
        ({"estimators": {"standard": "pairwise"}}, "standard names a loss model"),
        (
            {"estimators": {"a": "pairwise", "a-excess": "debtrank"}, "excess": True, "refits": 2},
            "a-excess names a loss model, the excess of a",
        ),
        ({"excess": "false"}, "excess must be True or False"),
        ({"by": "desk"}, "column for `by` 'desk'"),
        ({"shock_pd": {"Atlantis": 0.1}}, "unknown issuer to shock 'Atlantis'"),
        ({"estimator": "pairwise"}, "did you mean 'estimators'"),
        ({"start": "2016"}, "pass read_spreads"),
        ({"jobs": 1}, "with workers"),
        ({"estimators": []}, "at least one"),
        ({"excess": True}, "refits must not be 0"),
        ({"refits": 1}, "refits must be"),
        ({"factor_model": "local"}, "factor_model must be one of"),
        ({"levels": [1.5]}, "level"),
    ],
)
def test_bad_options_are_named(quick_run, options, message):
    with pytest.raises(InputError, match=message):
        quick_run(**options)


@pytest.mark.slow
def test_a_name_that_ends_early_stays_in_the_regime_network_alone(market, quick_run, tmp_path):
    name, spreads = market.spreads.columns[-1], market.spreads.copy()
    spreads.iloc[300:, -1] = np.nan
    result = quick_run(spreads)
    published = quick_run(spreads, estimators=DEFAULTS[1:])
    assert name in result.regime_network.nodes
    assert name not in result.network.nodes
    assert result.regime_network.metadata["learning"]["quotes"] == spreads.count().sum()
    assert set(result.contagion.query("issuer == @name")["estimator"]) == {"regime-network"}
    assert name in result.hardest_hit().index
    assert any(f"only regime-network has a gamma for {name}" in str(w) for w in result.warnings)
    beside = result.risk[result.risk["model"] != "regime-network"]
    np.testing.assert_array_equal(beside["value"], published.risk["value"])
    assert published.regime_network is None
    bncredit.save_report(result, tmp_path)
    with pytest.warns(DataWarning, match="starts late|ends early|left out"):
        assert name not in bncredit.learn(spreads, replicates=0).nodes
    learned = bncredit.learn(spreads, estimator="regime-network", replicates=0)
    saved = bncredit.load_network(tmp_path / "regime-model.json")
    pd.testing.assert_frame_equal(learned.cpt(name), saved.cpt(name))
    with pytest.raises(InputError, match="score can shape only the published network"):
        bncredit.learn(spreads, estimator="regime-network", score="bds")


def test_the_split_adds_up_to_each_gamma(result):
    rows = result.split.merge(result.contagion, on=["issuer", "source", "estimator"])
    assert len(rows) == (result.contagion["estimator"] == "regime-network").sum()
    np.testing.assert_allclose(
        rows[["baseline_x", "market", "direct"]].sum(axis=1), rows["gamma_y"]
    )


@pytest.mark.slow
def test_the_verdict_says_who_forecast_best(result, market, quick_run):
    means = result.held_out.query("estimator != 'constant'").groupby("estimator")["skill"].mean()
    assert f"{means.idxmax()} forecast best" in result.verdict
    compared = bncredit.compare(result.events, "countryrank").scores
    own = result.held_out[result.held_out["estimator"] == "countryrank"]
    np.testing.assert_allclose(own["brier"], compared.query("estimator == 'countryrank'")["brier"])
    behind = quick_run(estimators=["debtrank", "countryrank"]).verdict
    assert "countryrank forecast best, not debtrank, the run's first" in behind
    assert "pairwise forecast better than the base" in quick_run(estimators="pairwise").verdict
    tied = quick_run(estimators={"a": "pairwise", "b": "pairwise"}).verdict
    assert "a forecast best, though its gap to b is within chance" in tied
    apart = synthetic_market(8, 900, sovereigns=2, links=False, seed=3)
    assert "no estimator forecast better than the base rate" in quick_run(apart.spreads).verdict
