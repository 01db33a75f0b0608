"""Time and peak memory of whole commands, each in a new process: first compiling, then compiled.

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
FOLDER = Path(REAL) / "data/euro18" if REAL else Path(__file__).parents[1] / "data"


def measure(label, arguments, variables):
    start = time.perf_counter()
    command = [sys.executable, "-m", "bncredit", *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen(command, env=variables, **quiet).pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{label:<24}{time.perf_counter() - start:7.1f} s{megabytes:7.0f} MB", flush=True)


def main():
    print(f"Inputs: {'euro18' if REAL else 'the synthetic market'}")
    with tempfile.TemporaryDirectory() as scratch:
        spreads = FOLDER / "spreads.csv"
        run = ["run", spreads, "--portfolio", FOLDER / "portfolio.csv", "--out", f"{scratch}/out"]
        variables = os.environ | ({} if QUICK else {"NUMBA_CACHE_DIR": f"{scratch}/cache"})
        measure("--help", ["--help"], variables)
        if QUICK:
            return
        measure("run, first time", run, variables)
        measure("run", run, variables)
        measure("run --refits 0", [*run, "--refits", 0], variables)
        measure("compare, first time", ["compare", spreads], variables)
        measure("compare", ["compare", spreads], variables)


if __name__ == "__main__":
    main()
