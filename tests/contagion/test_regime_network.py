import itertools
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import softmax

import bncredit
import bncredit.study
from bncredit.contagion import (
    CountryRank,
    NetworkEstimator,
    PairwiseFrequency,
    RegimeNetwork,
    _mixtures,
    _pair_queries,
    gamma_intervals,
)
from bncredit.contagion._codes import MISSING, codes_of
from bncredit.datasets import synthetic_market
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


def events_of(**options):
    market = synthetic_market(**options)
    return market, Events.from_drawups(market.drawups)


def pairs(arcs):
    return {frozenset(pair) for pair in zip(arcs["from"], arcs["to"], strict=True)}


@pytest.fixture(scope="module")
def small():
    """Five issuers with gaps, few enough to enumerate."""
    drawups = synthetic_market(5, market_shock=0.5, seed=1).drawups.astype(float)
    drawups.iloc[:400, 0] = drawups.iloc[900:, 3] = np.nan
    return RegimeNetwork(states=(2, 3), replicates=40).fit(Events.from_drawups(drawups))


def joint(network):
    """The whole distribution, with an axis for each node."""
    number = {node: k for k, node in enumerate(network.nodes)}
    terms = []
    for node in network.nodes:
        family = [*network.dag.parents(node), node]
        shape = [len(network.states[member]) for member in family]
        terms += [network.cpt(node).to_numpy().reshape(shape), [number[m] for m in family]]
    return np.einsum(*terms, list(number.values()))


def test_gammas_and_their_parts_equal_enumeration(small):
    whole, names = joint(small.network_), list(small.issuers_)
    assert len(small.links_)
    given = whole[:, 2] / whole[:, 2].sum()
    split = small.split(names[1])
    for axis, name in enumerate(names[:1] + names[2:]):
        by_state = np.moveaxis(whole, names.index(name), 0).reshape(3, -1, 5).sum(axis=1)
        through = given.reshape(-1, 5).sum(axis=0) @ (by_state[1:].sum(axis=0) / by_state.sum(0))
        gamma, baseline = 1 - given.take(0, axis).sum(), by_state[1:].sum()
        assert small.predict(names[1])[name] == pytest.approx(gamma, abs=1e-12)
        parts = [gamma, baseline, through - baseline, gamma - through]
        np.testing.assert_allclose(split.loc[name], parts, atol=1e-12)


def test_the_kernels_equal_a_plain_e_step_and_plain_counts(small):
    order, _, fitted = small._fitted
    codes, states = codes_of(small.events_)[order], fitted.bounds[-1]
    parents = np.vstack([codes, 0 * codes[0]])[fitted.parents].astype(int)
    rows = fitted.first[:-1, None] + codes + 4 * parents[:, 0] + 16 * parents[:, 1]
    logs = np.log(fitted.shares[:states]) + np.log(fitted.tables[rows, :states]).sum(axis=0)
    for start, stop in itertools.pairwise(fitted.bounds):
        expected = softmax(logs[:, start:stop], axis=1)
        np.testing.assert_allclose(fitted.membership[:, start:stop], expected, atol=1e-12)
    counts = np.zeros_like(fitted.counts)
    np.add.at(counts, rows, fitted.membership)
    cells, weights = _mixtures.find_cells(codes, fitted.parents), np.ones(codes.shape[1])
    priors = _mixtures.Priors((2.0, 2.0))
    with mock.patch.object(_mixtures, "MOST_STEPS", 1):
        step = _mixtures.fit_mixtures(cells, weights, (2, 3), fitted.membership, priors, 0)
    np.testing.assert_allclose(step.counts, counts, atol=1e-9)


def test_the_first_links_are_the_best_forest_of_plain_score_tests():
    drawups = synthetic_market(20, 500, market_shock=0.5, seed=2).drawups.astype(float)
    drawups.iloc[:200, 3] = np.nan
    fitted = RegimeNetwork(replicates=0).fit(events := Events.from_drawups(drawups))
    search, (_, market, full) = fitted._fit_codes(codes_of(events), None), fitted._fitted
    codes, gains, quoted = search.codes, np.zeros((20, 20)), search.codes != MISSING
    for i, j in itertools.permutations(range(20), 2):
        table, sign = market.tables[4 * j : 4 * j + 4], 0
        chances = (market.membership / table[codes[j]]) @ table[:3].T
        for step, weight in ((0, 0.5), (1, 1)):
            days = quoted[i] & quoted[j] & (codes[j] >= step)
            p = chances[days, step + 1 :].sum(axis=1) / chances[days, step:].sum(axis=1)
            g = np.bincount(codes[i, days], (codes[j, days] > step) - p, 3)
            h = np.bincount(codes[i, days], p * (1 - p), 3)
            gains[i, j] += weight * ((g**2 / (h + 1)).sum() - g.sum() ** 2 / (h.sum() + 1)) / 2
            sign += (g - h * g.sum() / (h.sum() + 1))[step + 1 :].sum()
        gains[i, j] *= sign > 0
    net = ((gains + gains.T) / 2 - search.penalty) / (quoted * 1.0 @ quoted.T)
    forest = {
        frozenset(pair) for pair in np.argwhere(minimum_spanning_tree(-net.clip(0)).toarray())
    }
    first = {frozenset((i, j)) for j, i in enumerate(full.parents[:, 0]) if i >= 0}
    assert len(forest) > 10 and forest <= first and len(first - forest) <= 1


@pytest.mark.parametrize("order", [1, -1])
def test_gammas_equal_queries_on_the_network_whatever_the_parents_order(order):
    events = events_of(seed=0)[1]
    fitted = RegimeNetwork(replicates=0).fit(events.select(events.issuers[::order]))
    assert (fitted._fitted.full.parents[:, 1] >= 0).any()
    expected = fitted.network_.pairwise("1", ("0.5", "1")).probabilities
    np.testing.assert_allclose([*map(fitted.predict, fitted.issuers_)], expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [RegimeNetwork, NetworkEstimator])
def test_a_dense_network_is_sampled_with_a_warning(monkeypatch, kind):
    fitted = kind(replicates=0).fit(events_of(issuers=70, market_shock=0.5)[1])
    cases = [[name] for name in fitted.issuers_]
    exact = fitted._predict_many(cases)
    monkeypatch.setattr(_pair_queries, "MAX_CELLS", 1)
    with pytest.warns(ReliabilityWarning, match="sampled with 400,000 draws"):
        errors = fitted._predict_many(cases) - exact
    # Some 30,000 draws meet each source's evidence, so a standard error is at most 0.003.
    assert errors.std() < 0.003 and abs(errors.mean()) < 0.001 and np.abs(errors).max() < 0.015


def test_a_wide_market_does_not_underflow():
    drawups = pd.DataFrame(np.random.default_rng(0).random((60, 1500)) < 0.1).astype(int)
    cells, priors = _mixtures.find_cells(codes_of(Events.from_drawups(drawups))), (2.0, 2.0)
    start = np.eye(2)[np.arange(60) % 2]
    fitted = _mixtures.fit_mixtures(cells, np.ones(60), [2], start, _mixtures.Priors(priors), 1e-3)
    np.testing.assert_allclose(fitted.membership.sum(axis=1), 1)


def test_an_arc_between_two_issuers_does_not_follow_the_columns():
    spreads = pd.read_csv(Path(__file__).with_name("cases") / "column-order.csv", index_col=0)
    one, other = (
        RegimeNetwork(replicates=100).fit(bncredit.find_drawups(table))
        for table in (spreads, spreads.iloc[:, ::-1])
    )
    pd.testing.assert_frame_equal(one.links_, other.links_, check_exact=True)
    assert one.links_[["from", "to"]].iloc[0].tolist() == ["Ruritania", "Boojum Bank"]
    forced = [bncredit.stress(m.network_, force_default="Ruritania").table for m in (one, other)]
    pd.testing.assert_frame_equal(*(table.set_index("issuer").sort_index() for table in forced))


def test_the_direction_of_a_pair_that_never_leads_is_in_doubt():
    days = np.random.default_rng(0).random((3, 2000)) < 0.05
    drawups = pd.DataFrame({"A": days[0] | days[1], "B": days[0] | days[2]}).astype(int)
    noise = pd.DataFrame(np.random.default_rng(1).random((2000, 8)) < 0.1).astype(int)
    links = RegimeNetwork(replicates=200).fit(Events.from_drawups(drawups.join(noise))).links_
    assert links["strength"][0] == 1 and 0.5 < links["direction"][0] < 0.95


@pytest.mark.parametrize("shock", [0, 0.5, 0.9])
def test_a_common_market_alone_gives_almost_no_links(shock):
    markets = [events_of(links=False, market_shock=shock, seed=20 + k)[1] for k in range(5)]
    assert np.mean([len(RegimeNetwork(replicates=0).fit(one).links_) for one in markets]) <= 1


@pytest.mark.parametrize("shock", [0, 0.5])
def test_planted_links_are_found_and_strong(shock):
    market, events = events_of(days=2600, market_shock=shock, seed=30)
    links = RegimeNetwork(replicates=50).fit(events).links_
    assert len(pairs(links) ^ pairs(market.arcs)) <= 2
    assert links["strength"].median() > 0.9


def test_an_issuer_with_a_short_history_is_learned_and_shortens_no_other():
    market, events = events_of(days=2600, seed=31)
    parent, child = market.arcs.iloc[-1][["from", "to"]]
    drawups = events.drawups.copy()
    drawups.iloc[900:, events.issuers.index(child)] = np.nan
    drawups.iloc[:1000, 0] = np.nan  # so no day has every issuer
    fitted = RegimeNetwork(replicates=0).fit(Events.from_drawups(drawups))
    assert fitted.network_.metadata["learning"]["quotes"] == drawups.count().sum()
    assert frozenset((parent, child)) in pairs(fitted.links_)
    errors = (fitted.predict(parent) - market.true_gamma(parent)).abs()
    assert errors[child] < 0.1
    assert errors.mean() < 0.04


def test_strengths_and_intervals_do_not_depend_on_workers(small):
    found = []
    for jobs in (1, 2):
        with bncredit.workers(jobs):
            fitted = RegimeNetwork(states=(2, 3), replicates=60).fit(small.events_)
            found.append((fitted.links_, gamma_intervals(fitted, small.events_, refits=12).refits))
    for one, other in zip(*found, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_a_warm_start_does_not_outlive_the_refits(small):
    gamma_intervals(small, small.events_, refits=2)
    again = RegimeNetwork(states=(2, 3), replicates=0).fit(small.events_)
    assert small._start is None
    pd.testing.assert_series_equal(
        again.predict(small.issuers_[1]), small.predict(small.issuers_[1])
    )


def test_problems_are_named(small, monkeypatch):
    events = small.events_
    with pytest.raises(InputError, match="too few days.*at least 30.*got 20"):
        RegimeNetwork().fit(events.take(slice(20)))
    with pytest.raises(InputError, match="distinct sizes"):
        RegimeNetwork(states=(3, 3)).fit(events)
    quiet = Events.from_drawups(events.drawups.assign(QUIET=0))
    with pytest.raises(InputError, match="QUIET has no drawups"):
        RegimeNetwork(replicates=0).fit(quiet).predict("QUIET")
    monkeypatch.setattr(_mixtures, "MOST_STEPS", 1)
    with pytest.warns(ReliabilityWarning, match="EM did not converge within 1 step"):
        assert not RegimeNetwork(replicates=0).fit(events).converged_


def test_an_issuer_may_have_the_hidden_nodes_name(small):
    names = {small.issuers_[0]: "market_state"}
    events = small.events_
    events = replace(
        events,
        drawups=events.drawups.rename(columns=names),
        follows=events.follows.rename(columns=names),
    )
    assert RegimeNetwork(replicates=0).fit(events).network_.hidden == ("market_state_",)


@pytest.mark.parametrize("suffix", ["json", "bif", "net", "xmlbif"])
def test_every_stress_question_passes_the_hidden_node_over(small, tmp_path, suffix):
    small.network_.save(path := tmp_path / f"model.{suffix}")
    names, whole = list(small.issuers_), joint(small.network_)
    result = bncredit.stress(path, names[0], calm=names[1], at_least=2)
    table = result.table.set_index("issuer")["probability"]
    assert list(table.index) == names
    assert table[names[4]] == pytest.approx(whole[2, 0, :, :, 1:].sum() / whole[2, 0].sum())
    matrix = bncredit.study.stress_matrix(path).probabilities
    np.testing.assert_allclose(matrix.loc[names[2]], small.predict(names[2]))
    book = pd.DataFrame({"issuer": names, "exposure": [1, 2, 4, 8, 16], "lgd": 1, "pd": 0.01})
    worst = bncredit.study.reverse_stress(path, book, sizes=2, top=1)
    expected = {
        pair: small.predict(pair) @ book["exposure"].to_numpy()
        for pair in itertools.combinations(names, 2)
    }
    assert worst.table["expected_loss"][0] == pytest.approx(max(expected.values()))
    drawn = bncredit.stress(path, worst.sets[0], portfolio=book, draws=20_000).risk
    mean = drawn[drawn["measure"] == "mean"].iloc[-1]
    assert abs(mean["value"] - max(expected.values())) < 4 * mean["std_error"]
    forced = bncredit.stress(path, force_default=names[0])
    np.testing.assert_allclose(forced.table["observed"], small.predict(names[0]))
    assert any("hidden market" in note for note in forced.notes)
    with pytest.raises(InputError, match="unknown issuer"):
        bncredit.stress(path, "market_state")


def test_a_hidden_node_need_not_be_the_last(small):
    network = small.network_
    nodes = network.nodes[::-1]
    dag = bncredit.bayesnet.Dag(nodes, network.dag.arcs)
    tables = {
        node: network.cpt(node)
        .reorder_levels(list(dag.parents(node)))
        .loc[list(itertools.product(*(network.states[p] for p in dag.parents(node))))]
        if len(dag.parents(node)) > 1
        else network.cpt(node)
        for node in nodes
    }
    turned = bncredit.bayesnet.BayesianNetwork(dag, network.states, tables, hidden=network.hidden)
    one, other = (bncredit.study.stress_matrix(model).probabilities for model in (network, turned))
    np.testing.assert_allclose(one, other.iloc[::-1, ::-1])


def test_peers_give_the_same_answers(small, tmp_path):
    gum = pytest.importorskip("pyagrum")
    from pgmpy.inference import VariableElimination

    network = small.network_
    first, second, *others = small.issuers_
    ours, evidence = small.predict([first, second]), {first: "1", second: "1"}
    peer = VariableElimination(network.to_pgmpy())
    network.save(tmp_path / "model.xmlbif")
    (tmp_path / "model.xmlbif").rename(tmp_path / "model.bifxml")
    loaded = gum.loadBN(str(tmp_path / "model.bifxml"))
    written = dict(zip(network.nodes, (loaded.variable(k).name() for k in range(6)), strict=True))
    for name in others:
        calm = peer.query([name], evidence, show_progress=False).values[0]
        assert 1 - calm == pytest.approx(ours[name], abs=1e-10)
        seen = {written[source]: 2 for source in evidence}
        calm = gum.getPosterior(loaded, evs=seen, target=written[name])[0]
        assert 1 - calm == pytest.approx(ours[name], abs=1e-6)


def test_on_euro18_banks_follow_italy_as_often_as_they_did(market_data):
    events = bncredit.find_drawups(market_data / "data/euro18/spreads.csv")
    fitted, seen = RegimeNetwork(replicates=0), PairwiseFrequency().fit(events)
    errors = fitted.fit(events).predict("ITALY") - seen.predict("ITALY")
    assert errors.iloc[6:].abs().mean() < 0.04
    scores = bncredit.compare(events, [fitted, CountryRank]).scores
    brier = scores.pivot_table("brier", "sources", "estimator")
    ratio = brier["regime-network"] / brier["countryrank"]
    assert ratio[1] <= 1
    assert ratio[3] <= 0.96
