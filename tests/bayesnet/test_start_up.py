"""What a fresh process has to import."""

import subprocess
import sys

import pytest

from tests.bayesnet import plain

HEAVY = ["matplotlib", "networkx", "numba", "pgmpy", "scipy", "scipy.linalg", "sklearn"]


def loaded_by(code):
    report = f"\nimport sys; print(*[name for name in {HEAVY} if name in sys.modules])"
    done = subprocess.run([sys.executable, "-c", code + report], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_loading_a_model_and_exact_queries_need_no_heavy_library(tmp_path):
    plain.random_network(0, 3, density=1, most_states=2).save(tmp_path / "model.json")
    code = f"""
from bncredit.bayesnet import load_network
network = load_network({str(tmp_path / "model.json")!r})
first = {{node: states[0] for node, states in network.states.items()}}
network.query().summary(), network.joint(first).all(), network.pairwise(first, first)
"""
    assert loaded_by(code) == []


@pytest.mark.slow
def test_learning_with_compiled_kernels_needs_numba_alone():
    code = """
import pandas as pd
from bncredit.bayesnet import learn_network
learn_network(pd.DataFrame({"A": [0, 1] * 20, "B": [0, 1] * 20}), replicates=5)
"""
    loaded_by(code)  # compiles them, if nothing has
    assert loaded_by(code) == ["numba", "scipy"]  # Numba reads SciPy's version
