"""How far `extremes` and the t copula can be trusted.

    python benchmarks/extremes.py [STUDY ...]

On synthetic markets: recovery, speed. On real ones, under $BNCREDIT_MARKET_DATA: markets,
backtest, links, capital. The default is all.
"""

import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import bncredit
from bncredit._core.normal import bivariate_normal_cdf
from bncredit.contagion import RegimeNetwork, TCopula
from bncredit.contagion.internal import given_one
from bncredit.errors import BncreditWarning
from bncredit.spreads import Events

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
FOLDER = os.environ.get("BNCREDIT_MARKET_DATA")
REAL = {
    "euro18": "euro18/spreads.csv",
    "CDX constituents": "vendor/cdx-ig-constituents.xlsx",
    "Bloomberg sovereigns": "vendor/bloomberg-sovereigns.xlsx",
}
MORE = {
    "European banks": "vendor/banks-newest-first.csv",
    "Datastream sovereigns": "vendor/datastream-sovereigns.xlsx",
}


def show(title, table, digits=3):
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def synthetic(loadings, dof, seed, days=1300):
    """Daily changes from a one-factor t copula, or a Gaussian one if `dof` is None."""
    rng = np.random.default_rng(seed)
    own = rng.standard_normal((days, len(loadings))) * np.sqrt(1 - loadings**2)
    moves = rng.standard_normal((days, 1)) * loadings + own
    if dof is not None:
        moves /= np.sqrt(rng.chisquare(dof, (days, 1)) / dof)
    returns = pd.DataFrame(0.01 * moves).add_prefix("N")
    return replace(Events.from_drawups((returns.shift(-1) > 0.012) * 1.0), returns=returns)


def recovery():
    """Sums of t changes have no t copula, so only the Gaussian market has overlapping rises."""
    loadings, rows = np.linspace(0.9, 0.4, 10), []
    for label, dof, horizon in (("t, 5 dof, 1 day", 5, 1), ("Gaussian, 4 days", None, 4)):
        for seed in range(1 if QUICK else 40):
            events = synthetic(loadings, dof, seed)
            result = bncredit.extremes(events, "N0", horizon=horizon, rarities=[0.1, 0.01, 3e-4])
            for rarity, own in result.table.groupby("rarity"):
                rho, edge = loadings[0] * loadings[1:], special.ndtri(rarity)
                true = bivariate_normal_cdf(edge, edge, rho) / rarity
                true = given_one(rarity, rarity, rho, dof) if dof else true
                covered = ((own["lower"] <= true) & (true <= own["upper"])).mean()
                rows.append(
                    {
                        "market": label,
                        "rarity": rarity,
                        "true": true.mean(),
                        "fitted": own["fitted"].mean(),
                        "absolute error": (own["fitted"] - true).abs().mean(),
                        "coverage": covered if own["observed"].notna().all() else np.nan,
                        "1 / dof": 1 / result.copula.dof_,
                        "tail dependence": result.copula.tail_dependence_["N0"].iloc[1:].mean(),
                    }
                )
    show(
        "Synthetic, 10 issuers by 1,300 days",
        pd.DataFrame(rows).groupby(["market", "rarity"]).mean(),
    )


def speed():
    def seconds(work, repeats):
        start = time.process_time()
        found = [work() for _ in range(repeats)]
        return (time.process_time() - start) / repeats, np.ravel(found[0])

    rho, edge = np.linspace(0.2, 0.8, 3 if QUICK else 17), special.stdtrit(5, 3e-4)
    peers = [stats.multivariate_t(shape=[[1, r], [r, 1]], df=5, seed=0) for r in rho]
    ours, exact = seconds(lambda: given_one(3e-4, 3e-4, rho, 5), 50)
    theirs, rough = seconds(lambda: [peer.cdf([edge, edge]) / 3e-4 for peer in peers], 3)
    print(f"\nGammas at 3 bp: {theirs / ours:.0f} times as fast as SciPy's multivariate_t.cdf,")
    print(f"whose median relative error there is {np.median(np.abs(rough / exact - 1)):.0%}")
    for issuers in (6,) if QUICK else (18, 125):
        events = synthetic(np.linspace(0.9, 0.4, issuers), 5, 0)
        copula = TCopula().fit(events)
        fit = seconds(lambda e=events: TCopula().fit(e).dof_, 5)[0]
        ask = seconds(lambda c=copula: c.predict(["N0", "N1", "N2"]), 5)[0]
        print(f"{issuers} issuers: a fit {fit * 1e3:.0f} ms, three sources {ask * 1e3:.0f} ms")


def markets():
    for name, file in REAL.items():
        events = bncredit.find_drawups(Path(FOLDER) / "data" / file, min_coverage=0)
        result = bncredit.extremes(events, rarities=[0.1, 0.025, 0.01])
        table = result.table.dropna()
        table = table.assign(above=table.eval("fitted > upper"), below=table.eval("fitted < lower"))
        means = table.groupby("rarity")[["observed", "fitted", "above", "below"]].mean()
        size = f"{len(events.issuers)} issuers, {len(events.drawups)} days"
        show(f"{name}: {size}, {result.copula.dof_:.1f} degrees of freedom", means)


def backtest():
    for name, file in REAL.items():
        events = bncredit.find_drawups(Path(FOLDER) / "data" / file)
        result = bncredit.extremes(events, rarities=0.01, backtest=True)
        show(f"{name}: walk-forward, {len(events.issuers)} issuers", result.backtest)


def links():
    """What the cascade assumes, at a rarity that gives enough shocks to tell."""
    estimators = {"gaussian": "gaussian", "regime-network": RegimeNetwork(replicates=0)}
    for name, file in (REAL | MORE).items():
        events = bncredit.find_drawups(Path(FOLDER) / "data" / file)
        scores = bncredit.extremes(events, rarities=0.025, backtest=True, estimators=estimators)
        table = scores.backtest.set_index("estimator").loc[:, "linked_cases":]
        show(f"{name}: walk-forward at 2.5%, {len(events.issuers)} issuers", table)


def capital():
    folder = Path(FOLDER) / "data/euro18"
    estimators = ["t-copula", "regime-network", "bayesian-network"]
    result = bncredit.run(
        folder / "spreads.csv", folder / "portfolio.csv", estimators=estimators, refits=0
    )
    risk = result.risk.query("measure == 'es' and level == 0.999").set_index("model")
    linked = result.contagion.query("linked")
    groups = linked.assign(
        capped=linked["adjustment"] == "capped", raised=linked["adjustment"] == "raised"
    ).groupby("estimator")
    table = groups.agg({"gamma": "mean", "issuer": "count", "capped": "sum", "raised": "sum"})
    show("euro18: 99.9% ES", risk[["value", "std_error"]].join(table))


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    studies = [
        recovery,
        speed,
        *([markets, backtest, links, capital] if FOLDER and not QUICK else []),
    ]
    for study in studies:
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            study()
