"""The distribution from which importance sampling draws its scenarios."""

from dataclasses import dataclass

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
        logs = np.einsum("sk,ck->sc", common[:, 1:], self.shifts)
        logs += np.log(self.shares) - (self.shifts**2).sum(axis=1) / 2
        if self.dof is not None:
            square = common[:, :1] ** 2
            logs -= self.dof * (np.log(self.squeezes) + square * (self.squeezes**-2 - 1) / 2)
        forcing = np.zeros(len(self.slopes), dtype=bool)
        forcing[self.forced[self.forced >= 0]] = True
        wanted = forcing[issuers]
        rows, issuers = rows[wanted], issuers[wanted]
        for part in np.flatnonzero(self.forced >= 0):
            hit = rows[issuers == self.forced[part]]
            chance = log_ndtr(np.einsum("sk,k->s", common[hit], self.slopes[self.forced[part]]))
            given = logs[hit, part] - chance
            logs[:, part] = -np.inf
            logs[hit, part] = given
        return np.exp(np.minimum(logs, 300))
