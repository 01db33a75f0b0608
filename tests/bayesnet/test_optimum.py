import itertools
import math

import numpy as np
import pandas as pd
import pytest

from bncredit import workers
from bncredit.bayesnet import (
    bootstrap_structure,
    learn_network,
    learn_structure,
    score_structure,
)
from bncredit.errors import InputError
from tests.bayesnet import plain


def best_of_all(data, score, required=(), forbidden=(), max_parents=math.inf):
    """Every graph fits some order of the nodes, in which each node chooses its parents alone."""
    nodes, terms = list(data), {}
    for child in nodes:
        others = [node for node in nodes if node != child and (node, child) not in forbidden]
        needed = {parent for parent, own in required if own == child}
        terms[child] = [
            (set(parents), plain.family_score(data, child, parents, score))
            for size in range(min(len(others), max_parents) + 1)
            for parents in itertools.combinations(others, size)
            if needed <= set(parents)
        ]
    return max(
        sum(
            max((x for parents, x in terms[child] if parents <= set(order[:i])), default=-math.inf)
            for i, child in enumerate(order)
        )
        for order in itertools.permutations(nodes)
    )


@pytest.mark.filterwarnings("ignore::bncredit.errors.ReliabilityWarning")
@pytest.mark.parametrize("score", plain.SCORES)
@pytest.mark.parametrize("nodes", [1, 2, 4, 5])
def test_exact_search_equals_enumeration(score, nodes):
    data = plain.random_network(nodes, nodes, density=0.8).sample(60 * nodes, seed=2)
    dag = learn_structure(data, search="exact", score=score)
    assert plain.graph_score(data, dag, score) == pytest.approx(best_of_all(data, score), abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_it_equals_enumeration_under_constraints(seed):
    data = plain.random_network(seed, 5, density=0.7).sample(300, seed=seed)
    required = plain.random_dag(seed + 50, 5, 0.25, most_parents=1).arcs
    forbidden = set(plain.random_dag(seed + 90, 5, 0.4).arcs) - set(required)
    limits = {"required": required, "forbidden": sorted(forbidden), "max_parents": 1 + seed % 3}
    score = ("bic", "bds")[seed % 2]
    dag = learn_structure(data, search="exact", score=score, **limits)
    assert set(required) <= set(dag.arcs) and not forbidden & set(dag.arcs)
    assert max(len(dag.parents(node)) for node in data) <= limits["max_parents"]
    best = best_of_all(data, score, **limits)
    assert plain.graph_score(data, dag, score) == pytest.approx(best, abs=1e-7)


def test_it_finds_a_parity_that_no_single_arc_shows():
    data = pd.DataFrame(list(itertools.product([0, 1], repeat=3)) * 30, columns=list("ABC"))
    data["D"] = data.sum(axis=1) % 2
    assert learn_structure(data).arcs == ()
    assert learn_structure(data, search="exact").parents("D") == ("A", "B", "C")


def test_it_is_never_below_tabu_with_restarts_and_often_above_a_climb():
    gaps = []
    for seed in range(6):
        data = plain.random_network(seed, 13).sample(500, seed=seed)
        best, tabu, climb = (
            score_structure(data, learn_structure(data, max_parents=3, **options))
            for options in ({"search": "exact"}, {"search": "tabu", "restarts": 30}, {})
        )
        assert best >= tabu - 1e-7
        gaps.append(best - climb)
    assert max(gaps) > 1


def test_on_euro18_it_is_not_below_tabu_in_any_column_order(euro18):
    tabu = learn_structure(euro18, search="tabu", restarts=50, max_parents=3)
    one, other = (
        score_structure(euro18, learn_structure(table, search="exact", max_parents=3))
        for table in (euro18, euro18.iloc[:, np.random.default_rng(0).permutation(18)])
    )
    assert one == pytest.approx(other, abs=1e-7)
    assert one >= score_structure(euro18, tabu) - 1e-7


def test_it_has_no_bootstrap_unless_one_is_asked_for(data):
    network = learn_network(data, search="exact")
    assert network.metadata["learning"]["replicates"] == 0
    assert network.dag == learn_structure(data, search="exact")
    assert learn_network(data).metadata["learning"]["replicates"] == 1000


def test_its_replicates_keep_the_constraints_on_any_workers(data):
    options = {"replicates": 6, "required": [("N3", "N0")], "forbidden": [("N1", "N2")]}
    with workers(1):
        one = bootstrap_structure(data, search="exact", **options)
    assert one.dags == bootstrap_structure(data, search="exact", **options).dags
    assert all(("N3", "N0") in dag.arcs and ("N1", "N2") not in dag.arcs for dag in one.dags)
    assert len(set(one.dags)) > 1


@pytest.mark.parametrize(
    ("nodes", "score", "message"),
    [
        (30, "bic", "at most 27 nodes; got 30, which would need 8.6 GB"),
        (2000, "bic", "over 1e593 GB"),
        (27, "bds", r"sets of parents.* GB of memory. Set a smaller max_parents"),
    ],
)
def test_a_size_past_the_limit_is_refused_with_its_memory(nodes, score, message):
    data = pd.DataFrame(np.random.default_rng(0).integers(2, size=(20, nodes)))
    with pytest.raises(InputError, match=message):
        learn_structure(data, search="exact", score=score)
