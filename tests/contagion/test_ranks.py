from itertools import pairwise, permutations
from math import prod

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from bncredit.contagion import BaseRate, CountryRank, DebtRank, PairwiseFrequency
from bncredit.errors import DataWarning, ReliabilityWarning
from bncredit.spreads import Events
from tests.contagion.plain import events_on, outcomes

# A -> B is 3/4 and B -> C is 2/3, but C never moves within 3 days of A.
CHAIN = events_on(100, A=[10, 30, 50, 70], B=[13, 33, 53], C=[15, 35], D=[90])


def sparse_events(seed):
    marks = np.random.default_rng(seed).random((120, 6)) < 0.06
    return Events.from_drawups(pd.DataFrame(marks.astype(float), columns=list("ABCDEF")))


def test_frequencies_are_plain_counts_that_skip_days_without_a_quote(holed):
    rank, direct = CountryRank().fit(holed), PairwiseFrequency().fit(holed)
    for source, issuer in permutations(holed.issuers, 2):
        share = np.mean(outcomes(holed, [source], issuer))
        assert rank.weights_.loc[source, issuer] == pytest.approx(share)
        assert direct.predict(source)[issuer] == pytest.approx(share)
    first, late, third = holed.issuers[:3]
    both = np.mean(outcomes(holed, [first, third], late))
    assert direct.predict([first, third])[late] == pytest.approx(both)
    assert BaseRate().fit(holed).predict(first)[late] == np.mean(outcomes(holed, [], late))


def test_sources_that_share_no_day_fall_back_with_a_warning():
    with pytest.warns(ReliabilityWarning, match="no day with a drawup at A and B"):
        assert PairwiseFrequency().fit(CHAIN).predict(["A", "B"])["C"] == pytest.approx(2 / 3)


def test_a_path_by_hand():
    paths = CountryRank().fit(CHAIN).paths("A")
    assert paths["gamma"].tolist() == pytest.approx([1, 3 / 4, 1 / 2, 0])
    assert paths["path"].tolist() == [("A",), ("A", "B"), ("A", "B", "C"), ()]


def test_a_weight_of_one_is_a_link():
    fitted = CountryRank().fit(events_on(40, A=[10], B=[13], C=[16]))
    assert fitted.predict("A").tolist() == [1, 1, 1]
    assert fitted.paths("A").loc["C", "path"] == ("A", "B", "C")


@pytest.mark.parametrize("seed", range(5))
def test_countryrank_is_the_best_of_all_paths(seed):
    fitted = CountryRank().fit(sparse_events(seed))
    graph = nx.from_pandas_adjacency(fitted.weights_, nx.DiGraph)

    def weight(path):
        return prod(graph.edges[arc]["weight"] for arc in pairwise(path))

    for sources in (["A"], ["B", "E"]):
        found = fitted.paths(sources)
        assert np.allclose(found["gamma"], fitted.predict(sources))
        for issuer, (gamma, path) in found.drop(sources).iterrows():
            every = [p for source in sources for p in nx.all_simple_paths(graph, source, issuer)]
            assert gamma == pytest.approx(max(map(weight, every), default=0))
            assert not every or (list(path) in every and weight(path) == pytest.approx(gamma))


def test_countryrank_on_euro18(euro18, euro18_queries):
    found = CountryRank().fit(euro18).paths("ITALY").loc[euro18_queries.index]
    assert np.allclose(found["gamma"], euro18_queries["countryrank_ITALY"], rtol=0, atol=1e-9)
    assert found.loc["SPAIN", "path"] == ("ITALY", "SPAIN")


def test_a_pair_that_shares_no_day_is_named():
    drawups = CHAIN.drawups.copy()
    drawups.loc[:80, "D"] = np.nan
    with pytest.warns(DataWarning, match="no link for A -> D"):
        CountryRank().fit(Events.from_drawups(drawups))


def test_the_spanning_tree_weighs_what_networkxs_does(events):
    fitted = CountryRank().fit(events)
    tree, weights = fitted.spanning_tree(), fitted.weights_
    theirs = nx.maximum_spanning_tree(nx.from_pandas_adjacency(np.maximum(weights, weights.T)))
    assert nx.is_tree(nx.from_pandas_edgelist(tree, "from", "to")) and len(tree) == 5
    assert tree["weight"].sum() == pytest.approx(theirs.size("weight"))
    assert all(weights.loc[a, b] == weight for a, b, weight in tree.itertuples(index=False))
    labels = " ".join(text.get_text() for text in fitted.plot(events.issuers[0]).axes[0].texts)
    assert all(name.split()[0] in labels for name in events.issuers)


def test_debtrank_adds_the_paths_of_which_countryrank_takes_one():
    days = np.arange(10, 110, 10)
    # A reaches D through B, 0.5 x 0.4, and through C, 0.4 x 0.5.
    diamond = events_on(
        120, lag=1, A=days, B=days[:5] + 1, C=days[6:] + 1, D=days[[0, 1, 6, 7]] + 2
    )
    assert DebtRank().fit(diamond).predict("A").tolist() == pytest.approx([1, 0.5, 0.4, 0.4])
    assert CountryRank().fit(diamond).predict("A")["D"] == pytest.approx(0.2)
    assert DebtRank(min_weight=0.45).fit(diamond).predict("A").tolist() == [1, 0.5, 0, 0]


def test_debtrank_says_when_it_saturates(events):
    with pytest.warns(ReliabilityWarning, match="DebtRank is 1 for most"):
        DebtRank().fit(events).predict(events.issuers[0])
