import numpy as np
import pandas as pd
import pytest

from bncredit.bayesnet import Dag, learn_structure, score_structure
from bncredit.errors import DataWarning, InputError
from tests.bayesnet import plain

IN_BNLEARN = {"bdeu": "bde", "log-likelihood": "loglik"}


def bnlearn_score(bnlearn, data, dag, score, prior_size=1.0):
    graph = bnlearn.BayesianNetwork(list(dag.nodes), list(dag.arcs))
    extra = {"iss": prior_size} if score in ("bds", "bdeu") else {}
    return bnlearn.score(graph, data, type=IN_BNLEARN.get(score, score), **extra)


def test_euro18_climbs_reach_the_reference(euro18, euro18_arcs):
    dag = learn_structure(euro18)
    assert len(dag.arcs) == 31
    assert dag == Dag(euro18.columns, euro18_arcs)
    assert score_structure(euro18, dag) == pytest.approx(-10502.4533417, abs=1e-7)
    assert score_structure(euro18, dag, score="bds") == pytest.approx(-10565.8305945, abs=1e-7)
    dag = learn_structure(euro18, score="bds")
    assert score_structure(euro18, dag, score="bds") == pytest.approx(-10564.7652867, abs=1e-7)


@pytest.mark.parametrize("score", plain.SCORES)
@pytest.mark.parametrize("rows", [40, 1284])
def test_euro18_scores_agree_with_bnlearn(bnlearn, euro18, euro18_arcs, score, rows):
    dag, table = Dag(euro18.columns, euro18_arcs), euro18.tail(rows)
    expected = bnlearn_score(bnlearn, table, dag, score)
    assert score_structure(table, dag, score=score) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*levels that are not observed")
@pytest.mark.parametrize("score", plain.SCORES)
@pytest.mark.parametrize("rows", [25, 2000])
def test_scores_agree_with_bnlearn_also_with_unseen_configurations(bnlearn, score, rows):
    for seed in range(4):
        table = plain.random_network(seed, 8, sharpness=2).sample(rows, seed=seed)
        dag = plain.random_dag(seed + 10, 8, density=0.9, most_parents=2 + seed)
        parents = list(max(map(dag.parents, dag.nodes), key=len))
        if rows == 25 and seed:
            possible = np.prod([len(table[parent].cat.categories) for parent in parents])
            assert len(table[parents].drop_duplicates()) < possible
        ours = score_structure(table, dag, score=score, prior_size=1 + 3 * seed)
        expected = bnlearn_score(bnlearn, table, dag, score, 1 + 3 * seed)
        assert ours == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("score", plain.SCORES)
@pytest.mark.parametrize("rows", [2, 63, 64, 65, 199, 200, 1000])
def test_scores_agree_with_plain_counting(score, rows):
    rng = np.random.default_rng(rows)
    # Constant columns, unseen states, and more columns of states than one vector holds.
    arity = [1, 2, 3, 70, 5, 3, 9]
    table = pd.DataFrame(
        {
            f"N{i}": pd.Categorical(rng.geometric(2 / (k + 2), rows) % k, range(k + i % 2))
            for i, k in enumerate(arity)
        }
    )
    dag = plain.random_dag(rows, len(arity), density=0.8, most_parents=4)
    expected = plain.graph_score(table, dag, score, 0.5)
    ours = score_structure(table, dag, score=score, prior_size=0.5)
    assert ours == pytest.approx(expected, rel=1e-11)


def test_incomplete_rows_are_left_out_and_named(data, truth):
    holed = data.copy()
    holed.loc[:9, "N2"] = np.nan
    with pytest.warns(DataWarning, match=r"10 of 600 rows.*N2 \(10\)"):
        assert score_structure(holed, truth.dag) == score_structure(data[10:], truth.dag)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.zeros((5, 2)), "must be a DataFrame"),
        (pd.DataFrame({"a": []}), "must have rows and columns"),
        (pd.DataFrame({"a": [1], "b": [2]}), "at least 2 complete rows"),
        (pd.DataFrame([[0, 1], [1, 0]], columns=["a", "a"]), "repeated columns: a"),
        (pd.DataFrame({"a": np.linspace(0, 1, 99)}), "does not look discrete"),
        (pd.DataFrame({"a": [1, "1", 2]}), "states that read the same"),
        (pd.DataFrame({"a": [0, 1], "b": [None, None]}), r"no complete row.*b \(2\)"),
        (pd.DataFrame({"a": [[0], [1]]}), "column 'a'"),
    ],
)
def test_unusable_data_is_named(table, message):
    with pytest.raises(InputError, match=message):
        learn_structure(table)
