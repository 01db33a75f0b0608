"""The rival models as their papers state them, by general-purpose integration."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

FACTOR = np.linspace(-8, 8, 3201)
LOG_MASS = stats.norm.logpdf(FACTOR) + np.log(FACTOR[1] - FACTOR[0])


def conditional_pd(pd_, rho, shift=0.0):
    return ndtr((ndtri(pd_) + shift - np.sqrt(rho) * FACTOR) / np.sqrt(1 - rho))


def log_likelihood(counts, pds, correlations, factor=0.0):
    """Rösch and Winterfeldt's equation 14 on a fine, fixed grid."""
    years = {}
    rows = counts.to_dict("records")
    for row in rows:
        shift = 0.0
        if row.get("infecting") == "no":
            key = row["year"], row["sector"], "yes"
            own = [r for r in rows if (r["year"], r["sector"], r["infecting"]) == key]
            shift = factor * sum(r["defaults"] for r in own) / sum(r["obligors"] for r in own)
        chance = conditional_pd(pds[row["rating"]], correlations[row["rating"]], shift)
        logs = stats.binom.logpmf(row["defaults"], row["obligors"], chance)
        years[row["year"]] = years.get(row["year"], LOG_MASS) + logs
    return sum(logsumexp(logs) for logs in years.values())


def sector_distribution(infectors, infected, pd_, rho, factor):
    """The probability of each number of defaults in one homogeneous sector."""
    total = np.zeros(infectors + infected + 1)
    for first in range(infectors + 1):
        mass = np.exp(LOG_MASS) * stats.binom.pmf(first, infectors, conditional_pd(pd_, rho))
        chance = conditional_pd(pd_, rho, factor * first / infectors)
        second = stats.binom.pmf(np.arange(infected + 1)[:, None], infected, chance)
        total[first : first + infected + 1] += second @ mass
    return total


def book(size, **columns):
    """Issuers F0, F1 and so on that each lose 1."""
    names = [f"F{number}" for number in range(size)]
    terms = {"exposure": 1.0, "lgd": 1.0, "pd": 0.05, "beta": 0.2} | columns
    return pd.DataFrame({"issuer": names, **terms})


def rates(result, model):
    return result.default_rates.query("model == @model").set_index("issuer")


def assert_counts_follow(losses, exact):
    """A chi-squared test, with the rare counts pooled."""
    seen, expected = np.bincount(losses.astype(int), minlength=len(exact)), exact * len(losses)
    cells = np.where(expected < 10, len(exact), np.arange(len(exact)))
    seen, expected = np.bincount(cells, seen), np.bincount(cells, expected)
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 0.001
