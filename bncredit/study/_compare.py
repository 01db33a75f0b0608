"""Comparing contagion estimators on days that they have not seen."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_count, check_number, list_names
from bncredit._parallel import map_tasks
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import collect_warnings, warn
from bncredit.contagion import ESTIMATORS, ContagionEstimator, estimator_name, make_estimator
from bncredit.contagion._fitting import fitted_copy, gamma_rows
from bncredit.contagion._intervals import block_length
from bncredit.contagion._protocol import check_events, drawup_counts
from bncredit.contagion._registry import EstimatorLike
from bncredit.datasets._market import SyntheticMarket
from bncredit.errors import DataWarning, InputError
from bncredit.losses._read import PortfolioLike
from bncredit.losses._simulate import check_scenarios
from bncredit.spreads import Events, find_drawups
from bncredit.study._compare_folds import Fold, default_gap, make_folds
from bncredit.study._compare_result import Comparison
from bncredit.study._compare_risk import estimator_risk, prepare_losses
from bncredit.study._compare_scores import Forecasts, score_forecasts
from bncredit.study._compare_truth import (
    Case,
    error_table,
    gamma_table,
    rank_agreement,
    true_gammas,
)

_BASE = "base-rate"

Estimators = EstimatorLike | Iterable[EstimatorLike] | Mapping[str, EstimatorLike]


def compare(
    spreads: Any,
    estimators: Estimators | None = None,
    *,
    folds: int = 5,
    gap: int | None = None,
    walk_forward: bool = False,
    sizes: int | Iterable[int] = (1, 3),
    sets: int = 60,
    confidence: float = 0.95,
    settings: Mapping[str, Any] | None = None,
    portfolio: PortfolioLike | None = None,
    scenarios: int = 1_000_000,
    truth: Any = None,
    seed: Seed = 0,
    **drawup_options: Any,
) -> Comparison:
    """Score estimators out of sample, and set their gammas and tail losses side by side.

    On each test day when all of a set of sources have a drawup, each estimator gives every other
    issuer's probability of one within the lag. An unknown outcome is not scored.

    Args:
        spreads: Files, a DataFrame, a Panel, Events, or a synthetic market, which is its own truth.
        estimators: Names, "module:Class", classes or objects, or a dict of them by label. The
            default is all of `ESTIMATORS`. `base-rate` always joins.
        gap: Days left out on each side of a test fold. The default is window + lag + 1, and any
            other day whose state depends on the fold's quotes.
        walk_forward: Cut the days into `folds` + 1 periods, and train only on earlier ones.
        sizes: The numbers of sources. Every issuer is tried alone.
        sets: How many random sets of sources to try at each larger size.
        settings: For `make_estimator`, such as `{"score": "bds"}`.
        portfolio: Also simulate its losses with each estimator's gammas.
        truth: A synthetic market, or a table of `source`, `issuer` and true `gamma`.
        drawup_options: Those of `find_drawups`.
    """
    root, scenarios = root_seed(seed), check_scenarios(scenarios)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    chosen = _named(estimators, {"seed": root, **(settings or {})})
    if isinstance(spreads, SyntheticMarket):
        spreads, truth = spreads.spreads, spreads if truth is None else truth
    if isinstance(spreads, Events) and drawup_options:
        raise InputError(
            f"{list_names(drawup_options)} cannot change events that are already found"
        )
    events = spreads if isinstance(spreads, Events) else find_drawups(spreads, **drawup_options)
    check_events(events)
    issuers = list(events.issuers)
    splits = make_folds(events, folds, gap, bool(walk_forward))
    cases = _cases(issuers, sizes, check_count("sets", sets), root)
    known = None if truth is None else true_gammas(truth, events, cases)
    losses = None if portfolio is None else prepare_losses(portfolio, events, root)

    held_out, full = _fit_all(chosen, events, splits, cases, lenient=estimators is None)
    tables = _score(held_out, events, splits, cases, np.atleast_1d(sizes), confidence, root)
    gammas = gamma_table(full, cases, issuers)
    return Comparison(
        *tables,
        gammas=gammas,
        agreement=rank_agreement(gammas),
        folds=_fold_table(events, splits),
        risk=None if losses is None else estimator_risk(*losses, gammas, scenarios, root),
        errors=None if known is None else error_table(full, known, cases),
        settings={
            "folds": len(splits),
            "gap": default_gap(events) if gap is None else gap,
            "walk_forward": bool(walk_forward),
            "sets": sets,
            "confidence": confidence,
            "seed": root,
        },
    )


def _named(estimators: Any, settings: dict[str, Any]) -> dict[str, ContagionEstimator]:
    if not isinstance(estimators, Mapping):
        several = isinstance(estimators, Iterable) and not isinstance(estimators, str)
        listed = list(estimators if several else ESTIMATORS if estimators is None else [estimators])
        names = [estimator_name(estimator) for estimator in listed]
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(
                f"each estimator needs its own name; got {list_names(twice)} twice. "
                "In Python, pass a dict of estimators by label"
            )
        estimators = dict(zip(names, listed, strict=True))
    every = {_BASE: _BASE, **estimators}
    if len(every) < 2:
        raise InputError(f"estimators must name at least one besides {_BASE}; got none")
    return {str(name): make_estimator(given, **settings) for name, given in every.items()}


def _cases(issuers: list[str], sizes: Any, sets: int, root: int) -> list[Case]:
    """Every issuer alone, which the other tables need too, then the larger sets."""
    cases: list[Case] = [(name,) for name in issuers]
    for size in sorted({check_count("size", size) for size in np.atleast_1d(sizes).tolist()}):
        if not 1 < size < len(issuers):
            continue
        rng, found = stream(root, 0, size), {}
        if comb(len(issuers), size) <= sets:
            found = dict.fromkeys(combinations(range(len(issuers)), size))
        while len(found) < min(sets, comb(len(issuers), size)):
            found[tuple(sorted(rng.choice(len(issuers), size, replace=False)))] = None
        cases += [tuple(issuers[k] for k in members) for members in found]
    return cases


def _fit_all(
    chosen: dict[str, ContagionEstimator],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    lenient: bool,
) -> tuple[dict[str, list[NDArray]], dict[str, NDArray]]:
    """Each estimator's gammas from each fold's training days, and from all days."""
    samples = [*(fold.train for fold in splits), None]
    tasks = [(estimator, rows) for estimator in chosen.values() for rows in samples]
    answers = list(map_tasks(partial(_answer, events, cases), tasks, "Fitting estimators"))
    held_out, full = {}, {}
    for position, name in enumerate(chosen):
        own = answers[position * len(samples) : (position + 1) * len(samples)]
        if problem := next((answer for answer in own if isinstance(answer, str)), None):
            if not lenient or name == _BASE:
                raise InputError(f"cannot compare {name}: {problem}")
            warn(DataWarning(f"{name} is left out of the comparison: {problem}"))
        else:
            *held_out[name], full[name] = own
    return held_out, full


def _answer(
    events: Events, cases: list[Case], task: tuple[ContagionEstimator, NDArray | None]
) -> Any:
    """Case x issuer gammas, NaN where the sample cannot say; or why the estimator failed."""
    estimator, rows = task
    sample = events if rows is None else replace(events.take(rows), panel=None)
    quoted = sample.follows.notna().any().to_numpy()
    if not quoted.all():
        sample = sample.select(sample.follows.columns[quoted])
    active = dict(zip(sample.issuers, drawup_counts(sample), strict=True))
    usable = [k for k, case in enumerate(cases) if all(active.get(name) for name in case)]
    gammas = np.full((len(cases), len(quoted)), np.nan)
    try:
        with collect_warnings(forward=False) as found:
            fitted = fitted_copy(estimator, sample)
            answers = gamma_rows(fitted, [cases[k] for k in usable], list(sample.issuers))
    except InputError as error:
        return str(error)
    gammas[np.ix_(usable, quoted)] = answers
    # One warning of each kind from the fit on all days says what the others would repeat.
    for warning in {type(w): w for w in reversed(found)}.values() if rows is None else ():
        warn(warning)
    return gammas


def _score(
    held_out: dict[str, list[NDArray]],
    events: Events,
    splits: list[Fold],
    cases: list[Case],
    sizes: NDArray,
    confidence: float,
    root: int,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    drawups, follows = events.drawups.to_numpy() == 1, events.follows.to_numpy(float)
    block = block_length(None, sum(len(fold.test) for fold in splits), events.lag)
    unseen = np.any(
        [np.isnan(gammas[: len(events.issuers)]).all(1) for gammas in held_out[_BASE]], 0
    )
    if unseen.any():
        names = list_names(events.drawups.columns[unseen])
        warn(DataWarning(f"{names}: not scored as a source in folds with no drawup to train on"))
    found = {}
    for size in np.unique(sizes).astype(int).tolist():
        own = [k for k, case in enumerate(cases) if len(case) == size]
        member = np.array([[name in cases[k] for name in events.issuers] for k in own], bool)
        member = member.reshape(len(own), len(events.issuers))
        forecasts = []
        for position, fold in enumerate(splits):
            gammas = np.array([answers[position][own] for answers in held_out.values()])
            fired = (drawups[fold.test].astype(float) @ member.T == size).astype(float)
            asked = ~member & ~np.isnan(gammas[0])
            forecasts.append(Forecasts(fired, asked, follows[fold.test], np.nan_to_num(gammas)))
        if any(fold.binned().any() for fold in forecasts):
            key = root_seed(stream(root, 1))
            found[size] = score_forecasts(list(held_out), forecasts, block, confidence, key)
        else:
            warn(DataWarning(f"no score for {size} sources: no test day has a set with a follower"))
    if not found:
        raise InputError("nothing to score: no test day has drawups at all sources of a set")
    scores, differences, reliability = (_stacked(found, k) for k in range(3))
    against = differences[(differences["reference"] == _BASE) & (differences["measure"] == "brier")]
    scores = scores.merge(against.drop(columns=["reference", "measure"]), how="left").fillna(0.0)
    return scores, differences, reliability


def _stacked(found: Mapping[int, tuple[pd.DataFrame, ...]], part: int) -> pd.DataFrame:
    for size, tables in found.items():
        tables[part].insert(1, "sources", size)
    return pd.concat([tables[part] for tables in found.values()], ignore_index=True)


def _fold_table(events: Events, splits: list[Fold]) -> pd.DataFrame:
    days = events.drawups.index
    return pd.DataFrame(
        [(days[f.test[0]], days[f.test[-1]], len(f.test), len(f.train)) for f in splits],
        pd.RangeIndex(1, len(splits) + 1, name="fold"),
        ["start", "end", "test_days", "train_days"],
    )
