"""What the cascade's add-on is made of: on the spreads, with its links turned, and by chance.

    python benchmarks/headline.py

Uses euro18 if BNCREDIT_MARKET_DATA is set, and the synthetic files in data/ if not.
"""

import os
import warnings
from pathlib import Path

import numpy as np

import bncredit
from bncredit.datasets import synthetic_market
from bncredit.losses import Cascade

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
REAL = os.environ.get("BNCREDIT_MARKET_DATA")
FOLDER = Path(REAL) / "data/euro18" if REAL and not QUICK else Path(__file__).parents[1] / "data"
TAIL = {"importance_sampling": True, "scenarios": 2000 if QUICK else 200_000}


def run(spreads, book, **options):
    options |= {"estimators": "regime-network", "replicates": 0, "refits": 0}
    return bncredit.run(spreads, book, **options, **TAIL)


def show(label, results):
    shares = np.array([(result.cascade.add_on.share, result.add_on.share) for result in results])
    cells = (f"{row.mean():7.1%} ({row.min():.1%} to {row.max():.1%})" for row in shares.T)
    print(f"{label:<28}cascade {next(cells):<30}published gamma {next(cells)}", flush=True)


def turned(result):
    """The add-on with each learned link between two sovereigns or two firms the other way round,
    at the same joint probability."""
    book, links = result.losses.portfolio, result.cascade.links.copy()
    pds, is_firm = book.issuers["pd"], book.issuers["sector"] != "Government"
    alike = links["source"].map(is_firm) == links["issuer"].map(is_firm)
    turn = (links["kind"] == "learned") & alike
    joint = links["gamma_used"] * links["source"].map(pds)
    links.loc[turn, "gamma"] = (joint / links["issuer"].map(pds)).clip(upper=1)
    links.loc[turn, ["source", "issuer"]] = links.loc[turn, ["issuer", "source"]].to_numpy()
    models = {"as run": Cascade(result.cascade.links), "turned": Cascade(links)}
    total = bncredit.simulate(book, result.factor_model, models, **TAIL).contributions().total
    print(total[["model", "value", "contagion", "contagion_std_error"]].round().to_string())


def main():
    warnings.simplefilter("ignore")
    spreads, book = bncredit.read_spreads(FOLDER / "spreads.csv").quotes, FOLDER / "portfolio.csv"
    show("The spreads", [result := run(spreads, book)])
    print(result.cascade.parts.round(2).to_string())
    turned(result)
    rng, changes = np.random.default_rng(0), np.log(spreads).diff().fillna(0)
    shifted = [
        changes.apply(lambda column: np.roll(column, rng.integers(len(column))))
        for _ in range(1 if QUICK else 10)
    ]
    show("Shifted out of step", [run(spreads.iloc[0] * np.exp(s.cumsum()), book) for s in shifted])
    for label, links in () if QUICK else (("planted", True), ("no", False)):
        markets = [synthetic_market(links=links, seed=seed) for seed in range(3)]
        runs = [run(market.spreads, market.portfolio, factor_model="global") for market in markets]
        show(f"Synthetic, {label} links", runs)


if __name__ == "__main__":
    main()
