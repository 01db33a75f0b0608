import json
import pickle
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncredit.bayesnet import BayesianNetwork, Dag, learn_network, load_network
from bncredit.bayesnet._formats._reading import Contents
from bncredit.bayesnet._network import contents_of, network_from
from bncredit.errors import DataWarning, InputError
from tests.bayesnet import plain

pytestmark = pytest.mark.filterwarnings(
    "ignore:so that other tools can read it", "ignore:the tables are in the order that"
)

ODD_NAMES = [
    "Banco Santander S.A.",
    "Banco_Santander_S_A_",
    "J.P. Morgan",
    "AT&T <5Y>",
    "Société Générale",
    "3M",
    "table",
    "a.b",
    'Say "no"; {now}, (50%) | // \\',
    "中国",
    "1.5",
    "variable_rate probability",
    "potential node",
    "-->",
    "defaulted",
    "table2",
    "experience",
    "2E Capital",
]
IN_PGMPY = [".bif", ".xmlbif", ".net", ".xdsl"]
EXCHANGE = [*IN_PGMPY, ".dsc", ".uai"]


def renamed(network, names, labels=("0", "0.5", "1", "very high"), hidden=()):
    new = dict(zip(network.nodes, names, strict=True))
    dag = Dag(names, [(new[a], new[b]) for a, b in network.dag.arcs])
    states = {new[node]: labels[: len(old)] for node, old in network.states.items()}
    tables = {new[node]: network.cpt(node) for node in network.nodes}
    return BayesianNetwork(dag, states, tables, hidden=hidden)


def assert_same(one, other, tolerance=0.0):
    assert one.dag == other.dag and one.states == other.states
    for node in one.nodes:
        np.testing.assert_allclose(one.cpt(node), other.cpt(node), rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def odd():
    network = plain.random_network(1, len(ODD_NAMES), sharpness=0.2)
    return renamed(network, ODD_NAMES, hidden=ODD_NAMES[1:3])


def read_pgmpy(path):
    """Each node's name, its family with itself last, and its table over that family."""
    from pgmpy import readwrite

    model = getattr(readwrite, f"{path.suffix[1:].upper()}Reader")(str(path)).get_model()
    cpds = [model.get_cpds(node) for node in model.nodes()]
    return {cpd.variable: (cpd.variables, cpd.values) for cpd in cpds}


def read_pyagrum(path):
    model = pytest.importorskip("pyagrum").loadBN(str(path))
    tables = {model.variable(i).name(): model.cpt(i) for i in sorted(model.nodes())}
    return {name: (table.names[::-1], table.toarray()) for name, table in tables.items()}


def read_bnlearn(path):
    model = getattr(pytest.importorskip("pybnlearn"), f"read_{path.suffix[1:]}")(str(path))
    return {name: (model[name].variables, model[name].probabilities) for name in model.nodes}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("read", "suffix"),
    [
        *((read_pgmpy, suffix) for suffix in IN_PGMPY),
        *((read_pyagrum, suffix) for suffix in (".bif", ".bifxml", ".net")),
        *((read_bnlearn, suffix) for suffix in (".bif", ".net", ".dsc")),
    ],
)
def test_our_files_open_elsewhere_with_the_same_probabilities(odd, tmp_path, read, suffix):
    odd.save(path := tmp_path / f"network{suffix}")
    theirs = read(path)
    drawn = re.findall(r'<node id="(\w+)"', path.read_text())  # XDSL lists parents first
    spelt = dict(zip(odd.nodes, drawn or theirs, strict=True))
    for node in odd.nodes:
        members, table = theirs[spelt[node]]
        axes = [list(members).index(spelt[member]) for member in (*odd.dag.parents(node), node)]
        found = np.transpose(table, axes).reshape(odd.cpt(node).shape)
        # pyAgrum parses some formats in single precision.
        tolerance = 1e-7 if read is read_pyagrum else 1e-14
        np.testing.assert_allclose(found, odd.cpt(node), rtol=0, atol=tolerance)


@pytest.mark.parametrize("suffix", [".json", *EXCHANGE])
def test_a_round_trip_changes_nothing(odd, tmp_path, suffix):
    odd.save(tmp_path / f"network{suffix}")
    assert_same(loaded := load_network(tmp_path / f"network{suffix}"), odd)
    assert loaded.hidden == odd.hidden != ()


WORDS = "table default variable probability property network node data net class type 1 e _ - A a"
NAMES = st.text(max_size=6) | st.lists(st.sampled_from(WORDS.split()), max_size=3).map("".join)


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(NAMES, min_size=1, max_size=5, unique=True),
    st.lists(NAMES, min_size=4, max_size=4, unique=True),
    st.integers(0, 1000),
)
def test_any_network_survives_a_round_trip(tmp_path_factory, names, labels, seed):
    network = plain.random_network(seed, len(names), density=0.7, sharpness=0.02 + seed % 2)
    network = renamed(network, names, labels, hidden=names[: seed % 3])
    folder = tmp_path_factory.mktemp("names")
    for suffix in (".json", *EXCHANGE):
        network.save(folder / f"network{suffix}")
        assert_same(loaded := load_network(folder / f"network{suffix}"), network)
        assert loaded.hidden == network.hidden


def test_changed_spellings_are_announced_and_plain_ones_kept(odd, truth, tmp_path):
    with pytest.warns(DataWarning, match="'J.P. Morgan' as J_P__Morgan"):
        odd.save(tmp_path / "network.net")
    with warnings.catch_warnings(action="error"):
        truth.save(tmp_path / "network.net")
        odd.save(tmp_path / "network.xmlbif")


def write_pgmpy(network, path):
    from pgmpy import readwrite

    getattr(readwrite, f"{path.suffix[1:].upper()}Writer")(network.to_pgmpy()).write(str(path))


def write_pyagrum(network, path):
    agrum = pytest.importorskip("pyagrum")
    network.save(source := path.with_suffix(".bif"))
    agrum.saveBN(agrum.loadBN(str(source)), str(path))


def write_bnlearn(network, path):
    bnlearn = pytest.importorskip("pybnlearn")
    network.save(path)
    getattr(bnlearn, f"write_{path.suffix[1:]}")(
        str(path),
        getattr(bnlearn, f"read_{path.suffix[1:]}")(str(path)),
    )


@pytest.mark.filterwarnings("ignore:rows were rescaled", "ignore:the XDSL file was read in pyAgrum")
@pytest.mark.parametrize(
    ("write", "suffix"),
    [
        *((write_pgmpy, suffix) for suffix in IN_PGMPY),
        *((write_pyagrum, suffix) for suffix in (".bif", ".bifxml", ".net", ".xdsl")),
        *((write_bnlearn, suffix) for suffix in (".bif", ".net", ".dsc")),
    ],
)
def test_files_from_elsewhere_open_here(truth, tmp_path, write, suffix):
    write(truth, path := tmp_path / f"network{suffix}")
    # pgmpy writes NET files to four decimals, and the others six or more.
    tolerance = 2e-4 if (write, suffix) == (write_pgmpy, ".net") else 2e-6
    found = {family.name: family for family in contents_of(load_network(path)).families}
    assert_same(network_from(Contents([found[node] for node in truth.nodes])), truth, tolerance)


def test_pgmpy_conversion_goes_both_ways(odd):
    assert_same(BayesianNetwork.from_pgmpy(odd.to_pgmpy()), odd)
    with pytest.raises(InputError, match="must be a DiscreteBayesianNetwork"):
        BayesianNetwork.from_pgmpy(odd)


def test_graph_files_hold_names_and_strengths(odd, tmp_path):
    network = learn_network(odd.sample(200), replicates=7, threshold=0.9)
    network.save(tmp_path / "graph.graphml")
    graph = nx.read_graphml(tmp_path / "graph.graphml")
    assert list(graph) == ODD_NAMES and set(graph.edges) == set(network.dag.arcs) != set()
    for parent, child, strength, direction in network.edges.to_numpy():
        assert graph.edges[parent, child] == {"strength": strength, "direction": direction}
    Dag(["A b", 'C"'], [("A b", 'C"')]).save(tmp_path / "graph.dot")
    lines = (tmp_path / "graph.dot").read_text().splitlines()
    assert lines == ["digraph network {", '  "A b";', '  "C\\"";', '  "A b" -> "C\\"";', "}"]


@pytest.fixture
def model(data, tmp_path):
    learn_network(data, replicates=5, threshold=0.9).save(tmp_path / "model.json")
    return tmp_path / "model.json"


def test_the_model_file_keeps_edges_and_metadata(data, model):
    network, loaded = learn_network(data, replicates=5, threshold=0.9), load_network(model)
    pd.testing.assert_frame_equal(loaded.edges, network.edges)
    assert loaded.metadata == network.metadata
    assert load_network(model.rename(model.with_suffix(".bak"))).dag == network.dag


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=3), "format version 3, from a newer bncredit"),
        (lambda d: d.update(version="1"), "version must be a whole number"),
        (lambda d: d.update(format="other"), "not a bncredit model file"),
        (lambda d: d.pop("nodes"), "'nodes' is missing"),
        (lambda d: d["edges"].pop(), "each arc of the graph once"),
        (lambda d: d["edges"][0].update(strength=7), "at most 1"),
        (lambda d: d["nodes"].append(d["nodes"][0]), "distinct"),
        (lambda d: d["nodes"][0].update(parents=["X"]), "parents of N0"),
        (lambda d: d["nodes"][0].update(parents=["N0"]), "cycle"),
        (lambda d: d["nodes"][0]["table"][0].__setitem__(0, 2), "sum to 1"),
        (lambda d: d["nodes"][0]["table"][0].__setitem__(0, None), "table of N0"),
    ],
)
def test_a_damaged_or_newer_model_file_is_named(model, damage, message):
    document = json.loads(model.read_text())
    damage(document)
    model.write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"model.json: .*{message}"):
        load_network(model)


def test_no_wrong_value_in_a_model_file_escapes_as_another_error(tmp_path):
    states = dict.fromkeys("AB", "01")
    network = BayesianNetwork(Dag("AB", [("A", "B")]), states, {"A": [1, 0], "B": np.eye(2)})
    network.save(path := tmp_path / "model.json")
    document, refused = json.loads(path.read_text()), 0
    pending = [document]
    for parent in pending:
        for key in parent if isinstance(parent, dict) else range(len(parent)):
            old = parent[key]
            for parent[key] in (None, "x", -1, 10**400, float("nan"), [], [[]], {}, {"a": 1}):
                path.write_text(json.dumps(document))
                try:
                    assert load_network(path).query().probabilities.loc["A"].max() == 1
                except InputError:
                    refused += 1
            parent[key] = old
            pending += [old] if isinstance(old, dict | list) else []
    assert refused > 250


@pytest.mark.parametrize("suffix", [".json", *EXCHANGE])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    plain.random_network(0, 3, density=1, most_states=2).save(path := tmp_path / f"cut{suffix}")
    text = path.read_text()
    # UAI has nothing to mark its end, so a cut within the last number only rounds it.
    for length in range(
        0, text.partition("#")[0].rindex(" ") if suffix == ".uai" else len(text) - 2, 7
    ):
        path.write_text(text[:length])
        with pytest.raises(InputError, match="cannot load a network"):
            load_network(path)


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("suffix", [".json", ".pkl", *EXCHANGE])
def test_loading_never_runs_code(truth, tmp_path, suffix):
    mark, path = tmp_path / "mark", tmp_path / f"network{suffix}"
    code = f"open({str(mark)!r},'w')".encode()
    contents = [pickle.dumps(LeavesAMark(mark), protocol) for protocol in (0, 5)]
    if suffix != ".pkl":
        truth.save(path)
        number = repr(float(truth.cpt("N0").iloc[0, 0])).encode()
        contents.append(path.read_bytes().replace(number, code))
    for content in contents:
        path.write_bytes(content)
        with pytest.raises(InputError):
            load_network(path)
    assert not mark.exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("deep.json", "[" * 100_000, "limit of 100 levels"),
        ("a.xml", '<!DOCTYPE BIF [<!ENTITY a "b">]><BIF>&a;</BIF>', "XML entities"),
        ("a.net", "continuous node A { }", "discrete node"),
        ("spreads.csv", "date,A\n", "not a model file, which `bncredit learn` writes"),
        ("a.dot", "digraph network {}", "graph alone"),
    ],
)
def test_other_files_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / name)


def test_a_failed_save_leaves_the_earlier_file(model):
    before, network = model.read_bytes(), load_network(model)
    network.metadata["bad"] = {1, 2}
    with pytest.raises(InputError, match="metadata must hold only what JSON can"):
        network.save(model)
    with pytest.raises(InputError, match="must end in one of .json"):
        network.save(model.with_suffix(".csv"))
    assert model.read_bytes() == before and list(model.parent.iterdir()) == [model]
