"""The structural paper's study: 800 obligors under true, estimated and no contagion weights.

Usage: python benchmarks/structural_study.py [SEED ...] [intervals]

The weights are estimated from 250 days of synthetic PDs, by both criteria. The paper does so once.
Each further seed is another history, with its own true weights, and shows how much the outcome
owes to luck. `intervals` measures the bootstrap. The default is `0 intervals`.

The paper gives only a plot. For seeds 0, 1 and 2, as multiples of the figure under the true
weights, every mean is 1.00, and VaR is:

    weights     99%                99.9%              99.99%
    none        0.94, 0.94, 0.92   0.71, 0.76, 0.74   0.68, 0.71, 0.71
    efficient   1.03, 1.02, 1.02   1.02, 1.02, 1.04   0.95, 0.99, 0.97
    published   0.94, 1.03, 1.05   0.73, 1.02, 1.09   0.69, 1.00, 1.05

The published criterion finds almost no contagion in the first history, whose realised correlation
is 0.24 against a true 0.3. A single weight's root mean square error is 0.19 to 0.27 by the
efficient criterion, and 0.26 to 0.44 by the published one.
"""

import os
import sys
import time
import warnings

import numpy as np
import pandas as pd

from bncredit.datasets import synthetic_pd_history
from bncredit.errors import BncreditWarning
from bncredit.losses import Structural, fit_structural, simulate

QUICK = bool(os.environ.get("BNCREDIT_QUICK"))
SIZE, SCENARIOS, SMALL_HISTORIES = (3, 2000, 1) if QUICK else (400, 100_000, 100)
CORRELATION = 0.3
LEVELS = (0.99, 0.999, 0.9999)


def study(seed):
    print(f"\nHistory {seed}: {2 * SIZE} obligors, {SCENARIOS:,} importance-sampled scenarios")
    data = synthetic_pd_history(SIZE, SIZE, seed=seed)
    mechanisms = {"true": Structural(data.weights)}
    for criterion in ("efficient", "published"):
        started = time.process_time()
        fit = fit_structural(
            data.history, data.weights, correlation=CORRELATION, criterion=criterion, replicates=0
        )
        gap = np.sqrt(((fit.weights["weight"] - data.weights["weight"]) ** 2).mean())
        seconds = time.process_time() - started
        print(f"{criterion}: {seconds:.0f} s of CPU, root mean square error of a weight {gap:.3f}")
        mechanisms[criterion] = Structural(fit.weights)
    # Naming the two parents as sovereigns lets the importance sampler aim at their defaults.
    book = data.portfolio.assign(beta=CORRELATION, sovereign=None)
    book.loc[SIZE:, "sovereign"] = np.resize(["Parent 1", "Parent 2"], SIZE)
    started = time.process_time()
    options = {"scenarios": SCENARIOS, "levels": LEVELS, "importance_sampling": True, "seed": seed}
    risk = simulate(book, mechanisms=mechanisms, **options).risk.query("measure != 'es'")
    print(f"losses: {time.process_time() - started:.0f} s of CPU")
    risk.index = np.resize(["mean", *(f"VaR {level:g}" for level in LEVELS)], len(risk))
    true = risk[risk["model"] == "true"]
    ratios = {
        f"{model} / true": rows["value"] / true["value"]
        for model, rows in risk[risk["model"] != "true"].groupby("model", sort=False)
    }
    table = true[["value", "std_error"]].add_prefix("true ").assign(**ratios)
    print(table.round(3).to_string(), flush=True)
    return pd.DataFrame(ratios)


def intervals(histories=SMALL_HISTORIES):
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
    parts = sys.argv[1:] or ["0", "intervals"]
    found = [study(int(part)) for part in parts if part != "intervals"]
    if len(found) > 1:
        spread = pd.concat(found).groupby(level=0, sort=False).agg(["min", "mean", "max"])
        print(f"\nOver {len(found)} histories\n{spread.round(3).to_string()}")
    if "intervals" in parts:
        intervals()
