"""The PD model for two identical banks, which is a Markov chain."""

import numpy as np
import pandas
from scipy.special import ndtr, ndtri

from bncredit._checks import check_choice, check_count, check_number
from bncredit._normal import bivariate_normal_cdf
from bncredit.interbank._paths import UPDATES, asset_volatility


def two_bank_chain(
    *,
    assets: float,
    capital: float,
    pd: float,
    impact: float,
    correlation: float = 0.5,
    years: int = 7,
    update: str = "merton",
) -> pandas.DataFrame:
    """The exact probabilities that `neither`, `one` or `both` have defaulted, by each year.

    `impact` is what each bank loses when the other defaults: its exposure times the other's LGD.

    Reference: Petrone and Latora (2018), equations 15 to 18.
    """
    assets = check_number("assets", assets, 0, strict=True)
    capital = check_number("capital", capital, 0, assets, strict=True)
    pd = check_number("pd", pd, 0, 1, strict=True)
    impact = check_number("impact", impact, 0, assets)
    correlation = check_number("correlation", correlation, -1, 1)
    check_choice("update", update, UPDATES)

    if impact >= capital:
        follows = 1.0
    elif update == "linear":
        follows = pd + (1 - pd) * impact / capital
    else:
        sigma = float(asset_volatility(np.array(assets), np.array(capital), np.array(pd)))
        follows = ndtr(sigma / 2 - np.log((assets - impact) / (assets - capital)) / sigma)
    both = float(bivariate_normal_cdf(ndtri(pd), ndtri(pd), correlation))
    step = np.array(
        [[1 - 2 * pd + both, 2 * (pd - both), both], [0, 1 - follows, follows], [0, 0, 1]]
    )
    index = pandas.RangeIndex(1, check_count("years", years) + 1, name="year")
    rows = [np.linalg.matrix_power(step, year)[0] for year in index]
    return pandas.DataFrame(rows, index, ["neither", "one", "both"])
