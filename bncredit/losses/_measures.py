"""Risk measures of any sample of losses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bncredit._core.checks import as_list, check_number, counted
from bncredit._core.display import format_level
from bncredit._core.warnings import warn
from bncredit.errors import InputError, ReliabilityWarning

LEVELS = (0.99, 0.995, 0.999, 0.9999)
COLUMNS = ["measure", "level", "value", "std_error", "lower", "upper"]
_FEW_SCENARIOS = 20
Z95 = 1.959963984540054


def value_at_risk(losses: ArrayLike, level: float, *, weights: ArrayLike | None = None) -> float:
    """The smallest loss whose distribution function reaches `level`.

    Parameters
    ----------
    losses
        One value for each scenario, a gain being negative. A NaN is an error.
    level
        The confidence level, such as 0.999.
    weights
        Probabilities or likelihood ratios, on any scale. A NaN is an error.

    Returns
    -------
    float
        One of the losses.

    Examples
    --------
    >>> from bncredit.losses import value_at_risk
    >>> value_at_risk(range(1, 101), 0.95)
    95.0
    >>> value_at_risk([0, 10, 50], 0.99, weights=[0.9, 0.095, 0.005])
    10.0
    """
    sample = _sample(losses, weights)
    return float(sample.values[sample.position(check_level(level))])


def expected_shortfall(
    losses: ArrayLike, level: float, *, weights: ArrayLike | None = None
) -> float:
    """The mean of the worst 1 - `level` of losses, taking only the needed part of the mass at VaR.

    ::

        ES = VaR + E[max(L - VaR, 0)] / (1 - level)

    Parameters
    ----------
    losses, level, weights
        As for `value_at_risk`.

    Returns
    -------
    float
        In the units of the losses.

    References
    ----------
    Acerbi, C. and Tasche, D. (2002). On the coherence of expected shortfall. Journal of Banking and
    Finance 26(7), 1487-1503.

    Examples
    --------
    >>> from bncredit.losses import expected_shortfall
    >>> round(expected_shortfall(range(1, 101), 0.95), 6)
    98.0
    """
    return _sample(losses, weights).es(check_level(level))[0]


def risk_table(
    losses: ArrayLike, levels: Iterable[float] = LEVELS, *, weights: ArrayLike | None = None
) -> pd.DataFrame:
    """The mean, VaR and ES of independent scenarios, with their Monte Carlo errors.

    VaR's interval holds every loss that the sample cannot rule out as the VaR. On a small book it
    is conservative, and has no width when one loss clearly is the VaR. ES's error is that of the
    mean excess over VaR. It is widened when VaR may lie on either of two lumps, and ES is then
    slightly too low. Fewer than 20 scenarios beyond a level get a warning.

    Parameters
    ----------
    losses, weights
        As for `value_at_risk`.
    levels
        Confidence levels of VaR and ES.

    Returns
    -------
    pandas.DataFrame
        `measure` (mean, var, es), `level` (NaN for the mean), `value`, `std_error`, and the 95%
        interval `lower` to `upper`.

    Examples
    --------
    >>> from bncredit.losses import risk_table
    >>> table = risk_table(range(1, 10_001), [0.99])
    >>> table.set_index("measure")["value"].round(1).to_dict()
    {'mean': 5000.5, 'var': 9900.0, 'es': 9950.5}
    """
    return pd.DataFrame(risk_rows(_sample(losses, weights), check_levels(levels)), columns=COLUMNS)


def risk_rows(sample: Distribution, levels: tuple[float, ...]) -> list[tuple]:
    def symmetric(value: float, error: float) -> tuple[float, ...]:
        return value, error, value - Z95 * error, value + Z95 * error

    thin = [level for level in levels if sample.tail_scenarios(level) < _FEW_SCENARIOS - 1e-6]
    if thin:
        warn(
            ReliabilityWarning(
                f"fewer than {_FEW_SCENARIOS} scenarios lie beyond the {format_level(thin[0])} "
                "level, so VaR, ES and their errors there are rough and tend to be too low. "
                "Use more scenarios"
            )
        )
    return [
        ("mean", np.nan, *symmetric(*sample.mean())),
        *(("var", level, *sample.var(level)) for level in levels),
        *(("es", level, *symmetric(*sample.es(level))) for level in levels),
    ]


def check_level(level: float) -> float:
    return check_number("level", level, 0, 1, strict=True)


def check_levels(levels: Iterable[float]) -> tuple[float, ...]:
    given = as_list(levels)
    if not given:
        raise InputError("levels must have at least one level, such as 0.999; got none")
    return tuple(sorted({check_level(level) for level in given}))


def _sample(losses: ArrayLike, weights: ArrayLike | None) -> Distribution:
    values = _vector("losses", losses)
    if weights is None:
        return Distribution.of(values)
    sizes = _vector("weights", weights)
    if len(sizes) != len(values):
        raise InputError(
            f"weights must be one for each of {counted(len(values), 'loss', 'losses')}; got "
            f"{len(sizes)}"
        )
    if sizes.min() < 0 or sizes.max() == 0:
        raise InputError(f"weights must be at least 0 and not all 0; got {sizes.min():g}")
    return Distribution.of(values[sizes > 0], sizes[sizes > 0] / sizes.max())


def _vector(name: str, given: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers; {error}") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name} must be one-dimensional and not empty; got shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite; got {values[~np.isfinite(values)][0]}")
    return values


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
    def of(cls, losses: NDArray, weights: NDArray | None = None) -> Distribution:
        if weights is None:
            values, counts = np.unique(losses, return_counts=True)
            sums = squares = counts.astype(np.float64)
        else:
            values, sums, squares = _pooled(losses, weights, weights**2)
        moments = [(part * values**power).sum() for part in (sums, squares) for power in (1, 2)]
        return cls(values, sums, squares, np.array(moments))

    @classmethod
    def merged(cls, parts: Sequence[Distribution]) -> Distribution:
        floor = max(part.floor for part in parts)
        columns = zip(*(part._from(floor) for part in parts), strict=True)
        moments = np.sum([part.moments for part in parts], axis=0)
        return cls(*_pooled(*map(np.concatenate, columns)), moments, floor)

    def lumped(self, tail: float) -> Distribution:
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
