"""What each default costs: fixed or beta-distributed losses given default."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bncredit._checks import check_number
from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._portfolio import Portfolio

_LEAST_LOG = -600.0  # of an LGD that a float still holds


@dataclass(frozen=True)
class Severity:
    """Issuer i loses fixed[i], and exposure x Beta(a, b) on each of its claims (exposure, a, b).

    An issuer has one recovery. The LGD of its largest claim, claims[leads[i]], is drawn, and
    its others[starts[i]:starts[i + 1]] lose the same quantile of their own laws.
    """

    fixed: NDArray[np.float64]
    leads: NDArray[np.int64]
    claims: NDArray[np.float64]
    starts: NDArray[np.int64]
    others: NDArray[np.float64]

    @classmethod
    def of(cls, portfolio: Portfolio, concentration: float | None) -> "Severity":
        """A position's `lgd_std` sets a + b, else `concentration` does, else its LGD is fixed."""
        rows, names = portfolio.positions, portfolio.issuers.index
        issuer = names.get_indexer(rows["issuer"])
        exposure, lgd = rows["exposure"].to_numpy(float), rows["lgd"].to_numpy(float)
        total = np.full(len(rows), np.inf)
        if concentration is not None:
            total[:] = check_number("lgd_concentration", concentration, 0, strict=True)
        if "lgd_std" in rows:
            variance = rows["lgd_std"].to_numpy(float) ** 2
            given = variance > 0
            total[variance == 0] = np.inf
            total[given] = (lgd * (1 - lgd))[given] / variance[given] - 1
        random = (total < 1e12) & (lgd > 0) & (lgd < 1)
        fixed = np.bincount(issuer, np.where(random, 0, exposure * lgd), len(names))
        # On this grid every sum is exact, so equal losses tie whatever the order of addition.
        grid = np.spacing(2 * np.abs(fixed).sum() + 1e-290)
        # Positions with the same LGD law are one claim.
        laws = pd.DataFrame({"issuer": issuer, "lgd": lgd, "total": total, "exposure": exposure})
        net = laws[random].groupby(["issuer", "lgd", "total"], as_index=False).sum()
        net = net.iloc[np.lexsort((-net["exposure"].abs(), net["issuer"]))]
        shapes = net["total"] * net["lgd"], net["total"] * (1 - net["lgd"])
        claims = np.array(np.column_stack([net["exposure"], *shapes]), dtype=float, order="C")
        owners, lead = net["issuer"].to_numpy(), ~net["issuer"].duplicated().to_numpy()
        leads = np.full(len(names), -1)
        leads[owners[lead]] = np.arange(lead.sum())
        starts = np.searchsorted(owners[~lead], np.arange(len(names) + 1))
        return cls(np.round(fixed / grid) * grid, leads, claims[lead], starts, claims[~lead])

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """The loss on each default. An issuer's LGD in a scenario is the same in every model."""
        amounts = _kernels.fixed_losses(defaults.issuers, self.fixed)
        if len(self.claims):
            log_odds = _kernels.add_random_losses(
                draw.keys[1], *defaults, self.leads, self.claims, amounts
            )
            if len(self.others):
                self._add_others(defaults.issuers, log_odds, amounts)
        return amounts

    def _add_others(self, issuers: NDArray, log_odds: NDArray, amounts: NDArray) -> None:
        counts = np.diff(self.starts)[issuers]
        at = np.flatnonzero(counts)
        _, a, b = self.claims[self.leads[issuers[at]]].T
        quantiles = np.zeros(len(issuers))
        quantiles[at] = _beta_cdf(a, b, log_odds[at])
        for turn in range(counts.max(initial=0)):
            at = at[counts[at] > turn]
            exposure, a, b = self.others[self.starts[issuers[at]] + turn].T
            amounts[at] += exposure * special.betaincinv(a, b, quantiles[at])


def _beta_cdf(a: NDArray, b: NDArray, log_odds: NDArray) -> NDArray:
    """Measured from the nearer end, since a U-shaped law's draws round to 0 or 1."""
    high = log_odds > 0
    a, b, log_x = np.where(high, b, a), np.where(high, a, b), special.log_expit(-np.abs(log_odds))
    # So near to 0, the distribution function is a power of x.
    held = np.maximum(log_x, _LEAST_LOG)
    tail = special.betainc(a, b, np.exp(held)) * np.exp(a * (log_x - held))
    return np.where(high, 1 - tail, tail)
