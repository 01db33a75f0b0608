"""Each format's grammar: the forms that other tools and people write, and what is refused."""

import gzip
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from bncredit.bayesnet import _files, load_network
from bncredit.bayesnet._formats import NETWORK_FORMATS
from bncredit.bayesnet._network import contents_of, network_from
from bncredit.errors import DataWarning, InputError
from tests.bayesnet import plain
from tests.bayesnet.test_files import EXCHANGE, assert_same, renamed, write_pyagrum

pytestmark = pytest.mark.filterwarnings(
    "ignore:so that other tools can read it", "ignore:the tables are in the order that"
)

FIXTURES = Path(__file__).parent / "fixtures"
BIF = """network n { }
variable A { type discrete [ 2 ] { yes, no }; }
variable B { type discrete [ 2 ] { yes, no }; }
probability ( A ) { table 0.2, 0.8; }
probability ( B | A ) { (yes) 0.7, 0.3; (no) 0.1, 0.9; }
"""
NET = """net { }
node A { states = ("yes" "no"); }
node B { states = ("yes" "no"); }
potential ( A ) { data = (0.2 0.8); }
potential ( B | A ) { data = ((0.7 0.3) (0.1 0.9)); }
"""
XMLBIF = """<BIF VERSION="0.3"><NETWORK>
<VARIABLE TYPE="nature"><NAME>A</NAME><OUTCOME>yes</OUTCOME><OUTCOME>no</OUTCOME></VARIABLE>
<VARIABLE><NAME>B</NAME><OUTCOME>yes</OUTCOME><OUTCOME>no</OUTCOME></VARIABLE>
<DEFINITION><FOR>A</FOR><TABLE>0.2 0.8</TABLE></DEFINITION>
<DEFINITION><FOR>B</FOR><GIVEN>A</GIVEN><TABLE>0.7 0.3 0.1 0.9</TABLE></DEFINITION>
</NETWORK></BIF>
"""
XDSL = """<smile version="1.0" id="n"><nodes>
<cpt id="A"><state id="yes"/><state id="no"/><probabilities>0.2 0.8</probabilities></cpt>
<cpt id="B"><state id="yes"/><state id="no"/><parents>A</parents>
<probabilities>0.7 0.3 0.1 0.9</probabilities></cpt>
</nodes></smile>
"""
DSC = """belief network "n"
node A { type : discrete [ 2 ] = { "yes", "no" }; }
node B { type : discrete [ 2 ] = { "yes", "no" }; }
probability ( A ) { 0.2, 0.8; }
probability ( B | A ) { (0) : 0.7, 0.3; (1) : 0.1, 0.9; }
"""
UAI = "BAYES\n2\n2 2\n2\n1 0\n2 0 1\n2 0.2 0.8\n4 0.7 0.3 0.1 0.9\n"
TEXTS = {".bif": BIF, ".net": NET, ".xmlbif": XMLBIF, ".xdsl": XDSL, ".dsc": DSC, ".uai": UAI}
B_ROWS = "(yes) 0.7, 0.3; (no) 0.1, 0.9;"
COPY = """<deterministic id="C"><state id="u"/><state id="v"/><parents>A B</parents>
<resultingstates>v u u u</resultingstates></deterministic></nodes>"""


def edited(suffix, *changes):
    text = TEXTS[suffix]
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return suffix, text


FORMS = [
    *TEXTS.items(),
    edited(".bif", B_ROWS, "table 0.7 0.1 0.3 0.9;"),
    edited(".bif", B_ROWS, "(no) .1 9e-1; property p = 1; default 7E-1 +0.3;"),
    edited(".bif", "B | A", '"B" "A"', "yes, no", '"yes""no"', "variable A", 'variable "A"'),
    edited(".bif", "( B | A )", "(b|a)", "variable", "VARIABLE", "; }", ";};"),
    edited(".bif", "yes", "very high", "B", "Snark Oil"),
    edited(".bif", "yes", "(0.5_1]", "no", ">=7.5/day"),
    edited(".bif", "yes", '"a, b; }"', "no", '"http://c"'),
    edited(".bif", "A", "variable", "B", "probability", "yes", "default", "no", "table"),
    edited(".bif", "{ type", '{ property see http://a.b/{c}; property "x; y"; type'),
    edited(".bif", "network n { }", "// it's 5\" }\n/* variable C {\n*/", "0.7,", "0.7/*;*/"),
    (".bif", "\n".join(reversed(BIF.splitlines()))),
    (".bif", XMLBIF),
    edited(
        ".net", "net { }", '% it\'s "old" {\nnet { HR_Desc = "5% {;} \\"a\\"\n"; size = (8 4); }'
    ),
    edited(".net", "node", "discrete node", "( A )", "(A|)", '"', "", "; }", "}"),
    edited(".net", "(0.7 0.3) (0.1 0.9)", "0.7, 0.3 % A=yes; (\n 0.1 0.9"),
    edited(".net", "A", "node", "B", "potential", "0.8);", "0.8); experience = 50;"),
    (".net", f'class n {{ inputs = (); {NET.removeprefix("net { }")} HR_Group = "0"; }} % n'),
    (".xmlbif", XMLBIF.lower()),
    edited(".xmlbif", "<BIF ", '\n<?xml version="1.0"?><!DOCTYPE BIF [<!ELEMENT a ANY>]><BIF '),
    edited(".xmlbif", "<BIF ", '<BIF xmlns="urn:a" ', ">A<", ">\n A <", "0.3 ", "0.3<!--a-->\n"),
    edited(".xmlbif", "</NAME>", "</NAME><PROPERTY>free text</PROPERTY><PROPERTY/>"),
    edited(".xmlbif", "DEFINITION", "PROBABILITY", "OUTCOME", "VALUE"),
    (".xml", XDSL),
    edited(".dsc", '"n"', '"n" { format : "x"; } properties { type a = array of string; }'),
    edited(".dsc", "{ type", '{ name : "a; b"; position : (1, 2); type', "(1) :", "default :"),
    edited(".uai", "\n", " # note\n", "0.2", "2e-1"),
]


@pytest.fixture
def load(tmp_path):
    def load(suffix, content):
        path = tmp_path / f"network{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_network(path)

    return load


def assert_is_the_pair(network):
    parent, child = network.dag.arcs[0]
    np.testing.assert_allclose(network.cpt(parent), [[0.2, 0.8]])
    np.testing.assert_allclose(network.cpt(child), [[0.7, 0.3], [0.1, 0.9]])


@pytest.mark.filterwarnings("ignore:rows were rescaled")
@pytest.mark.parametrize("path", sorted((FIXTURES / "cases").iterdir()), ids=lambda path: path.name)
def test_ordinary_files_are_read(path):
    network = load_network(path)
    if path.name == "rare-parent.net":
        found = network.query({"B": "yes"}).of("yes")["probability"]["A"]
        assert found == pytest.approx(0.9 / 1.9)
    else:
        assert network.query().of("yes")["probability"].tolist() == pytest.approx([0.2, 0.22])


@pytest.mark.parametrize("suffix", [".bif", ".net", ".xmlbif"])
def test_files_of_the_first_release_load_whole(suffix):
    expected = load_network(FIXTURES / "v1/network.json")
    assert_same(load_network(FIXTURES / f"v1/network{suffix}"), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("suffix", "text"), FORMS, ids=range(len(FORMS)))
def test_each_form_of_a_grammar_gives_the_same_network(load, suffix, text):
    assert_is_the_pair(load(suffix, text))


def test_a_flat_bif_table_is_in_pgmpys_order(load):
    from pgmpy.readwrite import BIFReader

    network = plain.random_network(0, 3, density=1)
    text = NETWORK_FORMATS[".bif"].write(contents_of(network)).partition("probability")[0]
    for node in network.nodes:
        family = " ".join([node, *network.dag.parents(node)])
        values = " ".join(map(str, network.cpt(node).to_numpy().T.ravel()))
        text += f"probability ( {family} ) {{\n table {values};\n}}\n"
    assert_same(load(".bif", text), network)
    assert_same(network.from_pgmpy(BIFReader(string=text).get_model()), network)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".json", *EXCHANGE])
def test_any_packing_encoding_and_line_ending_is_read(load, suffix):
    network = renamed(plain.random_network(0, 3), ["Crédit", "中国", "B"], hidden="B")
    text = NETWORK_FORMATS[suffix].write(contents_of(network))
    assert_same(load(suffix.upper() + ".GZ", gzip.compress(text.encode())), network)
    for content in (
        gzip.compress(text.encode()),
        *(text.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        text.replace("\n", "\r"),
        text.replace("\n", "\r\n") + "\x1a",
    ):
        assert_same(loaded := load(suffix, content), network)
        assert loaded.hidden == ("B",)


def test_a_declared_encoding_is_followed_and_a_guessed_one_is_named(load):
    text = '<?xml version="1.0" encoding="{}"?>' + XMLBIF.replace(">A<", ">{name}<")
    with warnings.catch_warnings(action="error"):
        for encoding, name in (("windows-1251", "Банк"), ("Shift_JIS", "銀行")):
            content = text.format(encoding, name=name).encode(encoding)
            assert load(".xml", content).nodes == (name, "B")
    with pytest.warns(DataWarning, match="read as cp1252, giving 'Crédit€'"):
        load(".bif", BIF.replace("A", "Crédit€").encode("cp1252"))
    with pytest.raises(InputError, match="unknown encoding, klingon"):
        load(".xml", text.format("klingon", name="é").encode("latin-1"))


def test_gzip_that_is_damaged_or_unpacks_past_the_limit_is_refused(load, monkeypatch):
    packed = gzip.compress(BIF.encode() + b" " * 5000)
    for content in (packed[:-9], packed[:20] + b"\xff" * 9 + packed[29:], packed[:-8] + bytes(8)):
        with pytest.raises(InputError, match="damaged gzip"):
            load(".bif.gz", content)
    monkeypatch.setattr(_files, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        load(".bif.gz", packed)


def test_counts_are_rescaled_with_a_warning_and_take_soft_evidence():
    with pytest.warns(DataWarning, match="rescaled to sum to 1 in the tables of A, B"):
        network = load_network(FIXTURES / "cases/counts.net")
    answer = network.query(soft={"B": {"yes": 0.9, "no": 0.1}})
    assert answer.of("yes")["probability"]["A"] == pytest.approx(0.132 / 0.276)


@pytest.mark.parametrize(
    ("fields", "states"),
    [
        ("subtype = number; state_values = (0 2.5);", ("0", "2.5")),
        ("subtype = interval; state_values = (0 1 infinity);", ("0 - 1", "1 - infinity")),
        ("subtype = boolean;", ("false", "true")),
        ("", ("0", "1")),
    ],
)
def test_hugins_unlabelled_states_take_their_values(load, fields, states):
    assert load(*edited(".net", '("yes" "no");', f'("" ""); {fields}')).states["A"] == states


def test_a_deterministic_node_becomes_a_table(load):
    table = load(*edited(".xdsl", "</nodes>", COPY)).cpt("C")
    assert table.to_numpy().tolist() == [[0, 1], [1, 0], [1, 0], [1, 0]]


def test_our_uai_tables_are_in_the_specified_order(truth, tmp_path):
    from pgmpy.readwrite import UAIReader

    with pytest.warns(DataWarning, match="misread by pyAgrum and pgmpy"):
        truth.save(path := tmp_path / "network.uai")
    # pgmpy keeps to the specification for Markov networks, of which ours is one. It reads no 1e-5.
    text = re.sub(r"\S+e-\d+", lambda number: f"{float(number[0]):.20f}", path.read_text())
    factors = UAIReader(string=text.replace("BAYES", "MARKOV")).get_model().get_factors()
    for node, factor in zip(truth.nodes, factors, strict=True):
        family = [truth.nodes[int(name[4:])] for name in factor.variables]
        assert family == [*truth.dag.parents(node), node]
        np.testing.assert_allclose(factor.values.ravel(), truth.cpt(node).to_numpy().ravel())


@pytest.mark.parametrize("tool", ["pyAgrum", "pgmpy"])
def test_uai_files_in_another_tools_order_are_recognised(tmp_path, tool):
    network, path = plain.random_network(4, 5, density=0.8), tmp_path / "network.uai"
    order = network.nodes
    if tool == "pgmpy":
        from pgmpy.readwrite import UAIWriter

        UAIWriter(network.to_pgmpy()).write(str(path))
        order = sorted(order, key=lambda node: len(network.states[node]))
    else:
        write_pyagrum(network, path)
    with pytest.warns(DataWarning, match=f"read in {tool}'s order"):
        found = load_network(path).query().probabilities
    expected = network.query().probabilities.loc[list(order)]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_xdsl_warns_of_pyagrums_order_both_ways(truth, tmp_path):
    with pytest.warns(DataWarning, match="misread by pyAgrum"):
        truth.save(path := tmp_path / "network.xdsl")
    write_pyagrum(truth, path)
    with pytest.warns(DataWarning, match="read in pyAgrum's order"):
        found = load_network(path).query().probabilities.loc[list(truth.nodes)]
    np.testing.assert_allclose(found, truth.query().probabilities, atol=1e-5)


MANY = [f"P{i}" for i in range(70)]


def many_parents(states):
    count = len(states.split())
    text = "".join(f"variable {p} {{ type discrete [{count}] {{ {states} }}; }}" for p in MANY)
    text += "".join(f"probability ({p}) {{ table 1 {'0 ' * (count - 1)}; }}" for p in MANY)
    return edited(
        ".bif", "( A ) { table", f"(A | {', '.join(MANY)}) {{ default", "network n { }", text
    )


REFUSED = [
    (edited(".net", "node A", "decision A"), "A is a decision node, so the file is an influence"),
    (edited(".net", "node A", "discrete decision A"), "A is a decision node"),
    (edited(".net", "net { }", "utility U { }"), "U is a utility node"),
    (edited(".net", "node A", "continuous node A"), "A is a continuous node"),
    (edited(".net", "net { }", "instance I : c (A = B) { }"), "I is an instance node"),
    (edited(".xmlbif", "nature", "decision"), "A is a decision node"),
    (edited(".xmlbif", "nature", "UTILITY"), "A is a utility node"),
    (edited(".bif", "variable B", "utility B"), "B is a utility node"),
    (edited(".bif", "type discrete", "type decision"), "A is a decision node"),
    (edited(".bif", "{ type", "{ property type = decision; type"), "A is a decision node"),
    (edited(".xdsl", "</nodes>", '<decision id="D"/></nodes>'), "D is a decision node"),
    (edited(".xdsl", "</nodes>", '<mau id="U"/></nodes>'), "U is a utility node"),
    (edited(".xdsl", "</nodes>", '<noisymax id="N"/></nodes>'), "N is a noisy-max node"),
    (edited(".xdsl", "</nodes>", '</nodes><dynamic numslices="3"/>'), "dynamic network"),
    (edited(".xdsl", "</nodes>", COPY, "v u u", "w u u"), "state of C must be one of u, v"),
    (edited(".dsc", "(0) :", "function : max; (0) :"), "B is a noisy-max"),
    ((".dsc", 'network n { "' + '\\"' * 50_000), "line 1 has '\"' in place of"),
    (edited(".dsc", "(1) :", "(2) :"), "a state of A must be one of 0, 1; got '2'"),
    (edited(".bif", "(no) 0.1, 0.9;", ""), r"B has no row for \(no\)"),
    (edited(".bif", "(no)", "(yes)"), r"row \(yes\) of B is given twice"),
    (edited(".bif", "0.1, 0.9", "0,1, 0,9"), r"row \(no\) of B must have 2 numbers; got 4"),
    (edited(".bif", "0.2, 0.8", "20, 80"), "must sum to 1; got 100"),
    (edited(".bif", "0.2, 0.8", "nan, 0.8"), "must hold probabilities; got 'nan'"),
    (edited(".bif", "[ 2 ]", "[ 3 ]"), "declared with 3 states, but lists yes, no"),
    (edited(".bif", "variable B", "variable A"), "A is declared twice"),
    (edited(".bif", "variable B", "varaible B"), "line 3 has 'varaible' in place of"),
    (edited(".bif", "| A", "| C"), "names 'C', which is not a node"),
    ((".bif", BIF + "probability (A) { table 1 0; }"), "A has two tables"),
    (many_parents("a b"), "table of A is past the limit of 2,097,152 probabilities"),
    (many_parents("a"), "A has too many parents"),
    (edited(".net", "0.2 0.8", "0 0"), "must sum to 1; got 0"),
    (edited(".net", "0.2 0.8", "-2 -8"), "must hold probabilities; got '-2'"),
    (edited(".net", "0.3) (0.1", "0.3 0.1) ("), "each row of B must have 2 numbers; got 3"),
    (edited(".net", "data = (0.2 0.8)", "model_data = (Binomial (1, 0.2))"), "only expressions"),
    (edited(".net", "B | A", "B A"), "line 5 has 'A'"),
    (edited(".net", "( A ) { data = (0.2 0.8)", "(A | B) { data = (1 0 0 1)"), "cycle"),
    ((".net", "class a { } class b { }"), "several classes"),
    (edited(".xmlbif", "0.2 0.8", "0.2 0.7 0.1"), "table of A must have 2 numbers; got 3"),
    ((".xml", "<html/>"), "neither XMLBIF nor XDSL"),
    (edited(".uai", "BAYES", "MARKOV"), "Markov network"),
    (edited(".uai", "2 0 1", "2 0 7"), "a node must be from 0 to 1; got '7'"),
    ((".uai", UAI + "1"), "follows the last table"),
]


@pytest.mark.parametrize(("file", "message"), REFUSED, ids=range(len(REFUSED)))
def test_a_refusal_names_its_cause(load, file, message):
    with pytest.raises(InputError, match=message):
        load(*file)


def mutated(rng, text):
    """A few tokens dropped, repeated, swapped or replaced."""
    tokens = re.findall(r"\s+|[\w.]+|.", text)
    odd = [*'(){}[]<>;,|=:"%#\\&\0é²', "//", "/*", "", "-1", "1e999", "9" * 5000, "nan", "default"]
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, length = rng.randrange(len(tokens) + 1), rng.choice([0, 1, 1, 1, 3, 12])
        source = rng.randrange(len(tokens) + 1)
        new = rng.choice([[], [rng.choice(odd)], tokens[source : source + max(length, 1)]])
        tokens[at : at + length] = new
    return "".join(tokens)


def fuzz(suffix, runs, seed=0):
    """How many damaged texts loaded. Any failure but an InputError escapes."""
    rng, reader, loaded = random.Random(seed), NETWORK_FORMATS[suffix], 0
    texts = [text for kind, text in FORMS if kind == suffix]
    network = plain.random_network(0, 3, density=1, most_states=2)
    texts.append(reader.write(contents_of(renamed(network, ["a b", "é", "C"], hidden="C"))))
    for _ in range(runs):
        try:
            network = network_from(reader.read(mutated(rng, rng.choice(texts))))
        except InputError:
            continue
        assert all(np.allclose(table.sum(axis=-1), 1) for table in network._model.tables)
        loaded += 1
    return loaded


@pytest.mark.filterwarnings("ignore::bncredit.errors.DataWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("suffix", EXCHANGE)
def test_damaged_text_loads_or_gets_our_own_error(suffix):
    assert 0 < fuzz(suffix, 1000) < 500
