import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit import workers
from bncredit.bayesnet import BayesianNetwork, Dag, fit_network
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from tests.bayesnet import plain

EVENT = ["0.5", "1"]
SAMPLED = ["logic", "likelihood"]


def star(leaves, rare=1e-3):
    """A hub whose leaves are each on with probability `rare` if it is off, and twice that if on."""
    names = [f"L{i}" for i in range(leaves)]
    dag = Dag(["hub", *names], [("hub", name) for name in names])
    table = [[1 - rare, rare], [1 - 2 * rare, 2 * rare]]
    tables = {"hub": [0.9, 0.1]} | dict.fromkeys(names, table)
    return BayesianNetwork(dag, dict.fromkeys(dag.nodes, "01"), tables)


@pytest.fixture
def copy():
    """B is always A."""
    states = dict.fromkeys("AB", "012")
    return BayesianNetwork(Dag("AB", [("A", "B")]), states, {"A": [0.5, 0.5, 0], "B": np.eye(3)})


def test_euro18_queries_match_the_reference(euro18, euro18_arcs, market_data):
    expected = pd.read_csv(market_data / "reference/euro18-queries.csv", index_col=0)
    network = fit_network(euro18, euro18_arcs)
    for column in ("baseline", "given_ITALY", "given_BNP_DB_SANT"):
        evidence = dict.fromkeys(column.split("_")[1:], 1)
        exact = network.query(evidence).of(EVENT)["probability"]
        np.testing.assert_allclose(exact[expected.index], expected[column], rtol=0, atol=1e-9)
        sampled = network.query(evidence, inference="logic").of(EVENT)
        assert (abs(sampled["probability"] - exact) <= 4 * sampled["std_error"]).all()


@pytest.mark.parametrize("seed", range(12))
def test_exact_queries_agree_with_pgmpy(seed):
    from pgmpy.inference import VariableElimination

    network = plain.random_network(seed, 4 + seed, density=0.4)
    chosen = plain.random_evidence(seed, network, seed % 4)
    evidence = {node: states[0] for node, states in chosen.items()}
    ours, engine = network.query(evidence), VariableElimination(network.to_pgmpy())
    for node in set(network.nodes) - evidence.keys():
        theirs = engine.query([node], evidence, show_progress=False)
        found = ours.probabilities.loc[node, theirs.state_names[node]]
        np.testing.assert_allclose(found, theirs.values, rtol=1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_evidence_interventions_and_counts_agree_with_enumeration(seed):
    network = plain.random_network(seed, 6, density=0.1 + seed / 12)
    evidence = plain.random_evidence(seed, network, 3)
    do = {node: evidence.pop(node)[0] for node in list(evidence)[: seed % 2]}
    table, chance = plain.joint_table(network, evidence, do)
    result = network.query(evidence, do=do)
    pd.testing.assert_frame_equal(
        result.probabilities, plain.marginals(table, result.probabilities), rtol=1e-10, atol=1e-15
    )
    assert result.evidence_probability == pytest.approx(chance)

    event = plain.random_evidence(seed + 1, network, 4)
    count = sum(table[node].isin(states) for node, states in event.items())
    joint = network.joint(event, evidence, do=do)
    np.testing.assert_allclose(joint.counts["probability"], np.bincount(count, table["p"]))
    assert joint.at_least(2) == pytest.approx((table["p"][count >= 2].sum(), 0))
    assert joint.all() == pytest.approx((table["p"][count == 4].sum(), 0))
    assert joint.evidence_probability == pytest.approx(chance)


def test_an_intervention_says_nothing_about_parents():
    network = star(2, rare=0.3)
    assert network.query({"L0": 1}).probabilities.loc["hub", "1"] == pytest.approx(6 / 33)
    assert network.query(do={"L0": 1}).probabilities.loc["hub", "1"] == pytest.approx(0.1)
    assert network.query(do={"L0": [0, 1]}).probabilities.loc["L0", "1"] == pytest.approx(0.33)


@pytest.mark.parametrize("inference", SAMPLED)
def test_sampled_answers_scatter_as_their_errors_say(truth, inference):
    evidence, event = {"N1": "s0", "N5": "s1"}, dict.fromkeys(["N0", "N2", "N3"], "s0")
    exact = truth.query(evidence).of("s0")["probability"].drop(list(evidence))
    exact_joint, z = truth.joint(event, evidence).at_least(2)[0], []
    for seed in range(200):
        options = {"inference": inference, "draws": 20_000, "seed": seed}
        answer = truth.query(evidence, **options).of("s0").drop(list(evidence))
        value, error = truth.joint(event, evidence, **options).at_least(2)
        z.append([*(answer["probability"] - exact) / answer["std_error"]])
        z[-1].append((value - exact_joint) / error)
    assert np.abs(np.mean(z, axis=0)).max() < 3.5 / np.sqrt(200)
    assert np.abs(np.std(z, axis=0) - 1).max() < 3.5 / np.sqrt(400)


def test_logic_sampling_reports_the_draws_accepted(truth):
    result = truth.query({"N1": "s0"}, inference="logic", draws=100_001)
    chance = truth.query({"N1": "s0"}).evidence_probability
    assert result.draws == 100_001
    assert result.summary()["largest_std_error"].max() == result.std_errors.max(axis=None) > 0
    assert stats.binomtest(round(result.effective_draws), result.draws, chance).pvalue > 0.001
    assert truth.query(inference="logic", draws=100_001).effective_draws == 100_001


@pytest.mark.parametrize("inference", SAMPLED)
def test_sampling_does_not_depend_on_the_workers(truth, inference):
    answers = []
    for jobs in (1, 3):
        with workers(jobs):
            answers.append(truth.query({"N1": "s0"}, inference=inference, draws=700_000, seed=3))
    assert answers[0].probabilities.equals(answers[1].probabilities)


def test_likelihood_weighting_answers_evidence_that_logic_sampling_never_meets():
    network, evidence = star(4), dict.fromkeys(["L0", "L1", "L2"], 1)
    value, error = network.query(evidence, inference="likelihood").of(1).loc["hub"]
    assert abs(value - 0.8 / 1.7) < 4 * error < 0.01
    with pytest.raises(InputError, match="none of 400,000 draws met the evidence L0 = 1"):
        network.query(evidence, inference="logic")
    with pytest.warns(ReliabilityWarning, match="too few to trust"):
        network.query({"L0": 1}, inference="logic", draws=20_000)


def test_evidence_too_rare_for_floating_point_is_still_answered():
    network = star(201)
    result = network.query({f"L{i}": 1 for i in range(200)})
    assert result.probabilities.loc["hub", "0"] == pytest.approx(9 * 2.0**-200, rel=1e-9, abs=0)
    draws = network.sample(50, {f"L{i}": 1 for i in range(200)})
    assert (draws["hub"] == "1").all()


def test_many_sets_and_all_pairs_equal_single_queries(truth):
    sets = [plain.random_evidence(seed, truth, seed % 4) for seed in range(9)]
    batch, pairs = truth.query_many(sets), truth.pairwise("s1", ["s0", "s1"])
    for row, evidence in enumerate(sets):
        single = truth.query(evidence)
        np.testing.assert_allclose(batch.of("s1")[0][row], single.of("s1")["probability"])
        assert batch.evidence_probability[row] == pytest.approx(single.evidence_probability)
    for node in truth.nodes:
        single = truth.query({node: "s1"}).of(["s0", "s1"])["probability"]
        np.testing.assert_allclose(pairs.probabilities.loc[node], single)


def test_tables_that_would_not_fit_are_sampled_with_a_warning(truth):
    exact = truth.pairwise("s1", "s0")
    with pytest.warns(ReliabilityWarning, match="max_cells=10 allows, so the answer is sampled"):
        one = truth.query({"N1": "s1"}, max_cells=10)
        pairs = truth.pairwise("s1", "s0", max_cells=10)
    assert (one.inference, pairs.inference, exact.inference) == ("likelihood", "logic", "exact")
    value, error = one.of("s0").to_numpy().T
    assert (abs(value - exact.probabilities.loc["N1"]) <= 4 * error).all()
    assert (abs(pairs.probabilities - exact.probabilities) <= 4 * pairs.std_errors).all(axis=None)


def test_a_rare_set_in_a_shared_sample_is_weighted_instead():
    with pytest.warns(ReliabilityWarning, match="is sampled"):
        batch = star(3).query_many([{}, dict.fromkeys(["L0", "L1", "L2"], 1)], max_cells=2)
    value, error = (array[1, 0] for array in batch.of(1))
    assert abs(value - 0.8 / 1.7) < 4 * error < 0.05


def test_a_grid_too_wide_for_any_memory_is_sized_and_sampled():
    cells = list(itertools.product(range(25), repeat=2))
    arcs = [((i, j), b) for i, j in cells for b in ((i + 1, j), (i, j + 1)) if max(b) < 25]
    dag = Dag(cells, arcs)
    tables = {n: np.full((3,) * (len(dag.parents(n)) + 1), 1 / 3) for n in dag.nodes}
    network = BayesianNetwork(dag, dict.fromkeys(dag.nodes, "abc"), tables)
    with pytest.warns(ReliabilityWarning, match="is sampled"):
        result = network.query({dag.nodes[-1]: "a"}, draws=2000)
    assert result.of("a")["probability"].mean() == pytest.approx(1 / 3, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_joint_draws_follow_the_posterior(seed):
    network = plain.random_network(seed, 5, density=0.6, most_states=3, sharpness=3)
    evidence = plain.random_evidence(seed, network)
    expected = plain.joint_table(network, evidence)[0].set_index(list(network.nodes))["p"]
    expected = expected[expected > 0] * 50_000
    found = network.sample(50_000, evidence, seed=seed).astype(str).value_counts()
    assert stats.chisquare(found.reindex(expected.index, fill_value=0), expected).pvalue > 0.001
    with pytest.warns(ReliabilityWarning, match="is sampled"):
        found = network.sample(50_000, evidence, max_cells=1).astype(str).value_counts()
    assert abs(found.reindex(expected.index, fill_value=0) - expected).max() < 0.01 * 50_000


@pytest.mark.filterwarnings("ignore::bncredit.errors.ReliabilityWarning")
@pytest.mark.parametrize("inference", ["exact", *SAMPLED])
def test_impossible_evidence_is_named(copy, inference):
    with pytest.raises(InputError, match="impossible.*A = 0, B = 1|A = 0, B = 1.*impossible"):
        copy.query({"A": 0, "B": 1}, inference=inference)
    with pytest.raises(InputError, match="impossible"):
        copy.joint({"A": 0}, {"B": 2}, inference=inference)
    with pytest.raises(InputError, match="B = 1 after setting A = 0"):
        copy.sample(5, {"B": 1}, do={"A": 0}, max_cells=100 if inference == "exact" else 1)
    batch = copy.query_many([{"A": 2}, {"A": 1}], inference=inference)
    assert np.isnan(batch.probabilities[0]).all() and batch.evidence_probability[0] == 0
    assert batch.probabilities[1, 1].tolist() == [0, 1, 0]


def test_an_impossible_row_of_the_matrix_is_named(copy):
    with pytest.warns(DataWarning, match="A: never in the given state"):
        pairs = copy.pairwise({"A": 2, "B": 1}, 1)
    assert pairs.probabilities.loc["B"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: n.query({"N11": "s0"}), "did you mean 'N1'"),
        (lambda n: n.query({"N1": "up"}), "a state of N1 must be one of s0, s1"),
        (lambda n: n.query({"N1": []}), "at least one state"),
        (lambda n: n.query(["N1"]), "must map names to states"),
        (lambda n: n.query({"N1": "s0", "n1": "s1"}), "got N1 twice"),
        (lambda n: n.query(inference="gibbs"), "inference must be one of"),
        (lambda n: n.query(draws=0), "draws must be"),
        (lambda n: n.query_many(np.ones((1, 2, 3), bool)), "of shape"),
        (lambda n: n.joint({}), "at least one node"),
        (lambda n: n.joint({"N1": "s0"}).at_least(2), "count must be at most 1"),
        (lambda n: n.pairwise({}, "s0"), "given must name at least one node"),
        (lambda n: n.sample(10**10), "draws must be at most"),
    ],
)
def test_bad_questions_are_named(truth, call, message):
    with pytest.raises(InputError, match=message):
        call(truth)


@pytest.mark.parametrize(
    ("table", "message"),
    [([0.5, 0.6], "sum to 1"), ([1.5, -0.5], "probabilities"), ([1.0], "shape"), ("x", "numbers")],
)
def test_bad_tables_are_named(table, message):
    with pytest.raises(InputError, match=f"table of A must.*{message}"):
        BayesianNetwork(Dag("A"), {"A": "01"}, {"A": table})


def test_a_network_pickles_for_a_cluster(truth):
    again = pickle.loads(pickle.dumps(truth))
    assert again.query().probabilities.equals(truth.query().probabilities)
