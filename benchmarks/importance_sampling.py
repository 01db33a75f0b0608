"""Importance sampling against plain sampling and the exact distribution, over repeated seeds.

The book is synthetic: a sovereign and 17 firms on one factor, whose default counts follow from
quadrature. `ratio` is the variance of plain sampling over that of importance sampling, `bias` is in
standard errors of the mean over seeds, and `cover` is the share of 95% intervals that hold the
exact value.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bncredit.errors import BncreditWarning
from bncredit.losses import read_portfolio, simulate

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.losses import plain

SEEDS, SCENARIOS = (3, 5000) if os.environ.get("BNCREDIT_QUICK") == "1" else (300, 50_000)


def exact_values(table):
    rows, values = [], plain.LOSS * np.arange(len(table) + 1)
    for model in ("standard", "contagion"):
        chances = plain.count_distribution(table, model == "contagion")
        for level in (0.99, 0.995, 0.999, 0.9999):
            var, es = plain.plain_measures(values, chances, level)
            rows += [(model, "var", level, var), (model, "es", level, es)]
    return pd.DataFrame(rows, columns=["model", "measure", "level", "exact"])


def over_seeds(table, **options):
    book = read_portfolio(table)
    runs = [simulate(book, scenarios=SCENARIOS, seed=seed, **options).risk for seed in range(SEEDS)]
    risk = pd.concat(runs).merge(exact_values(table))
    risk["cover"] = risk["exact"].between(risk["lower"], risk["upper"])
    groups = risk.groupby(["measure", "model", "level"], sort=False)
    found = groups[["exact", "value", "cover"]].mean()
    found["bias"] = (found["value"] - found["exact"]) / groups["value"].sem()
    return found.assign(variance=groups["value"].var())


def main():
    warnings.simplefilter("ignore", BncreditWarning)  # plain sampling is thin at 99.99%
    table = plain.one_factor_book()
    usual, tilted = over_seeds(table), over_seeds(table, importance_sampling=True)
    tilted["ratio"] = usual["variance"] / tilted["variance"]
    tilted["plain_cover"] = usual["cover"]
    print(f"ES over {SEEDS} seeds of {SCENARIOS:,} scenarios")
    print(tilted.loc["es"].drop(columns="variance").round(3).to_string())
    print("VaR")
    print(tilted.loc["var", ["exact", "value", "cover", "plain_cover"]].round(3).to_string())


if __name__ == "__main__":
    main()
