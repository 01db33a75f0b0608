import itertools

import numpy as np
import pandas as pd
import pytest

from bncredit import stress
from bncredit.bayesnet import BayesianNetwork, Dag
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.study import reverse_stress, stress_matrix, stress_scenarios
from tests.scenarios import plain
from tests.scenarios.plain import BOOK, LOSSES, NAMES

TABLES = plain.random_tables(1)
NETWORK = plain.network_of(TABLES)
SCENARIOS = [
    {"sources": ["A"]},
    {"sources": ["B", "E"], "calm": ["C"]},
    {"calm": ["D", "F"]},
    {"force_default": ["D"]},
    {"sources": ["E"], "force_default": ["B"], "force_calm": ["C"], "calm": ["G"]},
]
pytestmark = pytest.mark.usefixtures("warned")


def column(result, name="probability"):
    return result.table.set_index("issuer")[name]


def messages(warned, kind):
    return " ".join(str(warning) for warning in warned if isinstance(warning, kind))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_probabilities_equal_enumeration(scenario, seed):
    tables = plain.random_tables(seed)
    result = stress(plain.network_of(tables), **scenario)
    expected, usual = plain.probabilities(tables, **scenario), plain.probabilities(tables)
    np.testing.assert_allclose(column(result), expected, atol=1e-12)
    np.testing.assert_allclose(column(result, "baseline"), usual, atol=1e-12)
    seen = {
        "sources": scenario.get("sources", []) + scenario.get("force_default", []),
        "calm": scenario.get("calm", []) + scenario.get("force_calm", []),
    }
    assert result.evidence_probability == pytest.approx(plain.enumerate_days(tables, **seen)[2])
    forced = "force_default" in scenario
    assert forced == ("observed" in result.table) == ("not causal" in repr(result))
    if forced:
        observed = plain.probabilities(tables, **seen)
        np.testing.assert_allclose(column(result, "observed"), observed, atol=1e-12)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_note_names_exactly_those_that_stay_at_baseline(scenario):
    moved = (plain.probabilities(TABLES, **scenario) - plain.probabilities(TABLES)).abs()
    still = ", ".join(moved.index[moved < 1e-12])
    found = [note for note in stress(NETWORK, **scenario).notes if "no open path" in note]
    assert [note.split(" to ")[1].split(", so")[0] for note in found] == ([still] if still else [])


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("group", [["B", "C", "E", "F"], None])
def test_joint_questions_equal_enumeration(scenario, group):
    result = stress(NETWORK, **scenario, group=group, at_least=2)
    members = group or [name for name in NAMES if name not in sum(scenario.values(), [])]
    assert list(result.group) == members
    for name, given in (("probability", scenario), ("baseline", {})):
        follows, weight, _ = plain.enumerate_days(TABLES, **given)
        counts = follows[members].sum(axis=1)
        expected = [weight[counts >= count].sum() for count in range(len(members) + 1)]
        np.testing.assert_allclose(result.joint[name], expected, atol=1e-12)
        assert result.answer[name] == pytest.approx(expected[2])


def test_a_group_alone_asks_for_all_of_it():
    follows, weight, _ = plain.enumerate_days(TABLES, sources=["A"])
    answer = stress(NETWORK, "a", group=["B", "D"]).answer
    assert answer["probability"] == pytest.approx(weight[follows["B"] & follows["D"]].sum())


@pytest.mark.parametrize("max_cells", [10**6, 2])
@pytest.mark.parametrize("scenario", SCENARIOS[1::3])
def test_the_loss_distribution_is_the_joint_one(scenario, max_cells, monkeypatch):
    monkeypatch.setattr("bncredit.scenarios._stress._VALUES_AT_ONCE", 7 * 40_000)
    options = {"levels": [0.9], "draws": 100_000, "max_cells": max_cells}
    result = stress(NETWORK, **scenario, portfolio=BOOK, **options)
    for name, given in ((result.name, scenario), ("baseline", {})):
        follows, weight, _ = plain.enumerate_days(TABLES, **given)
        mass = pd.Series(weight).groupby(follows @ LOSSES).sum()
        risk = result.risk[result.risk["scenario"] == name].set_index("measure")
        var = mass.index[mass.cumsum() >= 0.9][0]
        exact = {
            "mean": mass @ mass.index,
            "es": var + mass @ np.maximum(mass.index - var, 0) / 0.1,
        }
        assert risk.at["var", "lower"] <= var <= risk.at["var", "upper"]
        for measure, value in exact.items():
            assert abs(risk.at[measure, "value"] - value) < 4 * risk.at[measure, "std_error"] + 1e-9
        tails = result.tails[result.tails["scenario"] == name]
        beyond = [mass[mass.index > loss + 1e-9].sum() for loss in tails["loss"]]
        np.testing.assert_allclose(tails["probability"], beyond, atol=0.01)


def test_issuers_outside_the_model_are_named(warned):
    book = pd.concat([BOOK, BOOK.head(1).assign(issuer="Other", exposure=1140.0)])
    stress(NETWORK, "A", portfolio=book, draws=100)
    assert "Other (50.0%" in messages(warned, DataWarning)
    assert "give it an alias" in messages(warned, DataWarning)
    assert "Use more draws" in messages(warned, ReliabilityWarning)


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"inference": "logic"}, "logic"),
        ({"inference": "likelihood"}, "likelihood"),
        ({"max_cells": 2}, "likelihood"),
    ],
)
def test_sampled_answers_lie_within_their_errors(options, used, warned):
    scenario = SCENARIOS[1]
    result = stress(NETWORK, **scenario, at_least=2, draws=400_000, **options)
    assert result.inference == used
    assert ("so the answer is sampled" in messages(warned, ReliabilityWarning)) == (
        "max_cells" in options
    )
    exact = stress(NETWORK, **scenario, at_least=2)
    for ours, truth in ((result.table, exact.table), (result.joint, exact.joint)):
        miss = (ours["probability"] - truth["probability"]).abs()
        assert (miss <= 4 * ours["std_error"] + 1e-12).all()
        assert 0 < ours["std_error"].max() < 0.01


def test_likelihood_weighting_answers_evidence_too_rare_for_logic_sampling(warned):
    tables = TABLES | {name: np.array([0.998, 0.001, 0.001]) for name in "AFG"}
    network, sources = plain.network_of(tables), ["A", "F", "G", "D"]
    with pytest.raises(InputError, match="none of 50,000 draws.*likelihood"):
        stress(network, sources, inference="logic", draws=50_000)
    result = stress(network, sources, inference="likelihood", draws=50_000)
    miss = (column(result) - plain.probabilities(tables, sources=sources)).abs()
    assert (miss <= 4 * column(result, "std_error") + 1e-12).all()
    truth = plain.enumerate_days(tables, sources)[2]
    assert result.evidence_probability == pytest.approx(truth, rel=0.02, abs=0)
    assert "structure and prior" in messages(warned, ReliabilityWarning)


def test_other_states_can_stand_for_default():
    table = [[0.9, 0.1], [0.2, 0.8]]
    states = dict.fromkeys("XY", ["ok", "bad"])
    network = BayesianNetwork(Dag("XY", [("X", "Y")]), states, {"X": [0.7, 0.3], "Y": table})
    with pytest.raises(InputError, match="one of ok, bad.*Set evidence and event"):
        stress(network, "Y")
    result = stress(network, "Y", evidence="bad", event="bad")
    assert column(result)["X"] == pytest.approx(0.24 / 0.31)


def test_what_cannot_be_seen_can_be_forced():
    tables = TABLES | {"B": np.array([[1.0, 0, 0], [1, 0, 0], [0, 0, 1]])}
    network = plain.network_of(tables)
    with pytest.raises(InputError, match="the evidence is impossible.*probability 0"):
        stress(network, "B", calm="A")
    result = stress(network, force_default="B", calm="A")
    expected = plain.probabilities(tables, force_default=["B"], calm=["A"])
    np.testing.assert_allclose(column(result), expected, atol=1e-12)
    assert result.evidence_probability == 0
    assert column(result, "observed").isna().all()


def test_a_scenario_table_gives_what_single_scenarios_give():
    rows = [("One", "a", None), ("Two", "B", "Default"), ("two", "C", "force calm")]
    table = pd.DataFrame(rows, columns=["scenario", "issuer", "state"])
    options = {"portfolio": BOOK, "draws": 5000, "at_least": 1}
    many = stress_scenarios(NETWORK, table, **options)
    alone = stress(NETWORK, "B", force_calm="C", **options)
    assert list(many.results) == ["One", "Two"]
    pd.testing.assert_frame_equal(many.results["Two"].table, alone.table)
    np.testing.assert_array_equal(many.results["Two"].risk["value"], alone.risk["value"])
    assert many.risk["scenario"].unique().tolist() == ["baseline", "One", "Two"]
    assert many.probabilities["Two"].tolist() == column(alone).tolist()
    assert many.summary().at[1, "joint_probability"] == alone.answer["probability"]
    assert len(many.table) == 2 * len(NAMES)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"scenario": "s", "issuer": ["A"], "state": "gone"}, "state must be one of"),
        ({"scenario": "s", "issuer": ["A"], "how": "calm"}, "'how' holds states"),
        ({"scenario": "s", "issuer": "A", "state": ["calm", "default"]}, "'s'.*A is both"),
        ({"scenario": "Baseline", "issuer": ["A"]}, "rename it"),
        ({"scenario": ["s", None], "issuer": "A"}, "must name a scenario"),
        ({"scenario": "s", "issuer": ["Zed"]}, "scenario 's': unknown issuer 'Zed'"),
    ],
)
def test_bad_scenario_tables(table, message):
    with pytest.raises(InputError, match=message):
        stress_scenarios(NETWORK, pd.DataFrame(table))


def test_the_matrix_and_its_ranking_equal_enumeration():
    result = stress_matrix(NETWORK, portfolio=BOOK)
    matrix = pd.DataFrame({name: plain.probabilities(TABLES, sources=[name]) for name in NAMES}).T
    np.testing.assert_allclose(result.probabilities, matrix, atol=1e-12)
    lift = (matrix - plain.probabilities(TABLES)).mask(np.eye(len(NAMES), dtype=bool))
    ranking = result.ranking.set_index("issuer").loc[NAMES]
    np.testing.assert_allclose(ranking["impact"], lift.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(ranking["vulnerability"], lift.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(ranking["expected_loss"], matrix @ LOSSES)
    assert result.ranking["impact"].round(12).is_monotonic_decreasing
    vector, links = np.ones(len(NAMES)), lift.fillna(0).clip(lower=0).to_numpy()
    for _ in range(3000):
        vector += links @ vector
        vector /= vector.max()
    np.testing.assert_allclose(ranking["centrality"], vector, atol=1e-5)


def test_reverse_stress_finds_the_sets_that_enumeration_finds():
    result = reverse_stress(NETWORK, BOOK, top=4)
    assert result.search["exhaustive"].all()
    assert result.baseline == pytest.approx(plain.probabilities(TABLES) @ LOSSES)
    for size in (2, 3):
        losses = {
            " + ".join(names): plain.probabilities(TABLES, sources=names) @ LOSSES
            for names in itertools.combinations(NAMES, size)
        }
        worst, ours = pd.Series(losses).nlargest(4), result.table[result.table["size"] == size]
        assert ours["sources"].tolist() == worst.index.tolist()
        np.testing.assert_allclose(ours["expected_loss"], worst)
    direct = [LOSSES[list(names)].sum() for names in result.sets]
    assert result.table["direct_loss"].tolist() == direct


@pytest.mark.parametrize("options", [{"max_sets": 21}, {"max_cells": 2, "draws": 50_000}])
def test_a_cut_short_or_sampled_reverse_stress_says_so(options, warned):
    exact = reverse_stress(NETWORK, BOOK, sizes=3, top=1).table.loc[0]
    found = reverse_stress(NETWORK, BOOK, sizes=3, top=1, **options).table.loc[0]
    assert found["sources"] == exact["sources"]
    assert abs(found["expected_loss"] - exact["expected_loss"]) <= 4 * found["std_error"] + 1e-9
    said = "tried 21 of 35 sets" if "max_sets" in options else "the answer is sampled"
    assert said in messages(warned, ReliabilityWarning)


def test_fewer_sets_are_tried_if_they_must_be_sampled(monkeypatch):
    monkeypatch.setattr("bncredit.scenarios._reverse._SAMPLED_SETS", 25)
    for max_cells, searched in ((10**6, [21, 35]), (2, [21, 25])):
        result = reverse_stress(NETWORK, BOOK, top=1, max_cells=max_cells, draws=2000)
        assert result.search["searched"].tolist() == searched


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stress(NETWORK), "at least one defaulted or calm issuer"),
        (lambda: stress(NETWORK, "A", group="B", at_least=2), "at most the group's size"),
        (lambda: stress(NETWORK, NAMES, at_least=1), "group must name at least one"),
        (lambda: stress(NETWORK, "A", event=[0, 0.5]), "leave a state for a calm day"),
        (lambda: stress(NETWORK, "A", portfolio=BOOK.assign(issuer=list("UVWXYZ"))), "exposure"),
        (lambda: stress(NETWORK, "A").plot_losses(), "given a portfolio"),
        (lambda: reverse_stress(NETWORK, BOOK, candidates=["A", "B"]), "the 2 candidates"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_likeliest_followers_equal_enumeration(scenario):
    follows, weight, _ = plain.enumerate_days(TABLES, **scenario)
    others = [name for name in NAMES if not any(name in names for names in scenario.values())]
    shares = follows.assign(p=weight).groupby(others)["p"].sum()
    result = stress(NETWORK, **scenario, likeliest=True)
    assert result.likeliest == tuple(itertools.compress(others, shares.idxmax()))
    assert result.likeliest_probability == pytest.approx(shares.max())
    assert tuple(result.table.query("likeliest")["issuer"]) == result.likeliest
    assert "likeliest" not in stress(NETWORK, **scenario).table
