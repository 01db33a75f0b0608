"""Time and peak memory of whole commands, each in a new process: first compiling, then compiled.

    python benchmarks/whole_run.py [COMMIT] [JOB ...]

With a commit, such as the last release's, its commands take turns with the present ones. The jobs
are those of `jobs`. `scale` is only run if named: it takes some minutes.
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


def jobs():
    """By name: the arguments, and how many times to run them. The first compiles the kernels."""
    spreads = FOLDER / "spreads.csv"
    run = ["run", spreads, "--portfolio", FOLDER / "portfolio.csv", "--out", "out"]
    book = ["run", ROOT / "data/book-spreads.csv", "--portfolio", ROOT / "data/book.csv"]
    book += ["--alias", ROOT / "data/book-alias.csv", "--sovereign-from", "country"]
    book += ["--unquoted", "peers", "--out", "book"]
    return {
        "help": (["--help"], 3),
        "first-demo": (["demo"], 1),
        "run": (run, 3),
        "no-refits": ([*run, "--refits", 0], 1),
        "book": ([*book, "--importance-sampling", "--refits", 19, "--scenarios", 200_000], 1),
        "default-book": (book, 1),
        "learn": (["learn", spreads, "--to", "model.json"], 3),
        "stress": (["stress", "model.json", "--default", "ITALY" if REAL else "Ruritania"], 3),
        "compare": (["compare", spreads], 2),
    }


def scale_jobs(folder):
    """Default runs up to the size of the thesis. Unquoted obligors are smaller copies of quoted."""
    from bncredit.datasets import synthetic_market

    for issuers, obligors in (98, 1250), (786, 10_000):
        market = synthetic_market(issuers, 2600, sovereigns=6)
        firms = market.portfolio.dropna(subset="sovereign")
        copies = firms.sample(obligors - issuers, replace=True, random_state=0)
        copies = copies.assign(issuer=[f"Obligor {n}" for n in range(len(copies))])
        files = Path(folder, f"spreads-{issuers}.csv"), Path(folder, f"book-{issuers}.csv")
        market.spreads.to_csv(files[0])
        market.portfolio.to_csv(files[1], index=False)
        copies.assign(exposure=copies["exposure"] / 10).to_csv(
            files[1], index=False, header=False, mode="a"
        )
        arguments = ["run", files[0], "--portfolio", files[1], "--out", "scale"]
        yield f"{issuers} x {obligors}", (arguments, 1)


def main(*words):
    print(f"Inputs: {'euro18' if REAL else 'the synthetic market'}")
    known = jobs()
    commits = [word for word in words if word not in (*known, "scale")]
    names = [word for word in words if word not in commits] or list(known)[: 1 if QUICK else None]
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        trees = [(ROOT, ours)]
        if commits:
            archive = subprocess.check_output(["git", "archive", *commits, "bncredit"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", theirs], input=archive, check=True)
            trees.append((theirs, theirs))
        names += [] if QUICK else ["first-demo"]
        chosen = {name: known[name] for name in known if name in names}
        chosen |= dict(scale_jobs(ours)) if "scale" in names else {}
        for label, (arguments, repeats) in chosen.items():
            runs = [[measure(arguments, *tree) for tree in trees] for _ in range(repeats)]
            best = [min(tries) for tries in zip(*runs, strict=True)]
            cells = "".join(f"{seconds:7.1f} s{size:6.0f} MB" for seconds, size in best)
            ratio = f"   ratio {best[0][0] / best[1][0]:.2f}" if commits else ""
            print(f"{label:<18}{cells}{ratio}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
