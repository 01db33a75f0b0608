"""The structural model's moment condition: E[Z_child Z_parentless] is the asset correlation.

Z are normalised changes of own values. A criterion turns a child's inferred changes into misses,
whose squares the fit minimises. Both criteria are free of the scale of each series.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bncredit.losses._rivals._structural_values import Blend

CRITERIA = ("efficient", "published")


class Criterion(Protocol):
    def __call__(self, changes: NDArray, times: NDArray) -> NDArray:
        """Resample x candidate x moment misses of candidate x date `changes`.

        `times` is resample x 1 x date: how often a resample holds each date.
        """


@dataclass(frozen=True)
class Child:
    """One child, on the dates that it shares with its parents.

    Attributes:
        pds: The child's PD by date.
        parents: Date x parent values.
        scale: The square root of the time from each date to the next.
        with_parents: Its asset correlation with each parent.
        among_parents: The parents' asset correlation matrix.
    """

    name: str
    pds: NDArray
    parents: NDArray
    scale: NDArray
    with_parents: NDArray
    among_parents: NDArray
    criterion: Criterion

    def changes(self, weights: NDArray) -> NDArray:
        """Candidate x date: the child's own value changes that each row of weights implies."""
        blend = Blend(
            own=1 - weights.sum(axis=1, keepdims=True),
            mean=weights @ self.parents.T,
            variance=(weights @ self.among_parents * weights).sum(axis=1, keepdims=True),
            covariance=weights @ self.with_parents[:, None],
        )
        return np.diff(blend.solve(self.pds)) / self.scale

    def misses(self, changes: NDArray) -> NDArray:
        """Candidate x moment, in the sample itself."""
        return self.criterion(changes, np.ones((1, 1, changes.shape[1])))[0]


@dataclass(frozen=True)
class Published:
    """Sample less asset correlation with each parentless issuer, on pairwise complete dates.

    Attributes:
        others: Date x issuer changes of the parentless issuers, NaN where missing.
        target: The child's asset correlation with each.
    """

    others: NDArray
    target: NDArray

    def __call__(self, changes: NDArray, times: NDArray) -> NDArray:
        present, y = np.isfinite(self.others).astype(float), np.nan_to_num(self.others)
        count = np.maximum(times @ present, 1)
        x = changes * times
        mean_y = times @ y / count
        variance_y = times @ y**2 / count - mean_y**2
        if present.all():
            present, count = present[:, :1], count[..., :1]
        mean_x = x @ present / count
        variance_x = (x * changes) @ present / count - mean_x**2
        covariance = x @ y / count - mean_x * mean_y
        return covariance / np.sqrt(np.maximum(variance_x * variance_y, 1e-30)) - self.target


@dataclass(frozen=True)
class Efficient:
    """The same condition as E[(Z_child - forecast) x instrument] = 0, with less noise.

    The forecast is the child's change as the asset correlations predict it from the parentless
    issuers' changes. Taking it off cancels the luck of a calm or wild year for the common factor,
    which would otherwise move every child's weights the same way. Contagion can only show along
    the parents' changes and the forecast, so those are the instruments.

    Attributes:
        forecast: By date.
        instruments: Date x moment, uncorrelated and of unit variance.
        squares: By date, the mean square of the parentless issuers' standardised changes.
    """

    forecast: NDArray
    instruments: NDArray
    squares: NDArray

    @classmethod
    def of(
        cls, others: NDArray, target: NDArray, precision: NDArray, parents: NDArray
    ) -> "Efficient":
        """`precision` is the inverse asset correlation matrix of `others`; `parents` index them."""
        standard = (others - np.nanmean(others, axis=0)) / np.nanstd(others, axis=0)
        known, slopes = np.nan_to_num(standard), precision @ target
        for day in np.flatnonzero(np.isnan(others).any(axis=1)):
            # A missing change takes its expectation given the day's other changes.
            gaps = np.isnan(others[day])
            block = precision[np.ix_(gaps, gaps)]
            known[day, gaps] = -np.linalg.solve(block, precision[gaps] @ known[day])
        forecast = known @ slopes
        columns = np.column_stack([known[:, parents], forecast])
        axes, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
        instruments = axes[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(others))
        squares = np.nanmean(standard**2, axis=1)
        return cls(forecast, instruments, squares / squares.mean())

    def __call__(self, changes: NDArray, times: NDArray) -> NDArray:
        shares = times / changes.shape[1]
        series = np.vstack([changes, self.forecast]).T
        means = shares[:, 0] @ series
        spreads = np.sqrt(np.maximum(shares[:, 0] @ series**2 - means**2, 1e-30))
        weighted = shares * self.instruments.T
        covariances = (weighted @ series - weighted.sum(axis=2, keepdims=True) * means[:, None]).mT
        # A resample's parentless changes are no longer of unit variance.
        size = np.sqrt(shares @ self.squares)[..., None]
        return (covariances[:, :-1] / spreads[:, :-1, None] - covariances[:, -1:] / size) / size
