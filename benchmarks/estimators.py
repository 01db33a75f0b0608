"""How far the estimators, placebos and intervals can be trusted.

    python benchmarks/estimators.py [STUDY ...]

BNCREDIT_ESTIMATOR=NAME limits the synthetic studies to one estimator.

On synthetic markets: size, power, coverage, ranges, links.
On real ones, under $BNCREDIT_MARKET_DATA: weaknesses, bnlearn, regressions, lead.
The default is all, which takes about 10 CPU minutes. docs/validation.md has the league's command.
"""

import os
import sys
import time
import warnings
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

import bncredit
from bncredit.bayesnet import Dag, fit_network
from bncredit.contagion import (
    CoVaR,
    Granger,
    NetworkEstimator,
    RegimeNetwork,
    gamma_intervals,
    placebo,
)
from bncredit.datasets import synthetic_market
from bncredit.errors import BncreditWarning
from bncredit.losses import TwoThreshold
from bncredit.spreads import Events
from bncredit.study import risk_range

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
FOLDER = os.environ.get("BNCREDIT_MARKET_DATA")
# Synthetic markets for each estimator: fewer for the slower ones.
MARKETS = {"bayesian-network": 24, "countryrank": 60, "latent-regime": 8, "regime-network": 24}
REFITS = {"bayesian-network": 199, "countryrank": 199, "latent-regime": 79, "regime-network": 199}
if QUICK:
    MARKETS, REFITS = {"countryrank": 2}, {"countryrank": 39}
elif only := os.environ.get("BNCREDIT_ESTIMATOR"):
    MARKETS = {only: MARKETS[only]}
REAL = {
    "euro18": "euro18/spreads.csv",
    "CDX constituents": "vendor/cdx-ig-constituents.xlsx",
    "Datastream sovereigns": "vendor/datastream-sovereigns.xlsx",
}
OTHERS = {
    "Bloomberg sovereigns": "vendor/bloomberg-sovereigns.xlsx",
    "European banks": "vendor/banks-newest-first.csv",
    "German names": "vendor/one-file-per-name",
}


def show(title, table, digits=3):
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def synthetic(name, **options):
    for seed in range(1000, 1000 + MARKETS[name]):
        market = synthetic_market(seed=seed, **options)
        yield seed, market, Events.from_drawups(market.drawups)


def real(file):
    return bncredit.find_drawups(Path(FOLDER) / "data" / file)


def over_markets(rows, keys):
    """Means with standard errors. Pairs of one market are dependent, so markets are the sample."""
    groups = pd.DataFrame(rows).groupby(keys, sort=False)
    table = groups.agg(["mean", "sem"])
    table["markets", ""] = groups.size()
    return table


def planted(table, market):
    arcs = set(zip(market.arcs["from"], market.arcs["to"], strict=True))
    return np.array([pair in arcs for pair in zip(table["source"], table["issuer"], strict=True)])


def size():
    rows = []
    for name in MARKETS:
        for seed, _, events in synthetic(name, links=False):
            result = placebo(name, events, refits=REFITS[name] // 2, seed=seed)
            table = result.table
            row = {f"p<={level}": (table["p_value"] <= level).mean() for level in (0.05, 0.1)}
            row |= table[["gamma", "excess"]].mean().to_dict()
            if result.edges is not None:
                row |= {"edges": result.edges, "chance": result.chance_edges.mean()}
            rows.append({"estimator": name, **row})
    show("Placebo on synthetic markets without links", over_markets(rows, "estimator"))


def power():
    rows = []
    for name in MARKETS:
        for seed, market, events in synthetic(name):
            table = placebo(name, events, refits=REFITS[name] // 2, seed=seed).table
            arcs = table[planted(table, market)]
            found = (arcs["p_value"] <= 0.05).mean()
            rows.append({"estimator": name, "p<=0.05": found, "excess": arcs["excess"].mean()})
    show("Placebo on planted arcs", over_markets(rows, "estimator"))


def coverage():
    rows = []
    for name in MARKETS:
        for seed, market, events in synthetic(name):
            sources = events.issuers[: 2 if QUICK else None]
            table = gamma_intervals(name, events, sources, refits=REFITS[name], seed=seed).table
            truth = pd.concat({source: market.true_gamma(source) for source in sources})
            true = truth[pd.MultiIndex.from_frame(table[["source", "issuer"]])].to_numpy()
            covered = (table["lower"] <= true) & (true <= table["upper"])
            for pairs, own in (
                ("planted arcs", planted(table, market)),
                ("from the sovereign", table["source"] == sources[0]),
                ("all", slice(None)),
            ):
                bias = (table["gamma"] - true)[own].mean()
                row = {"covered": covered[own].mean(), "bias": bias}
                rows.append({"estimator": name, "pairs": pairs, **row})
    show("95% intervals against the true gamma", over_markets(rows, ["estimator", "pairs"]))


def ranges():
    rows, options = [], {"scenarios": 20_000 if QUICK else 200_000, "levels": [0.999]}
    for name in [name for name in MARKETS if name != "latent-regime"]:
        for seed, market, events in synthetic(name):
            book, sovereign = market.portfolio.assign(beta=market.beta.values), events.issuers[0]
            intervals = gamma_intervals(name, events, sovereign, refits=REFITS[name], seed=seed)
            found = risk_range(intervals, book, seed=seed, **options).table
            truth = {"true": TwoThreshold(market.true_gamma(sovereign))}
            true = bncredit.simulate(book, None, truth, seed=seed, **options)
            for row in found.itertuples():
                covered = row.lower <= true.value("true", row.measure, row.level) <= row.upper
                rows.append({"estimator": name, "measure": row.measure, "covered": covered})
    title = "95% ranges at 99.9% against the true gammas' figure on the same scenarios"
    show(title, over_markets(rows, ["estimator", "measure"]))


def links():
    rows = []
    for planting in (False, True):
        for shock in (0, 0.5, 0.9):
            for seed in range(1000, 1002 if QUICK else 1024):
                market = synthetic_market(links=planting, market_shock=shock, seed=seed)
                fitted = RegimeNetwork(replicates=0).fit(Events.from_drawups(market.drawups))
                found, true = (
                    set(map(frozenset, zip(arcs["from"], arcs["to"], strict=True)))
                    for arcs in (fitted.links_, market.arcs)
                )
                counts = {"found": len(found & true), "false": len(found - true)}
                rows.append({"planted": len(true), "market shock": shock, **counts})
    show("Direct links of the regime network", over_markets(rows, ["planted", "market shock"]))


def lead():
    rows = {}
    few = {"Markit names": "vendor/markit", "BBVA and SANT": "vendor/mixed-scale"}
    for market, file in (REAL | OTHERS | few).items():
        names = ["regime-network", "countryrank"]
        result = bncredit.compare(real(file), names, settings={"replicates": 0})
        table = result.differences.query("estimator == @names[0] and reference == @names[1]")
        table = table[table["measure"] == "brier"].set_index("sources")
        for size, row in table[["difference", "lower", "upper"]].iterrows():
            rows[market, size] = 100 * row / brier(result).loc["countryrank", size]
    show("regime-network against CountryRank: Brier score, in per cent", pd.DataFrame(rows).T, 2)


def weaknesses():
    events, rows = real(REAL["euro18"]), {}
    for name, estimator in {
        "bayesian-network": "bayesian-network",
        "one climb": NetworkEstimator(replicates=0),
        "one climb, own-drawup": NetworkEstimator(replicates=0, lag_encoding="own"),
        "countryrank": "countryrank",
    }.items():
        result = placebo(estimator, events, "ITALY")
        table = result.table
        rows[name] = table[["gamma", "baseline", "excess"]].mean().to_dict()
        rows[name]["below baseline"] = (table["gamma"] < table["baseline"]).mean()
        if result.edges is not None:
            rows[name] |= {"edges": result.edges, "chance": result.chance_edges.mean()}
    show("euro18: means given ITALY, and the placebo", pd.DataFrame(rows).T)


def brier(result):
    return result.scores.pivot_table("brier", "estimator", "sources", sort=False)


class BnlearnAverage:
    """The published method with bnlearn's own bootstrap, climb and averaging."""

    def fit(self, events):
        import pybnlearn

        states = events.states().reset_index(drop=True)
        pybnlearn.set_seed(1)
        graph = pybnlearn.averaged_network(pybnlearn.boot_strength(states), threshold=0.5)
        self.network = fit_network(states, Dag(events.issuers, pybnlearn.cextend(graph).arcs))
        return self

    def predict(self, sources):
        batch = self.network.query_many([dict.fromkeys(sources, "1")])
        return pd.Series(1 - batch.probabilities[0, :, 0], self.network.dag.nodes)


def bnlearn():
    estimators = [NetworkEstimator(replicates=200), BnlearnAverage()]
    with bncredit.workers(1):
        result = bncredit.compare(real(REAL["euro18"]), estimators)
    show("euro18, graphs averaged over 200 replicates: Brier score", brier(result))


def regressions():
    """Our regressions for each pair against statsmodels', in CPU time and in their answers."""
    import statsmodels.api as sm
    from statsmodels.tsa.stattools import grangercausalitytests

    events, rows = real(REAL["euro18"]), {}
    events = events.select(events.issuers[:8])
    changes = events.returns.dropna()

    def slope(source, issuer):
        return (
            sm.QuantReg(changes[issuer], sm.add_constant(changes[source])).fit(0.95).params[source]
        )

    def statistic(source, issuer):
        return grangercausalitytests(changes[[issuer, source]], [2])[2][0]["ssr_ftest"][0]

    for ours, table, peer in ((CoVaR(), "slopes_", slope), (Granger(), "statistics_", statistic)):
        ours.fit(events)  # which loads its libraries
        start = time.process_time()
        found = getattr(ours.fit(events), table)
        middle = time.process_time()
        theirs = {pair: peer(*pair) for pair in permutations(events.issuers, 2)}
        rows[type(ours).__name__] = {
            "times as fast": (time.process_time() - middle) / (middle - start),
            "largest difference": max(abs(found.loc[pair] - v) for pair, v in theirs.items()),
        }
    show("56 pairs of euro18 against statsmodels", pd.DataFrame(rows).T, 12)


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    on_real = [weaknesses, bnlearn, regressions, lead]
    studies = {study.__name__: study for study in [size, power, coverage, ranges, links, *on_real]}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"unknown study {', '.join(sorted(unknown))}; known are {', '.join(studies)}")
    for name in sys.argv[1:] or studies:
        if studies[name] in on_real and (QUICK or not FOLDER):
            print(f"{name}: skipped, since it needs BNCREDIT_MARKET_DATA and a full run")
        else:
            studies[name]()
