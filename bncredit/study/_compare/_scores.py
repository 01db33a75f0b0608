"""Scoring rules on pooled predictions, and block-bootstrap intervals on their differences."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import counted, list_names
from bncredit._seeds import root_seed, stream
from bncredit._warn import warn
from bncredit.bayesnet import resample_rows
from bncredit.contagion._protocol import block_length
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import Events
from bncredit.study._compare._fits import BASE
from bncredit.study._compare._folds import Fold
from bncredit.study._compare._gammas import Case

MEASURES = ("brier", "log_loss")
# A forecast of 0 or 1 that fails would make the log loss infinite.
_SUREST = 1e-3
_BINS = 10
_RESAMPLES = 1000


@dataclass(frozen=True)
class _Forecasts:
    """One fold's questions about sets of sources of one size, and every estimator's answers."""

    fired: NDArray  # test day x set: all of its sources had a drawup
    asked: NDArray  # set x issuer: neither a source nor unknown to training
    follows: NDArray  # test day x issuer: 1, 0 or NaN
    gammas: NDArray  # estimator x set x issuer

    def daily(self) -> tuple[NDArray, NDArray]:
        """Each day's total loss (measure x estimator x day), and its number of predictions."""

        def total(if_follows: NDArray, if_not: NDArray) -> NDArray:
            followed = (self.fired @ (self.asked * if_follows)) * (self.follows == 1)
            calm = (self.fired @ (self.asked * if_not)) * (self.follows == 0)
            return (followed + calm).sum(axis=-1)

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


def score_folds(
    held_out: dict[str, list[NDArray]],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    sizes: list[int],
    confidence: float,
    root: int,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The scores, differences and reliability of all test days, for each number of sources."""
    drawups, follows = events.drawups.to_numpy() == 1, events.follows.to_numpy(float)
    block = block_length(None, sum(len(fold.test) for fold in splits), events.lag)
    unseen = np.any(
        [np.isnan(gammas[: len(events.issuers)]).all(1) for gammas in held_out[BASE]], 0
    )
    if unseen.any():
        names = list_names(events.drawups.columns[unseen])
        warn(DataWarning(f"{names}: not scored as a source in folds with no drawup to train on"))
    found = {}
    for size in sizes:
        own = [k for k, case in enumerate(cases) if len(case) == size]
        member = np.array([[name in cases[k] for name in events.issuers] for k in own], bool)
        member = member.reshape(len(own), len(events.issuers))
        forecasts = []
        for position, fold in enumerate(splits):
            gammas = np.array([answers[position][own] for answers in held_out.values()])
            fired = (drawups[fold.test].astype(float) @ member.T == size).astype(float)
            asked = ~member & ~np.isnan(gammas[0])
            forecasts.append(_Forecasts(fired, asked, follows[fold.test], np.nan_to_num(gammas)))
        if any(fold.binned().any() for fold in forecasts):
            key = root_seed(stream(root, 1))
            found[size] = _score(list(held_out), forecasts, block, confidence, key)
        else:
            warn(
                DataWarning(
                    f"no score for {counted(size, 'source')}: no test day has a set with a follower"
                )
            )
    if not found:
        raise InputError("nothing to score: no test day has drawups at all sources of a set")
    scores, differences, reliability = (_stacked(found, k) for k in range(3))
    against = differences[(differences["reference"] == BASE) & (differences["measure"] == "brier")]
    scores = scores.merge(against.drop(columns=["reference", "measure"]), how="left").fillna(0.0)
    return scores, differences, reliability


def _stacked(found: Mapping[int, tuple[pd.DataFrame, ...]], part: int) -> pd.DataFrame:
    for size, tables in found.items():
        tables[part].insert(1, "sources", size)
    return pd.concat([tables[part] for tables in found.values()], ignore_index=True)


def _score(
    names: list[str], folds: list[_Forecasts], block: int, confidence: float, root: int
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


def _reliability(names: list[str], folds: list[_Forecasts]) -> pd.DataFrame:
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
