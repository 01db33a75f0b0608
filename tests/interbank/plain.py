"""The PD model one scenario and one year at a time, as the paper states it."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from bncredit.interbank import read_banking_system


def merton_pd(assets, debt, sigma):
    return ndtr(-(np.log(assets / debt) - sigma**2 / 2) / sigma)


def plain_losses(system, latent, update, rate=0.0, forced=None, immune=None, pds=None):
    assets, capital, given, lgd = system.banks[["assets", "capital", "pd", "lgd"]].to_numpy().T
    pds, debt = given if pds is None else pds, assets - capital
    sigma = np.array(
        [
            brentq(lambda s, i=i: merton_pd(assets[i], debt[i], s) - pds[i], 1e-6, 10, xtol=1e-15)
            for i in range(len(pds))
        ]
    )
    losses = np.zeros(len(latent))
    for scenario, years in enumerate(latent):
        matrix = system.networks[scenario % len(system.networks)].to_numpy()
        a, e, p, alive = assets.copy(), capital.copy(), pds.copy(), np.ones(len(pds), bool)
        if forced is not None:
            p[forced] = 1
        for year, draws in enumerate(years, start=1):
            if immune is not None:
                p[immune] = 0
            fall = alive & (ndtr(draws) < p)
            losses[scenario] += (a * lgd)[fall].sum() / (1 + rate) ** year
            alive &= ~fall
            impact = matrix @ (fall * lgd)
            raised = (
                merton_pd(a - impact, debt, sigma)
                if update == "merton"
                else p + (1 - p) * impact / e
            )
            p = np.where(impact >= e, 1, raised)
            a, e = a - impact, e - impact
    return losses


def small_system(loans, capital, *, assets=200.0, pd_=0.001, lgd=0.5):
    """Banks A, B and so on, where each row of `loans` lists a bank's claims."""
    names = list("ABCDEFG")[: len(loans)]
    banks = pd.DataFrame(
        {"bank": names, "assets": assets, "capital": capital, "pd": pd_, "lgd": lgd}
    )
    return read_banking_system(banks, pd.DataFrame(loans, names, names), direction="rows-lend")
