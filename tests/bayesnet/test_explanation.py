import numpy as np
import pytest

from bncredit.bayesnet import BayesianNetwork, Dag, _explanation
from bncredit.errors import InputError, ReliabilityWarning
from tests.bayesnet import plain


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("narrow", [False, True])
def test_the_answer_is_that_of_enumeration(seed, narrow, monkeypatch):
    if narrow:  # so that a small network needs bounds and several widths
        monkeypatch.setattr(_explanation, "_CHEAP", 0)
        monkeypatch.setattr(_explanation, "_DIRECT", 0)
        monkeypatch.setattr(_explanation, "_WIDENING", 2)
    network = plain.random_network(seed, 7, density=0.5, most_states=3, sharpness=3)
    evidence = plain.random_evidence(seed, network)
    free = [node for node in network.nodes if node not in evidence]
    do = {free[0]: "s1"} if seed % 3 == 0 else None
    table, _ = plain.joint_table(network, evidence, do)
    sets = dict.fromkeys(network.nodes[1:], "s0")
    for over in (None, network.nodes[::2], network.nodes[3], sets):
        answer = network.most_probable(evidence, over=over, do=do)
        keys = [table[node] == "s0" if over is sets else table[node] for node in answer.states]
        shares = table.groupby(keys)["p"].sum()
        own = np.all([k == x for k, x in zip(keys, answer.states.values(), strict=True)], axis=0)
        assert answer.probability == answer.bound == pytest.approx(shares.max(), rel=1e-9)
        assert table["p"][own].sum() == pytest.approx(shares.max(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))  # pyAgrum 3.3 fails on many others: "Empty tensor"
def test_it_agrees_with_pyagrum_and_pgmpy(seed, tmp_path):
    agrum = pytest.importorskip("pyagrum")
    from pgmpy.inference import VariableElimination

    network, evidence = plain.random_network(seed, 20, density=0.5), {"N0": "s1", "N7": "s0"}
    network.save(tmp_path / "network.bifxml")
    engine = agrum.LazyPropagation(model := agrum.loadBN(str(tmp_path / "network.bifxml")))
    engine.setEvidence(evidence)
    states, log2 = engine.mpeLog2Posterior()
    answer = network.most_probable(evidence)
    assert answer.states == {n: model.variable(n).label(states[n]) for n in network.nodes}
    assert answer.probability == pytest.approx(2**log2, rel=1e-5)
    over = ["N1", "N2", "N3", "N11", "N15"]
    theirs = VariableElimination(network.to_pgmpy()).map_query(over, evidence, show_progress=False)
    assert network.most_probable(evidence, over=over).states == theirs


def mixture(weights, chances):
    """A hidden node over children that are 1 with `chances[child, state]`."""
    names = [f"X{i}" for i in range(len(chances))]
    tables = {name: np.column_stack([1 - p, p]) for name, p in zip(names, chances, strict=True)}
    states = {"H": range(len(weights))} | dict.fromkeys(names, (0, 1))
    dag = Dag(["H", *names], [("H", name) for name in names])
    return BayesianNetwork(dag, states, tables | {"H": weights}, hidden="H")


def test_a_hidden_node_is_summed_out_unless_it_is_named():
    network = mixture([0.4, 0.3, 0.3], np.array([[0.0, 1, 1]] * 2))
    answer = network.most_probable()
    assert (answer.states, answer.probability) == ({"X0": "1", "X1": "1"}, pytest.approx(0.6))
    assert network.most_probable(over=network.nodes).states == {"H": "0", "X0": "0", "X1": "0"}


def test_a_search_cut_short_says_so_and_brackets_the_truth():
    network = mixture([1 / 8] * 8, np.random.default_rng(0).uniform(0.35, 0.65, (18, 8)))
    best = network.most_probable()
    assert best.bound == best.probability
    with pytest.warns(ReliabilityWarning, match="cut short at max_cells=300"):
        rough = network.most_probable(max_cells=300)
    assert rough.probability <= best.probability * (1 + 1e-9) < rough.bound


def test_evidence_too_rare_for_plain_numbers():
    network = mixture([0.5, 0.5], np.array([[1e-9, 2e-9]] * 60 + [[0.1, 0.9]]))
    answer = network.most_probable({f"X{i}": 1 for i in range(60)})
    assert (answer.states["X60"], answer.probability) == ("1", pytest.approx(0.9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evidence": {"X0": 0, "X1": 1}}, "impossible"),
        ({"evidence": {"X0": 0, "X1": 1}, "over": {"H": 0}}, "impossible"),
        ({"over": []}, "at least one node"),
        ({"over": ["X9"]}, "X9"),
        ({"over": {"X0": [0, 1]}}, "leave out some state of X0"),
        ({"max_cells": 2}, "max_cells=2"),
    ],
)
def test_bad_questions_are_named(options, message):
    with pytest.raises(InputError, match=message):
        mixture([0.5, 0.5], np.array([[0.0, 1]] * 2)).most_probable(**options)
