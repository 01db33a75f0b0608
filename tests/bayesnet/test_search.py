import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bncredit.bayesnet import (
    BayesianNetwork,
    Dag,
    bootstrap_structure,
    compare_structures,
    fit_network,
    learn_structure,
    score_structure,
)
from bncredit.errors import InputError, ReliabilityWarning
from tests.bayesnet import plain


@pytest.mark.parametrize("score", plain.SCORES)
@pytest.mark.parametrize("seed", range(3))
def test_the_climb_makes_the_moves_of_a_plain_one(score, seed):
    table = plain.random_network(seed, 6, density=0.6).sample(300, seed=seed)
    assert learn_structure(table, score=score) == plain.climb(table, score)


@pytest.mark.parametrize("seed", range(8))
def test_the_constrained_climb_makes_the_moves_of_a_plain_one(seed):
    network = plain.random_network(seed, 6, density=0.6)
    table, start = network.sample(400, seed=seed), plain.random_dag(seed + 50, 6, 0.7, 2).arcs
    options = {
        "start_arcs": start[1:],
        "required": start[:1],
        "forbidden": [arc for arc in network.dag.arcs if arc not in start][:3],
        "max_parents": 2,
    }
    score = ("bic", "bds")[seed % 2]
    assert learn_structure(table, score=score, **options) == plain.climb(table, score, **options)


@pytest.mark.parametrize("score", ["bic", "bds"])
def test_a_climb_over_more_than_64_nodes_scores_as_bnlearns(bnlearn, score):
    table = plain.random_network(0, 70, density=0.04, most_states=3).sample(300, seed=2)
    theirs = score_structure(table, bnlearn.hc(table, score=score).arcs, score=score)
    ours = score_structure(table, learn_structure(table, score=score), score=score)
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("options", [{"search": "tabu"}, {"restarts": 20}])
def test_tabu_and_restarts_never_lose_and_often_escape_a_peak(options):
    gains = []
    for seed in range(20):
        table = plain.random_network(seed, 10, density=0.5).sample(1500, seed=seed)
        found = learn_structure(table, **options), learn_structure(table)
        gains.append(np.subtract(*(score_structure(table, dag) for dag in found)))
    assert min(gains) >= -1e-9
    assert sum(gain > 1 for gain in gains) >= 5


@pytest.mark.parametrize("options", [{"search": "tabu", "tabu": 50}, {"restarts": 50}])
def test_tabu_and_restarts_keep_to_the_constraints(data, truth, options):
    required, forbidden = [("N7", "N0")], [arc for arc in truth.dag.arcs[:4] if "N0" not in arc]
    dag = learn_structure(data, required=required, forbidden=forbidden, max_parents=1, **options)
    assert set(required) <= set(dag.arcs)
    assert forbidden and not set(forbidden) & set(dag.arcs)
    assert max(len(dag.parents(node)) for node in dag.nodes) == 1


@pytest.mark.parametrize("search", ["hill-climb", "tabu"])
@pytest.mark.parametrize("columns", [1, 2])
def test_a_search_with_few_legal_moves_ends(data, search, columns):
    table = data.iloc[:, :columns]
    assert learn_structure(table, search=search, restarts=3, max_parents=0).arcs == ()
    assert len(learn_structure(table, search=search, restarts=3, score="k2").arcs) < columns


def noisy_or(arcs, nodes):
    dag = Dag(nodes, arcs)
    tables = {}
    for node in nodes:
        causes = np.array(list(itertools.product([0, 1], repeat=len(dag.parents(node))))).sum(1)
        calm = 0.7 * 0.3**causes
        tables[node] = np.column_stack([calm, 1 - calm])
    return BayesianNetwork(dag, dict.fromkeys(nodes, "01"), tables)


@pytest.mark.parametrize("search", ["hill-climb", "tabu", "pc", "ges"])
def test_each_search_recovers_a_collider_and_its_tail(search):
    network = noisy_or([("A", "C"), ("B", "C"), ("C", "D")], "ABCDE")
    found = learn_structure(network.sample(4000), search=search, significance=0.001)
    assert found == network.dag


def test_chow_liu_finds_bnlearns_tree(bnlearn, data):
    tree = learn_structure(data, search="chow-liu")
    assert set(map(frozenset, tree.arcs)) == set(map(frozenset, bnlearn.chow_liu(data).arcs))
    assert max(len(tree.parents(node)) for node in tree.nodes) == 1


@pytest.mark.parametrize("search", ["pc", "ges", "chow-liu"])
def test_pgmpys_learners_can_be_bootstrapped_even_with_a_constant_column(search):
    network = noisy_or([("A", "B"), ("B", "C")], "ABC")
    table = network.sample(2000).assign(D="0")
    result = bootstrap_structure(table, search=search, replicates=3, significance=0.001)
    assert compare_structures(result, Dag("ABCD", network.dag)).shd == 0


@pytest.mark.slow
def test_pgmpys_learners_do_not_depend_on_the_hash_seed():
    code = (
        "from bncredit.bayesnet import learn_structure; from tests.bayesnet import plain\n"
        "table = plain.random_network(3, 7).sample(300)\n"
        "print([learn_structure(table, search=s).arcs for s in ('pc', 'ges', 'chow-liu')])"
    )
    root, env = Path(__file__).parents[2], os.environ | {"PYTHONHASHSEED": "7"}
    there = subprocess.check_output([sys.executable, "-c", code], env=env, cwd=root, text=True)
    table = plain.random_network(3, 7).sample(300)
    here = [learn_structure(table, search=search).arcs for search in ("pc", "ges", "chow-liu")]
    assert there.strip() == str(here)


def test_a_score_without_a_penalty_stops_at_tables_that_can_be_fitted():
    table = pd.DataFrame(np.random.default_rng(0).integers(40, size=(20_000, 5)))
    with pytest.warns(ReliabilityWarning, match="set max_parents"):
        dag = learn_structure(table, score="log-likelihood")
    assert fit_network(table, dag).summary()["parameters"].max() == 39 * 40**2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "mdl"}, "score must be one of bic, bds"),
        ({"search": "anneal"}, "search must be one of"),
        ({"required": [("N0", "N1"), ("N1", "N0")]}, "cycle; got N0 -> N1 -> N0"),
        ({"required": [("N0", "N0")]}, "cycle; got N0 -> N0"),
        ({"required": [("N0", "N11")]}, "did you mean 'N1'"),
        ({"required": ("N0", "N1")}, r"must be \(from, to\) pairs"),
        ({"required": [("N0", "N1")], "forbidden": [("N0", "N1")]}, "no forbidden arc"),
        ({"start_arcs": [("N0", "N2"), ("N1", "N2")], "max_parents": 1}, "N2 more than"),
        ({"search": "pc", "max_parents": 2}, "need search hill-climb, tabu or exact"),
        ({"search": "ges", "score": "bds"}, "equal for equivalent graphs"),
        ({"prior_size": 0}, "prior_size must be"),
        ({"restarts": -1}, "restarts must be"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        learn_structure(data, **options)
