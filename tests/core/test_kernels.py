"""Numba's cache, on a small package around a copy of `kernels`, and the kernels without Numba."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bncredit._core import kernels

FILES = {
    "__init__.py": "",
    "sizes.py": "STEP = 1\n",
    "inner.py": "from toy._core.kernels import kernel\nfrom toy.sizes import STEP\n"
    "@kernel()\ndef inner(x):\n    return 10 * x + STEP\n",
    "outer.py": "from toy._core.kernels import kernel\nfrom toy.inner import inner\n"
    "@kernel()\ndef outer(x):\n    return inner(x)\n",
}
WORK = """
import json
import numpy as np, pandas as pd
from bncredit.bayesnet import bootstrap_structure, fit_network, learn_structure
from bncredit.losses import TwoThreshold, simulate

rng = np.random.default_rng(0)
states = pd.DataFrame((rng.random((150, 4)) < 0.2).cumsum(axis=1) % 2, columns=list("ABCD"))
dags = [learn_structure(states, search=s, restarts=1) for s in ("hill-climb", "tabu")]
dags.append(learn_structure(states, score="bds"))
found = [[sorted(dag.summary()["from"] + dag.summary()["to"]) for dag in dags]]
found += bootstrap_structure(states, replicates=3).pairs["strength"].tolist()
book = pd.DataFrame({"issuer": [f"N{min(n, 69)}" for n in range(71)], "exposure": 1.0, "pd": 0.05})
book = book.assign(lgd=np.linspace(0.2, 0.7, 71), beta=0.3, sovereign=[None] + ["N0"] * 70)
for options in ({}, {"dof": 5, "lgd_concentration": 3}):
    result = simulate(book, None, {"c": TwoThreshold(0.4)}, scenarios=300, levels=[0.9], **options)
    found += result.risk["value"].tolist() + result.contributions(0.9).total["value"].tolist()
print(json.dumps(found))
"""


def python(code, folder, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=kept | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "RuntimeWarning" not in done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/_core").mkdir()
    shutil.copy(kernels.__file__, tmp_path / "toy/_core")
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def outcome(toy):
    code = "from toy.outer import outer; print([outer(2), len(outer.stats.cache_hits)])"
    value, hits = python(code, toy.parent)
    return value, "cached" if hits else "compiled"


@pytest.mark.slow
def test_only_an_edit_that_reaches_a_kernel_compiles_it_again(toy):
    assert outcome(toy) == (21, "compiled")
    (toy / "sizes.py").write_text("STEP = 1  # a remark\n")
    os.utime(toy / "outer.py", (1e9, 1e9))
    assert outcome(toy) == (21, "cached")
    (toy / "inner.py").write_text(FILES["inner.py"].replace("10", "20"))
    assert outcome(toy) == (41, "compiled")
    (toy / "sizes.py").write_text("STEP = 2\n")
    assert outcome(toy) == (42, "compiled")


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_mended(toy):
    def flipped(content):
        middle = len(content) // 2
        return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]

    outcome(toy)
    for pattern, damage in (("*.nbi", lambda _: b""), ("*.nbc", lambda _: b""), ("*.nbc", flipped)):
        for path in toy.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert outcome(toy) == (21, "compiled")
    assert outcome(toy) == (21, "cached")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "del caching.FunctionCache",
        "del caching.Cache._index_key",
        "caching.IndexDataCacheFile.__init__ = lambda self, one_argument: None",
        "caching.IndexDataCacheFile.save = lambda self: None",
    ],
)
def test_kernels_go_without_a_cache_if_numbas_private_classes_change(toy, change):
    code = f"""
import json, warnings
from numba.core import caching, ccallback  # Numba itself must go on working
{change}
with warnings.catch_warnings(record=True) as shown:
    from toy.outer import outer
    print(json.dumps([outer(2), [str(warning.message)[:30] for warning in shown]]))
"""
    assert python(code, toy.parent) == [21, ["the kernel cache does not work"]]


@pytest.mark.slow
def test_kernels_give_the_same_results_as_plain_python():
    root = Path(kernels.__file__).parents[2]
    compiled, plain = (python(WORK, root, NUMBA_DISABLE_JIT=flag) for flag in "01")
    assert plain[0] == compiled[0] and all(compiled[0])
    assert plain[1:] == pytest.approx(compiled[1:], rel=1e-9)
