"""Recovery of a known two-state model, and the backtest's size and power, on synthetic rates.

Name parts to run only those: recovery, or a key of CASES.

From 30 histories, volatilities of 8% and 25% come back as 8.00% and 24.9%, and stay probabilities
of 0.99 and 0.96 as 0.990 and 0.956. BIC picks two states in all 30.

A correct model is green in 95.7% of 500 histories for refitted GBM, 94.7% of 120 for a refitted
two-state model, and 95.0% of 200 for a known one. Bands that ignore refitting give 99.7% and 99.9%.
The wrong models are GBM on two-state rates, and 9% volatility for 12%, with 100 histories each.
"""

import os
import sys
import warnings

import numpy as np
import pandas as pd

from bncredit import workers
from bncredit.counterparty import RateModel, backtest_rate_model, fit_rate_model
from bncredit.datasets import synthetic_rates
from bncredit.errors import ReliabilityWarning

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
YEAR = 365.25 * 5 / 7
DAYS = round((4.5 if QUICK else 13) * YEAR)

GBM = RateModel.from_parameters(0.12, days_per_year=YEAR)
TOO_CALM = RateModel.from_parameters(0.09, days_per_year=YEAR)
SWITCHING = RateModel.from_parameters(
    [0.08, 0.25], drift=[0.02, -0.10], transition=[[0.99, 0.01], [0.04, 0.96]], days_per_year=YEAR
)

# What makes the rates, what is tested, and on how many histories.
CASES = {
    "gbm-refitted": (GBM, 1, 500),
    "hmm-known": (SWITCHING, SWITCHING, 200),
    "hmm-refitted": (SWITCHING, 2, 120),
    "wrong-gbm-on-hmm": (SWITCHING, 1, 100),
    "wrong-volatility": (GBM, TOO_CALM, 100),
}


def parameters(model):
    return [*model.states["volatility"], *model.states["drift"], *np.diag(model.transition)]


def recovery():
    histories = 1 if QUICK else 30
    found, chosen = [], []
    for seed in range(histories):
        rates = synthetic_rates(DAYS, model=SWITCHING, seed=seed)
        model = fit_rate_model(rates, states=[1, 2] if QUICK else [1, 2, 3], starts=2)
        chosen.append(len(model.states))
        found.append(parameters(model if chosen[-1] == 2 else fit_rate_model(rates, states=2)))
    names = [f"{name} {state}" for name in ("volatility", "drift", "stay") for state in (1, 2)]
    table = pd.DataFrame(found, columns=names).agg(["mean", "std"]).T
    print(f"Recovery from {histories} histories of {DAYS:,} days")
    print(table.assign(true=parameters(SWITCHING)).round(4).to_string())
    print(f"BIC chose two states in {chosen.count(2)}")


def green_shares(truth, tested, histories):
    scores = [
        backtest_rate_model(
            synthetic_rates(DAYS, model=truth, seed=seed),
            tested,
            starts=2,
            replicates=199,
            seed=seed,
        ).scores
        for seed in range(histories)
    ]
    table = pd.concat(scores).set_index(["horizon", "metric"])
    green = table[["band", "band_no_refit"]] == "green"
    return green.groupby(level=["horizon", "metric"], sort=False).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ReliabilityWarning)
    parts = sys.argv[1:] or ["recovery", *CASES]
    if "recovery" in parts:
        recovery()
    for name in filter(CASES.__contains__, parts):
        truth, tested, histories = CASES[name]
        count = 1 if QUICK else histories
        with workers(1):  # each history is too small to gain from threads
            shares = green_shares(truth, tested, count)
        print(f"\n{name}: share of {count} histories that are green")
        print(shares.unstack(sort=False).round(3).to_string())
        print("overall:", shares.mean().round(3).to_dict())
