"""Maximum likelihood within bounds: the maximum, its tests and profile-likelihood intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri

from bncredit.errors import ConvergenceError

Derivatives = tuple[float, NDArray, NDArray]

MAX_ITERATIONS = 200
# The gain in log-likelihood that one more Newton step promises, below which a search ends.
_TOLERANCE = 1e-9
# A gain this small is lost in rounding, so a step that fails to deliver it is no failure.
NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Maximum:
    """A maximum of a log-likelihood. `free` marks parameters neither held nor at a bound."""

    point: NDArray
    value: float
    hessian: NDArray
    free: NDArray

    def std_errors(self) -> NDArray:
        """From the observed information, with the others where they are. NaN if not free."""
        information = -self.hessian[np.ix_(self.free, self.free)]
        if len(information) and np.linalg.eigvalsh(information)[0] <= 1e-10 * information.max():
            raise ConvergenceError(
                "the fit did not converge to a single point: the data cannot tell its "
                "parameters apart. Add years, or fit fewer parameters"
            )
        errors = np.full(len(self.point), np.nan)
        errors[self.free] = np.sqrt(np.diag(np.linalg.inv(information)))
        return errors

    def along_ridge(self, position: int, value: float) -> NDArray:
        """Where the maximum moves, to first order, if one parameter is held at `value`."""
        others = self.free & (np.arange(len(self.point)) != position)
        pull = self.hessian[others, position] * (value - self.point[position])
        move = np.linalg.lstsq(-self.hessian[np.ix_(others, others)], pull)[0]
        point = self.point.copy()
        point[others] += move.clip(-1, 1)
        return point


@dataclass(frozen=True)
class Problem:
    """A log-likelihood that also returns its gradient and Hessian, and the bounds to search."""

    evaluate: Callable[[NDArray], Derivatives]
    low: NDArray
    high: NDArray

    def holding(self, positions: int | Sequence[int] | slice, value: float) -> "Problem":
        """The same problem with some parameters held at `value`."""
        low, high = self.low.copy(), self.high.copy()
        low[positions] = high[positions] = value
        return replace(self, low=low, high=high)

    def maximise(self, start: NDArray) -> Maximum:
        """Newton's method, projected on the bounds. Raises ConvergenceError if it does not end."""
        point = np.clip(start, self.low, self.high)
        value, gradient, hessian = self.evaluate(point)
        for _ in range(MAX_ITERATIONS):
            step, free, concave = self._step(point, gradient, hessian)
            promise = gradient @ step
            if promise < _TOLERANCE and concave:
                return Maximum(point, value, hessian, free)
            step /= max(1.0, np.abs(step).max())
            for halvings in range(30):
                trial = np.clip(point + step / 2**halvings, self.low, self.high)
                found = self.evaluate(trial)
                if found[0] > value:
                    point, (value, gradient, hessian) = trial, found
                    break
                if promise < NEGLIGIBLE:
                    return Maximum(point, value, hessian, free)
            else:
                break
        raise ConvergenceError(
            "the likelihood fit did not converge. Add years, merge thin ratings or fit fewer "
            "parameters"
        )

    def interval(
        self, best: Maximum, position: int, confidence: float, stride: float
    ) -> tuple[float, float]:
        """The values of one parameter that a likelihood-ratio test does not reject.

        An end that reaches the parameter's bound is that bound. `stride` is a guess of the
        standard error, from which the search widens.
        """
        critical = ndtri((1 + confidence) / 2)
        centre = best.point[position]
        visited = {centre: best}

        @cache
        def excess(value: float) -> float:
            if value == centre:
                return -critical
            nearest = visited[min(visited, key=lambda known: abs(known - value))]
            found = self.holding(position, value).maximise(nearest.along_ridge(position, value))
            visited[value] = found
            return math.sqrt(2 * max(best.value - found.value, 0)) - critical

        def limit(bound: float) -> float:
            inner, reach = centre, critical * stride
            while inner != bound:
                outer = float(np.clip(bound, centre - reach, centre + reach))
                if excess(outer) > 0:
                    return brentq(excess, inner, outer, xtol=1e-3 * stride)
                inner, reach = outer, 1.6 * reach
            return bound

        return limit(self.low[position]), limit(self.high[position])

    def _step(
        self, point: NDArray, gradient: NDArray, hessian: NDArray
    ) -> tuple[NDArray, NDArray, bool]:
        """An uphill step, the parameters it moves, and whether the surface is concave in them."""
        free = ~self._blocked(point, gradient)
        while True:
            curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
            step = np.zeros(len(point))
            step[free] = axes @ (axes.T @ gradient[free] / np.maximum(np.abs(curvatures), 1e-10))
            stuck = free & self._blocked(point, step)
            if not stuck.any():
                return step, free, bool((curvatures > -1e-8).all())
            free &= ~stuck

    def _blocked(self, point: NDArray, direction: NDArray) -> NDArray:
        return ((point <= self.low) & (direction <= 0)) | ((point >= self.high) & (direction >= 0))


def ratio_test(gain: float, degrees: int = 1, *, boundary: bool = False) -> tuple[float, float]:
    """The likelihood-ratio statistic and p-value for a gain in log-likelihood.

    Where the null value of one parameter is its `boundary`, the statistic is 0 half of the
    time, so the chi-squared tail counts half.
    """
    if gain < NEGLIGIBLE:
        return 0.0, 1.0
    return 2 * gain, float(chdtrc(degrees, 2 * gain)) / (2 if boundary else 1)
