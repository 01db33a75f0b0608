"""Starting values of the structural model: the distance to default that gives a child its PD.

Values are in standard deviations over the horizon. A child with own value Y and weight w on it
defaults if Y <= 0 or w Y + S <= 0, where S is the weighted sum of its parents' values.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, owens_t

from bncredit.errors import ConvergenceError

_ROOT_2PI = np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Blend:
    """The law of propagated values. The fields broadcast against each other.

    Attributes:
        own: The child's weight on itself.
        mean: The mean of S.
        variance: The variance of S.
        covariance: The covariance of S with the child's own value.
    """

    own: NDArray
    mean: NDArray
    variance: NDArray
    covariance: NDArray

    def least_pd(self) -> NDArray:
        """The PD that the parents impose however sound the child is: 0 if it has own weight."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.own > 0, 0, ndtr(-self.mean / np.sqrt(self.variance)))

    def solve(self, pd: NDArray) -> NDArray:
        """The child's starting values that give `pd`, which must exceed `least_pd`."""
        arrays = np.broadcast_arrays(pd, self.own, self.mean, self.variance, self.covariance)
        pd, own, mean, variance, covariance = (array.ravel() for array in arrays)
        spread = np.sqrt(own**2 + 2 * own * covariance + variance)
        # The sine of the angle between the two values, without the cancellation of 1 - rho^2.
        sine = np.sqrt(np.maximum(variance - covariance**2, 1e-30)) / spread
        terms = np.stack([own / spread, mean / spread, (own + covariance) / spread, sine])

        # Each way to default is at most as likely as the PD, and one is at least half as likely.
        low, high = _safe_beyond(pd, *terms[:2]), _safe_beyond(pd / 2, *terms[:2])
        alone = own == 0
        high[alone] = -ndtri(pd[alone] - ndtr(-terms[1, alone]))
        value = low.copy()
        todo = np.flatnonzero(variance > 0)
        for _ in range(200):
            if not len(todo):
                return value.reshape(arrays[0].shape)
            y = value[todo]
            probability, density = _either_default(y, *terms[:, todo])
            miss = np.log(probability / pd[todo])
            low[todo] = below = np.where(miss > 0, y, low[todo])
            high[todo] = above = np.where(miss > 0, high[todo], y)
            trial = y + miss * probability / np.maximum(density, 1e-300)
            inside = (trial >= below) & (trial <= above)
            value[todo] = np.where(inside, trial, (below + above) / 2)
            # Newton's error is about the square of its last step.
            todo = todo[np.abs(value[todo] - y) > np.where(inside, 1e-6, 1e-12)]
        raise ConvergenceError("the starting values of the structural model did not converge")


def _safe_beyond(pd: NDArray, slope: NDArray, offset: NDArray) -> NDArray:
    """The least starting value at which neither way to default alone is likelier than `pd`."""
    distance = -ndtri(pd)
    propagated = np.divide(distance - offset, slope, out=distance.copy(), where=slope > 0)
    return np.maximum(distance, propagated)


def _either_default(
    y: NDArray, slope: NDArray, offset: NDArray, rho: NDArray, sine: NDArray
) -> tuple[NDArray, NDArray]:
    """Phi(a) + Phi(b) - Phi2(a, b; rho), and how fast it falls as the starting value rises.

    A fit needs millions of these. In Owen's form no term exceeds the result, so it keeps
    relative accuracy in the tail at a small part of the cost of integrating Phi2.
    """
    a, b = -y, -(slope * y + offset)
    a, b = np.where(a == 0, -1e-100, a), np.where(b == 0, -1e-100, b)
    b_given_a, a_given_b = (b - rho * a) / sine, (a - rho * b) / sine
    probability = (ndtr(a) + ndtr(b) + (a * b < 0)) / 2
    probability += owens_t(a, b_given_a / a) + owens_t(b, a_given_b / b)
    density = np.exp(-a * a / 2) * ndtr(-b_given_a) + slope * np.exp(-b * b / 2) * ndtr(-a_given_b)
    return probability, density / _ROOT_2PI
