"""Time and memory of a quarter's end on the 600-obligor book, each command in a new process.

    python benchmarks/explain.py

The book is the synthetic one in data/. In the second quarter all six causes change, which is the
most work that `explain` can have: 64 steps. The two runs are not timed, and compile the kernels.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
ROOT = Path(__file__).resolve().parents[1]
RUN = [
    *("--alias", "data/book-alias.csv", "--sovereign-from", "country", "--unquoted", "peers"),
    *("--estimator", "regime-network", "--refits", 0, "--replicates", 0, "--scenarios", 2000),
]
SCENARIOS = ["--scenarios", 4000 if QUICK else 1_000_000]


def measure(*arguments):
    """Seconds on the clock and of processor time, and the peak memory in MB."""
    command = [sys.executable, "-m", "bncredit", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        child = subprocess.Popen(command, cwd=ROOT, stdout=output, stderr=output)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            output.seek(0)
            sys.exit(output.read())
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def next_book(book):
    """Every exposure drifts, 40 obligors are downgraded, banks' LGDs rise, and some come and go."""
    rng = np.random.default_rng(0)
    book = book.assign(exposure=book["exposure"] * rng.uniform(0.9, 1.15, len(book)))
    book.loc[rng.choice(len(book), 40, replace=False), "pd"] *= 2
    book.loc[book["obligor"].str.contains("Bank"), "lgd"] += 0.05
    entering = book.tail(10).assign(obligor=[f"Newcomer {number}" for number in range(10)])
    return pd.concat([book.iloc[:-5], entering])


def main(work):
    old, new, book = work / "old", work / "new", work / "book.csv"
    pd.read_csv(ROOT / "data/book-spreads.csv").iloc[:-63].to_csv(work / "early.csv", index=False)
    next_book(pd.read_csv(ROOT / "data/book.csv")).to_csv(book, index=False)
    measure("run", work / "early.csv", "--portfolio", "data/book.csv", *RUN, "--out", old)
    measure("run", "data/book-spreads.csv", "--portfolio", book, *RUN, "--dof", 30, "--out", new)
    priced, few = work / "priced", SCENARIOS if QUICK else []
    jobs = {
        "run --from": ["run", "--from", old, "--portfolio", book, *SCENARIOS, "--out", priced],
        "simulate": [
            *("simulate", priced / "linked-book.csv", "--loadings", priced / "loadings.csv"),
            *("--links", priced / "links.csv", *SCENARIOS, "--out", work / "simulated"),
        ],
        "explain, a new book": ["explain", old, priced, *few, "--out", work / "book"],
        "explain, all six causes": ["explain", old, new, *few, "--out", work / "why"],
    }
    rows = {label: measure(*arguments) for label, arguments in jobs.items()}
    table = pd.DataFrame(rows, ["seconds", "processor_seconds", "peak_mb"]).T
    table["against_simulate"] = table["seconds"] / table.loc["simulate", "seconds"]
    print(table.round(1).to_string(), end="\n\n")
    print(
        pd.read_csv(work / "why/causes.csv").to_string(index=False, float_format="{:,.0f}".format)
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
