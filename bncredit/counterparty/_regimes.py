"""Daily log-returns whose mean and deviation follow a Markov chain. One state is GBM."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from bncredit._seeds import stream

# Standard deviations beyond which a normal tail, or its transform, is below 1e-17.
_REACH = 9.0


@dataclass(frozen=True, eq=False)
class Regimes:
    """Each state's daily `mean` and `deviation`, and the daily `transition` (from, to)."""

    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]
    transition: NDArray[np.float64]

    @property
    def size(self) -> int:
        return len(self.mean)

    def stationary(self) -> NDArray[np.float64]:
        """The long-run share of days in each state."""
        equations = np.vstack([self.transition.T - np.eye(self.size), np.ones(self.size)])
        shares = np.linalg.lstsq(equations, np.eye(self.size + 1)[-1], rcond=None)[0].clip(0)
        return shares / shares.sum()

    def filter(self, returns: NDArray, state: NDArray) -> NDArray[np.float64]:
        """Day x state probabilities given the returns so far. Row 0 is `state`, the day before."""
        if self.size == 1:
            return np.ones((len(returns) + 1, 1))
        scores = (returns[:, None] - self.mean) / self.deviation
        logs = -0.5 * scores**2 - np.log(self.deviation)
        # The floor keeps a return that no reachable state explains from giving 0 / 0.
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True)).clip(1e-200)
        rows = [state]
        for likelihood in likelihoods:
            weights = (rows[-1] @ self.transition) * likelihood
            rows.append(weights / weights.sum())
        return np.array(rows)

    def forecast(self, state: NDArray, days: int) -> "Forecast":
        """The distribution of the next `days` returns' sum, from today's state probabilities."""
        spread = _REACH * np.sqrt(days) * self.deviation.max()
        low, high = days * self.mean.min() - spread, days * self.mean.max() + spread
        step = 2 * np.pi / (high - low)
        last = _REACH / (np.sqrt(days) * self.deviation.min())
        points = np.arange(step / 2, last + step, step)
        u = points[:, None, None]
        one_day = self.transition * np.exp(1j * u * self.mean - 0.5 * (u * self.deviation) ** 2)
        transform = np.linalg.matrix_power(one_day, days).sum(axis=2) @ state
        return Forecast(low, high, points, transform * step / (np.pi * points))

    def probability_below(self, change: float, state: NDArray, days: int) -> float:
        """The probability integral transform of a log change over `days`."""
        if self.size == 1:
            return float(ndtr((change - days * self.mean[0]) / (days**0.5 * self.deviation[0])))
        return self.forecast(state, days).cdf(change)

    def simulate(
        self, state: NDArray, days: ArrayLike, count: int, root: int, block: int
    ) -> NDArray[np.float64]:
        """Scenario x time log changes after each of `days`, which ascend and need not be whole.

        Only the chain is walked daily: given its path, the change between two times is normal.
        The normal draws do not depend on the model, so models share them.
        """
        times = np.asarray(days, dtype=float)
        if self.size == 1:
            spans = np.diff(times, prepend=0.0)[:, None]
            mean, variance = spans * self.mean, spans * self.deviation**2
        else:
            mean, variance = self._walk(state, times, count, stream(root, block, 1))
        noise = stream(root, block, 0).standard_normal((len(times), count))
        return np.cumsum(mean + np.sqrt(variance) * noise, axis=0).T

    def _walk(
        self, state: NDArray, times: NDArray, count: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """The mean and variance that each path of the chain gathers between the times."""
        mean, variance = np.zeros((2, len(times), count))
        bounds, squares = self.transition.cumsum(axis=1).T[:-1], self.deviation**2
        current = np.searchsorted(state.cumsum()[:-1], rng.random(count), side="right")
        cuts = np.union1d(np.arange(np.ceil(times[-1])), times)
        for begin, end in zip(cuts[:-1], cuts[1:], strict=True):
            if begin.is_integer():
                draws = rng.random(count)
                current = np.sum([draws >= bound[current] for bound in bounds], axis=0)
            interval = np.searchsorted(times, end)
            mean[interval] += ((end - begin) * self.mean)[current]
            variance[interval] += ((end - begin) * squares)[current]
        return mean, variance


@dataclass(frozen=True, eq=False)
class Forecast:
    """A distribution on (low, high), by Gil-Pelaez inversion of its characteristic function."""

    low: float
    high: float
    points: NDArray[np.float64]
    terms: NDArray[np.complex128]

    def cdf(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        total = (self.terms * np.exp(-1j * self.points * value)).imag.sum()
        return float(min(max(0.5 - total, 0.0), 1.0))

    def quantile(self, level: float) -> float:
        return float(brentq(lambda value: self.cdf(value) - level, self.low, self.high))
