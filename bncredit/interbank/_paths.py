"""The PD model's paths.

Under both updates a bank's PD depends only on the impact that it has taken so far, and rises with
it. So each year's latent draw fixes a breaking impact: the least at which that draw is a default.
A path then needs only comparisons, and reruns on the same draws cost little.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from bncredit._jit import kernel

UPDATES = ("merton", "linear")
NOBODY = -1


def asset_volatility(assets: NDArray, capital: NDArray, pd: NDArray) -> NDArray[np.float64]:
    """The yearly volatility at which Merton's model, with no drift, gives each PD."""
    z, gap = ndtri(pd), -2 * np.log1p(-capital / assets)
    root = np.sqrt(z**2 + gap)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(z < 0, gap / (root - z), root + z)


def breaking_impacts(
    latent: NDArray, assets: NDArray, capital: NDArray, pd: NDArray, update: str
) -> NDArray[np.float64]:
    """The impact at which each standard normal draw is a default. Banks are the last axis."""
    certain = pd >= 1
    pd = np.where(certain, 0.5, pd)
    if update == "linear":
        # Step by step, the update multiplies the chance of survival by the share of capital kept.
        breaking = capital * (ndtr(latent) - pd) / (1 - pd)
    else:
        sigma = asset_volatility(assets, capital, pd)
        # A rise in assets does not save a bank whose impacts have reached its capital.
        fall = np.maximum(sigma * (sigma / 2 - latent), 0)
        breaking = capital - (assets - capital) * np.expm1(fall)
    breaking[..., certain] = -np.inf
    return breaking


@kernel()
def run_paths(
    breaking: NDArray,
    hits: NDArray,
    network: NDArray,
    assets: NDArray,
    lgd: NDArray,
    discount: NDArray,
    forced: int,
    immune: int,
    defaults: NDArray,
) -> NDArray:
    """Each scenario's discounted loss. Adds to `defaults`, the year x bank default counts.

    Args:
        breaking: Scenario x year x bank breaking impacts.
        hits: Network x borrower x lender: the lender's loss when the borrower defaults.
        network: The network of each scenario.
        forced: A bank that defaults in the first year, or NOBODY.
        immune: A bank that never defaults, or NOBODY.
    """
    scenarios, years, banks = breaking.shape
    losses = np.zeros(scenarios)
    impact = np.empty(banks)
    fallen = np.empty(banks, np.int64)
    for scenario in range(scenarios):
        # An impact of NaN takes a bank out of the game: it compares as false and absorbs sums.
        for bank in range(banks):
            impact[bank] = np.nan if bank == immune else 0.0
        for year in range(years):
            count = 0
            for bank in range(banks):
                if impact[bank] >= breaking[scenario, year, bank] or (year == 0 and bank == forced):
                    losses[scenario] += (assets[bank] - impact[bank]) * lgd[bank] * discount[year]
                    defaults[year, bank] += 1
                    impact[bank] = np.nan
                    fallen[count] = bank
                    count += 1
            for place in range(count):
                row = hits[network[scenario], fallen[place]]
                for lender in range(banks):
                    impact[lender] += row[lender]
    return losses
