"""The default `compare` on a wide synthetic market, and how each estimator's time grows.

    python benchmarks/compare.py [whole] [growth]

The default is the first.
"""

import os
import sys
import time
import warnings

import pandas as pd
from threadpoolctl import threadpool_limits

import bncredit
from bncredit.contagion import ESTIMATORS, make_estimator
from bncredit.contagion.internal import gamma_rows, source_sets
from bncredit.datasets import synthetic_market
from bncredit.errors import BncreditWarning

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
FEW, MANY, DAYS = (4, 6, 400) if QUICK else (18, 180, 1300)
SETTINGS = {"replicates": 5, "networks": 3, "states": (2, 4), "starts": 1} if QUICK else {}


def events_of(issuers, days=DAYS):
    return bncredit.find_drawups(synthetic_market(issuers, days).spreads)


def whole():
    events = events_of(MANY)
    wall, cpu = time.perf_counter(), time.process_time()
    result = bncredit.compare(events, settings=SETTINGS)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    count = len(result.settings["estimators"])
    print(f"{count} estimators on {MANY} issuers and {DAYS} days: {wall:.0f} s, {cpu:.0f} s of CPU")


@threadpool_limits.wrap(limits=1)
def growth():
    """CPU seconds of one fit and its answers. A comparison has six of each."""
    seconds = {}
    for issuers in (FEW, MANY):
        events = events_of(issuers)
        cases = source_sets(events.issuers, [1, 3], 60, 0)
        for name in ESTIMATORS:
            start = time.process_time()
            fitted = make_estimator(name, **SETTINGS).fit(events)
            middle = time.process_time()
            gamma_rows(fitted, cases, events.issuers)
            seconds[name, f"{issuers}: fit"] = middle - start
            seconds[name, f"{issuers}: answers"] = time.process_time() - middle
    print(pd.Series(seconds).unstack(sort=False).round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    quick = {"replicates": 3, "networks": 2, "states": (2, 4), "starts": 1}
    bncredit.compare(events_of(4, 400), folds=2, settings=quick)  # loads the kernels
    for study in sys.argv[1:] or ["whole"]:
        {"whole": whole, "growth": growth}[study]()
