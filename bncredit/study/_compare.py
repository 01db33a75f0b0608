"""`compare`: contagion estimators side by side, on days that they have not seen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import (
    as_list,
    check_count,
    check_flag,
    check_number,
    counted,
    list_names,
    resolve_names,
    rolling_spans,
)
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_limits, check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.contagion import ESTIMATORS, BaseRate
from bncredit.contagion.internal import (
    BASE,
    Case,
    Estimators,
    Fit,
    Fold,
    Record,
    by_size,
    check_events,
    default_gap,
    fit_all,
    make_folds,
    named_estimators,
    parameters_of,
    recalibrated,
    score_folds,
    source_sets,
)
from bncredit.datasets import SyntheticMarket
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio, TwoThreshold, simulate
from bncredit.losses.internal import PortfolioLike, check_scenarios
from bncredit.settings import DrawupSettings
from bncredit.spreads import Events
from bncredit.spreads.internal import Spreads
from bncredit.study._book import linked_gammas, match_portfolio
from bncredit.study._comparison import Comparison
from bncredit.study._learn import events_of
from bncredit.tables import read_table

_LEAST_ROLLING = 20


@fields_as_keywords(drawup_settings=DrawupSettings)
def compare(
    spreads: Spreads | Events | SyntheticMarket,
    estimators: Estimators | None = None,
    *,
    folds: int = 5,
    gap: int | None = None,
    walk_forward: bool = False,
    sizes: int | Iterable[int] = (1, 3),
    sets: int = 60,
    confidence: float = 0.95,
    block: int | None = None,
    recalibrate: bool = False,
    rolling: int | None = None,
    step: int | None = None,
    settings: Mapping[str, Any] | None = None,
    portfolio: PortfolioLike | None = None,
    scenarios: int = 1_000_000,
    truth: Any = None,
    drawup_settings: DrawupSettings = DrawupSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> Comparison:
    """Score estimators out of sample, and set their gammas and tail losses side by side.

    On each test day when all of a set of sources have a drawup, each estimator gives every other
    issuer's probability of one within the lag. An unknown outcome is not scored. The Brier score is
    the mean of (forecast - outcome)^2 over all these predictions.

    Two yardsticks always join. `base-rate` is each issuer's own rate, whoever has jumped.
    `constant` is one number for all issuers: the share of such predictions that came true on the
    training days. It knows that a day with a drawup is bad for everyone, and is the harder to beat.

    An estimator gets only its training rows, without the panel of quotes. Cleaning is done once, on
    all days. Intervals hold the fitted models and the sets of sources fixed.

    Parameters
    ----------
    spreads
        Files, a DataFrame, a Panel, Events, or a synthetic market, which is its own truth.
    estimators
        Names, "module:Class", classes or objects, or a dict of them by label. The default is all of
        `ESTIMATORS`, less any that cannot be fitted, with a warning. A parameter search such as
        `GridSearchCV` is an estimator too, and tunes anew within each fold's training days.
    folds
        Contiguous test periods. Each is predicted from the days outside it.
    gap
        Days left out on each side of a test fold. The default is window + lag + 1, and any other
        day whose state depends on the fold's quotes.
    walk_forward
        Cut the days into `folds` + 1 periods, and train only on earlier ones.
    sizes
        The numbers of sources. Every issuer is tried alone.
    sets
        How many random sets of sources to try at each larger size.
    confidence
        Of the intervals on differences, and of the model confidence set.
    block
        Consecutive test days that their 1,000 bootstrap resamples draw together. By default it is
        chosen from the serial dependence of the daily differences in score.
    recalibrate
        Pass every estimator's gammas, `base-rate`'s too, through a logistic curve that is learned
        in three folds of its training days. It takes four times as many fits.
    rolling
        Also score the same forecasts in windows of this many test days.
    step
        Days between the windows' starts; by default a tenth of a window.
    settings
        For `make_estimator`, such as `{"score": "bds"}`. They reach estimator objects too.
    portfolio
        Also simulate its losses with each estimator's gammas.
    scenarios
        Of that simulation.
    truth
        A synthetic market, or a table of `source`, `issuer` and true `gamma`.
    drawup_settings
        From `bncredit.settings`. Each field can also be given as a keyword.
    seed
        Of the sets of sources, the resamples, the simulation, and the estimators that are given by
        name or class.

    References
    ----------
    Hansen, Lunde and Nason (2011), The model confidence set, Econometrica 79(2).

    Dimitriadis, Gneiting and Jordan (2021), Stable reliability diagrams for probabilistic
    classifiers, PNAS 118(8).

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.compare("data/spreads.csv", "countryrank", sizes=1)
    >>> result.scores.sort_values("brier")["estimator"].tolist()
    ['countryrank', 'constant', 'base-rate']
    """
    root, scenarios = root_seed(seed), check_scenarios(scenarios)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    walk_forward = check_flag("walk_forward", walk_forward)
    recalibrate = check_flag("recalibrate", recalibrate)
    check_limits({k: v for k, v in (settings or {}).items() if k != "states"})
    sets = check_count("sets", sets)
    sizes = sorted({check_count("sizes", size) for size in as_list(sizes)})
    wanted = ESTIMATORS if estimators is None else estimators
    chosen = {BASE: BaseRate(), **named_estimators(wanted, {"seed": root}, settings)}
    if len(chosen) < 2:
        raise InputError(f"estimators must name at least one besides {BASE}; got none")
    if isinstance(spreads, SyntheticMarket):
        spreads, truth = spreads.spreads, spreads if truth is None else truth
    events = events_of(spreads, drawup_settings)
    check_events(events)
    issuers = list(events.issuers)
    splits = make_folds(events, folds, gap, walk_forward)
    check_product(sets=sets, sizes=len(sizes), issuers=len(issuers), folds=len(splits))
    cases = source_sets(issuers, sizes, sets, root)
    known = None if truth is None else true_gammas(truth, events, cases)
    losses = None if portfolio is None else _prepare_losses(portfolio, events, root)
    days = sum(len(fold.test) for fold in splits)
    spans = rolling_spans(days, rolling, step, least=_LEAST_ROLLING, steps=10, what="test days")
    if block is not None and (block := check_count("block", block)) > days // 2:
        raise InputError(
            f"`block` must be at most half of the {counted(days, 'test day')}; got {block:,}"
        )
    gap, lenient = default_gap(events) if gap is None else gap, estimators is None

    fits = fit_all(chosen, events, splits, cases, lenient)
    tables = {name: [fit.gammas for fit in by_sample] for name, by_sample in fits.items()}
    if recalibrate:
        samples = [np.arange(len(events.drawups)), *(fold.train for fold in splits)]
        tables = recalibrated(tables, chosen, events, samples, cases, gap, lenient)
    full = {name: by_sample[0] for name, by_sample in tables.items()}
    held_out = {name: by_sample[1:] for name, by_sample in tables.items()}
    records, block = score_folds(held_out, events, splits, cases, sizes, root, block)
    gammas = gamma_table(full, cases, issuers)
    return Comparison(
        scores=by_size(records, lambda record: record.scores(confidence)),
        differences=by_size(records, lambda record: record.differences(confidence)),
        reliability=by_size(records, Record.reliability),
        rolling=by_size(records, lambda record: record.rolling(spans)) if spans else None,
        gammas=gammas,
        agreement=rank_agreement(gammas),
        folds=_fold_table(events, splits),
        risk=None if losses is None else _risk(*losses, gammas, scenarios, root),
        errors=None if known is None else error_table(full, known, cases),
        settings={
            "folds": len(splits),
            "gap": gap,
            "walk_forward": walk_forward,
            "sizes": sizes,
            "sets": sets,
            "confidence": confidence,
            "recalibrate": recalibrate,
            "rolling": rolling,
            "seed": root,
            "block": block,
            "step": step,
            "scenarios": None if losses is None else scenarios,
            "drawups": dict(events.settings),
            "settings": dict(settings or {}),
            "estimators": {name: parameters_of(chosen[name]) for name in full},
        },
        fold_scores=by_size(records, Record.by_fold),
        daily_scores=by_size(records, Record.by_day),
        tuning=_tuning_table(fits),
        _records=records,
    )


def _tuning_table(fits: dict[str, list[Fit]]) -> pd.DataFrame | None:
    rows = [
        (name, fold, parameter, value)
        for name, by_sample in fits.items()
        for fold, fit in enumerate(by_sample)
        for parameter, value in fit.tuned.items()
    ]
    columns = ["estimator", "fold", "parameter", "value"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype({"fold": int}) if rows else None


def _fold_table(events: Events, splits: list[Fold]) -> pd.DataFrame:
    days = events.drawups.index
    return pd.DataFrame(
        [(days[f.test[0]], days[f.test[-1]], len(f.test), len(f.train)) for f in splits],
        pd.RangeIndex(1, len(splits) + 1, name="fold"),
        ["start", "end", "test_days", "train_days"],
    )


def _prepare_losses(
    portfolio: PortfolioLike, events: Events, root: int
) -> tuple[Portfolio, pd.Series, FactorModel | None]:
    """The portfolio under the spreads' names, its links, and any spreads' factor model."""
    book, links = match_portfolio(portfolio, events)
    if links.empty:
        raise InputError(
            "the portfolio must have an issuer that, like its sovereign, has spreads; "
            f"its sovereigns are {list_names(book.sources)}"
        )
    if events.panel is None:
        return book, links, None
    return book, links, fit_factor_model(events.panel, book.issuers, seed=root)


def _risk(
    book: Portfolio,
    links: pd.Series,
    model: FactorModel | None,
    gammas: pd.DataFrame,
    scenarios: int,
    root: int,
) -> pd.DataFrame:
    mechanisms = {
        str(name): TwoThreshold(linked_gammas(book, links, rows))
        for name, rows in gammas.groupby("estimator", sort=False)
    }
    return simulate(book, model, mechanisms, scenarios=scenarios, seed=root).risk


def gamma_table(gammas: dict[str, NDArray], cases: list[Case], issuers: list[str]) -> pd.DataFrame:
    """The one-source gammas, a row for each estimator and pair."""
    rows = [
        (name, case[0], issuer, gamma)
        for name, table in gammas.items()
        for case, row in zip(cases, table, strict=True)
        if len(case) == 1 and not np.isnan(row).all()
        for issuer, gamma in zip(issuers, row.tolist(), strict=True)
        if issuer != case[0]
    ]
    return pd.DataFrame(rows, columns=["estimator", "source", "issuer", "gamma"])


def rank_agreement(table: pd.DataFrame) -> pd.DataFrame:
    wide = table.pivot(index=["source", "issuer"], columns="estimator", values="gamma")
    # Rounding keeps equal gammas tied.
    ranks = wide[table["estimator"].unique()].round(9).corr(method="spearman")
    return ranks.rename_axis(index="estimator", columns=None)


def true_gammas(truth: Any, events: Events, cases: list[Case]) -> NDArray:
    """Case x issuer, from a synthetic market or a table; NaN for a source or if not known."""
    issuers = list(events.issuers)
    known = np.full((len(cases), len(issuers)), np.nan)
    if isinstance(truth, SyntheticMarket):
        planted = truth.drawups.reindex(index=events.drawups.index, columns=issuers)
        if (planted.to_numpy() != events.drawups.to_numpy()).mean() > 0.005:
            warn(DataWarning("these drawups are not the planted ones that the true gammas are for"))
        for row, case in zip(known, cases, strict=True):
            with suppress(InputError):  # Too rare a set to have a counted truth.
                row[:] = truth.true_gamma(case, lag=events.lag).reindex(issuers)
    else:
        table = _read_truth(truth, issuers)
        for row, case in zip(known, cases, strict=True):
            if len(case) == 1:
                row[:] = table.loc[case[0]]
    for row, case in zip(known, cases, strict=True):
        row[[issuers.index(name) for name in case]] = np.nan
    if np.isnan(known).all():
        raise InputError("truth must give a gamma for a pair of these issuers; got none")
    return known


def error_table(gammas: dict[str, NDArray], known: NDArray, cases: list[Case]) -> pd.DataFrame:
    sizes, rows = np.array([len(case) for case in cases]), []
    for size in np.unique(sizes):
        for name, table in gammas.items():
            error = (table - known)[sizes == size]
            if len(error := error[~np.isnan(error)]):
                rows.append((name, size, error.mean(), abs(error).mean(), (error**2).mean() ** 0.5))
    columns = ["estimator", "sources", "bias", "mean_absolute_error", "root_mean_square_error"]
    return pd.DataFrame(rows, columns=columns)


def _read_truth(source: Any, issuers: list[str]) -> pd.DataFrame:
    table = read_table(
        source, required=("source", "issuer", "gamma"), numbers=("gamma",), what="truth"
    )
    if len(bad := table.index[~table["gamma"].between(0, 1)]):
        raise InputError(f"a true gamma must be from 0 to 1; not so in row {list_names(bad)}")
    spelling = {}
    for name in pd.unique(table[["source", "issuer"]].to_numpy().ravel()):
        try:
            spelling[name] = resolve_names(str(name), issuers, "issuer")[0]
        except InputError:
            spelling[name] = ""
    if unknown := [name for name, known in spelling.items() if not known]:
        warn(DataWarning(f"the truth for {list_names(unknown)} is not used: no such spreads"))
    table[["source", "issuer"]] = table[["source", "issuer"]].map(spelling.get)
    table = table[(table["source"] != "") & (table["issuer"] != "")]
    if len(twice := table.index[table.duplicated(["source", "issuer"])]):
        raise InputError(f"truth must give each pair once; row {list_names(twice)} repeats one")
    wide = table.pivot(index="source", columns="issuer", values="gamma")
    return wide.reindex(index=issuers, columns=issuers)
