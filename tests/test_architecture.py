import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import bncredit

PACKAGE = Path(bncredit.__file__).parent
# A package imports only from rows above its own. The shared private modules come before all.
ROWS = [
    ["tables"],
    ["spreads"],
    ["bayesnet"],
    ["contagion"],
    ["factors"],
    ["losses"],
    ["rivals", "interbank", "counterparty", "scenarios"],
    ["datasets"],
    ["study"],
    ["report"],
    ["cli"],
    ["__init__", "__main__"],
]
ROW_OF = {name: number for number, row in enumerate(ROWS, 1) for name in row}


MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(name):
    """Ours, wherever they stand: at the top, in a function, or for type checkers."""
    for node in ast.walk(ast.parse(MODULES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{name} has a relative import"
            for alias in node.names if node.module.startswith("bncredit") else ():
                full = f"{node.module}.{alias.name}".removeprefix("bncredit.")
                yield full if full in MODULES else full.rpartition(".")[0]
        elif isinstance(node, ast.Import):
            yield from (a.name[9:] for a in node.names if a.name.startswith("bncredit."))


def package(name):
    return name.partition(".")[0]


def test_imports_follow_the_layers():
    shared = {"_core", "_version", "errors", "settings"}
    assert {package(name) for name in MODULES} == shared | set(ROW_OF)
    # A released name that has moved up a row is still offered at its old address.
    moved = {("losses", "rivals")}
    wrong = [
        (name, other)
        for name in MODULES
        for other in map(package, imports(name))
        if other != package(name) and ROW_OF.get(other, -1) >= ROW_OF.get(package(name), 0)
    ]
    assert set(wrong) == moved


def test_no_package_imports_a_private_module_of_another():
    wrong = [
        (name, other)
        for name in MODULES
        for other in imports(name)
        if "._" in other and package(other) != package(name)
    ]
    assert wrong == []


def test_there_are_no_import_circles():
    graph = nx.DiGraph((name, other) for name in MODULES for other in imports(name))
    graph.remove_edges_from([("losses", "rivals")])
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []


@pytest.mark.parametrize(
    ("command", "unwanted"),
    [
        ("stress MODEL --default Ruritania --likeliest", "numba scipy sklearn networkx matplotlib"),
        ("learn SPREADS --replicates 5", "sklearn scipy.stats networkx matplotlib"),
    ],
)
def test_a_command_loads_only_what_it_uses(command, unwanted, examples):
    model = Path(__file__).parent / "bayesnet/fixtures/model-v2.json"
    files = {"MODEL": str(model), "SPREADS": str(examples / "spreads.csv")}
    code = (
        "import sys; from bncredit.cli import main\n"
        f"try: main({[files.get(word, word) for word in command.split()]})\n"
        f"finally: print(sorted(set({unwanted.split()}) & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from bncredit.cli import main\n"
        "try: main(['run', '--help'])\n"
        "finally: print(sorted({'numpy', 'pandas', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
