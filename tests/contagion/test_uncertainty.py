import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.contagion import NetworkEstimator, gamma_intervals, make_estimator, placebo
from bncredit.datasets import synthetic_market
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses import TwoThreshold
from bncredit.spreads import Events
from bncredit.study import risk_range
from tests.contagion.plain import ON_SPREADS, QUICK, Constant, Counting, events_on

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.AdjustmentWarning")
LOSSES = {"scenarios": 40_000, "levels": [0.99, 0.999], "seed": 2}


@pytest.fixture(scope="module")
def book(market):
    # Equal PDs, so that no gamma is capped.
    return market.portfolio.assign(beta=0.1, pd=0.01)


@pytest.fixture(scope="module")
def intervals(events):
    return gamma_intervals("pairwise", events, events.issuers[0], refits=79, confidence=0.9)


@pytest.mark.slow
def test_without_links_the_placebo_rejects_at_its_nominal_rate():
    events = Events.from_drawups(synthetic_market(40, links=False, seed=5).drawups)
    table = placebo("pairwise", events, refits=99).table
    # 780 pairs, both ways: the standard errors are at most 0.008 and 0.014.
    assert (table["p_value"] <= 0.05).mean() == pytest.approx(0.05, abs=0.02)
    assert (table["p_value"] <= 0.2).mean() == pytest.approx(0.2, abs=0.04)
    assert table["gamma"].mean() > 0.25 and table["excess"].mean() < 0.04


@pytest.mark.parametrize("name", ["bayesian-network", "countryrank", "latent-regime"])
def test_the_placebo_finds_planted_links(name, market, events):
    result = placebo(make_estimator(name, **QUICK), events, refits=19)
    arcs = result.table.merge(market.arcs, left_on=["source", "issuer"], right_on=["from", "to"])
    assert len(arcs) == len(market.arcs)
    assert (arcs["p_value"] == 0.05).all() and (arcs["excess"] > 0.2).all()
    assert (result.edges is None) == (name != "bayesian-network")


@pytest.mark.parametrize("name", sorted(ON_SPREADS))
@pytest.mark.parametrize("function", [placebo, gamma_intervals])
@pytest.mark.filterwarnings("ignore:.*too few for")
def test_refits_keep_the_spreads_that_an_estimator_reads(name, function, market):
    events = bncredit.find_drawups(market.spreads.iloc[:, :3])
    result = function(name, events, events.issuers[0], refits=2)
    assert result.refits.notna().all(axis=None)


def test_the_placebos_table_follows_from_its_refits(events):
    result = placebo(Counting, events, refits=30)
    assert np.allclose(result.refits, placebo("pairwise", events, refits=30).refits)
    for row in result.table.itertuples():
        null = result.refits[row.source, row.issuer]
        assert row.baseline == pytest.approx(null.mean())
        assert row.baseline == pytest.approx(events.follows[row.issuer].mean(), abs=0.05)
        assert row.p_value == (1 + (null >= row.gamma).sum()) / 31
        assert row.excess == pytest.approx(max((row.gamma - row.baseline) / (1 - row.baseline), 0))
    assert np.allclose(
        placebo(Constant(1.0), events, refits=5).table[["p_value", "excess"]], [1, 0]
    )


def test_state_one_half_invents_edges_on_euro18(euro18):
    published, own = (
        placebo(
            NetworkEstimator(replicates=0, lag_encoding=lag_encoding), euro18, "ITALY", refits=40
        )
        for lag_encoding in ("published", "own")
    )
    assert published.edges == 31
    assert published.table[["gamma", "baseline"]].mean().round(2).tolist() == [0.47, 0.31]
    assert published.chance_edges.mean() == pytest.approx(11, abs=1)
    assert own.chance_edges.mean() == pytest.approx(1, abs=0.7)


@pytest.mark.slow
def test_intervals_cover_the_true_gamma_at_their_stated_rate():
    market = synthetic_market(40, sovereigns=4, seed=6)
    events = Events.from_drawups(market.drawups)
    sources = events.issuers[::2]
    table = gamma_intervals("pairwise", events, sources, confidence=0.8, refits=99).table
    true = pd.concat([market.true_gamma(source).drop(source) for source in sources]).to_numpy()
    assert ((table["lower"] <= true) & (true <= table["upper"])).mean() == pytest.approx(
        0.8, abs=0.06
    )


def test_blocks_keep_the_dependence_between_days():
    # Every day comes ten times, so single days understate the error by the root of ten.
    marks = (np.random.default_rng(0).random((300, 2)) < 0.4).astype(float)
    events = Events.from_drawups(pd.DataFrame(marks.repeat(10, axis=0), columns=["A", "B"]), 0)
    single, blocks = (
        gamma_intervals("pairwise", events, "A", block=block).table["std_error"].item()
        for block in (1, 100)
    )
    binomial = np.sqrt(0.4 * 0.6 / marks[:, 0].sum())
    assert [single * np.sqrt(10), blocks] == pytest.approx([binomial] * 2, rel=0.2)


@pytest.mark.parametrize("function", [placebo, gamma_intervals])
def test_refits_depend_on_the_seed_alone(function, events, monkeypatch):
    # Refits this quick would otherwise stay on one thread.
    monkeypatch.setattr("bncredit.contagion._uncertainty._QUICK_SECONDS", 0)
    estimator, found = NetworkEstimator(replicates=3), []
    for jobs, seed in ((1, 0), (3, 0), (1, 1)):
        with bncredit.workers(jobs):
            options = {"confidence": 0.5} if function is gamma_intervals else {}
            found.append(function(estimator, events, refits=11, seed=seed, **options))
    assert found[0].refits.equals(found[1].refits) and not found[0].refits.equals(found[2].refits)
    assert not hasattr(estimator, "network_")
    assert len(found[0].plot(events.issuers[1]).axes[0].get_yticks()) == 5


def test_refits_learn_the_structure_again_with_the_settings_reported(events):
    fitted = NetworkEstimator(replicates=40).fit(events)
    result = placebo(fitted, events, events.issuers[:2], jointly=True, refits=8)
    assert result.settings["refit_settings"] == {"replicates": 15} and fitted.replicates == 40
    assert result.edges == len(fitted.network_.dag.arcs)
    assert result.chance_edges.nunique() > 1
    assert set(result.table["source"]) == {" + ".join(events.issuers[:2])}
    changed = placebo(Constant, events, refits=2, refit_settings={"value": 0.1})
    assert np.allclose(changed.table[["gamma", "baseline", "excess"]], [0.4, 0.1, 1 / 3])
    with pytest.raises(InputError, match="did you mean 'value'"):
        placebo(Constant, events, refit_settings={"valu": 0.1})


def test_weak_refits_are_named(events):
    rare = events_on(200, A=[50], B=[51, 120], C=[])
    with pytest.warns(ReliabilityWarning, match="a source had no drawups"):
        result = gamma_intervals("pairwise", rare, refits=40, confidence=0.5)
    assert result.refits.isna().any(axis=None) and result.table.notna().all(axis=None)
    assert set(result.table["source"]) == {"A", "B"}
    with pytest.warns(ReliabilityWarning, match="Use at least 39"):
        gamma_intervals("pairwise", events, refits=10)
    with pytest.raises(InputError, match="leave at least one"):
        placebo("pairwise", events, jointly=True)


def simulated(book, gamma):
    risk = bncredit.simulate(book, None, {"own": TwoThreshold(gamma)}, **LOSSES).risk
    return risk.query("model == 'own' and measure != 'mean'")["value"].to_numpy()


def test_the_risk_range_is_made_of_plain_simulations(book, events, intervals):
    result, source = risk_range(intervals, book, refits=20, **LOSSES), events.issuers[0]
    table = result.table
    assert np.allclose(table["value"], simulated(book, intervals.table.set_index("issuer").gamma))
    for number, values in result.refits.iloc[::9].iterrows():
        assert np.allclose(values, simulated(book, intervals.refits.loc[number, source]))
    assert (table["lower"] <= table["value"]).all() and (table["value"] <= table["upper"]).all()

    every = risk_range(intervals, book, refits=79, **LOSSES).table
    # VaR moves in steps, and only 40 of these scenarios lie beyond 99.9%.
    es = (table["measure"] == "es") & (table["level"] == 0.99)
    for end in ("lower", "upper"):
        assert ((table[end] - every[end]).abs() < 0.25 * (every.upper - every.lower))[es].all()
    assert len(result.plot().axes[0].get_yticks()) == 4


def test_the_excess_feeds_the_loss_model(book, events, intervals):
    null = placebo("pairwise", events, refits=20)
    excess = null.excess(book.set_index("issuer")["sovereign"])
    assert excess.equals(null.excess(events.issuers[0])) and len(excess) == 5
    lower = risk_range(intervals, book, excess=null, refits=4, **LOSSES).table
    assert np.allclose(lower["value"], simulated(book, excess))
    assert lower["value"].sum() < risk_range(intervals, book, refits=4, **LOSSES).table.value.sum()


def test_the_risk_range_needs_the_portfolios_sovereign(book, events, intervals):
    other = events.issuers[1]
    with pytest.raises(InputError, match="under its sovereign"):
        risk_range(gamma_intervals("pairwise", events, other, refits=39), book)
    with pytest.raises(InputError, match="same sources"):
        risk_range(intervals, book, excess=placebo("pairwise", events, other, refits=2))
    with pytest.raises(InputError, match="must come from gamma_intervals"):
        risk_range(intervals.table, book)
