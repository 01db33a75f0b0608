"""The regime network's time and memory as a market grows, with its refits.

The markets are synthetic, with a common shock. 18 issuers by 1,300 days is the size of euro18, and
786 by 2,600 that of the thesis. Strengths and refits take a time in proportion to their number, so
a few are timed, and scaled to the defaults of a run: 1,000 replicates, and 199 refits of each kind.
With `--whole`, all are made. Refits are asked for each sovereign's gammas and each link's.
"""

import os
import resource
import sys
import time
import warnings

import pandas as pd

from bncredit.contagion import RegimeNetwork, gamma_intervals, placebo
from bncredit.datasets import synthetic_market
from bncredit.errors import BncreditWarning
from bncredit.spreads import Events

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
SHAPES = [(6, 200)] if QUICK else [(18, 1300), (200, 1300), (200, 2600), (200, 5200), (786, 2600)]
CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


def timed(call, *arguments, **options):
    start = CLOCK()
    return call(*arguments, **options), CLOCK() - start


def measure(issuers, days):
    whole = "--whole" in sys.argv or issuers == 18
    replicates, refits, sovereigns = 1000 if whole else 40, 199 if whole else 11, 1 + issuers // 40
    market = synthetic_market(issuers, days, sovereigns=sovereigns, market_shock=0.5)
    events, row = Events.from_drawups(market.drawups), {}
    row["fit"] = timed(RegimeNetwork(replicates=0).fit, events)[1]
    fitted, seconds = timed(RegimeNetwork(replicates=replicates).fit, events)
    row["strengths"] = (seconds - row["fit"]) * 1000 / replicates
    links = fitted.links_[["from", "to"]].to_numpy().tolist()
    pairs = [(source, name) for source in events.issuers[:sovereigns] for name in events.issuers]
    pairs = pd.DataFrame(pairs + links + [link[::-1] for link in links], None, ["source", "issuer"])
    pairs = pairs[pairs["source"] != pairs["issuer"]]
    cases = [[source] for source in pairs["source"].unique()]
    row["all gammas"] = once = timed(fitted._predict_many, cases)[1]
    for name, job in (("placebo", placebo), ("intervals", gamma_intervals)):
        row[name] = (
            once + (timed(job, fitted, events, pairs, refits=refits)[1] - once) * 199 / refits
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return row | {"total": sum(row.values()), "links": len(links), "peak MB": round(peak)}


def main():
    measure(6, 200)  # which loads the kernels
    table = pd.DataFrame([measure(*shape) for shape in SHAPES])
    table.index = pd.MultiIndex.from_tuples(SHAPES, names=["issuers", "days"])
    print(f"Seconds\n{table.round(2).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    main()
