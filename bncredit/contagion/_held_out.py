"""Forecasts of held-out days: the folds, each estimator's fits, and their verdict."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from bncredit._core.checks import check_count, counted, list_names
from bncredit._core.seeds import root_seed, stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import resample_rows
from bncredit.contagion._calibration import fit_logistic
from bncredit.contagion._frequency import BaseRate
from bncredit.contagion._protocol import ContagionEstimator, block_length, drawup_counts
from bncredit.contagion._registry import fitted_copy, gamma_rows
from bncredit.contagion._scores import Record, by_size
from bncredit.contagion._uncertainty import refit_template
from bncredit.errors import BncreditWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events

Case = tuple[str, ...]
_LEAST_DAYS = 30
BASE = "base-rate"
# A forecast of 0 or 1 that fails would make the log loss infinite.
_SUREST = 1e-3
_RESAMPLES = 1000
_INNER_FOLDS = 3
_COLUMNS = ["estimator", "sources", "brier", "skill", "beats_base_rate"]
_SIZES, _SETS, _FOLDS = [1, 3], 60, 5


@dataclass(frozen=True)
class Fold:
    """Row positions."""

    train: NDArray[np.int64]
    test: NDArray[np.int64]


def default_gap(events: Events) -> int:
    """A drawup looks back over its window. A market filter and a follower look `lag` days on."""
    return int(events.settings.get("window", 0)) + events.lag + 1


def make_folds(events: Events, folds: int, gap: int | None, walk_forward: bool) -> list[Fold]:
    """With `gap` None, also purge the training days whose label reaches across the gap."""
    folds = check_count("folds", folds, minimum=1 if walk_forward else 2)
    width = default_gap(events) if gap is None else check_count("gap", gap, minimum=events.lag)
    rows, made = np.arange(len(events.drawups)), []
    for test in np.array_split(rows, min(folds + walk_forward, len(rows)))[walk_forward:]:
        train = (rows < test[0] - width) | ((rows > test[-1] + width) & (not walk_forward))
        if gap is None:
            train &= ~np.isin(rows, _reaching(events, test[0], test[-1]))
        made.append(Fold(rows[train], test))
    least = min((len(fold.train) for fold in made), default=0)
    if least < _LEAST_DAYS or folds + walk_forward > len(rows):
        raise InputError(
            f"too few days: {len(rows):,} do not give {counted(folds, 'fold')} with a gap of "
            f"{width} and at least {_LEAST_DAYS} days to train on. Use a longer period or other "
            "folds"
        )
    return made


def _reaching(events: Events, first: int, last: int) -> list[int]:
    """Days whose state depends on the quotes from `first` to `last`, however far away they are."""
    if events.returns is None:
        return []
    lag, days = events.lag, []
    for changes in events.returns.to_numpy(float).T:
        days += [day + step for day in _undecided(changes, first, last) for step in range(-lag, 1)]
    if events.panel is not None and events.panel.market is not None:
        # The index's drawup also removes the issuers' on the days after it.
        index = events.panel.market.reindex(events.drawups.index).diff().to_numpy(float)
        steps = range(-lag, lag + 1)
        days += [day + step for day in _undecided(index, first, last) for step in steps]
    return days


def _undecided(changes: NDArray, first: int, last: int) -> list[int]:
    """The days on either side that are a drawup or not by the quotes from `first` to `last`.

    A minimum's amplitude is open until its rise ends, and a run of equal quotes is a minimum
    or not by the quote before it. No gap of fixed length covers either.
    """
    breaks = np.flatnonzero(~(changes[:first] >= 0))
    start = breaks[-1] + 1 if len(breaks) else 0
    before = start + np.flatnonzero(changes[start:first] > 0)[:1] - 1
    after = last + 1 + np.flatnonzero(changes[last + 2 :] != 0)[:1]
    return [*before.tolist(), *after.tolist()]


def source_sets(issuers: list[str], sizes: list[int], sets: int, root: int) -> list[Case]:
    """Every issuer alone, which the other tables need too, then the larger sets."""
    cases: list[Case] = [(name,) for name in issuers]
    for size in sizes:
        if not 1 < size < len(issuers):
            continue
        rng, found = stream(root, 0, size), {}
        if comb(len(issuers), size) <= sets:
            found = dict.fromkeys(combinations(range(len(issuers)), size))
        while len(found) < min(sets, comb(len(issuers), size)):
            found[tuple(sorted(rng.choice(len(issuers), size, replace=False)))] = None
        cases += [tuple(issuers[k] for k in members) for members in found]
    return cases


@dataclass(frozen=True)
class _Answer:
    gammas: NDArray  # case x issuer, NaN where the sample cannot say
    warnings: list[BncreditWarning]
    problem: str = ""


def fit_all(
    chosen: dict[str, ContagionEstimator],
    events: Events,
    folds: list[Fold],
    cases: list[Case],
    lenient: bool,
    whole: bool = True,
) -> tuple[dict[str, list[NDArray]], dict[str, NDArray]]:
    """Each estimator's gammas from each fold's training days, and with `whole` from all days.

    With `lenient`, an estimator that these events do not suit is left out with a warning.
    """
    samples = [None if whole else np.empty(0, int), *(fold.train for fold in folds)]
    tasks = [(estimator, rows) for estimator in chosen.values() for rows in samples]
    answers = map_tasks(partial(_answer, events, cases), tasks, "Fitting estimators")
    by_name: dict[str, list[_Answer]] = defaultdict(list)
    for position, answer in enumerate(answers):
        name = list(chosen)[position // len(samples)]
        if answer.problem and (name == BASE or not lenient):
            raise InputError(f"cannot compare {name}: {answer.problem}")
        by_name[name].append(answer)
    for name, own in list(by_name.items()):
        if problems := [answer.problem for answer in own if answer.problem]:
            warn(DataWarning(f"{name} is left out of the comparison: {problems[0]}"))
            del by_name[name]
    _pass_on_warnings(by_name)
    held_out = {name: [answer.gammas for answer in own[1:]] for name, own in by_name.items()}
    return held_out, {name: own[0].gammas for name, own in by_name.items()}


def _answer(
    events: Events, cases: list[Case], task: tuple[ContagionEstimator, NDArray | None]
) -> _Answer:
    estimator, rows = task
    if rows is not None and not len(rows):
        return _Answer(np.empty(0), [])
    # The panel holds every day's quotes, so a fold's estimator must not see it.
    sample = events if rows is None else replace(events.take(rows), panel=None)
    quoted = sample.follows.notna().any().to_numpy()
    gammas = np.full((len(cases), len(quoted)), np.nan)
    try:
        if not quoted.all():
            sample = sample.select(sample.follows.columns[quoted])
        active = dict(zip(sample.issuers, drawup_counts(sample), strict=True))
        usable = [k for k, case in enumerate(cases) if all(active.get(name) for name in case)]
        with collect_warnings(forward=False) as found:
            fitted = fitted_copy(estimator, sample)
            answers = gamma_rows(fitted, [cases[k] for k in usable], sample.issuers)
    except InputError as error:
        return _Answer(gammas, [], str(error))
    gammas[np.ix_(usable, quoted)] = answers
    return _Answer(gammas, found)


def _pass_on_warnings(by_name: dict[str, list[_Answer]]) -> None:
    """Those of the fit on all days, and a fold's doubts if it has none. Folds repeat the rest."""
    names: dict[tuple[type[BncreditWarning], str], list[str]] = defaultdict(list)
    for name, (full, *folds) in by_name.items():
        texts: dict[type[BncreditWarning], list[str]] = defaultdict(list)
        for warning in full.warnings:
            texts[type(warning)].append(str(warning))
        doubts = [w for fold in folds for w in fold.warnings if type(w) is ReliabilityWarning]
        if doubts and ReliabilityWarning not in texts:
            texts[ReliabilityWarning] = [f"in a fold, {warning}" for warning in doubts]
        for kind, (first, *others) in texts.items():
            more = f" (and {counted(len(others), 'more such warning')})" if others else ""
            names[kind, first + more].append(name)
    for (kind, text), sharing in names.items():
        warn(kind(f"{list_names(sharing)}: {text}"))


def recalibrated(
    gammas: dict[str, list[NDArray]],
    chosen: dict[str, ContagionEstimator],
    events: Events,
    samples: list[NDArray],
    cases: list[Case],
    gap: int,
    lenient: bool,
) -> dict[str, list[NDArray]]:
    """`gammas`, one table for each sample of training rows, after Platt scaling on those rows.

    The scale is learned from forecasts of days held out within the sample. A fit's own days would
    flatter it, and the other folds' forecasts come from fits that saw the test days.
    """
    inner = [
        Fold(rows[(rows < test[0] - gap) | (rows > test[-1] + gap)], test)
        for rows in samples
        for test in np.array_split(rows, _INNER_FOLDS)
    ]
    if (least := min(len(fold.train) for fold in inner)) < _LEAST_DAYS:
        raise InputError(
            f"too few days to recalibrate: a fold within the training days keeps {least} to train "
            f"on, and needs {_LEAST_DAYS}. Use a longer period or other folds"
        )
    chosen = {name: chosen[name] for name in gammas}
    trial, _ = fit_all(chosen, events, inner, cases, lenient, whole=False)
    scaled = {name: [table.copy() for table in gammas[name]] for name in trial}
    for size in {len(case) for case in cases}:
        own, folds = _forecasts(trial, events, inner, cases, size)
        for sample in range(len(samples)):
            forecasts, hits, trials = _cells(folds[sample * _INNER_FOLDS :][:_INNER_FOLDS])
            if not len(trials):
                sources = counted(size, "source")
                warn(DataWarning(f"not recalibrated for {sources} where no training day has a set"))
                continue
            for tables, forecast in zip(scaled.values(), forecasts, strict=True):
                intercept, slope = fit_logistic(_log_odds(forecast)[:, None], hits, trials)
                tables[sample][own] = expit(intercept + slope * _log_odds(tables[sample][own]))
    return scaled


def _log_odds(gamma: NDArray) -> NDArray:
    return logit(np.clip(gamma, _SUREST, 1 - _SUREST))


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

    def cells(self) -> tuple[NDArray, NDArray, NDArray]:
        """For each set and issuer that was tested: estimator x forecast, follows, predictions."""
        hits, trials = self.fired.T @ (self.follows == 1), self.fired.T @ ~np.isnan(self.follows)
        tested = self.asked & (trials > 0)
        return self.gammas[:, tested], hits[tested], trials[tested]


def _forecasts(
    gammas: dict[str, list[NDArray]],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    size: int,
) -> tuple[list[int], list[_Forecasts]]:
    """The positions of the cases of one size, and each fold's forecasts for them."""
    drawups, follows = events.drawups.to_numpy() == 1, events.follows.to_numpy(float)
    issuers, own = events.issuers, [k for k, case in enumerate(cases) if len(case) == size]
    member = np.array([[name in cases[k] for name in issuers] for k in own], bool)
    member, folds = member.reshape(len(own), len(issuers)), []
    for position, fold in enumerate(splits):
        answers = np.array([tables[position][own] for tables in gammas.values()])
        fired = (drawups[fold.test].astype(float) @ member.T == size).astype(float)
        asked = ~member & ~np.isnan(answers[0])
        folds.append(_Forecasts(fired, asked, follows[fold.test], np.nan_to_num(answers)))
    return own, folds


def _cells(folds: list[_Forecasts]) -> list[NDArray]:
    parts = zip(*(fold.cells() for fold in folds), strict=True)
    return [np.concatenate(part, axis=-1) for part in parts]


def resample_weights(days: int, block: int, root: int, resamples: int) -> NDArray[np.float32]:
    """Day x resample: how often a block bootstrap draws the day."""
    draws = (resample_rows(days, stream(root, k), block) for k in range(resamples))
    return np.array([np.bincount(rows, minlength=days) for rows in draws], np.float32).T


def score_folds(
    held_out: dict[str, list[NDArray]],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    sizes: list[int],
    root: int,
) -> dict[int, Record]:
    """How the forecasts of all test days fared, for each number of sources."""
    days = sum(len(fold.test) for fold in splits)
    block, key = block_length(None, days, events.lag), root_seed(stream(root, 1))
    weights = resample_weights(days, block, key, _RESAMPLES).astype(float)
    unseen = np.any(
        [np.isnan(gammas[: len(events.issuers)]).all(1) for gammas in held_out[BASE]], 0
    )
    if unseen.any():
        names = list_names(events.drawups.columns[unseen])
        warn(DataWarning(f"{names}: not scored as a source in folds with no drawup to train on"))
    found = {}
    for size in sizes:
        folds = _forecasts(held_out, events, splits, cases, size)[1]
        forecasts, hits, trials = _cells(folds)
        if len(trials):
            parts = zip(*(fold.daily() for fold in folds), strict=True)
            losses, counts = (np.concatenate(part, axis=-1) for part in parts)
            found[size] = Record(list(held_out), losses, counts, weights, forecasts, hits, trials)
        else:
            warn(
                DataWarning(
                    f"no score for {counted(size, 'source')}: no test day has a set with a follower"
                )
            )
    if not found:
        raise InputError("nothing to score: no test day has drawups at all sources of a set")
    return found


def held_out(
    fitted: dict[str, ContagionEstimator], events: Events, root: int
) -> tuple[pd.DataFrame, str]:
    """`compare`'s scores, with each estimator's cheaper settings for refits, and their verdict."""
    if not fitted:
        return pd.DataFrame(columns=_COLUMNS), ""
    chosen = {name: refit_template(one, one, None)[0] for name, one in fitted.items()}
    cases = source_sets(events.issuers, _SIZES, _SETS, root)
    try:
        with collect_warnings(forward=False):
            folds = make_folds(events, _FOLDS, None, False)
            gammas, _ = fit_all({BASE: BaseRate()} | chosen, events, folds, cases, True, False)
            records = score_folds(gammas, events, folds, cases, _SIZES, root)
    except InputError as error:
        return pd.DataFrame(columns=_COLUMNS), f"No forecast could be tested: {error}."
    scores = by_size(records, lambda record: record.scores(0.95))
    gaps = by_size(records, lambda record: record.differences(0.95))
    base = scores["sources"].map(scores[scores["estimator"] == BASE].set_index("sources")["brier"])
    scores = scores.assign(skill=1 - scores["brier"] / base, beats_base_rate=scores["upper"] < 0)
    return scores[_COLUMNS], _verdict(scores, gaps, list(fitted))


def _verdict(scores: pd.DataFrame, gaps: pd.DataFrame, names: list[str]) -> str:
    def skill(name: str) -> str:
        own = scores[scores["estimator"] == name]
        return " and ".join(
            f"{abs(share):.1%} {'below' if share >= 0 else 'above'} given {counted(size, 'source')}"
            for size, share in zip(own["sources"], own["skill"], strict=True)
        )

    means = scores[scores["estimator"].isin(names)].groupby("estimator", sort=False)["skill"].mean()
    lead, untested = names[0], [name for name in names if name not in means.index]
    if means.empty:
        text = "No forecast could be tested on held-out days."
    elif not scores["beats_base_rate"].any():
        text = (
            "On held-out days of these spreads no estimator forecast better than the base rate, "
            "beyond chance. So these data do not show who follows whom."
        )
    else:
        best = str(means.idxmax())
        others = means.drop(best)
        rival = lead if lead in others else str(others.idxmax()) if len(others) else None
        how = "best" if rival else "better than the base rate"
        text = f"On held-out days of these spreads {best} forecast {how}"
        if rival:
            gap = gaps[(gaps["estimator"] == best) & (gaps["reference"] == rival)]
            text += f", not {lead}, which leads this run" * (rival == lead)
            if not (gap.loc[gap["measure"] == "brier", "upper"] < 0).any():
                text += f", though its gap to {rival} is within chance"
        text += f". Against the base rate's Brier score, its own is {skill(best)}"
        text += f"; that of {rival} is {skill(rival)}." if rival else "."
    return text + "".join(f" {name} could not be fitted on part of the days." for name in untested)
