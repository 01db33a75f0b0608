"""Scoring rules on pooled predictions, and block-bootstrap intervals on their differences."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._seeds import stream
from bncredit.bayesnet import resample_rows

MEASURES = ("brier", "log_loss")
# A forecast of 0 or 1 that fails would make the log loss infinite.
_SUREST = 1e-3
_BINS = 10
_RESAMPLES = 1000


@dataclass(frozen=True)
class Forecasts:
    """One fold's questions about sets of sources of one size, and every estimator's answers."""

    fired: NDArray  # test day x set: all of its sources had a drawup
    asked: NDArray  # set x issuer: neither a source nor unknown to training
    follows: NDArray  # test day x issuer: 1, 0 or NaN
    gammas: NDArray  # estimator x set x issuer

    def daily(self) -> tuple[NDArray, NDArray]:
        """Each day's total loss (measure x estimator x day), and its number of predictions."""

        def total(if_follows: NDArray, if_not: NDArray) -> NDArray:
            return sum(
                ((self.fired @ (self.asked * loss)) * (self.follows == outcome)).sum(axis=-1)
                for outcome, loss in ((1, if_follows), (0, if_not))
            )

        gamma, safe = self.gammas, np.clip(self.gammas, _SUREST, 1 - _SUREST)
        losses = [total((1 - gamma) ** 2, gamma**2), total(-np.log(safe), -np.log1p(-safe))]
        return np.array(losses), total(np.ones(1), np.ones(1))

    def binned(self) -> NDArray:
        """Estimator x (predictions, sum of forecasts, follows) x tenth of forecast."""
        hits = self.asked * (self.fired.T @ (self.follows == 1))
        count = self.asked * (self.fired.T @ ~np.isnan(self.follows))
        return np.array(
            [
                [
                    np.bincount(_bin(gamma), weights.ravel(), _BINS)
                    for weights in (count, count * gamma, hits)
                ]
                for gamma in self.gammas
            ]
        )


def score_forecasts(
    names: list[str], folds: list[Forecasts], block: int, confidence: float, root: int
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The scores, the differences between each two estimators, and the reliability table.

    Whole blocks of days are resampled, since one day's predictions all fail or succeed together.
    """
    parts = zip(*(fold.daily() for fold in folds), strict=True)
    losses, counts = (np.concatenate(part, axis=-1) for part in parts)
    mean = losses.sum(axis=-1) / counts.sum()
    scores = pd.DataFrame({"estimator": names, **dict(zip(MEASURES, mean, strict=True))})
    scores["predictions"] = int(counts.sum())

    days = len(counts)
    draws = (resample_rows(days, stream(root, k), block) for k in range(_RESAMPLES))
    weights = np.array([np.bincount(rows, minlength=days) for rows in draws], dtype=float).T
    weights = weights[:, counts @ weights > 0]
    resampled = losses @ weights / (counts @ weights)
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    rows = [
        (names[a], names[b], measure, mean[m, a] - mean[m, b])
        + tuple(np.quantile(resampled[m, a] - resampled[m, b], tails))
        for m, measure in enumerate(MEASURES)
        for a, b in permutations(range(len(names)), 2)
    ]
    columns = ["estimator", "reference", "measure", "difference", "lower", "upper"]
    return scores, pd.DataFrame(rows, columns=columns), _reliability(names, folds)


def _reliability(names: list[str], folds: list[Forecasts]) -> pd.DataFrame:
    totals = np.sum([fold.binned() for fold in folds], axis=0)
    rows = [
        (name, forecast / count, hits / count, int(count))
        for name, table in zip(names, totals, strict=True)
        for count, forecast, hits in table.T
        if count
    ]
    return pd.DataFrame(rows, columns=["estimator", "probability", "frequency", "predictions"])


def _bin(gamma: NDArray) -> NDArray:
    return np.minimum(gamma.ravel() * _BINS, _BINS - 1).astype(int)
