import itertools

import networkx as nx
import numpy as np
import pytest

from bncredit.bayesnet import Dag, compare_structures
from bncredit.bayesnet._equivalence import extension_order
from bncredit.errors import DataWarning, InputError
from tests.bayesnet import plain


def peer(bnlearn, dag):
    return bnlearn.BayesianNetwork(list(dag.nodes), list(dag.arcs))


@pytest.mark.parametrize("seed", range(25))
def test_classes_blankets_and_distances_agree_with_bnlearn(bnlearn, seed):
    dag = plain.random_dag(seed, 9, density=0.15 + seed / 40, most_parents=1 + seed % 5)
    table = dag.equivalence_class()
    loose = table.loc[~table["directed"], ["to", "from"]].to_numpy()
    assert {*dag.arcs, *map(tuple, loose)} == set(bnlearn.cpdag(peer(bnlearn, dag)).arcs)
    for node in dag.nodes:
        blanket = bnlearn.mb(peer(bnlearn, dag), node)
        # The port spells out the letters of a blanket that has one member.
        assert sorted("".join(dag.markov_blanket(node))) == sorted("".join(blanket))
    other = Dag(dag.nodes[::-1], plain.random_dag(seed, 9, density=0.4))
    for equivalence in (True, False):
        expected = bnlearn.shd(peer(bnlearn, dag), peer(bnlearn, other), equivalence)
        assert compare_structures(dag, other, equivalence=equivalence).shd == expected


@pytest.mark.parametrize("seed", range(25))
def test_a_class_is_directed_into_one_of_its_members(seed):
    dag = plain.random_dag(seed, 9, density=0.15 + seed / 40, most_parents=1 + seed % 5)
    table = dag.equivalence_class()
    pairs = np.array([[int(name[1:]) for name in arc] for arc in dag.arcs])
    directed = table["directed"].to_numpy()
    place = extension_order(9, pairs[directed].tolist(), np.sort(pairs[~directed]).tolist())
    arcs = [tuple(sorted(arc, key=lambda name: place[int(name[1:])])) for arc in dag.arcs]
    assert compare_structures(Dag(dag.nodes, arcs), dag).shd == 0


def test_a_comparison_by_hand():
    found = Dag("ABCDE", [("A", "B"), ("C", "B"), ("D", "E")])
    reference = Dag("ABCDE", [("A", "B"), ("B", "C"), ("C", "D"), ("A", "E")])
    result = compare_structures(found, reference, equivalence=False)
    assert (result.shd, result.precision, result.recall) == (4, 2 / 3, 2 / 4)
    assert result.summary().iloc[0, 3:].tolist() == [1, 1, 1, 2]
    with pytest.raises(InputError, match="only one has E"):
        compare_structures(found, Dag("ABCD"))


def test_equivalent_chains_do_not_differ():
    chains = [Dag("ABC", itertools.pairwise(order)) for order in ("ABC", "CBA")]
    assert compare_structures(*chains).shd == 0
    assert compare_structures(*chains, equivalence=False).shd == 2


def test_a_graph_answers_by_name():
    dag = Dag(["Spain", "Banco Uno", "Italy"], [("italy", "SPAIN"), ("Spain", "bancouno")])
    assert dag.parents("spain") == ("Italy",)
    assert dag.children("Spain") == ("Banco Uno",)
    assert list(dag.to_networkx().edges) == list(dag.arcs)
    with pytest.raises(InputError, match="did you mean 'Spain'"):
        dag.parents("Span")
    with pytest.raises(InputError, match="got A more than once"):
        Dag("ABA")


def test_structures_may_be_arcs_or_networkx_graphs():
    arcs, reference = [("A", "C"), ("B", "C")], Dag("ABCD", [("A", "C"), ("C", "B"), ("B", "D")])
    dag = Dag("ABCD", arcs)
    expected = compare_structures(dag, reference).summary()
    assert expected["shd"].item() == 3
    for given in (arcs, iter(arcs), dag.summary(), dag.to_networkx()):
        assert compare_structures(given, reference).summary().equals(expected)
    assert compare_structures(arcs, reference.arcs).summary().equals(expected)
    with pytest.warns(DataWarning, match="only one has D"):
        assert compare_structures(nx.DiGraph(arcs), reference).summary().equals(expected)
    # A chain's equivalence class is its skeleton.
    assert compare_structures(nx.Graph(reference.arcs), reference).shd == 0
    with pytest.raises(InputError, match="unknown name 'E'"):
        compare_structures([("A", "E")], reference)


@pytest.mark.slow
def test_structures_may_be_pgmpy_models(truth):
    from pgmpy.base import DAG

    assert compare_structures(truth.to_pgmpy(), truth, equivalence=False).shd == 0
    dag = Dag("ABCDE", [("A", "B"), ("B", "D"), ("C", "D"), ("D", "E")])
    assert compare_structures(dag, DAG(dag.arcs).to_pdag()).shd == 0
    assert compare_structures(dag, DAG(dag.arcs).to_pdag(), equivalence=False).shd == 1
