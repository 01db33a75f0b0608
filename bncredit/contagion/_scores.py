"""What is made of held-out forecasts: scores, their parts, and tests of their differences."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_MEASURES = ("brier", "log_loss")
_BINS = 10
# Estimators that agree but for rounding are tied.
_TIED = 1e-12


@dataclass(frozen=True)
class Record:
    """How the estimators fared for one number of sources. The first is the yardstick.

    A cell is one fold's set of sources and issuer, whose predictions all have the same forecast.
    """

    names: list[str]
    losses: NDArray  # measure x estimator x day: the day's total
    counts: NDArray  # predictions on each day
    # Day x resample: how often it is drawn. Whole blocks of days are, since one day's predictions
    # all fail or succeed together.
    weights: NDArray
    forecasts: NDArray  # estimator x cell
    hits: NDArray  # follows in each cell
    trials: NDArray  # predictions in each cell

    @cached_property
    def _means(self) -> NDArray:
        return self.losses.sum(axis=-1) / self.counts.sum()

    @cached_property
    def _resampled(self) -> NDArray:
        weights = self.weights[:, self.counts @ self.weights > 0]
        return self.losses @ weights / (self.counts @ weights)

    def scores(self, confidence: float) -> pd.DataFrame:
        """The mean losses, and the Brier score against the yardstick's."""
        table = pd.DataFrame(
            {"estimator": self.names, **dict(zip(_MEASURES, self._means, strict=True))}
        )
        gaps = self._gaps(0, np.arange(len(self.names)), np.zeros(1, int), confidence)
        return table.assign(predictions=int(self.counts.sum()), **gaps)

    def all_scores(self, confidence: float) -> pd.DataFrame:
        """`scores`, with ranking apart from calibration, and the model confidence set."""
        parts = pd.DataFrame([_parts(own, self.hits, self.trials) for own in self.forecasts])
        p_values = confidence_set(self._means[0], self._resampled[0])
        kept = p_values >= round(1 - confidence, 12)
        return self.scores(confidence).join(parts).assign(mcs_p_value=p_values, in_mcs=kept)

    def differences(self, confidence: float) -> pd.DataFrame:
        """Each two estimators, under each measure."""
        names = np.array(self.names, object)
        one, other = np.array([*permutations(range(len(names)), 2)], int).reshape(-1, 2).T
        pairs = {"estimator": names[one].tolist(), "reference": names[other].tolist()}
        return pd.concat(
            pd.DataFrame(pairs | {"measure": name} | self._gaps(measure, one, other, confidence))
            for measure, name in enumerate(_MEASURES)
        )

    def _gaps(self, measure: int, one: NDArray, other: NDArray, confidence: float) -> dict:
        means, resampled = self._means[measure], self._resampled[measure]
        tails = [(1 - confidence) / 2, (1 + confidence) / 2]
        lower, upper = np.quantile(resampled[one] - resampled[other], tails, axis=1)
        return {"difference": means[one] - means[other], "lower": lower, "upper": upper}

    def reliability(self) -> pd.DataFrame:
        """The mean forecast and outcome in each tenth of forecast."""
        rows = []
        for name, own in zip(self.names, self.forecasts, strict=True):
            tenth = np.minimum(own * _BINS, _BINS - 1).astype(int)
            sums = (
                np.bincount(tenth, part) for part in (self.trials, self.trials * own, self.hits)
            )
            rows += [
                (name, forecast / count, hits / count, int(count))
                for count, forecast, hits in zip(*sums, strict=True)
                if count
            ]
        return pd.DataFrame(rows, columns=["estimator", "probability", "frequency", "predictions"])

    def rolling(self, days: pd.Index, spans: list[slice]) -> pd.DataFrame:
        """The scores in each span of `days`; NaN in one without a prediction."""
        counts = np.array([self.counts[span].sum() for span in spans])
        totals = np.stack([self.losses[..., span].sum(axis=-1) for span in spans], axis=-1)
        brier, log_loss = totals / np.where(counts, counts, np.nan)
        ends = {"start": days[[s.start for s in spans]], "end": days[[s.stop - 1 for s in spans]]}
        return pd.concat(
            pd.DataFrame(
                {"estimator": name, **ends, "brier": brier[k], "log_loss": log_loss[k]}
            ).assign(predictions=counts.astype(int), skill=lambda own: 1 - own["brier"] / brier[0])
            for k, name in enumerate(self.names)
        )


def by_size(records: Mapping[int, Record], table: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
    """One table of each record, stacked, with the number of `sources` as the second column."""
    tables = {size: table(record) for size, record in records.items()}
    for size, own in tables.items():
        own.insert(1, "sources", size)
    stacked = pd.concat(tables.values(), ignore_index=True)
    stacked.attrs["decimals"] = 4  # where good estimators differ
    return stacked


def confidence_set(means: NDArray, resampled: NDArray) -> NDArray:
    """Each estimator's p-value for being the best, from its mean loss and estimator x resample.

    This is the model confidence set of Hansen, Lunde and Nason (2011, Econometrica), with the range
    statistic: while the largest standardised gap is beyond chance, the worse of its two leaves.
    """
    gaps = means[:, None] - means
    noise = resampled[:, None] - resampled - gaps[..., None]
    errors = np.sqrt((noise**2).mean(axis=-1))
    errors = np.where(np.maximum(errors, np.abs(gaps)) < _TIED, np.inf, np.maximum(errors, _TIED))
    gaps, noise = gaps / errors, noise / errors[..., None]
    p_values, left, highest = np.ones(len(means)), list(range(len(means))), 0.0
    while len(left) > 1:
        among = np.ix_(left, left)
        highest = max(highest, (noise[among].max(axis=(0, 1)) >= gaps[among].max()).mean())
        p_values[left.pop(gaps[among].max(axis=1).argmax())] = highest
    return p_values


def _parts(forecasts: NDArray, hits: NDArray, trials: NDArray) -> dict[str, float]:
    """The area under the ROC curve, and the Brier score's three parts.

    Isotonic regression takes the place of bins, so the parts add up exactly (Dimitriadis, Gneiting
    and Jordan 2021, PNAS).
    """
    from scipy.optimize import isotonic_regression

    values, level = np.unique((forecasts / _TIED).round() * _TIED, return_inverse=True)
    hits, trials = np.bincount(level, hits), np.bincount(level, trials)
    misses = trials - hits

    def brier(forecast: NDArray) -> float:
        return (hits * (1 - forecast) ** 2 + misses * forecast**2).sum() / trials.sum()

    best = brier(isotonic_regression(hits / trials, weights=trials).x)
    flat, pairs = brier(hits.sum() / trials.sum()), hits.sum() * misses.sum()
    return {
        "auc": hits @ (misses.cumsum() - misses / 2) / pairs if pairs else np.nan,
        "reliability": brier(values) - best,
        "resolution": flat - best,
        "uncertainty": flat,
    }
