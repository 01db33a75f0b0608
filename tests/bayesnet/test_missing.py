import numpy as np
import pandas as pd
import pytest

from bncredit import workers
from bncredit.bayesnet import (
    BayesianNetwork,
    Dag,
    _missing,
    bootstrap_structure,
    compare_structures,
    fit_network,
    learn_network,
    learn_structure,
)
from bncredit.bayesnet._data import encode
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from tests.bayesnet import plain


def with_gaps(data, share, seed=0):
    return data.mask(np.random.default_rng(seed).random(data.shape) < share)


def test_em_recovers_a_table_that_complete_rows_get_wrong():
    tables = {"A": [0.5, 0.5], "B": [[0.8, 0.2], [0.3, 0.7]]}
    truth = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    data = truth.sample(20_000, seed=1)
    # Whether A is missing depends on B, which is always seen.
    data["A"] = data["A"].mask((data["B"] == "1") & (np.random.default_rng(1).random(20_000) < 0.8))
    with pytest.warns(DataWarning, match="leaves out"):
        assert fit_network(data, truth).cpt("B").iloc[1, 1] < 0.4
    em = fit_network(data, truth, missing="em", cpt="maximum-likelihood")
    np.testing.assert_allclose(em.cpt("B"), tables["B"], atol=0.02)
    # For this pattern the maximum has a closed form: P(B) from all rows, P(A | B) from the rest.
    joint = pd.crosstab(data["A"], data["B"], normalize="columns")
    joint *= data["B"].value_counts(normalize=True)
    np.testing.assert_allclose(em.cpt("B"), joint.div(joint.sum(axis=1), axis=0), atol=1e-4)


@pytest.mark.parametrize(("seed", "share"), [(0, 0.1), (1, 0.3), (2, 0.5), (3, 0.6)])
def test_the_fit_is_a_fixed_point_of_em_by_enumeration(seed, share):
    truth = plain.random_network(seed, 5, density=0.7, most_states=3)
    data = with_gaps(truth.sample(150, seed=seed), share, seed)
    network = fit_network(data, truth, missing="em", prior_size=4)
    joint, _ = plain.joint_table(network)
    rows, cells = data.astype(object).to_numpy()[:, None], joint[list(data)].to_numpy()
    weights = ((rows == cells) | pd.isna(rows)).all(axis=-1) * joint["p"].to_numpy()
    likelihood = np.log(weights.sum(axis=1)).sum()
    assert network.metadata["em"]["log_likelihood"] == pytest.approx(likelihood, abs=1e-2)
    joint["count"] = (weights / weights.sum(axis=1, keepdims=True)).sum(axis=0)
    for node in data:
        table = network.cpt(node)
        counts = joint.groupby([*truth.dag.parents(node), node])["count"].sum().to_numpy()
        counts = counts.reshape(table.shape) + 4 / table.size
        np.testing.assert_allclose(table, counts / counts.sum(axis=1, keepdims=True), atol=1e-4)


def test_draws_follow_the_posterior():
    truth = plain.random_network(4, 5, density=0.8, most_states=3)
    data = truth.sample(20_000, seed=0)
    seen = data.iloc[0, [2]].to_dict()
    data.iloc[2000:] = np.nan
    data.iloc[2000:, 2] = data.iloc[0, 2]
    em = _missing.Expectation(coded := encode(data, missing="em"), truth.dag._parents)
    em.fit(em.counts(coded.codes), 1.0, 1e-10)
    drawn = np.ravel_multi_index(em.complete(7)[:, 2000:], coded.arity)
    given = {node: [state] for node, state in seen.items()}
    expected = plain.joint_table(fit_network(data, truth, missing="em"), given)[0]["p"]
    np.testing.assert_allclose(
        np.bincount(drawn, minlength=len(expected)) / 18_000, expected, atol=0.012
    )


def test_complete_data_gives_the_usual_network(data):
    one, other = (learn_network(data, replicates=5, missing=how) for how in ("drop", "em"))
    assert one.dag == other.dag
    assert all(one.cpt(node).equals(other.cpt(node)) for node in data)


@pytest.mark.parametrize("search", ["hill-climb", "exact"])
def test_structure_is_found_without_any_complete_row(truth, search):
    data = truth.sample(4000, seed=3)
    whole = learn_structure(data, search=search)
    gaps = data.mask(np.arange(4000)[:, None] % 8 == np.arange(8))
    with pytest.raises(InputError, match='no complete row.*missing="em"'):
        learn_structure(gaps)
    found = learn_structure(gaps, search=search, missing="em")
    assert compare_structures(found, truth).shd <= compare_structures(whole, truth).shd + 1


def test_drawn_values_invent_no_arcs():
    noise = pd.DataFrame(np.random.default_rng(0).integers(3, size=(1500, 8)))
    assert learn_structure(with_gaps(noise, 0.6), missing="em").arcs == ()


def test_a_bootstrap_keeps_constraints_and_its_seed(data):
    options = {"missing": "em", "replicates": 4, "required": [("N3", "N0")], "max_parents": 1}
    with workers(1):
        one = bootstrap_structure(with_gaps(data, 0.2), **options)
    assert one.dags == bootstrap_structure(with_gaps(data, 0.2), **options).dags
    assert all(dag.parents("N0") == ("N3",) for dag in one.dags)


def test_a_node_with_one_state_or_very_many_children_are_no_trouble():
    rng = np.random.default_rng(0)
    root = rng.integers(2, size=60)
    data = pd.DataFrame(root[:, None] ^ (rng.random((60, 150)) < 0.3)).add_prefix("c")
    data = data.assign(root=np.where(np.arange(60) < 40, root, np.nan), one=[1, None] * 30)
    arcs = [("one", "root"), *(("root", f"c{i}") for i in range(150))]
    network = fit_network(data, arcs, missing="em")
    assert network.cpt("root").iloc[0, 1] == pytest.approx((root.sum() + 0.5) / 61)


def test_what_em_cannot_do_is_said(data, truth, monkeypatch):
    with pytest.raises(InputError, match="missing must be one of drop, em; got 'EM'"):
        fit_network(data, truth, missing="EM")
    with pytest.raises(InputError, match="got none in N2"):
        fit_network(data.assign(N2=np.nan), truth, missing="em")
    monkeypatch.setattr(_missing, "MOST_STEPS", 2)
    with pytest.warns(ReliabilityWarning, match="still moving after 2 steps"):
        fit_network(with_gaps(data, 0.5), truth, missing="em")
    monkeypatch.setattr(_missing, "MOST_CELLS", 10)
    with pytest.raises(InputError, match="over 10 numbers"):
        fit_network(with_gaps(data, 0.5), truth, missing="em")
