"""The distribution from which importance sampling draws its scenarios."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr


@dataclass(frozen=True)
class Proposal:
    """A mixture. Part 0 is the model itself, so that no weight exceeds 1 / shares[0].

    Attributes:
        shares: The probability of each part.
        shifts: Parts x factors, the mean of the factors.
        squeezes: What each part multiplies the Student-t copula's scale R by.
        forced: The issuer that each part makes default, or -1.
        slopes: The sampler's slopes.
        dof: The copula's degrees of freedom, or None.
    """

    shares: NDArray[np.float64]
    shifts: NDArray[np.float64]
    squeezes: NDArray[np.float64]
    forced: NDArray[np.int64]
    slopes: NDArray[np.float64]
    dof: float | None

    def tilt(self, rng: np.random.Generator, common: NDArray) -> NDArray[np.int64]:
        """Move the model's draws in place, and return each scenario's forced default or -1."""
        parts = rng.choice(len(self.shares), size=len(common), p=self.shares)
        common[:, 0] *= self.squeezes[parts]
        common[:, 1:] += self.shifts[parts]
        return self.forced[parts]

    def ratios(self, common: NDArray, rows: NDArray, issuers: NDArray) -> NDArray[np.float64]:
        """Scenarios x parts: share x the part's density / the model's. A weight is 1 / row sum."""
        wanted = np.isin(np.arange(len(self.slopes)), self.forced)[issuers]
        rows, issuers = rows[wanted], issuers[wanted]
        ratios = np.zeros((len(self.shares), len(common)))
        for issuer in np.unique(self.forced):
            # A part that forces a default has no density where that issuer survives.
            hit = slice(None) if issuer < 0 else rows[issuers == issuer]
            own = common[hit]
            chance = 0 if issuer < 0 else log_ndtr(np.einsum("sk,k->s", own, self.slopes[issuer]))
            for part in np.flatnonzero(self.forced == issuer):
                ratios[part, hit] = np.exp(np.minimum(self._log_ratio(part, own) - chance, 300))
        return ratios.T

    def _log_ratio(self, part: Any, common: NDArray) -> NDArray[np.float64]:
        shift, squeeze = self.shifts[part], self.squeezes[part]
        logs = np.einsum("sk,k->s", common[:, 1:], shift)
        logs += np.log(self.shares[part]) - (shift**2).sum() / 2
        if self.dof is not None:
            logs -= self.dof * (np.log(squeeze) + common[:, 0] ** 2 * (squeeze**-2 - 1) / 2)
        return logs
