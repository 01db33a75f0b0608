"""One child's weights in the structural model: its moment condition, and the search that meets it.

The condition is that E[Z_child Z_parentless] is the asset correlation, where Z are normalised
changes of own values. A criterion turns a child's inferred changes into misses, whose squares the
fit minimises. Both criteria are free of the scale of each series.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls
from scipy.special import ndtri

from bncredit.errors import ConvergenceError
from bncredit.rivals._structural import Blend

# Without weight on itself a child's own value could not be inferred from its PD.
LEAST_OWN = 0.01
MAX_EVALUATIONS = 500
_GRID_POINTS = 100
_RAY_POINTS = 24
# Intervals are read off the grid and off copies of a lattice shrunk by these onto the estimate.
_ZOOMS = (0.4, 0.15, 0.05, 0.015)
_STEP = 1e-6
_NEGLIGIBLE_WEIGHT = 1e-4
_BATCH_CELLS = 1 << 21
CRITERIA = ("efficient", "published")


@dataclass(frozen=True)
class ChildFit:
    """A child's weights, and its root mean square misses with them and with none.

    `spread` has three rows: each weight's standard error, lower limit and upper limit.
    """

    weights: NDArray
    dates: int
    miss: float
    miss_without: float
    spread: NDArray
    p_value: float


def estimate_weights(
    child: Child, replicates: int, confidence: float, rng: np.random.Generator
) -> ChildFit:
    """Without replicates, `spread` and `p_value` are NaN."""
    lattice = _lattice(child.parents.shape[1], _GRID_POINTS)
    grid = np.vstack([lattice, _ray(child)])
    changes = child.changes(grid)
    losses = _losses(child.misses(changes))
    split = len(lattice)
    starts = grid[[_first_best(losses[:split]), split + _first_best(losses[split:])]]
    ends = np.array([grid[0], *_refined(child, starts)])
    end_losses = _losses(child.misses(child.changes(ends)))
    best = _first_best(end_losses)
    weights, spread, p_value = ends[best], np.full((3, grid.shape[1]), np.nan), np.nan
    if replicates:
        coarse = _lattice(len(weights), _GRID_POINTS // 2)
        near = np.vstack([*(weights + zoom * (coarse - weights) for zoom in _ZOOMS), weights])
        candidates, changes = np.vstack([grid, near]), np.vstack([changes, child.changes(near)])
        chosen, p_values = _bootstrap(child, changes, replicates, rng)
        kept = np.vstack([candidates[p_values > 1 - confidence], weights])
        errors = np.where(weights > 0, candidates[chosen].std(axis=0, ddof=1), np.nan)
        spread = np.array([errors, kept.min(axis=0), kept.max(axis=0)])
        p_value = p_values[0]
    miss, miss_without = np.sqrt([end_losses[best], end_losses[0]])
    return ChildFit(weights, len(child.scale), miss, miss_without, spread, p_value)


def _refined(child: Child, starts: NDArray) -> list[NDArray]:
    """Search over the share that each parent takes of what is left, which makes a box."""

    def misses(shares: NDArray) -> NDArray:
        return child.misses(child.changes(_weights(np.atleast_2d(shares))))

    def jacobian(shares: NDArray) -> NDArray:
        steps = np.where(shares < 0.5, _STEP, -_STEP)
        found = misses(np.vstack([shares, shares + np.diag(steps)]))
        return (found[1:] - found[0]).T / steps

    searches = []
    for start in starts:
        left = 1 - LEAST_OWN - (np.cumsum(start) - start)
        shares = np.clip(start / np.maximum(left, 1e-9), 1e-3, 1 - 1e-3)
        options = {"bounds": (0, 1), "ftol": 1e-6, "xtol": 1e-6, "max_nfev": MAX_EVALUATIONS}
        searches.append(least_squares(lambda at: misses(at)[0], shares, jacobian, **options))
    if not min(searches, key=lambda search: search.cost).success:
        raise ConvergenceError(
            f"the weights of {child.name} did not converge. Give it fewer parents or a longer "
            "history"
        )
    weights = _weights(np.array([search.x for search in searches if search.success]))
    return list(np.where(weights < _NEGLIGIBLE_WEIGHT, 0, weights))


def _bootstrap(
    child: Child, changes: NDArray, replicates: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Each resample's best candidate, and each candidate's p-value of being the true one.

    The statistic is what the best candidate gains over the tested one. Taking off the tested one's
    misses in the sample makes it true in the resamples. Unlike percentiles of the estimates, this
    holds on the boundary and where the data hardly tell weights apart.
    """
    size, centres = changes.shape[1], child.misses(changes)
    losses = (centres**2).sum(axis=1)
    times = rng.multinomial(size, np.full(size, 1 / size), (replicates, 1)).astype(float)
    batch = max(_BATCH_CELLS // (len(changes) * max(size, *centres.shape)), 1)
    chosen, exceeded = [], np.zeros(len(changes))
    for first in range(0, replicates, batch):
        misses = child.criterion(changes, times[first : first + batch])
        chosen.append(_first_best(_losses(misses)))
        # Resample x candidate x tested, short of a term that the candidates share.
        recentred = (misses**2).sum(axis=2, keepdims=True) - misses @ (2 * centres.T)
        gains = np.diagonal(recentred, axis1=1, axis2=2) - recentred.min(axis=1)
        exceeded += (gains >= losses - losses.min() - 1e-12).sum(axis=0)
    return np.concatenate(chosen), (1 + exceeded) / (1 + replicates)


def _losses(misses: NDArray) -> NDArray:
    return (misses**2).mean(axis=-1)


def _first_best(losses: NDArray) -> NDArray:
    """Where the data cannot choose, the earliest candidate, which has the least contagion."""
    return np.argmax(losses <= losses.min(axis=-1, keepdims=True) + 1e-12, axis=-1)


def _weights(shares: NDArray) -> NDArray:
    left = np.cumprod(np.column_stack([np.ones(len(shares)), 1 - shares[:, :-1]]), axis=1)
    return (1 - LEAST_OWN) * shares * left


def _ray(child: Child) -> NDArray:
    """Weights in the proportions in which the child's PD follows its parents' values.

    With little own weight the minimum lies in a valley near these, too narrow for the lattice.
    """
    slopes = nnls(np.diff(child.parents, axis=0), np.diff(-ndtri(child.pds)))[0] + 1e-12
    return np.outer(1 - np.geomspace(0.6, LEAST_OWN, _RAY_POINTS), slopes / slopes.sum())


@cache
def _lattice(parents: int, points: int) -> NDArray:
    """The finest even lattice of weights with about so many `points`, from no weight up."""
    steps = 2
    while comb(steps + 1 + parents, parents) <= points:
        steps += 1
    picks = combinations_with_replacement(range(parents + 1), steps)
    counts = np.array([np.bincount(pick, minlength=parents + 1)[1:] for pick in picks])
    return (1 - LEAST_OWN) * counts / steps


class Criterion(Protocol):
    def __call__(self, changes: NDArray, times: NDArray) -> NDArray:
        """Resample x candidate x moment misses of candidate x date `changes`.

        `times` is resample x 1 x date: how often a resample holds each date.
        """


@dataclass(frozen=True)
class Child:
    """One child, on the dates that it shares with its parents.

    Attributes
    ----------
    pds
        The child's PD by date.
    parents
        Date x parent values.
    scale
        The square root of the time from each date to the next.
    with_parents
        Its asset correlation with each parent.
    among_parents
        The parents' asset correlation matrix.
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

    Attributes
    ----------
    others
        Date x issuer changes of the parentless issuers, NaN where missing.
    target
        The child's asset correlation with each.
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

    Attributes
    ----------
    forecast
        By date.
    instruments
        Date x moment, uncorrelated and of unit variance.
    squares
        By date, the mean square of the parentless issuers' standardised changes.
    """

    forecast: NDArray
    instruments: NDArray
    squares: NDArray

    @classmethod
    def of(
        cls, others: NDArray, target: NDArray, precision: NDArray, parents: NDArray
    ) -> Efficient:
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
