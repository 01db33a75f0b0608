"""Chapter 2 of Anagnostou's thesis on the ECB's rates, beside its tables 2.1, 2.2 and 2.5.

The thesis does not name the source of its rates. Needs CurrencyConverter and hmmlearn.

Tables 2.1 and 2.2 hold Anderson-Darling / Cramér-von Mises / Kolmogorov-Smirnov probabilities. Ours
start from the most probable state and take the parameters as known. Yellow starts at 0.95.

                             1 week         2 weeks        1 month        3 months
    USD GBM, thesis          .98/.97/.92    .96/.95/.98    .48/.58/.56    .35/.21/.12
      ours                   .68/.31/.28    .53/.32/.10    .68/.43/.47    .36/.19/.08
    USD two states, thesis   .99/.98/.92    .97/.97/.99    .65/.70/.60    .61/.50/.34
      ours                   .97/.82/.77    .96/.88/.79    .80/.48/.68    .45/.09/.10
    GBP GBM, thesis          .99/.98/.98    .99/.99/1.00   .91/.90/.96    .87/.83/.87
      ours                   .98/.72/.77    .98/.72/.67    .85/.41/.44    .77/.09/.15
    GBP two states, thesis   .87/.93/.64    .99/.99/1.00   .93/.91/.97    .86/.80/.85
      ours                   .98/.92/.97    .96/.86/.85    .82/.58/.76    .58/.18/.15

The two-state model's advantage for GBP is not reproduced. Starting up to nine days later moves our
probabilities by as much as 0.7, but not to the thesis's short-horizon values for the last two
metrics.

    table 2.5, strike                0.014    0.016   0.018   0.020   0.023
    GBM, thesis                      29,508   5,981   1,207   286     32
      our effective EPE              29,108   5,278   990     205     20
      volatility one point higher    29,108   5,669   1,247   288     33
    two states, thesis               29,013   5,940   1,740   596     166
      ours                           32,527   9,810   3,431   1,318   357
      from the calm state            29,108   5,223   1,305   449     109

The thesis's figures must be before the multiplier of 1.4, since today's value of the first option
is already 29,108. On the ECB's rates the last day is turbulent with probability 0.89; from strike
0.016 on, the thesis lies between that start and a calm one. Our standard errors reach 8% at 0.023.
"""

import os
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from bncredit.counterparty import (
    RateModel,
    backtest_rate_model,
    fit_rate_model,
    read_rates,
    simulate_exposure,
)
from bncredit.datasets import ecb_rates
from bncredit.errors import ReliabilityWarning

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"

# For 1w, 2w, 1m and 3m in turn: Anderson-Darling, Cramér-von Mises, Kolmogorov-Smirnov.
BACKTESTS = {
    "USD": {
        "gbm": ".9783 .9709 .9192  .9553 .9507 .9831  .4849 .5829 .5620  .3476 .2130 .1156",
        "hmm-2": ".9884 .9846 .9189  .9744 .9662 .9890  .6486 .6957 .6023  .6145 .4968 .3397",
    },
    "GBP": {
        "gbm": ".9861 .9816 .9820  .9936 .9919 .9964  .9085 .8965 .9594  .8702 .8273 .8716",
        "hmm-2": ".8698 .9280 .6391  .9934 .9920 .9952  .9299 .9140 .9726  .8573 .8014 .8535",
    },
}
STRIKES = np.arange(14, 24) / 1000
EXPOSURES = {
    "gbm": [29508, 13684, 5981, 2599, 1207, 580, 286, 143, 70, 32],
    "hmm-2": [29013, 12839, 5940, 3199, 1740, 974, 596, 401, 270, 166],
}
SPOT = 0.01263


def backtests(ecb):
    for currency, published in BACKTESTS.items():
        rates = read_rates(
            ecb, currency=currency, invert=True, start="2004-01-01", end="2016-12-31"
        )
        states, replicates = ([1], 100) if QUICK else ([1, 2], 20_000)
        began = time.perf_counter()
        result = backtest_rate_model(rates, states, replicates=replicates)
        scores, seconds = result.scores, time.perf_counter() - began
        stale = backtest_rate_model(
            rates, states, initial_state="most-probable", replicates=replicates
        ).scores
        table = scores[["model", "horizon", "metric"]].assign(
            thesis=[float(p) for name in scores["model"].unique() for p in published[name].split()],
            as_thesis=stale["probability_no_refit"],
            default=scores["probability"],
            band=scores["band"],
        )
        same = ((table["thesis"] < 0.95) == (table["as_thesis"] < 0.95)).sum()
        print(f"\n{currency}, 2007 to 2016: {seconds:.1f} s for {len(states)} models")
        print("as_thesis starts from the most probable state and takes the parameters as known")
        print(table.round(4).to_string(index=False))
        print(f"as_thesis has the thesis's colour in {same} of {len(table)} cells")

        print(f"\n{currency}, GBM as_thesis: range when the first quote moves by up to 9 days")
        shifted = [
            backtest_rate_model(rates.iloc[days:], replicates=replicates // 10 + 100).scores
            for days in range(2 if QUICK else 10)
        ]
        groups = pd.concat(shifted).groupby(["horizon", "metric"], sort=False)
        spread = groups["probability_no_refit"].agg(["min", "max"])
        spread["thesis"] = table["thesis"].to_numpy()[: len(spread)]
        print(spread.round(3).to_string())

        print(f"\n{currency}, GBM: Cramér-von Mises probability if every forecast's mean is moved")
        print(moved_means(result.transforms.query("model == 'gbm'")).round(3).to_string())


def moved_means(transforms):
    """The thesis's three metrics rise together, as they do when forecasts are off centre."""

    def probability(values, shift):
        moved = stats.norm.cdf(stats.norm.ppf(values) - shift)
        return 1 - stats.cramervonmises(moved, "uniform").pvalue

    by_horizon = transforms.groupby("horizon", sort=False)["transform"]
    return pd.DataFrame({f"{s:+} sd": by_horizon.apply(probability, s) for s in (-0.1, 0, 0.1)})


def rouble_options(ecb):
    rates = read_rates(ecb, currency="RUB", invert=True, start="2013-01-01", end="2015-12-31")
    models = [replace(fit_rate_model(rates, states=n), spot=SPOT) for n in (1, 2)]
    trades = pd.DataFrame({"issuer": [f"K={k}" for k in STRIKES], "strike": STRIKES}).assign(
        type="call", notional=1e8, maturity=1
    )

    def measures(model):
        return simulate_exposure(trades, model, scenarios=500 if QUICK else 500_000).measures

    for model in models:
        found = measures(model)
        table = found[["current", "effective_epe", "ead"]].set_axis(STRIKES)
        table.insert(2, "std_error", found["std_error"].to_numpy() / 1.4)
        table["thesis"] = EXPOSURES[model.name]
        table["thesis_over_effective_epe"] = table["thesis"] / table["effective_epe"]
        if not QUICK:
            for label, other in variants(model).items():
                table[label] = measures(other)["effective_epe"].to_numpy()
        print(f"\nRouble calls under {model.name}\n{model.summary().round(3).to_string()}")
        print(table.round(2).to_string())


def variants(model):
    """Small changes of the kind that another source of rates would bring."""
    states = model.states
    wider = states.assign(volatility=states["volatility"] + 0.01)
    changed = {"volatility_+1pt": replace(model, states=wider)}
    if len(states) == 1:
        changed["drift_+3pt"] = replace(model, states=states.assign(drift=states["drift"] + 0.03))
    else:
        changed["calm_start"] = RateModel.from_parameters(
            states["volatility"],
            drift=states["drift"],
            transition=model.transition,
            probability=[1, 0],
            spot=SPOT,
            days_per_year=model.days_per_year,
        )
    return changed


if __name__ == "__main__":
    warnings.simplefilter("ignore", ReliabilityWarning)
    history = ecb_rates()
    backtests(history)
    rouble_options(history)
