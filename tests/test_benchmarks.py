"""Each benchmark runs at toy sizes. No time is asserted."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "benchmarks").glob("[a-z]*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_benchmark_runs(script):
    variables = os.environ | {"BNCREDIT_QUICK": "1"}
    done = subprocess.run([sys.executable, script], cwd=ROOT, env=variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert any(character.isdigit() for character in done.stdout.decode())
