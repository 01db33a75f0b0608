"""The cost of named defaults and of ranking hedges, in plain runs of the same synthetic book.

python benchmarks/conditional.py
"""

import time
import warnings
from functools import partial

from losses import QUICK, synthetic_book

from bncredit import workers
from bncredit.errors import BncreditWarning
from bncredit.losses import simulate

SCENARIOS = 2000 if QUICK else 500_000


def timed(job):
    """The result, and the least CPU seconds of three tries."""
    seconds = []
    for _ in range(1 if QUICK else 3):
        start = time.process_time()
        result = job()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def describe(label, result, ratio):
    risk = result.risk[result.risk["model"] == "contagion"]
    mean, es = (risk["std_error"] / risk["value"]).iloc[[0, -1]]
    defaults = result.default_rates.groupby("model")["probability"].sum()["contagion"]
    print(
        f"  {label:<26}{ratio:5.1f} plain runs, {defaults:5.1f} defaults a scenario, "
        f"error of the mean {mean:.2%} and of ES {es:.2%}"
    )


def main():
    for names in (30,) if QUICK else (30, 600):
        book, model = synthetic_book(names)
        run = partial(simulate, book, model, scenarios=SCENARIOS, levels=[0.999])
        plain, unit = timed(run)
        print(f"{names} names, {SCENARIOS:,} scenarios: a plain run takes {unit:.2f} s")
        describe("plain", plain, 1)
        issuers = book.issuers.index
        for label, named in {
            "one sovereign": issuers[:1],
            "two sovereigns": issuers[:2],
            "four sovereigns": issuers[:4],
            "four firms": issuers[-4:],
        }.items():
            result, seconds = timed(partial(run, defaults=named))
            describe(label, result, seconds / unit)
        table, seconds = timed(plain.hedges)
        print(f"  {f'{len(table)} hedges':<26}{seconds / unit:5.1f} plain runs")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    with workers(jobs=1):
        main()
