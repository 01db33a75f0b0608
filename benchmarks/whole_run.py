"""Time and peak memory of whole commands, each in a new process: first compiling, then compiled.

    python benchmarks/whole_run.py [COMMIT]

With a commit, such as the last release's, its commands take turns with the present ones.
Uses euro18 if BNCREDIT_MARKET_DATA is set, and the synthetic files in data/ if not.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
REAL = os.environ.get("BNCREDIT_MARKET_DATA")
ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(REAL).resolve() / "data/euro18" if REAL else ROOT / "data"


def measure(arguments, source, scratch):
    """Seconds and megabytes."""
    variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": f"{scratch}/cache"}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, "-m", "bncredit", *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    start = time.perf_counter()
    child = subprocess.Popen(command, env=variables, cwd=scratch, **quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def main(commit=None):
    print(f"Inputs: {'euro18' if REAL else 'the synthetic market'}")
    spreads = FOLDER / "spreads.csv"
    run = ["run", spreads, "--portfolio", FOLDER / "portfolio.csv", "--out", "out"]
    jobs = [
        ("--help", ["--help"], 3),
        ("run, first time", run, 1),
        ("run", run, 5),
        ("run --refits 0", [*run, "--refits", 0], 1),
        ("learn", ["learn", spreads, "--to", "model.json"], 5),
        ("stress", ["stress", "model.json", "--default", "ITALY" if REAL else "Ruritania"], 5),
        ("compare", ["compare", spreads], 2),
    ]
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        trees = [(ROOT, ours)]
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "bncredit"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", theirs], input=archive, check=True)
            trees.append((theirs, theirs))
        for label, arguments, repeats in jobs[: 1 if QUICK else None]:
            runs = [[measure(arguments, *tree) for tree in trees] for _ in range(repeats)]
            best = [min(own) for own in zip(*runs, strict=True)]
            cells = "".join(f"{seconds:7.1f} s{size:6.0f} MB" for seconds, size in best)
            ratio = f"   ratio {best[0][0] / best[1][0]:.2f}" if commit else ""
            print(f"{label:<18}{cells}{ratio}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
