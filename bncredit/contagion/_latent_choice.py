"""The settings of `latent-regime`, chosen by cross-validation within its training days."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from bncredit._seeds import stream
from bncredit.contagion._frequency import follow_counts, known_share
from bncredit.contagion._regimes import Regimes, fit_regimes, indicators

Sizes = tuple[int, ...]

_SIZES = (2, 4, 8, 16, 32, 64)
# Every run of at least three neighbouring sizes.
SIZE_RUNS = [_SIZES[a : b + 1] for a, b in combinations(range(len(_SIZES)), 2) if b - a >= 2]
TIMING_PRIORS = [2.0, 8.0, 32.0, 128.0, 512.0]
PARTS = ("regimes", "smoothed", "pairwise")
EDGE = 1e-4
_FOLDS = 4
_TRIPLES_PER_ISSUER = 10


@dataclass(frozen=True)
class _Fold:
    """An inner fold's training days, their models by size, and what the held-out days showed."""

    drawups: NDArray
    follows: NDArray
    models: dict[int, Regimes]
    hits: NDArray  # set of sources x issuer, the single sources first
    chances: NDArray


class InnerFolds:
    """Contiguous folds of the days given to `fit`, each with one model of each size."""

    def __init__(
        self, drawups: NDArray, follows: NDArray, gap: int, sizes: set[int], root: int
    ) -> None:
        rows, self.issuers = np.arange(len(drawups)), drawups.shape[1]
        triples = np.tile(np.arange(self.issuers) < 3, (_TRIPLES_PER_ISSUER * self.issuers, 1))
        self.members = np.vstack([np.eye(self.issuers), stream(root, 1).permuted(triples, axis=1)])
        self.folds = []
        for number, test in enumerate(np.array_split(rows, min(_FOLDS, len(rows)))):
            train = (rows < test[0] - gap) | (rows > test[-1] + gap)
            if not train.any():
                continue
            days = indicators(drawups[train], follows[train])
            models = {k: fit_regimes(days, k, stream(root, 2, number, k)) for k in sizes}
            fired = (drawups[test] == 1) @ self.members.T == self.members.sum(axis=1)
            hits, chances = (1 - self.members) * np.array(follow_counts(fired, follows[test]))
            self.folds.append(_Fold(drawups[train], follows[train], models, hits, chances))

    def best_regimes(self, runs: list[Sizes], priors: list[float]) -> tuple[Sizes, float]:
        """The sizes and timing prior with the lowest Brier score, on one and on three sources."""
        losses = dict.fromkeys(product(runs, priors), 0.0)
        for fold, prior in product(self.folds, priors):
            given = {k: model.given(self.members, prior) for k, model in fold.models.items()}
            for run in runs:
                gamma = np.mean([given[k] for k in run], axis=0)
                losses[run, prior] += (gamma * (gamma * fold.chances - 2 * fold.hits)).sum()
        return min(losses, key=losses.__getitem__)

    def best_blend(self, sizes: Sizes, prior: float) -> NDArray:
        """The weights of `PARTS` with the lowest one-source Brier score; equal if nothing tells."""
        errors = []
        for fold in self.folds:
            models = [fold.models[k] for k in sizes]
            parts = pair_estimates(models, prior, fold.drawups, fold.follows)
            hits, chances = fold.hits[: self.issuers], fold.chances[: self.issuers]
            seen = chances > 0
            miss = parts[seen] - (hits[seen] / chances[seen])[:, None]
            errors.append(miss * np.sqrt(chances[seen])[:, None])
        if not sum(map(len, errors)):
            return np.full(len(PARTS), 1 / len(PARTS))
        # The last row fixes the scale, so that the solution is proportional to the best mixture.
        system = np.vstack([*errors, np.ones(len(PARTS))])
        best = nnls(system, np.append(np.zeros(len(system) - 1), 1))[0]
        return best / best.sum()


def pair_estimates(
    models: Sequence[Regimes], prior: float, drawups: NDArray, follows: NDArray
) -> NDArray:
    """Source x issuer x the three estimates of a one-source gamma."""
    hits, chances = follow_counts(drawups, follows)
    regimes = np.mean([model.given(np.eye(len(hits)), prior) for model in models], axis=0)
    raw = np.where(chances > 0, hits / np.maximum(chances, 1), regimes)
    np.fill_diagonal(chances, 0)
    # The correlation of two issuers' windows draws on about four times as many days as a
    # frequency does. One regression over all pairs turns it into a gamma.
    rate = known_share(follows)
    centred, known = np.nan_to_num(follows - rate), 1.0 - np.isnan(follows)
    scale = np.sqrt(np.maximum(rate * (1 - rate), EDGE))
    correlation = centred.T @ centred / (known.T @ known + 1) / np.outer(scale, scale)
    columns = np.broadcast_arrays(1.0, rate, known_share(drawups)[:, None], correlation)
    design, weight = np.stack(columns, axis=-1), np.sqrt(chances)
    slopes = np.linalg.lstsq((design * weight[..., None]).reshape(-1, 4), (raw * weight).ravel())[0]
    smoothed = np.where(chances > 0, design @ slopes, regimes)
    return np.clip(np.stack([regimes, smoothed, raw], axis=-1), EDGE, 1 - EDGE)
