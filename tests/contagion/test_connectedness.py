"""Each rival's own table against a library or a planted truth, and the calibration they share."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit, ndtri
from scipy.stats import rankdata
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from statsmodels.tsa.stattools import grangercausalitytests

import bncredit
from bncredit.contagion import (
    CoVaR,
    DieboldYilmaz,
    DynamicNetwork,
    Granger,
    GraphicalLasso,
    Hawkes,
    make_estimator,
)
from bncredit.contagion._calibration import fit_logistic
from bncredit.contagion._regressions import quantile_slopes
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events
from tests.contagion.plain import ON_SPREADS, events_on, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
RIVALS = ["diebold-yilmaz", "granger", "covar", "hawkes", "graphical-lasso", "dynamic-network"]


def with_changes(changes):
    changes = pd.DataFrame(changes).rename(columns="ABCDE".__getitem__)
    return replace(Events.from_drawups((changes > 1).astype(float)), returns=changes)


def excited(days, branching, background, half_life=1):
    rng, kept = np.random.default_rng(0), 0.5 ** (1 / half_life)
    level, drawups = np.zeros(len(branching)), np.zeros((days, len(branching)))
    for row in drawups:
        row[:] = rng.random(len(row)) < background + level @ branching
        level = kept * level + (1 - kept) * row
    return Events.from_drawups(pd.DataFrame(drawups, columns=list("ABC")))


def test_spillovers_equal_statsmodels_with_each_source_ordered_first(events):
    # The generalised shock to a series is the orthogonal one when that series comes first.
    changes, rows = events.returns.dropna().reset_index(drop=True), {}
    for source in changes:
        order = [source, *changes.columns.drop(source)]
        shares = sm.tsa.VAR(changes[order]).fit(3).fevd(4).decomp[:, -1, 0]
        rows[source] = pd.Series(shares, order)
    expected = pd.DataFrame(rows).T.loc[events.issuers, events.issuers]
    expected /= expected.sum()
    fitted = DieboldYilmaz(order=3, horizon=4).fit(events)
    assert np.allclose(fitted.spillovers_, expected, rtol=0, atol=1e-10)
    assert fitted.total_spillover_ == pytest.approx(1 - np.diag(expected).mean())


def test_granger_equals_statsmodels_on_each_pairs_own_days(events):
    changes = events.returns.copy()
    changes.iloc[:200, 1] = np.nan
    fitted = Granger(order=3).fit(replace(events, returns=changes))
    for source, issuer in permutations(events.issuers[:3], 2):
        pair = changes[[issuer, source]].dropna()
        statistic, p_value, *_ = grangercausalitytests(pair, [3])[3][0]["ssr_ftest"]
        assert fitted.statistics_.loc[source, issuer] == pytest.approx(statistic, rel=1e-8)
        assert fitted.p_values_.loc[source, issuer] == pytest.approx(p_value, rel=1e-8)


def test_covar_equals_a_linear_programme_and_statsmodels(events):
    few = events.select(events.issuers[:3])
    fitted, changes = CoVaR(quantile=0.9).fit(few), few.returns.dropna()
    for source, issuer in permutations(few.issuers, 2):
        x, y = changes[source], changes[issuer]
        slope = QuantileRegressor(quantile=0.9, alpha=0).fit(x.to_frame(), y).coef_[0]
        assert fitted.slopes_.loc[source, issuer] == pytest.approx(slope, abs=1e-6)
        peer = sm.QuantReg(y, sm.add_constant(x)).fit(0.9)
        low, high = peer.predict([[1, x.median()], [1, x.quantile(0.9)]])
        assert fitted.delta_covar_.loc[source, issuer] == pytest.approx(high - low, rel=1e-2)


def test_the_graphical_lasso_finds_a_planted_chain():
    partial = 0.4 * (np.eye(5, k=1) + np.eye(5, k=-1))
    covariance = np.linalg.inv(np.eye(5) - partial)
    events = with_changes(np.random.default_rng(0).multivariate_normal([0] * 5, covariance, 20_000))
    found = GraphicalLasso().fit(events).partial_correlations_.to_numpy()
    assert np.allclose(found, partial + np.eye(5), atol=0.03)
    sparse = GraphicalLasso(penalty=0.3).fit(events).partial_correlations_.to_numpy()
    assert np.array_equal(sparse > 0, partial + np.eye(5) > 0)


def test_hawkes_recovers_a_planted_process():
    branching = np.array([[0.2, 0.4, 0], [0, 0, 0.3], [0, 0, 0]])
    fitted = Hawkes().fit(excited(30_000, branching, 0.05, half_life=2))
    assert fitted.half_life_ == 2
    assert np.allclose(fitted.branching_, branching, atol=0.04)
    assert np.allclose(fitted.background_, 0.05, atol=0.005)
    assert fitted.spectral_radius_ == pytest.approx(0.2, abs=0.06)


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_hawkes_equals_a_poisson_regression_where_no_bound_binds():
    events = excited(4000, np.full((3, 3), 0.2), 0.05)
    fitted, drawups = Hawkes(half_life=1).fit(events), events.drawups
    past = drawups.shift().fillna(drawups.mean()).ewm(halflife=1, adjust=False).mean()
    family = sm.families.Poisson(sm.families.links.Identity())
    for issuer in drawups:
        peer = sm.GLM(drawups[issuer], sm.add_constant(past), family).fit(tol=1e-12).params
        assert np.allclose(
            [fitted.background_[issuer], *fitted.branching_[issuer]], peer, atol=1e-6
        )


def test_the_dynamic_network_finds_planted_arcs_and_only_forward_ones():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 6000)) < 0.2
    c = rng.random(6000) < np.roll(0.05 + 0.5 * a + 0.2 * b, 1)
    drawups = pd.DataFrame({"A": a, "B": b, "C": c}).astype(float)
    fitted = DynamicNetwork().fit(Events.from_drawups(drawups, lag=1))
    assert set(fitted.network_.dag.arcs) == {("A now", "C next"), ("B now", "C next")}
    assert np.allclose(fitted.effects_, [[0, 0, 0.5], [0, 0, 0.2], [0, 0, 0]], atol=0.03)
    without, given = (fitted.network_.query({"B now": state}).probabilities for state in "01")
    assert fitted.effects_.loc["B", "C"] == pytest.approx((given - without).loc["C next", "1"])


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("diebold-yilmaz", "spillovers_"),
        ("granger", "statistics_"),
        ("hawkes", "branching_"),
        ("dynamic-network", "effects_"),
    ],
)
def test_no_lag_crosses_a_seam(name, table):
    changes = np.random.default_rng(0).normal(size=(700, 3))
    changes[1:, 1] += 2 * changes[:-1, 0]
    events = with_changes(changes)
    # If none does, the order of the runs of days cannot matter. One seam skips a single day.
    runs = [np.arange(start, stop) for start, stop in ((0, 300), (301, 500), (450, 700))]
    one, other = (events.take(np.concatenate(order)) for order in (runs, runs[::-1]))
    assert np.flatnonzero(~one.consecutive).tolist() == [0, 300, 499]
    assert np.flatnonzero(~one.take(slice(290, 310)).consecutive).tolist() == [0, 10]
    found = [getattr(make_estimator(name).fit(own), table) for own in (one, other)]
    assert np.allclose(*found, rtol=0, atol=1e-7, equal_nan=True)
    assert found[0].max().max() > 0


@pytest.mark.parametrize(("size", "tolerance"), [(1, 0.001), (2, 0.01)])
def test_the_calibration_is_a_logistic_regression_on_every_set(size, tolerance, events):
    fitted = DieboldYilmaz().fit(events)
    links = fitted.spillovers_.stack()[lambda links: [a != b for a, b in links.index]]
    strength = pd.Series(ndtri(rankdata(links) / (len(links) + 1)), links.index)
    rates, rows = logit(events.follows.mean()), []
    for sources in combinations(events.issuers, size):
        for issuer, gamma in fitted.predict(sources).drop(list(sources)).items():
            mean = np.mean([strength[source, issuer] for source in sources])
            rows += [(y, gamma, 1, rates[issuer], mean) for y in outcomes(events, sources, issuer)]
    table = np.array(rows, float)
    # The unit ridge stands against every case for one source, and 2,000 sampled sets for more.
    ridge = np.array([0, 1, 1]) / (len(table) if size == 1 else 2000 * (6 - size))
    model = sm.GLM(table[:, 0], table[:, 2:], sm.families.Binomial())
    peer = model.fit_regularized(alpha=ridge, L1_wt=0).predict(table[:, 2:])
    assert np.abs(table[:, 1] - peer).mean() < tolerance


@pytest.mark.parametrize("slope", [0, 2, 1000])
def test_the_logistic_regression_equals_scikit_learns_even_if_separable(slope):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 2))
    hits = rng.binomial(5, expit(slope * features[:, 0] - 1))
    weights = np.concatenate([hits, 5 - hits]) + 0.5 / 200
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    peer.fit(np.vstack([features, features]), np.repeat([1, 0], 200), weights)
    found = fit_logistic(features, hits, np.full(200, 5))
    assert np.allclose(found, [*peer.intercept_, *peer.coef_[0]], rtol=0, atol=1e-7)


def test_more_sources_than_days_have_shown_are_named():
    events = events_on(300, A=range(0, 300, 9), B=range(1, 300, 9), C=range(2, 300, 14))
    with pytest.warns(ReliabilityWarning, match="calibration for 1 source stands in"):
        assert 0 < Hawkes(half_life=1).fit(events).predict(["A", "B"])["C"] < 1


@pytest.mark.parametrize("name", sorted(set(RIVALS) & ON_SPREADS))
def test_gaps_in_the_spreads_give_no_nan(name, events, holed):
    gapped = replace(holed, returns=events.returns.where(holed.drawups.notna()))
    assert make_estimator(name).fit(gapped).predict(events.issuers[1]).between(0, 1).all()
    with pytest.raises(InputError, match=f"{name} cannot be fitted: it needs spreads"):
        make_estimator(name).fit(holed)


@pytest.mark.parametrize("name", ["granger", "covar"])
def test_a_pair_without_shared_days_is_named(name):
    changes = np.random.default_rng(0).normal(size=(400, 3))
    changes[:200, 0] = changes[200:, 1] = np.nan
    with pytest.warns(DataWarning, match="median link stands in for A and B$"):
        assert make_estimator(name).fit(with_changes(changes)).predict("A").notna().all()


@pytest.mark.parametrize("name", RIVALS)
def test_too_few_days_are_named(name, events):
    with pytest.raises(InputError, match=f"{name} cannot be fitted: too few days"):
        make_estimator(name).fit(events.take(slice(100, 118)))


@pytest.mark.parametrize("estimator", [DieboldYilmaz(), GraphicalLasso(penalty=0)])
def test_a_singular_covariance_is_named(estimator):
    changes = np.random.default_rng(0).normal(size=(300, 4))
    changes[:, 3] = 2 * changes[:, 1]
    with pytest.raises(InputError, match="fitted: the covariance is singular.* of B, D determine"):
        estimator.fit(with_changes(changes))
    changes[:, 3] = 0
    with pytest.raises(InputError, match="singular, as nothing moves D"):
        estimator.fit(with_changes(changes))


def test_an_explosive_hawkes_fit_is_named():
    events = events_on(400, A=range(380, 400), B=range(385, 400))
    with pytest.raises(InputError, match="hawkes cannot be fitted: the process is explosive"):
        Hawkes(half_life=4).fit(events)


@pytest.mark.parametrize(
    "estimator",
    [
        DieboldYilmaz(horizon=0),
        Granger(order=0),
        CoVaR(quantile=0.05),
        GraphicalLasso(penalty=-1),
        Hawkes(half_life=0),
        DynamicNetwork(score="best"),
    ],
)
def test_a_bad_setting_is_refused(estimator, events):
    with pytest.raises(InputError, match=" must be "):
        estimator.fit(events)


@pytest.mark.slow
def test_every_rival_beats_the_base_rate_on_euro18(euro18):
    scores = bncredit.compare(euro18, RIVALS).scores.query("estimator != 'base-rate'")
    assert len(scores) == 14 and (scores["upper"] < 0).all()


def test_the_spillover_table_has_its_usual_margins(events):
    fitted = DieboldYilmaz().fit(events)
    table, names = fitted.spillover_table(), events.issuers
    assert table.loc[names[1], names[0]] == 100 * fitted.spillovers_.loc[names[0], names[1]]
    others = table.loc[names, names] * (1 - np.eye(len(names)))
    np.testing.assert_allclose(table.loc[names, "FROM"], others.sum(axis=1))
    np.testing.assert_allclose(table.loc["TO", names], others.sum())
    np.testing.assert_allclose(table.loc["NET", names], others.sum() - others.sum(axis=1))
    assert table.loc["TO", "FROM"] == pytest.approx(others.sum().mean())


def test_hawkes_says_when_its_half_life_is_at_the_edge(events, warned):
    days = np.random.default_rng(0).choice(600, 35, replace=False)
    next_day = events_on(620, A=days, B=days + 1)
    assert (
        Hawkes().fit(events).half_life_ == 4 and Hawkes(half_life=0.5).fit(next_day) and not warned
    )
    assert Hawkes().fit(next_day).half_life_ == 0.5
    assert "edge of the grid" in str(warned[0]) and "a shorter one" in str(warned[0])


@pytest.mark.parametrize("level", [0.6, 0.95])
def test_covar_finds_the_least_loss_among_tied_changes(level):
    rng = np.random.default_rng(0)
    changes = np.round(rng.standard_t(3, (3, 300)) + rng.standard_t(3, 300), 0)
    changes[1, :60] = np.nan
    slopes = quantile_slopes(changes, level, 40)
    for source, issuer in permutations(range(3), 2):
        x, y = changes[[source, issuer]][:, ~np.isnan(changes[source] + changes[issuer])]
        peer = QuantileRegressor(quantile=level, alpha=0).fit(x[:, None], y)
        ours = slopes[source, issuer] * x
        ours += np.quantile(y - ours, level, method="inverted_cdf")
        least = mean_pinball_loss(y, peer.predict(x[:, None]), alpha=level)
        assert mean_pinball_loss(y, ours, alpha=level) == pytest.approx(least, rel=1e-9)
