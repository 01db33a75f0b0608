"""The test of change: its size and power on synthetic markets, and its time on a real one.

    python benchmarks/change.py [size] [power] [networks] [euro18]

Each study takes about a minute at most. euro18 needs $BNCREDIT_MARKET_DATA.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bncredit
from bncredit.contagion import NetworkEstimator, RegimeNetwork
from bncredit.contagion.internal import change_tests
from bncredit.errors import BncreditWarning
from bncredit.spreads import Events

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
ISSUERS, DAYS = 12, 650
# Each issuer but the first takes its parent's jumps, mostly on the same day.
PARENTS = [0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 5]


def period(rng, days=DAYS, shocks=1.0, passed=0.55, unrelated=0.0, seen=1.0, parents=PARENTS):
    """Drawups that arise alone or pass down a tree, with `unrelated` ones, and `seen` in part."""
    own = np.where(np.arange(ISSUERS), 0.035, 0.08) * shocks
    jumps, passed = rng.random((days, ISSUERS)) < own, np.broadcast_to(passed, ISSUERS)
    for child in range(1, ISSUERS):
        hit = np.flatnonzero(jumps[:, parents[child]] & (rng.random(days) < passed[child]))
        hit += rng.choice(3, len(hit), p=(0.8, 0.15, 0.05))
        jumps[hit[hit < days], child] = True
    jumps |= rng.random(jumps.shape) < unrelated
    jumps &= rng.random(jumps.shape) < seen
    jumps[1:] &= ~jumps[:-1]  # the day after a drawup is a rise
    return jumps


def copula(rng, rate, loading=0.7):
    """A Gaussian factor's tails."""
    noise = np.sqrt(1 - loading**2) * rng.standard_normal((DAYS, ISSUERS))
    moves = loading * rng.standard_normal((DAYS, 1)) + noise
    return moves > np.quantile(moves, 1 - rate)


def both(first, second):
    return lambda rng: (period(rng, **first), period(rng, **second))


LAST_CUT = np.where(np.arange(ISSUERS) == 11, 0, 0.55)
SAME_LINKS = {
    "nothing changes": both({}, {}),
    "nothing changes, 100 days after": both({"days": 1200}, {"days": 100}),
    "no links, twice the jumps": both({"passed": 0}, {"passed": 0, "shocks": 2}),
    "1.25 times the shocks": both({}, {"shocks": 1.25}),
    "twice the shocks": both({}, {"shocks": 2}),
    "twice the shocks, 200 days after": both({"days": 1100}, {"days": 200, "shocks": 2}),
    "twice the shocks at the root": both({}, {"shocks": np.r_[2, np.ones(ISSUERS - 1)]}),
    "as many unrelated jumps again": both({}, {"unrelated": 0.08}),
    "half of the jumps unseen": both({}, {"seen": 0.5}),
    "one copula, twice the tail": lambda rng: (copula(rng, 0.06), copula(rng, 0.12)),
}
CHANGED_LINKS = {
    "all links appear": both({"passed": 0, "shocks": 2}, {}),
    "links weaken from 0.55 to 0.3": both({}, {"passed": 0.3, "shocks": 1.4}),
    "one link of 11 ends": both({}, {"passed": LAST_CUT}),
    "three issuers change parent": both({}, {"parents": [*PARENTS[:9], 1, 6, 8]}),
    "the same, and twice the shocks": both({}, {"parents": [*PARENTS[:9], 1, 6, 8], "shocks": 2}),
    "a copula's loading from 0.5 to 0.8": lambda rng: (
        copula(rng, 0.08, 0.5),
        copula(rng, 0.08, 0.8),
    ),
}


def rejections(cases, markets, permutations, networks):
    rows = []
    for number, (case, draw) in enumerate(cases.items()):
        for seed in range(2 if QUICK else markets):
            before, after = draw(np.random.default_rng([number, seed]))
            events = Events.from_drawups(pd.DataFrame(np.vstack([before, after]) * 1))
            result = change_tests(events, [len(before)], networks, permutations, None, seed)
            p_values = result.tests.set_index("statistic")["p_value"]
            pairs = result.gammas.groupby("estimator", sort=False)["excess_p_value"].min()
            every = pd.concat([p_values, pairs.add_prefix("some pair: ")])
            rows.append((every <= 0.05).rename(case))
    table = pd.DataFrame(rows).groupby(level=0, sort=False).mean()
    print(f"\nShare of {markets} markets with p <= 0.05, from {permutations} permutations")
    print((table.T if networks else table).round(3).to_string(), flush=True)


def size():
    rejections(SAME_LINKS, 100, 39, {})


def power():
    rejections(CHANGED_LINKS, 50, 39, {})


def networks():
    cases = {
        "no change": both({}, {}),
        "parents change": CHANGED_LINKS["three issuers change parent"],
    }
    estimators = {
        "bayesian-network": NetworkEstimator(replicates=15),
        "regime-network": RegimeNetwork(replicates=0),
    }
    rejections(cases, 60, 19, estimators)


def euro18():
    if QUICK or not (folder := os.environ.get("BNCREDIT_MARKET_DATA")):
        return print("euro18: skipped, since it needs BNCREDIT_MARKET_DATA and a full run")
    panel = bncredit.read_spreads(Path(folder) / "data/euro18/spreads.csv")
    middle = panel.quotes.index[len(panel.quotes) // 2]
    bncredit.experiment(panel, breaks=middle, permutations=19, replicates=3)  # loads the kernels
    wall, cpu = time.perf_counter(), time.process_time()
    result = bncredit.experiment(panel, breaks=middle)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"\neuro18, a break at {middle:%Y-%m-%d}: {wall:.1f} s, {cpu:.1f} s of CPU")
    print(result.change.round(3).to_string(index=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    studies = {study.__name__: study for study in (size, power, networks, euro18)}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"unknown study {', '.join(sorted(unknown))}; known are {', '.join(studies)}")
    for name in sys.argv[1:] or studies:
        studies[name]()
