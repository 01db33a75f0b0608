"""A sample of losses as distinct values with weights, and its risk measures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Z95 = 1.959963984540054


@dataclass(frozen=True)
class Distribution:
    """Ascending `values`, each with the sum of its scenarios' `weights` and of their `squares`.

    `moments` has the sums of w x, w x^2, w^2 x and w^2 x^2, which survive `lumped`. Losses
    below `floor` count as `floor`.
    """

    values: NDArray[np.float64]
    weights: NDArray[np.float64]
    squares: NDArray[np.float64]
    moments: NDArray[np.float64]
    floor: float = -np.inf

    @classmethod
    def of(cls, losses: NDArray, weights: NDArray | None = None) -> "Distribution":
        if weights is None:
            values, counts = np.unique(losses, return_counts=True)
            sums = squares = counts.astype(np.float64)
        else:
            values, sums, squares = _pooled(losses, weights, weights**2)
        moments = [(part * values**power).sum() for part in (sums, squares) for power in (1, 2)]
        return cls(values, sums, squares, np.array(moments))

    @classmethod
    def merged(cls, parts: Sequence["Distribution"]) -> "Distribution":
        floor = max(part.floor for part in parts)
        columns = zip(*(part._from(floor) for part in parts), strict=True)
        moments = np.sum([part.moments for part in parts], axis=0)
        return cls(*_pooled(*map(np.concatenate, columns)), moments, floor)

    def lumped(self, tail: float) -> "Distribution":
        """Keep the top share `tail` as it is, and make the values below it one."""
        floor = self.values[np.argmax(self.exceedance < tail)]
        return Distribution(*self._from(floor), self.moments, floor) if tail < 1 else self

    def _from(self, floor: float) -> tuple[NDArray, NDArray, NDArray]:
        """Values, weights and squares, with all that is at or below `floor` gathered there."""
        cut = np.searchsorted(self.values, floor, side="right")
        if cut == 0:
            return self.values, self.weights, self.squares
        return (
            np.append(floor, self.values[cut:]),
            np.append(self.weights[:cut].sum(), self.weights[cut:]),
            np.append(self.squares[:cut].sum(), self.squares[cut:]),
        )

    @cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def exceedance(self) -> NDArray[np.float64]:
        """P(loss > value) for each value."""
        return _beyond(self.weights) / self.total

    def mean(self) -> tuple[float, float]:
        """The mean and its standard error."""
        mean = self.moments[0] / self.total
        spread = self.moments[3] - 2 * mean * self.moments[2] + mean**2 * self.squares.sum()
        return float(mean), float(np.sqrt(max(spread, 0)) / self.total)

    def deviation(self) -> float:
        """The standard deviation of the loss."""
        return float(np.sqrt(max(self.moments[1] / self.total - self.mean()[0] ** 2, 0)))

    def position(self, level: float) -> int:
        """Where VaR is among the values. The slack forgives the rounding of 1 - level."""
        return int(np.argmax(self.exceedance <= (1 - level) * (1 + 1e-9)))

    def var(self, level: float) -> tuple[float, float, float, float]:
        """VaR, its standard error, and the ends of a 95% interval.

        The interval holds the values at which the distribution function is not significantly on
        the wrong side of `level`, so it needs no density. VaR +- 1.96 errors just contains it.
        """
        tail, at = 1 - level, self.position(level)
        squares = _beyond(self.squares)
        typical = squares / np.maximum(self.exceedance * self.total, 1e-300)
        below = (self.squares.sum() - squares) / self.total
        margin = Z95 * np.sqrt((typical * tail * level**2 + below * tail**2) / self.total)
        low = min(at, int(np.argmax(self.exceedance - margin <= tail)))
        high = at + int(np.argmax((self.exceedance + margin <= tail)[at:] | (squares[at:] == 0)))
        lower, value, upper = map(float, self.values[[low, at, high]])
        return value, max(value - lower, upper - value) / Z95, lower, upper

    def es(self, level: float) -> tuple[float, float]:
        """ES and its standard error.

        The error in VaR has no first-order effect on it, unless VaR may lie on either of two
        lumps. Then the error is widened to what VaR on the lower one would allow.
        """
        at, (var, var_error, lower, _) = self.position(level), self.var(level)
        value, error = self._shortfall(at, level)
        other, other_error = self._shortfall(at - (lower < var), level)
        # With nothing beyond VaR, ES is VaR and no better known.
        return value, max(error or var_error, other_error - (other - value) / Z95)

    def _shortfall(self, at: int, level: float) -> tuple[float, float]:
        """ES and its standard error if VaR were values[at]."""
        excess = self.values[at:] - self.values[at]
        mean = (self.weights[at:] * excess).sum() / self.total
        above = (self.squares[at:] * (excess - mean) ** 2).sum()
        error = np.sqrt(above + self.squares[:at].sum() * mean**2) / self.total
        return float(self.values[at] + mean / (1 - level)), float(error / (1 - level))

    def tail_scenarios(self, level: float) -> float:
        """The effective number of scenarios in the worst 1 - level of the distribution."""
        at = self.position(level)
        share = max(1 - level - self.exceedance[at], 0) * self.total / self.weights[at]
        squares = self.squares[at + 1 :].sum() + share * self.squares[at]
        return float(((1 - level) * self.total) ** 2 / squares)


def _pooled(
    values: NDArray, weights: NDArray, squares: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Distinct values in order, with their sums. A stable sort merges sorted runs quickly."""
    order = np.argsort(values, kind="stable")
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
    sums = np.add.reduceat(weights[order], starts), np.add.reduceat(squares[order], starts)
    return values[starts], *sums


def _beyond(amounts: NDArray) -> NDArray:
    return np.append(np.cumsum(amounts[:0:-1])[::-1], 0.0)
