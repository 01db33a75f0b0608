"""What each default costs: fixed or beta-distributed losses given default."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_number
from bncredit.losses import _kernels
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._portfolio import Portfolio


@dataclass(frozen=True)
class Severity:
    """Issuer i loses fixed[i], and exposure x Beta(a, b) on claims[starts[i]:starts[i + 1]]."""

    fixed: NDArray[np.float64]
    starts: NDArray[np.int64]
    claims: NDArray[np.float64]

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
        # Positions with the same LGD law are one claim, so that a hedge stays a hedge.
        laws = pd.DataFrame({"issuer": issuer, "lgd": lgd, "total": total, "exposure": exposure})
        net = laws[random].groupby(["issuer", "lgd", "total"], as_index=False).sum()
        shapes = net["total"] * net["lgd"], net["total"] * (1 - net["lgd"])
        claims = np.array(np.column_stack([net["exposure"], *shapes]), dtype=float, order="C")
        starts = np.searchsorted(net["issuer"], np.arange(len(names) + 1))
        return cls(np.round(fixed / grid) * grid, starts, claims)

    def amounts(self, draw: Draw, defaults: Defaults) -> NDArray[np.float64]:
        """The loss on each default. An issuer's LGD in a scenario is the same in every model."""
        amounts = _kernels.fixed_losses(defaults.issuers, self.fixed)
        if len(self.claims):
            _kernels.add_random_losses(draw.keys[1], *defaults, self.starts, self.claims, amounts)
        return amounts
