from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit import workers
from bncredit.bayesnet import (
    Dag,
    bootstrap_structure,
    fit_network,
    learn_network,
    resample_rows,
    score_structure,
)
from bncredit.bayesnet._bootstrap import _summarise
from bncredit.bayesnet._data import encode
from bncredit.bayesnet._equivalence import COMPELLED
from bncredit.bayesnet._search import LearnedArcs, make_search
from bncredit.errors import AdjustmentWarning, DataWarning, InputError
from tests.bayesnet import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.AdjustmentWarning")


def averaged(graphs, nodes, **options):
    """The average of given graphs, all of whose arcs count as directed."""
    search = make_search(encode(pd.DataFrame(dict.fromkeys(nodes, [0, 1]))), **options)
    rows = [
        (number, nodes.index(child), nodes.index(parent), COMPELLED)
        for number, arcs in enumerate(graphs)
        for parent, child in arcs.split()
    ]
    return _summarise(search, LearnedArcs(*np.array(rows).T), len(graphs), 0.5)


@pytest.mark.parametrize("score", ["bic", "bds"])
@pytest.mark.parametrize("block", [None, 7])
def test_a_replicate_is_a_peak_on_its_resample(data, score, block):
    for seed in range(3):
        (dag,) = bootstrap_structure(data, score=score, replicates=1, block=block, seed=seed).dags
        sample = data.iloc[resample_rows(len(data), seed, block)]
        assert plain.climb(sample, score, start_arcs=dag.arcs) == dag


def test_strength_and_direction_count_the_equivalence_classes(data):
    result, votes = bootstrap_structure(data, replicates=60), Counter()
    for dag in result.dags:
        for parent, child, directed in dag.equivalence_class().to_numpy():
            votes[parent, child] += 1 if directed else 0.5
            votes[child, parent] += 0 if directed else 0.5
    assert 2 * len(result.pairs) == len(votes)
    for a, b, strength, direction, status in result.pairs.to_numpy():
        assert strength == pytest.approx((votes[a, b] + votes[b, a]) / 60)
        assert direction == pytest.approx(votes[a, b] / (votes[a, b] + votes[b, a]))
        assert (status == "weak") == (strength < 0.5)
    assert result.dag == Dag(data.columns, result.edges)


def test_strengths_and_directions_agree_with_bnlearns(bnlearn, data):
    bnlearn.set_seed(1)
    theirs = bnlearn.boot_strength(data[:200], replicates=300).set_index(["from", "to"])
    pairs = bootstrap_structure(data[:200], replicates=3000).pairs.set_index(["from", "to"])
    theirs = theirs.loc[pairs.index]
    for share in ("strength", "strength * direction"):
        ours, peer = pairs.eval(share), theirs.eval(share)
        error = np.sqrt((ours * (1 - ours) + 1 / 300) * (1 / 300 + 1 / 3000))
        assert (abs(ours - peer) < 3.5 * error).all()


def test_the_result_depends_on_the_seed_alone(data):
    results = []
    for jobs, seed in ((1, 5), (3, 5), (1, 6)):
        with workers(jobs):
            results.append(bootstrap_structure(data, replicates=250, restarts=1, seed=seed))
    assert results[0].pairs.equals(results[1].pairs)
    assert not results[0].pairs.equals(results[2].pairs)
    assert bootstrap_structure(data, replicates=9, restarts=1, seed=5).dags == results[0].dags[:9]


def test_columns_are_shuffled_so_that_ties_fall_both_ways():
    table = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 50})
    result = bootstrap_structure(table, replicates=400)
    assert 160 < sum(dag.arcs == (("A", "B"),) for dag in result.dags) < 240
    assert result.edges.to_numpy().tolist() == [["A", "B", 1, 0.5]]


def test_undirected_pairs_are_averaged_without_a_new_collider():
    rng = np.random.default_rng(0)
    middle = rng.random(2000) < 0.5
    table = pd.DataFrame({name: middle ^ (rng.random(2000) < 0.2) for name in "AB"})
    result = bootstrap_structure(table.assign(C=middle), replicates=20)
    assert result.edges["direction"].tolist() == [0.5, 0.5]
    assert not result.dag.equivalence_class()["directed"].any()


def test_the_weakest_arc_of_a_cycle_is_turned_and_listed():
    with pytest.warns(AdjustmentWarning, match="A -> C turned"):
        result = averaged(["AB BC"] * 2 + ["AB CA", "AB CA", "BC CA", "AB BC"], "ABC")
    assert result.dag == Dag("ABC", [("A", "B"), ("B", "C"), ("A", "C")])
    assert result.pairs.iloc[-1].tolist() == ["A", "C", 0.5, 0, "turned"]


def test_an_arc_that_fits_neither_way_is_dropped_and_listed():
    with pytest.warns(AdjustmentWarning, match="B -> D dropped"):
        result = averaged(
            ["AB CD", "AB CD", "AB BD", "AB CD", "AB BD", "AB BD"],
            "ABCD",
            max_parents=1,
            required=[("C", "D")],
        )
    assert result.dag.arcs == (("A", "B"), ("C", "D"))


def test_the_average_keeps_to_the_constraints(data, truth):
    required, forbidden = [("N7", "N0")], [arc for arc in truth.dag.arcs if "N0" not in arc]
    options = {"required": required, "forbidden": forbidden, "max_parents": 2}
    dag = bootstrap_structure(data, replicates=50, threshold=0.02, **options).dag
    assert set(required) <= set(dag.arcs) and not set(forbidden) & set(dag.arcs)
    assert max(len(dag.parents(node)) for node in dag.nodes) == 2


@pytest.mark.parametrize("seed", range(4))
def test_the_data_driven_threshold_keeps_what_bnlearns_does(bnlearn, data, seed):
    result = bootstrap_structure(data[:100], replicates=10, threshold="data-driven", seed=seed)
    graphs = [bnlearn.BayesianNetwork(list(dag.nodes), list(dag.arcs)) for dag in result.dags]
    table = bnlearn.custom_strength(graphs, list(data.columns))
    kept = table[table["strength"] > bnlearn.inclusion_threshold(table)]
    assert set(map(frozenset, result.dag.arcs)) == set(map(frozenset, kept.to_numpy()[:, :2]))


def test_another_threshold_needs_no_new_search(data):
    again = bootstrap_structure(data, replicates=40).at_threshold(0.1)
    assert again.pairs.equals(bootstrap_structure(data, replicates=40, threshold=0.1).pairs)


def test_blocks_are_consecutive_and_every_row_is_as_likely():
    samples = np.array([resample_rows(50, seed, block=10) for seed in range(1000)])
    assert (np.diff(samples.reshape(-1, 10)) % 50 == 1).all()
    assert stats.chisquare(np.bincount(samples[:, ::10].ravel())).pvalue > 0.001
    assert stats.chisquare(np.bincount(resample_rows(50_000) // 1000)).pvalue > 0.001


def test_learn_network_is_the_bootstrap_and_the_fit(data):
    network = learn_network(data, replicates=30, score="bds", seed=4)
    result = bootstrap_structure(data, replicates=30, score="bds", seed=4)
    assert network.edges.equals(result.edges)
    assert network.cpt("N3").equals(fit_network(data, result).cpt("N3"))
    assert network.metadata["learning"]["score"] == "bds"


@pytest.mark.parametrize(("cpt", "method"), [("dirichlet", "bayes"), ("maximum-likelihood", "mle")])
def test_tables_agree_with_bnlearns(bnlearn, cpt, method):
    network = plain.random_network(1, sharpness=5)
    table, dag = network.sample(3000), network.dag
    ours = fit_network(table, dag, cpt=cpt)
    theirs = bnlearn.fit(bnlearn.BayesianNetwork(list(dag.nodes), list(dag.arcs)), table, method)
    for node in dag.nodes:
        axes = [theirs[node].variables.index(member) for member in (*dag.parents(node), node)]
        expected = theirs[node].probabilities.transpose(axes).reshape(ours.cpt(node).shape)
        np.testing.assert_allclose(ours.cpt(node), expected, rtol=1e-12)


def test_tables_by_hand_with_an_unseen_configuration():
    table = pd.DataFrame({"A": pd.Categorical(list("xxxy"), list("xyz")), "B": [0, 0, 1, 1]})
    cpt = fit_network(table, [("A", "B")]).cpt("B")
    assert cpt.loc["x", "0"] == pytest.approx((2 + 1 / 6) / (3 + 2 / 6))
    with pytest.warns(DataWarning, match=r"B \(1 of 3\)"):
        cpt = fit_network(table, [("A", "B")], cpt="maximum-likelihood").cpt("B")
    np.testing.assert_allclose(cpt, [[2 / 3, 1 / 3], [0, 1], [0.5, 0.5]])


def test_a_network_or_a_bootstrap_result_stands_for_its_graph(data, truth):
    assert fit_network(data, truth).dag == truth.dag
    assert score_structure(data.assign(extra=0), truth.dag) == score_structure(data, truth.dag)
    result = bootstrap_structure(data, replicates=5)
    assert score_structure(data, result) == score_structure(data, result.dag)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be a whole number of at least 1"),
        ({"block": 301}, "at most half of the 600 rows"),
        ({"threshold": 0}, "threshold must be"),
        ({"threshold": "auto"}, "data-driven"),
        ({"max_parent": 2}, "unknown option 'max_parent'; did you mean 'max_parents'"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        bootstrap_structure(data, **options)
