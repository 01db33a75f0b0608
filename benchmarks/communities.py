"""Communities: planted ones at the thesis's size, the noise bounds, and two real markets.

Name parts to run only those: planted, bounds, real. The last needs BNCREDIT_MARKET_DATA.

False finds in markets without communities, by noise bound (Marchenko-Pastur / shuffled / residual),
are 0 / 0 / 3 of 200 with resampled real returns, and 13 / 0 / 1 of 100 with Student t returns of
1.5 degrees. The first two give the same partition on both real markets, so the published formula is
the default. Five shuffled controls of the planted market give no communities, nor do those of the
real ones.

The real markets' sectors and regions are model-labelled. The charge is on equal BBB books.

- 53 CDX constituents: 3 communities, none of which splits, of modularity 0.035: consumer (23),
  energy with others (18), railways and health (12). Variation from the full sample is 0.64
  two-daily, with none found from weekly on, and 0.87 to 1 over half-years. R-squared is 0.57
  (global), 0.67 (sector) and 0.63 (community, subcommunity). The charge is 20.8% long and 7.7%
  long-short, in every model.
- 25 Datastream sovereigns and 28 banks: 4, of modularity 0.080: large banks (19), western
  sovereigns and two banks (16, which splits 11 + 5), eastern sovereigns (11), mostly Nordic banks
  (7). Variation is 0.46 to 0.70 over frequencies, and 0.43 to 1 over half-years. R-squared is 0.53
  (global), 0.64 (sector), 0.67 (region), 0.73 (both), 0.70 (community) and 0.72 (subcommunity). The
  charge is 18.9% long under the global model and 20.8% under the others, and 11.5% long-short.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from bncredit import read_spreads
from bncredit.datasets import synthetic_communities
from bncredit.errors import BncreditWarning
from bncredit.factors import find_communities, variation_of_information
from bncredit.factors._partition import Search, louvain, split_returns, within_sum
from bncredit.study import default_risk_charge

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
BOUNDS = ("marchenko-pastur", "shuffled", "residual")

# Model-labelled from the names, which is all that the files give.
CDX_SECTORS = {
    "Consumer": "SWY WHR WMT TGT HD KR NWL CVS DRI GIS AZO MAR MCD TOL LEN",
    "Industrial": "UNP NSC LUV LMT CSX HON CAT SHW WY DD EMN",
    "Energy": "RIG VLO DVN HAL APC FE AEP",
    "Health": "DGX MCK BAX BMY CAH AMG AHP",
    "Technology": "MOT NCP DIS OMC IBM HWP ARW",
    "Financial": "ALL WFC MET RDN SPG",
}
REGIONS = {
    "Core": "GERMANY FRANCE BELGIUM AUSTRIA BNP COMZ CRAG CRMU DB INGB KBCB RABO SOCG ABN",
    "Periphery": "HELLENIC IRELAND CYPRUS ITALY PORTUGAL SPAIN MONTE BBVA CAIX INTE SAB SANT UNIC",
    "East": "CZECH HUNGARY LITHUANIA BULGARIA CROATIA ESTONIA LATVIA POLAND ROMANIA SLOVAK "
    "SLOVENIA",
    "Nordic": "DENMARK ICELAND SWEDEN DANK SWEN NORD SEB SWED",
    "UK": "UK BARC HSBC LLOYDHLCO NWIDE NWGHOLDCO STANLNHCO",
}


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def planted():
    size = (65, 400) if QUICK else (786, 2608)
    market = synthetic_communities(*size, subcommunities=(4, 5, 4), subcommunity=0.05)
    find_communities(market.spreads.iloc[:300, :40], stability=False)  # loads the kernel
    found, seconds = timed(find_communities, market.spreads, stability=False)
    print(f"{size[0]} synthetic names by {size[1]:,} days: {seconds:.1f} s")
    for level in ("community", "subcommunity"):
        ours, truth = found.membership[level], market.groups[level]
        distance = variation_of_information(ours, truth)
        print(f"  {level}: {ours.nunique()} of {truth.nunique()}, variation {distance:.3f}")
    print(f"  with stability: {timed(find_communities, market.spreads)[1]:.1f} s")
    options = {"control": True, "stability": False, "shuffles": 1}
    controls = [find_communities(market.spreads, seed=n, **options).count for n in range(5)]
    print(f"  communities in 5 shuffled controls: {controls}")

    weights = found.group_part.to_numpy()
    ours, seconds = timed(louvain, weights, np.random.default_rng(0), 10)
    graph = nx.from_numpy_array(np.triu(weights, 1).clip(0))
    sets, peer = timed(nx.community.louvain_communities, graph, seed=0)
    theirs = pd.Series({node: n for n, nodes in enumerate(sets) for node in nodes}).sort_index()
    share = within_sum(weights, theirs.to_numpy()) / within_sum(weights, ours)
    print(f"  10 Louvain searches {seconds:.3f} s; one by NetworkX on the positive weights")
    print(
        f"  {peer:.3f} s ({10 * peer / seconds:.0f} times as long each), {share:.1%} of our score"
    )


def real_panels():
    folder = os.environ.get("BNCREDIT_MARKET_DATA")
    if not folder:
        print("BNCREDIT_MARKET_DATA is not set, so the real markets are left out")
        return
    vendor = Path(folder, "data", "vendor")
    cdx = read_spreads(vendor / "cdx-ig-constituents.xlsx")
    sectors = {f"C{t}1U5": name for name, tickers in CDX_SECTORS.items() for t in tickers.split()}
    yield "CDX constituents", cdx, pd.DataFrame({"sector": sectors})
    if QUICK:
        return
    files = [vendor / "datastream-sovereigns.xlsx", vendor / "banks-newest-first.csv"]
    both, banks = read_spreads(files), read_spreads(files[1]).issuers
    rows = {
        issuer: (region, "Bank" if issuer in banks else "Sovereign")
        for issuer in both.issuers
        for region, words in REGIONS.items()
        if set(issuer.upper().split()) & set(words.split())
    }
    yield "Sovereigns and banks", both, pd.DataFrame(rows, ["region", "sector"]).T


def bounds():
    """How often each bound finds communities in 53 names that have none."""
    rng, runs = np.random.default_rng(0), 1 if QUICK else 50
    shocks = {f"Student t, {n} degrees": lambda s, n=n: rng.standard_t(n, s) for n in (3, 1.5)}
    for name, panel, _ in () if QUICK else real_panels():
        returns = np.log(panel.quotes.where(panel.quotes > 0)).diff()
        own = [column.dropna().to_numpy() for _, column in returns.items()]
        shocks[f"{name}, resampled"] = lambda s, own=own: np.column_stack(
            [rng.choice(column, s[0]) for column in own[: s[1]]]
        )
    rows = {}
    for name, draw in shocks.items():
        for market in (0.0, 0.3):
            counts = dict.fromkeys(BOUNDS, 0)
            for _ in range(runs):
                noise = draw((1000, 53))
                common = (market / (1 - market)) ** 0.5 * rng.standard_normal((1000, 1))
                table = pd.DataFrame(noise / noise.std(axis=0) + common)
                for bound in BOUNDS:
                    counts[bound] += split_returns(table, Search(bound), rng).count > 0
            rows[name, f"market share {market}"] = counts
    print(f"\nFalse finds in {runs} markets of 53 names by 1,000 days with no communities")
    print(pd.DataFrame(rows).T.to_string())


def real():
    for name, panel, groups in real_panels():
        found = find_communities(panel, groups, stability=not QUICK)
        print(f"\n{name}\n{found.splits.round(3).to_string()}")
        for label in groups:
            print(found.composition(label, within="subcommunity").to_string())
        for stable in filter(None, (found.by_frequency, found.by_window)):
            samples = stable.samples
            print(f"By {samples.index.name}: communities {samples['communities'].tolist()}")
            print(f"  variation from the full sample {samples['variation'].round(2).tolist()}")
        for bound in () if QUICK else BOUNDS[1:]:
            other = find_communities(panel, noise=bound, stability=False).membership["subcommunity"]
            distance = variation_of_information(other, found.membership["subcommunity"])
            print(f"With the {bound} bound: {other.nunique()} groups, variation {distance:.2f}")
        print("Shuffled control:", find_communities(panel, control=True, stability=False).count)
        result = default_risk_charge(panel, groups=groups, scenarios=10**4 if QUICK else 10**6)
        table = result.comparison.fit[
            ["factors", "r_squared_mean", "r_squared_others", "error_rms"]
        ]
        charges = result.charge.pivot(index="model", columns="book", values=["value", "es"])
        print(
            table.join(charges.set_axis(charges.columns.map(" ".join), axis=1)).round(3).to_string()
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    for part in (planted, bounds, real):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
