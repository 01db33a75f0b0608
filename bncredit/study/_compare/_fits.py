"""Fitting every estimator on each fold's training days, and on all days."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bncredit._checks import counted, list_names
from bncredit._parallel import map_tasks
from bncredit._warn import collect_warnings, warn
from bncredit.contagion import ContagionEstimator
from bncredit.contagion._fitting import fitted_copy, gamma_rows
from bncredit.contagion._protocol import drawup_counts
from bncredit.errors import BncreditWarning, DataWarning, InputError, ReliabilityWarning
from bncredit.spreads import Events
from bncredit.study._compare._folds import Fold
from bncredit.study._compare._gammas import Case

BASE = "base-rate"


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
