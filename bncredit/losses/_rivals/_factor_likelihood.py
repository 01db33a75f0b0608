"""The likelihood of yearly default counts under one factor and Rösch-Winterfeldt contagion.

A firm of a rating with threshold c and loading b = sqrt(rho / (1 - rho)) defaults with
probability Phi(sqrt(1 + b^2) (c + beta x) - b f), where f is the year's factor and x the default
rate of its sector's infectors. The parameters are every c, every b, and beta, in that order.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, log_ndtr

from bncredit.losses._rivals._likelihood import Derivatives

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The integral is taken out to where the integrand is this many e-folds below its peak.
_DROP = 26.0
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class FactorLikelihood:
    """Cells of like firms, one entry each, sorted by year. Positions count from 0.

    Attributes:
        year: The position of the cell's year.
        rating: The position of its threshold.
        group: The position of its loading, which ratings may share.
        pressure: The default rate of the firms that infect it; 0 for infectors.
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
