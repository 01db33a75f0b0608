"""The regime network's time as a market grows, beside `latent-regime` and the published network.

The markets are synthetic, with a common shock. 18 issuers by 1,300 days is the size of euro18.
"""

import os
import time
import warnings

import pandas as pd

from bncredit.contagion import LatentRegime, NetworkEstimator, RegimeNetwork
from bncredit.datasets import synthetic_market
from bncredit.errors import BncreditWarning
from bncredit.spreads import Events

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
SHAPES = [(6, 200)] if QUICK else [(18, 1300), (200, 1300), (200, 2600), (200, 5200)]


def timed(call, *arguments):
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def main():
    rows = {}
    for issuers, days in [(6, 200), *SHAPES]:  # the first loads the kernels
        market = synthetic_market(issuers, days, sovereigns=1 + issuers // 40, market_shock=0.5)
        events, row = Events.from_drawups(market.drawups), {}
        fitted, row["fit"] = timed(RegimeNetwork().fit, events)
        row["fit, no strengths"] = timed(RegimeNetwork(replicates=0).fit, events)[1]
        answer, row["query"] = timed(fitted.network_.query, dict.fromkeys(events.issuers[:2], "1"))
        if issuers < 100:
            row["latent-regime"] = timed(LatentRegime().fit, events)[1]
            row["published"] = timed(NetworkEstimator().fit, events)[1]
        rows[issuers, days] = row | {"links": len(fitted.links_), "inference": answer.inference}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["issuers", "days"])
    print(f"Seconds\n{table.loc[SHAPES].round(3).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    main()
