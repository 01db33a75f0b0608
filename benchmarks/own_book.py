"""Time from the files of a 600-obligor book to its four answers, each command in a new process.

    python benchmarks/own_book.py

The book is the synthetic one in data/. A first small run compiles the kernels and is not timed.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
ROOT = Path(__file__).resolve().parents[1]
SPREADS = "data/book-spreads.csv"
RUN = (
    f"run {SPREADS} --portfolio data/book.csv --alias data/book-alias.csv --sovereign-from country "
    "--unquoted peers --default Ruritania --default Freedonia --estimator regime-network "
    "--estimator countryrank --estimator t-copula"
).split()


def measure(*arguments):
    """Seconds on the clock, and of processor time."""
    start, before = time.perf_counter(), sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "bncredit", *map(str, arguments), "--out", out]
        subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - before


def main():
    jobs = {
        "run, as in the tutorial": [*RUN, "--refits", 0, "--scenarios", 2000 if QUICK else 100_000],
        "extremes": ["extremes", SPREADS, "--source", "Republic of Ruritania"],
    }
    if not QUICK:
        measure(*RUN, "--refits", 0, "--scenarios", 2000)
        jobs["run, with intervals and 1,000,000 scenarios"] = RUN
    for label, arguments in jobs.items():
        clock, processor = measure(*arguments)
        print(f"{label:<45}{clock:7.1f} s{processor:7.1f} s of processor time", flush=True)


if __name__ == "__main__":
    main()
