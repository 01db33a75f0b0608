"""One child's weights: a grid, then Gauss-Newton steps, then a bootstrap."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls
from scipy.special import ndtri

from bncredit.errors import ConvergenceError
from bncredit.losses._rivals._moments import Child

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


@dataclass(frozen=True)
class Estimate:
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
) -> Estimate:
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
    return Estimate(weights, len(child.scale), miss, miss_without, spread, p_value)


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
