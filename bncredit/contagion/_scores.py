"""What is made of held-out forecasts: scores, their parts, and tests of their differences."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_MEASURES = ("brier", "log_loss")
_BINS = 10
# Estimators that agree but for rounding are tied.
_TIED = 1e-12
# A forecast of 0 or 1 that fails would make the log loss infinite.
SUREST = 1e-3


@dataclass(frozen=True)
class FoldForecasts:
    """One fold's questions about sets of sources of one size, and every estimator's answers."""

    days: pd.Index
    fired: NDArray  # test day x set: all of its sources had a drawup
    asked: NDArray  # set x issuer: neither a source nor unknown to training
    follows: NDArray  # test day x issuer: 1, 0 or NaN
    gammas: NDArray  # estimator x set x issuer

    @cached_property
    def daily(self) -> tuple[NDArray, NDArray]:
        """Each day's total loss (measure x estimator x day), and its number of predictions."""

        def total(if_follows: NDArray, if_not: NDArray) -> NDArray:
            followed = (self.fired @ (self.asked * if_follows)) * (self.follows == 1)
            calm = (self.fired @ (self.asked * if_not)) * (self.follows == 0)
            return (followed + calm).sum(axis=-1)

        gamma, safe = self.gammas, np.clip(self.gammas, SUREST, 1 - SUREST)
        losses = [total((1 - gamma) ** 2, gamma**2), total(-np.log(safe), -np.log1p(-safe))]
        return np.array(losses), total(np.ones(1), np.ones(1))

    def cells(self) -> tuple[NDArray, NDArray, NDArray]:
        """For each set and issuer that was tested: estimator x forecast, follows, predictions."""
        hits, trials = self.fired.T @ (self.follows == 1), self.fired.T @ ~np.isnan(self.follows)
        tested = self.asked & (trials > 0)
        return self.gammas[:, tested], hits[tested], trials[tested]

    def predictions(self) -> tuple[NDArray, NDArray, NDArray]:
        """The positions of each prediction's day, set and issuer."""
        days, sets = np.nonzero(self.fired)
        occasions, issuers = np.nonzero(self.asked[sets] & ~np.isnan(self.follows)[days])
        return days[occasions], sets[occasions], issuers


def pooled_cells(folds: list[FoldForecasts]) -> list[NDArray]:
    parts = zip(*(fold.cells() for fold in folds), strict=True)
    return [np.concatenate(part, axis=-1) for part in parts]


@dataclass(frozen=True)
class Record:
    """How the estimators fared for one number of sources.

    The first estimator is the base rate, and the last the constant forecast.
    """

    names: list[str]
    sets: list[str]
    issuers: list[str]
    folds: list[FoldForecasts]
    # Day x resample: how often it is drawn. Whole blocks of days are, since one day's predictions
    # all fail or succeed together.
    weights: NDArray = field(default_factory=lambda: np.empty((0, 0)))
    scales: NDArray = field(default_factory=lambda: np.empty(0))  # of each resample's deviation

    @cached_property
    def days(self) -> pd.Index:
        return self.folds[0].days.append([fold.days for fold in self.folds[1:]])

    @cached_property
    def losses(self) -> NDArray:
        """Measure x estimator x day: the day's total."""
        return np.concatenate([fold.daily[0] for fold in self.folds], axis=-1)

    @cached_property
    def counts(self) -> NDArray:
        """The predictions on each day."""
        return np.concatenate([fold.daily[1] for fold in self.folds])

    @cached_property
    def _means(self) -> NDArray:
        return self.losses.sum(axis=-1) / self.counts.sum()

    @cached_property
    def _resampled(self) -> NDArray:
        usable = self.counts @ self.weights > 0
        weights, means = self.weights[:, usable], self._means[..., None]
        return (
            means + (self.losses @ weights / (self.counts @ weights) - means) * self.scales[usable]
        )

    def loss_differentials(self, yardstick: int) -> NDArray:
        """Day x estimator: the day's part in the error of a Brier score less the yardstick's.

        The serial dependence of these series decides how wide the intervals have to be.
        """
        centred = self.losses[0] - self._means[0][:, None] * self.counts
        return (centred[1:-1] - centred[yardstick]).T

    def skills(self, confidence: float) -> pd.DataFrame:
        """The share of each yardstick's Brier score that is saved, and whether beyond chance."""
        brier, every = self._means[0], np.arange(len(self.names))
        table = pd.DataFrame({"estimator": self.names, "brier": brier})
        for yardstick, skill, beats in (
            (0, "skill", "beats_base_rate"),
            (-1, "skill_over_constant", "beats_constant"),
        ):
            table[skill] = _skill(brier, brier[yardstick])
            table[beats] = self._gaps(0, every, every[[yardstick]], confidence)["upper"] < 0
        return table

    def scores(self, confidence: float) -> pd.DataFrame:
        """The mean losses, ranking apart from calibration, and the model confidence set."""
        means = dict(zip(_MEASURES, self._means, strict=True))
        gaps = self._gaps(0, np.arange(len(self.names)), np.zeros(1, int), confidence)
        table = pd.DataFrame({"estimator": self.names, **means})
        table = table.assign(predictions=int(self.counts.sum()), **gaps, auc=self._auc())
        forecasts, hits, trials = pooled_cells(self.folds)
        parts = pd.DataFrame([_decomposition(row, hits, trials) for row in forecasts])
        p_values = confidence_set(self._means[0], self._resampled[0])
        return table.join(parts).assign(
            mcs_p_value=p_values,
            in_mcs=p_values >= round(1 - confidence, 12),
            skill_over_constant=_skill(means["brier"], means["brier"][-1]),
        )

    def _auc(self) -> NDArray:
        """The area under the ROC curve, from pairs of predictions of the same fold.

        A busy test period leaves calm days to train on, so across folds high forecasts go with few
        follows. Pooled, that would put even a constant below one half.
        """
        concordant, pairs = np.zeros(len(self.names)), 0.0
        for forecasts, hits, trials in (fold.cells() for fold in self.folds):
            pairs += hits.sum() * (trials - hits).sum()
            for k, row in enumerate(forecasts):
                _, followed, calm = _by_value(row, hits, trials)
                concordant[k] += followed @ (calm.cumsum() - calm / 2)
        return concordant / (pairs or np.nan)

    def differences(self, confidence: float) -> pd.DataFrame:
        """Each two estimators, under each measure."""
        names = np.array(self.names, object)
        first, second = np.array([*permutations(range(len(names)), 2)], int).reshape(-1, 2).T
        pairs = {"estimator": names[first].tolist(), "reference": names[second].tolist()}
        return pd.concat(
            pd.DataFrame(pairs | {"measure": name} | self._gaps(measure, first, second, confidence))
            for measure, name in enumerate(_MEASURES)
        )

    def _gaps(self, measure: int, first: NDArray, second: NDArray, confidence: float) -> dict:
        means, resampled = self._means[measure], self._resampled[measure]
        tails = [(1 - confidence) / 2, (1 + confidence) / 2]
        lower, upper = np.quantile(resampled[first] - resampled[second], tails, axis=1)
        return {"difference": means[first] - means[second], "lower": lower, "upper": upper}

    def reliability(self) -> pd.DataFrame:
        """The mean forecast and outcome in each tenth of forecast."""
        forecasts, hits, trials = pooled_cells(self.folds)
        rows = []
        for name, row in zip(self.names, forecasts, strict=True):
            tenth = np.minimum(row * _BINS, _BINS - 1).astype(int)
            sums = (np.bincount(tenth, part) for part in (trials, trials * row, hits))
            rows += [
                (name, forecast / count, followed / count, int(count))
                for count, forecast, followed in zip(*sums, strict=True)
                if count
            ]
        return pd.DataFrame(rows, columns=["estimator", "probability", "frequency", "predictions"])

    def rolling(self, spans: list[slice]) -> pd.DataFrame:
        """The scores in each span of test days; NaN in one without a prediction."""
        starts, ends = [span.start for span in spans], [span.stop - 1 for span in spans]
        return self._in_spans(spans, {"start": self.days[starts], "end": self.days[ends]}, True)

    def by_fold(self) -> pd.DataFrame:
        ends = np.cumsum([0, *(len(fold.days) for fold in self.folds)])
        spans = [slice(start, stop) for start, stop in pairwise(ends)]
        return self._in_spans(spans, {"fold": np.arange(1, len(ends))}, True)

    def by_day(self) -> pd.DataFrame:
        """The days without a prediction have no row."""
        days = np.flatnonzero(self.counts)
        return self._in_spans([slice(k, k + 1) for k in days], {"date": self.days[days]}, False)

    def _in_spans(self, spans: list[slice], keys: dict, skills: bool) -> pd.DataFrame:
        counts = np.array([self.counts[span].sum() for span in spans])
        totals = np.stack([self.losses[..., span].sum(axis=-1) for span in spans], axis=-1)
        brier, log_loss = totals / np.where(counts, counts, np.nan)
        tables = []
        for k, name in enumerate(self.names):
            columns = {
                "brier": brier[k],
                "log_loss": log_loss[k],
                "predictions": counts.astype(int),
            }
            if skills:
                columns["skill"] = _skill(brier[k], brier[0])
                columns["skill_over_constant"] = _skill(brier[k], brier[-1])
            tables.append(pd.DataFrame({"estimator": name, **keys, **columns}))
        return pd.concat(tables)

    def predictions(self, names: list[str]) -> Iterator[pd.DataFrame]:
        """Each of these estimators' forecasts, with their outcomes, a fold at a time."""
        labels, issuers = np.array(self.sets, object), np.array(self.issuers, object)
        for number, fold in enumerate(self.folds, 1):
            day, sources, issuer = fold.predictions()
            keys = {"date": fold.days[day], "source": labels[sources], "issuer": issuers[issuer]}
            table = pd.DataFrame({"fold": number, **keys})
            outcome = fold.follows[day, issuer].astype(np.int8)
            for name in names:
                forecast = fold.gammas[self.names.index(name), sources, issuer]
                rows = table.assign(forecast=forecast, outcome=outcome)
                rows.insert(0, "estimator", name)
                yield rows


def by_size(records: Mapping[int, Record], table: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
    """One table of each record, stacked, with the number of `sources` as the second column."""
    tables = {size: table(record) for size, record in records.items()}
    for size, rows in tables.items():
        rows.insert(1, "sources", size)
    stacked = pd.concat(tables.values(), ignore_index=True)
    stacked = stacked.iloc[np.argsort(is_about(stacked, constant_name(records)), kind="stable")]
    stacked = stacked.reset_index(drop=True)
    stacked.attrs["decimals"] = 4  # where good estimators differ
    return stacked


def constant_name(records: Mapping[int, Record]) -> str:
    return next(iter(records.values())).names[-1]


def is_about(table: pd.DataFrame, name: str) -> NDArray[np.bool_]:
    """The rows that name this estimator. Those of the constant forecast end every table."""
    return (table.filter(["estimator", "reference"]) == name).any(axis=1).to_numpy(bool)


def _skill(brier: NDArray, yardstick: NDArray) -> NDArray:
    return 1 - brier / np.where(yardstick > 0, yardstick, np.nan)


def confidence_set(means: NDArray, resampled: NDArray) -> NDArray:
    """Each estimator's p-value for being the best, from its mean loss and estimator x resample.

    This is the model confidence set with the range statistic, max |d_ij| / se(d_ij) over the
    differences d of mean losses: while it is beyond chance, the worse of its two estimators leaves.

    References
    ----------
    Hansen, Lunde and Nason (2011), The model confidence set, Econometrica 79(2).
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


def _by_value(forecasts: NDArray, hits: NDArray, trials: NDArray) -> tuple[NDArray, ...]:
    """The distinct forecasts in rising order, and how many follows and calm outcomes each met."""
    values, level = np.unique((forecasts / _TIED).round() * _TIED, return_inverse=True)
    return values, np.bincount(level, hits), np.bincount(level, trials - hits)


def _decomposition(forecasts: NDArray, hits: NDArray, trials: NDArray) -> dict[str, float]:
    """Brier score = reliability - resolution + uncertainty.

    Isotonic regression takes the place of bins, so the parts add up exactly.

    References
    ----------
    Dimitriadis, Gneiting and Jordan (2021), Stable reliability diagrams for probabilistic
    classifiers, PNAS 118(8).
    """
    from scipy.optimize import isotonic_regression

    values, hits, misses = _by_value(forecasts, hits, trials)
    trials = hits + misses

    def brier(forecast: NDArray) -> float:
        return (hits * (1 - forecast) ** 2 + misses * forecast**2).sum() / trials.sum()

    best = brier(isotonic_regression(hits / trials, weights=trials).x)
    flat = brier(hits.sum() / trials.sum())
    return {"reliability": brier(values) - best, "resolution": flat - best, "uncertainty": flat}
