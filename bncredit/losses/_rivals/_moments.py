"""One child's weights, from the correlation of its inferred value changes with other issuers'."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from bncredit.errors import ConvergenceError
from bncredit.losses._rivals._structural_values import Blend

# Without weight on itself a child's own value could not be inferred from its PD.
LEAST_OWN = 0.01
MAX_EVALUATIONS = 500
_GRID_POINTS = 100
_STEP = 1e-6
_NEGLIGIBLE_WEIGHT = 1e-4
_BATCH_CELLS = 1 << 21


@dataclass(frozen=True)
class Moments:
    """The moment condition of one child, on the dates that it shares with its parents.

    Attributes:
        pds: The child's PD by date.
        parents: Date x parent values.
        scale: The square root of the time from each date to the next.
        others: Change x issuer normalised changes of the parentless issuers, NaN where missing.
        target: The asset correlation of the child with each of those.
        with_parents: Its asset correlation with each parent.
        among_parents: The parents' asset correlation matrix.
    """

    name: str
    pds: NDArray
    parents: NDArray
    scale: NDArray
    others: NDArray
    target: NDArray
    with_parents: NDArray
    among_parents: NDArray

    def changes(self, weights: NDArray) -> NDArray:
        """Candidate x change: the child's own value changes that each row of weights implies."""
        blend = Blend(
            own=1 - weights.sum(axis=1, keepdims=True),
            mean=weights @ self.parents.T,
            variance=(weights @ self.among_parents * weights).sum(axis=1, keepdims=True),
            covariance=weights @ self.with_parents[:, None],
        )
        return np.diff(blend.solve(self.pds)) / self.scale

    def misses(self, changes: NDArray, times: NDArray | None = None) -> NDArray:
        """Sample less target correlation, ... x candidate x issuer, on pairwise complete rows.

        `times` is ... x 1 x change: how often a resample holds each change.
        """
        times = np.ones((1, changes.shape[1])) if times is None else times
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
class Estimate:
    """A child's weights, its root mean square misses, and the weights of each resample."""

    weights: NDArray
    miss: float
    miss_without: float
    resampled: NDArray
    p_value: float


def estimate_weights(moments: Moments, replicates: int, rng: np.random.Generator) -> Estimate:
    """The best point of a grid, refined by Gauss-Newton steps; then a bootstrap on the grid."""
    grid = _grid(moments.parents.shape[1])
    changes = moments.changes(grid)
    losses = (moments.misses(changes) ** 2).mean(axis=1)
    weights = _refine(moments, grid[_first_best(losses)])
    best = moments.changes(weights[None])
    loss = (moments.misses(best) ** 2).mean()
    if loss > losses[0] - 1e-12:
        weights, best, loss = grid[0], changes[:1], losses[0]
    resampled, p_value = np.empty((0, len(weights))), np.nan
    if replicates:
        chosen, gains = _bootstrap(moments, np.vstack([changes, best]), replicates, rng)
        resampled = np.vstack([grid, weights])[chosen]
        p_value = (1 + (gains >= losses[0] - losses.min() - 1e-15).sum()) / (1 + replicates)
    return Estimate(weights, np.sqrt(loss), np.sqrt(losses[0]), resampled, p_value)


def _refine(moments: Moments, start: NDArray) -> NDArray:
    """Search over the share that each parent takes of what is left, which makes a box."""

    def misses(shares: NDArray) -> NDArray:
        return moments.misses(moments.changes(_weights(np.atleast_2d(shares))))

    def jacobian(shares: NDArray) -> NDArray:
        steps = np.where(shares < 0.5, _STEP, -_STEP)
        found = misses(np.vstack([shares, shares + np.diag(steps)]))
        return (found[1:] - found[0]).T / steps

    left = 1 - LEAST_OWN - (np.cumsum(start) - start)
    shares = np.clip(start / np.maximum(left, 1e-9), 1e-3, 1 - 1e-3)
    found = least_squares(
        lambda shares: misses(shares)[0],
        shares,
        jacobian,
        bounds=(0, 1),
        ftol=1e-7,
        xtol=1e-6,
        max_nfev=MAX_EVALUATIONS,
    )
    if not found.success:
        raise ConvergenceError(
            f"the weights of {moments.name} did not converge. Give it fewer parents or a longer "
            "history"
        )
    weights = _weights(found.x[None])[0]
    return np.where(weights < _NEGLIGIBLE_WEIGHT, 0, weights)


def _bootstrap(
    moments: Moments, changes: NDArray, replicates: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Each resample's best candidate, and what the grid would gain there without contagion.

    Taking off the sample's own misses at zero weights makes "no contagion" true in the resamples.
    The gain is found under the same bounds as the estimate, so the test is valid on the boundary.
    """
    size = changes.shape[1]
    times = rng.multinomial(size, np.full(size, 1 / size), (replicates, 1)).astype(float)
    centre = moments.misses(changes[:1])
    batch = max(_BATCH_CELLS // (len(changes) * max(moments.others.shape)), 1)
    chosen, gains = [], []
    for first in range(0, replicates, batch):
        misses = moments.misses(changes, times[first : first + batch])
        chosen.append(_first_best((misses**2).mean(axis=-1)))
        null = ((misses[:, :-1] - centre) ** 2).mean(axis=-1)
        gains.append(null[:, 0] - null.min(axis=1))
    return np.concatenate(chosen), np.concatenate(gains)


def _first_best(losses: NDArray) -> NDArray:
    """Where the data cannot choose, the earliest candidate, which has the least contagion."""
    return np.argmax(losses <= losses.min(axis=-1, keepdims=True) + 1e-12, axis=-1)


def _weights(shares: NDArray) -> NDArray:
    left = np.cumprod(np.column_stack([np.ones(len(shares)), 1 - shares[:, :-1]]), axis=1)
    return (1 - LEAST_OWN) * shares * left


@cache
def _grid(parents: int) -> NDArray:
    """The finest even lattice of weights with about `_GRID_POINTS` points, from no weight up."""
    steps = 2
    while comb(steps + 1 + parents, parents) <= _GRID_POINTS:
        steps += 1
    picks = combinations_with_replacement(range(parents + 1), steps)
    counts = np.array([np.bincount(pick, minlength=parents + 1)[1:] for pick in picks])
    return (1 - LEAST_OWN) * counts / steps
