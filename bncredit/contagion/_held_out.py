"""Forecasts of held-out days: each estimator's fits, their losses, and a run's verdict."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, gammaln, logit, softmax
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from bncredit._core.checks import counted, list_names
from bncredit._core.seeds import root_seed, stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import resample_rows
from bncredit.contagion._calibration import fit_logistic
from bncredit.contagion._folds import LEAST_TRAINING_DAYS, Fold, make_folds
from bncredit.contagion._frequency import BaseRate
from bncredit.contagion._protocol import ContagionEstimator, block_for_means, drawup_counts
from bncredit.contagion._regime_network import RegimeNetwork
from bncredit.contagion._registry import fitted_copy, gamma_rows
from bncredit.contagion._scores import SUREST, FoldForecasts, Record, by_size, pooled_cells
from bncredit.contagion._uncertainty import refit_template
from bncredit.errors import BncreditWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events

Case = tuple[str, ...]  # sources that default together
BASE = "base-rate"
_RESAMPLES = 1000
_INNER_FOLDS = 3
_COLUMNS = [
    *("estimator", "sources", "brier", "skill", "beats_base_rate"),
    *("skill_over_constant", "beats_constant"),
]
_SIZES, _SETS, _FOLDS = [1, 3], 60, 5


def source_sets(issuers: list[str], sizes: list[int], sets: int, root: int) -> list[Case]:
    """Every issuer alone, which the other tables need too, then the larger sets."""
    cases: list[Case] = [(name,) for name in issuers]
    for size in sizes:
        if not 1 < size < len(issuers):
            continue
        rng, drawn = stream(root, 0, size), {}
        if comb(len(issuers), size) <= sets:
            drawn = dict.fromkeys(combinations(range(len(issuers)), size))
        while len(drawn) < min(sets, comb(len(issuers), size)):
            drawn[tuple(sorted(rng.choice(len(issuers), size, replace=False)))] = None
        cases += [tuple(issuers[k] for k in members) for members in drawn]
    return cases


@dataclass(frozen=True)
class Fit:
    """One estimator, fitted on one sample of days."""

    gammas: NDArray  # case x issuer, NaN where the sample cannot say
    warnings: list[BncreditWarning] = field(default_factory=list)
    problem: str = ""
    tuned: dict[str, Any] = field(default_factory=dict)  # what a parameter search chose


def fit_all(
    estimators: dict[str, ContagionEstimator],
    events: Events,
    folds: list[Fold],
    cases: list[Case],
    lenient: bool,
    whole: bool = True,
) -> dict[str, list[Fit]]:
    """Each estimator's fit on all days, which is empty without `whole`, and then in each fold.

    With `lenient`, an estimator that these events do not suit is left out with a warning.
    """
    samples = [None if whole else np.empty(0, int), *(fold.train for fold in folds)]
    tasks = [(*named, rows) for named in estimators.items() for rows in samples]
    # The fits fill the cores, so the linear algebra's own threads would only wait on each other.
    with threadpool_limits(1):
        results = list(
            map_tasks(partial(_fit, events, cases, lenient), tasks, "Fitting estimators")
        )
    fits: dict[str, list[Fit]] = defaultdict(list)
    for (name, _, _), fit in zip(tasks, results, strict=True):
        fits[name].append(fit)
    for name in list(fits):
        if problems := [fit.problem for fit in fits[name] if fit.problem]:
            warn(DataWarning(f"{name} is left out of the comparison: {problems[0]}"))
            del fits[name]
    _pass_on_warnings(fits)
    return dict(fits)


def fold_gammas(fits: dict[str, list[Fit]]) -> dict[str, list[NDArray]]:
    return {name: [fit.gammas for fit in in_folds] for name, (_, *in_folds) in fits.items()}


def _fit(
    events: Events,
    cases: list[Case],
    lenient: bool,
    task: tuple[str, ContagionEstimator, NDArray | None],
) -> Fit:
    name, estimator, rows = task
    if rows is not None and not len(rows):
        return Fit(np.empty(0))
    if type(estimator) is RegimeNetwork:  # whose replicates give strengths, and change no gamma
        estimator = clone(estimator).set_params(replicates=0)
    # The panel holds every day's quotes, so a fold's estimator must not see it.
    sample = events if rows is None else replace(events.take(rows), panel=None)
    quoted = sample.follows.notna().any().to_numpy()
    gammas = np.full((len(cases), len(quoted)), np.nan)
    try:
        if not quoted.all():
            sample = sample.select(sample.follows.columns[quoted])
        active = dict(zip(sample.issuers, drawup_counts(sample), strict=True))
        usable = [k for k, case in enumerate(cases) if all(map(active.get, case))]
        with collect_warnings(forward=False) as warnings:
            fitted = fitted_copy(estimator, sample)
            answers = gamma_rows(fitted, [cases[k] for k in usable], sample.issuers)
    except InputError as error:
        if name == BASE or not lenient:
            raise InputError(f"cannot compare {name}: {error}") from error
        return Fit(gammas, problem=str(error))
    gammas[np.ix_(usable, quoted)] = answers
    return Fit(gammas, warnings, tuned=getattr(fitted, "best_params_", {}))


def _pass_on_warnings(fits: dict[str, list[Fit]]) -> None:
    """Those of the fit on all days, and a fold's doubts if it has none. Folds repeat the rest."""
    names: dict[tuple[type[BncreditWarning], str], list[str]] = defaultdict(list)
    for name, (full, *folds) in fits.items():
        texts: dict[type[BncreditWarning], list[str]] = defaultdict(list)
        for warning in full.warnings:
            texts[type(warning)].append(str(warning))
        doubts = [w for fold in folds for w in fold.warnings if isinstance(w, ReliabilityWarning)]
        if doubts and ReliabilityWarning not in texts:
            texts[ReliabilityWarning] = [f"in a fold, {warning}" for warning in doubts]
        for kind, (first, *others) in texts.items():
            more = f" (and {counted(len(others), 'more such warning')})" if others else ""
            names[kind, first + more].append(name)
    for (kind, text), sharing in names.items():
        warn(kind(f"{list_names(sharing)}: {text}"))


def recalibrated(
    gammas: dict[str, list[NDArray]],
    estimators: dict[str, ContagionEstimator],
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
    if (least := min(len(fold.train) for fold in inner)) < LEAST_TRAINING_DAYS:
        raise InputError(
            f"too few days to recalibrate: a fold within the training days keeps {least} to train "
            f"on, and needs {LEAST_TRAINING_DAYS}. Use a longer period or other folds"
        )
    estimators = {name: estimators[name] for name in gammas}
    trial = fold_gammas(fit_all(estimators, events, inner, cases, lenient, whole=False))
    scaled = {name: [table.copy() for table in gammas[name]] for name in trial}
    for size in {len(case) for case in cases}:
        of_size, folds = _forecasts(trial, events, inner, cases, size)
        for sample in range(len(samples)):
            forecasts, hits, trials = pooled_cells(folds[sample * _INNER_FOLDS :][:_INNER_FOLDS])
            if not len(trials):
                sources = counted(size, "source")
                warn(DataWarning(f"not recalibrated for {sources} where no training day has a set"))
                continue
            for tables, forecast in zip(scaled.values(), forecasts, strict=True):
                intercept, slope = fit_logistic(_log_odds(forecast)[:, None], hits, trials)
                table = tables[sample]
                table[of_size] = expit(intercept + slope * _log_odds(table[of_size]))
    return scaled


def _log_odds(gamma: NDArray) -> NDArray:
    return logit(np.clip(gamma, SUREST, 1 - SUREST))


def _forecasts(
    gammas: dict[str, list[NDArray]],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    size: int,
) -> tuple[list[int], list[FoldForecasts]]:
    """The positions of the cases of one size, and each fold's forecasts for them."""
    drawups, follows = events.drawups.to_numpy() == 1, events.follows.to_numpy(float)
    issuers, of_size = events.issuers, [k for k, case in enumerate(cases) if len(case) == size]
    member = np.array([[name in cases[k] for name in issuers] for k in of_size], bool)
    member, folds = member.reshape(len(of_size), len(issuers)), []
    for position, fold in enumerate(splits):
        answers = np.array([tables[position][of_size] for tables in gammas.values()])
        fired = (drawups[fold.test].astype(float) @ member.T == size).astype(float)
        asked = ~member & ~np.isnan(answers[0])
        days = events.drawups.index[fold.test]
        folds.append(FoldForecasts(days, fired, asked, follows[fold.test], np.nan_to_num(answers)))
    return of_size, folds


def _constant_forecast(events: Events, rows: NDArray, size: int) -> float:
    """The share of follows among all predictions for `size` sources that these days hold.

    A day with m drawups has C(m, size) sets of sources. Without one, fewer sources stand in.
    """
    drawups, follows = events.drawups.to_numpy()[rows], events.follows.to_numpy(float)[rows]
    jumps, quoted = (drawups == 1).sum(axis=1), (~np.isnan(follows)).sum(axis=1)
    size = min(size, np.minimum(jumps, quoted - 1).max())
    days = jumps >= size
    sets = softmax(gammaln(jumps[days] + 1) - gammaln(jumps[days] - size + 1))
    return sets @ ((follows[days] == 1).sum(axis=1) - size) / (sets @ (quoted[days] - size))


def resample_weights(days: int, block: int, root: int, resamples: int) -> NDArray[np.float32]:
    """Day x resample: how often a block bootstrap draws the day."""
    draws = (resample_rows(days, stream(root, k), block) for k in range(resamples))
    return np.array([np.bincount(rows, minlength=days) for rows in draws], np.float32).T


def score_folds(
    gammas: dict[str, list[NDArray]],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    sizes: list[int],
    root: int,
    block: int | None = None,
) -> tuple[dict[int, Record], int]:
    """How the forecasts of all test days fared, for each number of sources, and the block used.

    The constant forecast joins as the last estimator.
    """
    unseen = np.any([np.isnan(table[: len(events.issuers)]).all(1) for table in gammas[BASE]], 0)
    if unseen.any():
        names = list_names(events.drawups.columns[unseen])
        warn(DataWarning(f"{names}: not scored as a source in folds with no drawup to train on"))
    constant = "constant"
    while constant in gammas:  # a user's label
        constant += "_"
    records = {}
    for size in sizes:
        shape = (len(cases), len(events.issuers))
        shares = [np.broadcast_to(_constant_forecast(events, f.train, size), shape) for f in splits]
        positions, folds = _forecasts(gammas | {constant: shares}, events, splits, cases, size)
        if len(pooled_cells(folds)[2]):
            sets = [" + ".join(cases[k]) for k in positions]
            records[size] = Record([*gammas, constant], sets, events.issuers, folds)
        else:
            sources = counted(size, "source")
            warn(DataWarning(f"no score for {sources}: no test day has a set with a follower"))
    if not records:
        raise InputError("nothing to score: no test day has drawups at all sources of a set")
    days = sum(len(fold.test) for fold in splits)
    if block is None:
        series = [record.loss_differentials(k) for record in records.values() for k in (0, -1)]
        block = max(block_for_means(differentials, events.lag) for differentials in series)
    weights = resample_weights(days, block, root_seed(stream(root, 1)), _RESAMPLES).astype(float)
    # Resamples of few blocks vary too little, and their variance is itself uncertain. These factors
    # undo the first, and turn their normal spread into Student's t for the second.
    freedom = 1.5 * (days / block - 1)
    scales = np.sqrt(freedom / stream(root, 2).chisquare(freedom, _RESAMPLES) / (1 - block / days))
    return {size: replace(r, weights=weights, scales=scales) for size, r in records.items()}, block


def held_out(
    fitted: dict[str, ContagionEstimator], events: Events, root: int
) -> tuple[pd.DataFrame, str]:
    """`compare`'s scores, with each estimator's cheaper settings for refits, and their verdict."""
    if not fitted:
        return pd.DataFrame(columns=_COLUMNS), ""
    templates = {name: refit_template(model, model, None)[0] for name, model in fitted.items()}
    cases = source_sets(events.issuers, _SIZES, _SETS, root)
    try:
        with collect_warnings(forward=False):
            folds = make_folds(events, _FOLDS, None, False)
            fits = fit_all({BASE: BaseRate()} | templates, events, folds, cases, True, False)
            records, _ = score_folds(fold_gammas(fits), events, folds, cases, _SIZES, root)
    except InputError as error:
        return pd.DataFrame(columns=_COLUMNS), f"No forecast could be tested: {error}."
    scores = by_size(records, lambda record: record.skills(0.95))
    differences = by_size(records, lambda record: record.differences(0.95))
    return scores[_COLUMNS], _verdict(scores, differences, list(fitted))


def _verdict(scores: pd.DataFrame, differences: pd.DataFrame, names: list[str]) -> str:
    """The report's first screen shows what comes before " Against "."""

    def skill(name: str, column: str) -> str:
        rows = scores[scores["estimator"] == name]
        return " and ".join(
            f"{abs(share):.1%} {'below' if share >= 0 else 'above'} given {counted(size, 'source')}"
            for size, share in zip(rows["sources"], rows[column], strict=True)
        )

    scores = scores[scores["estimator"].isin(names)]
    means = scores.groupby("estimator", sort=False)["skill"].mean()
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
            pair = (differences["estimator"] == best) & (differences["reference"] == rival)
            text += f", not {lead}, the run's first estimator" * (rival == lead)
            if not (differences.loc[pair & (differences["measure"] == "brier"), "upper"] < 0).any():
                text += f", though its gap to {rival} is within chance"
        beating = scores.loc[scores["beats_constant"], "estimator"].unique()
        if not len(beating):
            text += (
                ". No estimator beat a constant forecast beyond chance, so these data show that "
                "issuers jump together, but not who follows whom"
            )
        elif behind := [
            name for name in dict.fromkeys([best, lead]) if name in means.drop(beating)
        ]:
            text += f". {' and '.join(behind)} did not beat a constant forecast beyond chance"
        text += f". Against a constant forecast's Brier score, that of {best} is "
        text += skill(best, "skill_over_constant")
        text += f"; that of {rival} is {skill(rival, 'skill_over_constant')}" if rival else ""
        text += f". Against the base rate's, an easier test, that of {best} is "
        text += f"{skill(best, 'skill')}."
    return text + "".join(f" {name} could not be fitted on part of the days." for name in untested)
