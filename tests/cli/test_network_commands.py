import networkx as nx
import numpy as np
import pandas as pd
import pytest

from bncredit import experiment, find_drawups, learn, load_network, stress
from bncredit.datasets import synthetic_market
from bncredit.errors import InputError
from bncredit.scenarios._model import unlinked_pairs
from bncredit.study import stress_matrix
from tests.scenarios import plain


def names_in(folder):
    return {path.name for path in folder.glob("[!.]*")}


def test_learn_writes_what_python_gives_and_finds_the_planted_pairs(cli, examples, model, tmp_path):
    to, edges = tmp_path / "m.json", tmp_path / "e.csv"
    cli("learn", examples / "spreads.csv", "--to", to, "--edges", edges, "--replicates", 51)
    assert to.read_text() == model.read_text()
    table = pd.read_csv(edges)
    assert list(table) == ["from", "to", "strength", "direction"]
    found, planted = (
        {frozenset(pair) for pair in arcs[["from", "to"]].to_numpy()}
        for arcs in (table, synthetic_market().arcs)
    )
    assert len(found & planted) >= 0.9 * max(len(found), len(planted))


def test_learn_obeys_files_of_arcs(cli, examples, model, tmp_path):
    (tmp_path / "required.csv").write_text("From;To\nmanxome coal;Jubjub Air\n")
    constraints = ["--required", tmp_path / "required.csv"]
    constraints += ["--forbidden", examples / "forbidden-arcs.csv"]
    out = tmp_path / "out"
    cli("learn", examples / "spreads.csv", "--replicates", 11, *constraints, "--out", out)
    dag = load_network(out / "model.json").dag
    assert ("Manxome Coal", "Jubjub Air") in dag.arcs
    assert dag.parents("Ruritania") == () != dag.children("Ruritania")
    assert names_in(out) == {"model.json", "edges.csv", "network.png"}


def test_learn_starts_from_a_model(panel):
    other = learn(panel, replicates=0, forbidden=[("any", "Galumph Rail"), ("Any", "Snark Oil")])
    network = learn(panel, replicates=0, start_arcs=other)
    assert network.dag != learn(panel, replicates=0).dag
    assert network.dag == learn(panel, replicates=0, start_arcs=network.edges).dag
    with pytest.raises(InputError, match="in required: unknown issuer 'Snark'.*Snark Oil"):
        learn(panel, required=[("Snark", "Ruritania")])
    with pytest.raises(InputError, match="window cannot apply to events"):
        learn(find_drawups(panel), window=5)


def test_days_without_a_quote_are_left_out_with_one_warning(panel, warned):
    quotes = panel.quotes.iloc[:, :4].copy()
    quotes.iloc[:100, 2] = np.nan
    metadata = learn(quotes, replicates=0).metadata
    assert metadata["learning"]["rows"] == 1200
    assert metadata["dates"]["start"] == f"{quotes.index[100]:%Y-%m-%d}"
    assert sum("of 1,300" in str(warning) for warning in warned) == 1


def test_unlinked_pairs_are_those_that_networkx_separates():
    dag = plain.network_of(plain.random_tables(0)).dag
    graph, pairs = dag.to_networkx(), nx.complete_graph(dag.nodes).edges
    assert unlinked_pairs(dag) == sum(nx.is_d_separator(graph, a, b, set()) for a, b in pairs)


def test_stress_writes_what_python_gives(cli, examples, model, tmp_path):
    scenario = ["--default", "snark oil", "--force-default", "Ruritania", "--at-least", 8]
    losses = ["--portfolio", examples / "portfolio.csv", "--draws", 5000]
    said = cli("stress", model, *scenario, *losses, "--to", tmp_path / "s.csv", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table)[:3] == ["issuer", "probability", "baseline"]
    expected = stress(model, "Snark Oil", force_default="Ruritania", at_least=8)
    np.testing.assert_allclose(table["probability"], expected.table["probability"])
    assert f"8 of the 16 follow with probability {expected.answer['probability']:.4g}" in said.out
    assert "not causal" in said.out
    assert {"risk.csv", "joint.png", "losses.png", "network.png"} < names_in(tmp_path)


def test_a_scenario_file_gives_one_table_and_a_network_for_each(cli, model, tmp_path):
    file, out = tmp_path / "cases.csv", tmp_path / "out"
    file.write_text("scenario,issuer\n../a $x^$,Ruritania\n=b,Snark Oil\n=b,Slithy Gas\n")
    cli("stress", model, "--scenario-file", file, "--out", out)
    table = pd.read_csv(out / "stress.csv")
    assert table.groupby("scenario").size().to_dict() == {"../a $x^$": 18, "'=b": 18}
    assert {"network-1-a-x.png", "network-2-b.png", "scenarios.png"} < names_in(out)


def test_matrix_and_reverse_commands(cli, examples, model, tmp_path):
    book = ["--portfolio", examples / "portfolio.csv"]
    cli("stress", model, "--matrix", *book, "--out", tmp_path)
    matrix = pd.read_csv(tmp_path / "matrix.csv", index_col="source")
    np.testing.assert_allclose(matrix, stress_matrix(model).probabilities)
    ranking = pd.read_csv(tmp_path / "ranking.csv")
    assert ranking.at[0, "issuer"] == "Ruritania"
    cli("stress", model, "--reverse", 1, "--reverse", 2, "--top", 3, *book, "--out", tmp_path)
    worst = pd.read_csv(tmp_path / "reverse.csv")
    assert worst["size"].tolist() == [1, 1, 1, 2, 2, 2]
    np.testing.assert_allclose(worst["expected_loss"][:3], ranking["expected_loss"].nlargest(3))


def test_converted_models_give_the_same_stress(cli, model, tmp_path):
    files = [tmp_path / f"m.{suffix}" for suffix in ("bif", "xmlbif", "net", "graphml", "dot")]
    cli("convert", model, *(part for file in files for part in ("--to", file)))
    expected, arcs = stress(model, "Snark Oil").table, load_network(model).dag.arcs
    for file in files[:3]:
        cli("stress", file, "--default", "Snark Oil", "--to", tmp_path / "s.csv")
        table = pd.read_csv(tmp_path / "s.csv").set_index("issuer").loc[expected["issuer"]]
        np.testing.assert_allclose(table["probability"], expected["probability"], atol=1e-12)
    assert set(nx.read_graphml(files[3]).edges) == set(arcs)
    assert all(f'"{parent}" -> "{child}"' in files[4].read_text() for parent, child in arcs)


@pytest.mark.parametrize("suffix", ["bif", "net", "bifxml"])
def test_a_network_written_by_pyagrum_can_be_stressed(cli, tmp_path, suffix):
    gum = pytest.importorskip("pyagrum")
    gum.initRandom(1)
    theirs = gum.fastBN("a{ok|bad}->b{ok|bad}->d{ok|bad}<-c{ok|bad}<-a")
    file = tmp_path / f"theirs.{suffix}"
    gum.saveBN(theirs, str(file))
    states = ["--evidence", "bad", "--event", "bad"]
    cli("stress", file, "--default", "d", "--calm", "c", *states, "--to", tmp_path / "s.csv")
    ours = pd.read_csv(tmp_path / "s.csv", index_col="issuer")["probability"]
    for name in "ab":
        answer = gum.getPosterior(theirs, evs={"d": "bad", "c": "ok"}, target=name)
        assert ours[name] == pytest.approx(answer[1], abs=1e-5)  # its files keep six digits


def test_experiment_writes_what_python_gives(cli, examples, panel, tmp_path):
    grid = ["--lag", 3, "--lag", 1, "--rolling", 600, "--step", 200, "--source", "Ruritania"]
    arguments = [*grid, "--replicates", 0, "--out", tmp_path, "--to", tmp_path / "t.csv"]
    said = cli("experiment", examples / "spreads.csv", *arguments)
    expected = experiment(panel, lags=[3, 1], rolling=600, step=200, replicates=0).table
    table = pd.read_csv(tmp_path / "t.csv")
    assert list(table) == list(expected)
    np.testing.assert_allclose(table["gamma"], expected["gamma"])
    assert "Gamma, given Ruritania" in said.out
    assert {"cells.png", "edges.png", "gammas.png", "difference.png"} < names_in(tmp_path)


@pytest.fixture(scope="module")
def awkward(panel, tmp_path_factory):
    """A model with an issuer that never jumps, one that always jumps with another, one left out."""
    quotes = panel.quotes.iloc[:, :4].assign(Sleepy=np.linspace(900, 100, 1300))
    quotes["Twin"] = quotes["Ruritania"] * 2
    quotes["Late"] = quotes["Snark Oil"].iloc[1200:]
    path = tmp_path_factory.mktemp("awkward") / "model.json"
    with pytest.warns(UserWarning):
        learn(quotes, replicates=0, cpt="maximum-likelihood").save(path)
    return path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--default", "Ruritnia"], "did you mean 'Ruritania'?"),
        (["--default", "Sleepy"], "source Sleepy has no drawups"),
        (["--default", "Late"], '--keep "Late"'),
        (["--default", "Twin", "--calm", "Ruritania"], "the evidence is impossible"),
        (["--default", "Twin", "--calm", "twin"], "Twin is both default and calm"),
        ([], "give one of --default"),
        (["--default", "Twin", "--matrix"], "give only one of"),
        (["--reverse", 2], "--reverse needs --portfolio"),
        (["--matrix", "--at-least", 2], "need a scenario"),
        (["--default", "Twin", "--at-least", 0], "--at-least must be"),
        (["--default", "Twin", "--inference", "gibbs"], "inference must be one of"),
        (["--scenario-file", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_stress_leaves_earlier_output_alone(cli, awkward, tmp_path, arguments, message):
    (tmp_path / "s.csv").write_text("earlier")
    outputs = ["--to", tmp_path / "s.csv", "--out", tmp_path / "out"]
    assert message in cli("stress", awkward, *arguments, *outputs, status=2).err
    assert names_in(tmp_path) == {"s.csv"} and (tmp_path / "s.csv").read_text() == "earlier"


def test_an_issuer_without_drawups_is_no_row_of_the_matrix(cli, awkward, tmp_path):
    said = cli("stress", awkward, "--matrix", "--out", tmp_path)
    matrix = pd.read_csv(tmp_path / "matrix.csv", index_col="source")
    assert "no drawups: Sleepy" in said.err
    assert "Sleepy" not in matrix.index and matrix.notna().to_numpy().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--end", "2015-01-12"], "too few days"),
        (["--end", "2015-02-05"], "too few days: a network needs at least 30"),
        (["--issuer", "Ruritania"], "at least 2 issuers"),
        (["--issuer", "Ruritnia"], "did you mean 'Ruritania'?"),
        (["--min-size", 1e6], "must have drawups"),
        (["--score", "bde"], "score must be one of"),
        (["--threshold", "high"], "threshold"),
        (["--to", "model.xyz"], "must end in one of"),
        (["--replicates", 0, "--edges", "."], "is a folder"),
    ],
)
def test_bad_learning_writes_nothing(cli, examples, tmp_path, arguments, message):
    to = ["--to", tmp_path / "m.json"]
    assert message in cli("learn", examples / "spreads.csv", *to, *arguments, status=2).err
    assert names_in(tmp_path) == set()


def test_exact_search_is_one_search_and_says_so(cli, examples, tmp_path):
    options = ["--search", "exact", "--max-parents", 2, "--to", tmp_path / "m.json"]
    assert "One exact search" in cli("learn", examples / "spreads.csv", *options).out
    assert load_network(tmp_path / "m.json").metadata["learning"]["replicates"] == 0


@pytest.mark.filterwarnings("ignore::bncredit.errors.AdjustmentWarning")
def test_experiment_measures_each_search_against_the_optimum(panel):
    options = {"scores": ["bic", "aic"], "searches": ["hill-climb", "exact"], "max_parents": 2}
    single, averaged = (experiment(panel, replicates=n, **options).cells for n in (0, 3))
    values = single["score_value"].to_numpy()
    np.testing.assert_allclose(single["shortfall"], values[[1, 1, 3, 3]] - values, atol=1e-6)
    assert single["shortfall"].min() == 0 < single["shortfall"].max()
    assert averaged["shortfall"].equals(single["shortfall"])
    assert "shortfall" not in experiment(panel, scores="bic", replicates=0).cells


def test_a_users_score_is_named_on_the_command_line(cli, examples, tmp_path, monkeypatch):
    (tmp_path / "no_arcs.py").write_text(
        "class Bare:\n    def family_score(self, child, parents, counts): return -len(parents)"
    )
    monkeypatch.chdir(tmp_path)
    options = [examples / "spreads.csv", "--score", "no_arcs:Bare", "--replicates", 0]
    assert "0 arcs among 18" in cli("learn", *options, "--to", "m.json").out
    cli("experiment", *options, "--score", "bic", "--to", "e.csv")
    joined = pd.read_csv("e.csv").groupby("score")["arc"].any()
    assert joined.to_dict() == {"bic": True, "no_arcs:Bare": False}


@pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
def test_em_learns_from_issuers_that_share_no_day(cli, panel, tmp_path):
    quotes = panel.quotes.iloc[:, :6].copy()
    quotes.iloc[:700, 4] = quotes.iloc[600:, 5] = np.nan
    quotes.to_csv(path := tmp_path / "gaps.csv")
    printed = cli("learn", path, "--missing", "em", "--replicates", 3, "--to", tmp_path / "m.json")
    assert "EM learned from every quote" in printed.out
    network = load_network(tmp_path / "m.json")
    assert network.nodes == tuple(quotes)
    assert network.metadata["learning"]["rows"] == len(quotes)
    assert network.metadata["dates"]["end"] == f"{quotes.index[-1]:%Y-%m-%d}"
    with pytest.raises(InputError, match="only `learn` takes missing"):
        experiment(panel, missing="em")


def test_stress_names_the_likeliest_followers(cli, examples, model):
    followers = stress(model, "Ruritania", likeliest=True).likeliest
    printed = " ".join(cli("stress", model, "--default", "Ruritania", "--likeliest").out.split())
    assert f": {', '.join(followers) or 'no one'}. On average" in printed
    many = cli("stress", model, "--scenario-file", examples / "scenarios.csv", "--likeliest")
    assert "Three banks: the likeliest set" in many.out
    assert "need a scenario" in cli("stress", model, "--matrix", "--likeliest", status=2).err
