"""Much evidence, rare causes, uncertain findings, and a hub with many states."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit.bayesnet import BayesianNetwork, Dag, _exact
from bncredit.errors import InputError, ReliabilityWarning
from tests.bayesnet import plain

METHODS = ["exact", "logic", "likelihood"]
COPY = np.eye(2)


def binary(**families):
    """A network of yes-or-no nodes, each given as (parents, table)."""
    dag = Dag(families, [(p, node) for node, (parents, _) in families.items() for p in parents])
    tables = {node: table for node, (_, table) in families.items()}
    return BayesianNetwork(dag, dict.fromkeys(families, ("yes", "no")), tables)


def pair(cause, if_yes, if_no):
    table = [[if_yes, 1 - if_yes], [if_no, 1 - if_no]]
    return binary(A=("", [cause, 1 - cause]), B=("A", table), C=("A", [[0.9, 0.1], [0.3, 0.7]]))


def torn_coin(witnesses, through_copies):
    """Half the witnesses all but prove heads, and half tails. Together they say nothing."""
    table = np.array([[0.99, 0.01], [0.001, 0.999]])
    families = {"coin": ([], [0.5, 0.5]), "left": (["coin"], COPY), "right": (["coin"], COPY)}
    for i in range(witnesses):
        side, own = ("left", table) if i < witnesses // 2 else ("right", table[::-1])
        families[f"W{i}"] = ([side if through_copies else "coin"], own)
    return binary(**families), {f"W{i}": "yes" for i in range(witnesses)}


@pytest.mark.parametrize(("witnesses", "through_copies"), [(220, False), (212, True), (600, True)])
def test_conflicting_evidence_cancels_in_every_exact_answer(witnesses, through_copies):
    network, evidence = torn_coin(witnesses, through_copies)
    half = pytest.approx(0.5, rel=1e-9)
    assert network.query(evidence).probabilities.loc["coin", "yes"] == half
    assert network.query_many([evidence, {}]).probabilities[:, 0, 0].tolist() == [half, half]
    counts = network.joint({"left": "yes", "right": "yes"}, evidence).counts
    assert counts["probability"].tolist() == [half, 0, half]
    heads = (network.sample(1000, evidence)["coin"] == "yes").sum()
    assert stats.binomtest(heads, 1000).pvalue > 0.001
    assert network.query(evidence | {"left": "no"}).probabilities.loc["right", "no"] == 1
    with pytest.raises(InputError, match="impossible"):
        network.query(evidence | {"left": "no", "right": "yes"})


def test_conflicting_evidence_cancels_in_likelihood_weights():
    network, evidence = torn_coin(220, through_copies=False)
    value, error = network.query(evidence, inference="likelihood", draws=4000).of("yes").loc["coin"]
    assert abs(value - 0.5) < 4 * error < 0.04


@pytest.mark.parametrize("seed", range(4))
def test_logarithms_give_what_plain_numbers_do(seed, monkeypatch):
    network = plain.random_network(seed, 8, density=0.5)
    evidence, event = (plain.random_evidence(seed + i, network, 3) for i in (0, 9))

    def answers():
        query, joint = network.query(evidence), network.joint(event, evidence)
        chances = [query.evidence_probability, joint.evidence_probability]
        return np.r_[query.probabilities.to_numpy().ravel(), joint.counts["probability"], chances]

    expected = answers()
    monkeypatch.setattr(_exact, "_PLAIN", _exact._LOGS)
    np.testing.assert_allclose(answers(), expected, rtol=1e-11)


def test_a_cause_that_was_never_drawn_is_warned_of_and_within_the_error():
    network, evidence = pair(1e-7, 0.9, 1e-7), {"B": "yes"}
    with pytest.warns(ReliabilityWarning, match="rare cause that was never drawn"):
        answer = network.query(evidence, inference="likelihood")
    value, error = answer.of("yes").loc["A"]
    assert value == 0 and error > 0.4737
    assert answer.std_errors.loc["A"].tolist() == [error, error]
    assert answer.std_errors.loc["B"].tolist() == [0, 0]
    with pytest.warns(ReliabilityWarning, match="rare cause that was never drawn"):
        assert network.joint({"A": "yes"}, evidence, inference="likelihood").all() == (0, error)
    with pytest.warns(ReliabilityWarning) as caught:
        network.sample(1000, evidence, max_cells=1)
    assert "rare cause" in str(caught[-1].message)


def test_a_rare_pair_of_common_causes_is_warned_of():
    both = [[0.9, 0.1], *[[1e-7, 1 - 1e-7]] * 3]
    network = binary(A=("", [2e-4, 0.9998]), B=("", [2e-4, 0.9998]), C=("AB", both))
    with pytest.warns(ReliabilityWarning, match="rare cause"):
        network.query({"C": "yes"}, inference="likelihood")


@pytest.mark.parametrize("cause", [1e-3, 1e-4, 1e-5, 1e-6, 1e-9])
@pytest.mark.parametrize("if_no", [0.1, 1e-3, 1e-5])
def test_a_weighted_answer_is_near_the_truth_or_comes_with_a_warning(cause, if_no):
    network = pair(cause, 0.9, if_no)
    exact = network.query({"B": "yes"}).of("yes")["probability"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = network.query({"B": "yes"}, inference="likelihood", draws=50_000).of("yes")
    assert caught or (abs(found["probability"] - exact) <= 5 * found["std_error"]).all()
    assert not (caught and if_no == 0.1)


@pytest.mark.parametrize("inference", METHODS[1:])
def test_only_what_is_certain_has_no_error(inference):
    network, options = pair(1e-9, 0.9, 0.5), {"inference": inference, "draws": 999}
    assert network.query(**options).of("no").loc["A"].tolist() == pytest.approx([1, 0.001])
    assert network.query(**options).of(["yes", "no"])["std_error"].max() < 1e-9
    assert network.query(do={"A": "no"}, **options).of("no").loc["A"].tolist() == [1, 0]
    counts = network.joint({"A": "yes", "B": "yes"}, do={"B": "yes"}, **options).counts
    assert counts["std_error"].tolist() == pytest.approx([0, 0.001, 0.001])
    assert counts["at_least_std_error"].tolist() == pytest.approx([0, 0, 0.001])


@pytest.mark.parametrize("inference", METHODS)
def test_soft_evidence_follows_bayes_rule(inference):
    answer = pair(0.2, 0.7, 0.1).query(soft={"B": {"no": 0.1, "yes": 0.9}}, inference=inference)
    value, error = answer.of("yes").loc["A"]
    assert abs(value - 0.132 / 0.276) < 4 * error + 1e-12 < 0.01
    assert answer.evidence_probability == pytest.approx(0.276, rel=0.01)
    assert list(answer.probabilities.index) == ["A", "B", "C"]


@pytest.mark.parametrize("inference", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_soft_and_hard_evidence_together_agree_with_enumeration(seed, inference):
    network, rng = plain.random_network(seed, 5, sharpness=2), np.random.default_rng(seed)
    evidence = plain.random_evidence(seed, network, 2)
    soft = {n: {s: 5 * rng.random() for s in network.states[n]} for n in network.nodes[:3]}
    soft["N0"] = pd.Series(soft["N0"])
    table = plain.joint_table(network, evidence)[0]
    weights = table["p"] * np.prod([table[node].map(soft[node]) for node in soft], axis=0)
    found = network.query(evidence, soft=soft, inference=inference, draws=100_000)
    expected = plain.marginals(table.assign(p=weights / weights.sum()), found.probabilities)
    assert not (abs(found.probabilities - expected) > 4 * found.std_errors + 1e-12).any(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: n.query({"B": {"yes": 0.9, "no": 0.1}}), r"got {'yes': 0.9.*query\(soft="),
        (lambda n: n.query({"B": pd.Series({"yes": 1, "no": 0})}), "must be a label"),
        (lambda n: n.query(do={"B": {"yes": 1}}), "must be a label"),
        (lambda n: n.query_many([{"B": {"yes": 1}}]), "must be a label"),
        (lambda n: n.joint({"B": {"yes": 1}}), "must be a label"),
        (lambda n: n.sample(5, {"B": {"yes": 1}}), "must be a label"),
        (lambda n: n.pairwise({"B": {"yes": 1}}, "yes"), "must be a label"),
        (lambda n: n.query(soft={"B": {"yes": 0.9}}), r"each state of B \(yes, no\)"),
        (lambda n: n.query(soft={"B": "yes"}), "each state of B"),
        (lambda n: n.query(soft={"B": {"yes": -1, "no": 1}}), "likelihood of B must be at least"),
        (lambda n: n.query(soft={"B": {"yes": np.nan, "no": 1}}), "likelihood of B"),
        (lambda n: n.query(soft={"B": {"yes": 0, "no": 0}}), "0 for every state"),
        (lambda n: n.query({"B": "no"}, soft={"B": {"yes": 1, "no": 0}}), "no with what soft says"),
    ],
)
def test_likelihoods_in_the_wrong_place_or_form_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(pair(0.2, 0.7, 0.1))


def test_a_hub_with_many_states_is_a_mixture_of_its_networks():
    rng, links = np.random.default_rng(0), plain.random_dag(0, 12, 0.2, most_parents=2)
    issuers, shares = links.nodes, rng.dirichlet(np.ones(44))
    tables = {n: rng.dirichlet([4, 1, 1], (44, *[3] * len(links.parents(n)))) for n in issuers}
    states = dict.fromkeys(issuers, "012")
    dag = Dag(["hub", *issuers], [*links.arcs, *(("hub", n) for n in issuers)])
    network = BayesianNetwork(
        dag, states | {"hub": range(44)}, tables | {"hub": shares}, hidden="hub"
    )
    both = np.zeros((12, 12))
    for state, share in enumerate(shares):
        part = BayesianNetwork(links, states, {n: tables[n][state] for n in issuers})
        batch = part.query_many([{n: 2} for n in issuers])
        both += share * batch.evidence_probability[:, None] * batch.of(2)[0]
    expected = both / np.diag(both)[:, None]
    np.testing.assert_allclose(network.pairwise(2, 2).probabilities, expected)
    with pytest.warns(ReliabilityWarning, match="is sampled"):
        pairs = network.pairwise(2, 2, max_cells=100, draws=50_000)
    assert (abs(pairs.probabilities - expected) <= 4.5 * pairs.std_errors + 1e-12).all(axis=None)
