"""The structural paper's study: 800 obligors under true, estimated and no contagion weights.

Usage: python benchmarks/structural_study.py [HISTORIES]

The weights are estimated from 250 days of synthetic PDs. The paper does so once. Each further
history has its own true weights and shows how much the outcome owes to luck.
"""

import os
import sys
import time
import warnings

import numpy as np
import pandas as pd

from bncredit.datasets._structural import synthetic_pd_history
from bncredit.errors import BncreditWarning
from bncredit.losses._rivals import Structural, compare_mechanisms, fit_structural

QUICK = bool(os.environ.get("BNCREDIT_QUICK"))
CORRELATION = 0.3
LEVELS = (0.99, 0.999, 0.9999)


def study(size, scenarios, seed):
    data = synthetic_pd_history(size, size, seed=seed)
    started = time.process_time()
    fit = fit_structural(data.history, data.weights, correlation=CORRELATION, replicates=0)
    fitted = time.process_time()
    # Naming the two parents as sovereigns lets the importance sampler aim at their defaults.
    book = data.portfolio.assign(beta=CORRELATION, sovereign=None)
    book.loc[size:, "sovereign"] = np.resize(["Parent 1", "Parent 2"], size)
    result = compare_mechanisms(
        book,
        mechanisms={"true": Structural(data.weights), "estimated": Structural(fit.weights)},
        scenarios=scenarios,
        levels=LEVELS,
        importance_sampling=True,
        seed=seed,
    )
    risk = result.simulation.risk.query("measure != 'es'")
    labels = ["mean", *(f"VaR {level:g}" for level in LEVELS)]
    values, errors = (
        pd.DataFrame(
            {model: rows[name].to_numpy() for model, rows in risk.groupby("model")}, labels
        )
        for name in ("value", "std_error")
    )
    ratios = values[["standard", "estimated"]].div(values["true"], axis=0).add_suffix(" / true")
    gap = np.sqrt(((fit.weights["weight"] - data.weights["weight"]) ** 2).mean())
    print(f"\nHistory {seed}: {2 * size} obligors, {scenarios:,} importance-sampled scenarios")
    table = pd.concat([values, errors["true"].rename("true std_error"), ratios], axis=1)
    print(table.round(3).to_string())
    print(f"Root mean square error of a weight: {gap:.3f}")
    print(f"CPU: fit {fitted - started:.1f} s, losses {time.process_time() - fitted:.1f} s")
    return ratios


def intervals(histories):
    """Coverage of the bootstrap intervals, and the size of the test where there is no parent."""
    covered, false_alarms, found = [], [], []
    for seed in range(histories):
        data = synthetic_pd_history(2, 6, seed=seed)
        unrelated = pd.DataFrame({"issuer": "Other 1", "parent": ["Parent 1", "Parent 2"]})
        parents = pd.concat([data.weights[["issuer", "parent"]], unrelated])
        fit = fit_structural(data.history, parents, correlation=CORRELATION, seed=seed)
        truth = data.weights["weight"]
        rows = fit.weights.iloc[: len(truth)]
        covered += truth.between(rows["lower"], rows["upper"]).tolist()
        *linked, alone = fit.children["p_value"] < 0.05
        false_alarms.append(alone)
        found += linked
    print(
        f"\nOver {histories} small histories, 95% intervals hold {np.mean(covered):.1%} of weights."
    )
    print(
        f"No contagion is rejected at 5% for {np.mean(found):.1%} of children and "
        f"{np.mean(false_alarms):.1%} of unrelated issuers."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", BncreditWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 and not QUICK else 1
    ratios = [study(*((4, 2000) if QUICK else (400, 200_000)), seed) for seed in range(count)]
    if count > 1:
        spread = pd.concat(ratios).groupby(level=0, sort=False).agg(["min", "mean", "max"])
        print(f"\nOver {count} histories\n{spread.round(3).to_string()}")
    intervals(1 if QUICK else 100)
