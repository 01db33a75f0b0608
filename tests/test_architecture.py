import ast
import subprocess
import sys
from pathlib import Path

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


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in modules if name.startswith("bncredit."))


def test_imports_follow_the_layers():
    wrong = []
    for path in sorted(PACKAGE.rglob("*.py")):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert own in ROW_OF or own.startswith("_") or own in ("errors", "settings")
        # A released name that has moved up a row is still offered at its old address.
        for other in () if path.name == "__init__.py" else imported_parts(path):
            if other != own and other in ROW_OF and ROW_OF[other] >= ROW_OF.get(own, 0):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {other}")
    assert wrong == []


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from bncredit.cli import main\n"
        "try: main(['run', '--help'])\n"
        "finally: print(sorted({'numpy', 'pandas', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
