"""Maximum likelihood within bounds, with tests and intervals, and the factor model's likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtrc, gammaln, log_ndtr, ndtri

from bncredit.errors import ConvergenceError

Derivatives = tuple[float, NDArray, NDArray]

MAX_ITERATIONS = 200
# The gain in log-likelihood that one more Newton step promises, below which a search ends.
_TOLERANCE = 1e-9
# A gain this small is lost in rounding, so a step that fails to deliver it is no failure.
NEGLIGIBLE = 1e-5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The integral is taken out to where the integrand is this many e-folds below its peak.
_DROP = 26.0
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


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


@dataclass(frozen=True)
class FactorLikelihood:
    """Cells of like firms, one entry each, sorted by year. Positions count from 0.

    A point holds every threshold, then every loading, then the contagion factor.

    Attributes
    ----------
    year
        The position of the cell's year.
    rating
        The position of its threshold.
    group
        The position of its loading, which ratings may share.
    pressure
        The default rate of the firms that infect it; 0 for infectors.
    """

    year: NDArray
    rating: NDArray
    group: NDArray
    pressure: NDArray
    obligors: NDArray
    defaults: NDArray

    def __call__(self, point: NDArray) -> Derivatives:
        """The log-likelihood, gradient and Hessian: posterior moments of those given the factor."""
        level, loading, shifted, scale = self._lines(point)
        factor, posterior, log_integral = self._quadrature(level, loading)
        f, weight = factor[self.year], posterior[self.year]
        _, slope, curvature = self._binomial(level[:, None] - loading[:, None] * f)

        # Each cell's probit depends on three parameters: its threshold, its loading and beta.
        cells, size = np.arange(len(level)), len(point)
        at_c, at_b = self.rating, self.rating.max() + 1 + self.group
        fixed, moving = np.zeros((2, len(level), size))
        fixed[cells, at_c] = scale
        fixed[cells, at_b] = loading / scale * shifted
        fixed[:, -1] = scale * self.pressure
        moving[cells, at_b] = -1
        jacobian = fixed[:, None, :] + f[:, :, None] * moving[:, None, :]

        scores = self._by_year(slope[:, :, None] * jacobian)
        mean_scores = np.einsum("tq,tqp->tp", posterior, scores)
        centred = (scores - mean_scores[:, None, :]).reshape(-1, size)
        flat = jacobian.reshape(-1, size)
        hessian = (centred.T * posterior.ravel()) @ centred
        hessian += (flat.T * (weight * curvature).ravel()) @ flat

        mean_slope = (weight * slope).sum(axis=1)
        bend = np.zeros((size, size))
        np.add.at(bend, (at_b, at_c), mean_slope * loading / scale)
        np.add.at(bend, (at_b, -1), mean_slope * loading / scale * self.pressure)
        np.add.at(bend, (at_b, at_b), mean_slope * shifted / scale**3 / 2)

        n, d = self.obligors, self.defaults
        orderings = gammaln(n + 1) - gammaln(d + 1) - gammaln(n - d + 1)
        value = float(log_integral.sum() + orderings.sum())
        return value, mean_scores.sum(axis=0), hessian + bend + bend.T

    def factor_means(self, point: NDArray) -> NDArray:
        """Each year's expected factor, given its counts."""
        factor, posterior, _ = self._quadrature(*self._lines(point)[:2])
        return (factor * posterior).sum(axis=1)

    def _lines(self, point: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        loading = point[self.rating.max() + 1 + self.group]
        scale = np.hypot(1, loading)
        shifted = point[self.rating] + point[-1] * self.pressure
        return scale * shifted, loading, shifted, scale

    def _quadrature(self, level: NDArray, loading: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Nodes (year x node), their posterior weights, and the log of each year's integral.

        The integrand is log-concave: a narrow spike with thousands of firms, and a bell cut off
        by a cliff in a year without defaults. One Gauss-Legendre panel on each side of the
        peak, as wide as that side, fits both shapes.
        """
        peak, height, curvature = self._peak(level, loading)
        ends = peak + np.sqrt(-2 * _DROP / curvature) * [-1, 1]
        for _ in range(50):
            value, slope, _ = self._log_integrand(ends, level, loading)
            miss = value - height + _DROP
            if np.abs(miss).max() < 2:
                break
            ends = ends - miss / slope
        width = (ends - peak)[:, :, None]
        factor = peak + (width * _NODES).reshape(len(peak), -1)
        mass = (np.abs(width) * _WEIGHTS).reshape(len(peak), -1)
        mass = mass * np.exp(self._log_integrand(factor, level, loading)[0] - height)
        total = mass.sum(axis=1, keepdims=True)
        return factor, mass / total, (height + np.log(total))[:, 0] - _LOG_ROOT_2PI

    def _peak(self, level: NDArray, loading: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Newton's method for each year's mode, bisecting if a step leaves what is known."""
        peak = np.zeros((self.year[-1] + 1, 1))
        low, high = np.full_like(peak, -np.inf), np.full_like(peak, np.inf)
        for _ in range(100):
            height, slope, curvature = self._log_integrand(peak, level, loading)
            searching = slope**2 > -1e-2 * curvature
            if not searching.any():
                break
            low, high = np.where(slope > 0, peak, low), np.where(slope < 0, peak, high)
            trial = np.where(searching, peak - slope / curvature, peak)
            outside = searching & ((trial <= low) | (trial >= high))
            trial[outside] = (low[outside] + high[outside]) / 2
            peak = trial
        return peak, height, curvature

    def _log_integrand(
        self, factor: NDArray, level: NDArray, loading: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        b = loading[:, None]
        value, slope, curvature = self._binomial(level[:, None] - b * factor[self.year])
        return (
            self._by_year(value) - factor**2 / 2,
            -self._by_year(b * slope) - factor,
            self._by_year(b**2 * curvature) - 1,
        )

    def _binomial(self, probit: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each cell's log-probability of its firms' fates, and two derivatives in the probit."""
        failed, survived = self.defaults[:, None], (self.obligors - self.defaults)[:, None]
        log_density = -(probit**2) / 2 - _LOG_ROOT_2PI
        log_fail, log_survive = log_ndtr(probit), log_ndtr(-probit)
        up, down = np.exp(log_density - log_fail), np.exp(log_density - log_survive)
        return (
            failed * log_fail + survived * log_survive,
            failed * up - survived * down,
            -failed * up * (probit + up) - survived * down * (down - probit),
        )

    def _by_year(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, np.searchsorted(self.year, np.arange(self.year[-1] + 1)))
