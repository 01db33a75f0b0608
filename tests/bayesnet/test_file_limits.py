"""Labels that a file's syntax could confuse, and files past a limit."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest

from bncredit.bayesnet import BayesianNetwork, Dag, load_network
from bncredit.errors import DataWarning, InputError

FAULTS = Path(__file__).parent / "fixtures/faults"
SUFFIXES = [".json", ".bif", ".dsc", ".net", ".xmlbif", ".xdsl", ".uai"]
pytestmark = pytest.mark.filterwarnings("ignore:so that other tools")


def test_states_are_restored_by_their_spelling_not_their_position():
    table = load_network(FAULTS / "states-reordered.bif").cpt("B")
    assert table.iloc[0].to_dict() == {"1": 0.1, "0.5": 0.2, "0": 0.7}


@pytest.mark.parametrize("suffix", [".bif", ".dsc", ".net", ".xdsl"])
def test_states_that_were_swapped_or_renamed_in_a_saved_file_stay_so(tmp_path, suffix):
    states, path = {"A": ["up one", "down one", "flat one"]}, tmp_path / f"a{suffix}"
    BayesianNetwork(Dag("A"), states, {"A": [0.1, 0.2, 0.7]}).save(path)
    text = path.read_text().replace("up_one", "@").replace("down_one", "up_one")
    path.write_text(text.replace("@", "down_one").replace("flat_one", "calm"))
    assert load_network(path).states["A"] == ("down one", "up one", "calm")


@pytest.mark.parametrize(
    ("low", "high", "comma"),
    [
        ("[0,100]", "(100,500]", ", "),
        ("(-Inf,1.5e+03]", "(1.5e+03, Inf]", ","),
        ("[0,1)", "[1,2)", " "),
        ("[0;1[", "[1;2.5]", ", "),
        ("<5", "bp(5,9]", ", "),
    ],
)
def test_bif_states_may_be_intervals(tmp_path, low, high, comma):
    text = (FAULTS / "interval-states.bif").read_text()
    text += "variable C { type discrete [ 2 ] { no, yes }; } probability ( C | Arcadia, Alder ) {"
    text += "default 1, 0; ([0,100], (100,500]) 0, 1; }"
    text = text.replace("], (", f"]{comma}(").replace("[0,100]", low).replace("(100,500]", high)
    (path := tmp_path / "a.bif").write_text(text)
    network = load_network(path)
    assert network.states["Arcadia"] == network.states["Alder"] == (low, high)
    answer = network.query().probabilities
    assert (answer.at["Alder", high], answer.at["C", "yes"]) == pytest.approx((0.25, 0.18))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_limit_on_nodes_is_exact_in_every_format(tmp_path, suffix):
    def network(count):
        nodes = [f"n{k}" for k in range(count)]
        return BayesianNetwork(Dag(nodes), dict.fromkeys(nodes, "a"), dict.fromkeys(nodes, (1,)))

    network(5000).save(path := tmp_path / f"a{suffix}")
    assert len(load_network(path).nodes) == 5000
    with pytest.warns(DataWarning, match="will not load"):
        network(5001).save(path)
    with pytest.raises(InputError, match="past the limit of 5,000 nodes"):
        load_network(path)


def each(pattern, count):
    return "".join(pattern.replace("#", str(k)) for k in range(count))


VARIABLE = "variable v# { type discrete [2] {a,b}; }\n"
PARENTS = each(",v#", 20)[1:]
XML = "<BIF><NETWORK>"
XML_VARIABLE = "<VARIABLE><NAME>v#</NAME><OUTCOME>a</OUTCOME><OUTCOME>b</OUTCOME></VARIABLE>"
MODEL = '{"format": "bncredit-network", "version": 1, "edges": [], '
# A file's suffix, its start, what it then repeats for 300 MB, and the limit.
HUGE = [
    (".bif", each(VARIABLE, 6000), VARIABLE, "5,000 nodes"),
    (".bif", "", "probability (a) { table 1; }", "5,000 tables"),
    (".bif", each(VARIABLE, 23) + f"probability (v22|v21,v20,{PARENTS}) {{", "(a) 1;", "2,097,152"),
    (".bif", "network a {", "property a;", "1,000,000 statements"),
    (".dsc", "belief network a ", "{", "100 levels"),
    (".net", each('node v# { states = ("a"); }', 6000), "node a { }", "5,000 nodes"),
    (".net", "potential (a) { data = ", "(", "100 levels"),
    (".uai", "BAYES 150000000 ", "2 ", "5,000 nodes"),
    (".xmlbif", XML, XML_VARIABLE, "5,000 nodes"),
    (".xmlbif", XML, "<a>", "100 levels"),
    (".xdsl", "<smile>", "<a/>", "1,000,000 tags"),
    (".json", MODEL + '"nodes": [', '{"name": "a", "table": [[1]]},', "5,000 nodes"),
    (".json", MODEL + '"nodes": [', "{},", "1,000,000 entries"),
    (".json", MODEL + '"nodes": [{"table": [', "[0.5,0.5],", "2,097,152"),
    (".json", MODEL + '"metadata": ', '{"a":', "100 levels"),
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_small_gzip_past_a_limit_is_refused_in_little_memory(tmp_path):
    for number, (suffix, start, part, _) in enumerate(HUGE):
        member = gzip.compress((part * (3_000_000 // len(part))).encode(), 1)
        packed = gzip.compress(start.encode()) + member * 100
        (tmp_path / f"{number:02}{suffix}.gz").write_bytes(packed)
    code = """
import pathlib, resource, sys
from bncredit.bayesnet import load_network
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        load_network(path)
    except ValueError as error:
        print(error)
"""
    shown = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).splitlines()
    for line, (*_, limit) in zip(shown, HUGE, strict=True):
        assert f"past the limit of {limit}" in line


def test_tables_are_measured_before_any_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("numpy.tile", None)
    with pytest.raises(InputError, match="table of c0 is past the limit of 2,097,152"):
        load_network(FAULTS / "table-too-large.bif")
    text = each(VARIABLE, 70) + each("probability (v#) { table 1, 0; }", 20)
    text += "".join(f"probability (v{k} | {PARENTS}) {{ default 1, 0; }}" for k in range(20, 70))
    (path := tmp_path / "a.bif").write_text(text)
    with pytest.raises(InputError, match="past the limit of 100,000,000 probabilities"):
        load_network(path)


def test_the_limit_on_depth_holds_for_a_model_file(tmp_path):
    network, path = BayesianNetwork(Dag("A"), {"A": "a"}, {"A": [1]}), tmp_path / "a.json"
    network.metadata = json.loads('{"a":' * 99 + "1" + "}" * 99)
    network.save(path)
    assert load_network(path).metadata == network.metadata
    network.metadata = {"a": network.metadata}
    network.save(path)
    with pytest.raises(InputError, match="limit of 100 levels"):
        load_network(path)
