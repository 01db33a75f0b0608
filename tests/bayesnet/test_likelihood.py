import numpy as np
import pandas as pd
import pytest

from bncredit import workers
from bncredit.bayesnet import (
    BayesianNetwork,
    Dag,
    cross_validated_likelihood,
    fit_network,
    learn_network,
    score_structure,
)
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from tests.bayesnet import plain


def with_hidden(network, hidden):
    tables = {node: network.cpt(node).to_numpy() for node in network.nodes}
    return BayesianNetwork(network.dag, network.states, tables, hidden=hidden)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("hidden", "share"), [(0, 0), (0, 0.3), (2, 0), (2, 0.3)])
def test_it_equals_pyagrum_with_hidden_nodes_and_missing_values(seed, hidden, share):
    gum = pytest.importorskip("pyagrum")
    network = plain.random_network(seed, nodes=7, density=0.5)
    network = with_hidden(network, network.nodes[:hidden])
    data = network.sample(25, seed=seed).drop(columns=list(network.hidden))
    data = data.mask(np.random.default_rng(seed).random(data.shape) < share)
    peer = gum.BayesNet()
    for node, states in network.states.items():
        peer.add(gum.LabelizedVariable(node, node, list(states)))
    for node in network.nodes:
        for parent in reversed(network.dag.parents(node)):
            peer.addArc(parent, node)
        peer.cpt(node).fillWith(network.cpt(node).to_numpy().ravel().tolist())
    expected = 0.0
    for _, row in data.iterrows():
        engine = gum.LazyPropagation(peer)
        engine.setEvidence(row.dropna().to_dict())
        expected += np.log(engine.evidenceProbability())
    assert network.log_likelihood(data) == pytest.approx(expected, rel=1e-9)


def test_values_are_matched_by_label_whatever_the_order(truth, data):
    turned = data.iloc[::-1, ::-1].apply(lambda c: c.cat.reorder_categories(c.cat.categories[::-1]))
    expected = pytest.approx(truth.log_likelihood(data), rel=1e-12)
    assert truth.log_likelihood(turned.assign(extra=1.5)) == expected
    assert truth.log_likelihood(data.astype(object)) == expected


def test_it_uses_the_networks_own_tables_and_a_score_says_that_it_does_not(truth, data):
    refitted = fit_network(data, truth.dag, prior_size=1e-6)
    with pytest.warns(ReliabilityWarning, match="network.log_likelihood"):
        score = score_structure(data, truth, score="log-likelihood")
    assert refitted.log_likelihood(data) == pytest.approx(score)
    assert truth.log_likelihood(data) < score - 5


def test_impossible_rows_and_bad_data():
    tables = {"A": [1, 0], "B": [[0.75, 0.25], [0, 1]], "C": [[1, 0], [0, 1]]}
    dag = Dag("ABC", [("A", "B"), ("A", "C")])
    network = BayesianNetwork(dag, dict.fromkeys("ABC", (0, 1)), tables)
    for a in (0, 1, None):
        assert network.log_likelihood(pd.DataFrame({"A": [a], "B": [1], "C": [1]})) == -np.inf
    with pytest.warns(DataWarning, match="no column for A, C"):
        assert network.log_likelihood(pd.DataFrame({"B": [1.0]})) == pytest.approx(np.log(0.25))
    with pytest.raises(InputError, match="a state of A must be one of 0, 1; got '2'"):
        network.log_likelihood(pd.DataFrame({"A": [2], "B": [1], "C": [1]}))
    with pytest.raises(InputError, match="no value of any node"):
        network.log_likelihood(pd.DataFrame({"a": [0]}))


@pytest.mark.parametrize("missing", ["drop", "em"])
def test_cross_validation_is_the_plain_loop(data, missing):
    if missing == "em":
        data = data.mask(np.random.default_rng(0).random(data.shape) < 0.05)
    options = {"score": "bdeu", "missing": missing}
    expected = [
        learn_network(
            pd.concat([data[: max(start - 7, 0)], data[start + 207 :]]), replicates=0, **options
        ).log_likelihood(data[start : start + 200])
        for start in (0, 200, 400)
    ]
    for jobs in (1, 2):
        with workers(jobs):
            folds = cross_validated_likelihood(data, folds=3, gap=7, **options)
        assert folds.tolist() == expected


def test_cross_validation_prefers_neither_the_empty_nor_the_fullest_graph(data):
    empty, bic, fullest = (
        cross_validated_likelihood(data, **options).sum()
        for options in ({"max_parents": 0}, {}, {"score": "log-likelihood"})
    )
    assert bic > max(empty, fullest)
    with pytest.raises(InputError, match="too few rows"):
        cross_validated_likelihood(data, gap=300)
